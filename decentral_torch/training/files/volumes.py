"""NIfTI volumes, turned to one orientation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from decentral_torch.training.backbones.hub import needed
from decentral_torch.training.files import masks
from decentral_torch.training.files.pixels import Unreadable, reading

SUFFIXES = (".nii", ".nii.gz")


def is_volume(file: str) -> bool:
    return file.lower().endswith(SUFFIXES)


def require_nibabel() -> Any:
    return needed("nibabel", "imaging", "NIfTI")


class Volume:
    """Only its header is read at first. Its axes run to the right, the front and the top."""

    def __init__(self, file: str) -> None:
        self._nibabel = nibabel = require_nibabel()
        with reading():
            self._image = nibabel.load(file)
            self.affine = self._image.affine
            self._turn = nibabel.io_orientation(self.affine)
            self._own_size = (*self._image.shape, 1, 1)[:3]
            self.size = [self._own_size[axis] for axis in np.argsort(self._turn[:, 0])]

    def pixels(self, size: Sequence[int]) -> np.ndarray:
        """``[channels, *size]``. Scanners share no unit, so each channel is standardised alone."""
        values = torch.from_numpy(self._values(np.float32).copy())
        finite = values.isfinite()
        values = values.where(finite, values[finite].min() if finite.any() else 0)
        if list(values.shape[1:]) != list(size):
            shrinks = all(old >= new for old, new in zip(values.shape[1:], size, strict=True))
            values = F.interpolate(
                values[None], list(size), mode="area" if shrinks else "trilinear"
            )[0]
        scale, mean = torch.std_mean(values.double(), (1, 2, 3), correction=0, keepdim=True)
        return ((values - mean) / scale.where(scale > 0, 1)).float().numpy()

    def mask(self, file: str) -> masks.Mask:
        """One that was saved with no geometry lies as the image's array does."""
        other = Volume(file)
        if other._own_size == self._own_size and not other._has_geometry():
            other._turn = self._turn
        elif other.size != self.size or not np.allclose(other._place(), self._place(), 1e-3, 0.1):
            raise Unreadable("the mask lies on another grid than its volume; resample it to that")
        if len(values := other._values(np.float32)) > 1:
            raise Unreadable(f"the mask has {len(values)} channels; save one of class numbers")
        return masks.of_numbers(values[0])

    def as_stored(self, values: np.ndarray) -> np.ndarray:
        """An array of this ``size``, with the file's own axes."""
        turns = self._nibabel.orientations
        back = turns.ornt_transform(turns.axcodes2ornt("RAS"), self._turn)
        return np.ascontiguousarray(turns.apply_orientation(values, back))

    def _values(self, dtype: Any) -> np.ndarray:
        with reading():
            values = np.asarray(self._image.dataobj, dtype).reshape(*self._own_size, -1)
        return np.moveaxis(self._nibabel.apply_orientation(values, self._turn), 3, 0)

    def _has_geometry(self) -> bool:
        header = self._image.header
        is_coded = header["qform_code"] or header["sform_code"]
        return bool(is_coded) and not np.array_equal(self.affine, np.eye(4))

    def _place(self) -> np.ndarray:
        turned = self._nibabel.orientations.inv_ornt_aff(self._turn, self._own_size)
        return np.asarray(self.affine @ turned)
