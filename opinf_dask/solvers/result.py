"""What every solver takes and returns."""

from dataclasses import dataclass

from opinf_dask.common.arrays import Array


@dataclass(frozen=True)
class Solved:
    """A solution X = frame @ core @ frame.T, where no frame stands for the identity.

    Attributes
    ----------
    core
        Symmetric. Dense solvers give X itself, of shape (n, n) or (s, n, n). Low-rank solvers
        give a diagonal matrix of either sign, ordered by decreasing magnitude.
    frame
        Orthonormal columns, of shape (n, k).
    residual
        Frobenius norm of the equation's residual over that of Q.
    method
        The algorithm that produced the result.
    """

    core: Array
    frame: Array | None
    residual: float
    method: str
