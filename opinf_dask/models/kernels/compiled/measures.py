"""Norms and distances, for one group of points at a time."""

import numpy as np
from numpy.typing import NDArray

from opinf_dask.common.arrays import Array
from opinf_dask.common.simd.lanes import WIDTH, smaller, spread, sqrt, where
from opinf_dask.common.simd.memory import (
    BAND,
    apply_band,
    banded,
    gather,
    pointer,
    scatter,
    workspace,
)
from opinf_dask.models.kernels.compiled.building import (
    BANDED,
    INDICES,
    MATRIX,
    OFFSETS,
    RESULT,
    VECTOR,
    kernel,
)
from opinf_dask.models.kernels.compiled.vectors import load, weighted, weighted_products


def feature_norms(F: Array, t0: Array, t1: Array, t2: Array, x: Array) -> Array:
    """Apply `F` band by band, skipping the zeros to the left of each."""
    norms = np.empty((len(x), 1))
    room = workspace(F.shape[1] + x.shape[1] + BAND + len(t1) + len(t2))
    bands = banded(F)
    # The first band skips nothing, so that a NaN in any feature reaches the result.
    skips = np.minimum(bands.any(axis=2).argmax(axis=1), BAND * np.arange(len(bands)))
    _feature_norms(bands, skips, t0.T, t1.T, t2.T, x, room, norms)
    return norms[:, 0]


def relative_distance(x: Array, y: Array) -> Array:
    """Sum both norms in one pass."""
    distance = np.empty((len(x), 1))
    _relative_distance(x, y, distance)
    return distance[:, 0]


def nearest(points: Array, anchors: Array) -> NDArray[np.intp]:
    """Compare every point with every anchor."""
    index = np.empty((points.shape[1], 1), np.intp)
    _nearest(points.T, anchors, workspace(len(points)), index)
    return index[:, 0]


@kernel(BANDED, OFFSETS, MATRIX, MATRIX, MATRIX, MATRIX, VECTOR, RESULT)
def _feature_norms(
    F: Array,
    skips: NDArray[np.intp],
    t0: Array,
    t1: Array,
    t2: Array,
    states: Array,
    room: Array,
    norms: Array,
) -> None:
    count, rank = states.shape
    n0, n1, n2 = t0.shape[1], t1.shape[1], t2.shape[1]
    features = pointer(room)
    x = features + F.shape[1]
    image, t = x + rank, x + (rank + BAND)

    for first in range(0, count, WIDTH):
        load(x, states, first)
        load(features, t0, first)
        load(t, t1, first)
        weighted(features + n0, t, n1, x, rank)
        load(t, t2, first)
        weighted_products(features + (n0 + n1 * rank), t, n2, x, rank)
        total = spread(0.0)
        for band in range(F.shape[0]):
            apply_band(image, F, band, skips[band], features)
            for i in range(BAND):
                total += image[i] * image[i]
        scatter(norms, first, 0, sqrt(total))


@kernel(MATRIX, MATRIX, RESULT)
def _relative_distance(x: Array, y: Array, distance: Array) -> None:
    for first in range(0, y.shape[0], WIDTH):
        difference = size = spread(0.0)
        for i in range(y.shape[1]):
            entry = gather(y, first, i)
            size += entry * entry
            if i < x.shape[1]:
                entry -= gather(x, first, i)
            difference += entry * entry
        scatter(distance, first, 0, where(difference == 0, 0, sqrt(difference) / sqrt(size)))


@kernel(MATRIX, MATRIX, VECTOR, INDICES)
def _nearest(points: Array, anchors: Array, room: Array, index: NDArray[np.intp]) -> None:
    point = pointer(room)
    for first in range(0, points.shape[0], WIDTH):
        load(point, points, first)
        least, closest = spread(np.inf), spread(0.0)
        for k in range(anchors.shape[0]):
            distance = spread(0.0)
            for i in range(anchors.shape[1]):
                offset = point[i] - anchors[k, i]
                distance += offset * offset
            closest = where(distance < least, k, closest)
            least = smaller(distance, least)
        scatter(index, first, 0, closest)
