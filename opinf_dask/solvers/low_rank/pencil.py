"""Factorizations of F + pM for many shifts p, with one ordering and a bounded cache."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from opinf_dask.common.arrays import Array, Indices, Matrix
from opinf_dask.solvers.superlu import splu

#: The memory that one solve may keep factorizations in. The least recently used go first.
CACHE_BYTES = 600 * 2**20
#: Up to these half-bandwidths LAPACK's band routines beat SuperLU on 2-D meshes.
CHOLESKY_BANDWIDTH = 96
LU_BANDWIDTH = 24

#: Applies the inverse of a matrix, or of its transpose, to a real or complex block.
Solve = Callable[[Array, bool], Array]


class SingularShift(Exception):
    """F + pM is singular: −p is an eigenvalue of the pencil."""


@dataclass(frozen=True)
class _Factorization:
    solve: Solve
    nbytes: int
    order: Indices | None
    scale: Array | None = None

    def __call__(self, R: Array, transpose: bool) -> Array:
        if self.order is not None:
            R = R.take(self.order, axis=0)
        if self.scale is None:
            V = self.solve(R, transpose)
        else:
            V = self.scale * self.solve(self.scale * R, transpose)
        if self.order is None:
            return V
        restored = np.empty_like(V)
        restored[self.order] = V
        return restored


class Pencil:
    """The sparse pair (F, M), the matrix B that feedback acts through, and the feedback S at X = 0.

    Each solve makes its own instance, so no state is shared between threads.
    """

    def __init__(
        self,
        F: Matrix,
        M: Matrix,
        B: Array | None = None,
        S: Array | None = None,
        discrete: bool = False,
    ) -> None:
        #: Whether this is the Cayley transform of a pencil in discrete time.
        self.discrete = discrete
        self.F, self.M = sp.csr_array(F), sp.csr_array(M)
        self.n: int = F.shape[0]
        self.B = np.zeros((self.n, 0)) if B is None else B
        self.S = np.zeros_like(self.B) if S is None else S
        # One complex matrix holds F and M on the union of their patterns.
        self._both = self.F + 1j * self.M
        self._both.sum_duplicates()
        skew = (self._both - self._both.T).tocoo()
        self.symmetric_mass = _is_rounding(skew.data.imag, skew.coords, self.M)
        self.symmetric = self.symmetric_mass and _is_rounding(skew.data.real, skew.coords, self.F)
        self._cache: dict[complex, _Factorization] = {}
        self._adjoints: dict[complex, Array] = {}
        self._order: Indices | None = None
        self._index()
        self._banded = self._narrow()

    @classmethod
    def of(cls, F: Matrix, M: Matrix | None, discrete: bool = False) -> "Pencil":
        """(F, M), or in discrete time its Cayley transform, which is stable where (F, M) is."""
        F = sp.csr_array(F)
        M = sp.eye_array(F.shape[0], format="csr") if M is None else sp.csr_array(M)
        return cls(F - M, (F + M) / 2, discrete=True) if discrete else cls(F, M)

    @property
    def shifts(self) -> list[complex]:
        """The shifts whose factorizations are at hand."""
        return list(self._cache)

    @property
    def factorization_cost(self) -> float:
        """Roughly how many solves with one column take as long as a factorization. Empirical."""
        return 1 + self._bandwidth / 6 if self._banded else 40.0

    def times(self, U: Array) -> Array:
        """(F − SBᵀ) U."""
        return self.F @ U - self.S @ (self.B.T @ U) if self.S.any() else self.F @ U

    def solve(self, shift: complex, R: Array, K: Array) -> Array:
        """(F − KBᵀ + shift · M)⁻¹ R, by the Woodbury identity."""
        factorization = self._factorization(shift)
        if K.any():
            # Solving with B once per shift spares a solve with K in every step.
            if shift not in self._adjoints:
                self._adjoints[shift] = factorization(self.B, True).T
            U = self._adjoints[shift]
            try:
                R = R + K @ np.linalg.solve(np.eye(len(U)) - U @ K, U @ R)
            except np.linalg.LinAlgError as error:
                raise SingularShift from error
        return factorization(R, False)

    def _index(self) -> None:
        self._rows = np.repeat(np.arange(self.n), np.diff(self._both.indptr))
        self._bandwidth = int(np.abs(self._rows - self._both.indices).max(initial=0))

    def _reorder(self, order: Indices) -> None:
        self._order = order
        self._both = self._both[order][:, order]
        self._both.sort_indices()
        self._index()

    def _narrow(self) -> bool:
        """Whether band storage pays, after reordering into a narrow band if there is one."""
        limit = CHOLESKY_BANDWIDTH if self.symmetric else LU_BANDWIDTH
        if self._bandwidth <= limit or 4 * self._both.nnz > self.n * self._bandwidth:
            return True
        order = reverse_cuthill_mckee(abs(self._both), symmetric_mode=False)
        position = np.argsort(order)
        if np.abs(position[self._rows] - position[self._both.indices]).max() > limit:
            return False
        self._reorder(order.astype(np.intp))
        return True

    def _factorization(self, shift: complex) -> _Factorization:
        factorization = self._cache.pop(shift, None)
        if factorization is None:
            sizes = [cached.nbytes for cached in self._cache.values()]
            while sizes and sum(sizes) + max(sizes) > CACHE_BYTES:
                oldest = next(iter(self._cache))
                del self._cache[oldest], sizes[0]
                self._adjoints.pop(oldest, None)
            data = self._both.data
            values = data.real + (shift if shift.imag else shift.real) * data.imag
            if not self._banded:
                factorization = self._sparse_lu(values)
            else:
                factorization = self._band_cholesky(values) or self._band_lu(values)
        self._cache[shift] = factorization
        return factorization

    def _band_cholesky(self, values: Array) -> _Factorization | None:
        if not self.symmetric or np.iscomplexobj(values) or not len(values):
            return None
        rows, columns = self._rows, self._both.indices
        lower = rows >= columns
        sign = np.sign(values[0])
        band = np.zeros((self._bandwidth + 1, self.n), order="F")
        band[(rows - columns)[lower], columns[lower]] = sign * values[lower]
        L, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if info:
            return None
        return _Factorization(
            lambda R, _: sign * lapack.dpbtrs(L, R, lower=1)[0], L.nbytes, self._order
        )

    def _band_lu(self, values: Array) -> _Factorization:
        values, scale = self._equilibrate(values)
        width, columns = self._bandwidth, self._both.indices
        band = np.zeros((3 * width + 1, self.n), values.dtype, order="F")
        band[2 * width + self._rows - columns, columns] = values
        gbtrf, gbtrs = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
        LU, pivots, info = gbtrf(band, width, width, overwrite_ab=1)
        if info:
            raise SingularShift

        def solve(R: Array, transpose: bool) -> Array:
            return gbtrs(LU, width, width, R, pivots, trans=int(transpose))[0]

        pivoted = np.any(pivots != np.arange(self.n))
        refined = _refined(solve, self._matrix(values)) if pivoted else solve
        return _Factorization(refined, LU.nbytes, self._order, scale)

    def _sparse_lu(self, values: Array) -> _Factorization:
        values, scale = self._equilibrate(values)
        matrix, order = self._matrix(values), self._order
        try:
            LU = splu(
                matrix.tocsc(),
                permc_spec="MMD_AT_PLUS_A" if order is None else "NATURAL",
                diag_pivot_thresh=0.01,
                panel_size=4,
                relax=4,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise SingularShift from error
        if order is None:
            # All shifts share one pattern, so the first ordering serves the rest.
            self._reorder(np.argsort(LU.perm_c))

        def solve(R: Array, transpose: bool) -> Array:
            return LU.solve(R, "T" if transpose else "N")

        refined = _refined(solve, matrix) if np.any(LU.perm_r != LU.perm_c) else solve
        return _Factorization(refined, LU.nnz * (values.itemsize + 4), order, scale)

    def _matrix(self, values: Array) -> Matrix:
        return sp.csr_array((values, self._both.indices, self._both.indptr), self.F.shape)

    def _equilibrate(self, values: Array) -> tuple[Array, Array]:
        """Scale both sides toward a unit diagonal, so that units do not steer the pivoting."""
        rows, columns = self._rows, self._both.indices
        diagonal = rows == columns
        size = np.zeros(self.n)
        size[rows[diagonal]] = np.abs(values[diagonal])
        if not size.all():
            return values, np.ones((self.n, 1))
        # Powers of two scale without rounding.
        scale = np.ldexp(1.0, -(np.frexp(size)[1] // 2))
        return values * (scale[rows] * scale[columns]), scale[:, None]


def _is_rounding(values: Array, places: tuple[Indices, Indices], matrix: Matrix) -> bool:
    """Whether assembling and scaling `matrix` can have left such errors at these places."""
    root = np.sqrt(np.abs(matrix.diagonal()))
    return bool(np.all(np.abs(values) <= 1e-13 * root[places[0]] * root[places[1]]))


def _refined(solve: Solve, matrix: Matrix) -> Solve:
    """Add a step of iterative refinement, for the digits that row swaps cost small entries."""

    def refined(R: Array, transpose: bool) -> Array:
        V = solve(R, transpose)
        return V + solve(R - (matrix.T if transpose else matrix) @ V, transpose)

    return refined
