"""A Numba type for a matrix of `Lanes` in a workspace. Nothing checks its bounds.

``M[i, j]`` reads or writes an entry, and ``M.T`` is the transpose. The workspace is a row of equal
square slots, and the matrix in the first one gives that in slot ``k`` as ``M[k]``.
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from opinf_dask.common.simd.lanes import FUSED, LANES, WIDTH, Definition, Kind, Values
from opinf_dask.common.simd.memory import POINTER
from opinf_dask.common.simd.routines import intrinsic

# This type exists only in compiled code.
Tile: TypeAlias = Any

# The first entry, the shape, and the distances to the next row and to the next column.
_FIELDS = {"data": POINTER} | dict.fromkeys(["rows", "columns", "down", "across"], types.intp)
#: The rows of a block of a product. Processors with the wider vectors have twice the registers.
HEIGHT = WIDTH // 2
_PAIR = types.UniTuple(types.intp, 2)


class _TileType(types.Type):
    pass


TILE = _TileType("Tile")


@register_model(_TileType)
class _TileModel(models.StructModel):
    def __init__(self, manager: object, kind: _TileType) -> None:
        super().__init__(manager, kind, list(_FIELDS.items()))


def _packed(context: BaseContext, builder: ir.IRBuilder, fields: Values) -> ir.Value:
    return cgutils.make_anonymous_struct(builder, fields, context.get_value_type(TILE))


def _fields(builder: ir.IRBuilder, matrix: ir.Value) -> Values:
    return cgutils.unpack_tuple(builder, matrix, len(_FIELDS))


@intrinsic
def tile(typing: object, data: Kind, rows: Kind, columns: Kind, down: Kind) -> Definition:
    """The matrix that starts at `data`, with its rows `down` apart."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        return _packed(context, builder, [*values, cgutils.intp_t(1)])

    return TILE(POINTER, types.intp, types.intp, types.intp), lower


@infer_getattr
class _Attributes(AttributeTemplate):
    key = TILE

    def generic_resolve(self, kind: Kind, name: str) -> Kind:  # type: ignore[override]
        return TILE if name == "T" else _FIELDS.get(name)


@lower_getattr_generic(TILE)
def _attribute(
    context: BaseContext, builder: ir.IRBuilder, kind: Kind, matrix: ir.Value, name: str
) -> ir.Value:
    if name != "T":
        return builder.extract_value(matrix, list(_FIELDS).index(name))
    data, rows, columns, down, across = _fields(builder, matrix)
    return _packed(context, builder, [data, columns, rows, across, down])


@type_callable(operator.getitem)
def _infer_read(typing: Kind) -> Callable[..., Kind]:
    def infer(matrix: Kind, index: Kind) -> Kind:
        if matrix != TILE:
            return None
        return TILE(TILE, types.intp) if isinstance(index, types.Integer) else LANES(TILE, _PAIR)

    return infer


@type_callable(operator.setitem)
def _infer_write(typing: Kind) -> Callable[..., Kind]:
    return lambda matrix, index, value: types.void(TILE, _PAIR, LANES) if matrix == TILE else None


def _address(builder: ir.IRBuilder, matrix: ir.Value, index: ir.Value) -> ir.Value:
    (data, _, _, down, across), (i, j) = (
        _fields(builder, matrix),
        cgutils.unpack_tuple(builder, index),
    )
    return builder.gep(data, [builder.add(builder.mul(i, down), builder.mul(j, across))])


@lower_builtin(operator.getitem, TILE, _PAIR)
def _read(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> ir.Value:
    return builder.load(_address(builder, *values))


@lower_builtin(operator.setitem, TILE, _PAIR, LANES)
def _write(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> None:
    builder.store(values[2], _address(builder, *values[:2]))


@lower_builtin(operator.getitem, TILE, types.intp)
def _slot(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> ir.Value:
    data, rows, columns, down, across = _fields(builder, values[0])
    start = builder.gep(data, [builder.mul(values[1], builder.mul(down, down))])
    return _packed(context, builder, [start, rows, columns, down, across])


@intrinsic
def shaped(typing: object, matrix: Kind, rows: Kind, columns: Kind) -> Definition:
    """The matrix in the same place with another shape."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        data, _, _, down, across = _fields(builder, values[0])
        return _packed(context, builder, [data, *values[1:], down, across])

    return TILE(TILE, types.intp, types.intp), lower


@intrinsic
def multiply_block(typing: object, C: Kind, A: Kind, B: Kind, i: Kind, j: Kind) -> Definition:
    """Set `HEIGHT` rows and four columns of ``C = A @ B`` from ``[i, j]`` on, in registers."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> None:
        def entry(matrix: ir.Value, *index: ir.Value) -> ir.Value:
            return _address(builder, matrix, cgutils.pack_array(builder, index))

        C, A, B, i, j = values
        rows = [builder.add(i, i.type(step)) for step in range(HEIGHT)]
        columns = [builder.add(j, j.type(step)) for step in range(4)]
        cells = list(product(range(HEIGHT), range(4)))
        sums = [cgutils.alloca_once_value(builder, LANES.vector(None)) for _ in cells]
        with cgutils.for_range(builder, _fields(builder, A)[2]) as loop:
            a = [builder.load(entry(A, row, loop.index)) for row in rows]
            b = [builder.load(entry(B, loop.index, column)) for column in columns]
            for (r, c), total in zip(cells, sums, strict=True):
                term = builder.fmul(a[r], b[c], flags=FUSED)
                builder.store(builder.fadd(builder.load(total), term, flags=FUSED), total)
        starts = [entry(C, row, j) for row in rows]
        for (r, c), total in zip(cells, sums, strict=True):
            builder.store(builder.load(total), builder.gep(starts[r], [j.type(c)]))

    return types.void(TILE, TILE, TILE, types.intp, types.intp), lower
