"""Sums, products and inverses of tiles."""

from opinf_dask.common.simd.elimination import factor, inverse, substitute
from opinf_dask.common.simd.lanes import Lanes, Mask, rough_exp2, rough_log2, spread, sqrt, where
from opinf_dask.common.simd.memory import Pointer
from opinf_dask.common.simd.routines import compact, inlined, routine
from opinf_dask.common.simd.tiles import HEIGHT, Tile, multiply_block, shaped, tile

# So many rows of a left factor stay in the cache while all of the right one passes.
_BAND = 40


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
    """``C = A + weight * B``, and so in the padding. Only B may be a transpose."""
    for i in range(B.rows):
        for j in range(0, B.columns, 4):
            c, a = C.data + (i * C.down + j), A.data + (i * A.down + j)
            c[0], c[1] = a[0] + weight * B[i, j], a[1] + weight * B[i, j + 1]
            c[2], c[3] = a[2] + weight * B[i, j + 2], a[3] + weight * B[i, j + 3]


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


@inlined
def multiply(C: Tile, A: Tile, B: Tile, symmetric: bool) -> None:
    """``C = A @ B``, in blocks that stay in registers. They reach into the padding of a slot.

    A product that is known to be `symmetric` takes about half the work, and is so exactly.
    """
    if max(A.rows, B.columns) <= 4:
        _multiply_small(C, A, B, symmetric)
    else:
        _multiply_large(C, A, B, symmetric)


@compact
def _multiply_small(C: Tile, A: Tile, B: Tile, symmetric: bool) -> None:
    for i in range(0, 4, HEIGHT):
        multiply_block(C, A, B, i, 0)
    if symmetric:
        C[0, 1], C[0, 2], C[0, 3] = C[1, 0], C[2, 0], C[3, 0]
        C[1, 2], C[1, 3], C[2, 3] = C[2, 1], C[3, 1], C[3, 2]


@compact
def _multiply_large(C: Tile, A: Tile, B: Tile, symmetric: bool) -> None:
    for top in range(0, A.rows, _BAND):
        bottom = min(top + _BAND, A.rows)
        for j in range(0, bottom if symmetric else B.columns, 4):
            for i in range(max(top, j) if symmetric else top, bottom, HEIGHT):
                multiply_block(C, A, B, i, j)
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


@routine
def invert(C: Tile, A: Tile, room: Pointer) -> None:
    """``C = inv(A)``. A singular lane fills with infinities and NaN."""
    if A.rows == 1:
        C[0, 0] = 1.0 / A[0, 0]
    elif A.rows <= 4:
        _invert_in_registers(C, A, tile(room, 4, 8, 8))
    else:
        LU = cleared(room, A.rows)
        assign(LU, A, spread(1.0), spread(0.0))
        inverse(LU.data, LU.rows, LU.down, LU.data + LU.down * LU.down, C.data, C.down)


@inlined
def _invert_in_registers(C: Tile, A: Tile, W: Tile) -> None:
    """Gauss-Jordan elimination on ``W = [A I]``, padded to four rows, without a branch."""
    for i in range(4):
        for j in range(4):
            W[i, 4 + j] = spread(i == j)
            W[i, j] = where(spread(max(i, j)) < A.rows, A[i, j], W[i, 4 + j])
    _clear_column(W, 0)
    _clear_column(W, 1)
    _clear_column(W, 2)
    _clear_column(W, 3)
    for i in range(4):
        for j in range(4):
            C[i, j] = W[i, 4 + j]


@inlined
def _clear_column(W: Tile, k: int) -> None:
    for i in range(k + 1, 4):
        better = abs(W[k, k]) < abs(W[i, k])
        for j in range(k, 8):
            W[k, j], W[i, j] = where(better, W[i, j], W[k, j]), where(better, W[k, j], W[i, j])
    reciprocal = 1.0 / W[k, k]
    for j in range(k + 1, 8):
        W[k, j] *= reciprocal
        for i in range(4):
            if i != k:
                W[i, j] -= W[i, k] * W[k, j]
