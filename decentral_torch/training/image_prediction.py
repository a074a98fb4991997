"""A finished run's answers for image files, tensors, or the rows of a torch dataset."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from decentral_torch.training.data.image_files import Decoder, ImageFiles
from decentral_torch.training.data.image_lists import objects
from decentral_torch.training.data.site_images import mask_values
from decentral_torch.training.data.torch_rows import inputs_of
from decentral_torch.training.files import masks, names, pixels, volumes
from decentral_torch.training.tasks.classification import chances, predicted_class

_AT_ONCE = 1 << 20  # numbers of input


@torch.no_grad()
def answers(model: nn.Module, record: dict[str, Any], rows: Any, probabilities: bool) -> Any:
    files = _files(rows)
    if files is not None and "pixels" not in record:
        raise ValueError(
            "this run was not trained on image files; give a tensor or a torch Dataset"
        )
    like = next(model.parameters())
    batches = _given(rows) if files is None else _read(files, record)
    outputs = (model(x.to(like.dtype) if x.is_floating_point() else x) for x in batches)
    classes, task = record["classes"], record.get("task", {}).get("name")
    if task == "segmentation":
        each = (own for output in outputs for own in output)
        return [
            _mask(own, files[i] if files else None, classes, probabilities)
            for i, own in enumerate(each)
        ]
    output = torch.cat(list(outputs)).double()
    if not classes:
        return output[:, 0].tolist()
    if probabilities:
        return pd.DataFrame((output.sigmoid() if task else chances(output)).numpy(), files, classes)
    if task:
        return [np.array(classes)[row].tolist() for row in (output > 0).numpy()]
    return [classes[place] for place in predicted_class(output).tolist()]


def _files(rows: Any) -> list[str] | None:
    if isinstance(rows, str | os.PathLike):
        path = Path(rows).expanduser()
        found = (
            list(filter(names.is_image, pixels.files_in(path))) if path.is_dir() else [str(path)]
        )
        if not found:
            raise ValueError(f"{rows} has no images")
        return found
    if not hasattr(rows, "__len__") or isinstance(rows, pd.DataFrame | dict):
        raise TypeError(
            f"rows must be image files, a tensor or a torch Dataset, got {type(rows).__name__}"
        )
    if not len(rows):
        raise ValueError("there are no rows to answer for")
    is_listed = isinstance(rows, list | tuple | pd.Series | np.ndarray)
    is_named = is_listed and all(isinstance(each, str | os.PathLike) for each in rows)
    return [os.path.expanduser(each) for each in rows] if is_named else None


def _read(files: list[str], record: dict[str, Any]) -> Iterator[Tensor]:
    channels, *size = shape = record["model"]["shape"]
    reader = ImageFiles(Decoder(tuple(size)), channels, objects(files), pixels=record["pixels"])
    reader.dtype = torch.float64
    count = max(1, _AT_ONCE // int(np.prod(shape)))
    for start in range(0, len(files), count):
        x, _, lost = reader.read(np.arange(start, min(start + count, len(files))), 0)
        if lost:
            raise ValueError(f"cannot answer for {lost[0]}")
        yield x


def _given(rows: Any) -> Iterator[Tensor]:
    """They are as the model takes them."""
    if isinstance(rows, Tensor | np.ndarray):
        x = torch.as_tensor(rows)
        yield from x.split(max(1, _AT_ONCE // x[0].numel()))
    else:
        yield from (inputs_of(rows[place])[None] for place in range(len(rows)))


def _mask(output: Tensor, file: str | None, classes: list[str], probabilities: bool) -> np.ndarray:
    """At the file's own size, and with its own axes."""
    volume = volumes.Volume(file) if file and output.ndim == 4 else None
    if file:
        size = volume.size if volume else pixels.size_of(file)
        output = F.interpolate(output[None], size, mode="trilinear" if volume else "bilinear")[0]
    stored = volume.as_stored if volume else np.asarray
    if probabilities:
        return np.stack([stored(each.numpy()) for each in output.softmax(0)])
    values = mask_values(classes)
    if any(map(masks.is_colour, values)):
        values = list(range(len(values)))
    return stored(np.array(values, np.min_scalar_type(max(values)))[output.argmax(0).numpy()])
