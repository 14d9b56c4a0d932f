"""The hierarchical error estimator of a modal model.

With the model's solution x and the solution y of an enriched model of higher rank,

    ‖X − x‖ ≤ ‖y − x‖ + ‖X − y‖.

The first term is computed, and the second is a calibrated multiple of the residual of y. See Hain,
Ohlberger, Radic and Urban, A hierarchical a posteriori error estimator for the reduced basis
method, Advances in Computational Mathematics, 2019.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opinf_dask.common.arrays import Array, Indices, nonzero
from opinf_dask.models import kernels
from opinf_dask.models.estimation.calibration import SOLVE_ERROR, calibrate
from opinf_dask.models.estimation.power_function import PowerFunction
from opinf_dask.models.fitting.cross_validation import WORST, CrossValidation, Fit
from opinf_dask.models.fitting.data import TrainingData, enriched_rank
from opinf_dask.models.fitting.projection import thinned
from opinf_dask.models.operators import Operators, Theta, leading_features
from opinf_dask.solvers.tall import triangle

# 1 / (1 − q): the distance alone covers the error wherever y has under q = 0.2 of it.
_DISTANCE_FACTOR = 1.25
# An enriched model is good enough once its basis leaves out this share of the model's error.
_SATURATION = 0.05
# A sketch with this many rows measures a norm to within about 1 / √(2 · 32), or 13%.
_SKETCH_ROWS = 32
# Without a residual, the factor from N snapshots grows by 1 + this / N. Empirical.
_FEW_SNAPSHOTS = 8


def relative_residual(factor: Array, theta: Theta, x: Array) -> Array:
    """‖F f‖ over the norm of the constant term, whose features come first in F."""
    constant = np.linalg.qr(factor[:, : len(theta.constant)], mode="r") @ theta.constant
    size = np.sqrt(np.einsum("ij,ij->j", constant, constant))
    norms = kernels.feature_norms(factor, *theta, x)
    return np.divide(norms, size, out=norms, where=size > 0)


def shrink_factor(factor: Array, theta: Theta, rank: int, smaller: int) -> Array:
    """The triangular residual factor of the leading `smaller` of `rank` modes."""
    columns = leading_features(tuple(map(len, theta)), rank, smaller)
    return triangle([factor[:, columns]])


class Enriched(NamedTuple):
    """At each point: the enriched model's y, and two relative errors in the balanced states.

    `distance` is that of x from y, with a margin. `remainder` is the error of y itself, and is
    infinite where there is no y.
    """

    y: Array
    distance: Array
    remainder: Array

    @property
    def solved(self) -> Indices:
        """The points at which there is a y."""
        return np.flatnonzero(np.isfinite(self.y[:, 0]) & np.isfinite(self.remainder))


@dataclass(frozen=True, eq=False)
class HierarchicalEstimator:
    """distance_factor · ‖y − x‖/‖y‖ + residual_factor · (an indicator of y's error) + floor.

    The indicator is the relative residual of y, which `sketch` measures. Without the matrices it is
    the `power_function` of the training points.

    Attributes
    ----------
    held_out
        The enriched model at each snapshot while that was left out. None in format version 1.
    metric_share
        How much of the remainder shows in the user's states, if those are not the balanced ones: a
        factor, and the power of ‖X‖ in the user's states over ‖X‖ in the balanced ones.
    """

    enriched: Operators
    sketch: Array | None
    distance_factor: float
    residual_factor: float
    floor: float
    held_out: Enriched | None = None
    metric_share: tuple[float, float] = (1.0, 1.0)
    power_function: PowerFunction | None = None

    @classmethod
    def of(cls, validation: CrossValidation, fit: Fit) -> HierarchicalEstimator:
        """Choose the enriched model for a fit, and calibrate on the held-out snapshots."""
        data, enriched = validation.data, _enriched_fit(validation, fit)
        sketch, power = None, None
        if data.sketch is not None:
            whole = thinned(data.sketch, _SKETCH_ROWS)
            indicators = relative_residual(whole, data.theta, enriched.held_out)
            if (indicators > 0).any():
                sketch = shrink_factor(whole, data.theta, data.size, enriched.operators.rank)
        if sketch is None:
            power = PowerFunction.of(data)
            indicators = power.held_out(data.unit, validation.tests)
        errors = np.where(np.isnan(fit.held_out[:, 0]), np.nan, enriched.errors)
        factor = float(np.nan_to_num(calibrate(errors, indicators), posinf=WORST))
        if sketch is None:
            factor *= 1 + _FEW_SNAPSHOTS / len(errors)
        held_out = Enriched(enriched.held_out, np.zeros(len(errors)), factor * indicators)
        factors = _DISTANCE_FACTOR, factor, data.frame_loss + SOLVE_ERROR
        share = _metric_share(data, held_out)
        return cls(enriched.operators, sketch, *factors, held_out, share, power)

    def __call__(self, theta: Theta, x: Array, table: Array) -> Enriched:
        """Solve the enriched equation. Its errors are NaN where x is."""
        start = None
        if len(self.enriched.H):
            start = np.zeros((len(x), self.enriched.rank))
            start[:, : x.shape[1]] = x
        y, status = self.enriched.solve(theta, start)
        distance = kernels.relative_distance(x, y)
        distance *= self.distance_factor
        if self.sketch is not None:
            remainder = relative_residual(self.sketch, theta, y)
        elif self.power_function is not None:
            remainder = self.power_function(table)
        else:  # format version 1
            remainder = np.zeros(len(x))
        remainder *= self.residual_factor
        if status.any():
            lost = (status != 0) & ~np.isnan(x[:, 0])
            y[lost], distance[lost], remainder[lost] = 0.0, 0.0, np.inf
        return Enriched(y, distance, remainder)


def remainder_share(data: TrainingData, held_out: Enriched, samples: Indices, gaps: Array) -> Array:
    """The calibrated error of some quantity of y, per unit of ``remainder · ‖X‖``.

    `gaps` holds its errors at these `samples` as far as the modes show them. The part of a
    snapshot outside the modes is taken to add to them in proportion.
    """
    seen = np.linalg.norm(held_out.y[samples] - data.coordinates[samples], axis=1)
    expected = (held_out.remainder[samples] + data.frame_loss + SOLVE_ERROR) * data.norms[samples]
    expected *= nonzero(seen) / nonzero(np.hypot(seen, data.outside[samples]))
    return calibrate(np.nan_to_num(gaps), expected.reshape(-1, *[1] * (gaps.ndim - 1)))


def _metric_share(data: TrainingData, held_out: Enriched) -> tuple[float, float]:
    """The share for the power 0, ½ or 1 that gives the smallest estimates.

    The power is 0 if errors spread over all balanced states, and 1 if they keep to the large ones.
    """
    if data.metric is None or not len(samples := held_out.solved):
        return 1.0, 1.0
    x = data.coordinates[samples]
    gaps = np.linalg.norm((held_out.y[samples] - x) @ data.metric.T, axis=1)
    ratios = nonzero(np.linalg.norm(x @ data.metric.T, axis=1)) / data.norms[samples]
    options = [
        (float(remainder_share(data, held_out, samples, gaps / ratios**power)), power)
        for power in (0.0, 0.5, 1.0)
    ]
    return min(options, key=lambda option: option[0] * np.exp(option[1] * np.log(ratios).mean()))


def _enriched_fit(validation: CrossValidation, fit: Fit) -> Fit:
    """The best fit of a higher rank. Most of a sweep's time goes to it, so the rank is kept low."""
    rank, size = fit.operators.rank, validation.data.size
    usual = min(enriched_rank(rank), size)
    if validation.data.sketch is not None:  # the residual covers what a lower rank leaves
        for lower in range(rank + 2, usual, 1 + rank // 12):
            if np.mean(validation.projection_errors(lower) <= _SATURATION * fit.errors) >= 0.75:
                usual = lower
                break
    # Least squares is chosen where the others have spurious poles, and so would the estimate.
    methods = (fit.method,) if fit.operators.tall else validation.methods
    methods = tuple(m for m in methods if m == fit.method or not validation.is_losing(m, rank))
    fits = [validation.fit(method, usual) for method in methods]
    if min(other.error for other in fits) > fit.error / 2:  # too few snapshots for that rank
        ranks = {min(rank + max(1, (usual - rank) // parts), size) for parts in (2, 4)}
        fits += [validation.fit(m, r) for r in sorted(ranks) for m in methods]
    # Equal errors, to rounding, go to the first, so that rounding does not decide.
    least = min(other.error for other in fits)
    return next(other for other in fits if other.error <= 1.01 * least + SOLVE_ERROR)
