"""Proper orthogonal decomposition, and its greedy and randomized relatives.

With the snapshots as the columns of S = QR and R = UΣVᵀ, the modes are the leading columns of QU.
The randomized kind follows Halko, Martinsson and Tropp, SIAM Review, 2011.
"""

from typing import Any

import dask.array as da
import numpy as np

from opinf_dask.bases.basis import Basis
from opinf_dask.bases.compression import compress
from opinf_dask.bases.directions import (
    KINDS,
    check_size,
    directions,
    numerical_rank,
    rank_for_energy,
    weighted,
)
from opinf_dask.bases.tsqr import lift, r_factor
from opinf_dask.common.arrays import Array
from opinf_dask.common.checks import one_of
from opinf_dask.errors import InputError
from opinf_dask.snapshots.snapshots import Snapshots

# The entries of a block of rows that one task holds: 32 MB.
_BLOCK_ENTRIES = 4_000_000


def pod(
    snapshots: Any,
    rank: int | None = None,
    *,
    energy: float | None = None,
    kind: str = "pod",
    normalize: bool = False,
) -> Basis:
    """The dominant modes of snapshots, by a distributed tall-skinny SVD.

    The snapshots are read twice, a block of rows at a time. Only the modes are held whole.

    Parameters
    ----------
    snapshots
        From `solve_snapshots` or `import_snapshots`, or a Dask array with a snapshot per column.
    rank
        The number of modes. With neither this nor `energy`, all that stand above rounding.
    energy
        Instead of `rank`: the fraction of the sum of squared singular values to keep.
    kind
        ``"pod"``; ``"greedy"``, which takes the worst represented snapshot next; or
        ``"randomized"``, a seeded range finder with one power iteration.
    normalize
        Divide each snapshot by its norm first, so that small solutions count as much as large ones.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k", 1], [0, -2]], M=[[1, 1]], parameters={"k": (1, 4)})
    >>> snapshots = od.solve_snapshots(problem, problem.parameters.sample(6))
    >>> od.pod(snapshots, rank=2).rank
    2
    """
    one_of(kind, KINDS, "kind of basis")
    matrix = None if isinstance(snapshots, Snapshots) else _tall(snapshots)
    rank = check_size(rank, energy, len(snapshots) if matrix is None else matrix.shape[1])

    def rank_of(R: Array) -> int:
        return chosen_rank(weighted(R, normalize), kind, rank, energy)

    if matrix is None:
        encoded, R = compress(snapshots, rank_of, balanced=False)
        matrix, labels = encoded.matrix, (encoded.encoding, snapshots.fingerprint)
    else:
        R, labels = r_factor(matrix), (None, "")  # type: ignore[assignment]
    if (rank := rank_of(R)) > len(R):
        raise InputError(f"rank = {rank} is above the length of a snapshot, {len(R)}. Lower it.")
    columns = weighted(R, normalize)
    modes, _ = lift(matrix, R, directions(columns, kind, rank))
    return Basis(modes, np.linalg.svd(columns, compute_uv=False), kind, normalize, *labels)


def chosen_rank(columns: Array, kind: str, rank: int | None, energy: float | None) -> int:
    """The given rank, else the one that the energy asks for, else the numerical rank."""
    if rank is not None:
        return rank
    most = max(1, numerical_rank(np.linalg.svd(columns, compute_uv=False)))
    if energy is None:
        return most
    return min(most, rank_for_energy(columns, directions(columns, kind, len(columns)), energy))


def _tall(given: Any) -> Any:
    """A Dask array of doubles whose blocks span all columns."""
    matrix = given.data if hasattr(given, "dims") else given
    if not isinstance(matrix, da.Array | np.ndarray):
        raise InputError(
            f"pod takes snapshots, or an array with a snapshot per column, not a "
            f"{type(given).__name__}. Open a store with open_snapshots."
        )
    if matrix.ndim != 2 or matrix.dtype.kind not in "fiu" or 0 in matrix.shape:
        raise InputError(
            "pod needs a real matrix with a snapshot per column, but got one of type "
            f"{matrix.dtype} and shape {matrix.shape}."
        )
    if isinstance(matrix, da.Array) and np.isnan(matrix.shape).any():
        matrix = matrix.copy().compute_chunk_sizes()
    rows = max(_BLOCK_ENTRIES // matrix.shape[1], 2 * matrix.shape[1])
    if isinstance(matrix, np.ndarray):
        matrix = da.from_array(matrix, chunks=(rows, -1), name=False)
    elif matrix.numblocks[1] > 1:
        matrix = matrix.rechunk((min(rows, max(matrix.chunks[0])), -1))
    return matrix.astype(np.float64)
