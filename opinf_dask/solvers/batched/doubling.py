"""First solutions of Riccati equations, for Newton's method to check and refine."""

from contextlib import suppress

import numpy as np

from opinf_dask.common.arrays import Array, Mask
from opinf_dask.errors import SolverError
from opinf_dask.solvers import dense
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.inverses import typical_rate
from opinf_dask.solvers.batched.rules import DOUBLINGS, EPS, NEGLIGIBLE
from opinf_dask.solvers.batched.stacks import eigenpairs, inverse, norms, per_point, symmetric

# A distance between eigenvalues, relative to their matrix, that rounding does not explain.
_PLAIN = 1e-5


def doubled(equations: Equations, extra_weight: float = 0.0) -> Array:
    """X by the structure-preserving doubling algorithm, and NaN where it does not converge.

    It needs Q to see every unstable mode. An `extra_weight` on all states sees to that, at the
    price of an X that is only a stabilizing start.
    """
    A, G, Q = _without_cross_term(equations)
    A, Q, I = equations.over_mass(A), equations.reduced(Q), np.eye(equations.n)
    if extra_weight:
        rate = 1.0 if equations.discrete else norms(A)
        Q = Q + per_point(extra_weight * (norms(Q) + rate**2 / norms(G)), Q) * I
    if not equations.discrete:
        A, G, Q = _cayley(A, G, Q)
    X, points = np.full(Q.shape, np.nan), np.arange(len(Q))
    for _ in range(DOUBLINGS):
        size = norms(A)
        X[points[size <= NEGLIGIBLE]] = Q[size <= NEGLIGIBLE]
        if not (going := (size > NEGLIGIBLE) & (size < 1e100)).all():
            points, A, G, Q = points[going], A[going], G[going], Q[going]
        if not len(points):
            break
        W = inverse(G @ Q + I)
        WA = W @ A
        following, Q = A @ WA, Q + A.mT @ (Q @ WA)
        if (norms(following) > NEGLIGIBLE).any():
            G = G + A @ (W @ G) @ A.mT
        A = following
    return symmetric(X)


def _cayley(A: Array, G: Array, Q: Array) -> tuple[Array, Array, Array]:
    """The matrices of the discrete equation that has the continuous one's solution."""
    I = np.eye(A.shape[-1])
    # Off the mean by a little, which for a single unstable state may be the eigenvalue itself.
    shift = per_point(1.1 * typical_rate(np.block([[A, G], [Q, -A.mT]])), A)
    shifted = A - shift * I
    back = inverse(shifted)
    W = inverse(shifted + G @ back.mT @ Q)
    return I + 2 * shift * W, 2 * shift * W @ G @ back.mT, 2 * shift * W.mT @ Q @ back


def _without_cross_term(equations: Equations) -> tuple[Array, Array, Array]:
    """A, G and Q of the same equations with S = 0."""
    A, Q, B, R, S = equations.A, equations.Q, equations.B, equations.R, equations.S
    if B is not None and R is not None and S is not None:
        K = inverse(R) @ S.mT
        A, Q = A - B @ K, Q - symmetric(S @ K)
    return A, equations.input_weight, Q


def hopeless(equations: Equations) -> Mask:
    """Where there is plainly no stabilizing solution, which the dense solvers are slow to admit.

    Either the inputs miss an unstable mode, or the Hamiltonian has an imaginary eigenvalue.
    """
    A, G, Q = _without_cross_term(equations)
    A, Q, rounding = equations.over_mass(A), equations.reduced(Q), 2 * equations.n * EPS
    poles, left = eigenpairs(np.linalg.eig, A.mT)
    growth = abs(poles) - 1 if equations.discrete else poles.real
    missed = np.linalg.norm(G @ left, axis=1) <= rounding * norms(G)[:, None]
    found = (missed & (growth > _PLAIN * norms(A)[:, None])).any(axis=1)
    if equations.discrete:
        return np.asarray(found)
    H = np.block([[A, G], [Q, -A.mT]])
    values = eigenpairs(np.linalg.eig, H)[0] / norms(H)[:, None]
    # Off the axis, an eigenvalue would have its mirror image beside it.
    alone = (abs(values[:, None] - values[..., None]) < _PLAIN).sum(axis=1) == 1
    return np.asarray(found | (alone & (abs(values.real) < 100 * rounding)).any(axis=1))


def one_by_one(equations: Equations) -> Array:
    """X by the dense solvers, and NaN where they find none."""
    X = np.full(equations.Q.shape, np.nan)
    solve = dense.solve_discrete_riccati if equations.discrete else dense.solve_continuous_riccati
    for k in range(len(X)):
        point = {name: matrix[k] for name, matrix in equations.matrices.items()}
        with suppress(SolverError):
            X[k] = (dense.solve_riccati if "G" in point else solve)(**point).core
    return X
