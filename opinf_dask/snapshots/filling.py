"""Filling a store, in tasks that are sized by their work.

A task that solves a whole group of samples writes it. Of other groups it returns its part, and the
driver writes them. So no chunk has two writers, and the store is the same however the work is cut.
"""

from __future__ import annotations

import math
import shutil
import tempfile
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np
from dask.task_spec import DataNode, List
from dask.typing import Key

from opinf_dask.clusters.execution import run_tasks
from opinf_dask.clusters.progress import track
from opinf_dask.clusters.sizing import Sizing
from opinf_dask.common.memory import release_freed_memory
from opinf_dask.errors import OpInfError, UnstableError, warn
from opinf_dask.problems.solution import Solution
from opinf_dask.snapshots.arrays import FAILED, PENDING, SOLVED, Entry, Record, SnapshotArrays
from opinf_dask.snapshots.store import SnapshotStore
from opinf_dask.storage.filesystems import await_workers
from opinf_dask.storage.stores import StoreLike, locate

_Given = TypeVar("_Given")
#: The samples that a task has written, and those that it leaves to the driver to write.
_Outcome = tuple[dict[int, Record], dict[int, Entry]]

_CRASH = (
    "The worker died each time it ran this point. Likely causes are too little memory, a walltime "
    "or heartbeat limit shorter than one solve, or a crash in the solver."
)
# The driver writes the samples that it holds once they took this long, so a kill loses no more.
_UNSAVED_SECONDS = 0.5
# A task that takes this many times as long as planned gives the rest of its samples back.
_OVERRUN = 4
# From this many states, a solve takes seconds and leaves hundreds of megabytes freed but held.
_RELEASE_FROM = 10**5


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
    arrays: SnapshotArrays
    produce: Callable[[_Given], Solution]
    longest: float

    def entry(self, argument: _Given) -> Entry:
        start = time.perf_counter()
        try:
            solution = self.produce(argument)
        except Exception as error:  # a user's solver may raise anything
            kind = "" if isinstance(error, OpInfError) else f"{type(error).__name__}: "
            record = Record(FAILED, seconds=time.perf_counter() - start)
            if isinstance(error, UnstableError):  # so that training can tell it from a failure
                record = record._replace(definiteness=-1)
            return Entry(record, f"{kind}{error}")
        return self.arrays.entry(solution, time.perf_counter() - start)


def _solved(arrays: SnapshotArrays, indices: Sequence[int]) -> dict[int, Record]:
    records = zip(indices, arrays.records(indices), strict=True)
    return {i: record for i, record in records if record.status == SOLVED}


def _snapshots(job: _Job[_Given], indices: list[int], arguments: list[_Given]) -> _Outcome:
    arrays, deadline = job.arrays, time.monotonic() + job.longest
    release = release_freed_memory if arrays.shape[-1] >= _RELEASE_FROM else lambda: None
    # Dask repeats a task whose worker was lost, which may have written some of it.
    written, unwritten = _solved(arrays, indices), dict[int, Entry]()
    given = {i: item for i, item in zip(indices, arguments, strict=True) if i not in written}
    for group in arrays.grouped(given):
        for index in group:
            release()
            unwritten[index] = job.entry(given[index])
            release()
            if late := time.monotonic() > deadline:
                break
        if len(group) == arrays.group and index == group[-1]:
            entries = {i: unwritten.pop(i) for i in group}
            # If this worker was given up for lost, another has been here, and its work stands.
            written |= _solved(arrays, group)
            arrays.put(entries := {i: entry for i, entry in entries.items() if i not in written})
            written |= {i: entry.record for i, entry in entries.items()}
        if late:
            break
    return written, unwritten


def _check(arrays: SnapshotArrays, groups: list[dict[int, Record]]) -> list[int]:
    return [i for records in groups if not arrays.is_intact(records) for i in records]


def forget_damaged(store: SnapshotStore) -> None:
    """Read every finished snapshot, and mark those that fail their checksums as not done."""
    arrays = store.arrays()
    done = [i for i, record in enumerate(store.records) if record.status != PENDING]
    if not done:
        return
    groups = [{i: store.records[i] for i in group} for group in arrays.grouped(done)]
    # Reading takes a small share of the time that solving did.
    tasks = Sizing.now().split(groups, arrays.group * _least_seconds(arrays) / 10)
    damaged: list[int] = []

    def finished(position: int, found: list[int]) -> None:
        arrays.put(dict.fromkeys(found, Entry()))
        for index in found:
            store.records[index] = Record()
        damaged.extend(found)
        advance(False, sum(map(len, tasks[position])))

    with track("checking snapshots", len(done), show=False) as advance:
        run_tasks(_check, arrays, [(DataNode(None, task),) for task in tasks], finished)
    if damaged:
        named = f"{sorted(damaged)[:10]}" + f" and {len(damaged) - 10:,} more" * (len(damaged) > 10)
        warn(f"Snapshots {named} in {store.location} were damaged, and are redone.")


def _least_seconds(arrays: SnapshotArrays) -> float:
    """About what the quickest solvers take at this size."""
    n = arrays.shape[-1]
    return 1e-3 + 1e-10 * n * math.prod(arrays.shape) if arrays.dense else 0.02 + 1e-5 * n


@dataclass
class _Filling:
    """The driver's side: what is still to do, and what is solved but not yet written."""

    store: SnapshotStore
    arrays: SnapshotArrays
    todo: set[int]
    advance: Callable[[bool], None]
    unsaved: dict[int, Entry] = field(default_factory=dict)
    #: The samples of tasks that killed their workers. Each now gets a task of its own.
    suspects: set[int] = field(default_factory=set)

    def plan(self, sizing: Sizing) -> list[list[int]]:
        """Tasks for all that is left, of whole groups where a task has room for them."""
        measured = [record.seconds for record in self.store.records if record.seconds >= 0]
        seconds = max(_least_seconds(self.arrays), float(np.mean(measured or 0)))
        groups = self.arrays.grouped(self.todo - self.suspects)
        if (size := sizing.count(sum(map(len, groups)), seconds)) >= self.arrays.group:
            seconds *= sum(map(len, groups)) / max(len(groups), 1)
            tasks = [[i for group in task for i in group] for task in sizing.split(groups, seconds)]
        else:
            tasks = [group[i : i + size] for group in groups for i in range(0, len(group), size)]
        return tasks + [[i] for i in sorted(self.todo & self.suspects)]

    def take(self, outcome: _Outcome) -> None:
        """Count a task's samples as done."""
        written, unwritten = outcome
        self.unsaved |= unwritten
        if not sum(entry.record.seconds for entry in self.unsaved.values()) < _UNSAVED_SECONDS:
            self.save()
        for index, record in (written | {i: e.record for i, e in unwritten.items()}).items():
            self.store.records[index] = record
            self.todo.remove(index)
            self.advance(record.status == FAILED and not record.is_unstable)

    def crashed(self, task: list[int]) -> None:
        """A task killed every worker that ran it. Its samples are retried singly, and then fail."""
        self.suspects.update(task)
        if len(task) == 1:
            self.take(({}, {task[0]: Entry(Record(FAILED), _CRASH)}))

    def save(self) -> None:
        """Write what the workers have left to us."""
        entries, self.unsaved = self.unsaved, {}
        self.arrays.put(entries)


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
    arrays, total = store.arrays(), len(store.records)

    def run(filling: _Filling, sizing: Sizing) -> None:
        tasks = filling.plan(sizing)
        run_tasks(
            _snapshots,
            _Job(arrays, produce, _OVERRUN * sizing.seconds),
            [(DataNode(None, task), List([arguments[i] for i in task])) for task in tasks],
            lambda _, outcome: filling.take(outcome),
            inputs=inputs,
            crashed=lambda position: filling.crashed(tasks[position]),
            threads=threads,
        )

    with track(stage, total, total - len(arguments), progress) as advance:
        filling = _Filling(store, arrays, set(arguments), advance)
        while filling.todo:
            try:
                run(filling, Sizing.now())
            finally:
                filling.save()
    store.widen()
    last = list(arguments)[-64 * arrays.group :]
    await_workers(
        store.location,
        arrays.stored,
        lambda: all(record.status != PENDING for record in arrays.records(last)),
    )
