"""From the outputs that a user names to evaluators for one model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from opinf_dask.common.arrays import Array
from opinf_dask.errors import InputError
from opinf_dask.models.model import Model
from opinf_dask.outputs.evaluators import Evaluator, Span
from opinf_dask.outputs.kinds import Custom, Output
from opinf_dask.parameters.parameters import RESERVED
from opinf_dask.problems.solution import Solution


def named_outputs(outputs: Any) -> dict[str, Output]:
    """Accept outputs by name, a list of them, one, or None. Unnamed ones go by their class."""
    if not isinstance(outputs, Mapping):
        listed = outputs if isinstance(outputs, list | tuple) else [outputs] * (outputs is not None)
        outputs = {getattr(o, "__name__", type(o).__name__).lower(): o for o in listed}
        if len(outputs) < len(listed):
            raise InputError(
                "Two outputs are of one kind. Name them: outputs={'a': ..., 'b': ...}."
            )
    named = {}
    for name, output in outputs.items():
        if isinstance(output, type):
            raise InputError(f"The output {name!r} is a class. Call it: {output.__name__}(...).")
        if not isinstance(output, Output) and not callable(output):
            raise InputError(
                f"The output {name!r} is {output!r}. Use one from opinf_dask.outputs, such as "
                "outputs.Trace(), or a function of the solution."
            )
        if (
            not isinstance(name, str)
            or not name.strip(".")
            or name.startswith("__")
            or set(name) & set("/\\")
            or name == "zarr.json"
        ):
            raise InputError(f"{name!r} cannot name a variable. Use letters, digits and _.")
        named[name] = output if isinstance(output, Output) else Custom(output)
    return named


def bind_outputs(model: Model, outputs: Any, taken: Iterable[Any] = ()) -> dict[str, Evaluator]:
    """Reduce each output on the model's modes.

    Output names must be free. A dimension whose name is in `taken`, or is in use with another size,
    gets its output's name as a prefix.
    """
    named, used = named_outputs(outputs), {*RESERVED, *model.parameters, *taken}
    if clashes := sorted(used & set(named)):
        raise InputError(
            f"The name {clashes[0]!r} is already used in the results. Rename that output."
        )
    span, bound = Span.of(model), {}
    sizes: dict[str, int] = {}
    for name, output in named.items():
        evaluator, dims = output._reduce(span), {}
        for dim, size in evaluator.dims.items():
            free = dim not in used and dim not in named and sizes.setdefault(dim, size) == size
            dims[dim if free else f"{name}_{dim}"] = size
        attrs = {"long_name": output.long_name or output._label}
        attrs |= {} if output.units is None else {"units": output.units}
        bound[name] = replace(evaluator, dims=dims, attrs=attrs)
    return bound


def exact_value(output: Output, solution: Solution, model: Model) -> Array:
    """An output of a full-order solution of the model's problem."""
    span = Span.around(solution, model)
    return output._reduce(span)(span.x, span.table)[0]
