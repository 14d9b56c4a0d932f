"""Units for the states at each of many points, which is all that a small equation can afford."""

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.solvers.stacks import TINY, binary, flat, times

#: Balancing stops when each state's row and column are within this factor of each other. Each step
#: halves the imbalance in decades, so the limit on steps is only met by a matrix that drifts.
IMBALANCE, BALANCING_STEPS = 8.0, 40


def osborne(A: Array, G: Array | None, Q: Array) -> Array:
    """Powers of two d that give diag(d)⁻¹ A diag(d) rows as large as its columns.

    The arguments are stacks of magnitudes. With a G, the same goes for the Hamiltonian matrix of A,
    G and Q. All states move at once, and the diagonal counts too, or the states of a triangular
    matrix would drift apart for ever. See Osborne, On pre-conditioning of matrices, J. ACM, 1960.
    """
    d = np.ones(A.shape[:2])
    if G is not None:
        d *= binary((flat(G).max(axis=1) / flat(Q).max(axis=1)) ** 0.25)[:, None]
    for _ in range(BALANCING_STEPS):
        row, column = times(A, d), times(A.mT, 1 / d)
        if G is not None:
            row, column = row + times(G, 1 / d), column + times(Q, d)
        ratio = np.where(np.minimum(row, column) > TINY, row / column / d / d, 1.0)
        going = (np.maximum(ratio, 1 / ratio) > IMBALANCE).any(axis=1, keepdims=True)
        if not going.any():
            break
        d = np.where(going, d * ratio**0.25, d)
    return binary(d)
