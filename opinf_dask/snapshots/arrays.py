"""The arrays of a snapshot store, as tasks read snapshots from them and write to them."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import zarr

from opinf_dask.common.arrays import Array
from opinf_dask.problems.solution import Solution, definiteness
from opinf_dask.snapshots.encoding import Encoding, balanced_parts, eigenpairs
from opinf_dask.storage.filesystems import writing
from opinf_dask.storage.stores import DamageError, Stored, create_array, even_split, member, reading

PENDING, SOLVED, FAILED = 0, 1, 2
REPAIR = "Run solve_snapshots, import_snapshots, train or the study again to repair it."


class Record(NamedTuple):
    """What is known of one snapshot. It is written after the data, and alone marks it done."""

    status: float = PENDING
    residual: float = np.nan
    norm: float = np.nan
    rank: float = np.nan
    definiteness: float = np.nan
    seconds: float = np.nan

    @property
    def is_unstable(self) -> bool:
        """Whether the solve failed because no Gramian exists at the point."""
        return self.status == FAILED and self.definiteness == -1


class Entry(NamedTuple):
    """A sample as it is stored. `data` is its part of each array of solutions, if it is solved."""

    record: Record = Record()
    note: str = ""
    data: Mapping[str, Array] = {}


def create_arrays(
    root: zarr.Group, shape: tuple[int, ...], layout: str, expected: int, group: int
) -> None:
    """Create the arrays, with no sample yet. Every chunk belongs to one group of samples."""
    fields = len(Record._fields)
    flags = {"status_meanings": "0 or NaN: not done, 1: solved, 2: failed"}
    create_array(root, "record", ("sample", "field"), (0, fields), (group, fields), attrs=flags)
    label = {"long_name": "solver, or cause"}
    create_array(root, "note", ["sample"], [0], [group], str, attrs=label)
    if layout == "dense":
        # A block of rows across all samples, which one task of the POD holds, is about 64 MB.
        length = Encoding(shape).length
        rows = even_split(length, max(8_000_000 // max(expected, 64), 4096))
        create_array(root, "vectors", ("sample", "entry"), (0, length), (group, rows))
    else:
        n = shape[-1]
        chunks = (1, 16 if n > 8192 else 32, even_split(n, 250_000))
        create_array(root, "eigenvectors", ("sample", "column", "row"), (0, 0, n), chunks)
        create_array(root, "eigenvalues", ("sample", "column"), (0, 0), (1, 256))


def sample_arrays(root: zarr.Group) -> dict[str, Stored]:
    """The arrays that have a row for each sample: the records, the notes, then the solutions."""
    data = ["vectors"] if root.attrs["layout"] == "dense" else ["eigenvectors", "eigenvalues"]
    return {name: member(root, name) for name in ("record", "note", *data)}


@dataclass(frozen=True)
class SnapshotArrays:
    """Handles of the arrays. It travels to the workers.

    Factors are orthonormal in the states that the problem's `scales` balance, so that small states
    keep their digits.
    """

    location: str
    shape: tuple[int, ...]
    stored: dict[str, Stored]
    scales: Array | None = None

    @classmethod
    def of(
        cls, location: str, root: zarr.Group, shape: tuple[int, ...], scales: Array | None
    ) -> SnapshotArrays:
        """Open the arrays of a store."""
        arrays = sample_arrays(root)
        # These handles have room for whole groups and for any rank, which is not known in advance.
        # The stored shape is widened afterwards, so that no task has to change metadata.
        for name, stored in arrays.items():
            room = [stored.shape[0] + -stored.shape[0] % stored.chunks[0], *stored.shape[1:]]
            if name.startswith("eigen"):
                room[1] = shape[-1] + 256
            if tuple(room) != stored.shape:
                metadata = {**stored.metadata.to_dict(), "shape": tuple(room)}
                arrays[name] = zarr.Array.from_dict(stored.store_path, metadata)
        return cls(location, shape, arrays, scales)

    @property
    def group(self) -> int:
        """The number of consecutive samples that share their chunks."""
        return self.stored["record"].chunks[0]

    def grouped(self, indices: Iterable[int]) -> list[list[int]]:
        """The samples in order, in a list for each group."""
        size = self.group
        return [list(run) for _, run in itertools.groupby(sorted(indices), lambda i: i // size)]

    @property
    def dense(self) -> bool:
        """Whether snapshots are packed triangles and not factors."""
        return "vectors" in self.stored

    def _reading(self, index: int) -> contextlib.AbstractContextManager[None]:
        return reading(f"Snapshot {index} in {self.location}", REPAIR)

    def _select(self, name: str, indices: Sequence[int], *others: slice) -> Array:
        array, first = self.stored[name], indices[0]
        if list(indices) == list(range(first, first + len(indices))):
            return np.asarray(array[(slice(first, first + len(indices)), *others)])
        return np.asarray(array.oindex[(np.array(indices), *others)])

    def records(self, indices: Sequence[int]) -> list[Record]:
        """The records of some samples. A missing or damaged one reads as not done."""
        try:
            rows = self._select("record", indices).tolist() if len(indices) else []
        except ValueError:
            if min(indices) // self.group == max(indices) // self.group:
                return [Record()] * len(indices)
            half = len(indices) // 2
            return self.records(indices[:half]) + self.records(indices[half:])
        return [Record() if np.isnan(row[0]) else Record(*row) for row in rows]

    def notes(self, indices: Sequence[int]) -> list[str]:
        """For each sample, the solver that was used or the cause of its failure."""
        with reading(f"A note in {self.location}", REPAIR):
            return list(map(str, self._select("note", indices))) if len(indices) else []

    def entry(self, solution: Solution, seconds: float) -> Entry:
        """A solution in this store's layout."""
        if self.dense:
            rank, data = np.nan, {"vectors": Encoding(self.shape).encode(solution)[0]}
        else:
            U, values = eigenpairs(solution, self.scales)
            columns = Encoding(self.shape, U, self.scales).scaled(U).T
            rank, data = len(values), {"eigenvectors": columns, "eigenvalues": values}
        residual = np.nan if solution.residual is None else solution.residual
        sign = definiteness(balanced_parts(solution, self.scales)[0])
        record = Record(SOLVED, residual, solution.norm(), rank, sign, seconds)
        return Entry(record, solution.method, data)

    def put(self, entries: Mapping[int, Entry]) -> None:
        """Store samples, and keep the others of their groups. A group has one writer at a time."""
        for indices in self.grouped(entries):
            first = indices[0] - indices[0] % self.group
            span = range(first, first + self.group)
            known = self._done([i for i in span if i not in entries])
            self._write(first, [entries.get(i) or known.get(i, Entry()) for i in span])

    def _done(self, indices: Sequence[int]) -> dict[int, Entry]:
        """The finished ones among some samples of a group, which only dense stores have."""
        records = dict(zip(indices, self.records(indices), strict=True))
        done = [i for i in indices if records[i].status != PENDING]
        solved = [i for i in done if records[i].status == SOLVED]
        vectors = self.rows(solved, slice(None)) if solved else np.empty((0, 0))
        data = {i: {"vectors": vector} for i, vector in zip(solved, vectors, strict=True)}
        notes = zip(done, self.notes(done), strict=True)
        return {i: Entry(records[i], note, data.get(i, {})) for i, note in notes}

    def _write(self, first: int, group: Sequence[Entry]) -> None:
        """Write a whole group: the solutions, then the notes, and last the records."""
        span = slice(first, first + len(group))
        with writing(self.location):
            if not self.dense:
                for name, values in group[0].data.items():
                    self._write_columns(name, first, values)
            elif any(entry.data for entry in group):
                blank = np.broadcast_to(np.nan, self.stored["vectors"].shape[1])
                vectors = [entry.data.get("vectors", blank) for entry in group]
                self.stored["vectors"][span] = np.array(vectors)
            self.stored["note"][span] = np.array([entry.note for entry in group], dtype=object)
            self.stored["record"][span] = np.array([entry.record for entry in group], dtype=float)

    def _write_columns(self, name: str, index: int, values: Array) -> None:
        # Padded to whole chunks, since a partial write first reads a chunk that may be damaged.
        array = self.stored[name]
        padded = np.zeros((len(values) + -len(values) % array.chunks[1], *values.shape[1:]))
        padded[: len(values)] = values
        if len(padded):
            array[index, : len(padded)] = padded

    def read(self, index: int, record: Record, **labels: Any) -> Solution:
        """One solved snapshot."""
        residual = None if np.isnan(record.residual) else record.residual
        if self.dense:
            vector = self.rows([index], slice(None))[0]
            return Solution(Encoding(self.shape).core(vector), residual=residual, **labels)
        with self._reading(index):
            Ut, values = (
                _present(np.asarray(self.stored[name][index, : int(record.rank)]))
                for name in ("eigenvectors", "eigenvalues")
            )
        U, values = eigenpairs(Solution(np.diag(values), Ut.T), self.scales)
        return Encoding(self.shape, U, self.scales).solution(
            np.diag(values), residual=residual, **labels
        )

    def rows(self, indices: Sequence[int], entries: slice) -> Array:
        """Some entries of dense snapshots, one snapshot a row."""
        if len(indices) == 1:
            with self._reading(indices[0]):
                return _present(self._select("vectors", indices, entries))
        try:
            return _present(self._select("vectors", indices, entries))
        except ValueError:  # one at a time, so that the error names the snapshot
            return np.vstack([self.rows([index], entries) for index in indices])

    def is_intact(self, records: Mapping[int, Record]) -> bool:
        """Whether the solutions, and the causes of failure, of one group can be read."""
        solved = [i for i, record in records.items() if record.status == SOLVED]
        try:
            self.notes(list(records))
            if solved and self.dense:
                self.rows(solved, slice(None))
            elif solved:
                self.read(solved[0], records[solved[0]])
        except DamageError:
            return False
        return True


def _present(values: Array) -> Array:
    if np.isnan(values.sum()):
        raise ValueError("a chunk is missing")
    return values
