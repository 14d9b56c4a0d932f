"""A basis Φ of displacements with ΦᵀMΦ = I, and the structure's matrices in it."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from opinf_dask.common.arrays import EPS, Array, Indices
from opinf_dask.solvers.structures.companion import Companion

# Below this share of its length, what orthogonalization leaves of a vector is mostly rounding.
_DEPENDENT = 1e-13


class Projected(NamedTuple):
    """ΦᵀDΦ and ΦᵀKΦ, each with an N such that rounding has changed it by between −N and N."""

    D: Array
    K: Array
    D_rounding: Array
    K_rounding: Array

    def part(self, kept: Indices) -> "Projected":
        """The matrices for some of the columns."""
        return Projected(*(matrix[np.ix_(kept, kept)] for matrix in self))


class Basis:
    """It grows by `extend`, up to `capacity` columns."""

    def __init__(self, structure: Companion, capacity: int) -> None:
        self.structure, self.size, self.capacity = structure, 0, capacity
        self._columns = np.empty((structure.size, capacity), order="F")
        self._projected = Projected(*np.zeros((4, 0, 0)))
        self._rounding = _rounding(structure.D), _rounding(structure.K)

    @classmethod
    def complete(cls, structure: Companion) -> "Basis":
        """A basis of all displacements. Raises LinAlgError unless M is positive definite."""
        basis = cls(structure, structure.size)
        root = np.linalg.cholesky(structure.M.toarray())
        basis._columns[:] = scipy.linalg.solve_triangular(root.T, np.eye(len(root)))
        basis.size = structure.size
        return basis

    @property
    def columns(self) -> Array:
        """Φ."""
        return self._columns[:, : self.size]

    @property
    def projected(self) -> Projected:
        """The matrices. Only their new rows and columns are computed."""
        known, Phi = len(self._projected.K), self.columns
        if known < self.size:
            D, K, grown = self.structure.D, self.structure.K, []
            new = np.ascontiguousarray(Phi[:, known:])  # the order that sparse products need
            for old, matrix in zip(self._projected, (D, K, *self._rounding), strict=True):
                whole = np.empty((self.size, self.size))
                whole[:known, :known], whole[:, known:] = old, Phi.T @ (matrix @ new)
                whole[known:, :known] = whole[:known, known:].T
                grown.append(whole)
            if (gyroscopic := D - D.T).count_nonzero():
                grown[0][known:, :known] += (gyroscopic.T @ new).T @ Phi[:, :known]
            self._projected = Projected(*grown)
        return self._projected

    def remainder(self, V: Array) -> Array:
        """The part of V that is M-orthogonal to the basis."""
        return V - self.columns @ (self.columns.T @ (self.structure.M @ V))

    def lengths(self, V: Array) -> Array:
        """The M-norm of each column."""
        return np.sqrt(np.einsum("ij,ij->j", V, self.structure.M @ V))

    def extend(self, V: Array) -> Indices:
        """Add the columns of V in order, and return the positions of those that were independent.

        This is block Gram-Schmidt with reorthogonalization (Barlow and Smoktunowicz, Numerische
        Mathematik 123, 2013).
        """
        V, chosen = self._orthonormal(self.remainder(V), _DEPENDENT * self.lengths(V), sweeps=2)
        V, kept = self._orthonormal(self.remainder(V), np.full(len(chosen), 0.5), sweeps=1)
        chosen = chosen[kept][: self.capacity - self.size]
        self._columns[:, self.size : self.size + len(chosen)] = V[:, : len(chosen)]
        self.size += len(chosen)
        return chosen

    def _orthonormal(self, V: Array, least: Array, sweeps: int) -> tuple[Array, Indices]:
        """Gram-Schmidt within a block, without the columns that end up shorter than `least`."""
        (Qt, MQt), kept = np.empty((2, *V.T.shape)), list[int]()
        for j, v in enumerate(np.ascontiguousarray(V.T)):
            count = len(kept)
            for _ in range(sweeps if count else 0):
                v = v - (MQt[:count] @ v) @ Qt[:count]
            if (length := np.sqrt(v @ (Mv := self.structure.M @ v))) > least[j]:
                Qt[count], MQt[count] = v / length, Mv / length
                kept.append(j)
        return Qt[: len(kept)].T, np.array(kept, dtype=np.intp)


def _rounding(matrix: sp.csr_array) -> sp.dia_array:
    """A diagonal N with ε|x|ᵀ|matrix||x| ≤ xᵀNx, by 2|ab| ≤ a² + b² in units of the diagonal."""
    root, size = np.sqrt(np.abs(matrix.diagonal())), abs(matrix) + abs(matrix.T)
    root = np.where(root > 0, root, 1.0)
    return sp.diags_array(EPS / 2 * root * (size @ (1 / root)))
