"""The algebraic states of a pencil (A, E) with a singular E, which may be large and sparse."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from opinf_dask.common.arrays import EPS, Array, Matrix
from opinf_dask.common.matrices import dense, scaled
from opinf_dask.solvers.balancing import scalings
from opinf_dask.solvers.dense.kernels import LU
from opinf_dask.solvers.null_space import null_space, rank_tolerance
from opinf_dask.solvers.superlu import splu

#: Coupled blocks of E up to this size are searched for a null space. That takes a few seconds.
LARGEST_BLOCK = 2000
# Steps of the power method. The mean growth over the later half is within a factor of two.
_POWER_STEPS = 24
# The decades below the fastest rate over which a response is summed, and the least size of a state
# beside the largest. Both are empirical.
_DECADES, _UNEXCITED = 9, 1e-7


def null_projector(terms: Sequence[Matrix]) -> sp.csr_array | None:
    """A sparse projector on the vectors that all `terms` map to zero, or None if there are none.

    Zero columns are found at any size, and other null vectors block by block.
    """
    parts, n = [sp.csr_array(term) for term in terms], terms[0].shape[0]
    pattern = sp.csr_array(sum(map(abs, parts)))
    zero = pattern.sum(axis=0) == 0
    weighted = (part * (np.sqrt(2 + i) / (abs(part).max() or 1)) for i, part in enumerate(parts))
    mixture = sp.csr_array(sum(weighted))
    # A block whose columns are diagonally dominant is invertible.
    doubtful = ~zero & (2 * np.abs(mixture.diagonal()) <= (1 + 1e-8) * abs(mixture).sum(axis=0))
    found = sp.diags_array(zero.astype(float), format="csr")
    if doubtful.any():
        labels = connected_components(pattern, directed=False)[1]
        blocks = sp.csr_array((np.ones(n), (labels, np.arange(n))))
        pieces = [sp.coo_array(found)]
        for label in np.unique(labels[doubtful]):
            rows = blocks.indices[blocks.indptr[label] : blocks.indptr[label + 1]]
            if len(rows) > LARGEST_BLOCK or LU.of(mixture[rows][:, rows].toarray()).rcond > 1e-10:
                continue
            columns = rows[~zero[rows]]
            stacked = np.vstack([part[rows][:, columns].toarray() for part in parts])
            spaces = (null_space(stacked, factors) for factors in scalings(stacked))
            Z = min(spaces, key=lambda space: (space.vectors.shape[1], space.angle))
            block = Z.vectors @ Z.vectors.T
            block = sp.coo_array(scaled(block * (np.abs(block) > 8 * EPS), Z.scales, 1 / Z.scales))
            pieces.append(
                sp.coo_array((block.data, (columns[block.row], columns[block.col])), (n, n))
            )
        entries = [
            np.concatenate([getattr(p, name) for p in pieces]) for name in ("data", "row", "col")
        ]
        found = sp.csr_array((entries[0], entries[1:]), (n, n))
    found.eliminate_zeros()
    return found if found.nnz else None


def divider(matrix: Matrix) -> Callable[[Array], Array] | None:
    """The function that gives rows · matrix⁻¹, or None if `matrix` is singular to rounding."""
    matrix = sp.csr_array(matrix)
    return next(filter(None, (_divider(matrix, *factors) for factors in scalings(matrix))), None)


def _divider(matrix: Matrix, rows: Array, columns: Array) -> Callable[[Array], Array] | None:
    transpose = sp.csc_array(scaled(matrix, rows, columns).T)
    try:
        factors = splu(transpose, "COLAMD")
    except RuntimeError:
        return None
    # One step of inverse iteration finds the least singular value if it is far below the others.
    probe = factors.solve(np.random.default_rng(0).standard_normal(len(rows)), "T")
    if not np.linalg.norm(factors.solve(probe)) * rank_tolerance(64) < np.linalg.norm(probe):
        return None

    def divide(given: Array) -> Array:
        right = (given * columns).T
        found = factors.solve(right)
        found += factors.solve(right - transpose @ found)
        # Entries at the level of rounding would pass for a feedthrough.
        return (found * (np.abs(found) > 16 * EPS * np.abs(found).max(axis=0))).T * rows

    return divide


def fastest_rate(A: Matrix, divide: Callable[[Array], Array], differential: Matrix) -> float:
    """About the largest modulus of a finite eigenvalue, by the power method, or 0 if none shows.

    `divide` belongs to an invertible E that agrees with the singular one on the range of the
    projector `differential`.
    """
    v, growth = np.random.default_rng(0).standard_normal((1, A.shape[0])), list[float]()
    for _ in range(_POWER_STEPS):
        v = divide(v @ differential) @ A
        if not (length := np.linalg.norm(v)):
            return 0.0
        v, growth = v / length, [*growth, np.log(length)]
    return float(np.exp(np.mean(growth[_POWER_STEPS // 2 :])))


def response_units(
    samples: Sequence[tuple[Matrix, Matrix, Array]], discrete: bool
) -> tuple[Array, Array] | None:
    """Powers of two for the states and the equations, from A, an invertible E and M at some points.

    Balancing by the entries fails on a network, whose algebraic equations have entries over twenty
    decades that say nothing of the states' sizes. Here each state is measured by Σ s|M(A − sE)⁻¹|²
    over the decades of s, a quadrature that gives the diagonal of the Gramian to about a decade.
    """
    squares = np.zeros(samples[0][0].shape[0])
    for A, E, M in samples:
        F, mass = (A - E, (A + E) / 2) if discrete else (A, E)
        if (divide := divider(mass)) is None:
            continue
        for shift in fastest_rate(F, divide, sp.eye_array(len(squares))) * 0.1 ** np.arange(
            _DECADES
        ):
            if (resolvent := divider(F - shift * mass)) is not None:
                squares += shift * np.sum(resolvent(M) ** 2, axis=0)
    if not 0 < squares.max() < np.inf:
        return None
    states = np.exp2(np.round(np.log2(np.maximum(squares, _UNEXCITED**2 * squares.max())) / 2))
    sizes = dense(abs(scaled(samples[0][1], states, None)).max(axis=0)).ravel()
    return states, np.exp2(-np.round(np.log2(sizes)))
