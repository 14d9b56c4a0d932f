"""The solves at one point, straight through LAPACK: here the cost is the number of calls."""

import math

import numpy as np
from scipy.linalg.blas import dnrm2
from scipy.linalg.lapack import dgesv, dgetrs

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.common.status import NOT_CONVERGED, SINGULAR
from opinf_dask.models.kernels.quadratic import hessians
from opinf_dask.models.kernels.rules import MAX_CONDITION, SAFETY, Solution, probe


@np.errstate(all="ignore")
def solve_linear(c: Array, L: Array, t0: Array, t1: Array) -> Solution:
    """Assemble and solve the system by LU with partial pivoting."""
    rank = c.shape[1]
    A, scale = _combine(L, t1)
    b = t0[:, 0].dot(c)
    lu, pivots, x, info = dgesv(A.reshape(rank, rank), b)
    size = dnrm2(x)
    if (
        info == 0
        and size < math.inf
        and scale * size <= MAX_CONDITION * dnrm2(b)
        and scale * dnrm2(dgetrs(lu, pivots, probe(rank))[0]) < MAX_CONDITION
    ):
        return -x[None], np.zeros(1, np.uint8)
    return _failure(rank, SINGULAR)


@np.errstate(all="ignore")
def solve_quadratic(
    c: Array,
    L: Array,
    H: Array,
    t0: Array,
    t1: Array,
    t2: Array,
    start: Array,
    rtol: float,
    max_steps: int,
    orientation: int,
) -> Solution:
    """Iterate from `start`, with one factorization a step."""
    rank = c.shape[1]
    (b, scale0), (A, scale1), (packed, scale2) = _combine(c, t0), _combine(L, t1), _combine(H, t2)
    A = A.reshape(rank, rank)
    half = hessians(0.5 * packed.reshape(rank, -1)).reshape(rank * rank, rank)
    x, p = start[0], probe(rank)
    size = dnrm2(x)
    for step in range(max_steps):
        half_slope = half.dot(x).reshape(rank, rank)
        secant = A + half_slope
        f = b + secant.dot(x)
        # Here d and e have the opposite sign, which saves negating them.
        lu, pivots, d, info = dgesv(secant + half_slope, f)
        e = dgetrs(lu, pivots, half.dot(d).reshape(rank, rank).dot(d))[0]
        d_norm, e_norm, scale = dnrm2(d), dnrm2(e), scale1 + scale2 * size
        if not (
            info == 0
            and d_norm + e_norm < math.inf
            and scale * dnrm2(dgetrs(lu, pivots, p)[0]) < MAX_CONDITION
        ):
            return _failure(rank, NOT_CONVERGED if step else SINGULAR)

        done = dnrm2(f) <= EPS * (scale0 + scale * size)
        if 2 * e_norm <= d_norm:
            x = x - (d + e)
            size = dnrm2(x)
            error = e_norm
            if e_norm and size:
                error *= min(1.0, SAFETY * max(e_norm / d_norm, d_norm / size))
            done = done or error <= rtol * size
        elif not done:
            x = x - 0.5 * d_norm / e_norm * d
            size = dnrm2(x)
        if done:
            if orientation:
                flips = np.count_nonzero((lu.diagonal() < 0) != (pivots != np.arange(rank)))
                if (-1) ** flips != orientation:
                    break
            return np.array([x]), np.zeros(1, np.uint8)
    return _failure(rank, NOT_CONVERGED)


def _combine(operators: Array, t: Array) -> tuple[Array, float]:
    """``Σ t[j] operators[j]``, flattened, and ``Σ |t[j]| ‖operators[j]‖``."""
    flat, weights = operators.reshape(-1, math.prod(operators.shape[1:])), t[:, 0]
    scale = 0.0
    for j, weight in enumerate(weights.tolist()):
        scale += abs(weight) * dnrm2(flat[j])
    return weights.dot(flat), scale


def _failure(rank: int, status: int) -> Solution:
    return np.full((1, rank), np.nan), np.full(1, status, np.uint8)
