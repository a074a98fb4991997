"""``Federated``, a callback for Hugging Face's ``Trainer``."""

from decentral_torch.scripts.for_transformers import Federated

__all__ = ["Federated"]
