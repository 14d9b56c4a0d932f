"""The task graph that fills a store: one task per snapshot, which writes it."""

from __future__ import annotations

import re
import shutil
import tempfile
import time
import warnings
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from dask.typing import Key

from opinf_dask.clusters.execution import run_tasks
from opinf_dask.clusters.progress import track
from opinf_dask.errors import OpInfError, OpInfWarning, SolverError, UnstableError
from opinf_dask.problems.solution import Solution
from opinf_dask.snapshots.shelf import FAILED, PENDING, SOLVED, Record, Shelf
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.snapshots.store import SnapshotStore
from opinf_dask.storage.filesystems import await_workers
from opinf_dask.storage.stores import StoreLike, locate

_Given = TypeVar("_Given")

_CRASH = (
    "The worker died each time it ran this point. Likely causes are too little memory, a walltime "
    "or heartbeat limit shorter than one solve, or a crash in the solver."
)
_NUMBER, _MOST_PLACES = r"[-+]?\d[\d.]*(e[-+]?\d+)?", 3


class Scratch:
    """A temporary store, removed with the last object that uses it."""

    def __init__(self) -> None:
        self.location = tempfile.mkdtemp(prefix="opinf-dask-", suffix=".zarr")
        weakref.finalize(self, shutil.rmtree, self.location, ignore_errors=True)


def locate_or_scratch(store: StoreLike | None) -> tuple[str, Scratch | None]:
    """The location of `store`, or of a temporary one with the object that keeps it."""
    if store is not None:
        return locate(store), None
    scratch = Scratch()
    return scratch.location, scratch


@dataclass(frozen=True)
class _Job(Generic[_Given]):
    shelf: Shelf
    produce: Callable[[_Given], Solution]


def _snapshot(job: _Job[_Given], index: int, argument: _Given) -> Record:
    # Dask repeats a finished task whose worker died before the result was collected.
    if (record := job.shelf.records([index])[0]).status == SOLVED:
        return record
    start = time.perf_counter()
    try:
        solution = job.produce(argument)
    except Exception as error:  # a user's solver may raise anything
        cause = str(error) if isinstance(error, OpInfError) else f"{type(error).__name__}: {error}"
        record = Record(FAILED, seconds=time.perf_counter() - start)
        if isinstance(error, UnstableError):  # so that training can tell it from a failure
            record = record._replace(definiteness=-1)
        return job.shelf.mark(index, record, cause)
    return job.shelf.write(index, solution, time.perf_counter() - start)


def _check(shelf: Shelf, index: int, record: Record) -> bool:
    return shelf.is_intact(index, record)


def forget_damaged(store: SnapshotStore) -> None:
    """Read every finished snapshot, and mark those that fail their checksums as not done."""
    shelf = store.shelf()
    done = [(i, record) for i, record in enumerate(store.records) if record.status != PENDING]
    if not done:
        return
    damaged: list[int] = []

    def finished(position: int, intact: bool) -> None:
        advance(False)
        if not intact:
            index = done[position][0]
            store.records[index] = shelf.mark(index, Record())
            damaged.append(index)

    with track("checking snapshots", len(done), show=False) as advance:
        run_tasks(_check, shelf, done, finished)
    if damaged:
        warnings.warn(
            f"Snapshots {sorted(damaged)} in {store.location} were damaged, and are redone.",
            OpInfWarning,
            stacklevel=4,
        )


def fill(
    store: SnapshotStore,
    produce: Callable[[_Given], Solution],
    arguments: Mapping[int, _Given],
    *,
    stage: str,
    progress: bool | None,
    inputs: Mapping[Key, object] | None = None,
    threads: int | None = None,
) -> None:
    """Store ``produce(arguments[i])`` as sample i. A point that fails is recorded as failed."""
    shelf, indices = store.shelf(), list(arguments)
    total = len(store.records)

    def finished(position: int, record: Record) -> None:
        store.records[indices[position]] = record
        advance(record.status == FAILED and not record.is_unstable)

    def crashed(position: int) -> None:
        finished(position, shelf.mark(indices[position], Record(FAILED), _CRASH))

    with track(stage, total, total - len(indices), progress) as advance:
        tasks = list(arguments.items())
        job = _Job(shelf, produce)
        run_tasks(_snapshot, job, tasks, finished, inputs=inputs, crashed=crashed, threads=threads)
    store.widen()
    await_workers(
        store.location,
        store.sample_arrays,
        lambda: all(record.status != PENDING for record in shelf.records(indices[-64:])),
    )


def report_failures(snapshots: Snapshots, kind: type[OpInfError] = SolverError) -> None:
    """Warn of failed points by their parameter values. If all failed, raise."""
    failures = snapshots.failures
    if not (count := failures.sizes["sample"]):
        return
    message = f"{count} of {count + len(snapshots)} points failed. " + describe_failures(snapshots)
    if not len(snapshots):
        raise kind(message)
    warnings.warn(f"{message} See snapshots.failures.", OpInfWarning, stacklevel=3)


def describe_failures(snapshots: Snapshots, most: int = 3) -> str:
    """The first few causes of failure, each with its first point."""
    return " ".join(failure_lines(snapshots)[:most])


def failure_lines(snapshots: Snapshots, unstable: bool = True) -> list[str]:
    """A line for each cause of failure. Causes that differ only in their numbers are one."""
    failures, parameters = snapshots.failures, snapshots.parameters
    rows = zip(*(failures[name].values.tolist() for name in parameters), strict=True)
    passed = set() if unstable else set(map(tuple, snapshots.unstable.tolist()))
    alike: dict[str, list[tuple[str, str]]] = {}
    for row, told in zip(rows, failures["cause"].values, strict=True):
        if row in passed:
            continue
        place = parameters.label(row)
        cause = str(told).removeprefix(f"At {place}: ")
        alike.setdefault(re.sub(_NUMBER, "", cause), []).append((place, cause))
    lines = []
    for (place, cause), *others in alike.values():
        named = "; ".join(other for other, _ in others[:_MOST_PLACES])
        more = f" and {len(others) - _MOST_PLACES:,} more" * (len(others) > _MOST_PLACES)
        likewise = f"{'.' * (not cause.endswith('.'))} Likewise at {named}{more}." * bool(others)
        lines.append(f"At {place}: {cause}{likewise}")
    return lines
