"""The entrywise statistics of X, from the mean and the covariance of its coordinates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np

from opinf_dask.clusters.execution import compute, share, token
from opinf_dask.common.arrays import Array, Indices
from opinf_dask.common.threads import serial_blas
from opinf_dask.models.interface import Answers, OutputFunctional
from opinf_dask.models.model import Model
from opinf_dask.outputs.evaluators import WholeMatrix
from opinf_dask.outputs.kinds import Matrix, Norm
from opinf_dask.outputs.span import Span
from opinf_dask.snapshots.encoding import Encoding, pack

# A tile of this side takes 8 MiB. A result above 256 MiB stays lazy, to spare the driver.
_TILE, _EAGER_BYTES = 1024, 2**28
# A covariance is kept in at most this many directions, or in as many as these numbers hold.
_DIRECTIONS, _NUMBERS = 512, 2**21


@dataclass(frozen=True, eq=False)
class MatrixOfAnySize(Matrix):
    """`Matrix`, for a study that never forms X at a point."""

    def _reduce(self, span: Span) -> WholeMatrix:
        return self._whole(span)


@dataclass(frozen=True, eq=False)
class Coordinates(OutputFunctional):
    """The coordinates of X: its coefficients in the `modes`, or else X encoded.

    Its one error is that of X in the Frobenius norm, and no entry is further off. `formed` gives X
    for a model that has no decoder.
    """

    encoding: Encoding
    modes: Array | None
    formed: OutputFunctional | None
    norm: OutputFunctional

    @classmethod
    def of(cls, model: Model, matrix: OutputFunctional) -> Coordinates:
        """For the model's functional of `Matrix`."""
        norm, decoder = model.functional(Norm()), model.decoder
        if decoder is None:
            return cls(matrix.evaluator, Encoding(model.shape), None, matrix, norm)
        return cls(matrix.evaluator, decoder.encoding, decoder.modes, None, norm)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.encoding.length if self.modes is None else self.modes.shape[1],)

    @property
    def cost(self) -> int:
        return max(self.shape[0] * (4 if self.modes is None else 1), self.norm.cost)

    @property
    def directions(self) -> int:
        """In how many directions their covariance is kept. None is needed if they are entries."""
        if self.modes is None and self.encoding.frame is None:
            return 0
        return min(self.shape[0], _DIRECTIONS, max(32, _NUMBERS // self.shape[0]))

    def values(self, answers: Answers) -> Array:
        if self.modes is not None:
            return answers.x
        cores = answers.x if self.formed is None else self.formed.values(answers)
        count, width = len(cores), self.encoding.width
        return pack(cores.reshape(count, -1, width, width)).reshape(count, -1)

    def assess(self, answers: Answers) -> tuple[Array, Array]:
        return self.values(answers), answers.estimate() * self.norm.values(answers)

    def _encoded(self, recipe: Array) -> Array:
        """A recipe with encoded matrices in place of their coordinates."""
        if self.modes is None or not recipe.ndim:
            return recipe
        if recipe.ndim == 2 and self.encoding.frame is None:  # the encoding is entrywise
            return np.sqrt(sum((self.modes @ x) ** 2 for x in recipe))
        return recipe @ self.modes.T

    def statistics(self, recipes: Mapping[str, Array], names: Sequence[str]) -> Array | da.Array:
        """An array by statistic and entry, which is lazy if it is large.

        A recipe is one number for all entries, the coordinates of a matrix, or rows of them whose
        matrices add in squares. A statistic without one is NaN.
        """
        chosen = {i: self._encoded(np.asarray(recipes.get(s, np.nan))) for i, s in enumerate(names)}
        n = self.encoding.shape[-1]
        index = da.arange(n, chunks=max(_TILE, min(4 * _TILE, n // 32)))
        array = da.blockwise(
            _tile,
            "seij",
            *(da.arange(len(names), chunks=1), "s", index, "i", index, "j"),
            *(share(self.encoding), None, share(chosen), None),
            new_axes={"e": self.encoding.equations},
            align_arrays=False,
            name=token("matrix-statistics"),
            meta=np.empty((0,) * 4),
        )
        array = array if len(self.encoding.shape) == 3 else array[:, 0]
        return array if array.nbytes > _EAGER_BYTES else compute(array)[0]

    def stretch(self) -> float:
        """The most that an entry of X changes when the coordinates change by 1."""
        U, scales = self.encoding.frame, self.encoding.scales
        sizes = np.ones(1) if U is None else np.vecdot(U, U)
        return float(np.max(sizes * (1.0 if scales is None else scales**2)))


def _entries(encoding: Encoding, vector: Array, rows: Indices, columns: Indices) -> Array:
    """Part of an encoded matrix in the balanced states, by equation."""
    if (U := encoding.frame) is not None:
        return U[rows] @ encoding.cores(vector) @ U[columns].T
    high, low = np.maximum.outer(rows, columns), np.minimum.outer(rows, columns)
    packed = vector.reshape(encoding.equations, -1)[:, high * (high + 1) // 2 + low]
    return np.where(high == low, packed, packed / math.sqrt(2))


def _tile(
    statistic: Indices,
    rows: Indices,
    columns: Indices,
    encoding: Encoding,
    recipes: Mapping[int, Array],
) -> Array:
    recipe, scales = recipes[statistic.item()], encoding.scales
    if recipe.ndim == 0:
        return np.full((1, encoding.equations, len(rows), len(columns)), recipe)
    with serial_blas():
        if recipe.ndim == 1:
            tile = _entries(encoding, recipe, rows, columns)
        else:
            tile = np.sqrt(sum(_entries(encoding, v, rows, columns) ** 2 for v in recipe))
    return (tile if scales is None else tile * np.outer(scales[rows], scales[columns]))[None]
