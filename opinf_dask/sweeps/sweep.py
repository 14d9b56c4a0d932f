"""Mapping a model over a set of points, into a labelled dataset."""

from __future__ import annotations

import warnings

import dask.array as da
import numpy as np
import xarray as xr

from opinf_dask.clusters.execution import share, token
from opinf_dask.common.arrays import Array
from opinf_dask.errors import OpInfWarning
from opinf_dask.models.interface import Answerer
from opinf_dask.models.kinds import as_model
from opinf_dask.models.model import Model
from opinf_dask.problems.problem import Problem
from opinf_dask.storage.stores import StoreLike
from opinf_dask.sweeps.binding import bind_outputs
from opinf_dask.sweeps.blocks import (
    Block,
    Field,
    Layout,
    block_points,
    fields,
    own_axes,
    solve_block,
)
from opinf_dask.sweeps.results import write_results


def sweep(
    model: Model | Problem,
    points: object,
    outputs: object = None,
    store: StoreLike | None = None,
    *,
    coefficients: bool = True,
    overwrite: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Evaluate a model, or solve a problem exactly, at any number of points.

    Parameters
    ----------
    model
        From `fit`, `train` or `load_model`. Or a problem: small ones are solved in batches.
    points
        From `grid`, `points` or ``parameters.sample``, or any Dataset with a variable per
        parameter. Those may be Dask arrays.
    outputs
        ``{name: output}``, with outputs from `opinf_dask.outputs` or functions of the solution.
        By default, those that the model was trained for.
    store
        A path or URL to write the results to. Calling again resumes, and repairs damaged chunks.
    coefficients
        Whether to include the reduced coordinates, which are most of a stored sweep's size.
    overwrite
        Whether to replace another sweep's results in `store`.
    progress
        Whether to draw a bar while writing. By default it is drawn in a terminal or a notebook.

    Returns
    -------
    xarray.Dataset
        Lazy: each output ``NAME`` with its estimated absolute error ``NAME_error``, the relative
        ``error_estimate`` of X, ``status``, ``residual`` if the matrices are known, and
        ``coefficients`` if the model has modes. A point without a value is NaN, and its ``status``
        says why.
    """
    model = as_model(model)
    if outputs is None:
        outputs = model.outputs
        if model.forgotten:
            warnings.warn(
                f"The outputs {', '.join(model.forgotten)} hold Python functions, which a saved "
                "model cannot remember. Pass them again with outputs=.",
                OpInfWarning,
                stacklevel=2,
            )
    layout = Layout.of(points, model.parameters)
    taken = [*layout.sizes, *layout.variables, *layout.labels]
    found = fields(model.answerer, bind_outputs(model, outputs, taken), coefficients, taken)
    if store is not None:
        return write_results(model, layout, found, store, overwrite, progress)
    variables = _lazy_variables(model.answerer, layout, found)
    labels = {name: label for name, label in layout.labels.items() if name not in found}
    coords = layout.variables | labels | own_axes(found.values())
    return xr.Dataset(variables, coords, model.provenance)


def _apply(field: Field, block: Block) -> Array:
    return field(block)


def _lazy_variables(
    answerer: Answerer, layout: Layout, found: dict[str, Field]
) -> dict[str, xr.Variable]:
    """One task per block solves, and one per variable follows, so only what is asked for runs."""
    shared, axes = share(answerer), tuple(range(len(layout.sizes)))
    solved: dict[int, da.Array] = {}
    variables = {}
    for name, field in found.items():
        # A bulky output has small blocks of its own, and leaves the others' large.
        size = block_points(max(answerer.cost, field.cost))
        if size not in solved:
            chunks = layout.chunks(size)
            solved[size] = da.map_blocks(
                solve_block,
                shared,
                *layout.arrays(chunks),
                name=token("solve"),
                chunks=da.core.normalize_chunks(
                    tuple(chunks.values()), tuple(layout.sizes.values())
                ),
                meta=np.empty((0,) * len(axes), dtype=object),
            )
        own = dict(enumerate(field.dims.values(), start=len(axes)))
        array = da.blockwise(
            _apply,
            (*axes, *own),
            *(share(field), None, solved[size], axes),
            new_axes=own,
            name=token(name),
            meta=np.empty((0,) * (len(axes) + len(own)), dtype=field.dtype),
        )
        variables[name] = xr.Variable((*layout.sizes, *field.dims), array, dict(field.attrs))
    return variables
