"""``Σ_j w_ij (v_i - v_j)`` for a block of agents, as two sparse products."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

_Product = Callable[[Tensor], Tensor]


class Differences:
    """Applies a Laplacian's rows for the first ``len(links)`` rows of a table of vectors.

    Differences are taken before weights, so agents that agree give exactly zero. Multiplying
    by a rounded ``W`` instead leaks a little into the duals at every step, without end.
    """

    def __init__(self, links: sparse.csr_array) -> None:
        # Freeing one large block makes glibc keep freed memory for reuse. Until then it hands
        # each slice's temporaries back to the kernel, and the page faults can triple a step.
        torch.empty(31 << 20, dtype=torch.uint8)
        rows, columns = links.shape
        self._lone = links.toarray()[0, 1:].tolist() if rows == 1 else []
        pairs = sparse.triu(links, k=1).tocoo()
        count = pairs.nnz
        self._centred = count > 3 * columns
        if self._centred:
            # One difference a link would cost too much; differences from one agent also vanish.
            degrees = sparse.diags_array(links.sum(axis=1), shape=links.shape)
            self._matrices = [sparse.csr_array(degrees - links)]
        else:
            where = (np.tile(np.arange(count), 2), np.concatenate([pairs.row, pairs.col]))
            signs = sparse.csr_array((np.repeat([1.0, -1.0], count), where), (count, columns))
            weighted = signs.T.tocsr()[:rows].multiply(pairs.data)
            self._matrices = [signs, sparse.csr_array(weighted)]
        self._products: dict[tuple[torch.dtype, torch.device], list[_Product]] = {}

    def __call__(self, own: Tensor, others: Tensor | None = None) -> Tensor:
        """``others`` holds the table's remaining rows, and is used up."""
        if others is not None and self._lone:
            first, *rest = others.sub_(own).split(1)
            first.mul_(-self._lone[0])
            for weight, gap in zip(self._lone[1:], rest, strict=True):
                first.sub_(gap, alpha=weight)
            return first
        table = own if others is None else torch.cat([own, others])
        kind = (table.dtype, table.device)
        if kind not in self._products:
            self._products[kind] = [_product(matrix, *kind) for matrix in self._matrices]
        result = table - table[:1] if self._centred else table.contiguous()
        for product in self._products[kind]:
            result = product(result)
        return result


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


def _product(matrix: sparse.csr_array, dtype: torch.dtype, device: torch.device) -> _Product:
    rows, columns = matrix.shape
    if matrix.nnz == 0 or (matrix.nnz > 8 * rows and matrix.nnz > rows * columns / 4):
        return partial(_dense, torch.tensor(matrix.toarray(), dtype=dtype, device=device))
    matrix = matrix.sorted_indices()
    starts = torch.tensor(matrix.indptr, dtype=torch.int32, device=device)
    indices = torch.tensor(matrix.indices, dtype=torch.int32, device=device)
    weights = torch.tensor(matrix.data, dtype=dtype, device=device)
    if dtype == torch.float32:
        # A weighted bag of rows is a sparse product, and torch's fastest in float32.
        offsets = starts[:-1]
        return lambda v: torch.embedding_bag(v, indices, offsets, False, 0, False, weights)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that CSR support is in beta
        csr = torch.sparse_csr_tensor(starts, indices, weights, matrix.shape)

    def multiply(v: Tensor) -> Tensor:
        return v.new_zeros(rows, v.shape[1]).addmm_(csr, v)

    return multiply
