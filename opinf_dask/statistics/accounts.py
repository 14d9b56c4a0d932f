"""Counts of the samples that failed, are unstable, lie outside, or have no correct digit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from opinf_dask.common.arrays import Array, Flags, Mask
from opinf_dask.common.status import FAILED, OUTSIDE, UNDEFINED, UNSTABLE
from opinf_dask.errors import InputError, warn
from opinf_dask.models.interface import OutputFunctional
from opinf_dask.models.model import Model
from opinf_dask.statistics.digits import NO_DIGIT, RETRAIN, ZERO_OR_SINGULAR, Digits
from opinf_dask.statistics.folding import Summary
from opinf_dask.statistics.sampling import Sampler
from opinf_dask.statistics.study import scalar

#: Less probability than this outside the domain draws a warning only if a sample lies there. It
#: lets pass a normal distribution that is five deviations from each end.
NEGLIGIBLE = 1e-6
UNBOUNDED = (
    "Values grow without bound toward instability, so a mean or a variance may not exist, and may "
    "not settle with more samples. Rely on quantiles, or on exceedance."
)


def _count(where: Array) -> int:
    return int(np.count_nonzero(where))


class FlagCounts(NamedTuple):
    """How many points have each kind of flag."""

    failed: int = 0
    outside: int = 0
    unstable: int = 0

    @classmethod
    def of(cls, status: Flags) -> FlagCounts:
        """Count a block."""
        return cls(*(_count(status & bits) for bits in (FAILED | UNDEFINED, OUTSIDE, UNSTABLE)))


class MissingValues(NamedTuple):
    """At how many points one output has no value, by cause, and its `digits` at the others."""

    unstable: int
    failed: int
    digits: Digits

    @classmethod
    def of(cls, good: Mask, status: Flags, values: Array, errors: Array) -> MissingValues:
        """Count a block, whose `values` hold a point a column."""
        unstable = _count(status[~good] & UNSTABLE)
        return cls(unstable, _count(~good) - unstable, Digits.of(values.T, errors.T, status))


def report(
    model: Model,
    functionals: Mapping[str, OutputFunctional],
    summaries: Mapping[str, Summary],
    samples: int,
) -> dict[str, dict[str, int]]:
    """Warn of what the statistics leave out, once a cause, and return each output's attributes."""
    attrs: dict[str, dict[str, int]] = {}
    failed, unstable = defaultdict(list), defaultdict(list)
    for name, summary in summaries.items():
        own: MissingValues = summary["missing"]
        count = samples - own.unstable - own.failed
        require_values(name, count, samples, own.unstable)
        attrs[name] = {"samples": count} | digit_attrs(model, name, own.digits, samples)
        if own.failed:
            failed[own.failed].append(name)
        if own.unstable:
            unstable[own.unstable].append(name)
            attrs[name] |= {"unstable": own.unstable, "unbounded": int(functionals[name].grows)}
    for count, names in failed.items():
        warn(failure(names, count, samples))
    for count, names in unstable.items():
        message = (
            f"The system is unstable at {count:,} of {samples:,} samples. The statistics of "
            f"{_listed(names)} describe the stable samples only."
        )
        warn(message + f" {UNBOUNDED}" * any(functionals[name].grows for name in names))
    return attrs


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))


def failure(names: Iterable[str], failed: int, samples: int) -> str:
    """The warning of samples at which some outputs were not found."""
    return (
        f"The output {_listed(names)} failed or is not finite at {failed:,} of {samples:,} "
        "samples. The statistics describe the others only. Find them with sweep."
    )


def require_values(name: str, count: int, samples: int, unstable: int) -> None:
    """Refuse an output that has a value at hardly any sample."""
    if count < 2:
        message = f"The output {name!r} has no value at {samples - count:,} of {samples:,} samples."
        message += f" The system is unstable at {unstable:,} of them." * bool(unstable)
        if samples - count > unstable:
            message += (
                " Check that the distributions lie in the trained domain, and one point with "
                "model.predict or problem.solve."
            )
        raise InputError(message)


def digit_attrs(model: Model, name: str, digits: Digits, samples: int) -> dict[str, int]:
    """Warn if an output has no correct digit somewhere, and return the attribute that says so."""
    if not digits.count:
        return {}
    advice = RETRAIN if model.trained else f"Each point is solved in full. {ZERO_OR_SINGULAR}"
    where = f"{digits.count:,} of {samples:,} samples"
    warn(f"The output {name!r} has no correct digit at {where}. {NO_DIGIT} {advice}")
    return {"no_correct_digit": digits.count}


def counters(
    model: Model, sampler: Sampler, flags: FlagCounts, taken: Container[str] = ()
) -> dict[str, xr.Variable]:
    """The variables that count doubtful points. Warns of probability outside the trained domain."""
    masses = sampler.inputs.mass_outside(model.parameters) if model.trained else {}
    probability = 0.0
    for mass in masses.values():  # under a copula the sum is an upper bound
        overlap = probability * mass if sampler.inputs.correlation is None else 0.0
        probability = min(1.0, probability + mass - overlap)
    if flags.outside or probability > NEGLIGIBLE:
        shares = ", ".join(f"{name} with probability {p:.3g}" for name, p in masses.items() if p)
        cause = f"Out of range: {shares}" if shares else "They are off the training points' curve"
        warn(
            f"{flags.outside:,} of {sampler.samples:,} samples lie outside the trained domain "
            f"({model.parameters!r}). {cause}. The model may be far off there: train on wider "
            "ranges, or truncate the distributions."
        )
    # An output of the user's keeps the name.
    unstable = "unstable_" if "unstable" in taken else "unstable"
    return {
        "failed": scalar(flags.failed, "samples at which the model or an output failed"),
        unstable: scalar(flags.unstable, "samples at which the system is unstable"),
        "outside": scalar(flags.outside, "samples outside the trained domain"),
        "outside_probability": scalar(probability, "probability outside the trained ranges"),
    }
