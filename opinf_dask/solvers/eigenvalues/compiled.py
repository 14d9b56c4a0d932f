"""The Schur forms of many small matrices, compiled. `schur` and `conditioning` hold the twins.

LAPACK spends most of a small eigenproblem on its own overhead. This is the same method: balancing
(Parlett and Reinsch, Numerische Mathematik, 1969), reduction to Hessenberg form, and Francis's
double-shift QR iteration (Golub and Van Loan, Matrix Computations, algorithms 7.4.2 and 7.5.2).
"""

import math

import numba
import numpy as np
from numba import types

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.common.compiling import OPTIONS, kernel

# A smaller sum of squares has lost digits. The largest entry is about 1, so it counts as zero.
_UNDERFLOW = float(np.finfo(float).tiny) / EPS
# As in LAPACK's dlahqr: the steps allowed for an eigenvalue, and how often a shift is exceptional.
_MOST_STEPS, _EXCEPTIONAL = 300, 10

_routine = numba.njit(fastmath={"contract"}, **OPTIONS)


@_routine
def _balance(H: Array, scales: Array) -> None:
    """Scale by powers of two until each row has about the norm of its column, as dgebal does."""
    n, changed = len(H), True
    while changed:
        changed = False
        for i in range(n):
            row = column = 0.0
            for j in range(n):
                row += H[i, j] ** 2
                column += H[j, i] ** 2
            if row == 0 or column == 0:
                continue
            factor, before = 1.0, row + column
            while 4 * column < row:
                factor, column, row = 2 * factor, 4 * column, row / 4
            while column > 4 * row:
                factor, column, row = factor / 2, column / 4, 4 * row
            if row + column < 0.9 * before:
                changed = True
                scales[i] *= factor
                for j in range(n):
                    H[i, j] /= factor
                    H[j, i] *= factor


@_routine
def _hessenberg(H: Array, v: Array, w: Array) -> None:
    """Zero all below the subdiagonal by Householder reflections. `v` and `w` are workspace."""
    n = len(H)
    for k in range(n - 2):
        below = 0.0
        for i in range(k + 2, n):
            below += H[i, k] ** 2
        if below < _UNDERFLOW:
            continue
        head = H[k + 1, k]
        norm = math.copysign(math.sqrt(head**2 + below), head)
        tau, v[k + 1], H[k + 1, k] = (head + norm) / norm, 1.0, -norm
        for i in range(k + 2, n):
            v[i], H[i, k] = H[i, k] / (head + norm), 0.0
        for j in range(k + 1, n):
            w[j] = 0.0
        for i in range(k + 1, n):
            for j in range(k + 1, n):
                w[j] += v[i] * H[i, j]
        for i in range(k + 1, n):
            for j in range(k + 1, n):
                H[i, j] -= tau * v[i] * w[j]
        for i in range(n):
            total = 0.0
            for j in range(k + 1, n):
                total += H[i, j] * v[j]
            for j in range(k + 1, n):
                H[i, j] -= tau * total * v[j]


@_routine
def _deflate(H: Array, high: int) -> int:
    """Zero the last negligible subdiagonal entry up to row `high`, and return its row.

    The second test is Ahues and Tisseur's (LAPACK Working Note 122, 1997), for graded matrices.
    """
    for k in range(high, 0, -1):
        entry, nearby = abs(H[k, k - 1]), abs(H[k - 1, k - 1]) + abs(H[k, k])
        if nearby == 0 and k > 1:
            nearby = abs(H[k - 1, k - 2])
        if entry <= EPS * nearby or entry**2 < _UNDERFLOW:
            gap = abs(H[k - 1, k - 1] - H[k, k])
            graded = entry * abs(H[k - 1, k]) > EPS * abs(H[k, k]) * gap
            if not graded or entry**2 < _UNDERFLOW:
                H[k, k - 1] = 0.0
                return k
    return 0


@_routine
def _francis_step(H: Array, low: int, high: int, exceptional: bool) -> None:
    """One implicit double-shift step on the rows `low` to `high`, applied to the whole matrix."""
    a, d = H[high - 1, high - 1], H[high, high]
    product = H[high, high - 1] * H[high - 1, high]
    if exceptional:
        size = abs(H[high, high - 1]) + abs(H[high - 1, high - 2])
        a = d = d + 0.75 * size
        product = -0.4375 * size**2
    # The first column of (H − σ₁)(H − σ₂), over its entry H[low + 1, low].
    first = H[low, low]
    x = ((first - a) * (first - d) - product) / H[low + 1, low] + H[low, low + 1]
    y, z = (first - a) + (H[low + 1, low + 1] - d), H[low + 2, low + 1]
    for k in range(low, high):
        # The last reflection has two rows. With z = 0 any row may stand for the third.
        third = min(k + 2, high)
        if k > low:
            x, y, z = H[k, k - 1], H[k + 1, k - 1], H[third, k - 1] * (k + 2 <= high)
        squares = x * x + y * y + z * z
        if squares < _UNDERFLOW:
            continue
        norm = math.copysign(math.sqrt(squares), x)
        tau, y, z = (x + norm) / norm, y / (x + norm), z / (x + norm)
        if k > low:
            H[k, k - 1], H[k + 1, k - 1], H[third, k - 1] = -norm, 0.0, 0.0
        # Unsigned indices spare the loops a test for negative ones.
        i0, i1, i2 = np.uintp(k), np.uintp(k + 1), np.uintp(third)
        for j in range(i0, np.uintp(len(H))):
            total = tau * (H[i0, j] + y * H[i1, j] + z * H[i2, j])
            H[i0, j] -= total
            H[i1, j] -= total * y
            H[i2, j] -= total * z
        for j in range(np.uintp(min(k + 3, high) + 1)):
            total = tau * (H[j, i0] + y * H[j, i1] + z * H[j, i2])
            H[j, i0] -= total
            H[j, i1] -= total * y
            H[j, i2] -= total * z


@_routine
def _split_block(H: Array, T: Array, k: int) -> None:
    """Make the 2 × 2 block of T at row k triangular, as `schur.triangular` does."""
    b, c, d = H[k, k + 1], H[k + 1, k], H[k + 1, k + 1]
    half = (H[k, k] - d) / 2
    square = half * half + b * c
    root = math.copysign(math.sqrt(abs(square)), half)
    z = complex(half, root) if square < 0 else complex(half + root, 0.0)
    scale = 1 / math.sqrt(z.real**2 + z.imag**2 + c * c)
    cosine, sine = z * scale, c * scale
    for j in range(k, len(T)):
        upper, lower = T[k, j], T[k + 1, j]
        T[k, j] = cosine.conjugate() * upper + sine * lower
        T[k + 1, j] = cosine * lower - sine * upper
    for i in range(k + 1):
        left, right = T[i, k], T[i, k + 1]
        T[i, k] = cosine * left + sine * right
        T[i, k + 1] = cosine.conjugate() * right - sine * left
    T[k, k], T[k + 1, k] = d + z, 0.0
    T[k + 1, k + 1] = d + z.conjugate() if square < 0 or z == 0 else d - b * c / z.real


@kernel(types.float64[:, :, ::1], types.float64[:, ::1], types.complex128[:, :, ::1])
def _triangular(F: Array, scales: Array, forms: Array) -> None:
    n = F.shape[1]
    v, w = np.empty(n), np.empty(n)
    for point in range(len(F)):
        H, T = F[point], forms[point]
        _balance(H, scales[point])
        _hessenberg(H, v, w)
        high, steps = n - 1, 0
        while high > 0 and steps < _MOST_STEPS:
            low = _deflate(H, high)
            if low >= high - 1:
                high, steps = low - 1, 0
            else:
                steps += 1
                _francis_step(H, low, high, steps % _EXCEPTIONAL == 0)
        for i in range(n):
            for j in range(n):
                T[i, j] = np.nan if high > 0 else H[i, j]
        for k in range(n - 1):
            if H[k + 1, k] != 0 and high <= 0:
                _split_block(H, T, k)


def triangular(F: Array) -> tuple[Array, Array]:
    """See `schur.triangular`."""
    forms, scales = np.empty(F.shape, complex), np.ones(F.shape[:2])
    _triangular(np.array(F, order="C"), scales, forms)
    return forms, scales


@_routine
def _quotient(total: complex, gap: complex, floor: float) -> complex:
    square = gap.real**2 + gap.imag**2
    return total * (1 / floor) if square < floor**2 else total * gap.conjugate() * (1 / square)


@kernel(types.complex128[:, :, ::1], types.float64[:, ::1], types.float64[:, ::1])
def _condition_numbers(forms: Array, floors: Array, found: Array) -> None:
    n = np.uintp(forms.shape[1])
    one, x = np.uintp(1), np.empty(forms.shape[1], np.complex128)
    for point in range(len(forms)):
        T, floor = forms[point], floors[point]
        for i in range(n):
            # The right eigenvector fills x before its entry i, and the left one after.
            x[i], right, left = 1.0, 1.0, 1.0
            for step in range(i):
                j, total = i - one - step, 0j
                for l in range(j + one, i + one):
                    total += T[j, l] * x[l]
                x[j] = _quotient(total, T[i, i] - T[j, j], floor[i])
                right += x[j].real ** 2 + x[j].imag ** 2
            for k in range(i + one, n):
                total = 0j
                for l in range(i, k):
                    total += x[l] * T[l, k]
                x[k] = _quotient(total, T[i, i] - T[k, k], floor[i])
                left += x[k].real ** 2 + x[k].imag ** 2
            found[point, i] = math.sqrt(right * left)


def condition_numbers(T: Array, floor: Array) -> Array:
    """See `conditioning.condition_numbers`."""
    found = np.empty(T.shape[:2])
    _condition_numbers(np.ascontiguousarray(T), np.array(floor, order="C"), found)
    return found
