"""The structure-preserving doubling algorithm."""

from opinf_dask.common.simd.algebra import (
    add,
    assign,
    cleared,
    invert,
    multiply,
    norm,
    typical_rate,
)
from opinf_dask.common.simd.lanes import any_lane, spread, where
from opinf_dask.common.simd.routines import compact
from opinf_dask.common.simd.tiles import Tile, shaped
from opinf_dask.solvers.batched.compiled import layout as at
from opinf_dask.solvers.batched.rules import DOUBLINGS, NEGLIGIBLE


@compact
def double(w: Tile, form: int, m: int) -> None:
    """Set X to a first solution, and to NaN where the iteration does not converge."""
    n, zero, one, room = w.rows, spread(0.0), spread(1.0), w[at.LU].data
    A, G, Q, X = w[at.LOOP], w[at.LOOP_SIZE], w[at.COST], w[at.X]
    W, WA, U, V = w[at.T0], w[at.T1], w[at.T2], w[at.T3]
    assign(A, w[at.A], one, zero)
    assign(G, w[at.G], one, zero)
    assign(Q, w[at.Q], one, zero)
    if form & at.CROSS:
        S, K = shaped(w[at.S], n, m), shaped(U, m, n)
        multiply(K, shaped(w[at.OVER_R], m, m), S.T, False)
        multiply(V, shaped(w[at.B], n, m), K, False)
        add(A, A, -1.0, V)
        multiply(V, S, K, True)
        add(Q, Q, -1.0, V)
    if form & at.MASS:
        multiply(U, A, w[at.OVER_E], False)
        assign(A, U, one, zero)
        multiply(U, Q, w[at.OVER_E], False)
        multiply(Q, w[at.OVER_E].T, U, True)
    if not form & at.DISCRETE:
        _cayley(w, A, G, Q)

    assign(X, Q, zero / zero, zero)
    going, size = one == one, norm(A)
    for _ in range(DOUBLINGS):
        done = going & (size <= NEGLIGIBLE)
        if any_lane(done):
            for i in range(n):
                for j in range(n):
                    X[i, j] = where(done, Q[i, j], X[i, j])
        going = going & ~done & (size < 1e100)
        if not any_lane(going):
            break
        multiply(W, G, Q, False)
        for i in range(n):
            W[i, i] += 1.0
        invert(W, W, room)
        multiply(WA, W, A, False)
        multiply(U, Q, WA, False)
        multiply(V, A.T, U, True)
        add(Q, Q, 1.0, V)
        multiply(U, A, WA, False)
        size = norm(U)
        if any_lane(going & (size > NEGLIGIBLE)):
            multiply(V, W, G, True)
            multiply(WA, A, V, False)
            multiply(V, WA, A.T, True)
            add(G, G, 1.0, V)
        A, U = U, A


@compact
def _cayley(w: Tile, A: Tile, G: Tile, Q: Tile) -> None:
    """Overwrite the matrices by those of the discrete equation with the same solution."""
    n, zero, one, room = w.rows, spread(0.0), spread(1.0), w[at.LU].data
    back, W, U, V = w[at.T0], w[at.T1], w[at.T2], w[at.T3]
    H = cleared(room, 2 * n)
    for i in range(n):
        for j in range(n):
            H[i, j], H[i, n + j], H[n + i, j], H[n + i, n + j] = A[i, j], G[i, j], Q[i, j], -A[j, i]
    shift = 1.1 * typical_rate(H)
    assign(A, A, one, -shift)
    invert(back, A, room)
    multiply(U, G, back.T, False)
    multiply(W, U, Q, False)
    add(W, W, 1.0, A)
    invert(W, W, room)
    assign(W, W, 2.0 * shift, zero)
    assign(A, W, one, one)
    multiply(G, W, U, True)
    multiply(V, Q, back, False)
    multiply(Q, W.T, V, True)
