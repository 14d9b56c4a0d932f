"""Operations on vectors of `Lanes`, shared by the kernels."""

from opinf_dask.common.arrays import Array
from opinf_dask.common.simd.lanes import Lanes, spread, sqrt
from opinf_dask.common.simd.memory import BAND, Pointer, apply_band, gather
from opinf_dask.common.simd.routines import inlined


@inlined
def load(out: Pointer, array: Array, first: int) -> None:
    """Read the rows of `array` from `first` on, one into each lane."""
    for j in range(array.shape[1]):
        out[j] = gather(array, first, j)


@inlined
def apply(out: Pointer, matrix: Array, vector: Pointer) -> None:
    """``out = matrix @ vector`` for a `banded` matrix. It writes whole bands."""
    for band in range(matrix.shape[0]):
        apply_band(out + band * BAND, matrix, band, 0, vector)


@inlined
def norm(vector: Pointer, length: int, stride: int) -> Lanes:
    """The Euclidean norm of `length` entries that are `stride` apart."""
    total = spread(0.0)
    for i in range(length):
        total += vector[i * stride] * vector[i * stride]
    return sqrt(total)


@inlined
def weighted(out: Pointer, t: Pointer, terms: int, x: Pointer, rank: int) -> None:
    """``out = [t[0] x; t[1] x; ...]``."""
    for j in range(terms):
        weight = t[j]
        for a in range(rank):
            out[j * rank + a] = weight * x[a]


@inlined
def weighted_products(out: Pointer, t: Pointer, terms: int, x: Pointer, rank: int) -> None:
    """``out = [t[0] x²; t[1] x²; ...]``."""
    for j in range(terms):
        for a in range(rank):
            weight = t[j] * x[a]
            for b in range(a + 1):
                out[b] = weight * x[b]
            out = out + (a + 1)
