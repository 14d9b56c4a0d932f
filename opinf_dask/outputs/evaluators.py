"""Outputs as functions of the reduced coordinates: what a sweep's workers evaluate."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.models.model import Model
from opinf_dask.parameters.coefficients import Coefficient, evaluate
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.solution import Solution
from opinf_dask.snapshots.encoding import Encoding, pack


@dataclass(frozen=True, eq=False)
class Span:
    """The matrices X = Σ xᵢXᵢ that an output is reduced on.

    Attributes
    ----------
    table, x
        Typical points, and their coordinates.
    accuracy
        The relative error that X has anyway.
    """

    encoding: Encoding
    modes: Array
    parameters: Parameters
    feedback: Mapping[str, Affine]
    table: Array
    x: Array
    accuracy: float
    definiteness: int

    @classmethod
    def of(cls, model: Model) -> Span:
        """The span of a model's modes."""
        data = model.data
        return cls(
            model.encoding,
            model.basis.modes,
            model.parameters,
            model.lineage.feedback,
            data.table,
            data.coordinates[:, : model.rank],
            float(np.median(data.projection_errors(model.rank))),
            data.definiteness,
        )

    @classmethod
    def around(cls, solution: Solution, model: Model) -> Span:
        """A full-order solution as the one mode, so that its coordinate is 1."""
        row = model.parameters.row(solution.point)[None]
        encoding, mode = (
            Encoding(solution.shape, solution.frame),
            pack(solution.core).reshape(-1, 1),
        )
        return cls(
            encoding, mode, model.parameters, model.lineage.feedback, row, np.ones((1, 1)), 0, 1
        )

    @property
    def n(self) -> int:
        """The size of X."""
        return self.encoding.shape[-1]

    @cached_property
    def leading(self) -> dict[str, int]:
        """The dimension that an output of each matrix has in a coupled problem."""
        return {"equation": self.encoding.equations} if len(self.encoding.shape) == 3 else {}

    def inside(self, matrix: Any) -> Any:
        """Uᵀ matrix, for the frame U."""
        return matrix if self.encoding.frame is None else (matrix.T @ self.encoding.frame).T

    def map(self, function: Callable[[Array], Any]) -> Array:
        """A function of one matrix's core, by mode and, if coupled, by equation."""
        values = [[function(Y) for Y in self.encoding.cores(mode)] for mode in self.modes.T]
        return np.array(values) if self.leading else np.array(values)[:, 0]

    def solution(self, x: Array, row: Array) -> Solution:
        """The matrix with these coordinates."""
        point = dict(zip(self.parameters, row.tolist(), strict=True))
        core = self.encoding.core(self.modes @ x)
        return Solution(core, self.encoding.frame, point=point, coefficients=x)


@dataclass(frozen=True, eq=False)
class Evaluator(ABC):
    """An output at many points. `dims` names and sizes its axes beside that of the points."""

    dims: Mapping[str, int]
    attrs: Mapping[str, str] = field(default_factory=dict, kw_only=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value at one point."""
        return tuple(self.dims.values())

    @property
    def cost(self) -> int:
        """Memory or work per point, in numbers, by which blocks of points are sized."""
        return math.prod(self.shape)

    @abstractmethod
    def __call__(self, x: Array, table: Array) -> Array:
        """The values, of shape (points, *shape). NaN where x is."""

    def error(self, x: Array, table: Array, values: Array, estimate: Array) -> Array:
        """How far off `values` may be if X has the relative error `estimate`."""
        return self._spread(estimate * np.linalg.norm(x, axis=1)) * np.ones(values.shape)

    def _spread(self, per_point: Array) -> Array:
        return per_point.reshape(-1, *[1] * len(self.dims))


@dataclass(frozen=True, eq=False)
class LinearMap(Evaluator):
    """Σⱼ θⱼ(μ) · x @ images[j]. A change of norm 1 in X moves term j by at most ``gains[j]``."""

    parameters: Parameters
    coefficients: tuple[Coefficient, ...]
    images: Array
    gains: Array

    def __call__(self, x: Array, table: Array) -> Array:
        flat = self.images.reshape(len(self.images) * x.shape[1], -1)
        if self.coefficients != (Coefficient(),):
            theta = evaluate(self.coefficients, self.parameters, table)
            x = (theta.T[:, :, None] * x[:, None]).reshape(len(x), -1)
        return (x @ flat).reshape(len(x), *self.shape)

    def error(self, x: Array, table: Array, values: Array, estimate: Array) -> Array:
        theta = np.abs(evaluate(self.coefficients, self.parameters, table))
        gains = np.tensordot(theta.T, self.gains, 1)
        gains = gains if gains.ndim > 1 else self._spread(gains)
        return super().error(x, table, values, estimate) * gains


@dataclass(frozen=True, eq=False)
class Root(Evaluator):
    """The square root of a linear output. NaN where that is negative beyond the model's error."""

    square: LinearMap
    accuracy: float

    def __call__(self, x: Array, table: Array) -> Array:
        squares = self.square(x, table)
        if (negative := squares < 0).any():
            slack = self.square.error(x, table, squares, np.full(len(x), self.accuracy))
            squares[negative] = np.where(squares < -slack, np.nan, 0.0)[negative]
        return np.sqrt(squares)

    def error(self, x: Array, table: Array, values: Array, estimate: Array) -> Array:
        change = self.square.error(x, table, values, estimate)
        lower = np.sqrt(np.maximum(values**2 - change, 0))
        with np.errstate(invalid="ignore"):
            return np.where(lower > 0, change / (values + lower), np.sqrt(change))


@dataclass(frozen=True, eq=False)
class FrobeniusNorm(Evaluator):
    """‖X‖, which is ‖x‖ times the modes' common length."""

    length: float

    def __call__(self, x: Array, table: Array) -> Array:
        return self.length * np.sqrt(np.einsum("ij,ij->i", x, x))


@dataclass(frozen=True, eq=False)
class WholeMatrix(Evaluator):
    """X itself."""

    encoding: Encoding
    modes: Array

    def __call__(self, x: Array, table: Array) -> Array:
        X, U = self.encoding.cores(x @ self.modes.T), self.encoding.frame
        if U is not None:
            X = U @ X @ U.T
            X += X.swapaxes(-1, -2)
            X /= 2
        return X.reshape(len(x), *self.shape)


@dataclass(frozen=True, eq=False)
class Spectrum(Evaluator):
    """The eigenvalues of largest magnitude of Σ xᵢ cores[i], padded with zeros."""

    cores: Array

    @property
    def cost(self) -> int:
        return self.cores[0].size

    def __call__(self, x: Array, table: Array) -> Array:
        good = ~np.isnan(x[:, 0])
        values = np.linalg.eigvalsh(np.tensordot(x[good], self.cores, 1))
        order = np.argsort(-np.abs(values), axis=-1, kind="stable")[..., : self.shape[-1]]
        result = np.zeros((len(x), *self.shape))
        result[good, ..., : order.shape[-1]] = np.take_along_axis(values, order, axis=-1)
        result[~good] = np.nan
        return result


@dataclass(frozen=True, eq=False)
class PointByPoint(Evaluator):
    """A user's function of the solution, called once per point."""

    span: Span
    function: Callable[[Solution], Any]

    @property
    def cost(self) -> int:
        return max(super().cost, 1000)

    def __call__(self, x: Array, table: Array) -> Array:
        result = np.full((len(x), *self.shape), np.nan)
        for i in np.flatnonzero(~np.isnan(x[:, 0])):
            result[i] = self.function(self.span.solution(x[i], table[i]))
        return result

    def error(self, x: Array, table: Array, values: Array, estimate: Array) -> Array:
        # Nothing is known of the function, so it is taken to be as accurate as X.
        return self._spread(estimate) * np.abs(values)
