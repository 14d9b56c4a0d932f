"""Iterative refinement, which is also the test of whether a solution means anything.

A small residual does not show that: a singular equation has huge "solutions" whose residual is
at rounding level beside their own size. The correction computed from the residual does. Once it
stops shrinking, it is the change in X that rounding errors alone bring about.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import SolverError
from opinf_dask.solvers.dense.kernels import binary_scale, norm
from opinf_dask.solvers.result import Solved

Operator: TypeAlias = Callable[[Array], Array]

#: A relative correction this small leaves an error at rounding level once it is applied.
CONVERGED = 1e-10
#: A solution that rounding errors move by more than this, relatively, is refused.
UNCERTAIN = 1e-5
#: The largest residual accepted, relative to the sizes of the equation's terms.
BACKWARD_ERROR = 1e-12
MAX_STEPS = 30


class Unreliable(Exception):
    """One algorithm gave no trustworthy solution, for the reason stated. Another may."""


def solve_refined(apply: Operator, invert: Operator, size: float, Q: Array, method: str) -> Solved:
    """Solve L(X) + Q = 0, given L, an approximate inverse, and a bound `size` on the norm of L."""
    if not Q.any():
        return Solved(np.zeros(Q.shape), None, 0.0, method)
    unit = binary_scale(abs(Q).max())
    C = Q / -unit
    X = invert(C)
    change = np.inf
    for _ in range(MAX_STEPS):
        correction = invert(C - apply(X))
        X += correction
        previous, change = change, relative(norm(correction), norm(X))
        del correction
        if not CONVERGED < change < 0.5 * previous:
            break
    require_certain(change)
    residual = norm(apply(X) - C)
    require_small_residual(residual, size * norm(X) + norm(C))
    return Solved(rescaled(X, unit), None, residual / norm(C), method)


def relative(error: float, size: float) -> float:
    """error / size, where no error is 0 and anything not finite is infinite."""
    if error == 0:
        return 0.0
    return error / size if np.isfinite(error) and 0 < size < np.inf else np.inf


def require_certain(change: float) -> None:
    """Refuse a solution whose last correction had the relative size `change`, if that is large."""
    if not np.isfinite(change):
        raise Unreliable("the solution overflows")
    if change > UNCERTAIN:
        raise Unreliable(f"rounding errors alone change the solution by {change:.0e} of its norm")


def require_small_residual(residual: float, terms: float) -> None:
    """Refuse a residual that rounding in terms of the given size cannot explain."""
    error = relative(residual, terms)
    if error > BACKWARD_ERROR:
        raise Unreliable(f"the residual stalls at {error:.0e} of the equation's terms")


def rescaled(X: Array, unit: float) -> Array:
    """Overwrite X with unit·X, provided that float64 can hold it."""
    nonzero = X.any()
    X *= unit
    if nonzero and not np.finfo(np.float64).tiny <= abs(X).max() < np.inf:
        raise SolverError(
            "The solution lies outside the range of double precision. Rescale the model's units."
        )
    return X
