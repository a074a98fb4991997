"""What Numba lacks for rows of raw memory. Its arrays count references, which costs more than
a short row's arithmetic, and their negative indices keep loops from being vectorised.
"""

import zlib
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.datamodel import models

from decentral_torch.step.kernels.job import Grid, Job, Vector

Row = Any  # a pointer
intrinsic: Any = extending.intrinsic

# Without fastmath nothing is reordered or contracted, so every machine gets the same bits.
jit: Any = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)  # type: ignore[call-overload]


class Tile(NamedTuple):
    thread: int
    start: int
    width: int
    first: int  # of the agents; only plain single rounds are shared out by agent
    last: int
    source: int  # the parameter that it lies in, where the gradients are scattered


class Struct(types.Record):
    """Numba names compiled functions by a record's number within the process that compiled them.

    Two kernels from its cache could then share a name, and one would run the other's code.
    """

    def __init__(self, layout: np.dtype) -> None:
        fields: Any = [
            (name, {"type": Struct(kind) if kind.names else numba.from_dtype(kind), "offset": at})
            for name, (kind, at, *_) in (layout.fields or {}).items()
        ]
        super().__init__(fields, layout.itemsize, True)

    @property
    def mangling_args(self) -> Any:
        return f"Struct{zlib.crc32(self.name.encode()):08x}", ()


extending.register_model(Struct)(models.RecordModel)


@intrinsic
def pointer(_: Any, address: Any, like: Any) -> Any:
    """To entries of ``like``'s type."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

    return types.CPointer(like)(types.int64, like), build


@intrinsic
def ahead(_: Any, row: Any, entries: Any) -> Any:
    return row(row, types.int64), lambda _, builder, __, args: builder.gep(args[0], [args[1]])


@intrinsic
def swap(_: Any, cell: Any, value: Any) -> Any:
    """Store an integer atomically, and give what was there."""
    return types.int64(cell, types.int64), lambda _, b, __, a: b.atomic_rmw("xchg", *a, "monotonic")


@intrinsic
def ask(_: Any, address: Any) -> Any:
    """Call the ``int f(void)`` at that address."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), [])

    return types.int32(types.int64), build


@intrinsic
def prefetch(_: Any, row: Any) -> Any:
    """Ask for a line of memory ahead of its use. Any address will do."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(32)
        bytes_ = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [bytes_, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [bytes_], kind)
        builder.call(function, [builder.bitcast(args[0], bytes_), word(0), word(2), word(1)])
        return context.get_dummy_value()

    return types.void(row), build


@intrinsic
def as_type(_: Any, value: Any, like: Any) -> Any:
    """Numba would otherwise widen float32 that meets a literal or an integer."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.cast(builder, args[0], signature.args[0], signature.return_type)

    return like(value, like), build


@intrinsic
def bits_of(_: Any, value: Any) -> Any:
    """A float as the integer of the same bits, which is in the same order unless negative."""
    return getattr(types, f"int{value.bitwidth}")(value), _bitcast


@intrinsic
def float_of(_: Any, bits: Any) -> Any:
    return getattr(types, f"float{bits.bitwidth}")(bits), _bitcast


def _bitcast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@jit
def row_of(grid: Grid, row: int) -> Row:
    return ahead(pointer(grid.address, grid.zero), row * grid.stride)


@jit
def at(grid: Grid, row: int, tile: Tile) -> Row:
    """The part of that row which belongs to the tile."""
    return ahead(row_of(grid, row), tile.thread * grid.apart if grid.apart else tile.start)


@jit
def grad_at(job: Job, agent: int, tile: Tile) -> Row:
    if not job.sources.address:
        return at(job.grad, agent, tile)
    return ahead(pointer(row_of(job.sources, tile.source)[agent], job.grad.zero), tile.start)


@jit
def home(job: Job, vector: Vector, agent: int, tile: Tile) -> Row:
    row = row_of(job.pieces.homes, 0)[agent] if job.pieces.homes.address else agent
    return at(vector.far, row, tile) if row >= 0 else at(vector.near, agent - tile.first, tile)
