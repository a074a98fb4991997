"""Eigenvalues of a connected graph's weighted Laplacian, without its zero."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, eigsh

DENSE_UP_TO = 512


def eigenvalues(laplacian: sparse.csr_array) -> np.ndarray:
    """Ascending: all of them on a small graph, the least and the greatest on a large one."""
    if laplacian.shape[0] <= DENSE_UP_TO:
        return np.linalg.eigvalsh(laplacian.toarray())[1:]
    ceiling = 2 * laplacian.diagonal().max()
    least = _end(laplacian, 2, "SA", -1e-10 * ceiling).max()
    return np.array([least, _end(laplacian, 1, "LA", (1 + 1e-10) * ceiling).max()])


def _end(matrix: sparse.csr_array, count: int, which: str, beyond: float) -> np.ndarray:
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    common = {"k": count, "v0": start, "return_eigenvectors": False}
    # Lanczos is quick on well-connected graphs, whose factors would be dense. It stalls on
    # rings and grids, whose factors are sparse, so those are shifted and inverted.
    try:
        # ARPACK's tolerance is relative, so it can miss an eigenvalue at zero. Lift it.
        lifted = matrix + sparse.identity(matrix.shape[0], format="csr")
        return np.asarray(eigsh(lifted, which=which, ncv=40, maxiter=40, tol=1e-12, **common)) - 1
    except ArpackNoConvergence:
        return np.asarray(eigsh(matrix.tocsc(), sigma=beyond, tol=1e-12, **common))
