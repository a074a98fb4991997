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
    _HOMES = {"Dataset": "data.dataset", "Method": "methods", "Task": "tasks"}
    _HOMES |= {"load_model": "saved", "predict": "prediction"}
    __getattr__ = lazy.names(__name__, {name: f"training.{home}" for name, home in _HOMES.items()})

__all__ = ["Dataset", "Method", "Task", "load_model", "predict"]
