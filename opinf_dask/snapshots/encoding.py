"""A symmetric matrix as a vector whose 2-norm is the matrix's Frobenius norm."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.problems.solution import Solution

_ROOT_TWO = math.sqrt(2)


def pack(cores: Array) -> Array:
    """The lower triangles of the last two axes, row by row, with off-diagonals times √2."""
    size = cores.shape[-1]
    packed = cores[..., np.tri(size, dtype=bool)] * _ROOT_TWO
    packed[..., _diagonal(size)] = np.diagonal(cores, axis1=-2, axis2=-1)
    return packed


def unpack(packed: Array) -> Array:
    """The inverse of `pack`."""
    size = (math.isqrt(8 * packed.shape[-1] + 1) - 1) // 2
    lower, index = np.tri(size, dtype=bool), np.arange(size)
    cores = np.empty((*packed.shape[:-1], size, size))
    flat, scaled = cores.reshape(-1, size, size), packed.reshape(-1, packed.shape[-1]) / _ROOT_TWO
    if len(flat) > size:
        flat[:, lower] = flat.swapaxes(1, 2)[:, lower] = scaled
    else:  # a mask alone is far quicker than a mask beside a slice
        for core, vector in zip(flat, scaled, strict=True):
            core[lower] = core.T[lower] = vector
    cores[..., index, index] = packed[..., _diagonal(size)]
    return cores


def _diagonal(size: int) -> Array:
    return np.cumsum(np.arange(1, size + 1)) - 1


@dataclass(frozen=True, eq=False)
class Encoding:
    """X = U Y Uᵀ as the packed core Y, in a frame U that all snapshots share. No frame is U = I."""

    shape: tuple[int, ...]
    frame: Array | None = None

    @property
    def equations(self) -> int:
        """The number of matrices in a solution."""
        return self.shape[0] if len(self.shape) == 3 else 1

    @property
    def width(self) -> int:
        """The size of the core."""
        return self.shape[-1] if self.frame is None else self.frame.shape[1]

    @property
    def length(self) -> int:
        """The length of an encoded vector."""
        return self.equations * self.width * (self.width + 1) // 2

    def cores(self, vectors: Array) -> Array:
        """Vectors along the last axis as cores of shape (..., equations, width, width)."""
        return unpack(vectors.reshape(*vectors.shape[:-1], self.equations, -1))

    def core(self, vector: Array) -> Array:
        """One vector as the core of a `Solution`."""
        cores = self.cores(vector)
        return cores if len(self.shape) == 3 else cores[0]

    def encode(self, solution: Solution) -> tuple[Array, float]:
        """The vector of a solution, and the Frobenius norm of its part outside the frame."""
        U, Y = self.frame, solution.core
        if U is None:
            return pack(np.asarray(solution)).ravel(), 0.0
        if solution.frame is None:
            core = U.T @ Y @ U
            return pack(core), float(np.linalg.norm(Y - U @ core @ U.T))
        # With the solution's frame split as U C + D, the loss is summed from its own small parts.
        # A difference of norms would resolve nothing below 1e-8.
        C = U.T @ solution.frame
        D = solution.frame - U @ C
        outside, inside = D.T @ D @ Y, C.T @ C @ Y
        lost = np.sum(outside * (2 * inside + outside).T)
        return pack(C @ Y @ C.T), math.sqrt(max(float(lost), 0.0))
