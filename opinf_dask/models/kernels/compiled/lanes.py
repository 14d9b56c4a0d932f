"""A Numba type that holds one number for each of `WIDTH` points, and the operations on it.

Arithmetic on `Lanes` is lane by lane, so code written for one point solves `WIDTH` of them and no
point can affect another. The type maps to an LLVM vector, which every processor supports, whole or
in pieces. A loop vectorizer would not do: it keeps no block of a matrix in registers.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from opinf_dask.models.kernels.compiled.building import TARGET, intrinsic

# These types exist only in compiled code.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any

WIDTH = 8 if "+avx512f" in TARGET else 4


class _VectorType(types.Type):
    def __init__(self, name: str, element: ir.Type) -> None:
        self.vector = ir.VectorType(element, WIDTH)
        super().__init__(name)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, kind.vector)


LANES = _VectorType("Lanes", ir.DoubleType())
MASK = _VectorType("Mask", ir.IntType(1))
LANE_INDEX = ir.IntType(32)

# Fusing a product into a sum is the only liberty: NaN and infinity keep their meaning.
FUSED = ("contract",)


def emit_spread(builder: Any, scalar: Any) -> Any:
    """Emit the vector with `scalar` in every lane."""
    first = builder.insert_element(LANES.vector(ir.Undefined), scalar, LANE_INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(LANE_INDEX, WIDTH)(None))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Generate code by ``emit(builder, *operands)``, with plain numbers spread over the lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            value
            if isinstance(kind, _VectorType)
            else emit_spread(builder, context.cast(builder, value, kind, types.float64))
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return emit(builder, *operands)

    return lower


def _unary(function: Any, operand: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda a: a if a == operand else None)
    lower_builtin(function, operand)(_lowering(emit))


def _binary(function: Any, operand: Any, result: Any, emit: Callable[..., Any]) -> None:
    def infer(a: Any, b: Any) -> Any:
        other = b if a == operand else a if b == operand else None
        return result if other == operand or isinstance(other, types.Number) else None

    type_callable(function)(lambda _: infer)
    for kinds in (operand, operand), (operand, types.Number), (types.Number, operand):
        lower_builtin(function, *kinds)(_lowering(emit))


def _llvm(name: str, result: Any = LANES.vector) -> Callable[..., Any]:
    def emit(builder: Any, a: Any) -> Any:
        kind = ir.FunctionType(result, [a.type])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, [a])

    return emit


for _function in operator.add, operator.iadd:
    _binary(_function, LANES, LANES, lambda builder, a, b: builder.fadd(a, b, flags=FUSED))
for _function in operator.sub, operator.isub:
    _binary(_function, LANES, LANES, lambda builder, a, b: builder.fsub(a, b, flags=FUSED))
for _function in operator.mul, operator.imul:
    _binary(_function, LANES, LANES, lambda builder, a, b: builder.fmul(a, b, flags=FUSED))
_binary(operator.truediv, LANES, LANES, lambda builder, a, b: builder.fdiv(a, b))
_binary(operator.lt, LANES, MASK, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_binary(operator.le, LANES, MASK, lambda builder, a, b: builder.fcmp_ordered("<=", a, b))
_binary(operator.eq, LANES, MASK, lambda builder, a, b: builder.fcmp_ordered("==", a, b))
_binary(operator.and_, MASK, MASK, lambda builder, a, b: builder.and_(a, b))
_binary(operator.or_, MASK, MASK, lambda builder, a, b: builder.or_(a, b))
_unary(operator.invert, MASK, lambda builder, a: builder.xor(a, MASK.vector([1] * WIDTH)))
_unary(operator.neg, LANES, lambda builder, a: builder.fneg(a))
_unary(abs, LANES, _llvm("fabs"))


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """`number` in every lane."""
    return LANES(number), _lowering(lambda builder, a: a)


@intrinsic
def sqrt(typing: Any, a: Lanes) -> Any:
    """The square root of each lane."""
    return LANES(a), _lowering(_llvm("sqrt"))


@intrinsic
def where(typing: Any, mask: Mask, a: Lanes, b: Lanes) -> Any:
    """`a` in the lanes of `mask`, and `b` in the others."""
    return LANES(mask, a, b), _lowering(lambda builder, *operands: builder.select(*operands))


@intrinsic
def larger(typing: Any, a: Lanes, b: Lanes) -> Any:
    """The larger of `a` and `b` in each lane, and `b` if either is NaN."""
    return LANES(a, b), _lowering(
        lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
    )


@intrinsic
def smaller(typing: Any, a: Lanes, b: Lanes) -> Any:
    """The smaller of `a` and `b` in each lane, and `b` if either is NaN."""
    return LANES(a, b), _lowering(
        lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b)
    )


@intrinsic
def any_lane(typing: Any, mask: Mask) -> Any:
    """Whether `mask` is set in some lane."""
    bits = ir.IntType(WIDTH)
    return types.boolean(mask), _lowering(
        lambda builder, mask: builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))
    )


@intrinsic
def largest_lane(typing: Any, a: Lanes) -> Any:
    """The largest number in any lane."""
    return types.float64(a), _lowering(_llvm("vector.reduce.fmax", ir.DoubleType()))
