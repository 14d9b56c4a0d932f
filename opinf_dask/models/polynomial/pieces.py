"""Polynomials on boxes of the unit cube, with their errors, and the tree that finds a point's box.

All outputs stand one below the other, with an entry a row and a point a column.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from opinf_dask.common.arrays import Array, Indices, Mask
from opinf_dask.models.polynomial.series import Series

#: The number of a piece, None for a box that is left to the source, or a bisection:
#: (axis, position, the lower tree, the upper tree).
Tree: TypeAlias = "int | tuple[int, float, Tree, Tree] | None"


@dataclass(frozen=True, eq=False)
class Tolerance:
    """‖error‖ ≤ atol + tol ‖value‖, in the 2-norm over each output's `widths` entries."""

    tol: float
    atol: Array
    widths: Sequence[int]

    def norms(self, entries: Array) -> Array:
        """The norm of each output."""
        parts = (entries[a:b] for a, b in pairwise(accumulate(self.widths, initial=0)))
        return np.sqrt([np.einsum("ij,ij->j", part, part) for part in parts])

    def by_entry(self, rows: Array) -> Array:
        """Each output's row, repeated for its entries."""
        return rows if len(rows) in (1, sum(self.widths)) else np.repeat(rows, self.widths, axis=0)

    def allowed(self, norms: Array) -> Array:
        """The largest norm that each output's error may have."""
        return self.atol[:, None] + self.tol * norms

    def only(self, kept: Mask) -> Tolerance:
        """The same for some of the outputs."""
        return Tolerance(self.tol, self.atol[kept], np.array(self.widths)[kept].tolist())


class Prediction(NamedTuple):
    """The outputs at some points, each one's `scale`, and the error indicator."""

    values: Array
    scale: Array
    indicator: Array


@dataclass(frozen=True, eq=False)
class Polynomial:
    """The outputs on the box from `low` to `high`, each as exp(a) · u.

    The rows of the series are a for each output, u for each entry, and some bootstrap replicates
    of the error. Either a is the logarithm of the output's norm and u its direction, or a is
    constant. The error indicator is √(`floor`² + the sum of the replicates' squares).
    """

    low: Array
    high: Array
    series: Series
    floor: float
    tolerance: Tolerance

    def local(self, unit: Array) -> Array:
        """The coordinates in which the box is [−1, 1]ᵈ."""
        return (2 * unit - (self.low + self.high)[:, None]) / (self.high - self.low)[:, None]

    def _split(self, rows: Array) -> tuple[Array, Array, Array]:
        first = len(self.tolerance.widths)
        second = first + sum(self.tolerance.widths)
        return rows[..., :first, :], rows[..., first:second, :], rows[..., second:, :]

    @np.errstate(all="ignore")
    def __call__(self, unit: Array) -> Prediction:
        a, u, replicates = self._split(self.series(self.local(unit)))
        scale, squares = np.exp(a), np.einsum("ij,ij->j", replicates, replicates)
        u *= self.tolerance.by_entry(scale)
        return Prediction(u, scale, np.sqrt(self.floor**2 + squares))

    def gradient(self, unit: Array) -> Array:
        """exp(a) (u ∇a + ∇u) in the unit cube, of shape (axes, entries, points)."""
        z, by_entry = self.local(unit), self.tolerance.by_entry
        (a, u, _), (da, du, _) = self._split(self.series(z)), self._split(self.series.gradient(z))
        slopes = by_entry(np.exp(a)) * (u * np.array(list(map(by_entry, da))) + du)
        return slopes * (2 / (self.high - self.low))[:, None, None]


@dataclass(frozen=True, eq=False)
class Piece:
    """A polynomial with its calibrated errors.

    Attributes
    ----------
    effectivity
        For each entry, the polynomial's own error over scale times indicator.
    relative, absolute
        For each entry, the source's largest error in the box: over the output's norm, and as it is.
    estimate
        The source's largest estimate of the relative error of X in the box.
    limit
        Above this indicator the error is not calibrated, or the system may be unstable.
    """

    polynomial: Polynomial
    effectivity: Array
    relative: Array
    absolute: Array
    estimate: float
    limit: float

    @np.errstate(all="ignore")
    def __call__(self, unit: Array) -> tuple[Array, Array, Mask]:
        """The values, their errors, and where the polynomial's own part is within the tolerance."""
        tolerance = self.polynomial.tolerance
        values, scale, indicator = self.polynomial(unit)
        norms, size, effectivity = tolerance.norms(values), scale * indicator, self.effectivity
        within = tolerance.norms(effectivity[:, None]) * size <= tolerance.allowed(norms)
        errors, own = np.empty_like(values), np.empty_like(values)  # in the same memory order
        np.multiply(self.relative[:, None], tolerance.by_entry(norms), out=errors)
        np.fmin(errors, self.absolute[:, None], out=errors)
        errors += np.multiply(effectivity[:, None], tolerance.by_entry(size), out=own)
        return values, errors, within.all(axis=0) & (indicator <= self.limit)

    def only(self, kept: Mask) -> Piece:
        """The same for some of the outputs."""
        whole, series = self.polynomial.tolerance, self.polynomial.series
        entries = np.repeat(kept, whole.widths)
        dropped = np.flatnonzero(~np.concatenate([kept, entries]))
        series = Series(series.degrees, np.delete(series.coefficients, dropped, axis=0))
        polynomial = replace(self.polynomial, series=series, tolerance=whole.only(kept))
        errors = self.effectivity[entries], self.relative[entries], self.absolute[entries]
        return Piece(polynomial, *errors, self.estimate, self.limit)


def locate(tree: Tree, unit: Array, columns: Indices) -> Iterator[tuple[int, Indices]]:
    """Each piece that holds some of these columns of `unit`, and those that it holds."""
    if tree is None or not len(columns):
        return
    if isinstance(tree, int):
        yield tree, columns
        return
    axis, position, lower, upper = tree
    below = unit[axis].take(columns) < position
    yield from locate(lower, unit, columns.compress(below))
    yield from locate(upper, unit, columns.compress(~below))
