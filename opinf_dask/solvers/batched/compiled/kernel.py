"""The kernel: loading, solving, checking and storing, for one group of points at a time."""

import inspect

import numpy as np
from numba import types

from opinf_dask import errors as causes
from opinf_dask.common import compiling
from opinf_dask.common.arrays import Array, Flags, Indices
from opinf_dask.common.simd.algebra import fill, multiply, norm
from opinf_dask.common.simd.lanes import WIDTH, Lanes, Mask, any_lane, larger, spread, sqrt, where
from opinf_dask.common.simd.memory import gather, pointer, scatter
from opinf_dask.common.simd.routines import SOURCES, compact
from opinf_dask.common.simd.tiles import Tile, tile
from opinf_dask.errors import Cause
from opinf_dask.solvers import stacks
from opinf_dask.solvers.balancing import osborne
from opinf_dask.solvers.batched import rules
from opinf_dask.solvers.batched.compiled import layout as at
from opinf_dask.solvers.batched.compiled.balancing import balance, find_sizes
from opinf_dask.solvers.batched.compiled.doubling import double
from opinf_dask.solvers.batched.compiled.equations import bound, check, close_loop, find_residual
from opinf_dask.solvers.batched.compiled.inverses import eliminate, inertia, solve, square
from opinf_dask.solvers.batched.rules import (
    DOUBLINGS,
    DOUBTFUL,
    LOOSE,
    LOOSE_QUADRATIC,
    NOISE_FLOOR,
    PENDING,
    REFINEMENTS,
    SIMPLE,
    SMALL_STEP,
    SQUARINGS,
)

_UNSTABLE = int(Cause.UNSTABLE)
_STACK = types.Array(types.float64, 2, "A", readonly=True)
_PROBES = types.Array(types.float64, 3, "C", readonly=True)
_PLACES = types.Array(types.intp, 2, "C", readonly=True)
_RESULT = types.Array(types.float64, 2, "C")


@compact
def _load(C: Tile, stack: Array, first: int, columns: int, block: int) -> None:
    """Read matrices with so many `columns`. Each `block` of rows goes along the diagonal."""
    i = j = start = 0
    for k in range(stack.shape[1]):
        C[i, start + j] = gather(stack, first, k)
        j += 1
        if j == columns:
            i, j = i + 1, 0
            start += block * (i == start + block)


@compact
def _store(out: Array, first: int, w: Tile, X: Tile, good: Mask, block: int) -> None:
    """Write the diagonal blocks of X in the user's units."""
    rows, start = w[at.ROWS].data, 0
    for i in range(w.rows):
        start += block * (i == start + block)
        unit = where(good, rows[i], np.nan)
        for j in range(block):
            scatter(out, first, i * block + j, X[i, start + j] * (unit * rows[start + j]))


@compact
def _start(w: Tile, form: int, block: int, places: Indices) -> tuple[Mask, Mask, Mask]:
    """Invert the linear equation, and solve it unless it is a closed loop's. See `inverses`."""
    quadratic = form & at.QUADRATIC
    F = w[at.LOOP if quadratic else at.A]
    if form & at.MASS:
        multiply(w[at.T5], F, w[at.OVER_E], False)
        F = w[at.T5]
    if form & at.PACKED:
        eliminate(w, F, form, block, places)
        solve(w, w[at.RESIDUAL if quadratic else at.X], w[at.Q], form, block, places, False)
        return inertia(w, F, form, block)
    verdict = square(w, F, form, DOUBLINGS + 2 if quadratic else SQUARINGS)
    if not quadratic:
        solve(w, w[at.X], w[at.Q], form, block, places, False)
    return verdict


@compact
def _refine(w: Tile, form: int, block: int, m: int, places: Indices, good: Mask) -> Mask:
    """Correct X by its residual in the `good` lanes, and return those that are good still."""
    X, step, moved = w[at.X], w[at.STEP], spread(0.0)
    for attempt in range(REFINEMENTS + 1):
        find_residual(w, form, block)
        unsettled, accepted = check(w, form, block)
        unsettled = unsettled & good
        if attempt == REFINEMENTS or not any_lane(unsettled):
            break
        solve(w, step, w[at.RESIDUAL], form, block, places, True)
        moved += where(unsettled, norm(step), 0.0)
        for i in range(w.rows):
            for j in range(w.rows):
                X[i, j] += where(unsettled, step[i, j], 0.0)
        if form & at.QUADRATIC:
            close_loop(w, form, m)
    if form & at.QUADRATIC:
        good = good & (moved <= SMALL_STEP * norm(X))
    return good & accepted


@compact
def _residual_norm(w: Tile) -> Lanes:
    """The norm of the residual in the user's units."""
    back, total = w[at.T0].data, spread(0.0)
    for i in range(w.rows):
        back[i] = 1.0 / w[at.COLUMNS].data[i]
        for j in range(i + 1):
            entry = w[at.RESIDUAL][i, j] * (back[i] * back[j])
            total += (2 - (i == j)) * entry * entry
    return sqrt(total)


@compact
def _estimate(w: Tile, form: int, block: int, places: Indices, probes: Array, mixed: Mask) -> None:
    """Set ENVELOPE to the estimate of each entry's error."""
    n, H, error, D, roots = w.rows, w[at.STEP], w[at.ENVELOPE], w[at.LEFT].data, w[at.SCALES].data
    fill(H, spread(0.0))
    for i in range(n):
        H[i, i] = D[i]
    for k in range(1 + len(probes) * any_lane(mixed)):
        if k:
            for i in range(n):
                for j in range(n):
                    H[i, j] = probes[k - 1, i, j] * sqrt(D[i] * D[j])
        solve(w, H, H, form, block, places, True)
        for i in range(n):
            roots[i] = sqrt(abs(H[i, i]))
            for j in range(i + 1):
                size = roots[i] * roots[j]
                if k:
                    size = larger(where(mixed, larger(size, abs(H[i, j])), 0.0), error[i, j])
                error[i, j] = error[j, i] = size


@compact
def _is_tight(w: Tile, loose: float) -> Mask:
    """After `_estimate`: where the error is small enough for its first-order bound to hold."""
    sizes, largest = w[at.T0].data, spread(0.0)
    for i in range(w.rows):
        sizes[i] = spread(0.0)
        for j in range(w.rows):
            sizes[i] = larger(abs(w[at.X][i, j]), sizes[i])
        largest = larger(sizes[i], largest)
    tight = largest < np.inf
    for i in range(w.rows):
        tight = tight & (w[at.ENVELOPE][i, i] <= loose * sizes[i] + NOISE_FLOOR * largest)
    return tight


@compact
def _simple(w: Tile, form: int, block: int, places: Indices, good: Mask) -> Mask:
    """After `_estimate`: the `good` lanes whose root is known to be no double one."""
    H, P, response = w[at.STEP], w[at.STEP], w[at.T3]
    simple = norm(w[at.ENVELOPE]) <= DOUBTFUL * norm(w[at.X])
    if not any_lane(good & ~simple):
        return good
    if form & (at.DISCRETE | at.MASS):
        P = w[at.T2]
        multiply(P, H, w[at.LOOP if form & at.DISCRETE else at.E], False)
    multiply(w[at.T4], w[at.G], P, False)
    multiply(response, P.T, w[at.T4], True)
    solve(w, response, response, form, block, places, True)
    small = good
    for i in range(w.rows):
        small = small & (abs(response[i, i]) <= SIMPLE * H[i, i])
    return small | (good & simple)


@compiling.kernel(
    *[_STACK] * 14,
    *[_PLACES, _PROBES, *[types.intp] * 4, types.float64[::1]],
    *[_RESULT, _RESULT, _RESULT, types.uint8[:, ::1]],
    sources=[*(inspect.getfile(m) for m in (rules, causes, osborne, stacks)), *SOURCES],
)
def solve_groups(
    A: Array,
    Q: Array,
    E: Array,
    B: Array,
    R: Array,
    S: Array,
    coupling: Array,
    A_rounding: Array,
    Q_rounding: Array,
    E_rounding: Array,
    B_rounding: Array,
    R_rounding: Array,
    S_rounding: Array,
    coupling_rounding: Array,
    places: Indices,
    probes: Array,
    form: int,
    block: int,
    m: int,
    down: int,
    room: Array,
    solutions: Array,
    errors: Array,
    residuals: Array,
    cause: Flags,
) -> None:
    """Take each group of points from its matrices, flattened in rows, to checked solutions."""
    n = len(places)
    w, modes = tile(pointer(room), n, n, down), n // block
    # Positive definite, yet with a share of every direction in which an operator may be singular.
    for i in range(n):
        for j in range(n):
            w[at.GENERIC][i, j] = spread((i == j) + probes[0, i, j] / (48 * n))

    given = A, Q, E, B, R, S, coupling
    rounding = (
        A_rounding,
        Q_rounding,
        E_rounding,
        B_rounding,
        R_rounding,
        S_rounding,
        coupling_rounding,
    )
    columns, blocks = (block, block, n, m, m, m, modes), (block, block, n, n, m, n, modes)
    for first in range(0, len(cause), WIDTH):
        for k in range(len(given)):
            _load(w[at.GIVEN_A + k], given[k], first, columns[k], blocks[k])
            if form & at.ROUNDED << k:
                _load(w[at.A_SIZE + k], rounding[k], first, columns[k], blocks[k])
        sound = balance(w, form, block, m)
        find_sizes(w, form, block, m)
        if form & at.QUADRATIC:
            double(w, form, m)
            sound = sound & close_loop(w, form, m)
        solvable, stable, unstable = _start(w, form, block, places)
        good = sound & (stable if form & at.STABLE else solvable)
        good = _refine(w, form, block, m, places, good)

        residual, size = _residual_norm(w), norm(w[at.GIVEN_Q])
        good = good & (size > 1e-120) & (size < 1e120) & (residual < np.inf)
        if form & (at.ERROR | at.QUADRATIC):
            mixed = ~stable if form & at.PACKED else ~solvable
            for e in range(modes):
                for f in range(modes):
                    if e != f:
                        mixed = mixed | (w[at.COUPLING][e, f] < 0.0)
            good = bound(w, form, block, good)
            _estimate(w, form, block, places, probes, mixed & good)
            good = good & _is_tight(w, LOOSE_QUADRATIC if form & at.QUADRATIC else LOOSE)
        if form & at.QUADRATIC:
            good = _simple(w, form, block, places, good)

        _store(solutions, first, w, w[at.X], good, block)
        if form & at.ERROR:
            _store(errors, first, w, w[at.ENVELOPE], good, block)
        scatter(residuals, first, 0, where(good, residual / size, np.nan))
        outcome = where(good, 0, PENDING)
        if form & at.STABLE and not form & at.QUADRATIC:
            outcome = where(sound & unstable & (size < np.inf), _UNSTABLE, outcome)
        scatter(cause, first, 0, outcome)
