"""What the analyses share: binding their outputs, and the variables of their datasets."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from opinf_dask.common.arrays import Array, Indices, Mask
from opinf_dask.common.checks import one_of
from opinf_dask.errors import InputError, warn
from opinf_dask.models.interface import Answers, OnlineSolver, OutputFunctional
from opinf_dask.models.model import Model
from opinf_dask.outputs.base import Output, named_outputs
from opinf_dask.sweeps.fields import bind_outputs

_OWN_NAMES = ("failed", "outside", "outside_probability")


@dataclass(frozen=True, eq=False)
class _Parts(OutputFunctional):
    """A complex output as its real and imaginary parts, along a last axis."""

    whole: OutputFunctional

    @classmethod
    def of(cls, whole: OutputFunctional, dim: str) -> _Parts:
        dims, labels = {**whole.dims, dim: 2}, {**whole.labels, dim: ("real", "imaginary")}
        return cls(whole.evaluator, whole, dims=dims, labels=labels, attrs=whole.attrs)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.whole.shape, 2

    def values(self, answers: Answers) -> Array:
        return _split(self.whole.values(answers))

    def assess(self, answers: Answers) -> tuple[Array, Array]:
        values, errors = self.whole.assess(answers)
        return _split(values), np.stack([errors, errors], axis=-1)


def _split(values: Array) -> Array:
    return np.stack([values.real, values.imag], axis=-1)


def _is_complex(functional: OutputFunctional) -> bool:
    return np.dtype(functional.dtype).kind == "c"


def _forgotten(model: Model) -> str:
    return (
        f"The outputs {', '.join(model.forgotten)} hold Python functions, which a saved model "
        "cannot remember. Pass them again."
    )


def chosen(model: Model, outputs: object) -> dict[str, Output]:
    """The outputs by name. By default they are those that the model was trained for."""
    named = named_outputs(model.outputs if outputs is None else outputs)
    if outputs is None and model.forgotten:
        warn(_forgotten(model))
    if not named:
        raise InputError("Name what to study, as in outputs={'trace': outputs.Trace()}.")
    return named


def bind_many(
    model: Model, named: Mapping[str, Output], dims: Iterable[str], suffixes: Iterable[str]
) -> dict[str, OutputFunctional]:
    """Real outputs whose names leave room for the dataset's `dims` and a companion per suffix."""
    companions = [f"{name}_{suffix}" for suffix in suffixes for name in named]
    bound = bind_outputs(model, named, [*_OWN_NAMES, *dims, *companions])
    taken = "part" in named or any("part" in functional.dims for functional in bound.values())
    return {
        name: _Parts.of(functional, f"{name}_part" if taken else "part")
        if _is_complex(functional)
        else functional
        for name, functional in bound.items()
    }


def one_output(model: Model, output: object) -> tuple[str | None, Output]:
    """The user's name for a single output, if any, and itself. It may be one of the model's own."""
    name = output if isinstance(output, str) else None
    if output is None or isinstance(output, str):
        output = _remembered(model, output)
    if isinstance(output, Mapping):
        name = next(iter(output), None)
    if not isinstance(output, Mapping | list | tuple):
        output = {"this output": output}
    if len(named := named_outputs(output)) != 1:
        raise InputError(f"Give one output here, not {len(named)}.")
    return name, next(iter(named.values()))


def bind_one(model: Model, output: object) -> tuple[str, Output, OutputFunctional]:
    """What to call an output that is one real number, itself and its functional."""
    name, one = one_output(model, output)
    functional = model.functional(one)
    if _is_complex(functional):
        raise InputError(
            "The output must be one real number, but is complex, and so has no order. "
            "For the least stable pole use outputs.StabilityMargin."
        )
    if math.prod(functional.shape) != 1:
        raise InputError(
            f"The output must be one number, but has the dimensions {dict(functional.dims)}. "
            "Ask for one entry, as by one row of C, or combine them with outputs.Custom."
        )
    return name or functional.attrs["long_name"], one, functional


def _remembered(model: Model, name: str | None) -> Output:
    if name in model.forgotten:
        raise InputError(_forgotten(model))
    if name is not None and model.outputs:
        return model.outputs[one_of(name, model.outputs, "output")]
    if name in model.parameters:
        raise InputError(f"{name} is a parameter. As an output, it is lambda X: X.point[{name!r}].")
    single = [n for n, o in model.outputs.items() if math.prod(model.functional(o).shape) == 1]
    if len(single) != 1 or model.forgotten:
        known = f" Or name one that the model was trained for: {', '.join(single)}." * bool(single)
        raise InputError(f"Give the output to study, such as outputs.Trace().{known}")
    return model.outputs[single[0]]


def point_cost(solver: OnlineSolver, functionals: Iterable[OutputFunctional]) -> int:
    """The numbers per point that solving and evaluating hold."""
    return max([solver.cost, *(functional.cost for functional in functionals)])


def rows(values: Array) -> Array:
    """An output's values with a point a column, so that sums and sorts run along memory."""
    return np.ascontiguousarray(values.reshape(len(values), -1).T)


def assess(functional: OutputFunctional, answers: Answers) -> tuple[Array, Array]:
    """The `rows` of an output and of its estimated error, which is infinite where unknown."""
    values, errors = map(rows, functional.assess(answers))
    return values, np.where(np.isnan(errors), np.inf, errors)


def finite(values: Array) -> Mask:
    """Which points, along the last axis, have only finite values."""
    return np.asarray(np.isfinite(values).reshape(-1, values.shape[-1]).all(axis=0))


def narrowed(
    good: Mask, parts: Iterable[tuple[int, slice]]
) -> Iterator[tuple[int, slice | Indices]]:
    """Each part of a block at its `good` points, if it has any."""
    for k, part in parts:
        if good[part].all():
            yield k, part
        elif good[part].any():
            yield k, part.start + np.flatnonzero(good[part])


def labels(dim: str, names: Iterable[str]) -> xr.Variable:
    """A coordinate of strings, in the one type that both Zarr and netCDF have a standard for."""
    return xr.Variable(dim, np.array(list(names), dtype=object))


def scalar(value: float, long_name: str, **attrs: int) -> xr.Variable:
    """A single labelled number without units."""
    return xr.Variable((), value, {"long_name": long_name, "units": "1"} | attrs)
