"""Laying out a stack of equations for the kernel, and passing on what it leaves."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from opinf_dask.common.arrays import Indices
from opinf_dask.common.simd.memory import workspace
from opinf_dask.solvers.batched import hierarchy, rules
from opinf_dask.solvers.batched.batch import Batch
from opinf_dask.solvers.batched.compiled import layout as at
from opinf_dask.solvers.batched.compiled.kernel import solve_groups
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.stacks import flat

#: Up to this many unknowns, elimination is faster than Smith's series.
FEW_UNKNOWNS = 21
#: Up to this many, it beats NumPy on the equations that the series cannot solve.
MAX_UNKNOWNS = 140


def solve_all(equations: Equations, stable: bool, error: bool) -> Batch:
    """Solve in compiled code where that succeeds, and the other points in NumPy."""
    if not _fits(equations):
        return hierarchy.solve_all(equations, stable, error)
    batch = _attempt(equations, stable, error, packed := _is_packed(equations))
    if not (packed or stable) and hierarchy.unknowns(equations) <= MAX_UNKNOWNS:
        left = batch.pending
        batch.put(left, _attempt(equations[left], stable, error, True))
    hierarchy.complete(equations, batch, stable)
    return batch


def _fits(equations: Equations) -> bool:
    """Whether the kernel takes these equations. It would not see the coupling of a single one."""
    if equations.coupling is None:
        return equations.n <= rules.MAX_COMPILED
    return equations.A.shape[1] > 1 and hierarchy.unknowns(equations) <= MAX_UNKNOWNS


def _is_packed(equations: Equations) -> bool:
    return equations.coupling is not None or hierarchy.unknowns(equations) <= FEW_UNKNOWNS


def prepare(
    equations: Equations, stable: bool, error: bool
) -> tuple[Callable[[], None], Batch] | None:
    """A call that solves whatever the arrays of the `equations` then hold, and its results."""
    if not _fits(equations):
        return None
    run, batch = _laid_out(equations, stable, error, _is_packed(equations))
    run()  # so that a failure of the compiler shows here
    return run, batch


def _attempt(equations: Equations, stable: bool, error: bool, packed: bool) -> Batch:
    run, batch = _laid_out(equations, stable, error, packed)
    run()
    return batch


def _laid_out(
    equations: Equations, stable: bool, error: bool, packed: bool
) -> tuple[Callable[[], None], Batch]:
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
    names = "A", "Q", "E", "B", "G" if "G" in given else "R", "S", "coupling"
    absent = np.empty((count, 0))
    form += sum(at.ROUNDED << k for k, name in enumerate(names) if name in equations.rounding)
    stacks = [flat(own.get(name, absent)) for own in (given, equations.rounding) for name in names]
    down = -(-max(n, m) // 4) * 4
    down += down % 8 == 0 and down > 16  # or a column would compete for a few sets of the cache
    factors = (hierarchy.unknowns(equations) + 8) ** 2 if packed else 0
    room = workspace(at.SLOTS * down**2 + factors)
    X, errors = np.empty((count, n * block)), np.empty((count, n * block * error))
    residual, cause = np.empty((count, 1)), np.empty((count, 1), np.uint8)
    tables = _places(n, block), rules.probes((n, n))
    kernel: Callable[..., None] = solve_groups
    run = partial(kernel, *stacks, *tables, form, block, m, down, room, X, errors, residual, cause)
    estimate = errors.reshape(count, *shape) if error else None
    swamped = np.zeros(count, bool)
    return run, Batch(X.reshape(count, *shape), estimate, residual[:, 0], cause[:, 0], swamped)


@cache
def _places(n: int, block: int) -> Indices:
    """Number the distinct entries of the diagonal blocks, and mark the others by −1."""
    modes = np.arange(n) // block
    i, j = np.nonzero(np.tril(modes[:, None] == modes))
    places = np.full((n, n), -1, np.intp)
    places[i, j] = places[j, i] = np.arange(len(i))
    return places
