"""Choosing a basis in the small space that the R factor spans."""

from numbers import Real
from typing import Any

import numpy as np
import scipy.linalg

from opinf_dask.common.arrays import Array, Indices, nonzero
from opinf_dask.common.checks import positive_integer
from opinf_dask.errors import InputError

KINDS = ("pod", "greedy", "randomized")

# Halko, Martinsson and Tropp advise 5 to 10 columns more than are wanted.
_OVERSAMPLING = 8


def weighted(columns: Array, normalize: bool) -> Array:
    """The columns, each divided by its norm if `normalize`."""
    return columns / nonzero(np.linalg.norm(columns, axis=0)) if normalize else columns


def directions(columns: Array, kind: str, count: int) -> Array:
    """Up to `count` orthonormal directions for the columns, the most important first.

    The greedy ones come from a QR factorization with column pivoting. The randomized ones follow
    Halko, Martinsson and Tropp, Finding structure with randomness, SIAM Review, 2011.
    """
    if kind == "greedy":
        return scipy.linalg.qr(columns, mode="economic", pivoting=True)[0][:, :count]
    if kind == "pod":
        return np.linalg.svd(columns, full_matrices=False)[0][:, :count]
    sketch = np.random.default_rng(0).standard_normal((columns.shape[1], count + _OVERSAMPLING))
    span = np.linalg.qr(columns @ sketch)[0]
    span = np.linalg.qr(columns @ np.linalg.qr(columns.T @ span)[0])[0]
    return span @ directions(span.T @ columns, "pod", count)


def completed(columns: Array, fixed: int, kind: str, count: int) -> Array:
    """The first `fixed` coordinate axes, then directions for what those leave of the columns."""
    if min(count, len(columns)) <= fixed:
        return np.eye(len(columns), min(count, len(columns)))
    return scipy.linalg.block_diag(np.eye(fixed), directions(columns[fixed:], kind, count - fixed))


def farthest_points(points: Array, count: int) -> Indices:
    """The numbers of at most `count` rows, each the farthest from those before it."""
    if len(points) <= count:
        return np.arange(len(points))
    chosen, gaps = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(np.argmax(gaps)))
    return np.array(chosen)


def numerical_rank(singular_values: Array) -> int:
    """How many singular values stand above rounding."""
    return int(np.count_nonzero(singular_values > 1e-14 * singular_values[0]))


def check_size(rank: Any, energy: Any, snapshots: int) -> int | None:
    """Refuse an impossible rank or energy before any work is done. Returns the rank, if given."""
    if rank is not None and energy is not None:
        raise InputError("Give either rank or energy, not both.")
    if energy is not None and not (isinstance(energy, Real) and 0 < float(energy) <= 1):
        raise InputError(f"energy must be a fraction in (0, 1], such as 0.999999, not {energy!r}.")
    if rank is not None and (rank := positive_integer(rank, "rank")) > snapshots:
        raise InputError(
            f"rank = {rank} is above the number of snapshots, {snapshots}. "
            "Lower the rank, or solve more points."
        )
    return rank


def rank_for_energy(columns: Array, basis: Array, energy: float) -> int:
    """The fewest leading directions that hold this fraction of the columns' squared norm."""
    held = np.sum((basis.T @ columns) ** 2, axis=1)
    # Summed from the small end, the part left out is resolved far below 1e-16.
    left_out = np.append(np.cumsum(held[::-1])[::-1][1:], 0.0)
    return 1 + int(np.argmax(left_out <= max(1 - energy, 1e-28) * held.sum()))
