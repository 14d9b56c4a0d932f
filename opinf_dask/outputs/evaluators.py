"""Outputs as functions of coordinates: what a sweep's workers evaluate."""

from __future__ import annotations

import math
import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.outputs.span import Decoder
from opinf_dask.parameters.coefficients import Coefficient, evaluate
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.rounding import CoefficientRounding
from opinf_dask.solvers.stacks import per_point, symmetric


def lengths(x: Array) -> Array:
    """The 2-norm of all that each point has."""
    flat = x.reshape(len(x), math.prod(x.shape[1:]))
    flat = np.abs(flat) if flat.dtype.kind == "c" else flat
    return np.sqrt(np.einsum("ij,ij->i", flat, flat))


def with_rounding(x: Array, dx: Array) -> Array:
    """The errors `dx`, and a change in x that explains the rounding of a sum over its entries.

    Such a sum of k terms errs by about √k roundings (Higham and Mary, SIAM Journal on Scientific
    Computing, 2019).
    """
    total = np.abs(x)
    total *= EPS * (2 + x.shape[1] ** 0.5 / 2)
    total += dx
    return total


class Finish:
    """The last step of an output, from its raw numbers to what the user reads. Here, none."""

    def values(self, raw: Array, table: Array) -> Array:
        """The values."""
        return raw

    def errors(self, raw: Array, error: Array, table: Array) -> Array:
        """Their errors, given those of the raw numbers."""
        return error

    def derivative(self, raw: Array, slope: Array, table: Array) -> Array:
        """Their derivative, given that of the raw numbers, with the parameters on the first axis.

        It is not inherited: a subclass that does not define it is differenced.
        """
        return slope


class NotNegative(Finish):
    """For a quantity that is never negative: the error of a negative value reaches up to zero."""

    derivative = Finish.derivative

    def errors(self, raw: Array, error: Array, table: Array) -> Array:
        return np.where(raw < 0, error - raw, error)


@dataclass(frozen=True, eq=False)
class Evaluator(ABC):
    """An output at many points: raw numbers, linear in X where they can be, and then a `finish`.

    For the H₂ norm, the raw number is trace(C X Cᵀ) and the finish is its square root.

    Attributes
    ----------
    dims, labels
        The axes beside that of the points, with their sizes, and the names along some of them.
    """

    dims: Mapping[str, int]
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict, kw_only=True)
    finish: Finish = field(default_factory=Finish, kw_only=True)
    #: The same in every copy that travels to a worker.
    key: uuid.UUID = field(default_factory=uuid.uuid4, kw_only=True)
    dtype: str = field(default="float64", kw_only=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value at one point."""
        return tuple(self.dims.values())

    @property
    def cost(self) -> int:
        """Memory or work per point, in numbers, by which blocks of points are sized."""
        return math.prod(self.shape)

    @abstractmethod
    def raw(self, x: Array, table: Array) -> Array:
        """The raw numbers, with a point along the first axis. NaN where they need a missing x."""

    @abstractmethod
    def gain(self, x: Array, table: Array, raw: Array) -> Array:
        """Their Lipschitz constants in the norm of the balanced X. It broadcasts to `raw`."""

    def spread(self, x: Array, table: Array, raw: Array, dx: Array) -> Array:
        """The most that they move if each coordinate is off by its entry of `dx`."""
        return self.gain(x, table, raw) * per_point(lengths(dx), raw) + self.rounding(x, table, raw)

    def rounding(self, x: Array, table: Array, raw: Array) -> Array | float:
        """The error that they have even if X has none."""
        return 0.0

    def enclose(self, x: Array, table: Array, dx: Array) -> tuple[Array, Array]:
        """`raw` and its `spread`. An evaluator overrides this if one computation gives both."""
        raw = self.raw(x, table)
        return raw, self.spread(x, table, raw, dx)

    def finished(self, raw: Array, error: Array, table: Array) -> tuple[Array, Array]:
        """The values and their errors, which count the last rounding. An unknown one is inf."""
        values = self.finish.values(raw, table)
        errors = self.finish.errors(raw, np.broadcast_to(error, raw.shape), table)
        return values, np.fmin(errors, np.inf) + EPS * np.abs(values)

    def __call__(self, x: Array, table: Array) -> Array:
        """The values, of shape (points, *shape)."""
        return self.finish.values(self.raw(x, table), table)


@dataclass(frozen=True, eq=False)
class Wrapped(Evaluator):
    """The raw numbers of `inner`, with other dimensions or another finish."""

    inner: Evaluator

    @property
    def cost(self) -> int:
        return self.inner.cost

    def raw(self, x: Array, table: Array) -> Array:
        return self.inner.raw(x, table)

    def gain(self, x: Array, table: Array, raw: Array) -> Array:
        return self.inner.gain(x, table, raw)

    def spread(self, x: Array, table: Array, raw: Array, dx: Array) -> Array:
        return self.inner.spread(x, table, raw, dx)

    def rounding(self, x: Array, table: Array, raw: Array) -> Array | float:
        return self.inner.rounding(x, table, raw)

    def enclose(self, x: Array, table: Array, dx: Array) -> tuple[Array, Array]:
        return self.inner.enclose(x, table, dx)


@dataclass(frozen=True, eq=False)
class LinearMap(Evaluator):
    """Σⱼ θⱼ(μ) · x @ images[j]. A change of norm 1 in X moves term j by at most ``gains[j]``."""

    parameters: Parameters
    coefficients: tuple[Coefficient, ...]
    images: Array
    gains: Array

    @property
    def cost(self) -> int:
        return self.images[0, 0].size * (1 if self._constant else 3)

    @property
    def _constant(self) -> bool:
        return len(self.coefficients) == 1 and not self.coefficients[0].powers

    def _sum(self, x: Array, images: Array, theta: Array | None) -> Array:
        flat = images[:, : x.shape[1]].reshape(len(images), x.shape[1], -1)
        if theta is None:
            total = x @ flat[0]
        elif flat.shape[2] < x.shape[1]:
            total = np.einsum("jp,jpv->pv", theta, x @ flat)
        else:
            total = (theta.T[:, :, None] * x[:, None]).reshape(len(x), -1) @ np.vstack(list(flat))
        return total.reshape(len(x), *images.shape[2:])

    def _theta(self, table: Array) -> Array | None:
        return None if self._constant else evaluate(self.coefficients, self.parameters, table)

    def raw(self, x: Array, table: Array) -> Array:
        return self._sum(x, self.images, self._theta(table))

    def gain(self, x: Array, table: Array, raw: Array) -> Array:
        if (theta := self._theta(table)) is None:
            return self.gains
        gains = np.tensordot(np.abs(theta).T, self.gains, 1)
        return np.expand_dims(gains, tuple(range(1, 1 + raw.ndim - gains.ndim)))

    def spread(self, x: Array, table: Array, raw: Array, dx: Array) -> Array:
        if (theta := self._theta(table)) is None:
            return self._sum(dx, np.abs(self.images), None)
        return self._sum(dx, np.abs(self.images), np.abs(theta)) + self.rounding(x, table, raw)

    def rounding(self, x: Array, table: Array, raw: Array) -> Array | float:
        """That of the coefficients, which may be differences of nearly equal numbers."""
        rounding = CoefficientRounding(self.coefficients, 0.0)
        if rounding.exact or (theta := self._theta(table)) is None:
            return 0.0
        bounds = rounding.bounds(theta, self.parameters.columns(table))
        return self._sum(np.abs(x), np.abs(self.images), bounds)


@dataclass(frozen=True, eq=False)
class FrobeniusNorm(Evaluator):
    """‖X‖. It is ‖x‖ unless the states are balanced.

    Then `metric` is the triangle T with ‖X‖ = ‖Tx‖, or decodes x.
    """

    metric: Array | Decoder | None
    largest: float

    @property
    def cost(self) -> int:
        return 2 * self.metric.encoding.length if isinstance(self.metric, Decoder) else 1

    def raw(self, x: Array, table: Array) -> Array:
        if isinstance(metric := self.metric, Decoder):
            return lengths(metric.isometric(x))
        return lengths(x if metric is None else x @ metric[: x.shape[1], : x.shape[1]].T)

    def gain(self, x: Array, table: Array, raw: Array) -> Array:
        return np.array(self.largest)


@dataclass(frozen=True, eq=False)
class WholeMatrix(Evaluator):
    """X itself."""

    decoder: Decoder

    def raw(self, x: Array, table: Array) -> Array:
        X, U = self.decoder.encoding.unbalanced(self.decoder(x))
        return X if U is None else symmetric(U @ X @ U.T)

    def gain(self, x: Array, table: Array, raw: Array) -> Array:
        scales = self.decoder.encoding.scales
        return np.array(1.0) if scales is None else np.outer(scales, scales)


@dataclass(frozen=True, eq=False)
class Spectrum(Evaluator):
    """The eigenvalues of largest magnitude of X, padded with zeros.

    `cores` holds each mode projected on the directions that all modes share, or decodes x.
    """

    cores: Array | Decoder
    largest: float

    @property
    def cost(self) -> int:
        cores = self.cores
        return 2 * cores.encoding.length if isinstance(cores, Decoder) else cores[0].size

    def projected(self, x: Array) -> Array:
        """Small matrices with the eigenvalues of X."""
        if isinstance(self.cores, Decoder):
            return self.cores.isometric(x)
        return np.tensordot(x, self.cores[: x.shape[1]], 1)

    def raw(self, x: Array, table: Array) -> Array:
        good = ~np.isnan(x[:, 0])
        values = np.linalg.eigvalsh(self.projected(x[good]))
        order = np.argsort(-np.abs(values), axis=-1, kind="stable")[..., : self.shape[-1]]
        result = np.zeros((len(x), *self.shape), like=x)
        result[good, ..., : order.shape[-1]] = np.take_along_axis(values, order, axis=-1)
        result[~good] = np.nan
        return result

    def gain(self, x: Array, table: Array, raw: Array) -> Array:
        return np.array(self.largest)
