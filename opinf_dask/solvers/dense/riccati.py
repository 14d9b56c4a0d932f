"""The continuous algebraic Riccati equation."""

import numpy as np

from opinf_dask.errors import SolverError
from opinf_dask.solvers.dense.doubling import doubling_solution
from opinf_dask.solvers.dense.hamiltonian import schur_solution
from opinf_dask.solvers.dense.kernels import norm, product, symmetric_part
from opinf_dask.solvers.dense.pencil import factor_mass, forms
from opinf_dask.solvers.dense.refinement import Unreliable, relative, require_certain
from opinf_dask.solvers.result import Array, Solved


def solve_riccati(A: Array, G: Array, Q: Array, E: Array | None = None) -> Solved:
    """Find the stabilizing solution of AᵀXE + EᵀXA − EᵀXGXE + Q = 0."""
    mass = factor_mass(E)

    def residual(X: Array) -> tuple[Array, Array, float]:
        XE = X if E is None else product(X, E)
        feedback = product(G, XE)
        linear, quadratic = product(A.T, XE), product(XE.T, feedback)
        terms = 2 * norm(linear) + norm(quadratic) + norm(Q)
        return symmetric_part(2 * linear - quadratic + Q), A - feedback, terms

    with np.errstate(all="ignore"):
        F, K = (A, G) if mass is None else (mass.solve(A), mass.solve(mass.solve(G).T))
        for method in ("doubling", "schur"):
            try:
                if method == "doubling":
                    X, steps = doubling_solution(F, K, Q)
                else:
                    unit = np.sqrt(norm(Q) / norm(K)) if Q.any() and K.any() else 1.0
                    X, steps = schur_solution(F, K, Q, unit), 99
                if mass is not None:
                    X = symmetric_part(mass.solve(mass.solve(X, True).T, True))
                R, closed, terms = residual(X)
                change = 0.0 if steps < 15 and norm(R) <= 1e-13 * terms else np.inf
                for _ in range(12):
                    if change < 1e-10:
                        break
                    form = next(forms(closed, E, mass))
                    if not form.eigenvalues.real.max() < 0:
                        raise Unreliable("the closed loop is not stable")
                    correction = form.lyapunov(R)
                    X -= correction
                    change = relative(norm(correction), norm(X))
                    R, closed, terms = residual(X)
                require_certain(change)
                return Solved(X, None, relative(norm(R), norm(Q) or terms), method)
            except Unreliable as error:
                reason = str(error)
    raise SolverError(
        f"The Riccati equation has no stabilizing solution: {reason}. Every unstable mode must be "
        "controllable, and every mode on the imaginary axis also be seen by Q."
    )
