"""GMRES for a map of symmetric matrices (Saad and Schultz, SIAM J. Sci. Stat. Comput., 1986)."""

from functools import partial

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.solvers.dense.elimination import unpacked
from opinf_dask.solvers.dense.kernels import binary_scale, norm
from opinf_dask.solvers.dense.refinement import Operator, Unreliable

#: Cycles start short and grow while GMRES is slow, within these lengths and this memory.
SHORTEST_CYCLE, LONGEST_CYCLE, KRYLOV_BYTES = 20, 1000, 2**28
#: Cycles that each halve the residual reach the default tolerance in fewer than this.
MAX_CYCLES = 40


def gmres(
    apply: Operator, precondition: Operator, size: float, C: Array, tolerance: float = 1e-11
) -> Array:
    """The X with apply(X) ≈ C, by restarted GMRES on packed triangles, preconditioned on the right.

    `size` bounds the norm of `apply`. Rounding may stop the relative residual short of
    `tolerance`, which refinement makes up for.
    """
    upper = np.triu(np.ones(C.shape, dtype=bool))
    unpack = partial(unpacked, upper=upper)

    def step(vector: Array) -> Array:
        image = apply(precondition(unpack(vector)))[upper]
        if not np.isfinite(image).all():
            raise Unreliable("the solution overflows")
        return image

    unit = binary_scale(norm(C))
    target = C[upper] / unit
    length = SHORTEST_CYCLE
    longest = int(np.clip(KRYLOV_BYTES // target.nbytes, SHORTEST_CYCLE, LONGEST_CYCLE))
    X, residual, start = np.zeros(C.shape), target, norm(target)
    for _ in range(MAX_CYCLES):
        before = norm(residual)
        if before <= tolerance * start:
            break
        X += precondition(unpack(_cycle(step, residual, length, tolerance * start)))
        residual = target - apply(X)[upper]
        progress = norm(residual) / before
        at_rounding_level = norm(residual) < EPS * size * norm(X)
        if not progress < 0.8 and (length == longest or at_rounding_level):
            break
        if progress > 0.01:
            length = min(3 * length, longest)
    if not norm(residual) <= max(tolerance, 1e-5) * start:
        raise Unreliable(f"GMRES stalls at a relative residual of {norm(residual) / start:.0e}")
    X *= unit
    return X


def _cycle(apply: Operator, b: Array, length: int, goal: float) -> Array:
    """At most `length` steps of GMRES from zero, until the residual's norm is below `goal`.

    SciPy's GMRES runs on NumPy's BLAS, whose threads fight those of `apply` for the cores.
    """
    length = min(length, len(b))
    V, R = np.empty((len(b), length + 1), order="F"), np.zeros((length, length))
    side, rotations = np.zeros(length + 1), list[tuple[float, float]]()
    side[0] = norm(b)
    V[:, 0] = b / side[0]
    for k in range(length):
        w, basis, column = apply(V[:, k]), V[:, : k + 1], np.zeros(k + 1)
        size = norm(w)
        for _ in range(2):  # classical Gram-Schmidt is accurate if it is done twice
            weights = blas.dgemv(1.0, basis, w, trans=1)
            w, column = w - blas.dgemv(1.0, basis, weights), column + weights
        for j, (c, s) in enumerate(rotations):
            column[j : j + 2] = c * column[j] + s * column[j + 1], c * column[j + 1] - s * column[j]
        rest = norm(w)
        c, s, column[k] = lapack.dlartg(column[k], rest)
        if not abs(column[k]) > EPS * size:  # the operator is singular on this space
            break
        rotations.append((c, s))
        R[: k + 1, k], side[k : k + 2] = column, (c * side[k], -s * side[k])
        if abs(side[k + 1]) <= goal or rest <= EPS * size:
            break
        V[:, k + 1] = w / rest
    if not (k := len(rotations)):
        return np.zeros(len(b))
    return blas.dgemv(1.0, V[:, :k], scipy.linalg.solve_triangular(R[:k, :k], side[:k]))
