"""Telling a change of units from convection.

To a balancing algorithm, a matrix that is a little lopsided in every row looks like a symmetric
one whose units grow exponentially across the mesh. Following it would ruin a well-scaled model.
Units jump from one state to the next, whereas this drift is smooth.
"""

import numpy as np
from scipy.sparse import csgraph

from opinf_dask.common.arrays import Array
from opinf_dask.solvers.balancing.graph import MILD, Graph, spread

#: In a graph that fewer edges than this cross, only the outputs can show a trend.
LONG = 8


def without_drift(graph: Graph, units: Array, rates: Array, outputs: Array) -> Array:
    """`units` less their smooth part, unless the outputs show that part to be units too."""
    if spread(outputs - units) < min(0.5 * spread(outputs) - MILD, 2 * MILD):
        return units
    steps = graph.steps(units)
    mild = np.abs(steps) <= MILD
    if mild.all():
        return np.zeros(graph.n)
    places = _coordinates(graph)
    if places.max() >= LONG and mild.mean() > 0.75:
        units = graph.potential(np.where(mild, 0, steps), np.ones(len(steps)))
    trend = _trend(places, units, outputs)
    level = units - trend
    # A step from one part of a model to another fits a trend too, but only on average.
    rough = np.median(np.abs(graph.steps(level))) > 1.5 * np.median(np.abs(graph.steps(units)))
    excess = graph.sizes - np.maximum(rates[graph.tails], rates[graph.heads]) - graph.steps(level)
    return units if rough or np.median(excess) > MILD else level


def _trend(places: Array, units: Array, outputs: Array) -> Array:
    """The outputs' trend, or none, if either explains `units` about as well as the best one."""
    best = places @ np.linalg.lstsq(places, units, rcond=1e-9)[0]
    # Among n random units, chance explains about one part in n of the variance for each column.
    allowed = np.var(units - best) * (1 + (12 + 2 * places.shape[1]) / len(units))
    seen = np.isfinite(outputs)
    shown = places @ np.linalg.lstsq(places[seen], (units - outputs)[seen], rcond=1e-9)[0]
    before, after = spread(outputs - units), spread(outputs - units + shown)
    plausible = np.var(units - shown) <= allowed
    telling = seen.sum() > places.shape[1] or places.max() >= LONG
    if plausible and telling and before > 2 * after + MILD:
        return shown
    if np.var(units) <= allowed or places.max() < LONG:
        return np.zeros(len(units))
    return shown if plausible else best


def _coordinates(graph: Graph) -> Array:
    """A column of ones and the distances from a few corners, which span linear trends on a grid."""
    pattern = graph.matrix()
    pattern = pattern + pattern.T
    labels = graph.components("weak")
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)
    ends = np.cumsum(counts)

    def distances(starts: Array) -> Array:
        return csgraph.dijkstra(pattern, indices=starts, unweighted=True, min_only=True)

    columns, corners = [np.ones(graph.n)], set[int]()
    for share in (0.0, 0.382, 0.618, 0.854, 0.999):
        away = distances(order[ends - counts + (share * counts).astype(int)])
        farthest = np.lexsort((away, labels))[ends - 1]
        if (corner := int(farthest[np.argmax(counts)])) not in corners:
            corners.add(corner)
            columns.append(distances(farthest))
    return np.column_stack(columns)
