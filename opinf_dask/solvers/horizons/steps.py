"""The flow over one short step, which doubling then extends to the horizon.

Matrices are stacks, or 2-D where all points share them. E is the identity here.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import factorial

from opinf_dask.common.arrays import Array
from opinf_dask.solvers import stacks
from opinf_dask.solvers.horizons.flows import Flow
from opinf_dask.solvers.stacks import diagonals, symmetric

# A step spans at most this share of the fastest time scale. The Lyapunov operator is twice as fast
# as A, so the first term that a series leaves out is (1/4)¹² / 13! = 1e-17 of the first.
_SERIES = 1 / 8, 12
# Terms that all points share cost next to nothing, so their step is longer: 2²³ / 24! = 1e-17.
_SHARED_SERIES = 1.0, 23
# The far end of a chain of integrators moves like a high power of t, which no short series holds.
# Each halving of the step takes three digits from that entry's error.
_LEAST_HALVINGS = 2


def continuous_step(
    A: Array, Q: Array, G: Array | None, horizon: Array, extra: int
) -> tuple[Flow, Array]:
    """The flow of Ẋ = AᵀX + XA − XGX + Q over a short step, and how many make the horizon.

    It comes from Taylor series: of exp(Ah) and its integral for a linear equation, and otherwise of
    the exponential Φ of the Hamiltonian [[−A, G], [Q, Aᵀ]], as F = Φ₁₁⁻¹, G = FΦ₁₂ and H = Φ₂₁F
    (Davison and Maki, IEEE Trans. Automatic Control, 1973). The step is halved `extra` times more.
    """
    n, rate = A.shape[-1], np.maximum(_norm(A), _norm(A.mT))
    rate = rate if G is None else rate + np.sqrt(_norm(G)) * np.sqrt(_norm(Q))
    rate = np.where(rate > 0, rate, 1.0)
    longest, terms = _SHARED_SERIES if np.ndim(rate) == 0 and Q.ndim == 2 else _SERIES
    halvings = np.ceil(np.log2(np.maximum(rate * horizon / longest, 2.0**_LEAST_HALVINGS)))
    steps = np.exp2(halvings + extra)
    scale, eye = rate[..., None, None], np.eye(n)
    weights = np.vander(rate * horizon / steps, terms + 1, increasing=True)[:, 1:]
    weights /= factorial(np.arange(1, terms + 1))
    steps = np.where(np.isfinite(steps), steps, 1.0)  # such a point's flow is NaN
    if G is None:
        A = A / scale
        D = _series(A, lambda P: P @ A, weights)
        H = _series(Q / scale, lambda P: 2 * symmetric(P @ A), weights)
        return Flow(D + eye, diagonals(D).copy(), H), steps
    A, G, Q = np.broadcast_arrays(A, G, Q)
    M = np.block([[-A, G], [Q, A.mT]]) / scale
    D = _series(M, lambda P: P @ M, weights)
    F = stacks.inverse(D[:, :n, :n] + eye)
    drift = -np.einsum("pij,pji->pi", F, D[:, :n, :n])
    return Flow(F, drift, symmetric(D[:, n:, :n] @ F), symmetric(F @ D[:, :n, n:])), steps


def _norm(matrix: Array) -> Array:
    return abs(matrix).sum(axis=-1).max(axis=-1)


def _series(first: Array, following: Callable[[Array], Array], weights: Array) -> Array:
    """Σ wⱼPⱼ at each point. Terms that all points share are formed once, and summed by BLAS."""
    terms = [first]
    for _ in range(weights.shape[1] - 1):
        terms.append(following(terms[-1]))
    if terms[-1].ndim == 2:
        return np.tensordot(weights, terms, 1)
    return np.einsum("pj,jpab->pab", weights, np.broadcast_arrays(*terms))


def discrete_step(A: Array, Q: Array, B: Array, R: Array, S: Array | None, X: Array) -> Flow:
    """One step of the Riccati recursion from X + Y, as a flow of Y. All matrices are stacks."""
    inverse = stacks.inverse(R + B.mT @ X @ B)
    K = inverse @ (B.mT @ X @ A if S is None else B.mT @ X @ A + S.mT)
    F = A - B @ K
    # Joseph's form: an error in the gain changes the result only to second order.
    H = Q + F.mT @ X @ F + K.mT @ R @ K - (0.0 if S is None else 2 * S @ K)
    return Flow(F, diagonals(A) - 1 - diagonals(B @ K), symmetric(H), symmetric(B @ inverse @ B.mT))
