"""Single matrices, dense or sparse."""

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.errors import InputError


def as_matrix(given: Matrix, name: str, *, vector: str = "row", finite: bool = True) -> Matrix:
    """A finite float64 copy, sparse if `given` is. A 1-D input becomes a row or a column."""
    try:
        matrix = as_array(given)
    except ValueError as error:
        raise InputError(f"{name} is not a matrix: its rows differ in length.") from error
    if matrix.dtype.kind == "c":
        raise InputError(
            f"{name} is complex, but must be real here. If its imaginary part is zero, pass its "
            ".real. A function of a complex equation must return a complex array at every point."
        )
    if matrix.dtype.kind not in "fiub":
        hint = " Read a file with read_matrix." if isinstance(given, str) else ""
        raise InputError(f"{name} must be a matrix of numbers, not a {type(given).__name__}.{hint}")
    if matrix.ndim > 2 or 0 in matrix.shape:
        raise InputError(f"{name} must be a non-empty matrix, but has shape {matrix.shape}.")
    if matrix.ndim < 2:
        matrix = matrix.reshape((1, -1) if vector == "row" else (-1, 1))
    if sparse.issparse(matrix):
        # Converted first, since duplicate small integers would wrap around when summed.
        matrix = sparse.csr_array(matrix.astype(np.float64), copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    else:
        matrix = np.array(matrix, dtype=np.float64, order="C")
    if finite and not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        raise InputError(f"{name} contains NaN or infinity. Check how it was assembled or read.")
    return matrix


def as_array(given: object) -> Matrix:
    """A sparse matrix as it is, and anything else as a NumPy array."""
    return given if sparse.issparse(given) else np.asarray(given)


def dense(matrix: Matrix) -> Array:
    """The matrix as a NumPy array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def transposed(matrix: Matrix) -> Matrix:
    """The transpose, in a form whose rows can be sliced quickly."""
    return sparse.csr_array(matrix.T) if sparse.issparse(matrix) else matrix.T


def nonzeros(matrix: Matrix) -> int:
    """The number of entries that are not zero."""
    return int(matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix))


def scaled(matrix: Matrix, left: Array | None, right: Array | None) -> Matrix:
    """diag(left) · matrix · diag(right), where None is the identity. A dense one may be a stack."""
    if left is None and right is None:
        return matrix
    rows = np.ones(matrix.shape[-2]) if left is None else np.asarray(left)
    columns = np.ones(matrix.shape[-1]) if right is None else np.asarray(right)
    # The two factors are multiplied first, so that a symmetric matrix stays so to the bit.
    if not sparse.issparse(matrix):
        return matrix * (rows[..., :, None] * columns[..., None, :])
    entries = sparse.coo_array(matrix)
    values = entries.data * (rows[entries.row] * columns[entries.col])
    return sparse.csr_array((values, entries.coords), shape=matrix.shape)


def times_identity(number: Matrix, size: int) -> Matrix:
    """A 1 × 1 matrix, or a stack of them, as that multiple of the identity."""
    if number.ndim > 2:
        return number * np.eye(size)
    return float(number[0, 0]) * sparse.eye_array(size, format="csr")


def symmetric_part(matrix: Matrix, name: str, place: str) -> Matrix:
    """Remove asymmetry that rounding explains, single precision included, and refuse more."""
    entries = matrix.data if sparse.issparse(matrix) else matrix
    with np.errstate(over="ignore"):
        single = bool(np.all(entries.astype(np.float32) == entries))
    gap, size = abs(matrix - matrix.T).max(), abs(matrix).max()
    if gap > (1e-6 if single else 1e-10) * size:
        raise InputError(
            f"{name} must be symmetric, but {place} differs from its transpose by "
            f"{gap / size:.1e} of its largest entry. "
            f"If its symmetric part is meant, pass ({name} + {name}.T) / 2."
        )
    return as_matrix((matrix + matrix.T) / 2, name)
