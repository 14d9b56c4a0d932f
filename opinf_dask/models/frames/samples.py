"""Snapshots as thin factors in one wide frame, from which every smaller frame is chosen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import dask
import numpy as np

from opinf_dask.clusters.execution import compute, share
from opinf_dask.common.arrays import Array, Indices, nonzero
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import InputError
from opinf_dask.snapshots.arrays import Record, SnapshotArrays
from opinf_dask.snapshots.encoding import Encoding, eigenpairs
from opinf_dask.snapshots.frame import GRAM_FROM, build_frame
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.solvers.tall import orthonormalized, triangle
from opinf_dask.storage.tall import loaded


class Eigenpairs(NamedTuple):
    """A balanced snapshot V diag(values) Vᵀ, and the relative norm of what that leaves out."""

    V: Array
    values: Array
    lost: float

    @property
    def weighted(self) -> Array:
        """Its columns in the choice of a frame. See `snapshots.frame.Frame`."""
        return self.V * (np.abs(self.values) / nonzero(np.linalg.norm(self.values)))


def principal(columns: Array, cut: float) -> tuple[Array, Array]:
    """The left singular vectors and values above `cut`, and always the first."""
    if cut >= GRAM_FROM:
        squares, U = np.linalg.eigh(columns @ columns.T)
        U, weights = U[:, ::-1], np.sqrt(np.maximum(squares[::-1], 0))
    else:
        U, weights, _ = np.linalg.svd(triangle([columns.T]).T, full_matrices=False)
    kept = max(1, np.count_nonzero(weights > cut))
    return orthonormalized(U[:, :kept]), weights[:kept]


@dataclass(frozen=True, eq=False)
class Samples:
    """Solutions at the points of a table, in the balanced states.

    Attributes
    ----------
    frame, weights
        The directions of all solutions, the most important first, and their singular values.
    solutions
        Each solution, with its V in the coordinates of `frame`.
    definiteness, bias
        As for `Snapshots`.
    read
        For dense snapshots: their eigenpairs by sample number, which the next round need not redo.
    """

    table: Array
    frame: Array
    weights: Array
    solutions: Sequence[Eigenpairs]
    scales: Array | None
    cut: float
    definiteness: int
    bias: float
    read: dict[int, Eigenpairs] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.table)

    def encoding(self, frame: Array) -> Encoding:
        """What a core in some frame of the balanced states stands for."""
        return Encoding((len(frame), len(frame)), frame, self.scales)

    def directions(self, chosen: Indices) -> tuple[Array, Array]:
        """The `principal` directions of some of the solutions, in the coordinates of `frame`."""
        return principal(np.hstack([self.solutions[i].weighted for i in chosen]), self.cut)

    @cached_property
    def tails(self) -> Array:
        """At k: the most that any solution loses in the first k directions, about."""
        squares = np.array([np.sum(own.weighted**2, axis=1) for own in self.solutions])
        tails = np.cumsum(squares[:, ::-1], axis=1)[:, ::-1].max(axis=0)
        return np.append(np.sqrt(2 * tails), 0.0)

    def size_for(self, error: float) -> int:
        """The fewest directions that hold every solution to this relative error."""
        return max(1, int(np.count_nonzero(self.tails > error)))


def _read(
    arrays: SnapshotArrays, frame: Array | None, samples: Sequence[tuple[int, Record]], cut: float
) -> list[Eigenpairs]:
    found, frame = [], loaded(frame)
    with serial_blas():
        for index, record in samples:
            V, values = eigenpairs(arrays.read(index, record), arrays.scales)
            size = nonzero(np.linalg.norm(values))
            kept = np.abs(values) > cut * size / 10
            lost, V, values = np.linalg.norm(values[~kept]), V[:, kept], values[kept]
            if frame is not None:
                inside = frame.T @ V
                lost += 2**0.5 * np.linalg.norm((V - frame @ inside) * values)
                V = inside
            found.append(Eigenpairs(V, values, float(lost / size)))
    return found


def gather(snapshots: Snapshots, cut: float, known: Samples | None = None) -> Samples:
    """Read snapshots, to within `cut`. `known` may hold some from the same store."""
    arrays, outer, read = snapshots.arrays, None, {}
    if not arrays.dense:
        snapshots.frame = build_frame(arrays, snapshots.samples, cut, snapshots.frame)
        outer = snapshots.frame.U
    elif known is not None and known.cut == cut:
        read = dict(known.read)
    new = [sample for sample in snapshots.samples if sample[0] not in read]
    shared = share(arrays), share(outer)
    tasks = (
        dask.delayed(_read)(*shared, share(new[i : i + 4]), cut) for i in range(0, len(new), 4)
    )
    found = (own for group in compute(*tasks) for own in group)
    read |= {index: own for (index, _), own in zip(new, found, strict=True)}
    solutions = [read[index] for index, _ in snapshots.samples]
    if not any(len(own.values) for own in solutions):
        raise InputError("Every snapshot is zero, so there is nothing to learn. Is Q zero?")
    with serial_blas():
        if snapshots.frame is not None and outer is not None:
            frame, weights = outer, snapshots.frame.weights
        else:
            frame, weights = principal(np.hstack([own.weighted for own in solutions]), cut)
            solutions = [_within(frame, own) for own in solutions]
    kept = read if arrays.dense else {}
    facts = arrays.scales, cut, snapshots.definiteness, snapshots.bias
    return Samples(snapshots.table, frame, weights, solutions, *facts, kept)


def _within(frame: Array, own: Eigenpairs) -> Eigenpairs:
    inside = frame.T @ own.V
    lost = np.linalg.norm(own.weighted - frame @ (frame.T @ own.weighted))
    return Eigenpairs(inside, own.values, own.lost + 2**0.5 * float(lost))
