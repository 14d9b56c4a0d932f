"""The polynomial of one box, and the calibration of its error on points that it has not seen."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import EPS, Array, Mask
from opinf_dask.emulation.regression import Regression, regress
from opinf_dask.emulation.samples import Samples
from opinf_dask.models.polynomial.pieces import Piece, Polynomial, Tolerance
from opinf_dask.models.polynomial.series import MANY, Series, low_rank

# With this many replicates, the bootstrap's indicator scatters by a quarter.
_REPLICATES = 8
# The error is taken to be 2 + 200/N times the largest that N samples met. A plain 2 left errors of
# 1.1 tol in the small boxes beside the stability border of the problem `cavity`.
_SAFETY, _FEW_SAMPLES = 2.0, 200
# Terms are added until the error is this share of the tolerance. A fit that is far better than
# needed costs little, and lets the foot of a narrow peak stand out among the residuals.
_TARGET = 1e-4
# The weight of the stability indicators beside the outputs. Their kinks must not choose the terms.
_INDICATOR_WEIGHT = 0.03
# Compression may change each entry by this share of tol, relative to the entry's own mean size.
_TRUNCATION = 1e-3


def _transformed(values: Array, tolerance: Tolerance, logarithmic: Mask) -> tuple[Array, Array]:
    """The rows a and u of a `Polynomial`, and weights that turn errors into shares of tol."""
    norms = tolerance.norms(values)
    largest = norms.max(axis=1, keepdims=True)
    scale = np.where(logarithmic[:, None], norms, np.where(largest > 0, largest, 1))
    allowed = np.quantile(tolerance.allowed(norms) / scale, 0.05, axis=1)
    weights = 1 / np.where(allowed > 0, allowed, tolerance.tol)
    rows = np.vstack([np.log(scale), values / tolerance.by_entry(scale)])
    return rows, np.concatenate([weights, np.repeat(weights, tolerance.widths)])[:, None]


def _held_out_errors(regression: Regression, rows: Array, tolerance: Tolerance) -> Array:
    """The leave-one-out error of each entry over its scale, to first order: δu + u δa."""
    count = len(tolerance.widths)
    da, du = np.split(regression.leave_one_out(rows), [count])
    return du + rows[count:] * tolerance.by_entry(da)


def _compressed(regression: Regression, rows: Array, tol: float) -> Array:
    """The fit of the rows. Many get a low rank, which keeps even the smallest far within tol."""
    coefficients = regression.coefficients(rows)
    if len(rows) < MANY:
        return coefficients
    mixing, few = low_rank(coefficients, _TRUNCATION * tol * np.abs(rows).mean(axis=1))
    return mixing @ few


def _shares(errors: Array, values: Array, tolerance: Tolerance) -> Array:
    """Each output's error over what it is allowed."""
    sizes = tolerance.norms(errors)
    with np.errstate(all="ignore"):
        return np.where(sizes == 0, 0, sizes / tolerance.allowed(tolerance.norms(values)))


def _may_take_logarithm(values: Array, tolerance: Tolerance) -> Mask:
    """Which outputs vanish nowhere, and if they are one number, keep their sign."""
    first = values[np.cumsum([0, *tolerance.widths[:-1]])]
    crosses = (np.array(tolerance.widths) == 1) & (first.min(axis=1) < 0) & (first.max(axis=1) > 0)
    return np.asarray((tolerance.norms(values).min(axis=1) > 0) & ~crosses)


@dataclass(frozen=True, eq=False)
class Fit:
    """A polynomial that is not validated yet.

    Attributes
    ----------
    misfit
        At each sample, the leave-one-out error as a share of the tolerance.
    roughness
        For each axis, its share of the degrees of the terms that were added last.
    stability
        The fit of the stability indicators, as a polynomial of one output.
    """

    polynomial: Polynomial
    misfit: Array
    roughness: Array
    stability: Series
    typical_norm: float

    @classmethod
    def of(cls, samples: Samples, low: Array, high: Array, tolerance: Tolerance) -> Fit:
        """Fit each output by its logarithm or as it is, whichever has the smaller held-out error.

        The error indicator is a wild bootstrap (Wu, Ann. Statist., 1986): the same regression, of
        the leave-one-out errors with random signs. It is large near large residuals, and where the
        points say little of the polynomial, as in the corners of many dimensions.
        """
        z = (2 * samples.unit - (low + high)[:, None]) / (high - low)[:, None]
        values, count = samples.values, len(tolerance.widths)
        typical_norm = float(np.median(samples.norm))
        indicators = samples.indicators(typical_norm)

        def regressed(logarithmic: Mask) -> Regression:
            rows, weights = _transformed(values, tolerance, logarithmic)
            return regress(z, np.vstack([weights * rows, _INDICATOR_WEIGHT * indicators]), _TARGET)

        def shares(logarithmic: Mask) -> Array:
            rows, _ = _transformed(values, tolerance, logarithmic)
            errors = _held_out_errors(regression, rows, tolerance)
            return _shares(errors * tolerance.by_entry(np.exp(rows[:count])), values, tolerance)

        regression = regressed(possible := _may_take_logarithm(values, tolerance))
        logarithmic = possible & (shares(possible).mean(1) <= shares(possible & False).mean(1))
        if (logarithmic != possible).any():
            regression = regressed(logarithmic)
        rows, weights = _transformed(values, tolerance, logarithmic)
        held_out = tolerance.norms(_held_out_errors(regression, rows, tolerance)) * weights[:count]
        doubt = _INDICATOR_WEIGHT * np.abs(regression.leave_one_out(indicators))
        misfit = np.maximum(held_out.max(axis=0), doubt.max(axis=0))
        signs = np.random.default_rng(0).choice([-1, 1], (_REPLICATES, len(misfit)))
        replicates = signs * misfit / _REPLICATES**0.5
        spread = np.linalg.norm(replicates @ regression.Q @ regression.Q.T, axis=0)
        a, of_errors = map(regression.coefficients, (rows[:count], replicates))
        u = _compressed(regression, rows[count:], tolerance.tol)
        series = Series(regression.degrees, np.vstack([a, u, of_errors]))
        polynomial = Polynomial(low, high, series, float(np.median(spread)) + EPS, tolerance)
        last = regression.degrees[len(regression.degrees) // 2 :].sum(axis=0) + 1e-3
        stability = Series(regression.degrees, regression.coefficients(indicators))
        return cls(polynomial, misfit, last / last.sum(), stability, typical_norm)

    @property
    def error(self) -> float:
        """The root mean square of the misfit."""
        return float(np.mean(self.misfit**2) ** 0.5) + EPS

    @property
    def active_axes(self) -> float:
        """Along about how many axes the error lies: the participation ratio of the roughness."""
        return float(1 / np.sum(self.roughness**2))

    def rate_since(self, earlier: Fit) -> float:
        """The r for which the error has fallen like N⁻ʳ with the number N of samples."""
        growth = len(self.misfit) / len(earlier.misfit)
        return math.log(earlier.error / self.error) / math.log(growth)

    def calibrated(self, samples: Samples) -> tuple[Piece, Array]:
        """The piece whose errors cover all these samples, and their shares of the tolerance."""
        polynomial, tolerance = self.polynomial, self.polynomial.tolerance
        values, scale, indicator = polynomial(samples.unit)
        errors = np.abs(values - samples.values) + 4 * EPS * np.abs(values)
        safety = _SAFETY + _FEW_SAMPLES / len(samples)
        effectivity = safety * (errors / tolerance.by_entry(scale * indicator)).max(axis=1)
        fitted = self.stability(polynomial.local(samples.unit))
        doubt = np.abs(fitted - samples.indicators(self.typical_norm)).max(axis=0)
        limit = 1 / (safety * (doubt / indicator).max() + EPS)
        inherited = np.where(np.isnan(samples.errors), np.inf, samples.errors)
        with np.errstate(all="ignore"):
            relative = inherited / tolerance.by_entry(tolerance.norms(samples.values))
        relative = np.fmax.reduce(relative, axis=1, initial=0)
        estimate = float(samples.estimate.max())
        piece = Piece(polynomial, effectivity, relative, inherited.max(axis=1), estimate, limit)
        shares = _shares(errors, samples.values, tolerance).max(axis=0)
        return piece, np.maximum(shares, _INDICATOR_WEIGHT * doubt)
