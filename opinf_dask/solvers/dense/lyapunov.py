"""Continuous and discrete Lyapunov equations.

The method of Bartels and Stewart solves any of them. Smith's series goes first where it is faster.
"""

from collections.abc import Callable
from functools import partial

from opinf_dask.common.arrays import Array
from opinf_dask.errors import SolverError
from opinf_dask.solvers.dense import smith
from opinf_dask.solvers.dense.operators import Inverse, LyapunovOperator, NotStable
from opinf_dask.solvers.dense.pencil import factor_mass
from opinf_dask.solvers.dense.refinement import Attempt, Unreliable, first_of
from opinf_dask.solvers.dense.units import Units, candidates, solve_in_any_units
from opinf_dask.solvers.result import Solved, unstable

SINGULAR = (
    "The Lyapunov equation is singular to working precision: {}. No eigenvalue of A (with E, if "
    "given) may lie on the imaginary axis or mirror another across it. Remove undamped and "
    "rigid-body modes, or keep the parameters away from this point."
)
DISCRETE_SINGULAR = (
    "The discrete Lyapunov equation is singular to working precision: {}. No eigenvalue of A "
    "(with E, if given) may lie on the unit circle or be the reciprocal of another. Remove "
    "undamped modes and integrators, or keep the parameters away from this point."
)


def solve_lyapunov(A: Array, Q: Array, E: Array | None = None, *, stable: bool = False) -> Solved:
    """Solve AᵀXE + EᵀXA + Q = 0.

    A need not be stable: the solution is unique if no two eigenvalues of (A, E) sum to zero. The
    units of the states do not matter, and neither does the range of their rates as such: the
    equation is refused only if rounding errors are seen to move X by more than 1e-5.

    Parameters
    ----------
    A, Q, E
        Finite float64 matrices of shape (n, n). Q is symmetric, and E invertible or left out.
    stable
        Whether to require that (A, E) is stable, as for a Gramian.

    Raises
    ------
    UnstableError
        If `stable` is set, and an eigenvalue is on the stability boundary or beyond it.
    SolverError
        If E or the equation is singular to working precision.
    """
    return _solve(A, Q, E, False, stable)


def solve_discrete_lyapunov(
    A: Array, Q: Array, E: Array | None = None, *, stable: bool = False
) -> Solved:
    """Solve AᵀXA − EᵀXE + Q = 0.

    A may be singular or unstable: the solution is unique if no two eigenvalues of (A, E) have the
    product 1. The equation is solved as it stands, since the usual bilinear map to a continuous
    one loses its accuracy near the eigenvalue −1. Otherwise as `solve_lyapunov`.
    """
    return _solve(A, Q, E, True, stable)


def _solve(A: Array, Q: Array, E: Array | None, discrete: bool, stable: bool) -> Solved:
    def solve(units: Units | None) -> Attempt:
        if units is None:
            return _attempt(A, Q, E, discrete, stable)
        return _attempt(units.pencil(A), units.constant(Q), units.pencil(E), discrete, stable)

    try:
        return solve_in_any_units(solve, partial(candidates, A, E, Q, None, discrete))
    except NotStable:
        raise unstable(discrete) from None
    except Unreliable as reason:
        raise SolverError((DISCRETE_SINGULAR if discrete else SINGULAR).format(reason)) from None


def _attempt(A: Array, Q: Array, E: Array | None, discrete: bool, stable: bool) -> Attempt:
    series = smith.solve_discrete if discrete else smith.solve_continuous
    if E is None and (attempt := series(A, Q, stable)):
        return attempt
    operator = LyapunovOperator(A, E, factor_mass(E), discrete)

    def solve(invert: Callable[[], Inverse]) -> Attempt:
        inverse = invert()
        if not Q.any():
            operator.probe(inverse)
        return operator.solve(inverse, Q)

    return first_of(partial(solve, invert) for invert in operator.inverses(stable))
