"""What every batched solver returns."""

from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array, Flags, Indices
from opinf_dask.common.status import NOT_COMPUTED


@dataclass(frozen=True)
class Batch:
    """The solutions at many points. All but the status is NaN at a point whose status is not 0.

    Attributes
    ----------
    X
        Symmetric, of shape (points, n, n), or (points, s, n, n) for coupled equations.
    error
        An estimate of each entry's absolute error, from the residual, the rounding of the
        matrices and the equation's conditioning. None if it was not asked for.
    residual
        Frobenius norm of the equation's residual over that of Q, or of its terms if Q is zero.
    status
        The bits of `opinf_dask.common.status`.
    """

    X: Array
    error: Array | None
    residual: Array
    status: Flags

    @classmethod
    def blank(cls, count: int, shape: tuple[int, ...], error: bool) -> "Batch":
        """Room for `count` solutions, none of them computed yet."""
        X = np.full((count, *shape), np.nan)
        status = np.full(count, NOT_COMPUTED, np.uint8)
        return cls(X, X.copy() if error else None, np.full(count, np.nan), status)

    def put(self, points: Indices, part: "Batch") -> None:
        """Fill in these points from another batch."""
        self.X[points], self.residual[points] = part.X, part.residual
        self.status[points] = part.status
        if self.error is not None:
            self.error[points] = part.error
