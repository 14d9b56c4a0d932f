"""Matrix sums and products in about twice the working precision."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.solvers.stacks import binary


@dataclass(frozen=True)
class Wide:
    """A stack of matrices as the unevaluated sum `high` + `low`. It mixes with plain arrays.

    Sums use Knuth's TwoSum. A product cuts its factors into slices so short that BLAS multiplies
    them without rounding (Ozaki, Ogita, Oishi and Rump, Error-free transformations of matrix
    multiplication by using fast routines of matrix multiplication and its applications, Numerical
    Algorithms, 2012). It is accurate to about 1e-29, whatever the scales of the right factor's
    rows and columns, so a graded matrix such as X belongs on the right.
    """

    high: Array
    low: Array

    # NumPy then leaves `array @ wide` and `array + wide` to this class.
    __array_ufunc__ = None

    @classmethod
    def of(cls, value: Array | Wide) -> Wide:
        """The same numbers."""
        return value if isinstance(value, Wide) else cls(value, np.zeros(value.shape))

    @property
    def mT(self) -> Wide:
        """The transposes."""
        return Wide(self.high.mT, self.low.mT)

    def __neg__(self) -> Wide:
        return Wide(-self.high, -self.low)

    def __add__(self, other: Array | Wide) -> Wide:
        other = Wide.of(other)
        total = _two_sum(self.high, other.high)
        return _two_sum(total.high, total.low + self.low + other.low)

    __radd__ = __add__

    def __sub__(self, other: Array | Wide) -> Wide:
        return self + -other

    def __matmul__(self, other: Array | Wide) -> Wide:
        other = Wide.of(other)
        largest = abs(other.high).max(axis=-1, keepdims=True)
        unit = binary(largest)
        weight = np.where(largest == 0, 0.0, unit).mT
        A1, A2, A3 = _slices(self.high * weight, -1)
        B1, B2, B3 = _slices(B := other.high / unit, -2)
        A3, B3 = A3 + self.low * weight, B3 + other.low / unit
        rest = A1 @ B3 + A2 @ (B2 + B3) + A3 @ B
        return _two_sum(A1 @ B1, A1 @ B2) + _two_sum(A2 @ B1, rest)

    def __rmatmul__(self, other: Array) -> Wide:
        return Wide.of(other) @ self

    def reshape(self, *shape: int) -> Wide:
        """The same numbers in another shape."""
        return Wide(self.high.reshape(shape), self.low.reshape(shape))


@dataclass(frozen=True)
class Dual(Wide):
    """`Wide` matrices with their derivative in one direction. Any other factor is constant."""

    slope: Wide

    @classmethod
    def moving(cls, value: Array | Wide, slope: Array | Wide) -> Dual:
        """A value with its derivative."""
        value = Wide.of(value)
        return cls(value.high, value.low, Wide.of(slope))

    @property
    def _value(self) -> Wide:
        return Wide(self.high, self.low)

    @property
    def mT(self) -> Dual:
        return Dual.moving(self._value.mT, self.slope.mT)

    def __neg__(self) -> Dual:
        return Dual.moving(-self._value, -self.slope)

    def __add__(self, other: Array | Wide) -> Dual:
        assert isinstance(other, Dual)
        return Dual.moving(self._value + other._value, self.slope + other.slope)

    def __matmul__(self, other: Array | Wide) -> Dual:
        if not isinstance(other, Dual):
            return Dual.moving(self._value @ other, self.slope @ other)
        slope = self.slope @ other._value + self._value @ other.slope
        return Dual.moving(self._value @ other._value, slope)

    def __rmatmul__(self, other: Array) -> Dual:
        return Dual.moving(other @ self._value, other @ self.slope)

    def reshape(self, *shape: int) -> Dual:
        return Dual.moving(self._value.reshape(*shape), self.slope.reshape(*shape))


def _two_sum(a: Array, b: Array) -> Wide:
    total = a + b
    from_b = total - a
    return Wide(total, (a - (total - from_b)) + (b - from_b))


def _slices(matrix: Array, inner: int) -> tuple[Array, Array, Array]:
    """Three parts that sum to `matrix`. The first two multiply exactly along the axis `inner`."""
    shift = 2.0 ** np.ceil((55 + np.log2(matrix.shape[inner])) / 2)
    parts = []
    for _ in range(2):
        pivot = shift * binary(abs(matrix).max(axis=inner, keepdims=True))
        parts.append((matrix + pivot) - pivot)
        matrix = matrix - parts[-1]
    return parts[0], parts[1], matrix
