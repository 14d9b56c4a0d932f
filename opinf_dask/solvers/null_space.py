"""Null spaces of dense matrices, judged so that the units of rows and columns do not matter."""

from typing import NamedTuple

import numpy as np

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.common.matrices import scaled


class NullSpace(NamedTuple):
    """A basis diag(scales) · vectors. The `vectors` are orthonormal, and off by `angle`."""

    vectors: Array
    scales: Array
    angle: float


def rank_tolerance(size: int) -> float:
    """The share of the largest singular value below which one is put down to rounding."""
    return 4 * EPS * max(size, 4)


def null_space(A: Array, factors: tuple[Array, Array], noise: float = 0.0) -> NullSpace:
    """The vectors that A maps to zero, with its rows and columns scaled by these `factors`.

    The entries are uncertain by rounding and by the share `noise`. The vectors' angle to the exact
    ones is that uncertainty over the least nonzero singular value (Wedin, BIT 12, 1972).
    """
    _, sigma, Vt = np.linalg.svd(scaled(A, *factors), full_matrices=len(A) < A.shape[1])
    rounding = (rank_tolerance(A.shape[1]) + noise) * sigma[0]
    rank = np.count_nonzero(sigma > rounding)
    return NullSpace(Vt[rank:].T, factors[1], rounding / sigma[rank - 1] if rank else EPS)
