"""Blocked LU factorization in which each lane chooses its own pivots.

A matrix is stored by rows, ``stride`` apart, and padded to whole 4 × 4 tiles. The factorization
is Crout's, so each tile is updated once, in registers. A lane exchanges rows only where a
multiplier would exceed `MAX_MULTIPLIER`, which bounds growth nearly as well as partial pivoting
and costs one comparison per entry when the diagonal will do.
"""

from opinf_dask.common.simd.lanes import (
    Lanes,
    any_lane,
    larger,
    largest_lane,
    spread,
    where,
)
from opinf_dask.common.simd.memory import Pointer, tile_update
from opinf_dask.common.simd.routines import inlined, routine

#: The side of a tile, whose 16 entries then fit in the vector registers.
TILE = 4
#: Partial pivoting keeps multipliers below 1. This much slack spares most exchanges. Empirical.
MAX_MULTIPLIER = 2.0

_update_tile = tile_update(TILE, TILE)
_update_pairs = tile_update(TILE, 2)


def layout(rank: int) -> tuple[int, int]:
    """The number of rows of a padded matrix, and their stride."""
    size = -(-rank // TILE) * TILE
    # With a stride of 32 Lanes, all of a column would compete for two sets of the cache.
    return size, size if size % 32 else size + 1


@routine
def factor(A: Pointer, rank: int, stride: int, pivots: Pointer) -> bool:
    """Overwrite `A`, padded with zeros, by its factors, and say whether any rows were exchanged.

    The diagonal receives the reciprocals of that of ``U``. Row ``k`` was exchanged with row
    ``pivots[k]``. A lane with a singular matrix fills with infinities and NaN.
    """
    exchanged = False
    for k in range(0, rank, TILE):
        if k:
            for i in range(k, rank, TILE):
                _update_tile(A + (i * stride + k), A + i * stride, A + k, k, stride, stride)

        largest = spread(0.0)
        for i in range(k, rank):
            largest = larger(abs(A[i * stride + k]), largest)
        for j in range(k, min(k + TILE, rank)):
            pivots[j] = spread(j)
            if any_lane(MAX_MULTIPLIER * abs(A[j * stride + j]) < largest):
                _pivot(A, rank, stride, j, largest, pivots)
                exchanged = True
            corner, below = A + (j * stride + j), rank - j - 1
            if j == k:
                largest = _eliminate(corner, below, stride, 3)
            elif j == k + 1:
                largest = _eliminate(corner, below, stride, 2)
            elif j == k + 2:
                largest = _eliminate(corner, below, stride, 1)
            else:
                largest = _eliminate(corner, below, stride, 0)

        rows = A + k * stride
        for j in range(k + TILE, rank, TILE):
            _update_tile(rows + j, rows, A + j, k, stride, stride)
            _forward(rows + k, stride, rows + j, stride, TILE)
    return exchanged


@routine
def substitute(
    LU: Pointer, rank: int, stride: int, pivots: Pointer, exchanged: bool, B: Pointer
) -> None:
    """Overwrite `B`, two columns padded with rows of zeros, by ``A⁻¹ B``."""
    if exchanged:
        for k in range(rank):
            _exchange(B, 2, 2, 1, k, pivots[k])
    for k in range(0, rank, TILE):
        _update_pairs(B + 2 * k, LU + k * stride, B, k, stride, 2)
        _forward(LU + (k * stride + k), stride, B + 2 * k, 2, 2)
    for k in range((rank - 1) // TILE * TILE, -1, -TILE):
        corner, pairs = LU + (k * stride + k), B + 2 * k
        _update_pairs(pairs, corner + TILE, pairs + 2 * TILE, rank - k - TILE, stride, 2)
        _backward(corner, stride, pairs, 2, 2)


@routine
def inverse(A: Pointer, rank: int, stride: int, pivots: Pointer, C: Pointer, down: int) -> None:
    """`factor`, and write ``A⁻¹`` to `C`, whose rows are `down` apart and have room for padding."""
    exchanged = factor(A, rank, stride, pivots)
    last = (rank - 1) // TILE * TILE
    for j in range(0, rank, TILE):
        columns = C + j
        for i in range(last + TILE):
            row = columns + i * down
            row[0] = row[1] = row[2] = row[3] = spread(0.0)
        for i in range(min(TILE, rank - j)):
            columns[(j + i) * down + i] = spread(1.0)
        for k in range(j, rank, TILE):
            rows, left = columns + k * down, A + k * stride
            if k > j:
                _update_tile(rows, left + j, columns + j * down, k - j, stride, down)
            _forward(left + k, stride, rows, down, TILE)
        for k in range(last, -1, -TILE):
            rows, corner = columns + k * down, A + (k * stride + k)
            if k < last:
                _update_tile(rows, corner + TILE, rows + TILE * down, rank - k - TILE, stride, down)
            _backward(corner, stride, rows, down, TILE)
    if exchanged:
        for k in range(rank - 1, -1, -1):
            _exchange(C, 1, rank, down, k, pivots[k])


@routine
def _pivot(A: Pointer, rank: int, stride: int, k: int, largest: Lanes, pivots: Pointer) -> None:
    """Bring the `largest` entry of column `k` to the diagonal in the lanes that need it."""
    rows = spread(k)
    for i in range(k + 1, rank):
        rows = where(abs(A[i * stride + k]) == largest, i, rows)
    pivots[k] = where(MAX_MULTIPLIER * abs(A[k * stride + k]) < largest, rows, k)
    _exchange(A, stride, rank, 1, k, pivots[k])


@inlined
def _exchange(A: Pointer, stride: int, columns: int, across: int, k: int, rows: Lanes) -> None:
    """Exchange row `k` with each lane's own later row, in one pass for each distinct row."""
    while any_lane(k < rows):
        i = largest_lane(rows)
        chosen = rows == i
        upper, lower = A + k * stride, A + int(i) * stride
        for column in range(columns):
            j = column * across
            a, b = upper[j], lower[j]
            upper[j] = where(chosen, b, a)
            lower[j] = where(chosen, a, b)
        rows = where(chosen, k, rows)


@inlined
def _eliminate(corner: Pointer, below: int, stride: int, beside: int) -> Lanes:
    """Eliminate under a pivot, up to the edge of its tile. Return the next column's maximum."""
    reciprocal = 1.0 / corner[0]
    corner[0] = reciprocal
    u1, u2, u3 = corner[min(1, beside)], corner[min(2, beside)], corner[beside]
    largest = spread(0.0)
    row = corner
    for _ in range(below):
        row = row + stride
        multiplier = row[0] * reciprocal
        row[0] = multiplier
        if beside > 0:
            entry = row[1] - multiplier * u1
            row[1] = entry
            largest = larger(abs(entry), largest)
        if beside > 1:
            row[2] -= multiplier * u2
        if beside > 2:
            row[3] -= multiplier * u3
    return largest


@inlined
def _forward(L: Pointer, l_stride: int, B: Pointer, stride: int, columns: int) -> None:
    """Solve with the unit lower triangle of a tile."""
    L1, L2, L3 = L + l_stride, L + 2 * l_stride, L + 3 * l_stride
    l10, l20, l21, l30, l31, l32 = L1[0], L2[0], L2[1], L3[0], L3[1], L3[2]
    for j in range(columns):
        b0 = B[j]
        b1 = B[stride + j] - l10 * b0
        b2 = B[2 * stride + j] - l20 * b0 - l21 * b1
        b3 = B[3 * stride + j] - l30 * b0 - l31 * b1 - l32 * b2
        B[stride + j], B[2 * stride + j], B[3 * stride + j] = b1, b2, b3


@inlined
def _backward(U: Pointer, u_stride: int, B: Pointer, stride: int, columns: int) -> None:
    """Solve with the upper triangle of a tile, its diagonal already inverted."""
    U1, U2, U3 = U + u_stride, U + 2 * u_stride, U + 3 * u_stride
    for j in range(columns):
        b3 = B[3 * stride + j] * U3[3]
        b2 = (B[2 * stride + j] - U2[3] * b3) * U2[2]
        b1 = (B[stride + j] - U1[3] * b3 - U1[2] * b2) * U1[1]
        b0 = (B[j] - U[3] * b3 - U[2] * b2 - U[1] * b1) * U[0]
        B[j], B[stride + j], B[2 * stride + j], B[3 * stride + j] = b0, b1, b2, b3
