"""The distinct products of a vector's entries, and the derivative of an operator on them."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from opinf_dask.common.arrays import Array


@cache
def pairs(rank: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The indices ``(a, b)``, ``b <= a``, of each product, which sits at ``a (a + 1) / 2 + b``."""
    a, b = np.tril_indices(rank)
    return a, b


def products(x: Array) -> Array:
    """The distinct products ``x[a] x[b]``, ``b <= a``, along the last axis.

    They are ordered by ``a`` and then ``b``, so those of ``x[:k]`` come first.
    """
    a, b = pairs(x.shape[-1])
    return x.take(a, axis=-1) * x.take(b, axis=-1)


@cache
def _unpacking(rank: int) -> tuple[NDArray[np.intp], Array]:
    a, b = pairs(rank)
    position = np.empty((rank, rank), np.intp)
    position[a, b] = position[b, a] = np.arange(len(a))
    return position, 1 + np.eye(rank)


def hessians(H: Array) -> Array:
    """The second derivatives ``D`` of ``H x²``, of shape ``(..., rows, r, r)``.

    The Jacobian of ``H x²`` is ``D @ x``, and ``H x² = (D @ x) @ x / 2``.
    """
    position, weight = _unpacking(math.isqrt(2 * H.shape[-1]))
    return H.take(position, axis=-1) * weight
