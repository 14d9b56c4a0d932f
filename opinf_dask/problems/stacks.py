"""Stacks of matrices: of shape (points, rows, columns), or 2-D where all points share one."""

from collections.abc import Mapping
from typing import TypeAlias

from opinf_dask.common.arrays import Array

#: A problem's matrices by name, at one point or at many.
Stacks: TypeAlias = Mapping[str, Array]


def times(left: Array, right: Array | None) -> Array:
    """The product, where None stands for the identity."""
    if right is None:
        return left
    if right.ndim == 2 and left.ndim > 2 and left.flags.c_contiguous:
        # One large product is several times faster than many small ones.
        return (left.reshape(-1, len(right)) @ right).reshape(*left.shape[:-1], right.shape[1])
    return left @ right


def constant_term(matrices: Stacks, suffix: str = "") -> Array:
    """Q, however it is held: whole, as MᵀM, or as MᵀWM."""
    if (M := matrices.get(f"M{suffix}")) is None:
        return matrices[f"Q{suffix}"]
    return times(M.mT, matrices.get("W")) @ M
