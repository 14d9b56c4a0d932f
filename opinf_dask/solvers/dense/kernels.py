"""Matrix operations on SciPy's BLAS and LAPACK.

The NumPy and SciPy wheels each bundle a BLAS whose idle threads spin. Alternating between `@` and
`scipy.linalg` makes the two pools fight for the cores, so the dense solvers stay with SciPy's.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.solvers.stacks import symmetric

#: Rows at a time in `symmetric_product`: enough for BLAS to run at its full speed.
PANEL = 128


def product(A: Array, B: Array) -> Array:
    """A @ B, without copying an operand that is contiguous in either order."""
    flip_a, flip_b = not B.flags.f_contiguous, not A.flags.f_contiguous
    # BLAS writes BᵀAᵀ by columns, which is AB by rows.
    return blas.dgemm(
        1.0, B.T if flip_a else B, A.T if flip_b else A, trans_a=not flip_a, trans_b=not flip_b
    ).T


def symmetric_product(A: Array, B: Array) -> Array:
    """A @ B where that is known to be symmetric, computing little more than one triangle."""
    n = len(A)
    if n <= 2 * PANEL:
        return symmetric(product(A, B))
    A, B = np.ascontiguousarray(A), np.asfortranarray(B)
    C = np.empty((n, n))
    for start in range(0, n, PANEL):
        rows = slice(start, start + PANEL)
        panel = product(A[rows], B[:, start:])
        C[rows, start:], C[start:, rows] = panel, panel.T
        C[rows, rows] = symmetric(panel[:, :PANEL])
    return C


def congruence(X: Array, V: Array | None) -> Array:
    """VᵀXV for symmetric X, where no V stands for the identity."""
    return X if V is None else symmetric_product(product(V.T, X), V)


def lyapunov_operator(A: Array, X: Array, E: Array | None = None) -> Array:
    """AᵀXE + EᵀXA for symmetric X."""
    half = product(A.T, X if E is None else product(X, E))
    return half + half.T


def flush(A: Array) -> Array:
    """Zero the negligible entries of A, in place, and return it.

    Inverses and powers of banded matrices decay into subnormal numbers, on which many processors
    are a hundred times slower.
    """
    size = abs(A)
    np.copyto(A, 0.0, where=size < 1e-100 * size.max())
    return A


def real_schur(A: Array, sort: Literal["lhp"] | None = None) -> tuple[Array, Array]:
    """T and U with A = UTUᵀ, the stable eigenvalues first if `sort` says so."""
    n = len(A)
    # Rows 2ᵏ entries apart collide in the cache, which costs the QR algorithm a third of its
    # time. LAPACK splits a border of zeros off before it starts.
    padded = np.zeros((n + 8 * (n % 128 == 0),) * 2, order="F")
    padded[:n, :n] = A
    T, U = scipy.linalg.schur(padded, sort=sort, overwrite_a=True, check_finite=False)[:2]
    return np.asfortranarray(T[:n, :n]), np.asfortranarray(U[:n, :n])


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


def inverse(M: Array) -> Array:
    """M⁻¹, or NaN throughout if M is singular. May overwrite M."""
    if not M.flags.f_contiguous:
        return inverse(np.ascontiguousarray(M).T).T
    factors, pivots, singular = lapack.dgetrf(M, overwrite_a=True)
    if singular:
        return np.full(M.shape, np.nan)
    return flush(lapack.dgetri(factors, pivots, lwork=64 * len(M), overwrite_lu=True)[0])


def thin_factor(Q: Array, max_rank: int) -> Array | None:
    """An M of at most `max_rank` rows with Q = MᵀM to rounding, if there is one."""
    # A leading block of full rank settles the common case for a fraction of the work.
    head = Q[: max_rank + 1, : max_rank + 1]
    if 2 * max_rank < len(Q) and lapack.dpstrf(head, tol=1e-8 * abs(head).max())[2] > max_rank:
        return None
    # Factoring with a unit diagonal keeps small rows of Q as accurate as large ones.
    scales = np.sqrt(abs(Q.diagonal()))
    scales[scales == 0] = 1
    scaled = Q / scales
    scaled /= scales[:, None]
    triangle, pivots, rank, _ = lapack.dpstrf(scaled.T, tol=32 * EPS)
    if not 0 < rank <= max_rank:
        return None
    M = np.empty((rank, len(Q)))
    M[:, pivots - 1] = np.triu(triangle[:rank])
    # The factorization also stops early on an indefinite Q.
    return M * scales if norm(product(M.T, M) - scaled) <= 32 * EPS * norm(scaled) else None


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
