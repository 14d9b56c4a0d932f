"""From an iterate to a compressed solution whose residual has been recomputed."""

import numpy as np

from opinf_dask.errors import SolverError
from opinf_dask.solvers.low_rank.adi import Iterate
from opinf_dask.solvers.low_rank.factors import EPS, TallQR, column_norms, eigenpairs
from opinf_dask.solvers.low_rank.pencil import Pencil
from opinf_dask.solvers.result import Array

#: The share of ‖X‖ that compression may cut off.
TRUNCATION = 1e-13
#: No residual above this is put down to rounding, however stiff the equation.
WORST_RESIDUAL = 1e-4


def compress(
    pencil: Pencil, X: Iterate, W: Array, signs: Array, tol: float
) -> tuple[Array, Array, float]:
    """Eigenvectors, eigenvalues and residual norm of X, for ‖W diag(signs) Wᵀ‖ = 1.

    Raises SolverError if neither `tol` nor rounding accounts for the residual.
    """
    U, values = eigenpairs(X.blocks, X.signs, EPS**1.5)
    U = np.ascontiguousarray(U)
    FU, MU = pencil.F @ U, pencil.M @ U
    # A tiny eigenvalue with a rough eigenvector can still matter to the residual.
    effect = 2 * np.abs(values) * column_norms(FU) * column_norms(MU)
    needed = (_tails(values) > TRUNCATION * np.linalg.norm(values)) | (_tails(effect) > tol / 8)
    b = U.T @ pencil.B
    if b.size:
        gain = np.linalg.norm(MU @ (values[:, None] * b))
        needed |= _tails(2 * gain * values * column_norms(MU) * column_norms(b.T)) > tol / 8
    k = np.count_nonzero(needed)
    U, values, b = U[:, :k].copy(), values[:k], b[:k]

    R = TallQR(FU[:, :k], MU[:, :k], W).R
    f, m, w = np.hsplit(R, [k, 2 * k])
    half, K = (f * values) @ m.T, (m * values) @ b
    residual = float(np.linalg.norm(half + half.T - K @ K.T + (w * signs) @ w.T))

    if not b.size and np.linalg.norm(f[:, 0]) < 100 * EPS * _magnitudes(pencil.F, U[:, :1])[0]:
        raise SolverError(
            "The equation is singular to working precision: (A, E) has an eigenvalue on the "
            "stability boundary. Check the model's boundary conditions and damping."
        )
    if not residual <= tol:
        size = np.abs(values) * _magnitudes(pencil.M, U)
        feedback = np.linalg.norm(K) * _magnitudes(pencil.B.T, U)
        floor = EPS * (size @ (_magnitudes(pencil.F, U) + feedback) + np.sum(W**2))
        if not residual <= min(tol + 100 * floor, WORST_RESIDUAL):
            raise SolverError(
                f"The low-rank solution has a relative residual of {residual:.1e}: the equation "
                "is nearly singular or badly scaled. Rescale the states, or use the dense solver."
            )
    return U, values, residual


def _tails(terms: Array) -> Array:
    """The 2-norm of terms[i:], for each i."""
    return np.sqrt(np.cumsum(terms[::-1] ** 2))[::-1]


def _magnitudes(matrix: Array, U: Array) -> Array:
    """Column norms of |matrix| |U|, to which the rounding error of the product is proportional."""
    return column_norms(abs(matrix) @ np.abs(U))
