"""Powers of two for the rows and columns of matrices, after which ranks and errors mean something.

They depend on the matrices alone, unlike the units of `scaling`, which aim at the solution.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.common.matrices import dense, scaled
from opinf_dask.solvers.stacks import binary

# Each sweep about halves the exponent that is left to scale, so twelve bring 1e300 down to 2.
_SWEEPS = 12


def equilibration(A: Matrix) -> tuple[Array, Array]:
    """The r and c for which the rows and columns of diag(r) A diag(c) peak near 1.

    A dense A may be a stack. The iteration keeps a symmetry. It is that of Ruiz, "A scaling
    algorithm to equilibrate both rows and columns norms in matrices", RAL-TR-2001-034, 2001.
    """
    size, rows, columns = abs(A), np.ones(A.shape[:-1]), np.ones((*A.shape[:-2], A.shape[-1]))
    for _ in range(_SWEEPS):
        r = 1 / binary(np.sqrt(dense(size.max(axis=-1)))).reshape(rows.shape)
        c = 1 / binary(np.sqrt(dense(size.max(axis=-2)))).reshape(columns.shape)
        if np.all(r == 1) and np.all(c == 1):
            break
        size, rows, columns = scaled(size, r, c), rows * r, columns * c
    return rows, columns


def _unit_free(A: Matrix) -> tuple[Array, Array]:
    """An `equilibration` whose scaled matrix does not depend on the units that A comes in.

    It starts from the factors that bring the logarithms of all entries nearest to zero (Curtis and
    Reid, IMA Journal of Applied Mathematics 10, 1972).
    """
    entries = sp.coo_array(A)
    entries.eliminate_zeros()
    places = np.tile(np.arange(entries.nnz), 2), np.append(entries.row, A.shape[0] + entries.col)
    incidence = sp.csr_array((np.ones(2 * entries.nnz), places), (entries.nnz, sum(A.shape)))
    exponents = lsqr(incidence, -np.log2(np.abs(entries.data)))[0]
    first = np.split(np.exp2(np.round(exponents)), [A.shape[0]])
    rows, columns = equilibration(scaled(A, *first))
    return first[0] * rows, first[1] * columns


def scalings(A: Matrix) -> Iterator[tuple[Array, Array]]:
    """Row and column factors under which to judge A. It is singular only if it is so under both.

    The first is quick, but depends on the units of A, and can leave a regular A ill conditioned.
    """
    yield equilibration(A)
    yield _unit_free(A)


def pencil_equilibration(A: Array, E: Array) -> Array:
    """Factors lᵢrⱼ that give |A|² + |E|² equal sums in all rows and columns.

    The method is Lemonnier and Van Dooren's (SIAM Journal on Matrix Analysis and Applications,
    2006).
    """
    weights = sum((matrix / (np.abs(matrix).max() or 1.0)) ** 2 for matrix in (A, E))
    right = np.ones(len(A))
    for _ in range(_SWEEPS):
        left = 1 / binary(weights @ right)
        right = 1 / binary(left @ weights)
    return np.outer(binary(np.sqrt(left)), binary(np.sqrt(right)))
