"""The joint distribution of the parameters: marginals, joined by a Gaussian copula."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from scipy import special, stats

from opinf_dask.common.arrays import Array
from opinf_dask.common.checks import suggestion
from opinf_dask.errors import InputError
from opinf_dask.parameters.parameters import Parameter, Parameters, is_name
from opinf_dask.statistics.designs import EDGE

#: A fixed number, or one of SciPy's several kinds of distribution, which share no type.
Marginal: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Inputs:
    """Uncertain parameters.

    Attributes
    ----------
    marginals
        A distribution or a number by name, in the order of a table's columns.
    varying
        The columns that have a distribution. They take the axes of the unit cube in the order of
        their names, so that the points do not depend on how a mapping was written.
    correlation
        Of the normal scores of those columns. None where they are independent.
    """

    marginals: dict[str, Marginal]
    varying: tuple[int, ...]
    correlation: Array | None

    @classmethod
    def of(
        cls, distributions: object, correlation: object = None, parameters: Parameters | None = None
    ) -> Inputs:
        """Check what a user gave, against a model's `parameters` if there are any."""
        if not isinstance(distributions, Mapping):
            raise InputError(
                "distributions must map each parameter to a scipy.stats distribution or a number, "
                "as in {'mu': scipy.stats.uniform(0.5, 1)}."
            )
        parameters = parameters or Parameters.unbounded(distributions)
        names = parameters.match(distributions)
        given = zip(names, parameters.values(), strict=True)
        marginals = [_marginal(name, distributions[name], own) for name, own in given]
        varying = [i for i, marginal in enumerate(marginals) if not isinstance(marginal, float)]
        varying.sort(key=parameters.symbols.__getitem__)
        if not varying:
            raise InputError(
                "No parameter has a distribution, so nothing is uncertain. "
                "For one point use model.predict."
            )
        matrix = None
        if correlation is not None:
            matrix = _correlation(correlation, list(distributions), [names[i] for i in varying])
        return cls(dict(zip(parameters, marginals, strict=True)), tuple(varying), matrix)

    def __call__(self, unit: Array) -> Array:
        """Map points of the unit cube, one a column, to a row per parameter."""
        if self.correlation is not None:
            scores, factor = special.ndtri(unit), np.linalg.cholesky(self.correlation)
            # Not a matrix product, whose rounding depends on the length of the block.
            mixed = [sum(row[j] * scores[j] for j in np.flatnonzero(row)) for row in factor]
            unit = np.clip(special.ndtr(mixed), EDGE, 1 - EDGE)
        columns = np.empty((len(self.marginals), unit.shape[1]))
        for i, marginal in enumerate(self.marginals.values()):
            varies = i in self.varying
            columns[i] = _inverse(marginal, unit[self.varying.index(i)]) if varies else marginal
        return columns

    def mass_outside(self, domain: Parameters) -> dict[str, float]:
        """The probability that each parameter is outside its range."""
        masses = {}
        for (name, marginal), low, high in zip(self.marginals.items(), *domain.bounds, strict=True):
            low, high = np.nextafter(low - 1e-12 * abs(low), -np.inf), high + 1e-12 * abs(high)
            if isinstance(marginal, float):
                masses[name] = float(not low < marginal <= high)
                continue
            newer = hasattr(marginal, "icdf")
            # SciPy's newer discrete distributions interpolate their CDF between integers.
            if newer and not (marginal.icdf(1 / np.sqrt([2, 3, 11])) % 1).any():
                low, high = np.floor(low), np.floor(high)
            survival = marginal.ccdf if newer else marginal.sf
            masses[name] = float(marginal.cdf(low) + survival(high))
        return masses

    @property
    def attrs(self) -> dict[str, str]:
        """A description, in types that netCDF can hold."""
        attrs = {
            key: "; ".join(f"{name}: {describe(m)}" for name, m in self.marginals.items())
            for key, describe in (("distributions", _describe), ("distribution_ranges", _by_range))
        }
        if self.correlation is not None:
            names = [list(self.marginals)[i] for i in self.varying]
            attrs["correlation"] = "; ".join(
                f"{names[i]}, {names[j]}: {self.correlation[i, j]:g}"
                for i, j in np.argwhere(np.triu(self.correlation, 1))
            )
        return attrs


def _inverse(marginal: Marginal, probability: Array | float) -> Array:
    return marginal.icdf(probability) if hasattr(marginal, "icdf") else marginal.ppf(probability)


def _describe(marginal: Marginal) -> str:
    if hasattr(marginal, "dist"):
        arguments = [*map(str, marginal.args), *(f"{k}={v}" for k, v in marginal.kwds.items())]
        return f"{marginal.dist.name}({', '.join(arguments)})"
    if isinstance(marginal, float) or hasattr(marginal, "icdf"):
        return " ".join(str(marginal).split())
    return type(marginal).__name__


def _by_range(marginal: Marginal) -> str:
    """In words, since SciPy's arguments mislead: its uniform(2, 3) ends at 5."""
    if isinstance(marginal, float):
        return f"fixed at {marginal:.6g}"
    family = marginal.dist.name if hasattr(marginal, "dist") else _describe(marginal).split("(")[0]
    family = {"norm": "normal", "lognorm": "lognormal", "truncnorm": "truncated normal"}.get(
        family, family
    )
    with np.errstate(all="ignore"):
        ends = marginal.support() if hasattr(marginal, "support") else (-np.inf, np.inf)
        low, median, high = _inverse(marginal, np.array([0.025, 0.5, 0.975]))
    if not np.isfinite(ends).all():
        return f"{family}, median {median:.4g}, 95% from {low:.4g} to {high:.4g}"
    middle = f", median {median:.4g}" * ("uniform" not in family.lower())
    return f"{family} from {float(ends[0]):.6g} to {float(ends[1]):.6g}{middle}"


def _marginal(name: str, given: Marginal, parameter: Parameter) -> Marginal:
    if parameter.names and is_name(given):
        return float(parameter.numbered(given))
    if isinstance(given, Real) and not isinstance(given, bool):
        if not math.isfinite(given):
            raise InputError(f"The fixed value of {name!r} must be finite, not {given}.")
        return float(given)
    family = isinstance(given, stats.rv_continuous | stats.rv_discrete)
    tabulated = isinstance(given, stats.rv_histogram) or hasattr(given, "xk")
    if isinstance(given, type) or (family and not tabulated):
        label = given.name if family else given.__name__
        raise InputError(
            f"The distribution of {name!r} is the whole family {label}, not a frozen one. "
            f"Call it with its arguments: {label}(...)."
        )
    if not hasattr(given, "icdf") and not hasattr(given, "ppf"):
        raise InputError(
            f"The distribution of {name!r} is a {type(given).__name__}. Give a number or a "
            "univariate scipy.stats distribution, such as uniform(low, high - low). "
            "For dependence between parameters use correlation=."
        )
    try:
        with np.errstate(all="ignore"):
            median = np.asarray(_inverse(given, 0.5), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The distribution of {name!r} cannot be evaluated: {error}") from error
    if median.ndim:
        raise InputError(
            f"The distribution of {name!r} has arrays as arguments. Give each as one number."
        )
    if not np.isfinite(median):
        raise InputError(
            f"The distribution of {name!r}, {_describe(given)}, has invalid arguments. Its scale "
            "must be positive, and its shape arguments finite and within their ranges."
        )
    return given


def _correlation(given: object, written: list[str], varying: list[str]) -> Array | None:
    """The matrix in the order of `varying`, from pairs or from a matrix in the `written` order."""
    if isinstance(given, Mapping):
        matrix = _from_pairs(given, varying)
    else:
        matrix = _from_matrix(given, written, varying)
    if not (np.abs(matrix) <= 1 + 1e-12).all():
        raise InputError("Correlations must lie between -1 and 1. Is this a covariance matrix?")
    if np.abs(np.diagonal(matrix) - 1).max() > 1e-12:
        raise InputError("The correlation matrix must have ones on its diagonal.")
    if np.abs(matrix - matrix.T).max() > 1e-12:
        raise InputError("The correlation matrix must be symmetric.")
    if (least := np.linalg.eigvalsh(matrix)[0]) <= 1e-12:
        raise InputError(
            f"The correlation matrix is not positive definite: it has the eigenvalue {least:.3g}. "
            "Weaken the correlations, or merge parameters that determine each other."
        )
    return matrix if np.tril(matrix, -1).any() else None


def _position(name: object, varying: list[str]) -> int:
    if not isinstance(name, str) or name not in varying:
        raise InputError(
            f"The correlation names {name!r}, which has no distribution."
            f"{suggestion(str(name), varying)} These have one: {', '.join(varying)}."
        )
    return varying.index(name)


def _from_pairs(pairs: Mapping[object, object], varying: list[str]) -> Array:
    matrix = np.eye(len(varying))
    for pair, value in pairs.items():
        if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(value, Real)):
            raise InputError(
                f"Write a correlation as {{('a', 'b'): 0.5}}, not {{{pair!r}: {value!r}}}."
            )
        i, j = (_position(name, varying) for name in pair)
        matrix[i, j], matrix[j, i] = value, value
        if pairs.get(pair[::-1], value) != value and math.isfinite(value):
            raise InputError(f"The correlation of {pair} is given twice, with different values.")
    return matrix


def _from_matrix(given: object, written: list[str], varying: list[str]) -> Array:
    try:
        matrix = np.asarray(given).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(
            "correlation must be a matrix of real numbers, or pairs such as {('a', 'b'): 0.5}."
        ) from error
    names = written if matrix.shape == (len(written),) * 2 else [n for n in written if n in varying]
    if matrix.shape != (len(names),) * 2:
        raise InputError(
            f"The correlation matrix has shape {matrix.shape}, but needs a row and a column for "
            f"each of: {', '.join(names)}."
        )
    # A DataFrame or a DataArray is read by its labels, if they are names.
    labelled = given.to_pandas() if isinstance(given, xr.DataArray) else given
    orders = []
    for axis in getattr(labelled, "axes", (names, names)):
        labels = list(axis) if isinstance(axis[0], str) else names
        if set(labels) != set(names):
            raise InputError(f"The correlation matrix is labelled {labels}, not {names}.")
        orders.append([labels.index(name) for name in varying])
    return matrix[np.ix_(*orders)]
