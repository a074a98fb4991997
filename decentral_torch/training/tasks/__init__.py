"""What a target means. A new task is a file here, and a config in ``configs/task/``."""

from typing import Any

from decentral_torch.training.choices import build, target_of
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.tasks.classification import Classification
from decentral_torch.training.tasks.count import Count
from decentral_torch.training.tasks.multilabel import Multilabel
from decentral_torch.training.tasks.regression import Regression
from decentral_torch.training.tasks.segmentation import Segmentation
from decentral_torch.training.tasks.survival import Survival
from decentral_torch.training.tasks.task import Scored as Scored
from decentral_torch.training.tasks.task import Task

_BUILT_IN: dict[str, type[Task]] = {
    "classification": Classification,
    "regression": Regression,
    "count": Count,
    "survival": Survival,
    "multilabel": Multilabel,
    "segmentation": Segmentation,
}


def for_data(data: Dataset, outputs: int) -> Task:
    return _BUILT_IN[data.task](data, outputs)


def chosen(choice: Any, data: Dataset, outputs: int) -> Task:
    """``choice`` is the config's ``task``, which a stored config may lack."""
    if not isinstance(choice, dict):
        return for_data(data, outputs)
    task = build(choice, data=data, outputs=outputs)
    if not isinstance(task, Task):
        raise TypeError(
            f"task._target_ must return a decentral_torch.training.Task, got {type(task).__name__}"
        )
    if missing := [name for name in ("score", "loss") if not hasattr(task, name)]:
        raise TypeError(f"the task {type(task).__name__} needs a `{missing[0]}`")
    return task


def is_built_in(choice: Any) -> bool:
    """A subclass is not, since it may have another loss."""
    return not isinstance(choice, dict) or target_of(choice) in (for_data, *_BUILT_IN.values())
