"""Why a Riccati equation has no solution to give.

A stabilizing solution needs inputs that reach every mode that is not stable, and a Hamiltonian
matrix without eigenvalues on the stability boundary (Lancaster and Rodman, Algebraic Riccati
Equations, 1995).
"""

import numpy as np

from opinf_dask.common.arrays import EPS, Array, Flags, Indices, Mask
from opinf_dask.errors import Cause
from opinf_dask.solvers.batched import doubling
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.rules import PENDING
from opinf_dask.solvers.dense.pencil import margins
from opinf_dask.solvers.stacks import diagonals, eigenpairs, inverse, norms, outer

#: A relative distance between eigenvalues that rounding does not explain. It splits a triple
#: eigenvalue by the cube root of EPS.
PLAIN = 1e-5


def obstacle(equations: Equations, plainly: bool) -> Flags:
    """The `Cause` that rules out a stabilizing solution, and `PENDING` where none is seen.

    With `plainly`, it must be beyond doubt, so that slower solvers need not try. Otherwise they
    have failed, and it is enough that it holds to working precision.
    """
    start = None
    if equations.discrete and not equations.has_gain(None).all():
        start = doubling.definite_start(equations)
    A, G, Q = doubling.standard_form(equations, start)
    open_loop = equations.over_mass(equations.A)
    rounding, size = 2 * equations.n * EPS, norms(open_loop)[:, None]
    # The Popov-Belevitch-Hautus test: a left eigenvector of A that G annihilates.
    poles, left = eigenpairs(np.linalg.eig, open_loop.mT)
    reach = np.linalg.norm(G @ left, axis=1)
    missed = reach <= (rounding if plainly else EPS**0.5) * norms(G)[:, None]
    missed &= margins(poles, equations.discrete) <= (-PLAIN if plainly else EPS**0.5) * size

    H = _hamiltonian(A, G, Q, equations.discrete)
    values = eigenpairs(np.linalg.eig, H)[0] / (norms(H)[:, None] + np.finfo(float).tiny)
    on_boundary = abs(values.real) < (100 * rounding if plainly else 10 * EPS**0.25)
    if plainly:  # Off the axis, an eigenvalue would have its mirror image beside it.
        on_boundary &= (abs(values[:, None] - values[..., None]) < PLAIN).sum(axis=1) == 1
    causes = Cause.NOT_STABILIZABLE, Cause.ON_BOUNDARY
    return np.select([missed.any(axis=1), on_boundary.any(axis=1)], causes, PENDING).astype(
        np.uint8
    )


def _hamiltonian(A: Array, G: Array, Q: Array, discrete: bool) -> Array:
    """The Hamiltonian matrix, or in discrete time the Cayley transform of the symplectic pencil."""
    if not discrete:
        return np.block([[A, G], [Q, -A.mT]])
    I, zero = np.broadcast_to(np.eye(A.shape[-1]), A.shape), np.zeros(A.shape)
    M, L = np.block([[A, zero], [-Q, I]]), np.block([[I, G], [zero, A.mT]])
    H, mirrored = inverse(M + L) @ (M - L), inverse(M - L) @ (M + L)
    # The first has no finite image for the eigenvalue −1, and the second none for 1.
    return np.where(
        (norms(H) <= np.nan_to_num(norms(mirrored), nan=np.inf))[:, None, None], H, mirrored
    )


def without_saddle_point(equations: Equations, X: Array) -> Indices:
    """The points of a game at which its stabilizing X is not the value of the game.

    A game has a negative weight in R, and Q ≥ 0. With full information, its value needs X ≥ 0 and,
    in discrete time, as many negative eigenvalues in R + BᵀXB as in R (Hassibi, Sayed and Kailath,
    Indefinite-Quadratic Estimation and Control, 1999). Just below the least feasible γ of an H∞
    design, a stabilizing X may exist without these.
    """
    if (R := equations.R) is None:
        return np.empty(0, np.intp)
    R = R if R.strides[0] else R[:1]
    mixed = (2 * diagonals(R) < abs(R).sum(axis=2)).any(axis=1)  # by Gershgorin's theorem
    if mixed.any():
        mixed[mixed] = _negatives(R[mixed]) > 0
    points = np.flatnonzero(mixed & np.isfinite(X[:, 0, 0]))
    if not len(points):
        return points
    games, X = equations[points], X[points]
    lost: Mask = _negatives(X, PLAIN) > 0
    if equations.discrete:
        lost |= _negatives(games.weight(X)) != _negatives(games.weight(None))
    return points[lost & (_negatives(games.Q) == 0)]


def _negatives(stack: Array, tolerance: float = 1000 * EPS) -> Indices:
    """The number of eigenvalues below −`tolerance`, with the diagonal scaled to about 1."""
    sizes = abs(diagonals(stack))
    roots = np.sqrt(sizes + EPS**0.5 * sizes.max(axis=1, keepdims=True))
    roots = np.where(roots > 0, roots, 1.0)
    scaled = np.nan_to_num(stack / outer(roots, roots), posinf=0, neginf=0)
    return np.asarray((np.linalg.eigvalsh(scaled) < -tolerance).sum(axis=1))
