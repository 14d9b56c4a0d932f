"""Symmetric matrices held as Z diag(signs) Zᵀ with a tall Z."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh, lapack, svd

from opinf_dask.common.arrays import EPS, Array


def side_by_side(blocks: Sequence[Array]) -> Array:
    """The blocks as one new matrix in LAPACK's column order."""
    stacked = np.empty((len(blocks[0]), sum(block.shape[1] for block in blocks)), order="F")
    return np.concatenate(blocks, axis=1, out=stacked)


class TallQR:
    """Recursive Householder QR (Elmroth and Gustavson, 2000) of blocks set side by side."""

    def __init__(self, *blocks: Array) -> None:
        Z = side_by_side(blocks)
        k = min(Z.shape)
        packed, self._T, _ = lapack.dgeqrt(min(k, 32), Z, overwrite_a=1)
        self._reflectors = packed[:, :k]
        self.R: Array = np.triu(packed[:k])

    def times(self, C: Array) -> Array:
        """Q @ C, without forming Q."""
        padded = np.zeros((len(self._reflectors), C.shape[1]), order="F")
        padded[: len(C)] = C
        return lapack.dgemqrt(self._reflectors, self._T, padded, overwrite_c=1)[0]


def column_norms(Z: Array) -> Array:
    """The 2-norm of each column."""
    return np.sqrt(np.einsum("ij,ij->j", Z, Z))


def orthonormal(V: Array) -> Array:
    """A basis of the numerical range of V, which is overwritten."""
    V /= np.maximum(column_norms(V), np.finfo(float).tiny)
    qr = TallQR(V)
    U, sigma, _ = np.linalg.svd(qr.R, full_matrices=False)
    return qr.times(U[:, sigma > 1e-10 * sigma[0]])


def frobenius_norm(Z: Array, signs: Array) -> float:
    """‖Z diag(signs) Zᵀ‖, accurate even where the terms cancel."""
    R = TallQR(Z).R
    return float(np.linalg.norm((R * signs) @ R.T))


def independent_columns(W: Array, signs: Array) -> tuple[Array, Array]:
    """The same W diag(signs) Wᵀ, without columns that depend on others of their sign."""
    norms = column_norms(W)
    blocks, kept = [], []
    for sign in (1.0, -1.0):
        chosen = (signs == sign) & (norms > 0)
        block = W[:, chosen]
        if block.shape[1] > 1:
            # Judged at unit length, a short column survives: a small E may magnify it.
            _, sigma, Vt = svd(TallQR(block / norms[chosen]).R, full_matrices=False)
            Vt = Vt[sigma > 16 * EPS * sigma[0]]
            if len(Vt) < block.shape[1]:
                block = block @ np.linalg.qr((Vt * norms[chosen]).T)[0]
        blocks.append(block)
        kept += [sign] * block.shape[1]
    return np.hstack(blocks), np.array(kept)


def eigenpairs(blocks: Sequence[Array], signs: Array, cutoff: float) -> tuple[Array, Array]:
    """Eigenvectors and eigenvalues of Z diag(signs) Zᵀ, largest in magnitude first.

    Eigenvalues below `cutoff` times the largest are left out. Going through the SVD of Z resolves
    them far below rounding of the largest, which keeps the residual of a stiff equation small.
    """
    qr = TallQR(*blocks)
    U, sigma, Vt = svd(qr.R, full_matrices=False, lapack_driver="gesvd", check_finite=False)
    rank = np.count_nonzero(sigma > np.sqrt(cutoff) * sigma[0])
    U, sigma, Vt = U[:, :rank], sigma[:rank], Vt[:rank]
    if np.all(signs == signs[0]):
        return qr.times(U), signs[0] * sigma**2
    graded = sigma[:, None] * Vt
    values, vectors = eigh((graded * signs) @ graded.T, driver="ev")
    order = np.argsort(-np.abs(values), kind="stable")
    return qr.times(U @ vectors[:, order]), values[order]


def graded_eigenpairs(blocks: Sequence[Array], signs: Array) -> tuple[Array, Array]:
    """As `eigenpairs`, at twice the cost, but accurate in rows that are tiny beside the others.

    Rotating Z from the right harms no row, and leaves columns that are nearly orthogonal and
    graded. Householder QR keeps such a grading if the large rows come first.
    """
    Z = side_by_side(blocks)
    rotated, kept = [], []
    for sign in np.unique(signs):
        block = Z[:, signs == sign]
        Vt = svd(TallQR(block).R, full_matrices=False, lapack_driver="gesvd")[2]
        rotated.append(block @ Vt.T)
        kept += [sign] * len(Vt)
    Z = side_by_side(rotated)
    rows, columns = np.argsort(-column_norms(Z.T)), np.argsort(-column_norms(Z))
    U, values = eigenpairs([Z[np.ix_(rows, columns)]], np.array(kept)[columns], EPS**2)
    return U[np.argsort(rows)], values
