"""The continuous algebraic Riccati equation: doubling, else the Schur method, then Newton."""

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import SolverError
from opinf_dask.solvers.dense.doubling import doubling_solution
from opinf_dask.solvers.dense.hamiltonian import schur_solution
from opinf_dask.solvers.dense.kernels import EPS, binary_scale, norm, symmetric_part
from opinf_dask.solvers.dense.newton import Equation, newton_solution
from opinf_dask.solvers.dense.pencil import factor_mass
from opinf_dask.solvers.dense.refinement import Unreliable, relative, rescaled
from opinf_dask.solvers.result import Solved


@np.errstate(all="ignore")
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
        a tiny Q however accurate X is. For Q = 0 it is taken over the norm of the other terms.

    Raises
    ------
    SolverError
        If E is singular, or there is no stabilizing solution that double precision can resolve.
    """
    equation = Equation(A, G, Q, E, factor_mass(E))
    reasons = []
    for method in ("doubling", "schur", "unbalanced schur"):
        try:
            X, safely_stable = _first_solution(equation, method)
            residual, terms = equation.residual(X)
            if not (safely_stable and relative(norm(residual), terms) <= 4 * len(A) * EPS):
                X, residual, terms = newton_solution(equation, X, residual)
                method += "+newton"
        except Unreliable as reason:
            reasons.append(str(reason))
        else:
            return Solved(X, None, relative(norm(residual), norm(Q) or terms), method)
    raise SolverError(
        "The Riccati equation has no stabilizing solution, or none that double precision can "
        f"resolve: {reasons[1]}. The inputs must reach every mode of A that is not stable, and Q "
        "must weigh every mode on the imaginary axis. Add inputs or damping, or keep the "
        "parameters away from this point."
    )


def _first_solution(equation: Equation, method: str) -> tuple[Array, bool]:
    """X by the named method, and whether its closed loop is already known to be safely stable."""
    A, G, Q, mass = equation.A, equation.G, equation.Q, equation.mass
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
    else:
        X, safely_stable = schur_solution(A, G, Q, balance=method == "schur"), False
    if mass is not None:
        X = symmetric_part(mass.solve(mass.solve(X, transposed=True).T, transposed=True))
    if not np.isfinite(X).all():
        raise Unreliable("the solution overflows")
    return rescaled(X, unit), safely_stable
