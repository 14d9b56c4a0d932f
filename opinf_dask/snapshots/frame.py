"""The orthonormal frame that low-rank snapshots share, from a tree of truncated SVDs.

See Himpe, Leibner and Rave, Hierarchical approximate proper orthogonal decomposition, SIAM Journal
on Scientific Computing, 2018.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np

from opinf_dask.clusters.execution import compute, share
from opinf_dask.common.arrays import Array
from opinf_dask.common.threads import serial_blas
from opinf_dask.snapshots.arrays import Record, SnapshotArrays
from opinf_dask.snapshots.encoding import eigenpairs
from opinf_dask.solvers.tall import orthonormalized, triangle
from opinf_dask.storage.tall import filled, loaded, put, reserve

#: From this cut up the Gram matrix serves, as the cut's square is a thousand rounding units.
GRAM_FROM = 5e-7
# Frames are merged this many rows at a time, so that no second copy of them is made.
_ROWS = 16384


@dataclass(frozen=True, eq=False)
class Frame:
    """The left singular vectors and values of snapshots' factors side by side.

    A snapshot X = V Λ Vᵀ enters as V Λ / ‖X‖, since projecting X on a frame loses at most √2 times
    what that factor loses. Each merge drops the singular values below `cut`. If `balanced`,
    all of this is in the balanced states. On a cluster, a large U is a `Tall`.
    """

    U: Array
    weights: Array
    cut: float
    samples: frozenset[int]
    balanced: bool


def _merge(*parts: Frame) -> Frame:
    cut, n = parts[0].cut, len(parts[0].U)
    samples = frozenset().union(*(part.samples for part in parts))
    if not any(len(part.weights) for part in parts):
        return Frame(np.eye(n, 1), np.zeros(1), cut, samples, parts[0].balanced)

    parts = tuple(replace(part, U=loaded(part.U)) for part in parts)

    def rows(start: int) -> Array:
        return np.hstack([part.U[start : start + _ROWS] * part.weights for part in parts])

    starts = range(0, n, _ROWS)
    with serial_blas():
        if cut >= GRAM_FROM:
            squares, W = np.linalg.eigh(sum(block.T @ block for block in map(rows, starts)))
            weights, Wt = np.sqrt(np.maximum(squares[::-1], 0)), W[:, ::-1].T
        else:
            _, weights, Wt = np.linalg.svd(triangle(map(rows, starts)), full_matrices=False)
        kept = max(1, int(np.count_nonzero(weights > cut)))
        mixing = Wt[:kept].T / np.maximum(weights[:kept], cut)
        U = np.empty((n, kept))
        for start in starts:
            U[start : start + _ROWS] = rows(start) @ mixing
        return Frame(orthonormalized(U), weights[:kept], cut, samples, parts[0].balanced)


def _leaves(
    arrays: SnapshotArrays, samples: Sequence[tuple[int, Record]], cut: float, balanced: bool
) -> Frame:
    parts = []
    for index, record in samples:
        with serial_blas():
            U, values = eigenpairs(arrays.read(index, record), arrays.scales if balanced else None)
        weights = np.abs(values) / (np.linalg.norm(values) or 1.0)
        kept = weights > cut
        parts.append(Frame(U[:, kept], weights[kept], cut, frozenset([index]), balanced))
    return _merge(*parts)


def build_frame(
    arrays: SnapshotArrays,
    samples: Sequence[tuple[int, Record]],
    cut: float,
    known: Frame | None = None,
    balanced: bool = True,
) -> Frame:
    """The frame of the given samples. It extends `known` where that covers some at the same cut."""
    if known is not None and (known.cut, known.balanced) != (cut, balanced):
        known = None
    if known is not None and not known.samples <= {i for i, _ in samples}:
        known = None
    new = [sample for sample in samples if known is None or sample[0] not in known.samples]
    if known is not None and not new:
        return known
    handle = share(arrays)
    nodes: list[Any] = [
        dask.delayed(_leaves)(handle, share(new[i : i + 4]), cut, balanced)
        for i in range(0, len(new), 4)
    ]
    while len(nodes) > 1:
        pairs = [nodes[i : i + 2] for i in range(0, len(nodes), 2)]
        nodes = [dask.delayed(_merge)(*pair) if len(pair) == 2 else pair[0] for pair in pairs]
    root = nodes[0] if known is None else dask.delayed(_merge)(share(known), nodes[0])
    if (place := reserve(arrays.location, arrays.shape[-1])) is None:
        return compute(root)[0]
    frame, shape = compute(dask.delayed(_put)(root, place.location))[0]
    return replace(frame, U=filled(place, shape))


def _put(frame: Frame, location: str) -> tuple[Frame, tuple[int, ...]]:
    return replace(frame, U=np.empty((0, 0))), put(location, frame.U)
