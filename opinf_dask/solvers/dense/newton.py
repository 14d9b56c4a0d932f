"""Newton's method on the Riccati equation as given, which corrects and vets a first solution."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.solvers.dense.kernels import (
    EPS,
    LU,
    congruence,
    lyapunov_operator,
    norm,
    product,
    random_symmetric,
)
from opinf_dask.solvers.dense.lyapunov import SUSPICIOUS_GAP, solve_in_form
from opinf_dask.solvers.dense.pencil import Form, forms
from opinf_dask.solvers.dense.refinement import (
    CONVERGED,
    MAX_STEPS,
    UNCERTAIN,
    Unreliable,
    relative,
    require_certain,
    require_small_residual,
)

MARGINAL = "the closed loop has an eigenvalue within rounding of the imaginary axis"


@dataclass(frozen=True)
class Equation:
    """AᵀXE + EᵀXA − EᵀXGXE + Q = 0, with the factors `mass` of E."""

    A: Array
    G: Array
    Q: Array
    E: Array | None
    mass: LU | None

    def times_mass(self, X: Array) -> Array:
        return X if self.E is None else product(X, self.E)

    def rate(self, M: Array) -> float:
        """‖E⁻¹M‖, which has the units of an eigenvalue."""
        return norm(M if self.mass is None else self.mass.solve(M))

    def residual(self, X: Array) -> tuple[Array, float]:
        """The left-hand side at X, and the sum of its terms' norms."""
        XE = self.times_mass(X)
        linear, quadratic = lyapunov_operator(self.A, XE), congruence(self.G, XE)
        return linear - quadratic + self.Q, norm(linear) + norm(quadratic) + norm(self.Q)

    def relative_change(self, X: Array, change: Array) -> float:
        """The larger of the relative changes in X and in XE, which sets the feedback.

        With an ill-conditioned E, X can settle long before XE does.
        """
        return max(
            relative(norm(change), norm(X)),
            relative(norm(self.times_mass(change)), norm(self.times_mass(X))),
        )

    def closed_loop(self, X: Array) -> Array:
        return self.A - product(self.G, self.times_mass(X))

    def rounding(self, X: Array, seed: int) -> Array:
        """A typical change in the residual from rounding each entry of A, G and Q."""
        noise = 4 * EPS * random_symmetric(X.shape, seed)
        XE = self.times_mass(X)
        return (
            lyapunov_operator(noise * self.A, XE) + congruence(noise * self.G, XE) + noise * self.Q
        )


def newton_solution(equation: Equation, X: Array, residual: Array) -> tuple[Array, Array, float]:
    """Correct X until rounding takes over. Returns X and what `Equation.residual` gives for it.

    Raises `Unreliable` unless the result is accurate and its closed loop is stable.
    """
    change = np.inf
    for step in range(MAX_STEPS):
        # Smaller corrections hardly move the closed loop, so its Schur form still serves.
        fresh = change > UNCERTAIN
        if fresh:
            form = _stable_form(equation, X)
        correction = form.lyapunov(residual)
        previous, change = change, equation.relative_change(X, correction)
        if fresh and change <= UNCERTAIN:
            _require_simple_root(equation, X, correction, form)
        X = X - correction
        residual, terms = equation.residual(X)
        # Far from the solution, Newton's steps may take a few turns to start shrinking.
        stalled = change > 0.5 * previous and (change <= UNCERTAIN or step >= 8)
        if change <= (np.sqrt(EPS) if fresh else CONVERGED) or stalled:
            break
    require_certain(change)
    mass = 1.0 if equation.E is None else norm(equation.E)
    size = mass * norm(X)
    require_small_residual(
        norm(residual), (2 * norm(equation.A) + norm(equation.G) * size) * size + norm(equation.Q)
    )
    return X, residual, terms


def _stable_form(equation: Equation, X: Array) -> Form:
    closed = equation.closed_loop(X)
    if not np.isfinite(closed).all():
        raise Unreliable("the solution overflows")
    form = next(forms(closed, equation.E, equation.mass))
    margin = -form.eigenvalues.real.max()
    if not margin > 0:
        raise Unreliable("the closed loop keeps an eigenvalue that is not stable")
    if margin < SUSPICIOUS_GAP * norm(form.T):
        try:
            solve_in_form(closed, random_symmetric(X.shape), equation.E, form)
        except Unreliable:
            raise Unreliable(MARGINAL) from None
    return form


def _require_simple_root(equation: Equation, X: Array, correction: Array, form: Form) -> None:
    """Refuse a double root, whose closed loop is on the axis although rounding moves it off.

    This is Kantorovich's test: at a simple root, the quadratic term's response to a change in X
    is far smaller than the change. At a double root it is a quarter of it, or more.
    """
    # Rounding moves a double root by about √ε, and Newton's method only halves its distance.
    moved = equation.rate(product(equation.G, equation.times_mass(correction)))
    blur = 10 * moved + 1e-6 * (equation.rate(equation.A) + norm(form.T))
    if -form.eigenvalues.real.max() > blur:
        return
    # The correction alone can be small by luck, and so can any one sample of rounding errors.
    noise = (form.lyapunov(equation.rounding(X, seed)) for seed in range(3))
    for change in chain([correction], noise):
        response = form.lyapunov(congruence(equation.G, equation.times_mass(change)))
        if relative(norm(response), norm(change)) > 0.01:
            raise Unreliable(MARGINAL)
