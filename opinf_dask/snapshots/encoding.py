"""A symmetric matrix as a vector whose 2-norm is the matrix's Frobenius norm."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.problems.solution import Solution
from opinf_dask.solvers.tall import triangle
from opinf_dask.storage.tall import loaded, near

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
    """X = D U Y Uᵀ D as the packed core Y, in a frame U that all snapshots share.

    No frame is U = I. D = diag(`scales`) balances the states, and no scales is D = I. A vector's
    norm is then that of the balanced matrix U Y Uᵀ.
    """

    shape: tuple[int, ...]
    frame: Array | None = None
    scales: Array | None = None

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

    def solution(self, core: Array | Callable[[], Array], **labels: Any) -> Solution:
        """The matrix with this core, or with the one that a function gives on demand."""
        if self.scales is None or self.frame is not None:
            return Solution(core, loaded(self.frame, keep=True), scales=self.scales, **labels)
        return Solution(lambda: self.unbalanced(core() if callable(core) else core)[0], **labels)

    @property
    def scaling(self) -> Matrix | None:
        """D, unless it is the identity."""
        return None if self.scales is None else sparse.diags_array(self.scales)

    def scaled(self, matrix: Matrix) -> Matrix:
        """D · matrix."""
        matrix = loaded(matrix)
        return matrix if (D := self.scaling) is None else D @ matrix

    def inside(self, matrix: Matrix) -> Matrix:
        """Uᵀ D · matrix, which is to Y what the matrix is to X."""
        matrix = self.scaled(matrix)
        return matrix if self.frame is None else (matrix.T @ loaded(self.frame)).T

    def unbalanced(self, cores: Array) -> tuple[Array, Array | None]:
        """Cores Z and a frame F, not orthonormal, with X = F Z Fᵀ. No frame is F = I."""
        if self.frame is not None:
            return cores, self.scaled(self.frame)
        return cores if self.scales is None else cores * np.outer(self.scales, self.scales), None

    @cached_property
    def stretch(self) -> Array | None:
        """The R factor of D U, if there are both."""
        if self.frame is None or self.scales is None:
            return None
        return near(self.frame, lambda: triangle([self.scaled(self.frame)]))

    def isometric(self, cores: Array) -> Array:
        """Cores that have the norm, the trace and the eigenvalues of X itself."""
        R = self.stretch
        return self.unbalanced(cores)[0] if R is None else R @ cores @ R.T

    def weights(self, entries: slice) -> Array:
        """What some entries of a packed X are divided by to give those of the balanced one."""
        assert self.scales is not None
        place = np.arange(*entries.indices(self.length)) % (self.length // self.equations)
        i = ((np.sqrt(8 * place + 1) - 1) // 2).astype(int)
        return self.scales[i] * self.scales[place - i * (i + 1) // 2]

    def encode(self, solution: Solution) -> tuple[Array, float]:
        """The vector of a solution, and the Frobenius norm of its part outside the frame."""
        U = loaded(self.frame)
        Y, V = balanced_parts(solution, self.scales)
        if U is None:
            return pack(Y if V is None else V @ Y @ V.T).ravel(), 0.0
        if V is None:
            core = U.T @ Y @ U
            return pack(core), float(np.linalg.norm(Y - U @ core @ U.T))
        # With the solution's frame split as U C + D, the loss is summed from its own small parts.
        # A difference of norms would resolve nothing below 1e-8.
        C = U.T @ V
        D = V - U @ C
        outside, inside = D.T @ D @ Y, C.T @ C @ Y
        lost = np.sum(outside * (2 * inside + outside).T)
        return pack(C @ Y @ C.T), math.sqrt(max(float(lost), 0.0))


def balanced_parts(solution: Solution, scales: Array | None) -> tuple[Array, Array | None]:
    """Y and V with X = D V Y Vᵀ D. V is orthonormal only if the solution has the same scales."""
    Y, V, own = solution.parts
    if own is None and scales is None:
        return Y, V
    ratio = (1.0 if own is None else own) / (1.0 if scales is None else scales)
    return (Y * np.outer(ratio, ratio), None) if V is None else (Y, V * np.c_[ratio])


def eigenpairs(solution: Solution, scales: Array | None) -> tuple[Array, Array]:
    """Orthonormal V and values with X = D V diag(values) Vᵀ D."""
    Y, V = balanced_parts(solution, scales)
    if V is not None and not np.allclose(np.einsum("ij,ij->j", V, V), 1, rtol=0, atol=1e-9):
        V, R = np.linalg.qr(V)
        Y = R @ Y @ R.T
    if V is None or np.count_nonzero(Y) > np.count_nonzero(np.diagonal(Y)):
        V, Y = Solution(Y, V).factors()
    return V, np.diagonal(Y)


def distance(solution: Solution, other: Solution) -> float:
    """The Frobenius norm of the difference. Two solutions of low rank are not formed."""
    (Y, V), (Z, W) = balanced_parts(solution, None), balanced_parts(other, None)
    if V is not None and W is not None:
        V, W = np.split(triangle([np.hstack([V, W])]), [V.shape[1]], axis=1)
    first, second = (core if U is None else U @ core @ U.T for core, U in ((Y, V), (Z, W)))
    return float(np.linalg.norm(first - second))
