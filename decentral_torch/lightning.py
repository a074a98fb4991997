"""``Federated``, a callback for Lightning's ``Trainer``."""

from decentral_torch.scripts.for_lightning import Federated

__all__ = ["Federated"]
