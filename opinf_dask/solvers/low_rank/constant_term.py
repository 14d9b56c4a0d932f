"""The constant term as a thin factor, W diag(signs) Wᵀ."""

import numpy as np
import scipy.sparse as sp

from opinf_dask.common.arrays import EPS, Array, Matrix
from opinf_dask.common.matrices import dense
from opinf_dask.errors import SolverError
from opinf_dask.solvers.low_rank.adi import MAX_RANK
from opinf_dask.solvers.low_rank.factors import (
    TallQR,
    column_norms,
    frobenius_norm,
    independent_columns,
)

#: The spare columns of a random sketch (Halko, Martinsson and Tropp, SIAM Review 53, 2011).
OVERSAMPLING = 8
#: Eigenvalues below this share of the Frobenius norm are taken for rounding.
NOISE = 16 * EPS


def normalized(W: Array, signs: Array | None) -> tuple[Array, Array, float]:
    """W/scale with independent columns, and their signs, such that ‖Q‖ = scale²."""
    W = dense(W)
    signs = np.ones(W.shape[1]) if signs is None else np.asarray(signs, dtype=np.float64)
    largest = float(np.abs(W).max(initial=0))
    if not largest:
        return W, signs, 0.0
    W, signs = independent_columns(W / largest, signs)
    if W.shape[1] > MAX_RANK:
        raise SolverError(
            f"Q has rank {W.shape[1]}, above the low-rank solver's limit of {MAX_RANK}. "
            "Use the dense solver."
        )
    norm = frobenius_norm(W, signs)
    if norm <= 8 * EPS * np.linalg.norm(W.T @ W):
        return W, signs, 0.0
    return W / np.sqrt(norm), signs, largest * float(np.sqrt(norm))


def without_square(W: Array, signs: Array, S: Array) -> tuple[Array, Array]:
    """The factor of W diag(signs) Wᵀ − SSᵀ, without what cancels to rounding."""
    Z, signs = np.hstack([W, S]), np.append(signs, -np.ones(S.shape[1]))
    norms = column_norms(Z)
    Z, signs, norms = Z[:, norms > 0] / norms[norms > 0], signs[norms > 0], norms[norms > 0]
    _, sigma, Vt = np.linalg.svd(TallQR(Z).R, full_matrices=False)
    sigma, Vt = sigma[sigma > NOISE * sigma[0]], Vt[sigma > NOISE * sigma[0]]
    small = sigma[:, None] * Vt * norms
    values, vectors = np.linalg.eigh((small * signs) @ small.T)
    keep = np.abs(values) > NOISE * np.sum(norms**2)
    # Mixing the columns of Z keeps its small rows as accurate as its large ones.
    mixing = Vt.T / sigma @ (vectors[:, keep] * np.sqrt(np.abs(values[keep])))
    return Z @ mixing, np.sign(values[keep])


def symmetric_factor(Q: Matrix, max_rank: int) -> tuple[Array, Array] | None:
    """W and signs with Q = W diag(signs) Wᵀ to rounding, or None if Q's rank exceeds `max_rank`.

    Q is dense or sparse, and only multiplies thin pseudo-random blocks. It is equilibrated first,
    so that rows in small units count as much as the others.
    """
    n = Q.shape[0]
    if sp.issparse(Q):
        Q = sp.csr_array(Q)
        size = abs(Q).max(axis=1).toarray().ravel()
    else:
        size = np.maximum(Q.max(axis=1), -Q.min(axis=1))
    support = np.flatnonzero(size)
    if not len(support):
        return np.zeros((n, 0)), np.zeros(0)
    if len(support) < n:
        Q = Q[np.ix_(support, support)]
    root = np.sqrt(size[support])[:, None]
    rng = np.random.default_rng(0)

    width, widest = min(16, len(support)), min(max_rank + OVERSAMPLING, len(support))
    # A bound from sums of rows costs far less than a sketch, and rules out most high ranks.
    while (bound := _folded_rank(Q, root, width, rng)) + OVERSAMPLING > width and width < widest:
        width = min(4 * width, widest)
    if bound > max_rank:
        return None
    while True:
        U = rng.standard_normal((len(support), width))
        # The second pass sharpens the range from that of a sketch to rounding.
        for _ in range(2):
            U = TallQR(Q @ (U / root) / root).times(np.eye(width))
        QU = Q @ (U / root) / root
        values, vectors = np.linalg.eigh(U.T @ QU)
        keep = np.abs(values) > NOISE * np.linalg.norm(values)
        rank = np.count_nonzero(keep)
        if rank > max_rank:
            return None
        if width == len(support) or rank + OVERSAMPLING <= width:
            break
        width = min(4 * width, widest)

    order = np.argsort(-np.abs(values))[:rank]
    W = np.zeros((n, rank))
    W[support] = root * (U @ (vectors[:, order] * np.sqrt(np.abs(values[order]))))
    return W, np.sign(values[order])


def _folded_rank(Q: Matrix, root: Array, size: int, rng: np.random.Generator) -> int:
    """A lower bound on the rank from one pass over Q, which sums its rows into `size` groups."""
    rows = np.arange(len(root))
    fold = sp.csr_array((rng.uniform(1, 2, len(root)) / root[:, 0], (rows % size, rows)))
    values = np.linalg.eigvalsh(dense(fold @ (fold @ Q).T))
    return int(np.count_nonzero(np.abs(values) > 1e-11 * np.abs(values).max()))
