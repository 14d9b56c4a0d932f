"""The part of a model that a sweep sends to its workers. Nothing in it grows with n."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from opinf_dask.bases.directions import farthest_points
from opinf_dask.common.arrays import Array, Flags, Mask, nonzero
from opinf_dask.common.status import NOT_CONVERGED, UNSTABLE
from opinf_dask.models import kernels
from opinf_dask.models.estimation.hierarchical import (
    Enriched,
    HierarchicalEstimator,
    relative_residual,
)
from opinf_dask.models.fitting.cross_validation import PROJECTIONS, CrossValidation, Fit
from opinf_dask.models.fitting.data import TrainingData
from opinf_dask.models.fitting.diagnostics import blind_spots
from opinf_dask.models.interface import Answers, OnlineSolver
from opinf_dask.models.modal.tangents import ReducedSensitivity
from opinf_dask.models.operators import Operators, Theta
from opinf_dask.models.stability.checks import DefinitenessCheck, PoleCheck, StabilityCheck
from opinf_dask.outputs.evaluators import lengths
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.structure import Structure

# Each point is compared with this many snapshots, to find the start of Newton's method.
_MOST_ANCHORS = 128
# The temporaries of this many points stay in the cache.
_SLICE = 16384
# Where Newton's method fails, it starts again from the snapshot this far down the list of nearest
# ones, times this factor. More gain tends to stabilize, and a stabilizing start finds the root.
_RESTARTS = ((1, 1.0), (2, 1.0), (3, 2.0), (7, 2.0), (15, 2.0), (0, 1000.0))


@dataclass(frozen=True, eq=False)
class ModalAnswers(Answers):
    """The reduced solution at the points of a table."""

    surrogate: Surrogate
    theta: Theta

    @property
    def slices(self) -> list[slice]:
        """Parts whose temporaries stay in the cache, and need no fresh pages."""
        return [slice(start, start + _SLICE) for start in range(0, len(self.x) or 1, _SLICE)]

    def enriched(self, part: slice) -> Enriched:
        """The enriched model in one of the `slices`, solved once for all that need it."""
        estimator = self.surrogate.estimator
        return self.memo.get(
            part.start, lambda: estimator(self.theta.take(part), self.x[part], self.table[part])
        )

    def _sensitivity(self) -> ReducedSensitivity:
        own = self.surrogate
        known = own.operators, own.structure, own.domain
        return ReducedSensitivity(*known, self.table, self.theta, self.x)

    def _joined(self, function: Callable[[slice], Array]) -> Array:
        return np.concatenate([function(part) for part in self.slices])

    def _balanced(self, part: slice) -> Array:
        _, distance, remainder = self.enriched(part)
        return distance + remainder + self.surrogate.estimator.floor

    def _unbalanced(self, part: slice) -> Array:
        (y, _, remainder), x, estimator = (
            self.enriched(part),
            self.x[part],
            self.surrogate.estimator,
        )
        assert self.surrogate.metric is not None
        T = self.surrogate.metric[: y.shape[1], : y.shape[1]]
        gap = lengths(y @ T.T - x @ T[:, : x.shape[1]].T)
        size, (factor, power) = nonzero(lengths(x @ T.T[: x.shape[1]])), estimator.metric_share
        unseen = factor * (remainder + estimator.floor) * (lengths(x) / size) ** (1 - power)
        error = estimator.distance_factor * gap / size + unseen
        return np.where(np.isinf(remainder), np.inf, error + estimator.floor)

    def balanced_estimate(self) -> Array:
        return self._joined(self._balanced)

    def estimate(self) -> Array:
        return self._joined(self._balanced if self.surrogate.metric is None else self._unbalanced)

    def residual(self) -> Array:
        factor = self.surrogate.residual_factor
        assert factor is not None
        return self._joined(lambda i: relative_residual(factor, self.theta.take(i), self.x[i]))


@dataclass(frozen=True, eq=False)
class Surrogate(OnlineSolver):
    """Solves the reduced equation at any points, and says how far each result can be trusted.

    Attributes
    ----------
    anchors, starts
        Training points in the unit cube and their snapshots. Newton starts from the nearest, since
        from zero it finds other roots, and from the next ones if that fails.
    definiteness, metric
        See `TrainingData`.
    blind
        See `blind_spots`.
    guard, traces
        What tells where there is no Gramian, or a root does not stabilize. For a Gramian, the
        traces of the modes show which points are suspect.
    residual_factor
        See `Expansion.residual_factor`. None where the matrices were not known.
    """

    domain: Parameters
    structure: Structure
    operators: Operators
    anchors: Array
    starts: Array
    definiteness: int
    blind: Theta
    estimator: HierarchicalEstimator
    metric: Array | None = None
    residual_factor: Array | None = None
    guard: StabilityCheck | None = None
    traces: Array | None = None

    @classmethod
    def of(
        cls, data: TrainingData, method: str, operators: Operators, estimator: HierarchicalEstimator
    ) -> Surrogate:
        """The solver of an equation, with the domain and Newton's starts from its training data."""
        chosen = farthest_points(data.unit, _MOST_ANCHORS)
        blind = blind_spots(data)
        operators, enriched = (
            equation.oriented(data.theta, data.coordinates, data.galerkin)
            for equation in (operators, estimator.enriched)
        )
        return cls(
            data.domain,
            data.structure,
            operators,
            data.unit[chosen],
            data.coordinates[chosen, : operators.rank],
            data.definiteness,
            Theta(*(rows[:0] for rows in blind)) if method in PROJECTIONS else blind,
            replace(estimator, enriched=enriched),
            data.metric,
        )

    @classmethod
    def calibrated(cls, validation: CrossValidation, fit: Fit) -> Surrogate:
        """A fit with its error estimate."""
        estimator = HierarchicalEstimator.of(validation, fit)
        return cls.of(validation.data, fit.method, fit.operators, estimator)

    def theta(self, table: Array) -> Theta:
        """The coefficients at each point of a table, or at one row."""
        return Theta.at(self.structure, self.domain, table)

    @property
    def parameters(self) -> Parameters:
        return self.domain

    @property
    def cost(self) -> int:
        return max(
            self.estimator.enriched.rank, 0 if self.guard is None else int(self.guard.work) // 400
        )

    @property
    def work(self) -> float:
        own = self.operators.work + self.estimator.enriched.work
        sketch = 0 if self.estimator.sketch is None else 2 * self.estimator.sketch.size
        return own + sketch + (0 if self.guard is None else self.guard.work)

    @property
    def modes(self) -> int:
        return self.operators.rank

    @property
    def pace(self) -> int:
        return _SLICE

    @property
    def knows_residual(self) -> bool:
        return self.residual_factor is not None

    def answer(self, table: Array) -> ModalAnswers:
        theta = self.theta(table[0] if len(table) == 1 else table)
        outside = self._outside(table, theta)
        if len(self.operators.H):
            x, status = self._newton(table, theta, outside)
        else:
            x, status = self.operators.solve(theta, None)
            if self.guard is not None and self.traces is not None:
                suspect = outside | ~(x @ self.traces[: x.shape[1]] >= 0)
                unstable = self.guard.rejects(table, x, suspect)
                x[unstable], status[unstable] = np.nan, UNSTABLE
        return ModalAnswers(table, x, status | outside, self, theta)

    def _newton(self, table: Array, theta: Theta, outside: Flags) -> tuple[Array, Flags]:
        unit = self.domain.to_unit(table)
        start = self.starts.take(kernels.nearest(unit.T, self.anchors), 0)
        x, status = self._root(table, theta, start, outside)
        if not status.any():
            return x, status
        failed = np.flatnonzero((status != 0) & np.isfinite(unit).all(axis=1))
        if len(failed):
            places = [min(place, len(self.anchors) - 1) + 1 for place, _ in _RESTARTS]
            neighbours = KDTree(self.anchors).query(np.clip(unit[failed], -1e6, 1e6), places)[1]
            for column, (_, factor) in enumerate(_RESTARTS):
                start = factor * self.starts[neighbours[:, column]]
                roots, outcome = self._root(table[failed], theta.take(failed), start, None)
                found = outcome == 0
                x[failed[found]], status[failed[found]] = roots[found], 0
                if found.all():
                    break
                failed, neighbours = failed[~found], neighbours[~found]
            if isinstance(self.guard, PoleCheck):  # the exact solver tells whether a root exists
                failed = failed[status[failed] > 0]
                status[failed[self.guard.problem.unstable(table[failed])]] = UNSTABLE
        return x, status

    def _root(
        self, table: Array, theta: Theta, start: Array, suspect: Flags | None
    ) -> tuple[Array, Flags]:
        x, status = self.operators.solve(theta, start)
        # Two semidefinite matrices of one sign have no negative inner product.
        if self.definiteness and (wrong := np.einsum("ij,ij->i", x, start) < 0).any():
            x[wrong], status[wrong] = np.nan, NOT_CONVERGED
        if self.guard is not None:
            wrong = self.rejected(self.guard, table, theta, x, suspect)
            x[wrong], status[wrong] = np.nan, NOT_CONVERGED
        return x, status

    def rejected(
        self, guard: StabilityCheck, table: Array, theta: Theta, x: Array, suspect: Flags | None
    ) -> Mask:
        """`StabilityCheck.rejects`, except for roots whose estimated error explains their sign."""
        wrong = guard.rejects(table, x, suspect)
        if isinstance(guard, DefinitenessCheck) and wrong.any():
            _, distance, remainder = self.estimator(theta.take(wrong), x[wrong], table[wrong])
            wrong[wrong] = guard.beyond(
                x[wrong], np.where(remainder < np.inf, distance + remainder, 0.0)
            )
        return wrong

    def _outside(self, table: Array, theta: Theta) -> Flags:
        inside = ~self.outside(table)
        for relations, values in zip(self.blind, theta, strict=True):
            if len(relations):
                size = np.abs(relations).sum(axis=0) @ np.abs(values)
                inside &= np.abs(relations @ values).max(axis=0) <= 1e-6 * size
        return np.asarray(~inside).view(np.uint8)
