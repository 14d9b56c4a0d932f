"""The entrywise statistics of X, from the mean and the r × r covariance of its coordinates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from opinf_dask.clusters.execution import compute, share, token
from opinf_dask.common.arrays import Array
from opinf_dask.common.threads import serial_blas
from opinf_dask.outputs.evaluators import WholeMatrix
from opinf_dask.outputs.kinds import Matrix
from opinf_dask.outputs.span import Span
from opinf_dask.snapshots.encoding import Encoding

_TILE, _EAGER_BYTES = 1024, 2**28


@dataclass(frozen=True, eq=False)
class MatrixOfAnySize(Matrix):
    """`Matrix`, for a study that never forms X at a point."""

    def _reduce(self, span: Span) -> WholeMatrix:
        return self._whole(span)


def square_root(covariance: Array) -> Array:
    """Rows vᵢ with Σ vᵢvᵢᵀ = covariance. Scaling first keeps the digits of the small modes."""
    scale = np.sqrt(np.diagonal(covariance))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    return (vectors * np.sqrt(np.maximum(values, 0))).T * scale


def _encoded(recipe: Array, matrix: WholeMatrix) -> Array:
    """A recipe with encoded matrices in place of their coordinates."""
    if recipe.ndim == 2 and matrix.decoder.encoding.frame is None:  # the encoding is entrywise
        return np.sqrt(sum((matrix.decoder.modes @ x) ** 2 for x in recipe))
    return recipe @ matrix.decoder.modes.T if recipe.ndim else recipe


def _entries(encoding: Encoding, vector: Array, rows: Any, columns: Any) -> Array:
    """Part of an encoded matrix, by equation."""
    if (U := encoding.frame) is not None:
        return U[rows] @ encoding.cores(vector) @ U[columns].T
    high, low = np.maximum.outer(rows, columns), np.minimum.outer(rows, columns)
    packed = vector.reshape(encoding.equations, -1)[:, high * (high + 1) // 2 + low]
    return np.where(high == low, packed, packed / math.sqrt(2))


def _tile(statistic: Any, rows: Any, columns: Any, encoding: Encoding, recipes: Any) -> Array:
    recipe = recipes[statistic.item()]
    with serial_blas():
        if recipe.ndim == 0:
            return np.full((1, encoding.equations, len(rows), len(columns)), recipe)
        if recipe.ndim == 1:
            return _entries(encoding, recipe, rows, columns)[None]
        return np.sqrt(sum(_entries(encoding, v, rows, columns) ** 2 for v in recipe))[None]


def matrix_statistics(matrix: WholeMatrix, recipes: Mapping[str, Any], names: Sequence[str]) -> Any:
    """An array by statistic and entry, which is lazy if it is large.

    A recipe is one number for all entries, the coordinates of a matrix, or rows of them whose
    matrices add in squares. A statistic without one is NaN.
    """
    encoding = matrix.decoder.encoding
    chosen = {i: _encoded(np.asarray(recipes.get(s, np.nan)), matrix) for i, s in enumerate(names)}
    n = encoding.shape[-1]
    index = da.arange(n, chunks=max(_TILE, min(4 * _TILE, n // 32)))
    array = da.blockwise(
        _tile,
        "seij",
        *(da.arange(len(names), chunks=1), "s", index, "i", index, "j"),
        *(share(encoding), None, share(chosen), None),
        new_axes={"e": encoding.equations},
        align_arrays=False,
        name=token("matrix-statistics"),
        meta=np.empty((0,) * 4),
    )
    array = array if len(encoding.shape) == 3 else array[:, 0]
    return array if array.nbytes > _EAGER_BYTES else compute(array)[0]
