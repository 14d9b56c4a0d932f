"""Factoring tall, skinny matrices without forming their Q factor."""

from collections.abc import Iterable

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dgeqrt

from opinf_dask.common.arrays import Array

# Householder QR runs several times faster on row blocks that stay in the cache.
_CACHE_ENTRIES = 100_000


def triangle(blocks: Iterable[Array]) -> Array:
    """The R factor of row blocks stacked on one another, with min(rows, columns) rows."""
    R: Array | None = None
    for block in blocks:
        width = block.shape[1]
        R = np.empty((0, width)) if R is None else R
        step = max(_CACHE_ENTRIES // width, 8 * width)
        for start in range(0, len(block), step):
            rows = block[start : start + step]
            work = np.empty((len(R) + len(rows), width), order="F")
            work[: len(R)], work[len(R) :] = R, rows
            panel = min(32 if width < 400 else 96, *work.shape)
            R = np.triu(dgeqrt(panel, work, overwrite_a=True)[0][:width])
    assert R is not None
    return R


def orthonormalized(V: Array) -> Array:
    """Orthonormalize nearly orthonormal columns in order, and make each largest entry positive."""
    gram = V.T @ V
    if np.abs(gram - np.eye(len(gram))).sum(axis=0).max(initial=0) < 0.5:
        V = (np.linalg.inv(np.linalg.cholesky(gram)) @ V.T).T
    else:
        V = scipy.linalg.qr(V, mode="economic")[0]
    for column in V.T:
        size = np.abs(column)
        # The first of the near-largest entries, so that rounding cannot decide a tie.
        if column[np.argmax(size >= (1 - 1e-4) * size.max())] < 0:
            column *= -1
    return V
