"""The linear equation that holds near a solution, its residual, and the rounding in that."""

from opinf_dask.common.arrays import EPS
from opinf_dask.common.simd.algebra import absolute, add, apply_sizes, invert, multiply
from opinf_dask.common.simd.lanes import Mask, any_lane, larger, smaller, spread, sqrt, where
from opinf_dask.common.simd.routines import compact
from opinf_dask.common.simd.tiles import Tile, shaped
from opinf_dask.solvers.batched.compiled import layout as at
from opinf_dask.solvers.batched.rules import (
    ACCEPTED,
    EVENING_STEPS,
    RESIDUALS,
    RESOLVED,
    ROUNDINGS,
    SETTLED,
    UNEVEN,
)
from opinf_dask.solvers.stacks import TINY

#: The explicit inverse of a weight leaves EPS times its condition number in K, and the square of
#: that in the residual. Up to this condition number the square is far below EPS.
INVERTIBLE = 1e7


@compact
def _factored(form: int) -> bool:
    """See `Equations.linearized`."""
    return form & (at.DISCRETE | at.WHOLE) == 0


@compact
def close_loop(w: Tile, form: int, m: int) -> Mask:
    """Set LOOP = A − BK and COST = Q + KᵀRK − SK − KᵀSᵀ for the gain K of X, and their sizes.

    If G is given, it stands for both B and R, and XE for K. Where the residual is `_factored`, COST
    also takes in what the feedback adds to the terms in A. Return where K is safe to use.
    """
    n, K, B, R = w.rows, w[at.X], w[at.G], w[at.G]
    S, condition = shaped(w[at.S], n, m), spread(0.0)
    if form & (at.DISCRETE | at.MASS):
        K = w[at.T0]
        multiply(K, w[at.X], w[at.A if form & at.DISCRETE else at.E], False)
    if not form & at.WHOLE:
        B, R = shaped(w[at.B], n, m), shaped(w[at.R], m, m)
        Z, over = shaped(w[at.T1], m, n), shaped(w[at.OVER_R], m, m)
        weight = R
        if form & at.DISCRETE:
            weight, over = shaped(w[at.T3], m, m), shaped(w[at.T2], m, m)
            multiply(Z, B.T, w[at.X], False)
            multiply(weight, Z, B, True)
            add(weight, weight, 1.0, R)
            invert(over, weight, w[at.WEIGHT_LU].data)
        for i in range(m):
            for j in range(m):
                condition += abs(over[i, j]) * (abs(weight[i, j]) + w[at.R_SIZE][i, j])
        multiply(Z, B.T, K, False)
        add(Z, Z, 1.0, S.T)
        K = shaped(w[at.T0], m, n)
        multiply(K, over, Z, False)

    A, Q, weighted = w[at.A], w[at.Q], shaped(w[at.T4], m, n)
    for loop, cost, sign in (w[at.LOOP], w[at.COST], -1.0), (w[at.LOOP_SIZE], w[at.COST_SIZE], 1.0):
        if sign > 0:
            K, R = absolute(w[at.T0], K), shaped(w[at.R_SIZE], m, m)
            B = R if form & at.WHOLE else shaped(w[at.B_SIZE], n, m)
            S, A, Q = shaped(w[at.S_SIZE], n, m), w[at.A_SIZE], w[at.Q_SIZE]
        multiply(w[at.T5], B, K, False)
        add(loop, A, sign, w[at.T5])
        multiply(weighted, R, K, False)
        if sign < 0 and _factored(form):
            add(weighted, weighted, -2.0, shaped(w[at.T1], m, n))
            multiply(w[at.T5], K.T, weighted, False)
            add(w[at.T4], w[at.T5], 1.0, w[at.T5].T)
            add(cost, Q, 0.5, w[at.T4])
            continue
        multiply(w[at.T5], K.T, weighted, True)
        add(cost, Q, 1.0, w[at.T5])
        if form & at.CROSS:
            multiply(w[at.T5], S, K, False)
            add(w[at.T4], w[at.T5], 1.0, w[at.T5].T)
            add(cost, cost, sign, w[at.T4])
    return condition < INVERTIBLE


@compact
def find_residual(w: Tile, form: int, block: int) -> None:
    """Set RESIDUAL to the left side at X."""
    X, residual, right = w[at.X], w[at.RESIDUAL], w[at.X]
    A, Q = w[at.A], w[at.Q]
    if form & at.QUADRATIC:
        A, Q = A if _factored(form) else w[at.LOOP], w[at.COST]
    if form & at.MASS:
        right = w[at.T0]
        multiply(right, X, w[at.E], False)
    if form & at.DISCRETE:
        multiply(w[at.T1], X, A, False)
        multiply(residual, A.T, w[at.T1], True)
        if form & at.MASS:
            multiply(w[at.T1], w[at.E].T, right, True)
            right = w[at.T1]
        add(residual, residual, -1.0, right)
    else:
        multiply(w[at.T1], A.T, right, False)
        add(residual, w[at.T1], 1.0, w[at.T1].T)
    add(residual, residual, 1.0, Q)
    if block < w.rows:
        _add_coupling(residual, w[at.COUPLING], X, block)


@compact
def _add_coupling(C: Tile, coupling: Tile, X: Tile, block: int) -> None:
    """Add Σⱼ πᵢⱼXⱼ to each diagonal block i of C."""
    for e in range(X.rows // block):
        for f in range(X.rows // block):
            for i in range(block):
                for j in range(block):
                    term = coupling[e, f] * X[f * block + i, f * block + j]
                    C[e * block + i, e * block + j] += term


@compact
def check(w: Tile, form: int, block: int) -> tuple[Mask, Mask]:
    """Set LEFT and ROUNDING. Return where the residual is unsettled, and where it is final."""
    n, X, E = w.rows, w[at.X], w[at.E_SIZE]
    A = w[at.LOOP_SIZE if form & at.QUADRATIC else at.A_SIZE]
    scales, left, rounding = w[at.SCALES].data, w[at.LEFT].data, w[at.ROUNDING].data
    x, y = w[at.T0].data, w[at.T0].data + n

    largest = spread(TINY)
    for i in range(n):
        row = spread(0.0)
        for j in range(n):
            row = larger(abs(X[i, j]), row)
        x[i], largest = row, larger(row, largest)
    back = 1.0 / largest
    for i in range(n):
        x[i] = larger(sqrt(abs(X[i, i]) * back), x[i] * back)
    own = x
    if form & at.MASS:
        own = y
        apply_sizes(own, E.T, x)
    for i in range(n):
        total, weight = spread(0.0), spread(TINY)
        for k in range(n):
            total, weight = total + abs(A[k, i]) * x[k], weight + abs(A[k, i])
        size = own[i] + total / weight + 1e-60
        scales[i] = size if form & at.DISCRETE else sqrt(size * (total + 1e-60 * weight))

    _dominate(w, form, block)
    unsettled, all_left, all_rounding = spread(0.0) < 0.0, spread(0.0), spread(0.0)
    final = ~unsettled
    for i in range(n):
        unsettled = unsettled | (SETTLED * max(block, 3) * rounding[i] < left[i])
        final = final & (left[i] <= RESOLVED * max(block, 3) * rounding[i])
        all_left, all_rounding = all_left + left[i], all_rounding + rounding[i]
    final = final & (all_left <= ACCEPTED * max(block, 3) * all_rounding)
    return unsettled, final & (all_rounding < 1e300)


@compact
def bound(w: Tile, form: int, block: int, good: Mask) -> Mask:
    """After `check`, set LEFT to the diagonal that bounds the true residual.

    Return the `good` lanes whose residual is still final, with the scales evened.
    """
    scales, D, rounding = w[at.SCALES].data, w[at.LEFT].data, w[at.ROUNDING].data
    for step in range(EVENING_STEPS):
        if step:
            _dominate(w, form, block)
        high, low = spread(0.0), spread(1e300)
        for i in range(w.rows):
            D[i] = RESIDUALS * D[i] + ROUNDINGS * rounding[i]
            ratio = D[i] / (scales[i] * scales[i])
            high, low = larger(ratio, high), smaller(ratio, low)
        uneven = good & (UNEVEN * low < high)
        if not any_lane(uneven):
            break
        for i in range(w.rows):
            least = 1e-20 * high * (scales[i] * scales[i])
            scales[i] = where(uneven, sqrt(larger(D[i], least) / EPS), scales[i])
    for i in range(w.rows):
        good = good & (D[i] <= RESIDUALS * RESOLVED * max(block, 3) * rounding[i])
    return good


@compact
def _dominate(w: Tile, form: int, block: int) -> None:
    """Set LEFT and ROUNDING for these SCALES."""
    n, X, A, Q, E = w.rows, w[at.X], w[at.A_SIZE], w[at.Q_SIZE], w[at.E_SIZE]
    if form & at.QUADRATIC:
        A, Q = w[at.LOOP_SIZE], w[at.COST_SIZE]
    scales, left, rounding = w[at.SCALES].data, w[at.LEFT].data, w[at.ROUNDING].data
    x, y, u, v = w[at.T0].data, w[at.T0].data + n, w[at.T0].data + 2 * n, w[at.T0].data + 3 * n
    for i in range(n):
        v[i] = 1.0 / scales[i]
    apply_sizes(left, w[at.RESIDUAL], v)
    apply_sizes(rounding, Q, v)
    for term in range(2):
        # The terms are AᵀXE and EᵀXA, or in discrete time AᵀXA and EᵀXE.
        inner, outer = (term == 0) == bool(form & at.DISCRETE), term == 0
        source = v
        if inner or form & at.MASS:
            source = x
            apply_sizes(source, A if inner else E, v)
        apply_sizes(y, X, source)
        source = y
        if outer or form & at.MASS:
            source = u
            apply_sizes(source, A.T if outer else E.T, y)
        for i in range(n):
            rounding[i] += source[i]
    if block < n:
        sizes = absolute(w[at.T1], X)
        add(w[at.T2], sizes, -1.0, sizes)
        _add_coupling(w[at.T2], w[at.COUPLING_SIZE], sizes, block)
        apply_sizes(u, w[at.T2], v)
        for i in range(n):
            rounding[i] += u[i]
    for i in range(n):
        left[i], rounding[i] = scales[i] * left[i], EPS * scales[i] * rounding[i]
