"""What the studies share: their outputs, and an account of the points that went wrong."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from opinf_dask.common.arrays import Array
from opinf_dask.common.checks import instance
from opinf_dask.common.status import FAILED, OUTSIDE
from opinf_dask.errors import InputError, OpInfWarning
from opinf_dask.models.interface import Answerer, Answers, Reading
from opinf_dask.models.model import Model
from opinf_dask.outputs.base import Output, named_outputs
from opinf_dask.statistics.sampling import Sampler
from opinf_dask.sweeps.binding import bind_outputs

_OWN_NAMES = ("failed", "outside", "outside_probability")
# Less probability than this outside the domain is reported, but warned of only if a point is there.
_NEGLIGIBLE = 1e-6


def require_model(model: Any) -> None:
    """Refuse anything but a model."""
    instance(model, Model, "model", "fit, train or load_model")


def bind_many(
    model: Model, outputs: Any, dims: Iterable[str], suffixes: Iterable[str]
) -> dict[str, Reading]:
    """Readings whose names leave room for the dataset's `dims` and a companion per suffix."""
    named = named_outputs(outputs)
    if not named:
        raise InputError("Name what to study, as in outputs={'trace': outputs.Trace()}.")
    companions = [f"{name}_{suffix}" for suffix in suffixes for name in named]
    return bind_outputs(model, named, [*_OWN_NAMES, *dims, *companions])


def bind_one(model: Model, output: Any) -> tuple[Output, Reading]:
    """An output that is one number, and its reading."""
    if not isinstance(output, Mapping | list | tuple):
        output = {"this output": output}
    if len(named := named_outputs(output)) != 1:
        raise InputError(f"Give one output here, not {len(named)}.")
    (reading,) = bind_outputs(model, named).values()
    if math.prod(reading.shape) != 1:
        raise InputError(
            f"The output must be one number, but has the dimensions {dict(reading.dims)}. "
            "Pick or combine its entries with outputs.Linear or outputs.Custom."
        )
    return next(iter(named.values())), reading


def point_cost(answerer: Answerer, readings: Iterable[Reading]) -> int:
    """The numbers per point that solving and evaluating hold."""
    return max([answerer.cost, *(reading.cost for reading in readings)])


def rows(values: Array) -> Array:
    """An output's values with a point a column, so that sums and sorts run along memory."""
    return np.ascontiguousarray(values.reshape(len(values), -1).T)


def assess(reading: Reading, answers: Answers) -> tuple[Array, Array]:
    """The `rows` of an output and of its estimated error, which is infinite where unknown."""
    values, errors = map(rows, reading.assess(answers))
    return values, np.where(np.isnan(errors), np.inf, errors)


def finite_parts(values: Array, parts: Iterable[tuple[int, slice]]) -> Iterator[tuple[int, Any]]:
    """Narrow each part of the last axis to the points whose values are all finite, if any are."""
    finite: Any = np.isfinite(values).reshape(-1, values.shape[-1]).all(axis=0)
    for k, part in parts:
        if finite[part].all():
            yield k, part
        elif finite[part].any():
            yield k, part.start + np.flatnonzero(finite[part])


def tally(status: Any) -> Any:
    """How many points failed, and how many lie outside the trained domain."""
    return np.array([np.count_nonzero(status & FAILED), np.count_nonzero(status & OUTSIDE)])


def labels(dim: str, names: Iterable[str]) -> xr.Variable:
    """A coordinate of strings, in the one type that both Zarr and netCDF have a standard for."""
    return xr.Variable(dim, np.array(list(names), dtype=object))


def scalar(value: Any, long_name: str, units: str = "1") -> xr.Variable:
    """A single labelled number."""
    return xr.Variable((), value, {"long_name": long_name, "units": units})


def warn(message: str, depth: int = 0) -> None:
    """Warn at the user's call, from `depth` calls below a public function."""
    warnings.warn(message, OpInfWarning, stacklevel=3 + depth)


def account(model: Model, sampler: Sampler, failed: int, outside: int) -> dict[str, xr.Variable]:
    """The variables that count doubtful points. Warns of probability outside the trained domain."""
    masses = sampler.inputs.mass_outside(model.parameters)
    probability = 0.0
    for mass in masses.values():  # under a copula the sum is an upper bound
        overlap = probability * mass if sampler.inputs.correlation is None else 0.0
        probability = min(1.0, probability + mass - overlap)
    if outside or probability > _NEGLIGIBLE:
        shares = ", ".join(f"{name} with probability {p:.3g}" for name, p in masses.items() if p)
        cause = f"Out of range: {shares}" if shares else "They are off the training points' curve"
        warn(
            f"{outside:,} of {sampler.samples:,} samples lie outside the trained domain "
            f"({model.parameters!r}). {cause}. The model may be far off there: train on wider "
            "ranges, or truncate the distributions.",
            depth=1,
        )
    return {
        "failed": scalar(failed, "samples at which the model failed"),
        "outside": scalar(outside, "samples outside the trained domain"),
        "outside_probability": scalar(probability, "probability outside the trained ranges"),
    }


def require_values(name: str, count: int, samples: int) -> None:
    """Warn if an output has a value at only `count` of the samples, and refuse if at hardly any."""
    if count < 2:
        raise InputError(
            f"The output {name!r} has no value at {samples - count:,} of {samples:,} samples. "
            "Check that the distributions lie in the trained domain, and one point with "
            "model.predict."
        )
    if count < samples:
        warn(
            f"The output {name!r} failed or is not finite at {samples - count:,} of {samples:,} "
            "samples. Its statistics describe the others only. Find them with sweep.",
            depth=1,
        )
