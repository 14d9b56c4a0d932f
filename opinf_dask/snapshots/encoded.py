"""Stored snapshots as the columns of a Dask array, chunked by rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef

from opinf_dask.clusters.execution import compute, large_graph, token
from opinf_dask.common.arrays import Array
from opinf_dask.common.threads import serial_blas
from opinf_dask.snapshots.encoding import Encoding
from opinf_dask.snapshots.shelf import Record, Shelf


@dataclass(frozen=True, eq=False)
class Encoded:
    """Encoded snapshots as columns, and the norm of what the encoding's frame cut off each."""

    encoding: Encoding
    matrix: Any
    lost: Array


def _row_blocks(length: int, rows: int) -> list[slice]:
    return [slice(start, min(start + rows, length)) for start in range(0, length, rows)]


def _array(graph: dict[Any, Any], name: str, blocks: list[slice], columns: int) -> Any:
    chunks = (tuple(block.stop - block.start for block in blocks), (columns,))
    return da.Array(graph, name, chunks, meta=np.empty((0, 0)))


def _read_rows(source: tuple[Shelf, list[int], Encoding], entries: slice) -> Array:
    shelf, indices, encoding = source
    rows = shelf.rows(indices, entries)
    return (rows if encoding.scales is None else rows / encoding.weights(entries)).T


def _encode(
    source: tuple[Shelf, Encoding], samples: Sequence[tuple[int, Record]]
) -> tuple[Array, Array]:
    shelf, encoding = source
    with serial_blas():
        vectors, lost = zip(*(encoding.encode(shelf.read(*s)) for s in samples), strict=True)
    return np.array(vectors), np.array(lost)


def _slice(encoded: tuple[Array, Array], entries: slice) -> Array:
    return encoded[0][:, entries].copy()


def _join(pieces: list[Array]) -> Array:
    return np.vstack(pieces).T


def _losses(encoded: tuple[Array, Array]) -> Array:
    return encoded[1]


def encode_snapshots(
    shelf: Shelf, samples: Sequence[tuple[int, Record]], encoding: Encoding
) -> Encoded:
    """Dense snapshots are read straight from the store. Others are encoded once, on the workers."""
    source, name = token("source"), token("snapshots")
    if shelf.dense and encoding.frame is None:
        blocks = _row_blocks(encoding.length, shelf.arrays["vectors"].chunks[1])
        graph: dict[Any, Any] = {
            source: DataNode(source, (shelf, [i for i, _ in samples], encoding))
        }
        for b, block in enumerate(blocks):
            graph[name, b, 0] = Task((name, b, 0), _read_rows, TaskRef(source), block)
        return Encoded(encoding, _array(graph, name, blocks, len(samples)), np.zeros(len(samples)))

    blocks = _row_blocks(encoding.length, max(4096, 4_000_000 // len(samples)))
    groups = [samples[i : i + 4] for i in range(0, len(samples), 4)]
    encoded, piece, lost = token("encode"), token("piece"), token("lost")
    graph = {source: DataNode(source, (shelf, encoding))}
    for g, group in enumerate(groups):
        graph[encoded, g] = Task((encoded, g), _encode, TaskRef(source), DataNode(None, group))
        graph[lost, g] = Task((lost, g), _losses, TaskRef((encoded, g)))
        for b, block in enumerate(blocks):
            graph[piece, b, g] = Task((piece, b, g), _slice, TaskRef((encoded, g)), block)
    for b in range(len(blocks)):
        pieces = List(*(TaskRef((piece, b, g)) for g in range(len(groups))))
        graph[name, b, 0] = Task((name, b, 0), _join, pieces)
    losses = da.Array(graph, lost, (tuple(map(len, groups)),), meta=np.empty(0))
    with large_graph():
        matrix, losses = da.core.persist(
            _array(graph, name, blocks, len(samples)), losses, optimize_graph=False
        )
    return Encoded(encoding, matrix, compute(losses)[0])
