"""Linear algebra on stacks of matrices, in which a bad point gives NaN and raises nothing."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from opinf_dask.common.arrays import Array, Indices, Mask

#: Added to divisors. Its reciprocal still leaves room below overflow.
TINY = 1e-290


def at_points(stacks: Mapping[str, Array], points: Indices | slice | int) -> dict[str, Array]:
    """Each of some stacks at these points. A 2-D matrix stays, since all points share it."""
    return {name: stack[points] if stack.ndim > 2 else stack for name, stack in stacks.items()}


def each(function: Callable[[Array], Array], stack: Array, failed: Array) -> Array:
    """Apply one of NumPy's stacked routines, with `failed` as the result wherever it raises."""
    if len(stack) > 1 and not stack.strides[0]:  # one matrix for all points
        once = each(function, stack[:1], failed)
        return np.broadcast_to(once, (len(stack), *once.shape[1:]))
    try:
        return function(stack)
    except np.linalg.LinAlgError:
        if len(stack) == 1:
            return failed[None].copy()
    return np.concatenate([each(function, half, failed) for half in np.array_split(stack, 2)])


def inverse(stack: Array) -> Array:
    """The inverse of each matrix."""
    return each(np.linalg.inv, stack, np.full(stack.shape[1:], np.nan))


def divide(square: Array, right: Array) -> Array:
    """square⁻¹ · right, by a backward stable solve. A 2-D `square` serves all points."""
    if square.shape[-1] == 1:
        return right / np.where(square == 0, np.nan, square)
    if square.ndim == 2 and right.ndim == 3:
        columns = divide(square, right.transpose(1, 0, 2).reshape(len(square), -1))
        return columns.reshape(len(square), len(right), right.shape[2]).transpose(1, 0, 2)
    try:
        return np.linalg.solve(square, right)
    except np.linalg.LinAlgError:
        with np.errstate(all="ignore"):
            singular = ~(np.abs(np.linalg.slogdet(square).sign) > 0)[..., None, None]
        safe = np.where(singular, np.eye(square.shape[-1]), square)
        return np.where(singular, np.nan, np.linalg.solve(safe, right))


def cholesky(stack: Array) -> Array:
    """The lower triangular factor of each matrix that is positive definite."""
    return each(np.linalg.cholesky, stack, np.full(stack.shape[1:], np.nan))


def eigenpairs(eig: Callable[[Array], tuple[Array, Array]], stack: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of each matrix, by NumPy's `eig` or `eigh`."""

    def joined(part: Array) -> Array:
        values, vectors = eig(part)
        return np.concatenate([values[:, None], vectors], axis=1)

    n = stack.shape[-1]
    both = each(joined, stack, np.full((n + 1, n), np.nan))
    return both[:, 0], both[:, 1:]


def symmetric_condition(stack: Array, sizes: Array) -> Array:
    """Σ |M⁻¹|ᵢⱼ sizesᵢⱼ, a condition number of a symmetric M that no scaling changes."""
    return flat(abs(inverse(stack)) * sizes).sum(axis=1)


def dominant(matrix: Array, scales: Array) -> Array:
    """The diagonal of a D with −D ≤ matrix ≤ D, by Gershgorin's theorem for any `scales` > 0."""
    return scales * times(abs(matrix), 1 / scales)


def flat(stack: Array) -> Array:
    """The entries of each point in a row."""
    return stack.reshape(len(stack), math.prod(stack.shape[1:]))


def norms(stack: Array) -> Array:
    """The Frobenius norm at each point."""
    rows = flat(stack)
    return np.sqrt(np.vecdot(rows, rows).real)


def safe_norms(stack: Array) -> Array:
    """`norms`, for entries whose squares may leave the range of floats."""
    lengths = norms(stack)
    if (extreme := ~((lengths > 1e-140) & (lengths < 1e140))).any():
        lengths[extreme] = np.hypot.reduce(flat(stack[extreme]), axis=1)
    return lengths


def largest(stack: Array) -> Array:
    """The largest modulus at each point."""
    rows = flat(stack)
    # NumPy reduces along rows of up to about 32 entries several times slower than across them.
    return abs(rows).max(axis=1) if rows.shape[1] > 32 else np.abs(rows.T, order="C").max(axis=0)


def finite(stack: Array) -> Mask:
    """Whether all entries are finite at each point."""
    return np.asarray(np.isfinite(flat(stack)).all(axis=1))


def diagonals(stack: Array) -> Array:
    """The diagonal of each matrix."""
    return stack.diagonal(axis1=-2, axis2=-1)


def symmetric(stack: Array) -> Array:
    """The symmetric part of each matrix, to the last bit."""
    total = stack + stack.mT
    total *= 0.5
    return total


def outer(left: Array, right: Array) -> Array:
    """The outer product of each pair of vectors."""
    return left[..., :, None] * right[..., None, :]


def times(stack: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return (stack @ vectors[..., None])[..., 0]


def binary(values: Array) -> Array:
    """The nearest powers of two, which scale without rounding. 1 for zero, infinity and NaN."""
    usable = (values > 0) & (values < np.inf)
    return np.exp2(np.round(np.log2(np.where(usable, values, 1.0))))


def per_point(values: Array, stack: Array) -> Array:
    """One value for each point, shaped to broadcast against `stack`."""
    return values.reshape(-1, *[1] * (stack.ndim - 1))
