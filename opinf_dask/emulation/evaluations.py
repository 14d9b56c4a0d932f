"""Evaluating the source as Dask tasks, and keeping the results in a store to resume from."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import zarr

from opinf_dask.clusters.execution import run_tasks
from opinf_dask.clusters.progress import Advance
from opinf_dask.common.arrays import Array
from opinf_dask.emulation.samples import Sampler, Samples
from opinf_dask.errors import InputError
from opinf_dask.storage import stores

FORMAT = stores.Format("evaluations", 1)

# A task takes about a tenth of a second of one core, which hides Dask's millisecond.
_TASK_WORK = 1e9
# The evaluations that share a chunk of the store, which is about one batch of a small box.
_CHUNK = 128


def _evaluate(sampler: Sampler, unit: Array) -> Array:
    return sampler(unit)


@dataclass(eq=False)
class Log:
    """The evaluations in a store. The driver appends them, and counts them once written."""

    location: str
    root: zarr.Group
    array: stores.Stored

    def read(self) -> Array:
        """All that are intact, one a row. The others are dropped, and so are evaluated again."""
        count, parts = int(str(self.root.attrs["count"])), [np.empty((0, self.array.shape[1]))]
        for start in range(0, count, _CHUNK):
            with contextlib.suppress(*stores.UNREADABLE):
                parts.append(np.asarray(self.array[start : min(start + _CHUNK, count)]))
        rows = np.vstack(parts)
        return rows[~np.isnan(rows[:, 0])]

    def restart(self) -> None:
        """Begin the next chunk, so that nothing that is stored, or damaged, is ever rewritten."""
        with stores.writing(self.location):
            self.root.attrs["count"] = -(-int(str(self.root.attrs["count"])) // _CHUNK) * _CHUNK

    def append(self, rows: Array) -> None:
        """Write some more."""
        start = int(str(self.root.attrs["count"]))
        with stores.writing(self.location):
            self.array.resize((start + len(rows), rows.shape[1]))
            self.array[start:] = rows
            self.root.attrs["count"] = start + len(rows)


@dataclass(eq=False)
class Evaluations:
    """The `samples` that have been asked for. Those in `stored` are not evaluated again."""

    sampler: Sampler
    samples: Samples
    advance: Advance
    log: Log | None = None
    stored: dict[bytes, Array] = field(default_factory=dict)

    def add(self, unit: Array) -> None:
        """Evaluate the source at those columns that are new."""
        seen = {point.tobytes() for point in self.samples.unit.T}
        new = {key: point for point in unit.T if (key := point.tobytes()) not in seen}
        missing = np.array([point for key, point in new.items() if key not in self.stored])
        self.advance(False, len(new) - len(missing))
        size = max(1, int(_TASK_WORK / self.sampler.source.solver.work))
        parts = [(missing[start : start + size].T,) for start in range(0, len(missing), size)]

        def finished(_: int, data: Array) -> None:
            if self.log is not None:
                self.log.append(data.T)
            self.remember(data.T)
            self.advance(False, data.shape[1])

        run_tasks(_evaluate, self.sampler, parts, finished)
        data = np.column_stack([self.samples.data, *(self.stored[key] for key in new)])
        self.samples = Samples(data, self.samples.dimension)

    def remember(self, rows: Array) -> None:
        """Keep evaluations, one a row, by their coordinates."""
        self.stored |= {row[: self.samples.dimension].tobytes(): row for row in rows}


@contextlib.contextmanager
def evaluating(
    sampler: Sampler, store: stores.StoreLike | None, content_hash: str, advance: Advance
) -> Iterator[Evaluations]:
    """Start without samples, holding the store, if there is one, against other writers."""
    dimension = len(sampler.source.solver.parameters)
    evaluations = Evaluations(sampler, Samples(np.empty((sampler.rows, 0)), dimension), advance)
    if store is None:
        yield evaluations
        return
    with stores.exclusive(location := stores.locate(store)):
        with stores.writing(location):
            root = FORMAT.find(location, write=True)
            root = FORMAT.create(location, content_hash, {"count": 0}) if root is None else root
        if root.attrs.get("content_hash") != content_hash:
            raise _foreign(location)
        with stores.writing(location):
            try:
                array = stores.member(root, "evaluations")
            except stores.UNREADABLE:  # a new store, or damaged metadata
                root.attrs["count"] = 0
                form = ("sample", "quantity"), (0, sampler.rows), (_CHUNK, sampler.rows)
                array = stores.create_array(root, "evaluations", *form)
        evaluations.log = log = Log(location, root, array)
        if len(rows := log.read()) and not _reproduces(sampler, Samples(rows.T, dimension)):
            raise _foreign(location)
        evaluations.remember(rows)
        log.restart()
        yield evaluations
        with stores.writing(location):
            stores.publish(root)


def _reproduces(sampler: Sampler, stored: Samples) -> bool:
    """Whether a few stored values come out again. No hash sees what a user's function computes."""
    known = Samples(stored.data[:, np.flatnonzero(stored.good)[:4]], stored.dimension)
    fresh = Samples(sampler(known.unit), stored.dimension)
    slack = known.errors + 1e-9 * np.abs(known.values).max(axis=1, initial=0, keepdims=True)
    return not (np.abs(fresh.values - known.values) > slack).any()


def _foreign(location: str) -> InputError:
    return InputError(
        f"{location} holds the evaluations of another source, or of other outputs. "
        "It is left untouched; choose another path."
    )
