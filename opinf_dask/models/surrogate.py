"""The part of a model that a sweep sends to its workers. Nothing in it grows with n."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from opinf_dask.common.arrays import Array
from opinf_dask.models import kernels
from opinf_dask.models.fitting.cross_validation import PROJECTIONS, CrossValidation, Fit
from opinf_dask.models.fitting.data import TrainingData
from opinf_dask.models.fitting.diagnostics import blind_spots
from opinf_dask.models.fitting.estimate import Estimator, calibrate, relative_residual
from opinf_dask.models.operators import Operators, Theta
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.structure import Structure

OUTSIDE, NOT_CONVERGED, SINGULAR, NOT_COMPUTED = 1, kernels.NOT_CONVERGED, kernels.SINGULAR, 8
#: The bits of a point that has no values.
FAILED = NOT_CONVERGED | SINGULAR | NOT_COMPUTED
STATUS_ATTRS = {
    "long_name": "status, 0 for a good point",
    "flag_masks": [OUTSIDE, NOT_CONVERGED, SINGULAR, NOT_COMPUTED],
    "flag_meanings": "outside_trained_domain not_converged singular not_computed",
}

_MOST_ANCHORS = 128
_SLICE = 16384
# Where Newton's method fails, it starts again from the snapshot this far down the list of nearest
# ones, times this factor. More gain tends to stabilize, and a stabilizing start finds the root.
_RESTARTS = ((1, 1.0), (2, 1.0), (3, 2.0), (7, 2.0), (15, 2.0), (0, 1000.0))


class State(NamedTuple):
    """The reduced solution at the points of a table."""

    table: Array
    theta: Theta
    x: Array
    status: Any


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Solves the reduced equation at any points, and says how far each result can be trusted.

    Attributes
    ----------
    anchors, starts
        Training points in the unit cube and their snapshots. Newton starts from the nearest, since
        from zero it finds other roots, and from the next ones if that fails.
    definite
        Whether all snapshots were semidefinite of one sign.
    blind
        See `blind_spots`.
    residual_factor
        See `Expansion.residual_factor`. None where the matrices were not known.
    """

    domain: Parameters
    structure: Structure
    operators: Operators
    anchors: Array
    starts: Array
    definite: bool
    blind: Theta
    estimator: Estimator
    residual_factor: Array | None = None

    @classmethod
    def of(
        cls, data: TrainingData, method: str, operators: Operators, estimator: Estimator
    ) -> Surrogate:
        """Surround an equation with what its training data says of starts and of the domain."""
        chosen = spread(data.unit, _MOST_ANCHORS)
        blind = blind_spots(data)
        operators, richer = (
            equation.oriented(data.theta, data.coordinates, data.galerkin)
            for equation in (operators, estimator.richer)
        )
        return cls(
            data.domain,
            data.structure,
            operators,
            data.unit[chosen],
            data.coordinates[chosen, : operators.rank],
            bool(data.definiteness),
            Theta(*(rows[:0] for rows in blind)) if method in PROJECTIONS else blind,
            replace(estimator, richer=richer),
        )

    @classmethod
    def calibrated(cls, validation: CrossValidation, fit: Fit) -> Surrogate:
        """A fit with its error estimate."""
        return cls.of(validation.data, fit.method, fit.operators, calibrate(validation, fit))

    def theta(self, table: Array) -> Theta:
        """The coefficients at each point of a table, or at one row."""
        return Theta.at(self.structure, self.domain, table)

    def solve(self, table: Array) -> State:
        """Solve at each point of a table, or at one row."""
        theta = self.theta(table)
        table = table.reshape(-1, table.shape[-1])
        if len(self.operators.H):
            x, status = self._newton(table, theta)
        else:
            x, status = self.operators.solve(theta, None)
        status |= self._outside(table, theta)
        return State(table, theta, x, status)

    def _newton(self, table: Array, theta: Theta) -> tuple[Array, Any]:
        unit = self.domain.to_unit(table)
        x, status = self._root(theta, self.starts.take(kernels.nearest(unit.T, self.anchors), 0))
        if not status.any():
            return x, status
        failed = np.flatnonzero((status != 0) & np.isfinite(unit).all(axis=1))
        if len(failed):
            places = [min(place, len(self.anchors) - 1) + 1 for place, _ in _RESTARTS]
            neighbours = KDTree(self.anchors).query(np.clip(unit[failed], -1e6, 1e6), places)[1]
            for column, (_, factor) in enumerate(_RESTARTS):
                start = factor * self.starts[neighbours[:, column]]
                roots, outcome = self._root(theta.take(failed), start)
                found = outcome == 0
                x[failed[found]], status[failed[found]] = roots[found], 0
                if found.all():
                    break
                failed, neighbours = failed[~found], neighbours[~found]
        return x, status

    def _root(self, theta: Theta, start: Array) -> tuple[Array, Any]:
        x, status = self.operators.solve(theta, start)
        # Two semidefinite matrices of one sign have no negative inner product.
        if self.definite and (wrong := np.einsum("ij,ij->i", x, start) < 0).any():
            x[wrong], status[wrong] = np.nan, NOT_CONVERGED
        return x, status

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        low, high = self.domain.bounds
        return low - 1e-12 * np.abs(low), high + 1e-12 * np.abs(high)

    def _outside(self, table: Array, theta: Theta) -> Any:
        low, high = self._limits
        columns = table.T
        inside = ((columns >= low[:, None]) & (columns <= high[:, None])).all(axis=0)
        for relations, values in zip(self.blind, theta, strict=True):
            if len(relations):
                size = np.abs(relations).sum(axis=0) @ np.abs(values)
                inside &= np.abs(relations @ values).max(axis=0) <= 1e-6 * size
        return (~inside).view(np.uint8)

    def estimate(self, state: State) -> Array:
        """The estimated relative Frobenius error."""
        return _in_slices(self.estimator, state)

    def residual(self, state: State) -> Array:
        """The norm of the full equation's residual over that of Q."""
        assert self.residual_factor is not None
        return _in_slices(partial(relative_residual, self.residual_factor), state)


def _in_slices(function: Callable[[Theta, Array], Array], state: State) -> Array:
    """A number per point, in slices whose temporaries stay in the cache and need no fresh pages."""
    result = np.empty(len(state.x))
    for start in range(0, len(result), _SLICE):
        part = slice(start, start + _SLICE)
        result[part] = function(state.theta.take(part), state.x[part])
    return result


def spread(unit: Array, count: int) -> Any:
    """The numbers of at most `count` points, each the farthest from those before it."""
    if len(unit) <= count:
        return np.arange(len(unit))
    chosen, gaps = [0], np.full(len(unit), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.linalg.norm(unit - unit[chosen[-1]], axis=1))
        chosen.append(int(np.argmax(gaps)))
    return np.array(chosen)
