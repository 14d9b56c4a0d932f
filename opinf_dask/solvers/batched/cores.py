"""Short cuts for projected equations, which come in good units and need only about ten digits.

They spare the balancing and the error bounds, and leave any doubtful point to the full methods.
"""

import numpy as np

from opinf_dask.common.arrays import Array, Indices, Mask
from opinf_dask.errors import Cause
from opinf_dask.solvers.batched import doubling, hierarchy, inverses, thin
from opinf_dask.solvers.batched.batch import Batch
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.stacks import norms, per_point

#: The relative residual that is left as it is. A correction may be as large as its root.
ENOUGH = 1e-11
#: From this size on, a loop over the points with their own factorizations beats a stack.
LARGE = 48
# So many points share the factors of a constant E.
_SHARING = 8


@np.errstate(all="ignore")
def solve_thin(
    equations: Equations, factor: Array | None, batch: Batch, symmetric: Mask, accuracy: float
) -> None:
    """Fill in the points of large equations that ADI solves to `accuracy`, for a thin Q = MᵀM."""
    A, E, n = equations.A, equations.E, equations.n
    if equations.quadratic or equations.discrete or n < LARGE:
        return
    if factor is None or 4 * factor.shape[1] > n:
        return
    dissipative = thin.Dissipative(n)
    for k in range(len(A)):
        method = thin.symmetric if symmetric[k] else dissipative
        if (Z := method(A[k], factor[k], None if E is None else E[k], accuracy)) is not None:
            np.matmul(Z.T, Z, out=batch.X[k])
            batch.cause[k] = 0


def large_and_symmetric(equations: Equations) -> Mask:
    """The points of large Lyapunov equations whose pencil is symmetric."""
    if equations.quadratic or equations.n < LARGE:
        return np.zeros(len(equations), bool)
    return hierarchy.is_symmetric(equations)


@np.errstate(all="ignore")
def solve_symmetric(equations: Equations, batch: Batch, symmetric: Mask, stable: bool) -> None:
    """Fill in the pending points that are `symmetric`, at which compiled code would lose."""
    for points, part in hierarchy.groups(equations, batch, _SHARING) if symmetric.any() else ():
        if (plain := symmetric[points]).any():
            chosen = part if plain.all() else part[plain]
            _by_inverse(chosen, inverses.symmetric_modes(chosen), points[plain], batch, stable)


@np.errstate(all="ignore")
def solve_all(equations: Equations, stable: bool, error: bool) -> Batch:
    """As the hierarchy's function of this name, without residuals and errors."""
    batch = Batch.blank(len(equations), equations.A.shape[1:], error)
    for points, part in hierarchy.groups(equations, batch):
        if not part.quadratic:
            _by_inverse(part, inverses.smith(part), points, batch, stable)
            continue
        # Doubling ends only when the powers of the closed loop have vanished.
        X = doubling.doubled(part)
        good = _settled(part, part.linearized(X).residual(X))
        batch.X[points[good]], batch.cause[points[good]] = X[good], 0
    hierarchy.complete(equations, batch, stable)
    return batch


def _settled(equations: Equations, residual: Array) -> Mask:
    size = norms(equations.Q)
    return (norms(residual) < ENOUGH * size) & (size < np.inf)


def _by_inverse(
    equations: Equations, inverse: inverses.Inverse, points: Indices, batch: Batch, stable: bool
) -> None:
    X = inverse.solve(equations.Q, False)
    residual = equations.linearized(X).residual(X)
    good = _settled(equations, residual)
    if (doubtful := ~good & inverse.stable).any():
        step = inverse.solve(residual, True)
        X = np.where(per_point(doubtful, X), X + step, X)
        good |= norms(step) < 0.1 * ENOUGH**0.5 * norms(X)
    good &= inverse.stable
    batch.X[points[good]], batch.cause[points[good]] = X[good], 0
    if stable:
        batch.cause[points[inverse.unstable]] = Cause.UNSTABLE
