"""What every batched solver returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opinf_dask.common.arrays import Array, Flags, Indices, Mask
from opinf_dask.common.status import NOT_COMPUTED, STATUS_OF
from opinf_dask.errors import Cause
from opinf_dask.solvers.batched.rules import PENDING
from opinf_dask.solvers.stacks import TINY, largest

_STATUS = np.zeros(PENDING + 1, np.uint8)
_STATUS[[*STATUS_OF, PENDING]] = [*STATUS_OF.values(), NOT_COMPUTED]


@dataclass(frozen=True)
class Batch:
    """The solutions at many points. All but the cause is NaN at a point that has none.

    Attributes
    ----------
    X
        Symmetric, of shape (points, n, n), or (points, s, n, n) for coupled equations.
    error
        An estimate of each entry's absolute error, by `verdict.judge`. None if not asked for.
    residual
        Frobenius norm of the equation's residual over that of Q, or of its terms if Q is zero.
    cause
        The `Cause` of a failure, 0 for a good point, and `PENDING` for one not yet solved.
    swamped
        The points that took residuals in twice the precision. None if the solver has no such step.
    """

    X: Array
    error: Array | None
    residual: Array
    cause: Flags
    swamped: Mask | None = None

    @classmethod
    def blank(cls, count: int, shape: tuple[int, ...], error: bool) -> "Batch":
        """Room for `count` solutions, none of them computed yet."""
        X = np.full((count, *shape), np.nan)
        cause = np.full(count, PENDING, np.uint8)
        errors = X.copy() if error else None
        return cls(X, errors, np.full(count, np.nan), cause, np.zeros(count, bool))

    @property
    def status(self) -> Flags:
        """The bits of `opinf_dask.common.status`."""
        return _STATUS[self.cause]

    @property
    def pending(self) -> Indices:
        """The points that are not solved yet."""
        return np.flatnonzero(self.cause == PENDING)

    def put(self, points: Indices | slice, part: "Batch") -> None:
        """Fill in these points from another batch."""
        self.X[points], self.residual[points] = part.X, part.residual
        self.cause[points] = part.cause
        if self.error is not None:
            self.error[points] = part.error
        if self.swamped is not None:
            self.swamped[points] = False if part.swamped is None else part.swamped

    def relative_errors(self) -> Array:
        """The largest error over the largest entry, and infinity at a point without a solution."""
        assert self.error is not None
        shares = largest(self.error) / (largest(self.X) + TINY)
        return np.where(self.cause, np.inf, shares)

    def improve(self, points: Indices, other: "Batch") -> None:
        """Take other solutions of these points wherever their errors are smaller."""
        assert other.error is not None
        better = other.relative_errors() < self.relative_errors()[points]
        X, error, residual = (part[better] for part in (other.X, other.error, other.residual))
        self.put(points[better], Batch(X, error, residual, other.cause[better]))

    def poor(self, error: float) -> Indices:
        """The points that are singular, or solved with a relative error above this one."""
        inaccurate = (self.cause == 0) & (self.relative_errors() > error)
        return np.flatnonzero(inaccurate | (self.cause == Cause.SINGULAR))

    def refuse(self, points: Indices, cause: Cause) -> None:
        """Leave these points without a solution."""
        self.X[points] = self.residual[points] = np.nan
        self.cause[points] = cause
        if self.error is not None:
            self.error[points] = np.nan


class Point(NamedTuple):
    """The solution at one point that has one. X and `error` are those of its `batch`.

    Attributes
    ----------
    linear
        From the matrices of the derivative L at X, a stack of constant terms C, and whether the
        adjoint of L is meant, to each Y with L(Y) + C = 0. It uses what the solver has set up, and
        gives None where that is not accurate.
    """

    X: Array
    error: Array
    residual: float
    linear: Callable[[Mapping[str, Array], Array, bool], Array | None]

    @property
    def batch(self) -> Batch:
        """As a batch of one."""
        return Batch(self.X, self.error, np.array([self.residual]), np.zeros(1, np.uint8))
