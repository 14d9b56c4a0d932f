"""Continuous and discrete Lyapunov equations.

The method of Bartels and Stewart solves any of them. Smith's series goes first where it is faster.
"""

from collections.abc import Callable

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import SolverError
from opinf_dask.solvers.dense import smith
from opinf_dask.solvers.dense.kernels import (
    EPS,
    congruence,
    lyapunov_operator,
    norm,
    random_symmetric,
)
from opinf_dask.solvers.dense.pencil import Form, factor_mass, forms
from opinf_dask.solvers.dense.refinement import Operator, Unreliable, solve_refined
from opinf_dask.solvers.result import Solved, unstable

#: Below this relative gap, the operator's smallest eigenvalue may be a zero blurred by rounding.
SUSPICIOUS_GAP = 1e-11


def solve_lyapunov(A: Array, Q: Array, E: Array | None = None, *, stable: bool = False) -> Solved:
    """Solve AᵀXE + EᵀXA + Q = 0.

    A need not be stable: the solution is unique if no two eigenvalues of (A, E) sum to zero.

    Parameters
    ----------
    A, Q, E
        Finite float64 matrices of shape (n, n). Q is symmetric, and E invertible or left out.

    Raises
    ------
    SolverError
        If E or the equation is singular to working precision.
    """
    if E is None and (solved := smith.solve_continuous(A, Q, stable)):
        return solved
    return _first_reliable(
        lambda form: solve_in_form(A, Q, E, form),
        A,
        E,
        False if stable else None,
        "The Lyapunov equation is singular to working precision: {}. No eigenvalue of A (with E, "
        "if given) may lie on the imaginary axis or mirror another across it. Remove undamped and "
        "rigid-body modes, or keep the parameters away from this point.",
    )


def solve_discrete_lyapunov(
    A: Array, Q: Array, E: Array | None = None, *, stable: bool = False
) -> Solved:
    """Solve AᵀXA − EᵀXE + Q = 0.

    A may be singular or unstable: the solution is unique if no two eigenvalues of (A, E) have the
    product 1. The equation is solved as it stands, since the usual bilinear map to a continuous
    one loses its accuracy near the eigenvalue −1.

    Parameters
    ----------
    A, Q, E
        Finite float64 matrices of shape (n, n). Q is symmetric, and E invertible or left out.

    Raises
    ------
    SolverError
        If E or the equation is singular to working precision.
    """
    if E is None and (solved := smith.solve_discrete(A, Q, stable)):
        return solved
    size = norm(A) * norm(A) + (1.0 if E is None else norm(E) * norm(E))

    def solve(form: Form) -> Solved:
        gap = form.stein_gap()
        if gap <= 2 * EPS:
            raise Unreliable("the product of two eigenvalues is 1")
        return _solve_probed(
            lambda X: congruence(X, A) - congruence(X, E),
            form.stein,
            size,
            Q,
            form,
            gap / max(1.0, norm(form.T) * norm(form.T)),
        )

    return _first_reliable(
        solve,
        A,
        E,
        True if stable else None,
        "The discrete Lyapunov equation is singular to working precision: {}. No eigenvalue of A "
        "(with E, if given) may lie on the unit circle or be the reciprocal of another. Remove "
        "undamped modes and integrators, or keep the parameters away from this point.",
    )


def solve_in_form(A: Array, Q: Array, E: Array | None, form: Form) -> Solved:
    """Solve AᵀXE + EᵀXA + Q = 0 with one reduction of (A, E), or raise `Unreliable`."""
    gap = form.lyapunov_gap()
    if gap <= EPS / 2 * np.abs(form.eigenvalues).max():
        raise Unreliable("two eigenvalues sum to zero")
    size = 2 * norm(A) * (1.0 if E is None else norm(E))
    return _solve_probed(
        lambda X: lyapunov_operator(A, X, E), form.lyapunov, size, Q, form, gap / norm(form.T)
    )


def _solve_probed(
    apply: Operator, invert: Operator, size: float, Q: Array, form: Form, gap: float
) -> Solved:
    # A singular equation is solvable for special Q, but never for a generic one.
    if gap < SUSPICIOUS_GAP or not Q.any():
        solve_refined(apply, invert, size, random_symmetric(Q.shape), form.method)
    return solve_refined(apply, invert, size, Q, form.method)


def _first_reliable(
    solve: Callable[[Form], Solved], A: Array, E: Array | None, discrete: bool | None, message: str
) -> Solved:
    """Try each reduction of (A, E) in turn. If none serves, put the first reason in `message`."""
    reasons = []
    with np.errstate(all="ignore"):
        for form in forms(A, E, factor_mass(E)):
            if discrete is not None and not form.margin(discrete) > 4 * EPS * norm(form.T):
                raise unstable(discrete)
            try:
                return solve(form)
            except Unreliable as reason:
                reasons.append(str(reason))
    raise SolverError(message.format(reasons[0]))
