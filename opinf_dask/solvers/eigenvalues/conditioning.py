"""How far a perturbation moves the eigenvalues of a stack of triangular matrices T.

A simple eigenvalue moves by at most κ‖ΔT‖ to first order, where κ = ‖x‖‖y‖ for its right and left
eigenvectors with yᴴx = 1 (Wilkinson, The Algebraic Eigenvalue Problem, 1965). At a defective one κ
is infinite. So κ(ρ) is taken with every gap between eigenvalues raised to at least ρ, and the error
is the ρ with ρ = κ(ρ)‖ΔT‖. For a Jordan block of size k, that is the k-th root of ‖ΔT‖.
"""

from collections.abc import Callable

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.solvers.stacks import diagonals, norms

# The search for ρ narrows it to this factor. So many bisections do that for any two floats.
_PRECISION, _BISECTIONS = 2.0, 12


def condition_numbers(T: Array, floor: Array, mass: Array | None = None) -> Array:
    """κ(`floor`) of each eigenvalue, by substitution.

    With `mass` = P⁻¹, it is that of the pencil (PT, P), whose left eigenvectors are yᴴP⁻¹.
    """
    n, values, floor = T.shape[-1], diagonals(T), floor[..., None]
    gaps = values[..., None] - values[:, None]
    gaps = np.where(np.abs(gaps) < floor, floor, gaps)
    # Row i of each is the eigenvector for the i-th eigenvalue.
    right, left = np.broadcast_to(np.eye(n, dtype=complex), (2, *T.shape)).copy()
    for k, j in zip(range(1, n), range(n - 1, 0, -1), strict=True):
        sums = (right[:, j:, j:] @ T[:, j - 1, j:, None])[..., 0]
        right[:, j:, j - 1] = sums / gaps[:, j:, j - 1]
        left[:, :k, k] = (left[:, :k, :k] @ T[:, :k, k, None])[..., 0] / gaps[:, :k, k]
    left = left if mass is None else left @ mass
    return np.linalg.norm(right, axis=2) * np.linalg.norm(left, axis=2)


def radii(T: Array, change: Array, floor: Array, kappa: Callable[[Array, Array], Array]) -> Array:
    """The error of each eigenvalue, if it sees a perturbation of the norm `change`.

    `kappa` gives the condition numbers. Gaps below `floor` are rounding, and ρ is at least that.
    """
    values, floor = diagonals(T), np.broadcast_to(floor + np.finfo(float).tiny, T.shape[:2])
    found = np.fmin(change * kappa(T, floor), np.inf)
    # Eigenvalues are at least as far apart as their projections on a line, which can be sorted.
    line = np.sort(values.real * np.cos(1) + values.imag * np.sin(1), axis=1)
    close = np.diff(line, axis=1) < np.einsum("pi->p", found)[:, None]
    if not len(near := np.unique(close.nonzero()[0])):
        return found
    T, change, values, floor = T[near], change[near], values[near], floor[near]
    distances = np.abs(values[..., None] - values[:, None]) + np.diag([np.inf] * T.shape[-1])
    # Bisection in the logarithm. Gaps that are all as wide as T leave κ about 1.
    high = np.fmin(found[near], norms(T)[:, None] + floor)
    low = np.minimum(np.maximum(distances.min(axis=2), floor), high)
    for _ in range(_BISECTIONS):
        if not (rows := (high > _PRECISION * low).any(axis=1)).any():
            break
        middle = np.sqrt(low[rows]) * np.sqrt(high[rows])
        wide = change[rows] * kappa(T[rows], middle) <= middle
        high[rows], low[rows] = (
            np.where(wide, middle, high[rows]),
            np.where(wide, low[rows], middle),
        )
    # Eigenvalues that cannot be told apart share the largest of their errors.
    others = np.where(distances <= high[..., None], high[:, None], 0).max(axis=2)
    found[near] = np.maximum(high, others)
    return found
