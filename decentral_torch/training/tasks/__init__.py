"""What a target means. A new task is a file here, and a config in ``configs/task/``."""

from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.tasks.classification import Classification
from decentral_torch.training.tasks.regression import Regression
from decentral_torch.training.tasks.task import Task


def for_data(data: Dataset, outputs: int) -> Task:
    return (Classification if data.classes else Regression)(data, outputs)
