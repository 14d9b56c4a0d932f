"""The error estimate: the distance to a richer model, plus what that model's own error may be."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.models import kernels
from opinf_dask.models.fitting.cross_validation import CrossValidation, Fit
from opinf_dask.models.fitting.data import richer_rank
from opinf_dask.models.fitting.projection import thinned
from opinf_dask.models.operators import Operators, Theta, leading_features
from opinf_dask.solvers.tall import triangle

_DISTANCE_FACTOR = 1.25
_SAFETY = 1.75
_GAIN = 0.05
_SKETCH_ROWS = 32
_ROUNDING = 2e-14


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


@dataclass(frozen=True, eq=False)
class Estimator:
    """distance_factor · ‖y − x‖/‖y‖ + residual_factor · (relative residual of y) + floor.

    Here y solves the `richer` equation, and `sketch`, if there is one, measures its residual.
    """

    richer: Operators
    sketch: Array | None
    distance_factor: float
    residual_factor: float
    floor: float

    def __call__(self, theta: Theta, x: Array) -> Array:
        """The estimate at each point: NaN where x is, and infinite where there is no y."""
        start = None
        if len(self.richer.H):
            start = np.zeros((len(x), self.richer.rank))
            start[:, : x.shape[1]] = x
        y, status = self.richer.solve(theta, start)
        estimate = kernels.relative_distance(x, y)
        estimate *= self.distance_factor
        estimate += self.floor
        if self.sketch is not None:
            estimate += self.residual_factor * relative_residual(self.sketch, theta, y)
        if status.any():
            estimate[(status != 0) & ~np.isnan(x[:, 0])] = np.inf
        return estimate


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
    fits = [validation.fit(method, usual) for method in methods]
    if min(other.error for other in fits) > fit.error / 2:
        ranks = {min(rank + max(1, (usual - rank) // parts), size) for parts in (2, 4)}
        fits += [validation.fit(m, r) for r in sorted(ranks) for m in methods]
    # Equal errors, to rounding, go to the first, so that rounding does not decide.
    least = min(other.error for other in fits)
    return next(other for other in fits if other.error <= 1.01 * least + _ROUNDING)


def calibrate(validation: CrossValidation, fit: Fit) -> Estimator:
    """Choose the richer model, and size the estimate's parts on the held-out snapshots."""
    data, richer = validation.data, _best_richer(validation, fit)
    floor = data.frame_loss + _ROUNDING
    distance = np.nan_to_num(kernels.relative_distance(fit.held_out, richer.held_out))
    unexplained = np.maximum(fit.errors - _DISTANCE_FACTOR * distance - floor, 0)
    if data.sketch is not None:
        sketch = thinned(data.sketch, _SKETCH_ROWS)
        residual = relative_residual(sketch, data.theta, richer.held_out)
        if (usable := (residual > 0) & np.isfinite(fit.held_out[:, 0])).any():
            typical = np.quantile(richer.errors[usable] / residual[usable], 0.9)
            needed = np.quantile(unexplained[usable] / residual[usable], 0.97)
            sketch = shrink_factor(sketch, data.theta, data.size, richer.operators.rank)
            factor = _SAFETY * float(max(typical, needed))
            return Estimator(richer.operators, sketch, _DISTANCE_FACTOR, factor, floor)
    floor += _SAFETY * float(max(np.median(richer.errors), np.quantile(unexplained, 0.95)))
    return Estimator(richer.operators, None, _DISTANCE_FACTOR, 0.0, floor)
