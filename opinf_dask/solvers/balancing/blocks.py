"""The units of a model without E, as logarithms.

X is the covariance of z in ż = Aᵀz + Mᵀu, so an entry Aᵢⱼ is an edge along which state i drives
state j. States that drive each other form blocks, inside which the couplings are made as symmetric
as they can be. Each block then gets the size to which the outputs and the other blocks drive it.
"""

import numpy as np

from opinf_dask.common.arrays import Array, Indices
from opinf_dask.solvers.balancing.drift import LONG, has_excess_inflow, without_drift
from opinf_dask.solvers.balancing.graph import (
    FARTHEST,
    MILD,
    REASONABLE,
    Graph,
    largest_by,
    longest_paths,
    spread,
)

#: A coupling this far below its states' rates does not tie their units together. Empirical.
WEAK = np.log(1e-4)
#: The least and most sweeps of Osborne's iteration. Between them, it visits so many edges in all.
SWEEPS, SWEPT_ENTRIES = (20, 400), 2e7


def state_units(graph: Graph, outputs: Array, inputs: Array) -> Array:
    """The size of each state, up to a constant, as far as it is a matter of units."""
    rates = graph.at_either_end((graph.sizes + graph.opposite) / 2)
    if _is_well_scaled(graph, rates, outputs) and not has_excess_inflow(graph):
        return np.zeros(graph.n)
    labels = graph.components("strong")
    inside = graph.only(labels[graph.tails] == labels[graph.heads])
    units = _symmetrized(inside, labels, rates)
    steps = inside.steps(units)
    sizes = inside.sizes - steps
    rates = np.maximum(inside.at_either_end(sizes), outputs + inputs)
    # Nothing speaks against the units of two states whose couplings are already alike.
    ties = sizes > WEAK + (rates[inside.tails] + rates[inside.heads]) / 2
    ties |= np.abs(inside.sizes - inside.opposite) <= 2 * MILD
    blocks = inside.only(ties).components("strong")
    rates = _with_integrators(graph, units, blocks, rates, outputs, inputs)
    # The drift across a mesh would otherwise go into the sizes of the states that hang on it.
    counts = np.bincount(blocks)
    for mesh in np.flatnonzero((counts < graph.n) & (counts > max(LONG, graph.n / 10))):
        part = blocks == mesh
        units[part] = without_drift(graph.among(part), units[part], rates[part], outputs[part])
    sizes = _driven(graph, units, blocks, rates, outputs)
    driven = np.isfinite(sizes)
    # Units would move the inputs against the outputs. A mode that is weak in both is just weak.
    amplifies = np.any(graph.gains(rates) - graph.steps(units) > REASONABLE)
    if not amplifies and spread(inputs + sizes) > spread((inputs + units)[driven]) + REASONABLE:
        return without_drift(graph, units, rates, outputs)
    units = np.where(driven, sizes, units)
    for part in (driven, ~driven):
        if part.any():
            units[part] = without_drift(graph.among(part), units[part], rates[part], outputs[part])
    # That has fixed the units within each connected part, but for a constant.
    parts = graph.only(driven[graph.tails]).components("weak")
    parts = np.where(driven, parts, graph.n + blocks)
    return _placed(graph, units, parts, rates, outputs, inputs)


def _is_well_scaled(graph: Graph, rates: Array, outputs: Array) -> bool:
    """Whether outputs of one size reach every state, by edges that neither amplify nor mute."""
    gains, seeds = graph.gains(rates), outputs - rates / 2
    if not np.isfinite(rates).all() or np.any(gains > MILD) or spread(seeds) > REASONABLE:
        return False
    level = graph.only(gains > -2 * MILD)
    reached = longest_paths(level.tails, level.heads, np.zeros(len(level.tails)), seeds)
    return bool(np.isfinite(reached).all())


def _symmetrized(graph: Graph, labels: Indices, rates: Array) -> Array:
    """Units that balance each state's couplings in and out, within strong components."""
    mutual = np.isfinite(graph.opposite)
    if not len(mutual):
        return np.zeros(graph.n)
    rates = np.where(np.isfinite(rates), rates, largest_by(labels, rates))
    rates = np.where(np.isfinite(rates), rates, graph.sizes.mean())
    rate = (rates[graph.tails] + rates[graph.heads]) / 2
    target = np.where(mutual, (graph.sizes + graph.opposite) / 2, rate)
    weights = np.where(mutual, np.exp(target - rate) + 1e-12, 1e-6)
    units = graph.potential(graph.sizes - target, weights)
    if mutual.all():
        return units
    # A one-way edge has no partner to match, so Osborne's iteration lowers the sum of squares.
    for _ in range(int(np.clip(SWEPT_ENTRIES / len(mutual), *SWEEPS))):
        sizes = graph.sizes - graph.steps(units)
        squares = np.exp(2 * np.maximum(sizes - sizes.max(), -FARTHEST))
        inward, outward = (np.bincount(end, squares, graph.n) for end in (graph.heads, graph.tails))
        change = np.log(np.nan_to_num(inward / outward, nan=1.0)) / 6
        if np.abs(change).max() < 2e-3:
            break
        units += change
    return units


def _with_integrators(
    graph: Graph, units: Array, blocks: Indices, rates: Array, outputs: Array, inputs: Array
) -> Array:
    """`rates`, with that of the closed loop for the states that have none of their own."""
    known = np.isfinite(rates)
    if known.all():
        return rates

    def feedback(rate: float) -> float:
        filled = np.where(known, rates, rate)
        return float(np.max(2 * (_driven(graph, units, blocks, filled, outputs) + inputs)))

    typical = rates[known] if known.any() else graph.sizes
    low = high = float(np.median(typical)) if len(typical) else 0.0
    if np.isfinite(first := feedback(low)):
        # A faster loop has a smaller X and so less feedback: bisect for the rate that fits.
        low, high = sorted((low, first))
        while high - low > 0.5:
            middle = (low + high) / 2
            low, high = (middle, high) if feedback(middle) > middle else (low, middle)
    return np.where(known, rates, high)


def _driven(graph: Graph, units: Array, blocks: Indices, rates: Array, outputs: Array) -> Array:
    """`units`, moved block by block to the size of the strongest drive, or to −∞ without one."""
    within = blocks[graph.tails] == blocks[graph.heads]
    gains = np.where(within, 0, graph.gains(rates) - graph.steps(units))
    offsets = longest_paths(graph.tails, graph.heads, gains, outputs - rates / 2 - units)
    return units + largest_by(blocks, offsets)


def _placed(
    graph: Graph, units: Array, blocks: Indices, rates: Array, outputs: Array, inputs: Array
) -> Array:
    """As `_driven`. A block without a drive only has to keep from swamping the others."""
    if np.all(blocks == blocks[0]):
        return units
    placed = _driven(graph, units, blocks, rates, outputs)
    idle = ~np.isfinite(placed)
    if not idle.any():
        return placed
    # Backward along the edges, each idle block is lowered until none of them amplifies.
    leaving = graph.only(idle[graph.tails])
    within = blocks[leaving.tails] == blocks[leaving.heads]
    gains = np.where(within, 0, leaving.gains(rates) - leaving.steps(units))
    typical = 0.0 if idle.all() else np.median(placed[~idle])
    ceiling = np.minimum(typical, rates / 2 - inputs)
    seeds = units - np.where(idle, ceiling, placed)
    return units - largest_by(blocks, longest_paths(leaving.heads, leaving.tails, gains, seeds))
