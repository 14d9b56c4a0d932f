"""Solving a problem at many points, into a store."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Iterator

import numpy as np

from opinf_dask.clusters.execution import worker_memory
from opinf_dask.common.arrays import Array
from opinf_dask.common.checks import instance
from opinf_dask.errors import InputError, warn
from opinf_dask.parameters.coefficients import evaluate
from opinf_dask.parameters.points import as_table
from opinf_dask.problems.problem import Problem
from opinf_dask.snapshots.arrays import PENDING, SOLVED
from opinf_dask.snapshots.failures import report_failures
from opinf_dask.snapshots.filling import fill, forget_damaged, locate_or_scratch
from opinf_dask.snapshots.origin import Origin
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.snapshots.store import SnapshotStore
from opinf_dask.storage.stores import StoreLike


def solve_snapshots(
    problem: Problem,
    points: object,
    store: StoreLike | None = None,
    *,
    progress: bool | None = None,
) -> Snapshots:
    """Solve at each point in parallel, and keep the solutions in a Zarr store.

    Runs on the active Dask client, or on threads if there is none. Calling it again resumes: solved
    points are kept, and new, failed and damaged ones are solved.

    Parameters
    ----------
    problem
        The equation.
    points
        From `grid`, `points` or ``problem.parameters.sample``.
    store
        A path or an fsspec URL that the workers can reach. By default a temporary folder, removed
        with the result.
    progress
        Whether to draw a bar. By default it is drawn in a terminal or a notebook.

    Returns
    -------
    Snapshots
        Everything in the store, earlier points first. A point that fails is left out with a
        warning, and listed with its cause in ``.failures``.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k"]], Q=[[2]], parameters={"k": (1, 4)})  # X = 1/k
    >>> snapshots = od.solve_snapshots(problem, od.grid(k=[1, 2]))
    >>> [round(float(X.trace()), 6) for X in snapshots]
    [1.0, 0.5]
    """
    instance(problem, Problem, "problem", "Lyapunov, Riccati or another equation class")
    table = as_table(points, problem.parameters)
    _check_points(problem, table)
    location, scratch = locate_or_scratch(store)
    with open_for_solving(problem, location, table) as opened:
        solve_samples(opened, opened.register(table), progress)
        snapshots = Snapshots(opened, keep=scratch)
    report_failures(snapshots)
    return snapshots


def _check_points(problem: Problem, table: Array) -> None:
    values = evaluate(problem.coefficients, problem.parameters, table)
    if not np.isfinite(values).all(axis=0).any():
        which, row = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"The coefficient {str(problem.coefficients[which])!r} is infinite or undefined at "
            f"{problem.parameters.label(table[row])}, and no point is usable. Choose other points."
        )
    if problem.parameters.bounded:
        low, high = problem.parameters.bounds
        slack = 1e-9 * (high - low)
        outside = table[((table < low - slack) | (table > high + slack)).any(axis=1)]
        if len(outside):
            warn(
                f"{len(outside)} of the points lie outside the declared ranges, the first at "
                f"{problem.parameters.label(outside[0])}. They are solved all the same."
            )


@contextlib.contextmanager
def open_for_solving(problem: Problem, location: str, table: Array) -> Iterator[SnapshotStore]:
    """The problem's store, locked and checked. `table` holds the points it is about to get."""
    if problem.embedding is not None:
        raise InputError("A complex equation has no snapshots. Sweep it, or emulate its outputs.")
    problem.require_memory(worker_memory())
    with SnapshotStore.writable(location, Origin.of(problem), problem.layout, table) as store:
        forget_damaged(store)
        yield store


def solve_samples(store: SnapshotStore, wanted: Iterable[int], progress: bool | None) -> None:
    """Solve every sample that is not done, and again those among `wanted` that failed."""
    problem, wanted, limit = store.origin.problem, set(wanted), worker_memory()
    assert problem is not None
    rows = {
        i: store.table[i]
        for i, record in enumerate(store.records)
        if record.status == PENDING or (i in wanted and record.status != SOLVED)
    }
    threads = max(1, limit // problem.dense_bytes) if problem.layout == "dense" else None
    solve = functools.partial(problem.solve_row, limit=limit if limit < 2**62 else None)
    fill(store, solve, rows, stage="solving snapshots", progress=progress, threads=threads)
