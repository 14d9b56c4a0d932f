"""The two passes over a tall matrix: one for its R factor, and one for the modes that are kept.

See Demmel, Grigori, Hoemmen and Langou, Communication-optimal parallel and sequential QR and LU
factorizations, SIAM Journal on Scientific Computing, 2012.
"""

from typing import Any

import dask
import numpy as np

from opinf_dask.clusters.execution import compute, share
from opinf_dask.common.arrays import Array, nonzero
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import InputError
from opinf_dask.solvers.tall import orthonormalized, triangle

# A task merges this many R factors, which keeps the tree shallow and the task small.
_FAN_IN = 8


def _row_blocks(matrix: Any) -> list[Any]:
    # Unfused, a persisted block keeps its key and is not computed again.
    return list(matrix.to_delayed(optimize_graph=False).ravel())


def _triangle(*blocks: Array) -> Array:
    with serial_blas():
        return triangle(blocks)


def _times(block: Array, weights: Array) -> Array:
    with serial_blas():
        return weights.T @ block.T


def r_factor(matrix: Any) -> Array:
    """R of ``matrix = QR``, from a tree over its row blocks. No block of Q is ever held."""
    nodes = [dask.delayed(_triangle)(block) for block in _row_blocks(matrix)]
    while len(nodes) > 1:
        groups = [nodes[i : i + _FAN_IN] for i in range(0, len(nodes), _FAN_IN)]
        nodes = [dask.delayed(_triangle)(*group) for group in groups]
    (R,) = compute(nodes[0])
    if not np.isfinite(R).all():
        raise InputError("The snapshots contain NaN or infinity. Leave those snapshots out.")
    return R


def lift(matrix: Any, R: Array, directions: Array) -> tuple[Array, Array]:
    """The modes ``Q @ directions``, formed as combinations of the matrix's own columns.

    Returns
    -------
    modes
        Orthonormal, with the largest entry of each positive.
    directions
        With the signs that the modes were given.
    """
    scale = nonzero(np.linalg.norm(R, axis=0))
    U, s, Vt = np.linalg.svd(R / scale, full_matrices=False)
    inverse = np.where(s > 2e-16 * s[0], 1 / nonzero(s), 0.0)
    weights = share((Vt.T * inverse) @ (U.T @ directions) / scale[:, None])
    pieces = compute(*(dask.delayed(_times)(block, weights) for block in _row_blocks(matrix)))
    raw = np.hstack(pieces).T
    del pieces
    modes = orthonormalized(raw)
    signs = np.where(np.einsum("ij,ij->j", modes, raw) < 0, -1.0, 1.0)
    return modes, directions * signs
