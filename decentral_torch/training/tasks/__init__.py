"""What a target means. A new task is a file here, and a config in ``configs/task/``."""

from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.tasks.classification import Classification
from decentral_torch.training.tasks.count import Count
from decentral_torch.training.tasks.regression import Regression
from decentral_torch.training.tasks.survival import Survival
from decentral_torch.training.tasks.task import Task


def for_data(data: Dataset, outputs: int) -> Task:
    usual = Classification if data.classes else Regression
    return {"count": Count, "survival": Survival, None: usual}[data.details.task](data, outputs)
