"""The continuous algebraic Riccati equation: doubling, else the Schur method, then Newton."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import SolverError
from opinf_dask.solvers.dense.doubling import doubling_solution
from opinf_dask.solvers.dense.hamiltonian import schur_solution, sign_solution
from opinf_dask.solvers.dense.kernels import (
    EPS,
    LU,
    binary_scale,
    congruence,
    lyapunov_operator,
    norm,
    product,
    random_symmetric,
    symmetric_part,
    symmetric_product,
)
from opinf_dask.solvers.dense.newton import stabilizing_solution, times_mass
from opinf_dask.solvers.dense.pencil import factor_mass, with_mass
from opinf_dask.solvers.dense.refinement import rescaled
from opinf_dask.solvers.dense.units import Units, candidates
from opinf_dask.solvers.result import Solved


def solve_riccati(A: Array, G: Array, Q: Array, E: Array | None = None) -> Solved:
    """Find the stabilizing solution of AᵀXE + EᵀXA − EᵀXGXE + Q = 0.

    That is the X for which every eigenvalue of (A − GXE, E) has a negative real part. A may be
    unstable, and G and Q indefinite.

    Parameters
    ----------
    A, G, Q, E
        Finite float64 matrices of shape (n, n). G and Q are symmetric, and E invertible or left
        out.

    Returns
    -------
    Solved
        For unstable A the solution does not shrink with Q, so the residual over ‖Q‖ is large for
        a tiny Q however accurate X is. For Q = 0 it is taken over the norm of the quadratic term.

    Raises
    ------
    SolverError
        If E is singular, or there is no stabilizing solution that double precision can resolve.
    """
    return stabilizing_solution(_Continuous(A, G, Q, E))


def solve_continuous_riccati(
    A: Array, B: Array, R: Array, Q: Array, S: Array | None = None, E: Array | None = None
) -> Solved:
    """Find the stabilizing solution of AᵀXE + EᵀXA − (EᵀXB + S)R⁻¹(BᵀXE + Sᵀ) + Q = 0.

    B and S have shape (n, m), and R is symmetric and invertible. Otherwise as `solve_riccati`,
    but more accurate where X is large in directions that the inputs hardly reach.
    """
    weight = LU.of(R)
    if not weight.rcond > 4 * EPS:
        raise SolverError("R is singular to working precision. Give every input a weight.")
    factors = B, weight.solve(B.T)
    rest = Q
    if S is not None:
        K = weight.solve(S.T)
        A, rest = A - product(B, K), Q - symmetric_product(S, K)
    solved = stabilizing_solution(_Continuous(A, symmetric_product(*factors), rest, E, factors))
    share = norm(rest) / norm(Q) if rest.any() and Q.any() else 1.0
    return replace(solved, residual=share * solved.residual)


@dataclass(frozen=True)
class _Continuous:
    A: Array
    G: Array
    Q: Array
    E: Array | None
    #: B and R⁻¹Bᵀ. Unlike their product G, they keep its rank through rounding.
    factors: tuple[Array, Array] | None = None

    discrete: ClassVar = False
    methods: ClassVar = ("doubling", "schur", "unbalanced schur", "sign", "open loop")

    @cached_property
    def mass(self) -> LU | None:
        return factor_mass(self.E)

    def first_solution(self, method: str) -> tuple[Array, bool]:
        A, G, Q, mass = self.A, self.G, self.Q, self.mass
        if method == "open loop":
            return np.zeros(A.shape), False
        if mass is not None:
            # EᵀXE solves the equation in which E is the identity, with these A and G.
            A, G = mass.solve(A), symmetric_part(mass.solve(mass.solve(G).T))
        a, g, q = norm(A), norm(G), norm(Q)
        if not np.isfinite([a, g, q]).all():
            raise SolverError("The Riccati equation's terms overflow. Rescale the model's units.")
        # Units of time and of X in which G and Q are of one size, and no matrix is much above 1.
        rate = binary_scale(max(a, np.sqrt(g) * np.sqrt(q)))
        unit = binary_scale(np.sqrt(q) / np.sqrt(g) if g and q else rate / g if g else q / rate)
        A, G, Q = A / rate, G * unit / rate, Q / unit / rate
        if method == "doubling":
            X, safely_stable = doubling_solution(A, G, Q)
        elif method == "sign":
            X, safely_stable = sign_solution(A, G, Q), False
        else:
            X, safely_stable = schur_solution(A, G, Q, balance=method == "schur"), False
        return rescaled(with_mass(X, mass), unit), safely_stable

    def _quadratic(self, XE: Array) -> Array:
        if self.factors is None:
            return congruence(self.G, XE)
        return symmetric_product(product(XE.T, self.factors[0]), product(self.factors[1], XE))

    def terms(self, X: Array) -> tuple[Array, Array]:
        XE = times_mass(X, self.E)
        return lyapunov_operator(self.A, XE), self._quadratic(XE)

    def closed_loop(self, X: Array) -> Array:
        pull = times_mass(X, self.E)
        for factor in reversed(self.factors or (self.G,)):
            pull = product(factor, pull)
        return self.A - pull

    def curvature(self, X: Array, change: Array) -> Array:
        return self._quadratic(times_mass(change, self.E))

    def rounding(self, X: Array, seed: int) -> Array:
        noise = 4 * EPS * random_symmetric(X.shape, seed)
        factors = self.factors and (noise[:, :1] * self.factors[0], self.factors[1])
        changed = _Continuous(noise * self.A, noise * self.G, noise * self.Q, self.E, factors)
        linear, quadratic = changed.terms(X)
        return linear + quadratic + changed.Q

    def size(self, X: Array) -> float:
        size = norm(X) * (1.0 if self.E is None else norm(self.E))
        return (2 * norm(self.A) + norm(self.G) * size) * size + norm(self.Q)

    def in_units(self, units: Units) -> "_Continuous":
        G = self.G * np.outer(units.left, units.left)
        factors = self.factors and (
            self.factors[0] * units.left[:, None],
            self.factors[1] * units.left,
        )
        return _Continuous(
            units.pencil(self.A), G, units.constant(self.Q), units.pencil(self.E), factors
        )

    def other_units(self, failed: bool) -> Iterator[Units]:
        return candidates(self.A, self.E, self.Q, np.sqrt(np.abs(self.G.diagonal())), False, failed)
