"""The units of the states, from the sizes of a model's entries.

X is the covariance of z in Eᵀż = Aᵀz + Mᵀu, so an entry Aᵢⱼ is an edge along which state i drives
state j. States that drive each other form blocks, inside which the couplings are made as symmetric
as they can be. Each block then gets the size to which the outputs and the other blocks drive it.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from opinf_dask.common.arrays import Array, Indices, Matrix
from opinf_dask.solvers.balancing.drift import without_drift
from opinf_dask.solvers.balancing.graph import MILD, Graph, largest_by, longest_paths, spread

#: Units that span less than this are not worth changing.
REASONABLE = np.log(64.0)
#: A coupling this far below its states' rates does not tie their units together.
WEAK = np.log(1e-4)
#: The squares of the factors must stay within the range of double precision.
FARTHEST = 340.0
SWEEPS, SWEPT_ENTRIES = (20, 400), 2e7


@np.errstate(all="ignore")
def balance(
    A: Matrix,
    E: Matrix | None,
    outputs: Array,
    inputs: Array | None = None,
    *,
    discrete: bool = False,
) -> tuple[Array, Array] | None:
    """Factors for the rows and the columns of a model, or None if it is reasonably scaled.

    With L = diag(left) and R = diag(right), the balanced equation has the matrices LAR, LER, MR and
    LB, and its solution X' gives X = LX'L. Without E, right = 1/left. The factors are not rounded
    to powers of two, so that a pencil which was symmetric in some units is so again, to rounding.
    The cost is nearly linear in the number of nonzeros.

    Parameters
    ----------
    A, E
        The typical magnitudes of the entries, dense or sparse. For coupled equations, add up the
        magnitudes of all the equations, here and in `outputs`.
    outputs
        The size of each column of M, or √|diag Q|.
    inputs
        The size of each row of B, or √|diag G|.
    discrete
        Whether the equation is in discrete time, where a small diagonal is not a slow state.
    """
    A = abs(sp.csr_array(A, dtype=np.float64))
    n = A.shape[0]
    order, base = np.arange(n), np.zeros(n)
    inputs = np.zeros(n) if inputs is None else inputs
    if not all(np.isfinite(values).all() for values in (A.data, outputs, inputs)):
        return None
    if E is not None:
        E = abs(sp.csr_array(E, dtype=np.float64))
        if (pivots := _pivots(E)) is None:
            return None
        order = pivots
        base = -0.5 * np.log(E[:, order].diagonal())
        unit = sp.diags_array(np.exp(base))
        A, E = unit @ A[:, order] @ unit, unit @ E[:, order] @ unit
        # E couples two states as A does, at the rate of the slower one.
        rates = np.ones(n) if discrete else A.diagonal()
        links = sp.coo_array(E - sp.diags_array(E.diagonal()))
        slower = np.minimum(rates[links.row], rates[links.col])
        links.data *= np.where(slower > 0, slower, np.median(A.data) if A.nnz else 1.0)
        A = A + links
    graph = Graph.of(A.maximum(sp.eye_array(n)) if discrete else A)
    units = _units(graph, np.log(np.abs(outputs))[order] + base, np.log(np.abs(inputs)) + base)
    units -= (units.max() + units.min()) / 2
    left, right = base + units, np.empty(n)
    right[order] = base - units
    if not np.isfinite(units).all() or max(spread(left), spread(right)) <= REASONABLE:
        return None
    left, right = (np.exp(np.clip(side, -FARTHEST, FARTHEST)) for side in (left, right))
    return left, 1 / left if E is None else right


def _pivots(E: Matrix) -> Indices | None:
    """An order of the columns that gives E a strong diagonal, unless it is plainly singular."""
    if not np.isfinite(E.data).all():
        return None
    graph = Graph.of(E)
    ends = graph.diagonal[graph.tails] + graph.diagonal[graph.heads]
    if np.isfinite(graph.diagonal).all() and np.all(graph.sizes + graph.opposite <= ends + MILD):
        return np.arange(graph.n)
    costs = E.copy()
    costs.eliminate_zeros()
    # Whole numbers keep the matching from cycling on rounding errors.
    costs.data = np.round(1000 - np.log(costs.data))
    try:
        return min_weight_full_bipartite_matching(costs)[1].astype(np.intp)
    except ValueError:
        return None


def _units(graph: Graph, outputs: Array, inputs: Array) -> Array:
    rates = graph.at_either_end((graph.sizes + graph.opposite) / 2)
    if _is_level(graph, rates, outputs):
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
    placed = _placed(graph, units, blocks, rates, outputs, inputs)
    # Units would move the inputs against the outputs. A mode that is weak in both is just weak.
    amplifies = np.any(_gains(graph, rates) - graph.steps(units) > REASONABLE)
    if not amplifies and spread(inputs + placed) > spread(inputs + units) + REASONABLE:
        return without_drift(graph, units, rates, outputs)
    units = without_drift(graph, placed, rates, outputs)
    return _placed(graph, units, graph.components("weak"), rates, outputs, inputs)


def _gains(graph: Graph, rates: Array) -> Array:
    """The standard deviation that each edge gives its head, over that of its tail."""
    driven = rates[graph.heads]
    return graph.sizes - (driven + np.maximum(driven, rates[graph.tails])) / 2


def _is_level(graph: Graph, rates: Array, outputs: Array) -> bool:
    """Whether outputs of one size reach every state, by edges that neither amplify nor mute."""
    gains, seeds = _gains(graph, rates), outputs - rates / 2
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
    gains = np.where(within, 0, _gains(graph, rates) - graph.steps(units))
    offsets = longest_paths(graph.tails, graph.heads, gains, outputs - rates / 2 - units)
    return units + largest_by(blocks, offsets)


def _placed(
    graph: Graph, units: Array, blocks: Indices, rates: Array, outputs: Array, inputs: Array
) -> Array:
    """As `_driven`. A block without a drive only has to keep from swamping the others."""
    if not blocks.any():
        return units
    placed = _driven(graph, units, blocks, rates, outputs)
    idle = ~np.isfinite(placed)
    if not idle.any():
        return placed
    # Backward along the edges, each idle block is lowered until none of them amplifies.
    leaving = graph.only(idle[graph.tails])
    within = blocks[leaving.tails] == blocks[leaving.heads]
    gains = np.where(within, 0, _gains(leaving, rates) - leaving.steps(units))
    typical = 0.0 if idle.all() else np.median(placed[~idle])
    ceiling = np.minimum(typical, rates / 2 - inputs)
    seeds = units - np.where(idle, ceiling, placed)
    return units - largest_by(blocks, longest_paths(leaving.heads, leaving.tails, gains, seeds))
