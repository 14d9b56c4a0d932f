"""The tables ``[propagate]``, ``[sobol]``, ``[exceedance]`` and ``[extremum]``."""

from __future__ import annotations

import uuid
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import xarray as xr
from dask.base import tokenize
from pydantic import BeforeValidator, Field

from opinf_dask.common.checks import one_of, readable_bytes
from opinf_dask.common.memory import memory_limit
from opinf_dask.errors import InputError
from opinf_dask.models.model import Model
from opinf_dask.outputs.base import Output
from opinf_dask.outputs.kinds import Matrix
from opinf_dask.outputs.poles import Poles
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.problem import Problem
from opinf_dask.statistics.extrema import extremum
from opinf_dask.statistics.optimization.constraints import read_formula, read_limits
from opinf_dask.statistics.optimization.program import Box
from opinf_dask.statistics.propagation import propagate
from opinf_dask.statistics.sampling import REPLICATES
from opinf_dask.statistics.sensitivity import sobol
from opinf_dask.statistics.thresholds import exceedance
from opinf_dask.studies.spec.distributions import Uncertainty
from opinf_dask.studies.spec.output_tables import is_function
from opinf_dask.studies.spec.point_tables import Sampling
from opinf_dask.studies.spec.values import (
    Count,
    Exports,
    Fraction,
    Number,
    Table,
    Whole,
    choice,
    listed,
)

_STATISTICS = 20  # about how many `propagate` gives of each entry, with its default quantiles
_USUAL_SAMPLES = 2**16  # a power of two, at which Sobol points are balanced


@dataclass(frozen=True)
class Setting:
    """What analyses work with, besides the model. `sizes` counts each output's entries."""

    outputs: Mapping[str, Output]
    sizes: Mapping[str, int]
    uncertainty: Uncertainty
    problem: Problem | None
    parameters: Parameters
    #: Whether the model will hold only within the ranges of `parameters`.
    trained: bool

    @property
    def columns(self) -> list[int]:
        """The numbers per point in each output, and in the error that stands beside all but X."""
        own = [size for name, size in self.sizes.items() if type(self.outputs[name]) is not Matrix]
        return [*self.sizes.values(), *own]

    def outputs_key(self) -> str:
        """A hash of the outputs. A user's function may have been edited, so it never repeats."""
        edited = any(map(is_function, self.outputs.values()))
        return uuid.uuid4().hex if edited else tokenize(self.outputs)


class Analysis(Table):
    """A table that asks for one dataset."""

    key: ClassVar[str]

    samples: Annotated[Count, Field(ge=REPLICATES, le=10**13)] | None = None
    seed: Whole = 0
    export: Exports = []

    def evaluations(self, parameters: int) -> int:
        """About how many points it takes."""
        return self.samples or _USUAL_SAMPLES

    @abstractmethod
    def check(self, setting: Setting) -> None:
        """Refuse what would fail only once there is a model."""

    @abstractmethod
    def run(self, model: Model, setting: Setting) -> xr.Dataset:
        """The dataset."""


class _Sampled(Analysis):
    sampling: Sampling = "sobol"

    def _options(self, setting: Setting, *keys: str) -> dict[str, Any]:
        return {
            "method": self.sampling,
            "correlation": setting.uncertainty.correlation,
            **self.chosen("samples", "seed", *keys),
        }


class _OfMany(_Sampled):
    outputs: Annotated[list[str], Field(min_length=1), BeforeValidator(listed)] | None = None

    def check(self, setting: Setting) -> None:
        for name in self._outputs(setting):
            if name in ("failed", "outside", "statistic", "bin", "order", "parameter", "bound"):
                raise InputError(f"The statistics use the name {name!r}. Rename that output.")
            if (needed := 8 * _STATISTICS * setting.sizes[name]) > memory_limit() / 4:
                raise InputError(
                    f"The statistics of {name!r} take {readable_bytes(needed)}, too much for this "
                    "machine's memory. List the other outputs in outputs = […]."
                )

    def _outputs(self, setting: Setting) -> dict[str, Output]:
        names = [
            one_of(name, setting.outputs, "output") for name in self.outputs or setting.outputs
        ]
        return {name: setting.outputs[name] for name in names}


class PropagateTable(_OfMany):
    """The statistics of outputs."""

    key = "propagate"

    quantiles: Annotated[list[Fraction], BeforeValidator(listed)] | None = None

    def run(self, model: Model, setting: Setting) -> xr.Dataset:
        options = self._options(setting, "quantiles")
        return propagate(
            model, setting.uncertainty.distributions, self._outputs(setting), **options
        )


class SobolTable(_OfMany):
    """The sensitivity of outputs to each parameter."""

    key = "sobol"

    confidence: Fraction | None = None

    def evaluations(self, parameters: int) -> int:
        return (parameters + 2) * super().evaluations(parameters)

    def check(self, setting: Setting) -> None:
        super().check(setting)
        if any((setting.uncertainty.correlation or {}).values()):
            raise InputError(
                "Sobol indices need independent parameters: the variance of correlated ones does "
                "not split into a share for each. Remove [sobol] or [correlation]."
            )

    def run(self, model: Model, setting: Setting) -> xr.Dataset:
        options = self._options(setting, "confidence")
        return sobol(model, setting.uncertainty.distributions, self._outputs(setting), **options)


class ExceedanceTable(_Sampled):
    """The probability that an output is above a threshold."""

    key = "exceedance"

    output: str
    threshold: Number
    confidence: Fraction | None = None
    max_solves: Whole = 0

    def check(self, setting: Setting) -> None:
        _require_scalar(self.output, setting)
        if self.max_solves and setting.problem is None:
            raise InputError("max_solves needs the equation, and there is none to solve here.")

    def run(self, model: Model, setting: Setting) -> xr.Dataset:
        return exceedance(
            model,
            setting.uncertainty.distributions,
            {self.output: setting.outputs[self.output]},
            self.threshold,
            problem=setting.problem if self.max_solves else None,
            **self._options(setting, "confidence", "max_solves"),
        )


class ConstraintTable(Table):
    """Limits on an output of the study, or on an expression in the parameters."""

    of: str
    low: Number | None = None
    high: Number | None = None


class ExtremumTable(Analysis):
    """The largest or the smallest value of an output over the trained domain."""

    key = "extremum"

    output: str
    kind: Annotated[str, choice("max", "min")] = "max"
    fixed: dict[str, Number | str] = {}
    constraints: Annotated[list[ConstraintTable], BeforeValidator(listed)] = []
    confirm: bool | None = None

    def check(self, setting: Setting) -> None:
        _require_scalar(self.output, setting)
        Box.of(setting.parameters, self.fixed, setting.trained)
        for own in self.constraints:
            read_limits(own.of, own.low, own.high, ())
            if own.of not in setting.outputs:
                read_formula(own.of, setting.parameters)
            elif isinstance(setting.outputs[own.of], Poles):
                raise InputError("Poles have no order. Limit a StabilityMargin or a Damping.")
        if self.confirm and setting.problem is None:
            raise InputError("confirm needs the equation, and there is none to solve here.")

    def run(self, model: Model, setting: Setting) -> xr.Dataset:
        output = {self.output: setting.outputs[self.output]}
        problem = None if self.confirm is False else setting.problem
        named = {name: {name: own} for name, own in setting.outputs.items()}
        limits = [(named.get(own.of, own.of), own.low, own.high) for own in self.constraints]
        options = self.chosen("fixed", "samples", "seed")
        return extremum(model, output, self.kind, constraints=limits, problem=problem, **options)


def _require_scalar(name: str, setting: Setting) -> None:
    if (size := setting.sizes[one_of(name, setting.outputs, "output")]) != 1:
        raise InputError(f"The output {name!r} has {size} entries, and this needs one number.")
