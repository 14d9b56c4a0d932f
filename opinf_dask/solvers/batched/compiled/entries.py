"""The kernel, which takes each group of points from its matrices to its checked solutions."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numba import types

from opinf_dask.common import compiling
from opinf_dask.common import status as flags
from opinf_dask.common.arrays import Array, Flags, Indices
from opinf_dask.common.simd.lanes import WIDTH, Mask, any_lane, larger, spread, sqrt, where
from opinf_dask.common.simd.memory import gather, pointer, scatter, workspace
from opinf_dask.common.simd.routines import SOURCES, compact
from opinf_dask.common.status import NOT_COMPUTED, UNSTABLE
from opinf_dask.solvers.batched import ladder, rules
from opinf_dask.solvers.batched.batch import Batch
from opinf_dask.solvers.batched.compiled import layout as at
from opinf_dask.solvers.batched.compiled.algebra import definite, fill, invert, multiply, norm
from opinf_dask.solvers.batched.compiled.balancing import apply_units, balance_states, equilibrate
from opinf_dask.solvers.batched.compiled.doubling import double
from opinf_dask.solvers.batched.compiled.equations import close_loop, find_residual, judge
from opinf_dask.solvers.batched.compiled.inverses import eliminate, inertia, solve, square
from opinf_dask.solvers.batched.compiled.tiles import Tile, shaped, tile
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.rules import (
    DOUBLINGS,
    DOUBTFUL,
    REFINEMENTS,
    RESIDUALS,
    ROUNDINGS,
    SMALL_STEP,
    SQUARINGS,
)
from opinf_dask.solvers.batched.stacks import flat

#: Up to this many unknowns, elimination is faster than Smith's series.
FEW_UNKNOWNS = 21
#: Up to this many, it beats NumPy on the equations that the series cannot solve.
MAX_UNKNOWNS = 140
#: E or R with a larger condition number is left to NumPy.
WELL_CONDITIONED = 1e10

_STACK = types.Array(types.float64, 2, "A", readonly=True)
_PROBES = types.Array(types.float64, 3, "C", readonly=True)
_PLACES = types.Array(types.intp, 2, "C", readonly=True)
_RESULT = types.Array(types.float64, 2, "C")


def solve_all(equations: Equations, stable: bool, error: bool) -> Batch:
    """Solve in compiled code where that succeeds, and the other points in NumPy."""
    unknowns, coupled = ladder.unknowns(equations), equations.coupling is not None
    if equations.n > rules.MAX_COMPILED or (coupled and unknowns > MAX_UNKNOWNS):
        return ladder.solve_all(equations, stable, error)
    packed = coupled or unknowns <= FEW_UNKNOWNS
    batch = _attempt(equations, stable, error, packed)
    if not (packed or stable) and unknowns <= MAX_UNKNOWNS:
        left = np.flatnonzero(batch.status == NOT_COMPUTED)
        batch.put(left, _attempt(equations[left], stable, error, True))
    ladder.complete(equations, batch, stable)
    return batch


def _attempt(equations: Equations, stable: bool, error: bool, packed: bool) -> Batch:
    given, count, shape = equations.matrices, len(equations), equations.A.shape[1:]
    block, n = equations.n, int(np.prod(shape[:-1]))
    m = given["B"].shape[-1] if "B" in given else n
    form = sum(
        bit * wanted
        for bit, wanted in [
            (at.DISCRETE, equations.discrete),
            (at.MASS, "E" in given),
            (at.QUADRATIC, equations.quadratic),
            (at.CROSS, "S" in given),
            (at.WHOLE, "G" in given),
            (at.PACKED, packed),
            (at.STABLE, stable),
            (at.ERROR, error),
        ]
    )
    if "G" in given:
        given["R"] = given.pop("G")
    if n == block and "coupling" in given:  # a single equation is its own only neighbour
        given["A"] = given["A"] + given.pop("coupling")[..., None] / 2 * np.eye(n)
    names = "A", "Q", "E", "B", "R", "S", "coupling"
    stacks = [flat(given.get(name, np.empty((count, 0)))) for name in names]
    down = -(-max(n, m) // 4) * 4
    down += down % 32 == 0  # or all of a column would compete for a few sets of the cache
    factors = (ladder.unknowns(equations) + 8) ** 2 if packed else 0
    room = workspace(at.SLOTS * down**2 + factors)
    X, errors = np.empty((count, n * block)), np.empty((count, n * block * error))
    residual, status = np.empty((count, 1)), np.empty((count, 1), np.uint8)
    tables = _places(n, block), rules.probes((n, n))
    kernel: Callable[..., None] = _kernel
    kernel(*stacks, *tables, form, block, m, down, room, X, errors, residual, status)
    estimate = errors.reshape(count, *shape) if error else None
    return Batch(X.reshape(count, *shape), estimate, residual[:, 0], status[:, 0])


@cache
def _places(n: int, block: int) -> Indices:
    """Number the distinct entries of the diagonal blocks, and mark the others by −1."""
    modes = np.arange(n) // block
    i, j = np.nonzero(np.tril(modes[:, None] == modes))
    places = np.full((n, n), -1, np.intp)
    places[i, j] = places[j, i] = np.arange(len(i))
    return places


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
def _estimate(w: Tile, form: int, block: int, places: Indices, probes: Array, mixed: Mask) -> None:
    """Set ENVELOPE to the estimate of each entry's error."""
    n, H, error, D, roots = w.rows, w[at.STEP], w[at.ENVELOPE], w[at.LEFT].data, w[at.SCALES].data
    fill(H, spread(0.0))
    for i in range(n):
        H[i, i] = D[i] = RESIDUALS * D[i] + ROUNDINGS * w[at.ROUNDING].data[i]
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


@compiling.kernel(
    *[_STACK] * 7,
    *[_PLACES, _PROBES, *[types.intp] * 4, types.float64[::1]],
    *[_RESULT, _RESULT, _RESULT, types.uint8[:, ::1]],
    sources=[rules.__file__, flags.__file__, *SOURCES],
)
def _kernel(
    A: Array,
    Q: Array,
    E: Array,
    B: Array,
    R: Array,
    S: Array,
    coupling: Array,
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
    status: Flags,
) -> None:
    n = len(places)
    w, modes = tile(pointer(room), n, n, down), n // block
    X, step, rows, columns = w[at.X], w[at.STEP], w[at.ROWS].data, w[at.COLUMNS].data
    quadratic = bool(form & at.QUADRATIC)
    for i in range(n):
        for j in range(n):
            w[at.GENERIC][i, j] = spread((i == j) + probes[0, i, j] / (48 * n))

    for first in range(0, len(status), WIDTH):
        _load(w[at.GIVEN_A], A, first, block, block)
        _load(w[at.GIVEN_Q], Q, first, block, block)
        _load(w[at.COUPLING], coupling, first, modes, modes)
        for i in range(n):
            rows[i] = columns[i] = spread(1.0)
        sound = rows[0] == 1.0
        if quadratic:
            _load(w[at.GIVEN_B], B, first, m, n)
            _load(w[at.R], R, first, m, m)
            _load(w[at.GIVEN_S], S, first, m, n)
            if not form & at.WHOLE:
                sound = definite(shaped(w[at.R], m, m), w[at.T0], 1 / WELL_CONDITIONED)
                invert(w[at.OVER_R], shaped(w[at.R], m, m), w[at.LU].data)
        if form & at.MASS:
            _load(w[at.GIVEN_E], E, first, n, n)
            equilibrate(w)
        if form & (at.MASS | at.QUADRATIC):
            apply_units(w, form, m)
        balance_states(w, form, block)
        apply_units(w, form, m)
        if form & at.MASS:
            invert(w[at.OVER_E], w[at.E], w[at.LU].data)
            sound = sound & (norm(w[at.E]) * norm(w[at.OVER_E]) < WELL_CONDITIONED)

        F = w[at.A]
        if quadratic:
            double(w, form, m)
            close_loop(w, form, m)
            F = w[at.LOOP]
        if form & at.MASS:
            multiply(w[at.T5], F, w[at.OVER_E], False)
            F = w[at.T5]
        if form & at.PACKED:
            eliminate(w, F, form, block, places)
            solve(w, w[at.RESIDUAL] if quadratic else X, w[at.Q], form, block, places, False)
            solvable, stable, unstable = inertia(w, F, form, block)
        else:
            solvable, stable, unstable = square(
                w, F, form, DOUBLINGS + 2 if quadratic else SQUARINGS
            )
            if not quadratic:
                solve(w, X, w[at.Q], form, block, places, False)
        good = sound & (stable if form & at.STABLE else solvable)

        moved = spread(0.0)
        for attempt in range(REFINEMENTS + 1):
            find_residual(w, form, block)
            unsettled, accepted = judge(w, form, block)
            unsettled = unsettled & good
            if attempt == REFINEMENTS or not any_lane(unsettled):
                break
            solve(w, step, w[at.RESIDUAL], form, block, places, True)
            moved += where(unsettled, norm(step), 0.0)
            for i in range(n):
                for j in range(n):
                    X[i, j] += where(unsettled, step[i, j], 0.0)
            if quadratic:
                close_loop(w, form, m)
        good = good & accepted
        if quadratic:
            good = good & (moved <= SMALL_STEP * norm(X))

        total, size = spread(0.0), norm(w[at.GIVEN_Q])
        for i in range(n):
            columns[i] = 1.0 / columns[i]
            for j in range(i + 1):
                entry = w[at.RESIDUAL][i, j] * (columns[i] * columns[j])
                total += (2 - (i == j)) * entry * entry
        good = good & (size > 1e-120) & (size < 1e120) & (total < np.inf)
        if form & (at.ERROR | at.QUADRATIC):
            mixed = ~stable if form & at.PACKED else ~solvable
            for e in range(modes):
                for f in range(modes):
                    if e != f:
                        mixed = mixed | (w[at.COUPLING][e, f] < 0.0)
            _estimate(w, form, block, places, probes, mixed & good)
        if quadratic:
            good = good & (norm(w[at.ENVELOPE]) <= DOUBTFUL * norm(X))
        if form & at.ERROR:
            _store(errors, first, w, w[at.ENVELOPE], good, block)
        _store(solutions, first, w, X, good, block)
        scatter(residuals, first, 0, where(good, sqrt(total) / size, np.nan))
        outcome = where(good, 0, NOT_COMPUTED)
        if form & at.STABLE and not quadratic:
            outcome = where(sound & unstable & (size < np.inf), UNSTABLE, outcome)
        scatter(status, first, 0, outcome)
