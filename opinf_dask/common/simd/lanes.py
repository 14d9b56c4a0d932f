"""A Numba type that holds one number for each of `WIDTH` points, and the operations on it.

Arithmetic on `Lanes` is lane by lane, so code written for one point solves `WIDTH` of them and no
point can affect another. The type maps to an LLVM vector, which every processor supports, whole or
in pieces. A loop vectorizer would not do: it keeps no block of a matrix in registers.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from opinf_dask.common.compiling import target
from opinf_dask.common.simd.routines import intrinsic

# These types exist only in compiled code.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any
# One of Numba's types, as an intrinsic is given for each argument.
Kind: TypeAlias = Any
# An operation's operands, what emits its instructions, and what an intrinsic returns.
Values: TypeAlias = Sequence[ir.Value]
Emitter: TypeAlias = Callable[..., ir.Value]
Definition: TypeAlias = tuple[Signature, Emitter]

WIDTH = 8 if "+avx512f" in target() else 4


class _VectorType(types.Type):
    def __init__(self, name: str, element: ir.Type) -> None:
        self.vector = ir.VectorType(element, WIDTH)
        super().__init__(name)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _VectorType) -> None:
        super().__init__(manager, kind, kind.vector)


LANES = _VectorType("Lanes", ir.DoubleType())
MASK = _VectorType("Mask", ir.IntType(1))
LANE_INDEX = ir.IntType(32)

# Fusing a product into a sum is the only liberty: NaN and infinity keep their meaning.
FUSED = ("contract",)


def emit_spread(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    """Emit the vector with `scalar` in every lane."""
    first = builder.insert_element(LANES.vector(ir.Undefined), scalar, LANE_INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(LANE_INDEX, WIDTH)(None))


def lowering(emit: Emitter) -> Emitter:
    """Generate code by ``emit(builder, *operands)``, with plain numbers spread over the lanes."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        operands = [
            value
            if isinstance(kind, _VectorType)
            else emit_spread(builder, context.cast(builder, value, kind, types.float64))
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return emit(builder, *operands)

    return lower


def _unary(function: Callable[..., object], operand: Kind, emit: Emitter) -> None:
    type_callable(function)(lambda _: lambda a: a if a == operand else None)
    lower_builtin(function, operand)(lowering(emit))


def _binary(function: Callable[..., object], operand: Kind, result: Kind, emit: Emitter) -> None:
    def infer(a: Kind, b: Kind) -> Kind:
        other = b if a == operand else a if b == operand else None
        return result if other == operand or isinstance(other, types.Number) else None

    type_callable(function)(lambda _: infer)
    for kinds in (operand, operand), (operand, types.Number), (types.Number, operand):
        lower_builtin(function, *kinds)(lowering(emit))


def _llvm(name: str, result: ir.Type = LANES.vector) -> Emitter:
    def emit(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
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
_binary(operator.gt, LANES, MASK, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_binary(operator.ge, LANES, MASK, lambda builder, a, b: builder.fcmp_ordered(">=", a, b))
_binary(operator.eq, LANES, MASK, lambda builder, a, b: builder.fcmp_ordered("==", a, b))
_binary(operator.and_, MASK, MASK, lambda builder, a, b: builder.and_(a, b))
_binary(operator.or_, MASK, MASK, lambda builder, a, b: builder.or_(a, b))
_unary(operator.invert, MASK, lambda builder, a: builder.xor(a, MASK.vector([1] * WIDTH)))
_unary(operator.neg, LANES, lambda builder, a: builder.fneg(a))
_unary(abs, LANES, _llvm("fabs"))


@intrinsic
def spread(typing: object, number: Kind) -> Definition:
    """`number` in every lane."""
    return LANES(number), lowering(lambda builder, a: a)


@intrinsic
def sqrt(typing: object, a: Kind) -> Definition:
    """The square root of each lane."""
    return LANES(a), lowering(_llvm("sqrt"))


@intrinsic
def where(typing: object, mask: Kind, a: Kind, b: Kind) -> Definition:
    """`a` in the lanes of `mask`, and `b` in the others."""
    return LANES(mask, a, b), lowering(lambda builder, *operands: builder.select(*operands))


@intrinsic
def larger(typing: object, a: Kind, b: Kind) -> Definition:
    """The larger of `a` and `b` in each lane, and `b` if either is NaN."""
    return LANES(a, b), lowering(
        lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
    )


@intrinsic
def smaller(typing: object, a: Kind, b: Kind) -> Definition:
    """The smaller of `a` and `b` in each lane, and `b` if either is NaN."""
    return LANES(a, b), lowering(
        lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b)
    )


@intrinsic
def any_lane(typing: object, mask: Kind) -> Definition:
    """Whether `mask` is set in some lane."""
    bits = ir.IntType(WIDTH)
    return types.boolean(mask), lowering(
        lambda builder, mask: builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))
    )


@intrinsic
def largest_lane(typing: object, a: Kind) -> Definition:
    """The largest number in any lane."""
    return types.float64(a), lowering(_llvm("vector.reduce.fmax", ir.DoubleType()))


# The bits of a positive float, read as an integer, are a piecewise linear logarithm of it.
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_HIGH_BITS = ir.VectorType(ir.IntType(32), WIDTH)


@intrinsic
def rough_log2(typing: object, a: Lanes) -> Definition:
    """log₂|a| to within 0.09, and exact at powers of two. It is finite even for 0 and NaN."""

    def emit(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
        bits = builder.lshr(builder.bitcast(_llvm("fabs")(builder, a), _BITS), _BITS([32] * WIDTH))
        high = builder.sitofp(builder.trunc(bits, _HIGH_BITS), LANES.vector)
        scaled = builder.fmul(high, LANES.vector([2.0**-20] * WIDTH))
        return builder.fsub(scaled, LANES.vector([1023.0] * WIDTH))

    return LANES(a), lowering(emit)


@intrinsic
def rough_exp2(typing: object, a: Lanes) -> Definition:
    """The inverse of `rough_log2`, for exponents within the range of floats."""

    def emit(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
        biased = builder.fadd(a, LANES.vector([1023.0] * WIDTH))
        high = builder.fptosi(builder.fmul(biased, LANES.vector([2.0**20] * WIDTH)), _HIGH_BITS)
        bits = builder.shl(builder.zext(high, _BITS), _BITS([32] * WIDTH))
        return builder.bitcast(bits, LANES.vector)

    return LANES(a), lowering(emit)


@intrinsic
def rounded(typing: object, a: Lanes) -> Definition:
    """The nearest whole number in each lane."""
    return LANES(a), lowering(_llvm("rint"))
