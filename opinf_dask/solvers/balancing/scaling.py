"""Factors for the rows and the columns of a pencil, from the sizes of its entries."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from opinf_dask.common.arrays import Array, Indices, Matrix
from opinf_dask.solvers.balancing.blocks import state_units
from opinf_dask.solvers.balancing.graph import (
    FARTHEST,
    MILD,
    REASONABLE,
    Graph,
    spread,
)

#: The widest range of the root of a mass matrix that is put down to a graded mesh. Empirical.
MESH = np.log(1e5)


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
    if E is None and isinstance(A, np.ndarray) and _is_plainly_balanced(np.abs(A)):
        return None
    A = abs(sp.csr_array(A, dtype=np.float64))
    n = A.shape[0]
    inputs = np.zeros(n) if inputs is None else inputs
    if not all(np.isfinite(values).all() for values in (A.data, outputs, inputs)):
        return None
    outputs, inputs = np.log(np.abs(outputs)), np.log(np.abs(inputs))
    if E is None:
        left = _units(A, outputs, inputs, discrete)
        right = -left
    elif sides := _pencil_units(
        A, abs(sp.csr_array(E, dtype=np.float64)), outputs, inputs, discrete
    ):
        left, right = sides
    else:
        return None
    if not np.isfinite(left).all() or max(spread(left), spread(right)) <= REASONABLE:
        return None
    left, right = (np.exp(np.clip(side, -FARTHEST, FARTHEST)) for side in (left, right))
    return left, 1 / left if E is None else right


@np.errstate(all="ignore")
def symmetrizing_factors(A: Matrix) -> Array | None:
    """The L that makes |LAL⁻¹| symmetric, convection or not, if there is one and it matters."""
    units = _symmetrizing(Graph.of(abs(A)))
    return np.exp(units) if units is not None and REASONABLE < spread(units) < FARTHEST else None


def _is_plainly_balanced(sizes: Array) -> bool:
    """Whether each state of a large, full matrix is coupled alike both ways to most others.

    That spares a graph with n² edges, whose analysis would take as long as the solve.
    """
    n, factor = len(sizes), np.exp(2 * MILD)
    if n < 64 or np.count_nonzero(sizes) < n * n / 2:
        return False
    np.fill_diagonal(sizes, 0)
    below = sizes < factor * sizes.T
    lopsided = np.abs(np.log(sizes.sum(axis=0) / sizes.sum(axis=1)))
    return bool((below & below.T).sum(axis=1).min() > n / 2 and lopsided.max() < MILD)


def _pencil_units(
    A: Matrix, E: Matrix, outputs: Array, inputs: Array, discrete: bool
) -> tuple[Array, Array] | None:
    """Give E a unit diagonal, which leaves the same freedom as a model without E has."""
    if (order := _pivots(E)) is None:
        return None
    A, E = A[:, order], E[:, order]
    base = -0.5 * np.log(E.diagonal())
    unit = sp.diags_array(np.exp(base))
    scaled, links = unit @ A @ unit, sp.coo_array(unit @ (E - sp.diags_array(E.diagonal())) @ unit)
    rates, graph = np.ones(len(base)) if discrete else scaled.diagonal(), Graph.of(scaled)
    # Convection leaves E alone, so units that make both A and a full E symmetric are the true ones.
    units = _symmetrizing(Graph.of(links))
    if units is None or not _is_diffusion(graph, units):
        # E couples two states as A does, at the rate of the slower one.
        slower = np.minimum(rates[links.row], rates[links.col])
        links.data *= np.where(slower > 0, slower, np.median(scaled.data) if A.nnz else 1.0)
        units = _units(scaled + links, outputs[order] + base, inputs + base, discrete)
    if max(spread(base + units), spread(base - units)) <= REASONABLE:
        return None
    if _is_diffusion(graph, units):
        # Where heat is conserved as given, it is the cells that differ in size, and not the units.
        conserved = np.all(np.maximum(A.sum(axis=0), A.sum(axis=1)) <= 5 * A.diagonal())
        if conserved and spread(units) <= MILD and spread(base) <= MESH:
            return None
        # A's diagonal depends less on the size of a cell than E's does.
        base -= 0.5 * (np.log(rates) - np.log(rates).mean())
    return base + units, (base - units)[np.argsort(order)]


def _symmetrizing(graph: Graph) -> Array | None:
    """The units in which a connected graph is symmetric, if there are any."""
    if not (len(graph.tails) and np.isfinite(graph.opposite).all()):
        return None
    units = graph.potential((graph.sizes - graph.opposite) / 2, np.ones(len(graph.tails)))
    return units - units.mean() if _is_symmetric(graph, units) else None


def _is_symmetric(graph: Graph, units: Array) -> bool:
    skew = np.abs(graph.sizes - graph.opposite - 2 * graph.steps(units))
    return bool(np.all(skew < 1e-6)) and not graph.components("weak").any()


def _is_diffusion(graph: Graph, units: Array) -> bool:
    """Whether the graph is connected, has no zero on its diagonal, and is symmetric in `units`."""
    return bool(np.isfinite(graph.diagonal).all()) and _is_symmetric(graph, units)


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


def _units(A: Matrix, outputs: Array, inputs: Array, discrete: bool) -> Array:
    """The logarithms of the states' units in a model without E, centered on zero."""
    units = state_units(
        Graph.of(A.maximum(sp.eye_array(A.shape[0])) if discrete else A), outputs, inputs
    )
    return units - (units.max() + units.min()) / 2
