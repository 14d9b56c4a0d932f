"""The variables of a sweep, and their evaluation: the model solves, and the outputs are read."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter, methodcaller

import numpy as np
import xarray as xr

from opinf_dask.common.arrays import Array, Flags, Json, regions, slab
from opinf_dask.common.datasets import own_dims_attrs
from opinf_dask.common.status import STATUS_ATTRS, with_undefined
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import InputError
from opinf_dask.models.gradients import differentiation, gradient
from opinf_dask.models.interface import Answers, OnlineSolver, OutputFunctional
from opinf_dask.models.model import Model
from opinf_dask.outputs.base import named_outputs
from opinf_dask.outputs.derivatives import takes_tangents
from opinf_dask.parameters.parameters import RESERVED
from opinf_dask.sweeps.blocks import as_rows, within

#: The last dimension of a gradient.
PARAMETER = "parameter"


def bind_outputs(
    model: Model, outputs: object, taken: Iterable[Hashable] = ()
) -> dict[str, OutputFunctional]:
    """Reduce each output for the model.

    Output names must be free. A dimension whose name is in `taken`, or is in use with another size
    or other labels, gets its output's name as a prefix.
    """
    named, used = named_outputs(outputs), {*RESERVED, *model.parameters, *taken}
    if clashes := sorted(set(named) & used):
        raise InputError(
            f"The name {clashes[0]!r} is already used in the results. Rename that output."
        )
    bound = {}
    axes: dict[str, object] = {}
    for name, output in named.items():
        functional, dims, labels = model.functional(output), {}, {}
        for dim, size in functional.dims.items():
            axis = size, functional.labels.get(dim)
            free = dim not in used and dim not in named and axes.setdefault(dim, axis) == axis
            dims[own := dim if free else f"{name}_{dim}"] = size
            if dim in functional.labels:
                labels[own] = functional.labels[dim]
        bound[name] = replace(functional, dims=dims, labels=labels)
    return bound


@dataclass(frozen=True, eq=False)
class Field:
    """A variable of a sweep's dataset. `dims` are its axes beside those of the points."""

    function: Callable[[Answers], Array]
    attrs: Mapping[str, Json]
    dims: Mapping[str, int] = field(default_factory=dict)
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    cost: int = 1
    dtype: str = "float64"
    #: Whether it says how good the others are, and so is no part of a sweep's identity.
    is_error: bool = False
    #: Whether it may hold difference quotients, whose last digits cannot identify a sweep.
    is_gradient: bool = False

    @property
    def width(self) -> int:
        """The bytes of one point."""
        return np.dtype(self.dtype).itemsize * math.prod(self.dims.values())


def _values(functional: OutputFunctional, answers: Answers) -> Array:
    return answers.memo.get(
        (functional.evaluator.key, "values"), lambda: functional.values(answers)
    )


def _errors(functional: OutputFunctional, answers: Answers) -> Array:
    """An output's errors. Its values are computed with them, and are cached for `_values`."""
    values, errors = functional.assess(answers)
    answers.memo.get((functional.evaluator.key, "values"), lambda: values)
    return errors


def _status(functionals: Iterable[OutputFunctional], answers: Answers) -> Flags:
    return with_undefined(answers.status, (_values(f, answers) for f in functionals))


def fields(
    solver: OnlineSolver,
    functionals: Mapping[str, OutputFunctional],
    coefficients: bool,
    taken: Iterable[Hashable],
) -> dict[str, Field]:
    """The variables of a sweep, with ``status`` last. No error gets a name that is `taken`."""
    found = {}
    used = {*taken, *functionals, *(dim for f in functionals.values() for dim in f.dims)}
    for name, functional in functionals.items():
        own = functional.dims, functional.labels, functional.cost
        error = "error_estimate" if functional.is_whole else f"{name}_error"
        linked = {"ancillary_variables": "status" if error in used else f"{error} status"}
        linked |= own_dims_attrs(functional.dims)
        found[name] = Field(
            partial(_values, functional), {**functional.attrs, **linked}, *own, functional.dtype
        )
        if not functional.is_whole and error not in used:
            label = f"estimated absolute error of the {functional.attrs['long_name']}"
            attrs = {**functional.attrs, "long_name": label, **own_dims_attrs(functional.dims)}
            found[error] = Field(partial(_errors, functional), attrs, *own, is_error=True)
    if coefficients and solver.modes is not None:
        attrs = {
            "long_name": "coordinates of the solution in the basis",
            **own_dims_attrs(["mode"]),
        }
        found["coefficients"] = Field(attrgetter("x"), attrs, {"mode": solver.modes})
    attrs = {"long_name": "estimated relative error of the solution", "units": "1"}
    found["error_estimate"] = Field(methodcaller("estimate"), attrs)
    if solver.knows_residual:
        attrs = {"long_name": "relative residual of the full equation", "units": "1"}
        found["residual"] = Field(methodcaller("residual"), attrs)
    read = [functional for functional in functionals.values() if not functional.is_whole]
    cost = max((functional.cost for functional in read), default=1)
    return found | {"status": Field(partial(_status, read), STATUS_ATTRS, cost=cost, dtype="uint8")}


def _gradient(solver: OnlineSolver, functional: OutputFunctional, answers: Answers) -> Array:
    return gradient(solver, functional, answers, _values(functional, answers))


def with_gradients(
    plain: Mapping[str, Field],
    model: Model,
    functionals: Mapping[str, OutputFunctional],
    taken: Collection[Hashable],
) -> dict[str, Field]:
    """The `fields`, and ``NAME_gradient`` for each output. `taken` holds the points' names."""
    names, solver = tuple(model.parameters), model.solver
    if not functionals or not names:
        lacking = "outputs" if names else "parameters"
        raise InputError(f"gradients=True has nothing to differentiate: there are no {lacking}.")
    found = {}
    for name, functional in functionals.items():
        attrs = {
            "long_name": f"gradient of the {functional.attrs['long_name']}",
            "comment": "per unit of each parameter",
            "differentiation": differentiation(model, functional),
            "ancillary_variables": "status",
        }
        found[f"{name}_gradient"] = Field(
            partial(_gradient, solver, functional),
            attrs,
            {**functional.dims, PARAMETER: len(names)},
            {**functional.labels, PARAMETER: names},
            max(solver.cost, functional.cost)
            * (len(names) if takes_tangents(functional.evaluator) else 1),
            functional.dtype,
            is_gradient=True,
        )
    for name in sorted({PARAMETER, *found}.intersection(map(str, [*taken, *plain]))):
        raise InputError(f"Gradients need the name {name!r}, which is in use. Rename what has it.")
    # The status stays last. Its cost sizes the tiles that all outputs share.
    others, costs = (
        dict(plain),
        [found[f"{k}_gradient"].cost for k, f in functionals.items() if not f.is_whole],
    )
    status = others.pop("status")
    return others | found | {"status": replace(status, cost=max([status.cost, *costs]))}


def own_axes(found: Iterable[Field | OutputFunctional]) -> dict[str, xr.Variable]:
    """The user's names, or else 0, 1, …, along each axis of these, so that ``.sel`` works."""
    return {
        dim: xr.Variable(
            dim, np.array(item.labels[dim], object) if dim in item.labels else np.arange(size)
        )
        for item in found
        for dim, size in item.dims.items()
    }


def evaluate(
    solver: OnlineSolver, wanted: Collection[Field], tile: Sequence[int], columns: Sequence[Array]
) -> list[Array]:
    """Each field where the parameters take these values, from one solve of each point."""
    shape = np.broadcast_shapes(*(column.shape for column in columns))
    results = [np.empty((*shape, *one.dims.values()), one.dtype) for one in wanted]
    errors_first = sorted(zip(results, wanted, strict=True), key=lambda pair: not pair[1].is_error)
    with serial_blas():
        for region in regions(shape, slab(tile, solver.pace or math.prod(tile))):
            answers = solver.answer(as_rows([within(column, region) for column in columns]))
            for result, one in errors_first:
                with np.errstate(all="ignore"):
                    result[region] = one.function(answers).reshape(np.shape(result[region]))
    return results
