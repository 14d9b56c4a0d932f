"""Iterative refinement, which is also the test of whether a solution means anything.

A small residual does not show that: a singular equation has huge "solutions" whose residual is
at rounding level beside their own size. The correction computed from the residual does. Once it
stops shrinking, it is the change in X that rounding errors alone bring about.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import SolverError
from opinf_dask.solvers.dense.kernels import binary_scale, norm, random_symmetric

Operator: TypeAlias = Callable[[Array], Array]
Result = TypeVar("Result")

#: A relative correction this small leaves an error at rounding level once it is applied.
CONVERGED = 1e-10
#: Likewise for a correction's entries, each beside the sizes of its own two states.
RESOLVED = 1e-8
#: A solution that rounding errors move by more than this, relatively, is refused.
UNCERTAIN = 1e-5
#: The largest residual accepted, relative to the sizes of the equation's terms.
BACKWARD_ERROR = 1e-12
#: Where the diagonal of X spans less than this, its norm speaks for all its entries.
LEVEL = 1e4
MAX_STEPS = 30


class Unreliable(SolverError):
    """One algorithm gave no trustworthy solution, for the reason stated. Another may."""


@dataclass(frozen=True)
class Attempt:
    """An X that is accurate in norm, with its residual and the matrix to measure that against."""

    X: Array
    residual: Array
    reference: Array
    method: str
    #: How uncertain the small entries of X are, as `entrywise` measures it.
    doubt: float = 0.0


def first_of(tries: Iterable[Callable[[], Result]]) -> Result:
    """The result of the first that does not fail. If all do, the first reason is raised."""
    reasons = []
    for attempt in tries:
        try:
            return attempt()
        except Unreliable as reason:
            reasons.append(reason.with_traceback(None))
    raise reasons[0]


def solve_refined(
    apply: Operator, invert: Operator, size: float, Q: Array, method: str, resolved: float = np.inf
) -> Attempt:
    """Solve L(X) + Q = 0, given L, an approximate inverse, and a bound `size` on the norm of L.

    Refinement goes on while it helps, until no entry is in more doubt than `resolved`.
    """
    if not Q.any():
        return Attempt(np.zeros(Q.shape), Q, Q, method)
    unit = binary_scale(abs(Q).max())
    C = Q / -unit
    X = invert(C)
    change = doubt = np.inf
    for _ in range(MAX_STEPS):
        correction = invert(C - apply(X))
        X += correction
        previous, change = change, relative(norm(correction), norm(X))
        earlier, doubt = doubt, entrywise(correction, X)
        del correction
        if not (CONVERGED < change < 0.5 * previous or resolved < doubt < 0.5 * earlier):
            break
    require_certain(change)
    residual = apply(X) - C
    require_small_residual(norm(residual), size * norm(X) + norm(C))
    return Attempt(rescaled(X, unit), residual, C, method, doubt)


def solve_stiff(
    apply: Operator, invert: Operator, bound: Operator, Q: Array, method: str
) -> Attempt:
    """As `solve_refined`, for an L whose rates may differ by more than rounding.

    Corrections that vanish prove nothing about a slow mode to which the inverse is blind. So each
    entry of the residual is also held against its own terms, by `bound`, which is L in magnitudes.
    """
    attempt = solve_refined(apply, invert, np.inf, Q, method, RESOLVED)
    if not Q.any():
        return attempt
    X = attempt.X / binary_scale(abs(Q).max())
    sizes = state_sizes(X)
    scales = sizes[..., None] * sizes[..., None, :]
    errors = np.abs(attempt.residual) / np.maximum(
        bound(scales) + np.abs(attempt.reference), 1e-300
    )
    if not (error := errors[scales > 1e-8 * scales.max()].max()) <= RESOLVED:
        raise Unreliable(f"the residual of a slow state stalls at {error:.0e} of its terms")
    return replace(attempt, doubt=max(attempt.doubt, 1000 * errors.max()))


def require_regular(solve: Callable[[Array], Attempt], shape: tuple[int, ...]) -> None:
    """Refuse a singular equation, which has a solution for special Q but not for a generic one."""
    require_certain(solve(random_symmetric(shape)).doubt)


def is_graded(X: Array) -> bool:
    """Whether some states are so much smaller than others that a norm overlooks them."""
    diagonal = np.abs(X.diagonal(axis1=-2, axis2=-1))
    return not diagonal.max() < LEVEL * diagonal.min()


def state_sizes(X: Array) -> Array:
    """A d with |Xᵢⱼ| ≲ dᵢdⱼ. It is the root of the diagonal if X is semidefinite."""
    size = np.abs(X)
    roots = np.sqrt(size.diagonal(axis1=-2, axis2=-1))[..., None, :]
    size /= np.maximum(np.maximum(roots, np.sqrt(size)), 1e-160)
    return size.max(axis=-1)


def entrywise(change: Array, X: Array) -> float:
    """The largest entry of `change` beside the sizes of its states in X, or 0 if X is level."""
    if not is_graded(X):
        return 0.0
    sizes = np.maximum(state_sizes(X), 1e-150)
    return float(np.max(np.abs(change) / sizes[..., None] / sizes[..., None, :]))


def diagonal_doubt(X: Array, residual: Array, terms: Callable[[], Array]) -> float:
    """A stand-in for `entrywise` without a correction: the residual's diagonal over its `terms`."""
    if not is_graded(X):
        return 0.0
    return float(np.max(np.abs(residual.diagonal()) / np.maximum(terms(), 1e-300)))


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
        raise Unreliable(f"rounding errors alone change the solution by {change:.0e} of its size")


def require_small_residual(residual: float, terms: float) -> None:
    """Refuse a residual that rounding in terms of the given size cannot explain."""
    error = relative(residual, min(terms, 1e308))
    if error > BACKWARD_ERROR:
        raise Unreliable(f"the residual stalls at {error:.0e} of the equation's terms")


def rescaled(X: Array, unit: float | Array) -> Array:
    """Overwrite X with unit·X, provided that float64 can hold it."""
    nonzero = X.any()
    X *= unit
    if nonzero and not np.finfo(np.float64).tiny <= abs(X).max() < np.inf:
        raise SolverError(
            "The solution lies outside the range of double precision. Rescale the model's units."
        )
    return X
