"""Eight matrices of one shape, stored so that an entry of all eight is one SIMD value.

A batch is the address of its first entry, and the bytes to the next row and to the next column. So a part of it, its
transpose and its reverse cost nothing. Products go by tiles of four rows and columns, and read whole tiles.
"""

import itertools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._compiled import inline
from .._types import Array
from .lanes import LANES, VECTOR, lanes_type

Batch = tuple[int, int, int]
Lanes = Any  # eight numbers, in compiled code
Vectors = tuple[Lanes, Lanes, Lanes]
TILE = 4
_BATCH = types.UniTuple(types.intp, 3)
_BYTES = 8 * LANES


def zero_batches(shapes: list[tuple[int, int]]) -> tuple[list[Batch], Array]:
    """Batches with room for a tile beyond these shapes, and their memory, which must be kept while they are used."""
    # With an odd width, the entries of a column do not compete for one set of the cache.
    padded = [(rows + TILE, (columns + TILE) | 1) for rows, columns in shapes]
    starts = np.cumsum([0, *(rows * columns for rows, columns in padded)]).tolist()
    memory = np.zeros((starts.pop() + 1) * LANES)
    address = memory.ctypes.data + -memory.ctypes.data % _BYTES
    places = zip(starts, padded, strict=True)
    return [(address + start * _BYTES, columns * _BYTES, _BYTES) for start, (_, columns) in places], memory


@inline
def whole_tiles(size: int) -> int:
    return (size + TILE - 1) // TILE * TILE


@inline
def part(batch: Batch, i: int, j: int) -> Batch:
    """The part that begins at row i and column j."""
    return batch[0] + i * batch[1] + j * batch[2], batch[1], batch[2]


@inline
def transposed(batch: Batch) -> Batch:
    return batch[0], batch[2], batch[1]


@inline
def upside_down(batch: Batch, rows: int) -> Batch:
    """The first `rows` rows, from the last of them to the first."""
    return batch[0] + (rows - 1) * batch[1], -batch[1], batch[2]


def _pointer(builder: Any, batch: Any, i: Any, j: Any, kind: Any = VECTOR, lane: Any = None) -> Any:
    address, down, across = cgutils.unpack_tuple(builder, batch, 3)
    i, j = (cgutils.intp_t(k) if isinstance(k, int) else k for k in (i, j))
    offset = builder.add(builder.mul(i, down), builder.mul(j, across))
    first = builder.gep(builder.inttoptr(address, cgutils.voidptr_t), [offset])
    pointer = builder.bitcast(first, kind.as_pointer())
    return pointer if lane is None else builder.gep(pointer, [lane])


def _get(_: Any, batch: Any, i: Any, j: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(builder, *values), align=_BYTES)

    return lanes_type(_BATCH, types.intp, types.intp), generate


def _put(_: Any, batch: Any, i: Any, j: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], _pointer(builder, *values[:3]), align=_BYTES)

    return types.void(_BATCH, types.intp, types.intp, lanes_type), generate


def _get_one(_: Any, batch: Any, i: Any, j: Any, lane: Any) -> Any:
    """An entry of one matrix."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(builder, values[0], values[1], values[2], ir.DoubleType(), values[3]))

    return types.float64(_BATCH, types.intp, types.intp, types.intp), generate


def _put_one(_: Any, batch: Any, i: Any, j: Any, lane: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[4], _pointer(builder, values[0], values[1], values[2], ir.DoubleType(), values[3]))

    return types.void(_BATCH, types.intp, types.intp, types.intp, types.float64), generate


def _subtract_tile(_: Any, target: Any, left: Any, right: Any, depth: Any, width: Any) -> Any:
    """target[:4, :min(width, 4)] −= left[:4, :depth] @ right[:depth, :4]

    The sums stay in registers. Where those are too few for a whole tile, it is done in pieces, with the same result.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, left, right, depth, width = values
        lanes, columns = (LANES, TILE) if "+avx512f" in context.codegen().magic_tuple()[2] else (LANES // 2, TILE // 2)
        kind = ir.VectorType(ir.DoubleType(), lanes)
        for piece, first in itertools.product(map(cgutils.intp_t, range(LANES // lanes)), range(0, TILE, columns)):
            places = list(itertools.product(range(TILE), range(first, first + columns)))
            sums = {place: cgutils.alloca_once_value(builder, ir.Constant(kind, None)) for place in places}
            with cgutils.for_range(builder, depth) as loop:
                a = {i: builder.load(_pointer(builder, left, i, loop.index, kind, piece)) for i in range(TILE)}
                b = {j: builder.load(_pointer(builder, right, loop.index, j, kind, piece)) for _, j in places[:columns]}
                for (i, j), total in sums.items():
                    term = builder.fmul(a[i], b[j], flags=["contract"])
                    builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
            for j in range(first, first + columns):
                with builder.if_then(builder.icmp_signed("<", cgutils.intp_t(j), width), likely=True):
                    for i in range(TILE):
                        entry = _pointer(builder, target, i, j, kind, piece)
                        builder.store(builder.fsub(builder.load(entry), builder.load(sums[i, j])), entry)

    return types.void(_BATCH, _BATCH, _BATCH, types.intp, types.intp), generate


get: Any = intrinsic(_get)
put: Any = intrinsic(_put)
get_one: Any = intrinsic(_get_one)
put_one: Any = intrinsic(_put_one)
subtract_tile: Any = intrinsic(_subtract_tile)


@inline
def vector(batch: Batch, i: int, j: int) -> Vectors:
    return get(batch, i, j), get(batch, i, j + 1), get(batch, i, j + 2)


@inline
def put_vector(batch: Batch, i: int, j: int, v: Vectors) -> None:
    put(batch, i, j, v[0])
    put(batch, i, j + 1, v[1])
    put(batch, i, j + 2, v[2])
