"""Sums, products and inverses of tiles."""

from opinf_dask.common.simd.elimination import factor, substitute
from opinf_dask.common.simd.lanes import Lanes, Mask, rough_exp2, rough_log2, spread, sqrt, where
from opinf_dask.common.simd.memory import Pointer
from opinf_dask.common.simd.routines import compact
from opinf_dask.solvers.batched.compiled.tiles import Tile, shaped, tile


@compact
def fill(C: Tile, diagonal: Lanes) -> None:
    """``C = diagonal * I``."""
    for i in range(C.rows):
        for j in range(C.columns):
            C[i, j] = diagonal if i == j else spread(0.0)


@compact
def assign(C: Tile, A: Tile, weight: Lanes, diagonal: Lanes) -> None:
    """``C = weight * A + diagonal * I``, for a square A unless `diagonal` is zero."""
    for i in range(A.rows):
        for j in range(A.columns):
            C[i, j] = weight * A[i, j] + diagonal if i == j else weight * A[i, j]


@compact
def add(C: Tile, A: Tile, weight: float, B: Tile) -> None:
    """``C = A + weight * B``."""
    for i in range(B.rows):
        for j in range(B.columns):
            C[i, j] = A[i, j] + weight * B[i, j]


@compact
def absolute(C: Tile, A: Tile) -> Tile:
    """``abs(A)``, in the place of C."""
    for i in range(A.rows):
        for j in range(A.columns):
            C[i, j] = abs(A[i, j])
    return shaped(C, A.rows, A.columns)


@compact
def norm(A: Tile) -> Lanes:
    """The Frobenius norm."""
    total = spread(0.0)
    for i in range(A.rows):
        row = spread(0.0)
        for j in range(A.columns):
            row += A[i, j] * A[i, j]
        total += row
    return sqrt(total)


@compact
def trace(A: Tile) -> Lanes:
    """The sum of the diagonal."""
    total = spread(0.0)
    for i in range(A.rows):
        total += A[i, i]
    return total


@compact
def multiply(C: Tile, A: Tile, B: Tile, symmetric: bool) -> None:
    """``C = A @ B``, in blocks that stay in registers. They reach into the padding of a slot.

    A product that is known to be `symmetric` takes about half the work, and is so exactly.
    """
    for j in range(0, B.columns, 4):
        for i in range(j if symmetric else 0, A.rows, 2):
            c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = spread(0.0)
            for k in range(A.columns):
                c, d = A[i, k], A[i + 1, k]
                b0, b1, b2, b3 = B[k, j], B[k, j + 1], B[k, j + 2], B[k, j + 3]
                c0, c1, c2, c3 = c0 + c * b0, c1 + c * b1, c2 + c * b2, c3 + c * b3
                d0, d1, d2, d3 = d0 + d * b0, d1 + d * b1, d2 + d * b2, d3 + d * b3
            upper = C.data + (i * C.down + j)
            lower = upper + C.down
            upper[0], upper[1], upper[2], upper[3] = c0, c1, c2, c3
            lower[0], lower[1], lower[2], lower[3] = d0, d1, d2, d3
    if symmetric:
        for i in range(A.rows):
            for j in range(i):
                C[j, i] = C[i, j]


@compact
def apply_sizes(out: Pointer, A: Tile, x: Pointer) -> None:
    """``out = abs(A) @ x``."""
    for i in range(A.rows):
        total = spread(0.0)
        for j in range(A.columns):
            total += abs(A[i, j]) * x[j]
        out[i] = total


@compact
def definite(A: Tile, scratch: Tile, floor: float) -> Mask:
    """Whether each pivot of a symmetric A is above `floor` times its diagonal entry."""
    good = spread(0.0) == 0.0
    for i in range(A.rows):
        for j in range(i + 1):
            total = A[i, j]
            for k in range(j):
                total -= scratch[i, k] * scratch[k, j]
            if j < i:
                scratch[i, j], scratch[j, i] = total, total * scratch[j, j]
            else:
                scratch[i, i] = 1.0 / total
                good = good & (floor * abs(A[i, i]) < total)
    return good


@compact
def cleared(room: Pointer, n: int) -> Tile:
    """An n × n matrix of zeros, padded for `decompose`. Its pivots and `sides` follow it."""
    size = (n + 3) // 4 * 4
    for k in range(size * size):
        room[k] = spread(0.0)
    return tile(room, n, n, size)


@compact
def decompose(LU: Tile) -> None:
    """Overwrite a `cleared` matrix by its factors."""
    factor(LU.data, LU.rows, LU.down, LU.data + LU.down * LU.down)


@compact
def typical_rate(LU: Tile) -> Lanes:
    """`decompose`, and return the geometric mean of the eigenvalues' moduli, roughly."""
    decompose(LU)
    total = spread(0.0)
    for i in range(LU.rows):
        total -= rough_log2(LU[i, i])
    return rough_exp2(where(abs(total) < 900.0 * LU.rows, total / LU.rows, 0.0))


@compact
def sides(LU: Tile) -> Tile:
    """Two columns of zeros, for `solve_sides` to work on."""
    room = LU.data + LU.down * (LU.down + 1)
    for k in range(2 * LU.down):
        room[k] = spread(0.0)
    return tile(room, LU.rows, 2, 2)


@compact
def solve_sides(LU: Tile, pair: Tile) -> None:
    """``pair = inv(A) @ pair``, for the factors of A."""
    substitute(LU.data, LU.rows, LU.down, LU.data + LU.down * LU.down, True, pair.data)


@compact
def invert(C: Tile, A: Tile, room: Pointer) -> None:
    """``C = inv(A)``. A singular lane fills with infinities and NaN."""
    LU = cleared(room, A.rows)
    assign(LU, A, spread(1.0), spread(0.0))
    decompose(LU)
    for j in range(0, A.rows, 2):
        pair = sides(LU)
        pair[j, 0] = spread(1.0)
        if j + 1 < A.rows:
            pair[j + 1, 1] = spread(1.0)
        solve_sides(LU, pair)
        for i in range(A.rows):
            C[i, j], C[i, j + 1] = pair[i, 0], pair[i, 1]
