"""The linear solve and Newton's method, for one group of points at a time."""

import numpy as np
from numba import types
from numpy.typing import NDArray

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.common.simd.elimination import factor, layout, substitute
from opinf_dask.common.simd.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    larger,
    smaller,
    spread,
    where,
)
from opinf_dask.common.simd.memory import (
    BAND,
    Pointer,
    banded,
    gather,
    pointer,
    scatter,
    workspace,
)
from opinf_dask.common.simd.routines import inlined
from opinf_dask.common.status import NOT_CONVERGED, SINGULAR
from opinf_dask.models.kernels.compiled.building import (
    BANDED,
    MATRIX,
    RESULT,
    STATUS,
    VECTOR,
    kernel,
)
from opinf_dask.models.kernels.compiled.vectors import (
    apply,
    load,
    norm,
    weighted,
    weighted_products,
)
from opinf_dask.models.kernels.quadratic import hessians
from opinf_dask.models.kernels.rules import MAX_CONDITION, SAFETY, Solution, probe
from opinf_dask.solvers.stacks import norms


def solve_linear(c: Array, L: Array, t0: Array, t1: Array) -> Solution:
    """Lay out the operators for the lanes, and solve."""
    count, rank = t0.shape[1], c.shape[1]
    x, status = np.empty((count, rank)), np.empty((count, 1), np.uint8)
    operators = banded(-c.T), _matrices(L), norms(L), probe(rank)
    room = workspace(len(operators[1]) * BAND + 4 * (rank + BAND) + len(t0) + len(t1))
    _linear(*operators, t0.T, t1.T, layout(rank)[1], room, x, status)
    return x, status[:, 0]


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
    """Lay out the operators for the lanes, and iterate."""
    count, rank = start.shape
    x, status = np.empty((count, rank)), np.empty((count, 1), np.uint8)
    operators = (
        banded(-c.T),
        _matrices(L),
        _matrices(hessians(H).transpose(0, 3, 1, 2).reshape(-1, rank, rank)),
        banded(-H.transpose(1, 0, 2).reshape(rank, H.size // rank)),
        np.concatenate([norms(c), norms(L), norms(H)]),
        probe(rank),
    )
    vectors = 7 * (rank + BAND) + len(t0) + len(t1) + len(t2) * (1 + H.shape[2])
    room = workspace(2 * len(operators[1]) * BAND + vectors)
    rules = rtol, float(orientation), max_steps
    _newton(*operators, t0.T, t1.T, t2.T, start, *rules, layout(rank)[1], room, x, status)
    return x, status[:, 0]


def _matrices(stack: Array) -> Array:
    """The `banded` map from the weights of a stack of matrices to their padded sum."""
    terms, rank, _ = stack.shape
    size, stride = layout(rank)
    padded = np.zeros((terms, size, stride))
    padded[:, :rank, :rank] = stack
    return banded(padded.reshape(terms, size * stride).T)


@inlined
def _coefficients(out: Pointer, t: Array, first: int, sizes: Array, offset: int) -> Lanes:
    """Load the coefficients `t`, and return ``Σ |t[j]| sizes[offset + j]``."""
    scale = spread(0.0)
    for j in range(t.shape[1]):
        out[j] = gather(t, first, j)
        scale += abs(out[j]) * sizes[offset + j]
    return scale


@inlined
def _pair(B: Pointer, b: Pointer, p: Array) -> None:
    """Set the columns of `B` to `b` and the probe `p`, clearing what a failed point left below."""
    rank = p.shape[0]
    for i in range(2 * BAND):
        B[2 * rank + i] = spread(0.0)
    for i in range(rank):
        B[2 * i], B[2 * i + 1] = b[i], spread(p[i])


@kernel(BANDED, BANDED, VECTOR, VECTOR, MATRIX, MATRIX, types.intp, VECTOR, RESULT, STATUS)
def _linear(
    minus_c: Array,
    L: Array,
    sizes: Array,
    p: Array,
    t0: Array,
    t1: Array,
    stride: int,
    room: Array,
    x: Array,
    status: NDArray[np.uint8],
) -> None:
    count, rank = x.shape
    slot = rank + BAND
    A = pointer(room)
    B = A + L.shape[0] * BAND
    b, pivots, t = B + 2 * slot, B + 3 * slot, B + 4 * slot

    for first in range(0, count, WIDTH):
        load(t, t0, first)
        apply(b, minus_c, t)
        _pair(B, b, p)
        scale = _coefficients(t, t1, first, sizes, 0)
        apply(A, L, t)

        substitute(A, rank, stride, pivots, factor(A, rank, stride, pivots), B)

        size = norm(B, rank, 2)
        regular = (
            (scale * norm(B + 1, rank, 2) < MAX_CONDITION)
            & (scale * size <= MAX_CONDITION * norm(b, rank, 1))
            & (size < np.inf)
        )
        for i in range(rank):
            scatter(x, first, i, where(regular, B[2 * i], np.nan))
        scatter(status, first, 0, where(regular, 0, SINGULAR))


@kernel(
    *[BANDED] * 4,
    *[VECTOR] * 2,
    *[MATRIX] * 4,
    *[types.float64, types.float64, types.intp, types.intp, VECTOR, RESULT, STATUS],
)
def _newton(
    minus_c: Array,
    L: Array,
    D: Array,
    minus_H: Array,
    sizes: Array,
    p: Array,
    t0: Array,
    t1: Array,
    t2: Array,
    start: Array,
    rtol: float,
    orientation: float,
    max_steps: int,
    stride: int,
    room: Array,
    roots: Array,
    status: NDArray[np.uint8],
) -> None:
    count, rank = roots.shape
    n0, n1, n2 = t0.shape[1], t1.shape[1], t2.shape[1]
    slot, entries = rank + BAND, L.shape[0] * BAND
    A = pointer(room)
    J, B = A + entries, A + 2 * entries
    b, pivots, x, d = B + 2 * slot, B + 3 * slot, B + 4 * slot, B + 5 * slot
    right, t = B + 6 * slot, B + 7 * slot
    features = t + n2

    for first in range(0, count, WIDTH):
        scale0 = _coefficients(t, t0, first, sizes, 0)
        apply(b, minus_c, t)
        scale1 = _coefficients(t, t1, first, sizes, n0)
        apply(A, L, t)
        scale2 = _coefficients(t, t2, first, sizes, n0 + n1)
        load(x, start, first)
        size = norm(x, rank, 1)
        outcome = spread(NOT_CONVERGED)
        going = outcome == NOT_CONVERGED

        for step in range(max_steps):
            weighted(features, t, n2, x, rank)
            apply(J, D, features)
            for i in range(rank):
                linear, row, total = A + i * stride, J + i * stride, b[i]
                for j in range(rank):
                    total -= (linear[j] + 0.5 * row[j]) * x[j]
                    row[j] += linear[j]
                right[i] = total
            scale = scale1 + scale2 * size
            settled = norm(right, rank, 1) <= EPS * (scale0 + scale * size)

            exchanged = factor(J, rank, stride, pivots)
            _pair(B, right, p)
            substitute(J, rank, stride, pivots, exchanged, B)
            for i in range(rank):
                d[i] = B[2 * i]
            weighted_products(features, t, n2, d, rank)
            apply(right, minus_H, features)
            _pair(B, right, p)
            substitute(J, rank, stride, pivots, exchanged, B)

            d_norm, e_norm = norm(d, rank, 1), norm(B, rank, 2)
            regular = (scale * norm(B + 1, rank, 2) < MAX_CONDITION) & (d_norm + e_norm < np.inf)
            if step == 0:
                outcome = where(regular, outcome, SINGULAR)
            going = going & regular

            full = 2.0 * e_norm <= d_norm
            damping = where(settled, 0.0, 0.5 * d_norm / e_norm)
            for i in range(rank):
                x[i] = where(going, x[i] + where(full, d[i] + B[2 * i], damping * d[i]), x[i])
            size = norm(x, rank, 1)
            error = e_norm * smaller(SAFETY * larger(e_norm / d_norm, d_norm / size), 1.0)
            done = going & (settled | (full & (error <= rtol * size)))
            if any_lane(done):
                sign = spread(orientation)
                for i in range(rank):
                    sign = where(J[i * stride + i] < 0.0, -sign, sign)
                    sign = where(pivots[i] == i, sign, -sign)
                outcome = where(done & ~(sign < 0.0), 0, outcome)
            going = going & ~done
            if not any_lane(going):
                break

        for i in range(rank):
            scatter(roots, first, i, where(outcome == 0, x[i], np.nan))
        scatter(status, first, 0, outcome)
