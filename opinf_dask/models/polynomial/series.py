"""Sparse Chebyshev series in several variables, on the cube [−1, 1]ᵈ. Points are columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from opinf_dask.common.arrays import Array, Indices
from opinf_dask.common.compiling import select

_COMPILED = "opinf_dask.models.polynomial.compiled"
# The NumPy twin forms the basis for as many points as fit in a core's cache.
_CACHED_NUMBERS = 2**17
# About what the NumPy twin takes for a call, and for one factor of one term at one point.
_CALL_SECONDS, _FACTOR_SECONDS = 1e-4, 1e-9
# Beside rows of norm 1, a singular value below this is rounding.
_ROUNDING = 1e-13
#: Fewer series than this are not worth compressing: forming the basis takes as long as their sums.
MANY = 32


def factor_rows(degrees: Indices) -> Indices:
    """For each term, the rows of a `chebyshev_table` whose product it is. Row 0 holds ones."""
    dimension = degrees.shape[1]
    rows = np.where(degrees > 0, degrees * dimension + np.arange(dimension), 0)
    most = max(2, np.count_nonzero(degrees, axis=1).max())  # the kernel multiplies two at once
    return np.ascontiguousarray(-np.sort(-np.pad(rows, [(0, 0), (0, 1)]), axis=1)[:, :most])


def chebyshev_table(z: Array, degree: int) -> Array:
    """Tₖ(zᵢ) in row k·d + i, for k up to `degree`."""
    return np.moveaxis(chebyshev.chebvander(z, degree), -1, 0).reshape(-1, z.shape[1])


def products(table: Array, factors: Indices) -> Array:
    """The basis functions, one a row."""
    basis = table[factors[:, 0]]
    for rows in factors.T[1:]:
        basis *= table[rows]
    return basis


def sum_series(factors: Indices, coefficients: Array, z: Array) -> Array:
    """Each row of `coefficients` times the basis. `compiled.sum_series` is its compiled twin."""
    sums = np.empty((len(coefficients), z.shape[1]))
    step = max(64, _CACHED_NUMBERS // len(factors))
    for start in range(0, z.shape[1], step):
        table = chebyshev_table(z[:, start : start + step], factors.max() // len(z))
        sums[:, start : start + step] = coefficients @ products(table, factors)
    return sums


def low_rank(rows: Array, allowed: Array) -> tuple[Array, Array]:
    """Two factors of a truncated SVD, whose product is within `allowed` of each row in norm."""
    scaled = rows / np.where(allowed > 0, allowed, 1)[:, None]
    _, sizes, Vt = np.linalg.svd(scaled, full_matrices=False)
    shared = Vt[: max(1, np.count_nonzero(sizes > 1))]
    return rows @ shared.T, shared


@dataclass(frozen=True, eq=False)
class Series:
    """Several series on one set of terms: pⱼ(z) = Σₜ cⱼₜ Πᵢ Tₖ(zᵢ), with k = ``degrees[t, i]``."""

    degrees: Indices
    coefficients: Array

    @cached_property
    def _factors(self) -> Indices:
        return factor_rows(self.degrees)

    @cached_property
    def _shared(self) -> tuple[Array | None, Array]:
        """Many series as combinations of a few, if that takes less work, and those few."""
        rows = self.coefficients
        if len(rows) < MANY or not np.isfinite(rows).all():
            return None, rows
        mixing, few = low_rank(rows, _ROUNDING * np.linalg.norm(rows, axis=1))
        return (mixing, few) if mixing.size + few.size < rows.size else (None, rows)

    @property
    def work(self) -> int:
        """The floating-point operations at one point."""
        return self._factors.size + 2 * sum(part.size for part in self._shared if part is not None)

    def __call__(self, z: Array) -> Array:
        """The values, a series a row."""
        seconds = _CALL_SECONDS + _FACTOR_SECONDS * self._factors.size * z.shape[1]
        mixing, few = self._shared
        sums = select(_COMPILED, sum_series, seconds)(self._factors, few, z)
        # A point's many values lie side by side, as they do in the result of a sweep.
        return sums if mixing is None else (sums.T @ mixing.T).T

    def gradient(self, z: Array) -> Array:
        """The exact derivatives, of shape (variables, series, points)."""
        dimension, degree = len(z), max(1, int(self.degrees.max()))
        table = chebyshev_table(z, degree)
        slopes = chebyshev.chebval(z, chebyshev.chebder(np.eye(degree + 1)))
        result = np.empty((dimension, len(self.coefficients), z.shape[1]))
        for axis in range(dimension):
            used, mixed = self.degrees[:, axis] > 0, table.copy()
            mixed[dimension + axis :: dimension] = slopes[1:, axis]
            result[axis] = self.coefficients[:, used] @ products(mixed, self._factors[used])
        return result
