"""The error estimate: the distance to a richer model, plus what that model's own error may be."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opinf_dask.common.arrays import Array, Indices
from opinf_dask.models import kernels
from opinf_dask.models.fitting.cross_validation import WORST, CrossValidation, Fit
from opinf_dask.models.fitting.data import TrainingData, richer_rank
from opinf_dask.models.fitting.projection import thinned
from opinf_dask.models.fitting.sparseness import Sparseness
from opinf_dask.models.operators import Operators, Theta, leading_features
from opinf_dask.parameters.coefficients import nonzero
from opinf_dask.solvers.tall import triangle

_DISTANCE_FACTOR = 1.25
_SAFETY = 1.75
_GAIN = 0.05
# Without a residual, a few snapshots say little of the worst case.
_SCARCE = 8
_PLENTY = 24
_SKETCH_ROWS = 32
ROUNDING = 2e-14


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


class Richer(NamedTuple):
    """At each point: the richer model's y, and two relative errors in the balanced states.

    `distance` is that of x from y, with a margin. `rest` is y's own, and infinite without a y.
    """

    y: Array
    distance: Array
    rest: Array


@dataclass(frozen=True, eq=False)
class Estimator:
    """distance_factor · ‖y − x‖/‖y‖ + residual_factor · (a sign of y's error) + floor.

    Here y solves the `richer` equation. The sign is its relative residual, which `sketch` measures,
    or without matrices its `sparseness`.

    Attributes
    ----------
    trial
        y and its `rest` at each snapshot while that was left out. From these, `share` finds how
        much of that error shows in an output. None in a model of format version 1.
    metric_share
        Likewise, how much of it shows in the user's states, if those are not the balanced ones: a
        factor, and the power of ‖X‖ in the user's states over ‖X‖ in the balanced ones.
    """

    richer: Operators
    sketch: Array | None
    distance_factor: float
    residual_factor: float
    floor: float
    trial: Richer | None = None
    metric_share: tuple[float, float] = (1.0, 1.0)
    sparseness: Sparseness | None = None

    def __call__(self, theta: Theta, x: Array, table: Array) -> Richer:
        """Solve the richer equation. Its errors are NaN where x is."""
        start = None
        if len(self.richer.H):
            start = np.zeros((len(x), self.richer.rank))
            start[:, : x.shape[1]] = x
        y, status = self.richer.solve(theta, start)
        distance = kernels.relative_distance(x, y)
        distance *= self.distance_factor
        if self.sketch is not None:
            rest = relative_residual(self.sketch, theta, y)
        else:
            rest = np.zeros(len(x)) if self.sparseness is None else self.sparseness(table)
        rest *= self.residual_factor
        if status.any():
            lost = (status != 0) & ~np.isnan(x[:, 0])
            y[lost], distance[lost], rest[lost] = 0.0, 0.0, np.inf
        return Richer(y, distance, rest)


def share(data: TrainingData, trial: Richer, samples: Indices, gaps: Array) -> Array:
    """How large a quantity's error is per unit of ``rest · ‖X‖``, at nine in ten snapshots.

    `gaps` holds its errors at these `samples`, as far as the modes show them.
    """
    seen = np.linalg.norm(trial.y[samples] - data.coordinates[samples], axis=1)
    whole = np.hypot(seen, data.outside[samples])
    expected = (trial.rest[samples] + data.frame_loss + ROUNDING) * data.norms[samples]
    weights = whole / nonzero(seen) / expected
    ratios = np.nan_to_num(gaps * weights.reshape(-1, *[1] * (gaps.ndim - 1)))
    usual, high = np.quantile(ratios, [0.8, 0.9], axis=0, method="higher")
    if data.sketch is None or len(samples) < _PLENTY:
        return high
    # A long tail is that of snapshots at the edges, which only a fold has to extrapolate to.
    return np.minimum(high, 1.6 * usual)


def usable(trial: Richer) -> Indices:
    """The snapshots at which the richer model had a value."""
    return np.flatnonzero(np.isfinite(trial.y[:, 0]) & np.isfinite(trial.rest))


def _metric_share(data: TrainingData, trial: Richer) -> tuple[float, float]:
    """Errors may spread over all balanced states, or keep to the large ones. The tightest wins."""
    if data.metric is None or not len(samples := usable(trial)):
        return 1.0, 1.0
    x = data.coordinates[samples]
    gaps = np.linalg.norm((trial.y[samples] - x) @ data.metric.T, axis=1)
    ratios = nonzero(np.linalg.norm(x @ data.metric.T, axis=1)) / data.norms[samples]
    laws = [(float(share(data, trial, samples, gaps / ratios**p)), p) for p in (0.0, 0.5, 1.0)]
    return min(laws, key=lambda law: law[0] * np.exp(law[1] * np.log(ratios).mean()))


def _best_richer(validation: CrossValidation, fit: Fit) -> Fit:
    """The best model of higher rank. Lower ranks are tried where the usual one is no great gain."""
    rank, size = fit.operators.rank, validation.data.size
    # Most of a sweep's time goes to the richer model, so it is no richer than it needs to be.
    usual = min(richer_rank(rank), size)
    for lower in range(rank + 2, usual, 1 + rank // 12):
        if validation.data.sketch is None:  # no residual would make up for it
            break
        if np.mean(validation.projection_errors(lower) <= _GAIN * fit.errors) >= 0.75:
            usual = lower
            break
    # Least squares is chosen where the others have spurious poles, and so would the estimate.
    methods = (fit.method,) if fit.operators.tall else validation.methods
    methods = tuple(m for m in methods if m == fit.method or not validation.is_losing(m, rank))
    fits = [validation.fit(method, usual) for method in methods]
    if min(other.error for other in fits) > fit.error / 2:
        ranks = {min(rank + max(1, (usual - rank) // parts), size) for parts in (2, 4)}
        fits += [validation.fit(m, r) for r in sorted(ranks) for m in methods]
    # Equal errors, to rounding, go to the first, so that rounding does not decide.
    least = min(other.error for other in fits)
    return next(other for other in fits if other.error <= 1.01 * least + ROUNDING)


def calibrate(validation: CrossValidation, fit: Fit) -> Estimator:
    """Choose the richer model, and size the estimate's parts on the held-out snapshots."""
    data, richer = validation.data, _best_richer(validation, fit)
    floor = data.frame_loss + ROUNDING
    distance = np.nan_to_num(kernels.relative_distance(fit.held_out, richer.held_out))
    unexplained = np.maximum(fit.errors - _DISTANCE_FACTOR * distance - floor, 0)
    sketch, sparseness, valued = None, None, np.isfinite(fit.held_out[:, 0])
    if data.sketch is not None:
        whole = thinned(data.sketch, _SKETCH_ROWS)
        signs = relative_residual(whole, data.theta, richer.held_out)
        if (valued & (signs > 0)).any():
            sketch = shrink_factor(whole, data.theta, data.size, richer.operators.rank)
    if sketch is None:
        sparseness = Sparseness.of(data)
        signs = sparseness.held_out(data.unit, validation.tests)
    factor = WORST
    if (valued := valued & (signs > 0)).any():
        typical = np.quantile(richer.errors[valued] / signs[valued], 0.9)
        needed = np.quantile(unexplained[valued] / signs[valued], 0.97)
        factor = _SAFETY * float(max(typical, needed))
    if sketch is None:
        factor *= 1 + _SCARCE / len(signs)
    trial = Richer(richer.held_out, distance, factor * signs)
    visible = _metric_share(data, trial)
    return Estimator(
        richer.operators, sketch, _DISTANCE_FACTOR, factor, floor, trial, visible, sparseness
    )
