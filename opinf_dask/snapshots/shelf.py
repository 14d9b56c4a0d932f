"""The arrays of a snapshot store, as one task reads and writes its own snapshot in them."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import zarr

from opinf_dask.common.arrays import Array
from opinf_dask.problems.solution import Solution, definiteness
from opinf_dask.snapshots.encoding import Encoding, balanced_parts, eigenpairs
from opinf_dask.storage.stores import DamageError, create_array, reading, writing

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


def create_shelf(root: zarr.Group, shape: tuple[int, ...], layout: str, expected: int) -> None:
    """Create the arrays, with no sample yet. Every chunk belongs to one sample."""
    fields = len(Record._fields)
    flags = {"status_meanings": "0 or NaN: not done, 1: solved, 2: failed"}
    create_array(root, "record", ("sample", "field"), (0, fields), (1, fields), attrs=flags)
    create_array(root, "note", ["sample"], [0], [1], str, attrs={"long_name": "solver, or cause"})
    if layout == "dense":
        # A block of rows across all samples, which one task of the POD holds, is about 64 MB.
        length = Encoding(shape).length
        rows = _even_split(length, max(8_000_000 // max(expected, 64), 4096))
        create_array(root, "vectors", ("sample", "entry"), (0, length), (1, rows))
    else:
        n = shape[-1]
        chunks = (1, 16 if n > 8192 else 32, _even_split(n, 250_000))
        create_array(root, "eigenvectors", ("sample", "column", "row"), (0, 0, n), chunks)
        create_array(root, "eigenvalues", ("sample", "column"), (0, 0), (1, 256))


def _even_split(length: int, most: int) -> int:
    return -(-length // -(-length // most))


@dataclass(frozen=True)
class Shelf:
    """Handles of the arrays. It travels to the workers.

    Factors are orthonormal in the states that the problem's `scales` balance, so that small states
    keep their digits.
    """

    location: str
    shape: tuple[int, ...]
    arrays: dict[str, Any]
    scales: Array | None = None

    @classmethod
    def of(
        cls,
        location: str,
        root: zarr.Group,
        shape: tuple[int, ...],
        layout: str,
        scales: Array | None,
    ) -> Shelf:
        """Open the arrays of a store."""
        data = ["vectors"] if layout == "dense" else ["eigenvectors", "eigenvalues"]
        arrays: dict[str, Any] = {name: root[name] for name in ("record", "note", *data)}
        if layout != "dense":
            # Ranks are not known in advance. These handles have room for any, and the stored shape
            # is widened afterwards, so that no task has to change metadata.
            for name in data:
                stored = arrays[name]
                wide = (stored.shape[0], shape[-1] + 256, *stored.shape[2:])
                metadata = {**stored.metadata.to_dict(), "shape": wide}
                arrays[name] = zarr.Array.from_dict(stored.store_path, metadata)
        return cls(location, shape, arrays, scales)

    @property
    def dense(self) -> bool:
        """Whether snapshots are packed triangles and not factors."""
        return "vectors" in self.arrays

    def _reading(self, index: int) -> contextlib.AbstractContextManager[None]:
        return reading(f"Snapshot {index} in {self.location}", REPAIR)

    def records(self, indices: Sequence[int]) -> list[Record]:
        """The records of some samples. A missing or damaged one reads as not done."""
        try:
            rows = self.arrays["record"].oindex[list(indices)] if len(indices) else []
        except ValueError:
            if len(indices) == 1:
                return [Record()]
            half = len(indices) // 2
            return self.records(indices[:half]) + self.records(indices[half:])
        return [Record() if np.isnan(row[0]) else Record(*row.tolist()) for row in rows]

    def notes(self, indices: Sequence[int]) -> list[str]:
        """For each sample, the solver that was used or the cause of its failure."""
        with reading(f"A note in {self.location}", REPAIR):
            return list(map(str, self.arrays["note"].oindex[list(indices)])) if len(indices) else []

    def mark(self, index: int, record: Record, note: str = "") -> Record:
        """Write a sample's note, then its record."""
        with writing(self.location):
            self.arrays["note"][index : index + 1] = np.array([note], dtype=object)
            self.arrays["record"][index] = np.array(record, dtype=float)
        return record

    def write(self, index: int, solution: Solution, seconds: float) -> Record:
        """Store a solution, converted to this store's layout if it has the other."""
        rank = np.nan
        with writing(self.location):
            if self.dense:
                self.arrays["vectors"][index] = Encoding(self.shape).encode(solution)[0]
            else:
                U, values = eigenpairs(solution, self.scales)
                rank = len(values)
                self._write_columns(
                    "eigenvectors", index, Encoding(self.shape, U, self.scales).scaled(U).T
                )
                self._write_columns("eigenvalues", index, values)
        residual = np.nan if solution.residual is None else solution.residual
        sign = definiteness(balanced_parts(solution, self.scales)[0])
        record = Record(SOLVED, residual, solution.norm(), rank, sign, seconds)
        return self.mark(index, record, solution.method)

    def _write_columns(self, name: str, index: int, values: Array) -> None:
        # Padded to whole chunks, since a partial write first reads a chunk that may be damaged.
        array = self.arrays[name]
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
                _present(self.arrays[name][index, : int(record.rank)])
                for name in ("eigenvectors", "eigenvalues")
            )
        U, values = eigenpairs(Solution(np.diag(values), Ut.T), self.scales)
        return Encoding(self.shape, U, self.scales).solution(
            np.diag(values), residual=residual, **labels
        )

    def rows(self, indices: Sequence[int], entries: slice) -> Array:
        """Some entries of dense snapshots, one snapshot a row."""
        vectors, first = self.arrays["vectors"], indices[0]
        if len(indices) == 1:
            with self._reading(first):
                return _present(vectors[first : first + 1, entries])
        try:
            if list(indices) == list(range(first, first + len(indices))):
                return _present(vectors[first : first + len(indices), entries])
            return _present(vectors.oindex[list(indices), entries])
        except ValueError:  # one at a time, so that the error names the snapshot
            return np.vstack([self.rows([index], entries) for index in indices])

    def is_intact(self, index: int, record: Record) -> bool:
        """Whether all of a solved snapshot, or the cause of a failed one, can be read."""
        try:
            self.notes([index])
            if record.status == FAILED:
                return True
            if self.dense:
                self.rows([index], slice(None))
            else:
                self.read(index, record)
        except DamageError:
            return False
        return True


def _present(values: Array) -> Array:
    if np.isnan(values.sum()):
        raise ValueError("a chunk is missing")
    return values
