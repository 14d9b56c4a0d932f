"""The search for a model's largest score. All points are in the unit cube."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from opinf_dask.common.arrays import Array, Mask
from opinf_dask.models.modal.surrogate import Surrogate
from opinf_dask.models.stability.region import bisected
from opinf_dask.outputs.evaluators import lengths
from opinf_dask.training.estimator import ErrorEstimator, everywhere

#: The operations of a first look at a model and of a thorough one: about 0.04 s and 0.4 s.
FIRST_LOOK, THOROUGH = 4e8, 4e9
# Dips and poles of ‖X‖ are sought only in models that can afford this many points.
_MANY = 1024
# A dip in ‖X‖ is followed to this share of the usual norm. Further down rounding takes over.
_DEEPEST = 1e-7
# A smaller relative gain could be rounding, and would make the path differ between machines.
_LEAST_GAIN = 0.01


@dataclass(frozen=True, eq=False)
class Indicators:
    """A model's scores at some points. `pole` is a point where its equation is singular."""

    unit: Array
    scores: Array
    pole: Array | None = None

    @property
    def worst(self) -> float:
        """The largest score."""
        return float(self.scores.max())

    def worst_points(self, count: int) -> Array:
        """The points with the largest scores."""
        return self.unit[np.argsort(-self.scores, kind="stable")[:count]]

    def worst_apart(self, count: int, known: Array) -> Array:
        """Points with large scores, apart from each other and from the `known` ones.

        A solve is expected to mend its surroundings as far as the next known point. So each choice
        lowers the scores within that distance of it.
        """
        unit = self.unit
        gaps = KDTree(known).query(unit)[0] if len(known) else np.ones(len(unit))
        # Rounded to 1%, so that rounding cannot decide between the mirror points of a symmetry.
        logs = np.log(np.nan_to_num(self.scores, nan=1e3, posinf=1e3) + 1e-300)
        score = np.exp(np.round(logs, 2)) * np.minimum(1, gaps / (0.02 * gaps.max() + 1e-300))
        score[gaps <= 1e-9], chosen = 0, []
        for _ in range(count):
            chosen.append(best := int(np.argmax(score)))
            reach = np.maximum(1.5 * np.maximum(gaps, gaps[best]), 1e-9)
            score *= np.minimum(1, np.linalg.norm(unit - unit[best], axis=1) / reach) ** 4
        return unit[list(dict.fromkeys(chosen))]

    def extended(self, estimator: ErrorEstimator, unit: Array) -> Indicators:
        """With the scores at further points, where the goal holds."""
        if not len(unit := unit[estimator.holds(unit)]):
            return self
        scores = np.append(self.scores, estimator.scores(unit))
        return Indicators(np.vstack([self.unit, unit]), scores, self.pole)


def ascend(
    function: Callable[[Array], Array],
    starts: Array,
    steps: Iterable[float],
    holds: Callable[[Array], Mask] = everywhere,
) -> Array:
    """Move each start toward larger values, within where the goal `holds`, by compass search.

    For each length in `steps`, a start tries that step along each axis in both directions, and then
    all the steps that gained at once. A length of 1 reaches the faces and corners of the cube. See
    Kolda, Lewis and Torczon, Optimization by direct search, SIAM Review, 2003.
    """
    (count, dimension), each = starts.shape, np.arange(len(starts))
    points, heights = starts.copy(), function(starts)
    axes = np.vstack([np.eye(dimension), -np.eye(dimension)])
    for step in steps:
        trials = np.clip(points[:, None] + step * axes, 0, 1)
        moves, values = trials - points[:, None], np.full((count, len(axes)), -np.inf)
        values[moves.any(axis=2)] = function(trials[moves.any(axis=2)])
        with np.errstate(invalid="ignore"):
            gains = values > (heights + _LEAST_GAIN * abs(heights))[:, None]
        best, value = trials[each, values.argmax(axis=1)], values.max(axis=1)
        if (several := np.flatnonzero(gains.sum(axis=1) > 1)).size:
            joint = np.clip(points + np.einsum("sa,sad->sd", gains, moves), 0, 1)[several]
            better = (reached := function(joint)) > value[several]
            best[several[better]], value[several[better]] = joint[better], reached[better]
        # `holds` can take an eigenproblem a point, so only the chosen step is checked.
        moved = gains.sum(axis=1) > 0
        moved[moved] = holds(best[moved])
        points[moved], heights[moved] = best[moved], value[moved]
    return points


def halving(unit: Array, count: int) -> Array:
    """Step lengths for `ascend` that start at the spacing of these points."""
    return len(unit) ** (-1 / unit.shape[1]) * 0.5 ** np.arange(count)


def _subset(unit: Array, count: int, turn: int = 0) -> Array:
    """About `count` points: the corners, which come first, the last, and some between.

    Another `turn` gives others between.
    """
    if len(unit) <= count:
        return unit
    first = count // 4
    step = 1 + len(unit) // (3 * first)
    return np.vstack([unit[:first], unit[first + turn % step : -1 : step], unit[-1:]])


def screen(estimator: ErrorEstimator, unit: Array, thorough: bool = False) -> Indicators:
    """Score as many points of the training set as are affordable, without expensive outputs.

    Errors gather on the faces where a few parameters are extreme, whatever the others are. So if
    few points are affordable, half of them are moved to the faces of the worst of the other half.
    """
    cheap, turn = estimator.cheap, len(estimator.model.table)
    count = cheap.affordable(*((THOROUGH, 96, len(unit)) if thorough else (FIRST_LOOK, 64, _MANY)))
    few = count < min(_MANY // 4, len(unit))
    first = _subset(unit, count // 2 if few else count, turn)
    found = Indicators(first, cheap.scores(first))
    if not few:
        return found
    rng = np.random.default_rng(turn)
    worst, others = (rng.choice(own, count // 2) for own in (found.worst_points(6), unit))
    moved = np.isin(worst, (0, 1)) & (rng.random(worst.shape) < 0.75)
    return found.extended(cheap, np.unique(np.where(moved, worst, others), axis=0))


def refine(estimator: ErrorEstimator, found: Indicators) -> Indicators:
    """Search between the points for peaks of the score, and for dips and poles of ‖X‖.

    Expensive outputs come last, at the worst points and a few others, if all else meets the goal.
    """
    cheap, (_, dimension) = estimator.cheap, found.unit.shape
    count = cheap.affordable(THOROUGH, 0, _MANY)
    starts = found.worst_apart(3, found.unit[:0])
    if 2**dimension > len(found.unit):  # parameters of one kind often do their worst together
        starts = np.vstack([starts, np.zeros(dimension), np.ones(dimension)])
    steps = [1.0] * (1 + (dimension > 2)) + [*halving(found.unit, 10)]
    rounds = max(2, count // (2 * dimension * len(starts)))
    tops, pole = ascend(cheap.scores, starts, steps[:rounds], cheap.holds), None
    if count == _MANY:
        extremes = _extremes_of_norm(cheap, found.unit)
        tops = np.vstack([tops, extremes])
        if (pole := sign_change(cheap, found.unit)) is None:
            pole = next((top for top in extremes[:2] if _is_spike(cheap, top)), None)
    found = found.extended(cheap, tops)
    if pole is not None:
        return Indicators(np.vstack([found.unit, pole]), np.append(found.scores, np.inf), pole)
    if cheap is estimator or found.worst > estimator.goal.tol:
        return found
    count = estimator.affordable(FIRST_LOOK, 4, _MANY)
    chosen = found.worst_points(min(count, 64)), _subset(found.unit, count)
    return found.extended(estimator, np.vstack(chosen))


def _norms(estimator: ErrorEstimator, unit: Array) -> Array:
    return np.nan_to_num(lengths(estimator.answer(unit).x), nan=np.inf, posinf=np.inf)


@np.errstate(all="ignore")
def _extremes_of_norm(estimator: ErrorEstimator, unit: Array) -> Array:
    """Two peaks of ‖X‖, from its largest value and from the last point, and then its dip.

    A model that is exact up to a pole shows the pole only by its norm. In a dip, what is negligible
    elsewhere can be all of X.
    """
    norms = np.nan_to_num(_norms(estimator, unit), posinf=0)
    usual = np.median(norms)

    def height(points: Array) -> Array:
        ratio = _norms(estimator, points) / usual
        return np.fmax(ratio, np.fmin(1 / ratio, ratio / _DEEPEST**2))

    highest = int(norms.argmax())
    lowest = int(np.where(norms > _DEEPEST * usual, norms, np.inf).argmin())
    return ascend(height, unit[[highest, -1, lowest]], halving(unit, 24), estimator.holds)


def _is_spike(estimator: ErrorEstimator, top: Array) -> bool:
    """Whether ‖X‖ falls a thousandfold in a step of 1e-4 to both sides, along some axis."""
    steps = 1e-4 * np.eye(len(top))
    around = np.clip(np.vstack([top + steps, top - steps]), 0, 1)
    sides = _norms(estimator, around).reshape(2, -1)
    falls = sides.all() and sides.max(axis=0).min() < _norms(estimator, top[None])[0] / 1e3
    return bool(falls and estimator.holds(around).all())


def sign_change(estimator: ErrorEstimator, unit: Array) -> Array | None:
    """A point where the determinant of a linear reduced equation passes through zero."""
    if not isinstance(solver := estimator.model.solver.unchecked, Surrogate):
        return None

    def signs(unit: Array) -> Array:
        return solver.operators.determinant_signs(solver.theta(solver.domain.from_unit(unit)))

    unit = _subset(unit, _MANY)
    found = np.concatenate([signs(unit[i : i + 256]) for i in range(0, len(unit), 256)])
    if not found.max() > 0 > found.min():
        return None
    positive, negative = unit[found > 0], unit[found < 0]
    gaps, partners = KDTree(negative).query(positive)
    ends = positive[[gaps.argmin()]], negative[partners[[gaps.argmin()]]]
    pole = bisected(lambda points: signs(points) < 0, *ends, 24)
    return pole[0] if estimator.holds(pole)[0] else None
