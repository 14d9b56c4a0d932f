"""Newton's method on a Riccati equation as given, which corrects and vets a first solution."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Protocol

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import SolverError
from opinf_dask.solvers.dense.kernels import EPS, LU, norm, product
from opinf_dask.solvers.dense.operators import Inverse, LyapunovOperator
from opinf_dask.solvers.dense.refinement import (
    CONVERGED,
    MAX_STEPS,
    RESOLVED,
    UNCERTAIN,
    Attempt,
    Unreliable,
    diagonal_doubt,
    entrywise,
    first_of,
    relative,
    require_certain,
    require_small_residual,
)
from opinf_dask.solvers.dense.units import Units, solve_in_any_units
from opinf_dask.solvers.result import Solved

MARGINAL = "the closed loop has an eigenvalue within rounding of the stability boundary"
#: An E whose reciprocal condition number is below this may be why a solve fails.
POOR_MASS = 1e-5


class Equation(Protocol):
    """A Riccati equation, as Newton's method sees it."""

    @property
    def A(self) -> Array: ...
    @property
    def Q(self) -> Array: ...
    @property
    def E(self) -> Array | None: ...
    @property
    def mass(self) -> LU | None: ...
    @property
    def discrete(self) -> bool: ...
    @property
    def methods(self) -> tuple[str, ...]:
        """The ways to a first solution, the most promising first."""

    def first_solution(self, method: str) -> tuple[Array, bool]:
        """X by that method, and whether its closed loop is already known to be safely stable."""

    def terms(self, X: Array) -> tuple[Array, Array]:
        """The linear and the nonlinear term. The residual is their difference plus Q."""

    def closed_loop(self, X: Array) -> Array:
        """A − BK, whose Lyapunov operator is the residual's derivative."""

    def curvature(self, X: Array, change: Array) -> Array:
        """The part of the residual's response to `change` that is of second order."""

    def rounding(self, X: Array, seed: int) -> Array:
        """A typical change in the residual from rounding each entry of the matrices."""

    def size(self, X: Array) -> float:
        """A bound on the terms' norms, before any cancellation."""

    def in_units(self, units: Units) -> "Equation": ...

    def other_units(self, failed: bool) -> Iterator[Units]: ...


def stabilizing_solution(equation: Equation) -> Solved:
    """Try each method, in the given units and in balanced ones, or say why none serves."""

    def solve(units: Units | None) -> Attempt:
        posed = equation if units is None else equation.in_units(units)
        return first_of(partial(_attempt, posed, name) for name in posed.methods)

    try:
        return solve_in_any_units(solve, equation.other_units)
    except Unreliable as reason:
        name, boundary = (
            ("discrete Riccati", "unit circle")
            if equation.discrete
            else ("Riccati", "imaginary axis")
        )
        advice = (
            f"The inputs must reach every mode of A that is not stable, and Q must weigh every "
            f"mode on the {boundary}. Add inputs or damping, or keep the parameters away from "
            "this point."
        )
        if equation.mass is not None and equation.mass.rcond < POOR_MASS:
            advice = (
                "The likely cause is the mass matrix E, whose condition number is "
                f"{1 / equation.mass.rcond:.0e} after scaling: eliminate the states that are "
                f"nearly algebraic. {advice}"
            )
        raise SolverError(
            f"The {name} equation has no stabilizing solution, or none that double precision can "
            f"resolve: {reason}. {advice}"
        ) from None


def times_mass(X: Array, E: Array | None) -> Array:
    """XE, where no E stands for the identity."""
    return X if E is None else product(X, E)


def _attempt(equation: Equation, method: str) -> Attempt:
    X, safely_stable = equation.first_solution(method)
    A, Q = equation.A, equation.Q
    linear, nonlinear = equation.terms(X)
    residual = linear - nonlinear + Q
    terms = norm(linear) + norm(nonlinear) + norm(Q)
    del linear

    def diagonal() -> Array:
        other = A if equation.discrete else equation.E
        return (
            np.abs(A * times_mass(X, other)).sum(axis=0)
            + np.abs(nonlinear.diagonal())
            + np.abs(Q.diagonal())
        )

    if safely_stable and relative(norm(residual), terms) <= 4 * len(A) * EPS:
        doubt = diagonal_doubt(X, residual, diagonal)
        return Attempt(X, residual, Q if Q.any() else nonlinear, method, doubt)
    return _newton(equation, X, residual, f"{method}+newton")


def _newton(equation: Equation, X: Array, residual: Array, method: str) -> Attempt:
    """Correct X until rounding takes over. The result is accurate, and its closed loop stable."""
    change, doubt, lagging = np.inf, np.inf, False
    for step in range(MAX_STEPS):
        # Smaller corrections hardly move the closed loop, so its Schur form still serves.
        fresh = change > UNCERTAIN or lagging
        if fresh:
            inverse = _stable_inverse(equation, X)
        correction = inverse.solve(residual)
        previous, change = change, _relative_change(equation, X, correction)
        if fresh and change <= UNCERTAIN:
            _require_simple_root(equation, X, correction, inverse)
        X = X - correction
        earlier, doubt = doubt, entrywise(correction, X)
        linear, nonlinear = equation.terms(X)
        residual = linear - nonlinear + equation.Q
        # Far from the solution, Newton's steps may take a few turns to start shrinking.
        stalled = change > 0.5 * previous and (change <= UNCERTAIN or step >= 8)
        settled = change <= (np.sqrt(EPS) if fresh and inverse.sharp else CONVERGED) or stalled
        # In a stiff loop, slow states can still be far from their root when the norm has settled.
        lagging = not inverse.sharp and doubt > UNCERTAIN and step < 12
        if settled and not (lagging or RESOLVED < doubt < 0.5 * min(earlier, 1.0)):
            break
    require_certain(change)
    require_small_residual(norm(residual), equation.size(X))
    return Attempt(X, residual, equation.Q if equation.Q.any() else nonlinear, method, doubt)


def _relative_change(equation: Equation, X: Array, change: Array) -> float:
    """The larger of the relative changes in X and in XE, which sets the feedback.

    With an ill-conditioned E, X can settle long before XE does.
    """
    return max(
        relative(norm(times_mass(change, E)), norm(times_mass(X, E))) for E in (None, equation.E)
    )


def _stable_inverse(equation: Equation, X: Array) -> Inverse:
    closed = equation.closed_loop(X)
    if not np.isfinite(closed).all():
        raise Unreliable("the solution overflows")
    operator = LyapunovOperator(closed, equation.E, equation.mass, equation.discrete)
    try:
        return first_of(operator.inverses(stable=True))
    except Unreliable:
        raise Unreliable("the closed loop keeps an eigenvalue that is not stable") from None


def _require_simple_root(equation: Equation, X: Array, correction: Array, inverse: Inverse) -> None:
    """Refuse a double root, whose closed loop is on the boundary although rounding moves it off.

    This is Kantorovich's test: at a simple root, the quadratic term's response to a change in X
    is far smaller than the change. At a double root it is a quarter of it, or more.
    """

    def rate(M: Array) -> float:
        return norm(M if equation.mass is None else equation.mass.solve(M))

    # Rounding moves a double root by about √ε, and Newton's method only halves its distance.
    moved = rate(equation.closed_loop(X - correction) - equation.closed_loop(X))
    margin = inverse.form.margin(equation.discrete) - 10 * moved
    if margin > 1e-6 * (rate(equation.A) + inverse.form.size):
        return
    # The correction alone can be small by luck, and so can any one sample of rounding errors.
    noise = (inverse.solve(equation.rounding(X, seed)) for seed in range(3))
    for change in noise if margin > 1000 * moved else chain([correction], noise):
        response = relative(norm(inverse.solve(equation.curvature(X, change))), norm(change))
        if response > 0.01:
            raise Unreliable(MARGINAL)
        if response < 1e-7 and change is not correction:  # beyond luck
            return
