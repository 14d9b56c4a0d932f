"""Where to look for a model's largest error, and where to solve next. All in the unit cube."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from opinf_dask.models.surrogate import State, Surrogate, spread
from opinf_dask.problems.parameters import unit_sample
from opinf_dask.solvers.result import Array

_CANDIDATES = 4096


def _corners(dimension: int, most: int, rng: np.random.Generator) -> Array:
    if 2**dimension <= most:
        return np.array(list(itertools.product((0.0, 1.0), repeat=dimension)))
    return np.unique(rng.integers(0, 2, (most, dimension)), axis=0).astype(float)


def candidates(dimension: int, seed: int) -> Array:
    """Corners, points on edges and faces, and the interior."""
    rng = np.random.default_rng(seed)
    inside = unit_sample(_CANDIDATES, dimension, "sobol", seed)
    boundary = rng.random((_CANDIDATES // 2, dimension))
    snapped = rng.random(boundary.shape) < rng.uniform(0.2, 1.0, (len(boundary), 1))
    boundary[snapped] = rng.integers(0, 2, np.count_nonzero(snapped))
    points = np.vstack([_corners(dimension, 512, rng), boundary, inside])
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


def first_points(dimension: int, count: int, seed: int) -> Array:
    """Some corners, where errors tend to peak, and a Latin hypercube."""
    corners = _corners(dimension, 512, np.random.default_rng(seed))
    corners = corners[spread(corners, count // 2)]
    return np.vstack([corners, unit_sample(count - len(corners), dimension, "lhs", seed)])


def worst_apart(unit: Array, estimate: Array, known: Array, count: int) -> Array:
    """`count` of the points with the largest estimates, apart from each other and from `known`.

    A solve is expected to mend its surroundings as far as the next known point.
    """
    gaps = KDTree(known).query(unit)[0] if len(known) else np.ones(len(unit))
    # Coarsened, so that rounding cannot decide between the mirror points of a symmetric problem.
    score = np.exp(np.round(np.log(np.nan_to_num(estimate, nan=1e3, posinf=1e3) + 1e-300), 2))
    score = np.where(gaps > 1e-9, score * np.minimum(1, gaps / (0.02 * gaps.max())), 0)
    chosen = []
    for _ in range(count):
        chosen.append(best := int(np.argmax(score)))
        distance = np.linalg.norm(unit - unit[best], axis=1)
        score = (
            score
            * np.minimum(1, distance / np.maximum(1.5 * np.maximum(gaps, gaps[best]), 1e-9)) ** 4
        )
    return unit[list(dict.fromkeys(chosen))]


@dataclass(frozen=True, eq=False)
class Survey:
    """A model's estimates over the domain. `pole` is a point where its equation is singular."""

    unit: Array
    estimate: Array
    pole: Array | None

    @property
    def worst(self) -> float:
        """The largest estimate."""
        return float(self.estimate.max())


def _assess(surrogate: Surrogate, unit: Array) -> tuple[State, Array]:
    state = surrogate.solve(surrogate.domain.from_unit(unit))
    with np.errstate(all="ignore"):
        return state, np.where(
            state.status == 0,
            np.nan_to_num(surrogate.estimate(state), nan=np.inf, posinf=np.inf),
            np.inf,
        )


def survey(surrogate: Surrogate, unit: Array) -> Survey:
    """Estimate at the candidates."""
    return Survey(unit, _assess(surrogate, unit)[1], None)


def scrutinize(surrogate: Surrogate, unit: Array) -> Survey:
    """`survey`, and search between the candidates for narrow peaks and for poles."""
    state, estimate = _assess(surrogate, unit)
    nobody = np.empty((0, unit.shape[1]))
    peaks = _climb(surrogate, worst_apart(unit, estimate, nobody, 3), by_norm=False)
    # A model that is exact up to a pole shows it only by its norm.
    norms = np.linalg.norm(state.x, axis=1)
    tops = _climb(surrogate, unit[[np.argmax(np.nan_to_num(norms))]], by_norm=True)
    unit = np.vstack([unit, peaks, tops])
    state, found = _assess(surrogate, unit[len(estimate) :])
    estimate = np.append(estimate, found)
    pole = _sign_change(surrogate, unit[:: max(1, len(unit) // 1024)], unit[:512])
    if pole is None and np.linalg.norm(state.x[-1]) > 1e6 * np.nanmax([0, *norms]) > 0:
        pole = tops[0]
    if pole is None:
        return Survey(unit, estimate, None)
    return Survey(np.vstack([unit, pole]), np.append(estimate, np.inf), pole)


def _climb(surrogate: Surrogate, starts: Array, by_norm: bool) -> Array:
    """Random search with a shrinking radius for larger estimates, or larger solutions."""
    rng, (count, dimension) = np.random.default_rng(0), starts.shape
    radius = 2 * _CANDIDATES ** (-1 / dimension)
    for _ in range(24 if by_norm else 10):
        steps = rng.uniform(-radius, radius, (count, 16, dimension))
        steps[:, 0] = 0
        trials = np.clip(starts[:, None] + steps, 0, 1)
        flat = trials.reshape(-1, dimension)
        if by_norm:
            x = surrogate.solve(surrogate.domain.from_unit(flat)).x
            values = np.nan_to_num(np.linalg.norm(x, axis=1), nan=np.inf)
        else:
            values = _assess(surrogate, flat)[1]
        values = values.reshape(count, -1)
        values[:, 0] *= 1.01  # a gain that rounding could explain is no reason to move
        starts, radius = trials[np.arange(count), values.argmax(axis=1)], radius / 2
    return starts


def _sign_change(surrogate: Surrogate, *sets: Array) -> Array | None:
    """A point where the determinant of a linear reduced equation passes through zero."""
    operators = surrogate.operators
    if len(operators.H):
        return None

    def signs(unit: Array) -> Array:
        theta = surrogate.theta(surrogate.domain.from_unit(unit))
        matrices = np.tensordot(operators.linear_coefficients(theta).T, operators.L, 1)
        return np.linalg.slogdet(np.nan_to_num(matrices))[0]

    unit = np.vstack(sets)
    found = np.concatenate([signs(unit[i : i + 256]) for i in range(0, len(unit), 256)])
    if not found.max() > 0 > found.min():
        return None
    positive, negative = unit[found > 0], unit[found < 0]
    gaps, partners = KDTree(negative).query(positive)
    ends = [positive[np.argmin(gaps)], negative[partners[np.argmin(gaps)]]]
    for _ in range(20):
        middle = (ends[0] + ends[1]) / 2
        ends[int(signs(middle[None])[0] < 0)] = middle
    return middle
