"""The quantiser, on one block of a row. The twin is ``gossip/quantiser.py``, to the bit."""

import numpy as np

from decentral_torch.gossip.quantiser import BLOCK
from decentral_torch.step.kernels.job import Bytes
from decentral_torch.step.kernels.pointers import (
    Row,
    ahead,
    as_type,
    bits_of,
    float_of,
    jit,
    row_of,
)

_TINY = np.finfo(np.float32).tiny


@jit
def scale_of(vector: Row, reference: Row, n: int, bits: int) -> np.float32:
    # Integers, since a maximum of floats is vectorised only with fastmath.
    largest = bits_of(as_type(0, vector[0]))
    for c in range(n):
        largest = max(largest, bits_of(abs(vector[c] - reference[c])))
    scale = np.float32(float_of(largest) / as_type((1 << (bits - 1)) - 1, vector[0]))
    return _TINY if scale < _TINY else scale


@jit
def rounded(gap: float, scale: float) -> float:
    return np.rint(gap / scale) * scale


@jit
def pack(
    box: Bytes, row: int, column: int, columns: int, bits: int, vector: Row, reference: Row
) -> None:
    """Write the block that starts at ``column`` into a message of ``columns`` entries."""
    n = min(BLOCK, columns - column)
    head, codes = _parts(box, row, column, columns, bits)
    narrow = scale_of(vector, reference, n, bits)
    for byte in range(4):  # a row of a message need not be aligned
        head[byte] = bits_of(narrow) >> 8 * byte
    scale = as_type(narrow, vector[0])
    if bits == 8:
        for c in range(n):
            codes[c] = _level(vector[c] - reference[c], scale)
        return
    for c in range(n // 2):
        low = _level(vector[2 * c] - reference[2 * c], scale)
        high = _level(vector[2 * c + 1] - reference[2 * c + 1], scale)
        codes[c] = (low + 8) | (high + 8) << 4
    if n % 2:
        codes[n // 2] = (_level(vector[n - 1] - reference[n - 1], scale) + 8) | 8 << 4


@jit
def unpack(box: Bytes, row: int, column: int, columns: int, bits: int, into: Row) -> None:
    n = min(BLOCK, columns - column)
    head, codes = _parts(box, row, column, columns, bits)
    word = np.int64(0)
    for byte in range(4):
        word |= np.int64(head[byte]) << 8 * byte
    scale = as_type(float_of(np.int32(word)), into[0])
    if bits == 8:
        for c in range(n):
            into[c] = as_type(np.int8(codes[c]), scale) * scale
        return
    for c in range((n + 1) // 2):  # scratch has room for the last half
        code = np.int32(codes[c])
        into[2 * c] = as_type(np.int32((code & 15) - 8), scale) * scale
        into[2 * c + 1] = as_type(np.int32((code >> 4) - 8), scale) * scale


@jit
def _level(gap: float, scale: float) -> np.int32:
    return np.int32(np.rint(gap / scale))


@jit
def _parts(box: Bytes, row: int, column: int, columns: int, bits: int) -> tuple[Row, Row]:
    message = row_of(box, row)
    scales = 4 * -(-columns // BLOCK)
    return ahead(message, 4 * (column // BLOCK)), ahead(message, scales + column * bits // 8)
