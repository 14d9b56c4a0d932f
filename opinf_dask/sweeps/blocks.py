"""A sweep cut into blocks of points, and what is computed in each."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from opinf_dask.common.arrays import Array
from opinf_dask.common.threads import serial_blas
from opinf_dask.models.surrogate import STATUS_ATTRS, State, Surrogate
from opinf_dask.outputs.evaluators import Evaluator
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.points import as_points, parameter_variables

# A block takes tens of milliseconds, which hides Dask's cost per task, and tens of megabytes.
_BLOCK_NUMBERS, _LEAST_COST = 2**22, 16


def block_points(cost: int) -> int:
    """The number of points in a block, if each takes `cost` numbers."""
    return max(1, _BLOCK_NUMBERS // max(cost, _LEAST_COST))


def solve_cost(surrogate: Surrogate) -> int:
    """The numbers per point that solving and estimating hold."""
    return surrogate.estimator.richer.rank


@dataclass(frozen=True, eq=False)
class Layout:
    """A set of points: its dimensions, a variable per parameter, and its other coordinates."""

    sizes: dict[Any, int]
    variables: dict[str, xr.Variable]
    labels: dict[Any, xr.Variable]

    @classmethod
    def of(cls, points: Any, parameters: Parameters) -> Layout:
        """Read a Dataset, without loading it."""
        points = as_points(points)
        found = parameter_variables(points, parameters)
        names = parameters.match(points.variables, extra=True)
        sizes = {d: n for d, n in points.sizes.items() if any(d in v.dims for v in found)}
        variables = {}
        for name, variable, (own, parameter) in zip(names, found, parameters.items(), strict=True):
            variables[name] = variable.copy(deep=False)
            variables[name].attrs = {"long_name": own} | parameter.attrs | variable.attrs
            variables[name].encoding = {}
        labels = {
            name: coordinate.variable
            for name, coordinate in points.coords.items()
            if name not in variables and coordinate.dims and set(coordinate.dims) <= set(sizes)
        }
        return cls(sizes, variables, labels)

    def chunks(self, points: int) -> dict[Any, int]:
        """Blocks of at most this many points, as near to cubes as can be.

        A selection along any one axis then needs only a small share of them.
        """
        chunks, room = {}, float(points)
        for left, (dim, size) in enumerate(sorted(self.sizes.items(), key=lambda item: item[1])):
            side = max(1, int(room ** (1 / (len(self.sizes) - left)) + 1e-9))
            chunks[dim] = -(-size // -(-size // side))
            room /= chunks[dim]
        return {dim: chunks[dim] for dim in self.sizes}

    def arrays(self, chunks: Mapping[Any, int]) -> list[Any]:
        """Each parameter as a Dask array in these chunks, of length 1 along axes that it lacks."""
        arrays = []
        for variable in self.variables.values():
            ordered = variable.to_base_variable().transpose(*self.sizes, missing_dims="ignore")
            data, own = ordered.data, tuple(chunks[dim] for dim in ordered.dims)
            index = tuple(slice(None) if dim in variable.dims else None for dim in self.sizes)
            if isinstance(data, da.Array):
                arrays.append(data.rechunk(own)[index])
            else:
                whole = tuple(chunks[dim] if dim in variable.dims else 1 for dim in self.sizes)
                arrays.append(da.from_array(np.asarray(data)[(*index, ...)], whole, name=False))
        return arrays


@dataclass(frozen=True, eq=False)
class Block:
    """The reduced solution in one block, which has this `shape`."""

    surrogate: Surrogate
    state: State
    shape: tuple[int, ...]

    def __sizeof__(self) -> int:  # how Dask's scheduler learns that it is costly to move
        state = self.state
        return sum(part.nbytes for part in (state.table, *state.theta, state.x))


def solve_block(surrogate: Surrogate, *columns: Array) -> Block:
    """Solve where the parameters take these values, broadcast against each other."""
    shape = np.broadcast_shapes(*(np.shape(column) for column in columns))
    table = np.empty((len(columns), *shape))
    for i, column in enumerate(columns):
        table[i] = column
    with serial_blas():
        return Block(surrogate, surrogate.solve(table.reshape(len(columns), -1).T), shape)


@dataclass(frozen=True, eq=False)
class Field:
    """A variable of a sweep's dataset. `dims` are its axes beside those of the points."""

    function: Callable[[Surrogate, State], Any]
    dims: Mapping[str, int]
    attrs: Mapping[str, Any]
    cost: int = 1
    dtype: str = "float64"

    def __call__(self, block: Block) -> Any:
        with serial_blas(), np.errstate(all="ignore"):
            values = self.function(block.surrogate, block.state)
        return values.reshape((*block.shape, *self.dims.values()))


@dataclass(frozen=True, eq=False)
class _OutputOf:
    evaluator: Evaluator

    def __call__(self, _: Surrogate, state: State) -> Array:
        return self.evaluator(state.x, state.table)


def _coefficients(_: Surrogate, state: State) -> Array:
    return state.x


def _status(_: Surrogate, state: State) -> Any:
    return state.status


def fields(
    surrogate: Surrogate, evaluators: Mapping[str, Evaluator], coefficients: bool
) -> dict[str, Field]:
    """The variables of a sweep, with ``status`` last."""
    found = {name: Field(_OutputOf(e), e.dims, e.attrs, e.cost) for name, e in evaluators.items()}
    if coefficients:
        attrs = {"long_name": "coordinates of the solution in the basis"}
        found["coefficients"] = Field(_coefficients, {"mode": surrogate.operators.rank}, attrs)
    attrs = {"long_name": "estimated relative error of the solution", "units": "1"}
    found["error_estimate"] = Field(Surrogate.estimate, {}, attrs)
    if surrogate.residual_factor is not None:
        attrs = {"long_name": "relative residual of the full equation", "units": "1"}
        found["residual"] = Field(Surrogate.residual, {}, attrs)
    return found | {"status": Field(_status, {}, STATUS_ATTRS, dtype="uint8")}


def counted_axes(found: Iterable[Field]) -> dict[str, xr.Variable]:
    """A coordinate 0, 1, … for each of the fields' own axes, so that ``.sel`` works on them."""
    sizes = {dim: size for field in found for dim, size in field.dims.items()}
    return {dim: xr.Variable(dim, np.arange(size)) for dim, size in sizes.items()}


def block_count(sizes: Mapping[Any, int], chunks: Mapping[Any, int]) -> int:
    """The number of blocks."""
    return math.prod(-(-size // chunks[dim]) for dim, size in sizes.items())
