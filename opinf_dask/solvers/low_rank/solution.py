"""From an iterate to a compressed solution whose residual has been recomputed."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import pinv

from opinf_dask.common.arrays import EPS, Array, Matrix
from opinf_dask.errors import Cause, SolverError
from opinf_dask.solvers.low_rank.adi import Iterate
from opinf_dask.solvers.low_rank.factors import TallQR, column_norms, eigenpairs, graded_eigenpairs
from opinf_dask.solvers.low_rank.pencil import Pencil
from opinf_dask.solvers.result import Solved

#: Compression may cut off a tenth of the tolerance, but within these shares of ‖X‖.
TRUNCATION = (1e-13, 1e-12)
#: How far polishing may move an eigenvector, so that the frame stays orthonormal to 1e-12.
MAX_CORRECTION = 4e-13
#: No residual above this is put down to rounding, however stiff the equation. Empirical.
WORST_RESIDUAL = 1e-4


@dataclass(frozen=True)
class _Residual:
    """The residual of X = U diag(values) Uᵀ, as [FU, MU, W] core [FU, MU, W]ᵀ."""

    blocks: tuple[Array, Array, Array]
    core: Array

    @classmethod
    def of(cls, pencil: Pencil, U: Array, values: Array, W: Array, signs: Array) -> "_Residual":
        k, gain = len(values), values[:, None] * (U.T @ pencil.B)
        core = np.diag(np.append(np.zeros(2 * k), signs))
        core[:k, k : 2 * k] = core[k : 2 * k, :k] = np.diag(values)
        core[k : 2 * k, k : 2 * k] = -gain @ gain.T
        return cls((pencil.times(U), pencil.M @ U, W), core)

    def norm(self) -> float:
        R = TallQR(*self.blocks).R
        return float(np.linalg.norm(R @ self.core @ R.T))

    def times(self, T: Array) -> Array:
        Z = np.hstack(self.blocks)
        return Z @ (self.core @ (Z.T @ T))


def zero_solution(n: int, method: str) -> Solved:
    """X = 0."""
    return Solved(np.zeros((0, 0)), np.zeros((n, 0)), 0.0, method)


def finished(
    pencil: Pencil, X: Iterate, W: Array, signs: Array, scale: float, tol: float, method: str
) -> Solved:
    """X by its eigenpairs, for a W that was divided by `scale` to make ‖W diag(signs) Wᵀ‖ = 1.

    Raises SolverError if neither `tol` nor rounding accounts for the residual.
    """
    U, values = _truncated(pencil, *eigenpairs(X.blocks, X.signs, EPS**1.5), tol)
    leading = U[:, :1]
    noise = 100 * EPS * _magnitudes(pencil.F, leading)[0]
    if not pencil.B.any() and np.linalg.norm(pencil.F @ leading) < noise:
        raise SolverError(
            "The equation is singular to working precision: (A, E) has an eigenvalue on the "
            "stability boundary. Check the model's boundary conditions and damping.",
            Cause.SINGULAR,
        )
    U, norm = _measured(pencil, U, values, W, signs, tol)
    if not (norm <= tol or norm <= tol + _rounding(pencil, U, values, W, X.K)):
        U, values = _truncated(pencil, *graded_eigenpairs(X.blocks, X.signs), tol)
        U, norm = _measured(pencil, U, values, W, signs, tol)
        if not norm <= tol + _rounding(pencil, U, values, W, X.K):
            raise SolverError(
                f"The low-rank solution has a relative residual of {norm:.1e}: the equation is "
                "nearly singular or badly scaled. Rescale the states, or use the dense solver."
            )
    return Solved(np.diag(values * scale**2), U, norm, method)


def _measured(
    pencil: Pencil, U: Array, values: Array, W: Array, signs: Array, tol: float
) -> tuple[Array, float]:
    """U, polished where that is called for and helps, and the norm of its residual."""
    residual = _Residual.of(pencil, U, values, W, signs)
    norm = residual.norm()
    if norm > 10 * tol:
        polished = _polished(pencil, U, values, residual)
        polished_norm = _Residual.of(pencil, polished, values, W, signs).norm()
        if polished_norm < norm:
            return polished, polished_norm
    return U, norm


def _rounding(pencil: Pencil, U: Array, values: Array, W: Array, K: Array) -> float:
    """The largest residual that is put down to rounding, accumulated over the steps."""
    feedback = (np.linalg.norm(K) + np.linalg.norm(pencil.S)) * _magnitudes(pencil.B.T, U)
    terms = np.abs(values) * _magnitudes(pencil.M, U) * (_magnitudes(pencil.F, U) + feedback)
    return min(1000 * EPS * float(terms.sum() + np.sum(W**2)), WORST_RESIDUAL)


def _truncated(pencil: Pencil, U: Array, values: Array, tol: float) -> tuple[Array, Array]:
    """The eigenpairs that matter to X, or to its residual because F magnifies them."""
    U = np.ascontiguousarray(U)
    MU, b = pencil.M @ U, U.T @ pencil.B
    feedback = np.linalg.norm(MU @ (values[:, None] * b)) * column_norms(b.T)
    effect = 2 * np.abs(values) * column_norms(MU) * (column_norms(pencil.times(U)) + feedback)
    needed = (_tails(values) > np.clip(tol / 10, *TRUNCATION) * np.linalg.norm(values)) | (
        _tails(effect) > tol / 8
    )
    k = np.count_nonzero(needed)
    return U[:, :k].copy(), values[:k]


def _polished(pencil: Pencil, U: Array, values: Array, residual: _Residual) -> Array:
    """U with less rounding noise in its leading columns.

    At the rounding floor the residual is mostly F δU diag(values) (MU)ᵀ and its transpose, for a
    rough δU of the size of rounding. A solve with a large shift recovers δU; smaller shifts recover
    more of it, until they begin to move U by more than rounding.
    """
    j = np.count_nonzero(np.abs(values[:8]) > 1e-3 * abs(values[0]))
    MU = residual.blocks[1][:, :j]
    dual = pinv(MU).T
    G = residual.times(dual)
    G = (G - MU @ (dual.T @ G) / 2) / values[:j]
    polished = U.copy()
    for shift in sorted((p for p in pencil.shifts if not p.imag), key=abs, reverse=True):
        noise = pencil.solve(shift, G, np.zeros_like(pencil.B))
        if not column_norms(noise).max() <= MAX_CORRECTION:
            break
        polished[:, :j] = U[:, :j] - noise
    return polished


def _tails(terms: Array) -> Array:
    """The 2-norm of terms[i:], for each i."""
    return np.sqrt(np.cumsum(terms[::-1] ** 2))[::-1]


def _magnitudes(matrix: Matrix, U: Array) -> Array:
    """Column norms of |matrix| |U|, to which the rounding error of the product is proportional."""
    return column_norms(abs(matrix) @ np.abs(U))
