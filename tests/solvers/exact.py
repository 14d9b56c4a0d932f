"""Solutions in 120-digit arithmetic, as the truth for equations that defeat double precision."""

from decimal import Context, Decimal, localcontext
from functools import wraps

import numpy as np
import scipy.linalg

wide = np.vectorize(lambda x: Decimal(float(x)), otypes=[object])


def precise(function):
    @wraps(function)
    def in_context(*arguments):
        with localcontext(Context(prec=120)):
            return function(*arguments)

    return in_context


def solve(K, b):
    rows = np.column_stack([K, b])
    for j in range(len(K)):
        pivot = j + np.argmax(np.abs(rows[j:, j]))
        rows[[j, pivot]] = rows[[pivot, j]]
        rows[j] /= rows[j, j]
        for i in np.flatnonzero(rows[:, j]):
            if i != j:
                rows[i] -= rows[i, j] * rows[j]
    return rows[:, len(K) :]


def operator(A, E, discrete):
    if discrete:
        return np.kron(A.T, A.T) - np.kron(E.T, E.T)
    return np.kron(A.T, E.T) + np.kron(E.T, A.T)


@precise
def lyapunov(A, Q, E=None, discrete=False):
    K = operator(wide(A), wide(np.eye(len(A)) if E is None else E), discrete)
    return solve(K, -wide(Q).ravel()).reshape(Q.shape).astype(float)


@precise
def coupled(A, Q, coupling):
    eye, size = wide(np.eye(len(A[0]))), A[0].size
    K = np.kron(wide(coupling), np.kron(eye, eye))
    for i, Ai in enumerate(A):
        K[i * size : (i + 1) * size, i * size : (i + 1) * size] += operator(wide(Ai), eye, False)
    return solve(K, -wide(Q).ravel()).reshape(np.shape(Q)).astype(float)


@precise
def riccati(X, A, B, Q, E=None, discrete=False):
    """The root, for R = I, that Newton's method reaches from X. It has to be stabilizing."""
    n, m = B.shape
    X, A, B, Q, E, R = map(wide, (X, A, B, Q, np.eye(n) if E is None else E, np.eye(m)))
    for _ in range(4):
        K = solve(R + B.T @ X @ B, B.T @ X @ A) if discrete else B.T @ X @ E
        sides = np.column_stack([(Q + K.T @ K).ravel(), wide(np.eye(n)).ravel()])
        X, P = solve(operator(A - B @ K, E, discrete), -sides).T.reshape(2, n, n)
    while len(P):
        assert P[0, 0] > 0, "not the stabilizing root"
        P = P[1:, 1:] - np.outer(P[1:, 0], P[0, 1:]) / P[0, 0]
    return X.astype(float)


def entrywise_error(X, truth):
    """The largest error of an entry, beside the sizes of its two states."""
    sizes = np.sqrt(np.abs(truth.diagonal(axis1=-2, axis2=-1)))
    return np.max(np.abs(X - truth) / sizes[..., None] / sizes[..., None, :])


def weakly_controllable(n, m, seed):
    """A random (A, B), half unstable, with X and K for Q = I by Newton in extended precision."""
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((n, n)) / np.sqrt(n), rng.standard_normal((n, m))
    X = scipy.linalg.solve_continuous_are(A, B, np.eye(n), np.eye(m)).astype(np.longdouble)
    for _ in range(6):
        K = B.T @ X
        loop, left = (M.astype(float) for M in (A - B @ K, A.T @ X + X @ A - K.T @ K + np.eye(n)))
        step = scipy.linalg.solve_continuous_lyapunov(loop.T, -left)
        X += (step + step.T) / 2
    return A, B, X.astype(float), (B.T @ X).astype(float)
