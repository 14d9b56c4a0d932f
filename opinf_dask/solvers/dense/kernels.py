"""Matrix operations on SciPy's BLAS and LAPACK.

The NumPy and SciPy wheels each bundle a BLAS whose idle threads spin. Alternating between `@` and
`scipy.linalg` makes the two pools fight for the cores, so the dense solvers stay with SciPy's.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from opinf_dask.solvers.result import Array

EPS = float(np.finfo(np.float64).eps)


def product(A: Array, B: Array) -> Array:
    """A @ B, without copying an operand that is contiguous in either order."""
    flip_a, flip_b = not B.flags.f_contiguous, not A.flags.f_contiguous
    # BLAS writes BᵀAᵀ by columns, which is AB by rows.
    return blas.dgemm(
        1.0, B.T if flip_a else B, A.T if flip_b else A, trans_a=not flip_a, trans_b=not flip_b
    ).T


def symmetric_part(X: Array) -> Array:
    """(X + Xᵀ)/2 over the last two axes, symmetric to the last bit."""
    S = X + X.mT
    S *= 0.5
    return S


def congruence(X: Array, V: Array | None) -> Array:
    """VᵀXV for symmetric X, where no V stands for the identity."""
    return X if V is None else symmetric_part(product(V.T, product(X, V)))


def norm(X: Array) -> float:
    """The Frobenius norm, free of overflow and underflow in the squares."""
    return float(blas.dnrm2(X.ravel(order="K")))


def add_to_diagonal(A: Array, shift: float) -> Array:
    """Overwrite A with A + shift·I, and return it."""
    A[np.diag_indices_from(A)] += shift
    return A


def binary_scale(size: float) -> float:
    """A power of two near `size`, or 1 for zero. Dividing by it causes no rounding."""
    return float(np.ldexp(0.5, np.frexp(size)[1])) if size else 1.0


def random_symmetric(shape: tuple[int, ...]) -> Array:
    """A fixed generic symmetric matrix, or stack of them, to probe an operator with."""
    return symmetric_part(np.random.default_rng(0).standard_normal(shape))


@dataclass(frozen=True)
class LU:
    """Factors of diag(rows) M diag(columns), and that matrix's reciprocal condition number."""

    factors: Array
    pivots: NDArray[np.int32]
    rows: Array
    columns: Array
    rcond: float

    @classmethod
    def of(cls, M: Array) -> "LU":
        """Equilibrate and factor M, so that bad scaling is not mistaken for singularity."""
        rows, columns, *_, zero_line = lapack.dgeequb(M)
        if zero_line:
            rows = columns = np.ones(len(M))
        scaled = np.multiply(M, rows[:, None], order="F")
        scaled *= columns
        size = lapack.dlange("1", scaled)
        factors, pivots, zero_pivot = lapack.dgetrf(scaled, overwrite_a=True)
        rcond = 0.0 if zero_pivot or not np.isfinite(size) else lapack.dgecon(factors, size)[0]
        return cls(factors, pivots, rows[:, None], columns[:, None], rcond)

    def solve(self, B: Array, transposed: bool = False) -> Array:
        """M⁻¹B, or M⁻ᵀB."""
        before, after = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        X = np.multiply(B, before, order="F")
        X = lapack.dgetrs(self.factors, self.pivots, X, trans=int(transposed), overwrite_b=True)[0]
        X *= after
        return X
