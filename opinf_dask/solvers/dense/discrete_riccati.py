"""The discrete algebraic Riccati equation: doubling, else the QZ method, then Newton."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy.linalg

from opinf_dask.common.arrays import Array
from opinf_dask.solvers.dense.doubling import discrete_doubling_solution
from opinf_dask.solvers.dense.kernels import (
    EPS,
    LU,
    binary_scale,
    congruence,
    norm,
    product,
    random_symmetric,
    symmetric_part,
    symmetric_product,
)
from opinf_dask.solvers.dense.newton import stabilizing_solution
from opinf_dask.solvers.dense.pencil import factor_mass, with_mass
from opinf_dask.solvers.dense.refinement import Unreliable, rescaled
from opinf_dask.solvers.dense.units import Units, candidates
from opinf_dask.solvers.result import Solved


def solve_discrete_riccati(
    A: Array, B: Array, R: Array, Q: Array, S: Array | None = None, E: Array | None = None
) -> Solved:
    """Find the stabilizing solution of AᵀXA − EᵀXE − (AᵀXB + S)(R + BᵀXB)⁻¹(BᵀXA + Sᵀ) + Q = 0.

    That is the X for which every eigenvalue of (A − BK, E) is inside the unit circle, with the
    gain K = (R + BᵀXB)⁻¹(BᵀXA + Sᵀ). A may be singular or unstable, and R singular as long as
    R + BᵀXB is not. B and S have shape (n, m). Otherwise as `solve_riccati`.
    """
    return stabilizing_solution(_Discrete(A, B, R, Q, np.zeros(B.shape) if S is None else S, E))


@dataclass(frozen=True)
class _Discrete:
    A: Array
    B: Array
    R: Array
    Q: Array
    S: Array
    E: Array | None

    discrete: ClassVar = True
    methods: ClassVar = ("doubling", "shifted doubling", "qz", "unbalanced qz")

    @cached_property
    def mass(self) -> LU | None:
        return factor_mass(self.E)

    def first_solution(self, method: str) -> tuple[Array, bool]:
        A, B, R, Q, S, mass = self.A, self.B, self.R, self.Q, self.S, self.mass
        if method.endswith("qz"):
            return self._by_qz(method == "qz"), False
        if mass is not None:
            # EᵀXE solves the equation in which E is the identity, with these A and B.
            A, B = mass.solve(A), mass.solve(B)
        start = np.zeros(A.shape)
        if method == "shifted doubling":
            # X − start solves an equation whose R is invertible, and whose Q sees every mode.
            start = self._guess(B) * np.eye(len(A))
            R, S = R + congruence(start, B), S + product(A.T, product(start, B))
            Q = Q + congruence(start, A) - start
        weight = _factored(R)
        K, G = weight.solve(S.T), symmetric_product(B, weight.solve(B.T))
        A, Q = A - product(B, K), Q - symmetric_product(S, K)
        unit = binary_scale(norm(Q))
        X, safely_stable = discrete_doubling_solution(A, G * unit, Q / unit)
        return with_mass(rescaled(X, unit) + start, mass), safely_stable

    def _guess(self, B: Array) -> float:
        """The size of X: that of Q, or of what it costs to steer."""
        steering = norm(self.R) / norm(B) / norm(B) if B.any() else 0.0
        return binary_scale(max(float(np.abs(self.Q).max()), steering))

    def _by_qz(self, balanced: bool) -> Array:
        unit, length = self._guess(self.B), binary_scale(norm(self.B))
        B, S = self.B / length, self.S / length / unit
        Q, R = symmetric_part(self.Q) / unit, symmetric_part(self.R) / length / length / unit
        try:
            X = scipy.linalg.solve_discrete_are(self.A, B, Q, R, self.E, S, balanced)
        except (ValueError, np.linalg.LinAlgError):
            raise Unreliable("its pencil has eigenvalues on the unit circle") from None
        return rescaled(with_mass(X, None), unit)

    def _gain(self, X: Array) -> tuple[Array, LU]:
        """K, and the factors of R + BᵀXB."""
        BX = product(self.B.T, X)
        weight = _factored(self.R + symmetric_product(BX, self.B))
        return weight.solve(product(BX, self.A) + self.S.T), weight

    def terms(self, X: Array) -> tuple[Array, Array]:
        # In the closed loop's terms, a very unstable A causes no cancellation.
        K = self._gain(X)[0]
        linear = congruence(X, self.A - product(self.B, K)) - congruence(X, self.E)
        half = product(self.S - product(K.T, self.R) / 2, K)
        return linear, half + half.T

    def closed_loop(self, X: Array) -> Array:
        return self.A - product(self.B, self._gain(X)[0])

    def curvature(self, X: Array, change: Array) -> Array:
        K, weight = self._gain(X)
        pull = product(product(self.B.T, change), self.A - product(self.B, K))
        return symmetric_product(pull.T, weight.solve(pull))

    def rounding(self, X: Array, seed: int) -> Array:
        noise = 4 * EPS * random_symmetric(X.shape, seed)
        half = product((noise * self.A).T, product(X, self.closed_loop(X)))
        return half + half.T + noise * (self.Q + self.terms(X)[1] + congruence(X, self.E))

    def size(self, X: Array) -> float:
        gain, e = norm(self._gain(X)[0]), 1.0 if self.E is None else norm(self.E)
        a = norm(self.A) + norm(self.B) * gain
        return (
            (a * a + e * e) * norm(X) + norm(self.Q) + gain * (gain * norm(self.R) + norm(self.S))
        )

    def in_units(self, units: Units) -> "_Discrete":
        B, S = self.B * units.left[:, None], self.S * units.right[:, None]
        return _Discrete(
            units.pencil(self.A), B, self.R, units.constant(self.Q), S, units.pencil(self.E)
        )

    def other_units(self, failed: bool) -> Iterator[Units]:
        # However cheap, an input moves a state by no more than its own size in one step.
        weights = np.abs(self.R.diagonal()) + np.abs(self.Q.diagonal()) @ self.B**2
        inputs = np.abs(self.B / np.sqrt(np.where(weights > 0, weights, np.inf))).max(axis=1)
        return candidates(self.A, self.E, self.Q, inputs, True, failed)


def _factored(weight: Array) -> LU:
    factors = LU.of(weight)
    if not factors.rcond > 4 * EPS:
        raise Unreliable("R + BᵀXB is singular")
    return factors
