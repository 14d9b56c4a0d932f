"""Fitting one rank by one method, with its weights and its error found on held-out snapshots."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from opinf_dask.bases.directions import completed, weighted
from opinf_dask.common.arrays import Array, Indices
from opinf_dask.models import kernels
from opinf_dask.models.fitting import inference
from opinf_dask.models.fitting.data import TrainingData
from opinf_dask.models.operators import Operators, Theta

METHODS = ("opinf", "opinf-plain", "galerkin", "least-squares")
#: The methods that project the matrices, and learn nothing from the points.
PROJECTIONS = METHODS[2:]

# Up to 24 snapshots are left out one at a time. More are split into 12 folds, to bound the cost.
_LEAVE_ONE_OUT, _FOLDS = 24, 12
#: A prediction that fails, or is this wrong, counts as this relative error.
WORST = 10.0
# Scores within 1% are equal, so that rounding does not decide between them.
_TIE = 0.01
# A determinant that changes its sign between snapshots counts as errors two decades larger.
_POLE = np.log(100)
# This variant is fitted only if the one before it has such a pole.
_DEFINITE = "anchored at Q, with a definite prior"
# A fit is losing if its held-out error is above 5%, and 20 times that of a projection. Empirical.
_POOR, _LOSING = 0.05, 20.0

Regression = Callable[[Theta, Array, Any], list[Operators]]


@dataclass(frozen=True, eq=False)
class Fit:
    """A reduced equation, and how it did on each snapshot when that was left out.

    Attributes
    ----------
    variant, weight
        The form of the regression and its weight. Empty and NaN for a projection.
    held_out
        The predictions at the left-out snapshots, in all modes. NaN where they failed.
    errors
        Their relative errors.
    search
        For each variant, the mean error by which each of `inference.WEIGHTS` was scored.
    """

    method: str
    operators: Operators
    variant: str
    weight: float
    held_out: Array
    errors: Array
    search: dict[str, Array]

    @property
    def error(self) -> float:
        """The mean held-out error."""
        return float(self.errors.mean())


@dataclass(frozen=True, eq=False)
class Selection:
    """What a model keeps of its `Fit`, with the errors of projecting the held-out snapshots."""

    variant: str
    weight: float
    errors: Array
    projection_errors: Array
    search: dict[str, Array]

    @classmethod
    def of(cls, validation: CrossValidation, fit: Fit) -> Selection:
        """The record of a fit. Its errors are those in the user's states."""
        data, projected = validation.data, validation.projections(fit.operators.rank)
        errors = np.fmin(data.user_errors(fit.held_out), WORST)
        floors = np.fmin(data.user_errors(projected), errors if data.metric is not None else WORST)
        return cls(fit.variant, fit.weight, errors, floors, fit.search)


@dataclass(eq=False)
class _Fold:
    """Some snapshots to train on, the others to test on, and the basis of the first alone."""

    data: TrainingData
    train: Indices
    test: Indices
    basis: Array

    @classmethod
    def without(cls, data: TrainingData, test: Indices) -> _Fold:
        train = np.setdiff1d(np.arange(len(data.table)), test)
        columns = weighted(data.coordinates[train].T, data.normalized)
        return cls(data, train, test, completed(columns, data.fixed, data.kind, data.size))

    @functools.cached_property
    def galerkin(self) -> Operators:
        assert self.data.galerkin is not None
        return self.data.galerkin.projected(self.basis)

    @functools.cached_property
    def least_squares(self) -> Operators:
        assert self.data.sketch is not None
        whole = Operators.of_features(self.data.sketch, self.data.theta, self.data.size)
        return whole.projected(self.basis)

    def project(self, method: str, rank: int) -> Operators:
        return (self.galerkin if method == "galerkin" else self.least_squares).leading(rank)

    @functools.cached_property
    def neighbours(self) -> Indices:
        unit = self.data.unit
        return self.train[kernels.nearest(unit[self.test].T, unit[self.train])]

    def regress(self, regression: Regression, rank: int) -> list[Operators]:
        data, W = self.data, self.basis[:, :rank]
        constant = None if data.constant is None else data.constant @ W
        return regression(data.theta.take(self.train), data.coordinates[self.train] @ W, constant)

    def predict(self, equations: list[Operators]) -> Array:
        W = self.basis[:, : equations[0].rank]
        theta, start = self.data.theta.take(self.test), self.data.coordinates[self.neighbours] @ W
        x = np.array([equation.solve(theta, start)[0] for equation in equations])
        if len(equations[0].H):
            # Where every equation is far off, the start may be to blame. A finished model tries
            # other starts there, for which the snapshot's own projection stands in.
            exact = self.data.coordinates[self.test]
            own = exact @ W
            floor = np.hypot(
                np.linalg.norm(exact - own @ W.T, axis=1), self.data.outside[self.test]
            )
            near = np.linalg.norm(x - own, axis=2) <= 10 * floor + 1e-8 * self.data.norms[self.test]
            if (lost := ~near.any(axis=0)).any():
                x[:, lost] = [e.solve(theta.take(lost), own[lost])[0] for e in equations]
        return x @ W.T


class CrossValidation:
    """Fits to one set of snapshots. Each is made once, and they share the folds' bases."""

    def __init__(self, data: TrainingData) -> None:
        self.data = data
        count = len(data.table)
        order = np.random.default_rng(0).permutation(count)
        groups = np.array_split(order, count if count <= _LEAVE_ONE_OUT else _FOLDS)
        #: The snapshots that each fold leaves out.
        self.tests = [np.sort(group) for group in groups]
        self._folds = [_Fold.without(data, test) for test in self.tests]
        self._whole = _Fold(data, np.arange(count), np.arange(count), np.eye(data.size))
        self._fits: dict[tuple[str, int], Fit] = {}

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods to choose among by default."""
        return ("opinf",) if self.data.galerkin is None else ("opinf", "galerkin")

    def fit(self, method: str, rank: int) -> Fit:
        """The equation of this method and rank."""
        if (method, rank) not in self._fits:
            with np.errstate(all="ignore"):
                fit = (self._project if method in PROJECTIONS else self._infer)(method, rank)
            self._fits[method, rank] = fit
        return self._fits[method, rank]

    def is_losing(self, method: str, rank: int) -> bool:
        """Whether a Riccati fit, which is expensive to assess, lags far behind a projection."""
        if not self.data.structure.quadratic or self.data.galerkin is None:
            return False
        if not (fit := self.fit(method, rank)).error > _POOR:
            return False
        rivals = PROJECTIONS if self.needs_least_squares(rank) else ("galerkin",)
        # The mean may be that of one fold, which says nothing of the whole.
        least = min(np.median(self.fit(rival, rank).errors) for rival in rivals)
        return bool(np.median(fit.errors) > _LOSING * least)

    def needs_least_squares(self, rank: int) -> bool:
        """Whether Galerkin projection is unstable, as it is for oscillators."""
        if self.data.galerkin is None:
            return False
        floor = self.projection_errors(rank).mean()
        return self.fit("galerkin", rank).error > max(5 * floor, 1e-12)

    def projection_errors(self, rank: int) -> Array:
        """The error of each left-out snapshot's projection: no fit of this rank does better."""
        return self.data.errors(self.projections(rank))

    def projections(self, rank: int) -> Array:
        """Each snapshot's projection on the basis of the others."""
        projected = np.empty_like(self.data.coordinates)
        for fold in self._folds:
            W = fold.basis[:, :rank]
            projected[fold.test] = self.data.coordinates[fold.test] @ W @ W.T
        return projected

    def _held_out(self, equations: Callable[[_Fold], list[Operators]]) -> Array:
        pieces = np.concatenate([fold.predict(equations(fold)) for fold in self._folds], axis=1)
        return pieces[:, np.argsort(np.concatenate([fold.test for fold in self._folds]))]

    def _errors(self, predicted: Array) -> Array:
        return np.fmin(self.data.errors(predicted), WORST)

    def _project(self, method: str, rank: int) -> Fit:
        (held_out,) = self._held_out(lambda fold: [fold.project(method, rank)])
        operators = self._whole.project(method, rank)
        return Fit(method, operators, "", np.nan, held_out, self._errors(held_out), {})

    def _infer(self, method: str, rank: int) -> Fit:
        search: dict[str, Array] = {}
        best, least, pole = None, np.inf, False
        for variant, regression in _regressions(method, self.data).items():
            if variant == _DEFINITE and not pole:
                continue
            predicted = self._held_out(lambda fold: fold.regress(regression, rank))  # noqa: B023
            errors = self._errors(predicted)
            search[variant], scores = errors.mean(axis=1), _scores(errors)
            # Among equals, the largest weight gives the best conditioned operators.
            k = int(np.flatnonzero(scores <= scores.min() + _TIE)[-1])
            if scores[k] < least - _TIE:
                fitted, weight = self._whole.regress(regression, rank)[k], inference.WEIGHTS[k]
                signs = fitted.determinant_signs(self.data.theta)
                pole = signs.max() > 0 > signs.min()
                if (score := scores[k] + _POLE * pole) < least - _TIE:
                    held_out, least = predicted[k].copy(), score
                    best = Fit(method, fitted, variant, float(weight), held_out, errors[k], search)
        assert best is not None
        return best


def _scores(errors: Array) -> Array:
    """A logarithmic score for each weight, from its errors at the held-out snapshots."""
    # The mean alone would see only the snapshots at the edge, where a fold must extrapolate.
    errors = errors + 1e-15
    scores = (np.log(errors.mean(axis=1)) + np.log(errors).mean(axis=1)) / 2
    # Smoothing passes over a weight whose neighbours fail, since its score is luck.
    return np.convolve(np.pad(scores, 1, mode="edge"), [0.15, 0.7, 0.15], mode="valid")


def _regressions(method: str, data: TrainingData) -> dict[str, Regression]:
    """The variants of a method, by the name that reports give them."""

    def without_q(function: Callable[..., list[Operators]], **options: Any) -> Regression:
        return lambda theta, x, _: function(theta, x, **options)

    if method == "opinf-plain":
        if not data.structure.quadratic:
            return {"plain": without_q(inference.plain)}
        return {
            f"quadratic weight × 1e{e}": without_q(inference.plain, ratio=10.0**e)
            for e in (0, -2, 2, -4, 4, 6)
        }
    if data.constant is not None:
        definite = functools.partial(inference.anchored, definite=True)
        return {"anchored at Q": inference.anchored, _DEFINITE: definite}
    variants = {
        f"anchored at the term {coefficient}": without_q(inference.self_anchored, anchor=j)
        for j, coefficient in enumerate(data.structure.constant[:4])
    }
    return variants | {"scaled plain": without_q(inference.plain, balanced=True)}
