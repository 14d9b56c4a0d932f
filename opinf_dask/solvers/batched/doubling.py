"""First solutions of Riccati equations, for Newton's method to check and refine."""

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.inverses import typical_rate
from opinf_dask.solvers.batched.rules import DOUBLINGS, NEGLIGIBLE
from opinf_dask.solvers.stacks import binary, inverse, norms, per_point, symmetric


def doubled(equations: Equations, start: Array | None = None, steps: int = DOUBLINGS) -> Array:
    """X by the structure-preserving doubling algorithm, and NaN where it does not converge.

    `dense.doubling` has the formulas. From zero it needs R to be invertible, and Q to see every
    unstable mode. From a `definite_start` it needs neither.
    """
    (A, G, Q), I = standard_form(equations, start), np.eye(equations.n)
    if not equations.discrete:
        A, G, Q = _cayley(A, G, Q)
    X, points = np.full(Q.shape, np.nan), np.arange(len(Q))
    for _ in range(steps):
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
    return symmetric(X if start is None else X + start)


def _cayley(A: Array, G: Array, Q: Array) -> tuple[Array, Array, Array]:
    """The matrices of the discrete equation that has the continuous one's solution."""
    I = np.eye(A.shape[-1])
    # Off the mean by a little, which for a single unstable state may be the eigenvalue itself.
    shift = per_point(1.1 * typical_rate(np.block([[A, G], [Q, -A.mT]])), A)
    shifted = A - shift * I
    back = inverse(shifted)
    W = inverse(shifted + G @ back.mT @ Q)
    return I + 2 * shift * W, 2 * shift * W @ G @ back.mT, 2 * shift * W.mT @ Q @ back


def standard_form(equations: Equations, start: Array | None) -> tuple[Array, Array, Array]:
    """A, G and Q of the equations without E and S that X − `start` solves. None is zero."""
    A, Q = equations.A, equations.Q
    if start is not None or equations.S is not None:
        X = np.zeros(Q.shape) if start is None else start
        linear = equations.linearized(X)
        A, Q = linear.equations.A, linear.residual(X)
    return equations.over_mass(A), equations.input_weight(start), equations.reduced(Q)


def definite_start(equations: Equations) -> Array:
    """A small multiple of the identity, for balanced equations.

    It is a millionth of the likely size of X, which is that of Q or of what it costs to steer.
    """
    if equations.discrete:
        assert equations.B is not None
        assert equations.R is not None
        steering = norms(equations.R) / norms(equations.B) ** 2
        size = norms(equations.Q) + np.nan_to_num(steering, posinf=0)
    else:
        A, G, Q = map(norms, standard_form(equations, None))
        size = np.sqrt(Q / G) + A / G
    return per_point(binary(1e-6 * size), equations.Q) * np.eye(equations.n)
