"""The trainer. Only the names here are public; the rest is reached through its config keys."""

from typing import TYPE_CHECKING

from decentral_torch import lazy

if TYPE_CHECKING:
    from decentral_torch.training.data.dataset import Dataset
    from decentral_torch.training.declarations import Model, Recipe, Source
    from decentral_torch.training.methods import Method
    from decentral_torch.training.prediction import predict
    from decentral_torch.training.saved import load_model
    from decentral_torch.training.setup.batches import Batches
    from decentral_torch.training.setup.problem import Problem
    from decentral_torch.training.setup.settings import Settings
    from decentral_torch.training.tasks import Scored, Task
else:
    _HOMES = {
        "Batches": "setup.batches",
        "Dataset": "data.dataset",
        "Method": "methods",
        "Model": "declarations",
        "Problem": "setup.problem",
        "Recipe": "declarations",
        "Scored": "tasks",
        "Settings": "setup.settings",
        "Source": "declarations",
        "Task": "tasks",
        "load_model": "saved",
        "predict": "prediction",
    }
    __getattr__ = lazy.names(__name__, {name: f"training.{home}" for name, home in _HOMES.items()})

__all__ = [
    "Batches",
    "Dataset",
    "Method",
    "Model",
    "Problem",
    "Recipe",
    "Scored",
    "Settings",
    "Source",
    "Task",
    "load_model",
    "predict",
]
