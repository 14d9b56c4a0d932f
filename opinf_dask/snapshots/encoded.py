"""Stored snapshots as the columns of a Dask array, chunked by rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np

from opinf_dask.clusters.execution import compute, large_graph, share, token
from opinf_dask.common.arrays import Array, slices
from opinf_dask.common.threads import serial_blas
from opinf_dask.snapshots.arrays import Record, SnapshotArrays
from opinf_dask.snapshots.encoding import Encoding


@dataclass(frozen=True, eq=False)
class Encoded:
    """Encoded snapshots as columns, and the norm of what the encoding's frame cut off each."""

    encoding: Encoding
    matrix: Any
    lost: Array


_Samples = Sequence[tuple[int, Record]]
# A task encodes this many snapshots. A block of rows then holds 32 MB, or the fewest rows.
_GROUP, _BLOCK_ENTRIES, _FEWEST_ROWS = 4, 4_000_000, 4096


def _read_rows(source: tuple[SnapshotArrays, _Samples, Encoding], entries: slice) -> Array:
    arrays, samples, encoding = source
    rows = arrays.rows([index for index, _ in samples], entries)
    return (rows if encoding.scales is None else rows / encoding.weights(entries)).T


def _encode_columns(source: tuple[SnapshotArrays, _Samples, Encoding], columns: slice) -> Array:
    """Encoded snapshots, with the norm of what each has lost in a last row."""
    arrays, samples, encoding = source
    with serial_blas():
        return np.array([np.append(*encoding.encode(arrays.read(*s))) for s in samples[columns]]).T


def _by_blocks(
    read: Callable[..., Array], source: object, shape: tuple[int, int], axis: int, step: int
) -> da.Array:
    """The matrix whose blocks of `step` rows or columns are ``read(source, slice)``."""
    parts = da.from_array(np.array(slices(shape[axis], step)), chunks=1, name=False)
    chunks = da.core.normalize_chunks((step, -1) if axis == 0 else (-1, step), shape)
    layout = {"new_axis": 1 - axis, "chunks": chunks, "meta": np.empty((0, 0))}
    return da.map_blocks(
        lambda given, part: read(given, part.item()),
        share(source),
        parts,
        name=token("read"),
        **layout,
    )


def encode_snapshots(arrays: SnapshotArrays, samples: _Samples, encoding: Encoding) -> Encoded:
    """Dense snapshots are read straight from the store. Others are encoded once, on the workers."""
    source, length, count = (arrays, samples, encoding), encoding.length, len(samples)
    if arrays.dense and encoding.frame is None:
        rows = arrays.stored["vectors"].chunks[1]
        matrix = _by_blocks(_read_rows, source, (length, count), 0, rows)
        return Encoded(encoding, matrix, np.zeros(count))
    columns = _by_blocks(_encode_columns, source, (length + 1, count), 1, _GROUP)
    matrix = columns[:-1].rechunk((max(_FEWEST_ROWS, _BLOCK_ENTRIES // count), -1), method="tasks")
    with large_graph():
        matrix, lost = dask.persist(matrix, columns[-1], optimize_graph=False)
    return Encoded(encoding, matrix, compute(lost)[0])
