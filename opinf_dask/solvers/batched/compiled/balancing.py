"""From the matrices as they are given to balanced ones, and the inverses of E and R."""

from opinf_dask.common.arrays import EPS
from opinf_dask.common.simd.algebra import (
    apply_sizes,
    invert,
    multiply,
    norm,
)
from opinf_dask.common.simd.lanes import (
    Lanes,
    Mask,
    any_lane,
    larger,
    rough_exp2,
    rough_log2,
    rounded,
    smaller,
    spread,
    where,
)
from opinf_dask.common.simd.memory import Pointer
from opinf_dask.common.simd.routines import compact
from opinf_dask.common.simd.tiles import Tile, shaped
from opinf_dask.solvers.balancing import BALANCING_STEPS, IMBALANCE
from opinf_dask.solvers.batched.compiled import layout as at
from opinf_dask.solvers.stacks import TINY

#: An E with a larger condition number is left to NumPy.
WELL_CONDITIONED = 1e10


@compact
def balance(w: Tile, form: int, block: int, m: int) -> Mask:
    """Set the balanced matrices and their units. Return where E is safely invertible."""
    rows, columns = w[at.ROWS].data, w[at.COLUMNS].data
    for i in range(w.rows):
        rows[i] = columns[i] = spread(1.0)
    sound = rows[0] == 1.0
    if form & at.QUADRATIC and not form & at.WHOLE:
        invert(w[at.OVER_R], shaped(w[at.R], m, m), w[at.LU].data)
    if form & at.MASS:
        _equilibrate(w)
    if form & (at.MASS | at.QUADRATIC):
        _apply_units(w, form, m)
    _balance_states(w, form, block)
    _apply_units(w, form, m)
    if form & at.MASS:
        invert(w[at.OVER_E], w[at.E], w[at.LU].data)
        sound = sound & (norm(w[at.E]) * norm(w[at.OVER_E]) < WELL_CONDITIONED)
    return sound


@compact
def find_sizes(w: Tile, form: int, block: int, m: int) -> None:
    """Turn the rounding that was loaded for each matrix into `Equations._sizes`, balanced."""
    n, rows, columns, ones = w.rows, w[at.ROWS].data, w[at.COLUMNS].data, w[at.T1].data
    for j in range(max(n, m)):
        ones[j] = spread(1.0)
    _size(w[at.A_SIZE], w[at.A], rows, columns, form & at.ROUNDED)
    _size(w[at.Q_SIZE], w[at.Q], columns, columns, form & at.ROUNDED << 1)
    if form & at.MASS:
        _size(w[at.E_SIZE], w[at.E], rows, columns, form & at.ROUNDED << 2)
    if form & at.WHOLE:
        _size(w[at.R_SIZE], w[at.G], rows, rows, form & at.ROUNDED << 4)
    elif form & at.QUADRATIC:
        _size(w[at.B_SIZE], shaped(w[at.B], n, m), rows, ones, form & at.ROUNDED << 3)
        _size(w[at.R_SIZE], shaped(w[at.R], m, m), ones, ones, form & at.ROUNDED << 4)
        _size(w[at.S_SIZE], shaped(w[at.S], n, m), columns, ones, form & at.ROUNDED << 5)
    if block < n:
        coupling = shaped(w[at.COUPLING], n // block, n // block)
        _size(w[at.COUPLING_SIZE], coupling, ones, ones, form & at.ROUNDED << 6)


@compact
def _size(C: Tile, A: Tile, rows: Pointer, columns: Pointer, rounded: int) -> None:
    for i in range(A.rows):
        for j in range(A.columns):
            size = abs(A[i, j])
            C[i, j] = size + C[i, j] * (rows[i] * columns[j] * (1 / EPS)) if rounded else size


@compact
def _root(value: Lanes, degree: float) -> Lanes:
    """The power of two nearest to a root, and 1 for zero, infinity and NaN."""
    exponent = rough_log2(value)
    return rough_exp2(where(abs(exponent) < 1000.0, rounded(exponent / degree), 0.0))


@compact
def _scale(C: Tile, A: Tile, rows: Pointer, columns: Pointer) -> None:
    """``C = diag(rows) @ A @ diag(columns)``."""
    for i in range(A.rows):
        for j in range(A.columns):
            C[i, j] = A[i, j] * (rows[i] * columns[j])


@compact
def _equilibrate(w: Tile) -> None:
    """Scale the rows and columns until E's largest entry in each is near 1."""
    E, rows, columns = w[at.E], w[at.ROWS].data, w[at.COLUMNS].data
    for _ in range(BALANCING_STEPS):
        _scale(E, w[at.GIVEN_E], rows, columns)
        going = False
        for i in range(w.rows):
            row = column = spread(0.0)
            for j in range(w.rows):
                row, column = larger(abs(E[i, j]), row), larger(abs(E[j, i]), column)
            row, column = _root(row, -2.0), _root(column, -2.0)
            rows[i], columns[i] = rows[i] * row, columns[i] * column
            going |= any_lane(~((row == 1.0) & (column == 1.0)))
        if not going:
            break


@compact
def _balance_states(w: Tile, form: int, block: int) -> None:
    """Change ROWS and COLUMNS so that they balance A, E, G and Q, which have them applied.

    Coupled equations lie along the diagonal in blocks, whose states all get the same units.
    """
    n, A, sums = w.rows, w[at.A if form & at.MASS else at.GIVEN_A], w[at.T0]
    Q = w[at.Q if form & at.MASS else at.GIVEN_Q]
    d, back, row, column = sums.data, sums.data + n, sums.data + 2 * n, sums.data + 3 * n
    start, rate = spread(1.0), spread(1.0)
    if form & at.QUADRATIC:
        start = _root(norm(w[at.G]) / norm(Q), 4.0)
    if form & at.MASS and not form & at.DISCRETE:
        rate = spread(0.0)
        for i in range(n):
            rate += abs(A[i, i]) / n
    for i in range(n):
        d[i], back[i] = start, 1.0 / start

    for _ in range(BALANCING_STEPS):
        apply_sizes(row, A, d)
        apply_sizes(column, A.T, back)
        if form & (at.MASS | at.QUADRATIC):
            for i in range(n):
                for j in range(n):
                    if form & at.MASS:
                        row[i] += rate * abs(w[at.E][i, j]) * d[j]
                        column[i] += rate * abs(w[at.E][j, i]) * back[j]
                    if form & at.QUADRATIC:
                        row[i] += abs(w[at.G][i, j]) * back[j]
                        column[i] += abs(Q[i, j]) * d[j]
        for i in range(n - 1, block - 1, -1):
            row[i - block] += row[i]
            column[i - block] += column[i]
        worst = spread(0.0)
        for i in range(block):
            ratio = rough_log2(row[i] * back[i]) - rough_log2(column[i] * d[i])
            row[i] = where((smaller(row[i], column[i]) > TINY) & (abs(ratio) < 900.0), ratio, 0.0)
            worst = larger(abs(row[i]), worst)
        going = rough_log2(spread(IMBALANCE)) < worst
        if not any_lane(going):
            break
        for i in range(n):
            step = rough_exp2(0.25 * row[i] if i < block else spread(0.0))
            d[i] = where(going, d[i] * step, d[i]) if i < block else d[i - block]
            back[i] = 1.0 / d[i]

    rows, columns = w[at.ROWS].data, w[at.COLUMNS].data
    for i in range(n):
        unit = _root(d[i], 1.0)
        rows[i], columns[i] = rows[i] / unit, columns[i] * unit


@compact
def _apply_units(w: Tile, form: int, m: int) -> None:
    """Scale the given matrices by ROWS and COLUMNS, and form G = BR⁻¹Bᵀ."""
    n, rows, columns = w.rows, w[at.ROWS].data, w[at.COLUMNS].data
    _scale(w[at.A], w[at.GIVEN_A], rows, columns)
    _scale(w[at.Q], w[at.GIVEN_Q], columns, columns)
    if form & at.MASS:
        _scale(w[at.E], w[at.GIVEN_E], rows, columns)
    if form & at.WHOLE:
        _scale(w[at.G], w[at.R], rows, rows)
    elif form & at.QUADRATIC:
        ones = w[at.T1].data
        for j in range(m):
            ones[j] = spread(1.0)
        _scale(w[at.B], shaped(w[at.GIVEN_B], n, m), rows, ones)
        _scale(w[at.S], shaped(w[at.GIVEN_S], n, m), columns, ones)
        B, weighted = shaped(w[at.B], n, m), shaped(w[at.T0], n, m)
        multiply(weighted, B, shaped(w[at.OVER_R], m, m), False)
        multiply(w[at.G], weighted, B.T, True)
