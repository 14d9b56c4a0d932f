"""Recognising the mass, damping and stiffness of a structure in a first-order pencil."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.solvers.low_rank.definite import cholesky

#: This share of the highest frequency, squared and times M, lifts a singular K some thousand
#: roundings above zero.
LOWEST_SHIFT = 1e-6
# Assembly leaves asymmetry of a few roundings in M and K, beside their diagonals.
_ASYMMETRY = 1e-13


@dataclass(frozen=True)
class Companion:
    """The structure behind an equation AᵀXE + EᵀXA + … = 0, with symmetric M and K.

    If `covariance`, the transposes of A and E are [[0, I], [−K, −D]] and diag(I, M), and X is a
    covariance of [q; q̇]. Otherwise A and E themselves have that form, and X is a cost.
    """

    M: sp.csr_array
    D: sp.csr_array
    K: sp.csr_array
    covariance: bool

    @classmethod
    def of(cls, A: Matrix, E: Matrix | None) -> "Companion | None":
        """The structure, or None if the pencil has another form."""
        size, odd = divmod(A.shape[0], 2)
        if odd or A.diagonal()[:size].any():
            return None
        A = sp.csr_array(A)
        E = sp.eye_array(2 * size, format="csr") if E is None else sp.csr_array(E)
        if _differ(E[:size], sp.eye_array(size, 2 * size)) or E[size:, :size].count_nonzero():
            return None
        for covariance, form in ((False, A), (True, sp.csr_array(A.T))):
            if not _differ(form[:size], sp.eye_array(size, 2 * size, k=size)):
                M, D, K = E[size:, size:], -form[size:, size:], -form[size:, :size]
                if _is_symmetric(M) and _is_symmetric(K) and np.all(M.diagonal() > 0):
                    return cls(M, D, K, covariance)
        return None

    @property
    def size(self) -> int:
        """The number of degrees of freedom."""
        return self.M.shape[0]

    @property
    def dissipation(self) -> sp.csr_array:
        """The symmetric part of D. The rest is gyroscopic, and does no work."""
        return sp.csr_array((self.D + self.D.T) / 2)

    @property
    def is_damped(self) -> bool:
        """Whether M, K and the dissipation are all definite, which proves the structure stable."""
        matrices = self.M, self.K, self.dissipation
        return all(cholesky(S - sp.diags_array(_ASYMMETRY * S.diagonal())) for S in matrices)

    @property
    def highest(self) -> float:
        """About the highest natural frequency, and 1 if there is no stiffness."""
        return float(np.sqrt(np.abs(self.K.diagonal() / self.M.diagonal()).max())) or 1.0

    @property
    def lowest(self) -> float:
        """About the lowest natural frequency that is not zero, by a few steps of inverse iteration.

        Each step multiplies by K (K + σM)⁻², which leaves out the rigid-body modes. But it
        magnifies their rounding by 1/σ², so σ is lowered only while the result lies close to it.
        """
        for share in 100 * LOWEST_SHIFT, 10 * LOWEST_SHIFT, LOWEST_SHIFT:
            found = self._lowest_above((share * self.highest) ** 2)
            if 3 * share * self.highest < found < self.highest:
                break
        return found

    def _lowest_above(self, shift: float) -> float:
        if (factors := cholesky(self.K + shift * self.M)) is None:
            return self.highest
        masses = self.M.diagonal()
        v = np.random.default_rng(0).standard_normal(self.size) / np.sqrt(masses)
        for _ in range(3):
            v = factors.solve(self.M @ factors.solve(self.K @ v))
            v /= np.abs(v).max() or 1.0
        return float(np.sqrt(abs(v @ (self.K @ v)) / (v @ (masses * v) or 1.0))) or self.highest

    def units(self) -> tuple[Array, Array]:
        """Powers of two for the states and the equations, in which each state holds a like energy.

        General balancing weighs displacements by the highest frequency. X lives at the lowest, so
        its velocities would be lost beside them. The scaled M and K are still symmetric.
        """
        second = np.exp2(np.round(np.log2(self.M.diagonal()) / -2))
        first = (second / np.exp2(np.round(np.log2(self.lowest)))) ** (1 if self.covariance else -1)
        return np.append(first, second), np.append(1 / first, second)


def paired(basis: Array) -> Array:
    """diag(basis, basis), with the columns of the two halves in turn, so that it is nested."""
    frame = np.zeros((2 * len(basis), 2 * basis.shape[1]))
    frame[: len(basis), 0::2] = frame[len(basis) :, 1::2] = basis
    return frame


def _differ(first: Matrix, second: Matrix) -> bool:
    return bool((first - second).count_nonzero())


def _is_symmetric(matrix: sp.csr_array) -> bool:
    skew, root = sp.coo_array(matrix - matrix.T), np.sqrt(np.abs(matrix.diagonal()))
    return bool(np.all(np.abs(skew.data) <= _ASYMMETRY * root[skew.row] * root[skew.col]))
