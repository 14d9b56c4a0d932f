"""From a structure's equation to a factored solution and the likely directions of its error."""

import numpy as np

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.errors import warn
from opinf_dask.solvers.low_rank.factors import eigenpairs
from opinf_dask.solvers.result import Solved
from opinf_dask.solvers.structures.basis import Basis
from opinf_dask.solvers.structures.companion import Companion
from opinf_dask.solvers.structures.krylov import Krylov, Unsuitable
from opinf_dask.solvers.structures.reduced import Reduced, Weights, lift, restrict

METHOD = "second-order projection"
#: Up to this many degrees of freedom, a Krylov basis would hold most of them, so all are taken.
SMALL = 200
#: Up to this many, all are taken where a Krylov basis does not converge. That takes a minute.
LARGEST_COMPLETE = 1500
#: The share in the solution below which a basis vector no longer counts, and the share that is put
#: up with once the basis has its usual size.
TOLERANCE, ACCEPTABLE = 1e-10, 1e-6
# A basis usually has at most this many entries, which take 64 MB, and a number of columns between
# the next two. Beyond those, orthogonalization and the reduced solves outweigh the sparse solves.
_ENTRIES, _FEWEST, _MOST = 8 * 10**6, 60, 200
# If its last vectors are not acceptable there, it may grow to this many times that size.
_EXTENSION = 3
# Where errors fall only as the root of the size, the last third of a basis shows 1/4.4 of them.
_SAFETY = 5.0


def solve_structure(
    structure: Companion,
    W: Array,
    signs: Array,
    B: Array | None = None,
    S: Array | None = None,
    scales: Array | None = None,
    all_modes: bool = False,
) -> Solved:
    """Solve AᵀXE + EᵀXA − (EᵀXB + S)(BᵀXE + Sᵀ) + W diag(signs) Wᵀ = 0 for a passive structure.

    Without B it gives the Gramian: the least solution, if rigid-body or undamped modes are not
    excited. The result is that for the states x / `scales`. Its `deviations` show the effects of
    rounding in K, in D and in the solve, and of the last vectors of the basis. A very lightly
    damped structure may fill the basis before X converges, and then the deviations are large.

    Raises
    ------
    Unsuitable
        If the structure may be unstable, which a projection would not reliably show.
    UnstableError
        If there is no Gramian, or no stabilizing solution.
    """
    n = 2 * structure.size
    B = np.zeros((n, 0)) if B is None else B
    W, B, S = (M.reshape(2, n // 2, M.shape[1]) for M in (W, B, 0 * B if S is None else S))
    weights = Weights(W, signs, B, S)
    found = None if all_modes else _by_krylov(structure, weights)
    basis, (Y, *deviations) = found or _by_all_modes(structure, weights)
    return _factored(basis, Y, deviations, np.ones(n) if scales is None else scales)


def _by_krylov(structure: Companion, weights: Weights) -> tuple[Basis, list[Array]] | None:
    """The basis, Y and its deviations, or None if all modes should be taken."""
    size, loads = structure.size, weights.W.shape[2] + weights.S.any() * weights.S.shape[2]
    usual = max(int(np.clip(_ENTRIES // size, _FEWEST, _MOST) * np.sqrt(loads)), 20 * loads)
    can_complete = size <= LARGEST_COMPLETE
    # Each load starts two sequences at each of about five shifts.
    if size <= SMALL or (can_complete and 40 * loads > size):
        return None
    if 40 * loads > size:
        raise Unsuitable
    krylov = Krylov(basis := Basis(structure, min(_EXTENSION * usual, size // 2)), weights)
    while True:
        Y, *rounding = (reduced := Reduced.of(basis, weights)).solve(errors=basis.size >= usual)
        shares = _shares(Y)
        aim = (TOLERANCE, usual) if basis.size < usual else (ACCEPTABLE, basis.capacity)
        if not krylov.grow(Y, shares, *aim):
            break
    Y, *rounding = [Y, *rounding] if rounding else reduced.solve(errors=True)
    left = shares[krylov.latest].max(initial=0)
    if can_complete and left > ACCEPTABLE:
        return None
    if left > 100 * ACCEPTABLE:
        warn(
            f"The structure has too many lightly damped modes for a basis of {basis.size} vectors, "
            f"whose last ones still make {left:.0e} of X. The errors of exact solves count that, "
            "and those of a trained model do not. Displacements converge far sooner than X."
        )
    kept = np.setdiff1d(np.arange(basis.size), krylov.latest)
    if left > TOLERANCE:
        kept = np.arange(2 * basis.size // 3)
    coarse, both = np.zeros_like(Y), np.append(kept, kept + basis.size)
    coarse[np.ix_(both, both)] = reduced.part(kept).solve()[0]
    return basis, [Y, *rounding, _SAFETY * (Y - coarse)]


def _by_all_modes(structure: Companion, weights: Weights) -> tuple[Basis, list[Array]]:
    try:
        basis = Basis.complete(structure)
    except np.linalg.LinAlgError:
        raise Unsuitable from None
    return basis, Reduced.of(basis, weights).solve(errors=True)


def _shares(Y: Array) -> Array:
    """Each vector's share in the part of Y for displacements or in that for velocities."""
    size = len(Y) // 2
    rows = (np.linalg.norm(Y[half, half], axis=1) for half in (slice(size), slice(size, None)))
    return np.maximum(*(norms / (np.linalg.norm(norms) or 1.0) for norms in rows))


def _factored(basis: Basis, Y: Array, deviations: list[Array], scales: Array) -> Solved:
    """L Y Lᵀ by its eigenvectors in the states x / scales."""
    # Each half is factored in its own size, so that the smaller one keeps its digits.
    sizes = [np.sqrt(np.abs(half).max()) or 1.0 for half in np.split(Y.diagonal(), 2)]
    unit = np.repeat(sizes, basis.size)
    values, vectors = np.linalg.eigh(Y / np.outer(unit, unit))
    kept = np.abs(values) > EPS * np.abs(values).max()
    Z = lift(basis, unit[:, None] * vectors[:, kept] * np.sqrt(np.abs(values[kept])))
    Z /= scales[:, None]
    frame, values = eigenpairs([Z], np.sign(values[kept]), EPS**2)
    inside = restrict(basis, np.divide(frame, scales[:, None], out=Z[:, : len(values)])).T
    moved = tuple(inside @ deviation @ inside.T for deviation in deviations)
    return Solved(np.diag(values), frame, np.nan, METHOD, scales, deviations=moved)
