"""Lyapunov and Stein equations whose coefficient is in real Schur form.

Halving the matrices recursively leaves nearly all the work to matrix products. LAPACK's
entry-by-entry routines see only blocks that fit the cache. Functions that return nothing
overwrite their right-hand side with the solution. See Jonsson and Kågström, Recursive blocked
algorithms for solving triangular systems, ACM Trans. Math. Software, 2002.
"""

import numpy as np
from scipy.linalg import blas, lapack, rsf2csf

from opinf_dask.common.arrays import Array
from opinf_dask.solvers.dense.kernels import product
from opinf_dask.solvers.stacks import symmetric

#: Blocks up to this size fit the first cache, three at a time.
LEAF = 48


def lyapunov(T: Array, C: Array, discrete: bool) -> None:
    """Solve TᵀY + YT = C for symmetric C, or TᵀYT − Y = C, inverting neither T nor T ± I."""
    if len(T) <= LEAF:
        _sylvester(T, T, C, discrete)
        C[:] = symmetric(C)
        return
    a, b = _halves(T)
    lyapunov(T[a, a], C[a, a], discrete)
    known = product(C[a, a], T[a, b])
    C[a, b] -= product(T[a, a].T, known) if discrete else known
    _sylvester(T[a, a], T[b, b], C[a, b], discrete)
    C[b, a] = C[a, b].T
    update = product(T[a, b].T, 0.5 * known + product(C[a, b], T[b, b]) if discrete else C[a, b])
    C[b, b] -= update + update.T
    lyapunov(T[b, b], C[b, b], discrete)


def graded(T: Array, C: Array, discrete: bool) -> Array:
    """Return the solution of either equation, by substitution in complex arithmetic.

    LAPACK's routines raise each pivot to rounding of the largest entry of T. This one does not.
    """
    n = len(T)
    T, U = rsf2csf(T, np.eye(n), check_finite=False)
    Y, lower = np.asfortranarray(U.conj().T @ C @ U), np.asfortranarray(T.conj().T)
    work, diagonal = lower.copy(order="F"), lower.diagonal()
    for j in range(n):
        known = blas.zgemv(1.0, Y[:, :j], T[:j, j]) if j else np.zeros(n, complex)
        if discrete:
            known = blas.ztrmv(lower, known, lower=1)
            np.multiply(lower, T[j, j], out=work)
        np.fill_diagonal(work, diagonal * T[j, j] - 1 if discrete else diagonal + T[j, j])
        Y[:, j] = blas.ztrsv(work, Y[:, j] - known, lower=1)
    return symmetric((U @ Y @ U.conj().T).real)


def _halves(T: Array) -> tuple[slice, slice]:
    """Split near the middle, but not through the 2 × 2 block of a complex pair."""
    k = len(T) // 2
    if T[k, k - 1] != 0:
        k += 1
    return slice(None, k), slice(k, None)


def _sylvester(S: Array, T: Array, C: Array, discrete: bool) -> None:
    """Solve SᵀY + YT = C, or SᵀYT − Y = C."""
    if max(C.shape) <= LEAF and discrete:
        C[:] = _discrete_leaf(S, T, C)
    elif max(C.shape) <= LEAF:
        Y, scale, _ = lapack.dtrsyl(S, T, C, trana="T")
        C[:] = Y / scale
    elif len(S) >= len(T):
        a, b = _halves(S)
        _sylvester(S[a, a], T, C[a], discrete)
        C[b] -= product(S[a, b].T, product(C[a], T) if discrete else C[a])
        _sylvester(S[b, b], T, C[b], discrete)
    else:
        a, b = _halves(T)
        _sylvester(S, T[a, a], C[:, a], discrete)
        known = product(C[:, a], T[a, b])
        C[:, b] -= product(S.T, known) if discrete else known
        _sylvester(S, T[b, b], C[:, b], discrete)


def _discrete_leaf(S: Array, T: Array, C: Array) -> Array:
    """SᵀYT − Y = C as LAPACK's pair of equations SᵀR − LW = C, R − L(WT) = 0, with Y = LW.

    The rotations W make WT triangular, and reversing the rows makes Sᵀ upper quasi-triangular.
    """
    W = np.eye(len(T))
    k = np.flatnonzero(T.diagonal(-1))
    radius = np.hypot(T[k, k], T[k + 1, k])
    W[k, k] = W[k + 1, k + 1] = T[k, k] / radius
    W[k, k + 1] = T[k + 1, k] / radius
    W[k + 1, k] = -W[k, k + 1]
    _, L, scale, *_ = lapack.dtgsyl(
        S.T[::-1, ::-1], W, C[::-1], np.eye(len(S)), np.triu(product(W, T)), np.zeros(C.shape)
    )
    return product(L[::-1], W) / scale
