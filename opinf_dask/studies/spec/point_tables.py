"""Sets of points as a study file gives them: samples, a grid or a table."""

import math
from typing import Annotated, Self

import numpy as np
import xarray as xr
from pydantic import Field, PlainSerializer, WrapValidator, model_validator

from opinf_dask.common.arrays import Array
from opinf_dask.errors import InputError
from opinf_dask.parameters.parameters import Parameter, Parameters
from opinf_dask.parameters.points import grid, parameter_variables
from opinf_dask.studies.spec.document import Document
from opinf_dask.studies.spec.sources import Size, TableFile
from opinf_dask.studies.spec.values import Count, Number, Range, Table, Whole, choice

Sampling = Annotated[str, choice("sobol", "lhs", "random")]
# A number, or the name of a case. A union would give two messages for one mistake.
Level = Annotated[
    Number,
    WrapValidator(lambda given, as_number: given if isinstance(given, str) else as_number(given)),
    PlainSerializer(lambda level: level),
]


class Axis(Table):
    """One fixed `value`, a list of `values`, or `count` values spread evenly over a range."""

    value: Level | None = None
    values: Annotated[list[Level], Field(min_length=1)] | None = None
    count: Size | None = None
    range: Range | None = None
    log: bool | None = None

    @classmethod
    def expand(cls, given: object) -> object:
        if isinstance(given, dict):
            return given
        return {"values" if isinstance(given, list) else "value": given}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.given("value", "values", "count")) != 1:
            raise InputError("an axis is a number, a list of numbers, or { count = 100 }.")
        if self.count is None:
            self.forbid(["range", "log"], "without count")
        return self

    def spread(self, name: str, parameter: Parameter) -> object:
        """The values. The range and the scale default to the parameter's."""
        if self.count is None:
            levels: list[object] = [*self.values] if self.values else [self.value]
            if texts := [level for level in levels if isinstance(level, str)]:
                if not parameter.names:
                    raise InputError(
                        f"must be a number, not the text {texts[0]!r}. Write it without quotes."
                    )
                parameter.numbered(levels)
            return self.values or self.value
        if parameter.cases:  # there is nothing between them
            return parameter.names or parameter.levels
        low, high = self.range or (parameter.low, parameter.high)
        log = parameter.scale == "log" if self.log is None else self.log
        line = Parameters({name: (low, high, "log" if log else "linear")})
        require_ranges(line)
        (first,), (last,) = line.bounds
        return (np.geomspace if log else np.linspace)(first, last, self.count)


class PointsTable(Table):
    """The keys by which a table names its points."""

    samples: Count | None = None
    sampling: Sampling = "sobol"
    seed: Whole = 0
    grid: dict[str, Axis] | None = None
    table: TableFile | None = None

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        if len(ways := self.given("samples", "grid", "table")) > 1:
            raise InputError(f"give the points by {ways[0]} or by {ways[1]}, not both.")
        if self.samples is None:
            self.forbid(["sampling", "seed"] if ways else ["sampling"], "without samples")
        return self

    @property
    def names_points(self) -> bool:
        """Whether the file gives any points."""
        return bool(self.given("samples", "grid", "table"))

    def points(self, domain: Parameters, document: Document, key: str) -> xr.Dataset:
        """The points of the table `key`."""
        if self.table is not None:
            with document.at(key, "table"):
                return self.table.read(domain)
        if self.grid is None:
            assert self.samples is not None
            with document.at(key, "samples"):
                require_ranges(domain)
                return domain.sample(self.samples, self.sampling, self.seed)
        with document.at(key, "grid"):
            own_names = dict(zip(domain.match(self.grid), domain, strict=True))
        axes = {}
        for spelling, axis in self.grid.items():
            name = own_names[spelling]
            with document.at(key, "grid", spelling):
                axes[name] = axis.spread(name, domain[name])
        return grid(**axes)


def require_ranges(parameters: Parameters) -> None:
    """Refuse a parameter whose range is unknown."""
    for name, parameter in parameters.items():
        if parameter.low is None:
            raise InputError(f"{name} has no range. Add {name} = [low, high] to [parameters].")


def extent(points: xr.Dataset, domain: Parameters) -> Array:
    """Two rows: the least and the greatest value of each parameter. Cases count by number."""
    variables = parameter_variables(points, domain)
    return np.array([[float(v.min()), float(v.max())] for v in variables]).T


def point_count(points: xr.Dataset) -> int:
    """The number of points in a set."""
    return math.prod(points.sizes.values())
