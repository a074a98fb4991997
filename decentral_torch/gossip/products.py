"""A fixed sparse matrix times a table of vectors, by whatever torch does fastest."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

_Multiply = Callable[[Tensor], Tensor]


class Product:
    """The entries of a row are added in the order given."""

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int]
    ) -> None:
        order = np.argsort(rows, kind="stable")
        self._rows = rows[order]
        self._columns = columns[order]
        self._values = values[order]
        self._shape = shape
        self._made: dict[tuple[torch.dtype, torch.device], _Multiply] = {}

    def __call__(self, table: Tensor) -> Tensor:
        kind = (table.dtype, table.device)
        if kind not in self._made:
            self._made[kind] = self._make(*kind)
        return self._made[kind](table)

    def _make(self, dtype: torch.dtype, device: torch.device) -> _Multiply:
        rows, columns = self._shape
        count = len(self._values)
        if count == 0:
            return lambda v: v.new_zeros(rows, v.shape[1])
        if count > 8 * rows and count > rows * columns / 4:
            matrix = np.zeros(self._shape)
            np.add.at(matrix, (self._rows, self._columns), self._values)
            return partial(_dense, torch.tensor(matrix, dtype=dtype, device=device))
        starts = np.searchsorted(self._rows, np.arange(rows + 1))
        offsets = torch.tensor(starts, dtype=torch.int32, device=device)
        indices = torch.tensor(self._columns, dtype=torch.int32, device=device)
        weights = torch.tensor(self._values, dtype=dtype, device=device)
        if dtype == torch.float32:
            # A weighted bag of rows is a sparse product, and torch's fastest in float32.
            offsets = offsets[:-1]
            return lambda v: torch.embedding_bag(v, indices, offsets, False, 0, False, weights)[0]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that CSR support is in beta
            csr = torch.sparse_csr_tensor(offsets, indices, weights, self._shape)
        return lambda v: v.new_zeros(rows, v.shape[1]).addmm_(csr, v)


def _dense(matrix: Tensor, v: Tensor) -> Tensor:
    if v.dtype == torch.float32 and _products_are_rounded():
        return matrix.double().mm(v.double()).float()
    return matrix.mm(v)


def _products_are_rounded() -> bool:
    """Whether float32 products may run in TF32 or bfloat16, which would leak into the duals."""
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # it was set for one backend alone
        return True
