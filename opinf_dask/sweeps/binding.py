"""From the outputs that a user names to readings of one model."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace

from opinf_dask.errors import InputError
from opinf_dask.models.interface import Reading
from opinf_dask.models.model import Model
from opinf_dask.outputs.base import named_outputs
from opinf_dask.parameters.parameters import RESERVED


def bind_outputs(
    model: Model, outputs: object, taken: Iterable[Hashable] = ()
) -> dict[str, Reading]:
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
        reading, dims, labels = model.reading(output), {}, {}
        for dim, size in reading.dims.items():
            axis = size, reading.labels.get(dim)
            free = dim not in used and dim not in named and axes.setdefault(dim, axis) == axis
            dims[own := dim if free else f"{name}_{dim}"] = size
            if dim in reading.labels:
                labels[own] = reading.labels[dim]
        bound[name] = replace(reading, dims=dims, labels=labels)
    return bound
