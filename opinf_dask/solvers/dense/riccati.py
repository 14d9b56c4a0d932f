"""One algebraic Riccati equation: doubling, and slower ways to a first solution."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.errors import SolverError
from opinf_dask.solvers.dense.doubling import discrete_doubling_solution, doubling_solution
from opinf_dask.solvers.dense.hamiltonian import schur_solution, sign_solution
from opinf_dask.solvers.dense.kernels import LU, binary_scale, norm, product, symmetric_product
from opinf_dask.solvers.dense.lyapunov import SAFE_MARGIN, apply, lyapunov_inverses, norm_bound
from opinf_dask.solvers.dense.pencil import factor_mass, with_mass
from opinf_dask.solvers.dense.refinement import Unreliable, refined, relative
from opinf_dask.solvers.result import Solved
from opinf_dask.solvers.stacks import symmetric


@dataclass(frozen=True)
class Riccati:
    """AᵀXE + EᵀXA − ZᵀR⁻¹Z + Q = 0 with Z = BᵀXE + Sᵀ, or with EᵀXGXE as its quadratic term.

    In discrete time it is AᵀXA − EᵀXE − Zᵀ(R + BᵀXB)⁻¹Z + Q = 0 with Z = BᵀXA + Sᵀ.
    """

    A: Array
    Q: Array
    E: Array | None = None
    B: Array | None = None
    R: Array | None = None
    S: Array | None = None
    G: Array | None = None
    discrete: bool = False

    @np.errstate(all="ignore")
    def solve(self) -> Solved:
        """The stabilizing solution by doubling, corrected by Newton's method if need be.

        Raises
        ------
        Unreliable
            Unless R is positive definite, and the closed loop plainly stable and well conditioned.
        """
        if not self.Q.any() or (self.R is not None and lapack.dpotrf(self.R)[1]):
            raise Unreliable("Q is zero, or R is not positive definite")
        A, G, Q, unit = self._standard_form()
        double = discrete_doubling_solution if self.discrete else doubling_solution
        X, safely_stable = double(A, G, Q)
        X, method = unit * with_mass(X, self._mass), "doubling"
        del A, G, Q
        residual, terms = map(norm, self._left_side(X))
        if not (safely_stable and relative(residual, terms) <= 4 * len(X) * EPS):
            loop = self.A - product(*self._feedback(X)[:2])
            inverse = next(lyapunov_inverses(loop, self.E, self.discrete), None)
            # Near a double root the margin is about √EPS.
            if inverse is None or not (inverse.margin or 0.0) > SAFE_MARGIN / 10:
                raise Unreliable("the closed loop is not plainly stable")
            size, method = norm_bound(loop, self.E, self.discrete), "doubling+newton"
            X, residual = refined(X, lambda X: self._left_side(X)[0], inverse.solve, size)
        return Solved(X, None, relative(residual, norm(self.Q)), method)

    def first_solutions(self) -> Iterator[Array]:
        """X by each method that finds one, the most promising first. None of them is checked."""
        for method in [None] if self.discrete else [schur_solution, sign_solution]:
            with suppress(SolverError):
                if method is None:
                    yield self._by_qz()
                else:
                    A, G, Q, unit = self._standard_form()
                    yield unit * with_mass(method(A, G, Q), self._mass)

    @cached_property
    def _mass(self) -> LU | None:
        return factor_mass(self.E)

    def _feedback(self, X: Array) -> tuple[Array, Array, Array]:
        """B, the gain K and Z, so that the quadratic term is ZᵀK. G counts as I·G."""
        XE = X if self.E is None or self.discrete else product(X, self.E)
        if self.B is None or self.R is None:
            assert self.G is not None
            return np.eye(len(X)), product(self.G, XE), XE
        Z, weight = product(self.B.T, XE), self.R
        if self.discrete:
            Z, weight = product(Z, self.A), weight + symmetric_product(Z, self.B)
        Z = Z if self.S is None else Z + self.S.T
        return self.B, LU.of(weight).solve(Z), Z

    def _left_side(self, X: Array) -> tuple[Array, Array]:
        """The residual, and the norms of its terms."""
        _, K, Z = self._feedback(X)
        linear, quadratic = apply(self.A, self.E, self.discrete, X), symmetric_product(Z.T, K)
        return linear - quadratic + self.Q, np.array([norm(linear), norm(quadratic), norm(self.Q)])

    def _standard_form(self) -> tuple[Array, Array, Array, float]:
        """A, G and Q of the equation without E and S that EᵀXE / unit solves, and that unit."""
        A, G, Q, mass = self.A, self.G, self.Q, self._mass
        if self.B is not None and self.R is not None:
            weight = LU.of(self.R)
            G = symmetric_product(self.B, weight.solve(self.B.T))
            if self.S is not None:
                K = weight.solve(self.S.T)
                A, Q = A - product(self.B, K), Q - symmetric_product(self.S, K)
        assert G is not None
        if mass is not None:
            A, G = mass.solve(A), symmetric(mass.solve(mass.solve(G).T))
        a, g, q = norm(A), norm(G), norm(Q)
        if not np.isfinite([a, g, q]).all():
            raise Unreliable("the terms overflow")
        # Units of time and of X in which G and Q are of one size, and no matrix is much above 1.
        rate = 1.0 if self.discrete else binary_scale(max(a, np.sqrt(g) * np.sqrt(q)))
        unit = binary_scale(np.sqrt(q) / np.sqrt(g) if g and q else rate / g if g else q / rate)
        return A / rate, G * unit / rate, Q / unit / rate, unit

    def _by_qz(self) -> Array:
        """By the extended pencil, which inverts no R.

        See Van Dooren, A generalized eigenvalue approach for solving Riccati equations, SIAM J.
        Sci. Stat. Comput., 1981.
        """
        assert self.B is not None
        assert self.R is not None
        length = binary_scale(norm(self.B))
        unit = binary_scale(max(float(np.abs(self.Q).max()), norm(self.R) / length / length))
        B, S = self.B / length, None if self.S is None else self.S / length / unit
        Q, R = symmetric(self.Q) / unit, symmetric(self.R) / length / length / unit
        try:
            return unit * scipy.linalg.solve_discrete_are(
                self.A, B, Q, R, self.E, S, balanced=False
            )
        except (ValueError, np.linalg.LinAlgError):
            raise Unreliable("the pencil has eigenvalues on the unit circle") from None
