"""The trainer. Only the names here are public; the rest is reached through its config keys."""

from typing import TYPE_CHECKING

from decentral_torch import lazy

if TYPE_CHECKING:
    from decentral_torch.training.data.dataset import Dataset
    from decentral_torch.training.methods import Method
    from decentral_torch.training.prediction import predict
    from decentral_torch.training.saved import load_model
    from decentral_torch.training.tasks import Task
else:
    __getattr__ = lazy.names(
        __name__,
        {
            "Dataset": "training.data.dataset",
            "Method": "training.methods",
            "Task": "training.tasks",
            "load_model": "training.saved",
            "predict": "training.prediction",
        },
    )

__all__ = ["Dataset", "Method", "Task", "load_model", "predict"]
