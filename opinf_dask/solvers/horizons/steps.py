"""The flow over one short step, which doubling then extends to the horizon.

Matrices are stacks, or 2-D where all points share them. E is the identity here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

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


@dataclass(frozen=True)
class Continuous:
    """Ẋ = AᵀX + XA − XGX + Q. G is None for a linear equation."""

    A: Array
    Q: Array
    G: Array | None = None

    @cached_property
    def _rate(self) -> Array:
        """A bound on the fastest rate."""
        A, rate = self.A, np.maximum(_norm(self.A), _norm(self.A.mT))
        if A.ndim == 2 and rate > 0:  # ‖A‖₂⁴ ≤ ‖(AᵀA)²‖∞ saves a dense system a doubling or two
            gram = (A / rate).T @ (A / rate)
            rate = rate * _norm(gram @ gram) ** 0.25
        if self.G is not None:
            rate = rate + np.sqrt(_norm(self.G)) * np.sqrt(_norm(self.Q))
        return np.where(rate > 0, rate, 1.0)

    @property
    def is_shared(self) -> bool:
        """Whether all points have the same matrices."""
        return self._rate.ndim == 0 and self.Q.ndim == 2

    def steps(self, horizon: Array, extra: int) -> Array:
        """The power of two of short steps that make the horizon, doubled `extra` times more."""
        longest, _ = _SHARED_SERIES if self.is_shared else _SERIES
        needed = np.maximum(self._rate * horizon / longest, 2.0**_LEAST_HALVINGS)
        steps = np.exp2(np.ceil(np.log2(needed)) + extra)
        return np.where(np.isfinite(steps), steps, 1.0)  # such a point's flow is NaN

    def flow(self, step: Array) -> Flow:
        """The flow over a short step at each point.

        It comes from Taylor series: of exp(Ah) and its integral for a linear equation, and else of
        the exponential Φ of the Hamiltonian [[−A, G], [Q, Aᵀ]], as F = Φ₁₁⁻¹, G = FΦ₁₂ and H = Φ₂₁F
        (Davison and Maki, 1973).
        """
        A, Q, G, n = self.A, self.Q, self.G, self.A.shape[-1]
        _, terms = _SHARED_SERIES if self.is_shared else _SERIES
        scale, eye = self._rate[..., None, None], np.eye(n)
        weights = (self._rate * step) / np.arange(1.0, terms + 1)[:, None]
        for j in range(1, terms):  # several times faster than cumprod
            weights[j] *= weights[j - 1]
        if G is None:
            A = A / scale
            D = _series(A, lambda P: P @ A, weights)
            H = _series(Q / scale, lambda P: (half := P @ A) + half.mT, weights)
            return Flow(D + eye, diagonals(D).copy(), H)
        A, G, Q = np.broadcast_arrays(A, G, Q)
        M = np.block([[-A, G], [Q, A.mT]]) / scale
        D = _series(M, lambda P: P @ M, weights)
        F = stacks.inverse(D[:, :n, :n] + eye)
        drift = -np.einsum("pij,pji->pi", F, D[:, :n, :n])
        return Flow(F, drift, symmetric(D[:, n:, :n] @ F), symmetric(F @ D[:, :n, n:]))


def _norm(matrix: Array) -> Array:
    return abs(matrix).sum(axis=-1).max(axis=-1)


def _series(first: Array, following: Callable[[Array], Array], weights: Array) -> Array:
    """Σ wⱼPⱼ at each point. Terms that all points share are formed once, and summed by BLAS."""
    second = following(first)
    terms = np.empty((len(weights), *second.shape))
    terms[0], terms[1] = first, second
    for j in range(2, len(terms)):
        terms[j] = following(terms[j - 1])
    if second.ndim == 2:
        return np.tensordot(weights.T, terms, 1)
    return np.einsum("jp,jpab->pab", weights, terms)


def discrete_step(A: Array, Q: Array, B: Array, R: Array, S: Array | None, X: Array) -> Flow:
    """One step of the Riccati recursion from X + Y, as a flow of Y. All matrices are stacks."""
    # With cheap control this weight is nearly singular, and its explicit inverse would spoil K.
    weight = R + B.mT @ X @ B
    K = stacks.divide(weight, B.mT @ X @ A if S is None else B.mT @ X @ A + S.mT)
    F = A - B @ K
    # Joseph's form: an error in the gain changes the result only to second order.
    H = Q + F.mT @ X @ F + K.mT @ R @ K - (0.0 if S is None else 2 * S @ K)
    G = symmetric(B @ stacks.divide(weight, B.mT))
    return Flow(F, diagonals(A) - 1 - diagonals(B @ K), symmetric(H), G)
