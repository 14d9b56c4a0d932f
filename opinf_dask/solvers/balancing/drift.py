"""Telling a change of units from convection.

To a balancing algorithm, a matrix that is a little lopsided in every row looks like a symmetric
one whose units grow exponentially across the mesh. Following it would ruin a well-scaled model.
Units mostly jump from one state to the next, whereas this drift is smooth.
"""

import numpy as np
from scipy.sparse import csgraph

from opinf_dask.common.arrays import Array, Mask
from opinf_dask.solvers.balancing.graph import MILD, REASONABLE, Graph, spread

#: In a graph of smaller diameter than this, only the outputs can show a trend. Empirical.
LONG = 8


def without_drift(graph: Graph, units: Array, rates: Array, outputs: Array) -> Array:
    """`units` less their smooth part, unless there is evidence that it is a matter of units too."""
    if spread(units) <= MILD or not len(graph.tails):
        return units if spread(units) > MILD else np.zeros(graph.n)
    places, seen = _coordinates(graph), np.isfinite(outputs)
    long = places.max() >= LONG
    shown = places @ np.linalg.lstsq(places[seen], (units - outputs)[seen], rcond=1e-9)[0]
    before, after = spread(outputs - units), spread(outputs - units + shown)
    steps, gains = graph.steps(units), graph.gains(rates)
    mild, many = np.abs(steps) <= MILD, seen.sum() > places.shape[1]
    telling = (long or many) and before > 2 * after + MILD
    # Units that bring the outputs to one size are real, but a few outputs would fit any trend.
    if (after if telling else before) < min(0.5 * spread(outputs) - MILD, REASONABLE):
        if not telling:
            return units
        if many or spread(np.abs(steps)) <= MILD:
            return units - shown
    if has_excess_inflow(graph) and abs(_inflow(graph, units)) < 0.1 * _inflow(graph, 0 * units):
        return units
    if long:
        mild |= np.isinf(graph.opposite) & (gains > -REASONABLE) & (gains <= MILD)
    if mild.mean() > (0.75 if long else 0.999):
        return _jumps(graph, units, mild)
    best = places @ np.linalg.lstsq(places, units, rcond=1e-9)[0]
    # Among n random units, chance explains about one part in n of the variance for each column.
    allowed = np.var(units - best) * (1 + (12 + 2 * places.shape[1]) / graph.n)
    plausible = np.var(units - shown) <= allowed
    if not (plausible and telling) and (np.var(units) <= allowed or not long):
        return units
    level = units - (shown if plausible else best)
    # A jump from one part of a model to another fits a trend too, but is flatter without it.
    given, left = (np.quantile(np.abs(graph.steps(some)), 0.25) for some in (units, level))
    if left > 2 * given or np.quantile(gains - graph.steps(level), 0.75) > MILD:
        return units
    mild = np.abs(graph.steps(level)) <= MILD
    return _jumps(graph, level, mild) if mild.mean() > 0.75 else level


def has_excess_inflow(graph: Graph) -> bool:
    """Whether most states' couplings add up to a little more than their diagonal entries.

    That is so for diffusion in smoothly graded units. With convection they add up to no more, or to
    far more. The limits are empirical.
    """
    return 1e-6 < _inflow(graph, np.zeros(graph.n)) < 0.12


def _inflow(graph: Graph, units: Array) -> float:
    """The typical ratio of a state's couplings to its diagonal entry, as a logarithm."""
    shares = np.exp(graph.sizes - graph.steps(units) - graph.diagonal[graph.heads])
    return float(np.median(np.log(np.bincount(graph.heads, shares, graph.n))))


def _jumps(graph: Graph, units: Array, mild: Mask) -> Array:
    """Units that are level along the `mild` edges, and step as `units` do along the others."""
    return graph.potential(np.where(mild, 0, graph.steps(units)), np.ones(len(mild)))


def _coordinates(graph: Graph) -> Array:
    """A column of ones and the distances from a few corners, which span linear trends on a grid."""
    pattern = graph.matrix()
    pattern = pattern + pattern.T
    labels, degrees = graph.components("weak"), np.diff(pattern.indptr)
    last = np.cumsum(np.bincount(labels)) - 1

    def from_farthest(distances: Array) -> Array:
        ends = np.lexsort((-degrees, distances, labels))[last]
        return csgraph.dijkstra(pattern, indices=ends, unweighted=True, min_only=True)

    columns, nearest = [np.ones(graph.n)], np.full(graph.n, np.inf)
    for _ in range(3):
        # What lies farthest from any state is a corner. The next search starts away from both.
        there = from_farthest(nearest)
        columns.append(from_farthest(there))
        nearest = np.minimum.reduce([there, columns[-1], nearest])
    return np.column_stack(columns)
