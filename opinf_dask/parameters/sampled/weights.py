"""The coefficients of an interpolated function, at far less than the cost of calling it."""

from __future__ import annotations

import hashlib
import itertools
import json
import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from opinf_dask.common.arrays import Array, Indices, Json, slices
from opinf_dask.parameters.coefficients import Factor, Member, Values
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.sampled.calls import MatrixFunction
from opinf_dask.parameters.sampled.interpolation import EXACT, Interpolation
from opinf_dask.parameters.sampled.samples import entries_at

_MOST_POLYNOMIALS = 500  # times `_BLOCK` points, they take 4 MB
_DEGREES = (4, 6, 8, 10, 12, 15, 18, 22, 26, 30, 40, 60)  # tried in turn, lowest first
_BLOCK = 1024  # points at once, which bounds the memory
_HELD_OUT = 32  # samples that the series is checked on but not fitted to. Empirical.


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of the modes: a Chebyshev series inside `box`, if there is one that is accurate.

    Elsewhere they are `mixing` applied to the function's entries at `places`.
    """

    source: MatrixFunction
    places: Indices
    mixing: Array
    box: Parameters
    degree: int = 0
    series: Array | None = None

    def __call__(self, columns: Values) -> Array:
        """One row for each weight."""
        table = self.source.call.table(columns)
        weights = np.empty((self.mixing.shape[1], len(table)))
        called = np.ones(len(table), bool)
        if self.series is not None:
            called[:] = ((table < self.box.bounds[0]) | (table > self.box.bounds[1])).any(axis=1)
            for block in slices(len(table), _BLOCK):
                weights[:, block] = self.series @ self._polynomials(table[block])
        if called.any():
            entries = entries_at(self.source, table[called], self.places)
            weights[:, called] = (entries @ self.mixing).T
        return weights if any(map(np.ndim, columns.values())) else weights[:, 0]

    @cached_property
    def _powers(self) -> Indices:
        """For each parameter, its degree in each polynomial."""
        axes = range(len(self.box) + 1)
        picks = itertools.combinations_with_replacement(axes, self.degree)
        return np.array([np.bincount(pick, minlength=len(axes))[1:] for pick in picks]).T

    def _polynomials(self, table: Array) -> Array:
        x = np.clip(2 * self.box.to_unit(table) - 1, -1, 1).T
        single = np.polynomial.chebyshev.chebvander(x, self.degree).transpose(0, 2, 1)
        factors = (own[powers] for own, powers in zip(single, self._powers, strict=True))
        return reduce(np.multiply, factors)

    def to_json(self) -> Json:
        """Everything but the function."""
        return {
            "source": self.source.label,
            "box": self.box.to_json(),
            "places": self.places.tolist(),
            "mixing": self.mixing.tolist(),
            "degree": self.degree,
            "series": None if self.series is None else self.series.tolist(),
        }

    @classmethod
    def from_json(cls, record: Json, source: MatrixFunction) -> Weights:
        """The inverse of `to_json`."""
        series = None if record["series"] is None else np.array(record["series"])
        places, mixing = np.array(record["places"]), np.array(record["mixing"])
        box = Parameters.from_json(record["box"])
        return cls(source, places, mixing, box, record["degree"], series)

    @cached_property
    def factors(self) -> list[Factor]:
        """The weights as coefficients. Labels identify them, so those of two fits differ."""
        tag = hashlib.sha256(json.dumps(self.to_json()).encode()).hexdigest()[:6]
        symbols = frozenset(self.box.symbols)
        return [
            Factor(f"{self.source.label} mode {i} ({tag})", True, symbols, Member(self, i))
            for i in range(self.mixing.shape[1])
        ]


def weights_of(found: Interpolation) -> tuple[Weights, float]:
    """The cheapest weights that keep the error of the interpolation, and that error."""
    samples, source = found.samples, found.samples.source
    direct = Weights(source, found.places, found.mixing, source.domain)
    table = samples.table[:-_HELD_OUT]
    known = samples.values[:-_HELD_OUT, samples.varying][:, found.pivots] @ found.mixing
    target, errors = max(2 * found.error, EXACT), [np.inf, np.inf]
    for degree in _DEGREES:
        count = math.comb(degree + len(source.domain), degree)
        if count > _MOST_POLYNOMIALS:
            break
        if (missing := 5 * count // 2 + 8 - len(table)) > 0:
            angles = np.random.default_rng([1, degree]).random((missing, len(source.domain)))
            more = source.domain.from_unit(np.sin(np.pi / 2 * angles) ** 2)
            table = np.vstack([table, more])
            known = np.vstack([known, entries_at(source, more, found.places) @ found.mixing])
        if not np.isfinite(known).all():
            break
        trial = replace(direct, degree=degree)
        series = np.linalg.lstsq(trial._polynomials(table).T, known)[0].T
        # In the order in which a store gives it back, since BLAS rounds differently for another.
        trial = replace(trial, series=np.ascontiguousarray(series))
        values = trial(source.domain.columns(samples.table))
        if (error := found.error_of(values.T)) <= target:
            return trial, max(error, found.error)
        if error > errors[-2] / 3:
            break
        errors.append(error)
    return direct, found.error
