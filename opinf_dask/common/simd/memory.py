"""Moving `Lanes` between NumPy arrays, a workspace and registers. Nothing checks its bounds."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, type_callable

from opinf_dask.common.arrays import Array
from opinf_dask.common.simd.lanes import (
    FUSED,
    LANE_INDEX,
    LANES,
    WIDTH,
    Definition,
    Kind,
    Values,
    emit_spread,
)
from opinf_dask.common.simd.routines import intrinsic

# The address of consecutive Lanes: p[i] reads or writes one, and p + i is its address.
Pointer: TypeAlias = Any
POINTER = types.CPointer(LANES)
Index: TypeAlias = int | ir.Value

# Rows of a shared matrix that are applied at once: enough sums to hide the latency of each.
BAND = 8


def workspace(length: int) -> Array:
    """Zeroed room for `length` Lanes, aligned as they need."""
    room = np.zeros((length + 1) * WIDTH)
    return room[-room.ctypes.data // room.itemsize % WIDTH :]


def banded(matrix: Array) -> Array:
    """Lay out `matrix` as ``[band, column, row in band]``, padded with rows of zeros."""
    rows, columns = matrix.shape
    bands = -(-rows // BAND)
    padded = np.zeros((bands * BAND, columns))
    padded[:rows] = matrix
    return padded.reshape(bands, BAND, columns).transpose(0, 2, 1).copy()


@type_callable(operator.add)
def _infer_offset(typing: Kind) -> Callable[..., Kind]:
    return lambda p, i: p if p == POINTER and isinstance(i, types.Integer) else None


@lower_builtin(operator.add, POINTER, types.Integer)
def _lower_offset(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
) -> ir.Value:
    return builder.gep(values[0], [values[1]])


@intrinsic
def pointer(typing: object, room: Kind) -> Definition:
    """The address of the first Lanes in a `workspace`."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        data = context.make_array(room)(context, builder, values[0]).data
        return builder.bitcast(data, context.get_value_type(POINTER))

    return POINTER(room), lower


def _addresses(
    context: BaseContext, builder: ir.IRBuilder, kind: Kind, values: Values
) -> Iterator[ir.Value]:
    """Emit the address of ``array[first + lane, column]``, repeating the last row at the end."""
    array = context.make_array(kind)(context, builder, values[0])
    first, column = values[1:3]
    shape = cgutils.unpack_tuple(builder, array.shape)
    last = builder.sub(shape[0], first.type(1))
    for lane in range(WIDTH):
        row = builder.add(first, first.type(lane))
        row = builder.select(builder.icmp_signed("<", row, last), row, last)
        yield cgutils.get_item_pointer(context, builder, kind, array, [row, column])


@intrinsic
def gather(typing: object, array: Kind, first: Kind, column: Kind) -> Definition:
    """``array[first : first + WIDTH, column]``. Lanes past the end repeat the last row."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        vector = LANES.vector(ir.Undefined)
        for lane, address in enumerate(_addresses(context, builder, array, values)):
            vector = builder.insert_element(vector, builder.load(address), LANE_INDEX(lane))
        return vector

    return LANES(array, types.intp, types.intp), lower


@intrinsic
def scatter(typing: object, array: Kind, first: Kind, column: Kind, lanes: Kind) -> Definition:
    """The inverse of `gather`, converting to the type of `array`."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> None:
        for lane, address in enumerate(_addresses(context, builder, array, values)):
            number = builder.extract_element(values[3], LANE_INDEX(lane))
            builder.store(context.cast(builder, number, types.float64, array.dtype), address)

    return types.void(array, types.intp, types.intp, LANES), lower


def _at(
    builder: ir.IRBuilder, address: ir.Value, row: Index, stride: Index, column: Index
) -> ir.Value:
    """Emit ``address + row * stride + column``, for constants or run-time values."""
    row, stride, column = (
        cgutils.intp_t(index) if isinstance(index, int) else index
        for index in (row, stride, column)
    )
    return builder.gep(address, [builder.add(builder.mul(row, stride), column)])


@intrinsic
def apply_band(
    typing: object, out: Kind, matrix: Kind, band: Kind, skip: Kind, vector: Kind
) -> Definition:
    """``out[:BAND] = matrix[band, skip:].T @ vector[skip:]``, for a `banded` matrix."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> None:
        out, packed, band, skip, vector = values
        array = context.make_array(matrix)(context, builder, packed)
        columns = builder.extract_value(array.shape, 1)
        entries = _at(builder, array.data, builder.mul(band, columns), BAND, 0)
        sums = [cgutils.alloca_once_value(builder, LANES.vector(None)) for _ in range(BAND)]
        with cgutils.for_range(builder, columns, start=skip) as loop:
            factor = builder.load(builder.gep(vector, [loop.index]))
            for i, total in enumerate(sums):
                entry = builder.load(_at(builder, entries, loop.index, BAND, i))
                term = builder.fmul(emit_spread(builder, entry), factor, flags=FUSED)
                builder.store(builder.fadd(builder.load(total), term, flags=FUSED), total)
        for i, total in enumerate(sums):
            builder.store(builder.load(total), _at(builder, out, 0, 0, i))

    return types.void(POINTER, matrix, types.intp, types.intp, POINTER), lower


def tile_update(rows: int, columns: int) -> Callable[..., None]:
    """The operation ``C -= A @ B`` on a `rows` × `columns` tile ``C``, kept in registers.

    It is called as ``update(C, A, B, depth, a_stride, stride)``. ``A`` has `depth` columns and
    rows that are `a_stride` apart. The rows of ``B`` and ``C`` are `stride` apart.
    """
    cells = [(i, j) for i in range(rows) for j in range(columns)]

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> None:
        C, A, B, depth, a_stride, stride = values
        tile = {
            (i, j): cgutils.alloca_once_value(builder, builder.load(_at(builder, C, i, stride, j)))
            for i, j in cells
        }
        with cgutils.for_range(builder, depth) as loop:
            a = [builder.load(_at(builder, A, i, a_stride, loop.index)) for i in range(rows)]
            b = [builder.load(_at(builder, B, loop.index, stride, j)) for j in range(columns)]
            for (i, j), cell in tile.items():
                term = builder.fmul(a[i], b[j], flags=FUSED)
                builder.store(builder.fsub(builder.load(cell), term, flags=FUSED), cell)
        for (i, j), cell in tile.items():
            builder.store(builder.load(cell), _at(builder, C, i, stride, j))

    @intrinsic
    def update(
        typing: object, C: Kind, A: Kind, B: Kind, depth: Kind, a_stride: Kind, stride: Kind
    ) -> Definition:
        return types.void(POINTER, POINTER, POINTER, types.intp, types.intp, types.intp), lower

    return update
