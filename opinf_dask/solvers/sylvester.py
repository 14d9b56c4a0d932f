"""Linear maps of symmetric matrices that are sums of two-sided products, at many points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from opinf_dask.common.arrays import Array, Indices


class Pair(NamedTuple):
    """X ↦ weight · (LᵀXR + RᵀXL), where None is the identity. A matrix may be a stack."""

    weight: float
    left: Array | None
    right: Array | None


@cache
def packed_positions(n: int) -> Indices:
    """Where each entry of a symmetric matrix lies in its packed upper triangle."""
    positions, (i, j) = np.empty((n, n), np.intp), np.triu_indices(n)
    positions[i, j] = positions[j, i] = np.arange(len(i))
    return positions


@dataclass(frozen=True)
class SylvesterSum:
    """The sum of some `pairs`. The derivative of each of our equations in X has this form."""

    pairs: tuple[Pair, ...]

    def __call__(self, X: Array) -> Array:
        half = 0.0 * X
        for weight, left, right in self.pairs:
            XR = X if right is None else X @ right
            half = half + weight * (XR if left is None else left.mT @ XR)
        return half + half.mT

    def packed(self, n: int) -> Array:
        """The map as a matrix. Row k is the packed image of the k-th packed unit vector."""
        units = np.eye(n * (n + 1) // 2)[:, packed_positions(n)]
        images = self.mapped(lambda matrix: matrix[..., None, :, :])(units)
        return images[..., *np.triu_indices(n)]

    def adjoint(self) -> SylvesterSum:
        """The map L* with ⟨Z, L(X)⟩ = ⟨L*(Z), X⟩."""
        return self.mapped(lambda matrix: matrix.mT)

    def __abs__(self) -> SylvesterSum:
        """The map whose image of |X| bounds every sum that this one forms."""
        return SylvesterSum(tuple(p._replace(weight=abs(p.weight)) for p in self.mapped(abs).pairs))

    def __getitem__(self, points: Indices | slice | int) -> SylvesterSum:
        return self.mapped(lambda matrix: matrix[points] if matrix.ndim > 2 else matrix)

    def mapped(self, change: Callable[[Array], Array]) -> SylvesterSum:
        return SylvesterSum(
            tuple(
                Pair(weight, *(side if side is None else change(side) for side in sides))
                for weight, *sides in self.pairs
            )
        )
