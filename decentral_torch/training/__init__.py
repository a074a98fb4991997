"""The trainer. Only the names here are public; the rest is reached through its config keys."""

from typing import TYPE_CHECKING

from decentral_torch import lazy

if TYPE_CHECKING:
    from decentral_torch.training.data.dataset import Dataset
    from decentral_torch.training.saved import load_model, predict
else:
    __getattr__ = lazy.names(
        __name__,
        {
            "Dataset": "training.data.dataset",
            "load_model": "training.saved",
            "predict": "training.saved",
        },
    )

__all__ = ["Dataset", "load_model", "predict"]
