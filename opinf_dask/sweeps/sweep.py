"""Mapping a model over a set of points, into a labelled dataset."""

from __future__ import annotations

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from opinf_dask._version import __version__
from opinf_dask.clusters.execution import share, token
from opinf_dask.common.checks import instance
from opinf_dask.models.model import Model
from opinf_dask.models.storage import model_hash
from opinf_dask.models.surrogate import Surrogate
from opinf_dask.storage.stores import StoreLike
from opinf_dask.sweeps.binding import bind_outputs
from opinf_dask.sweeps.blocks import (
    Block,
    Field,
    Layout,
    block_points,
    counted_axes,
    fields,
    solve_block,
    solve_cost,
)
from opinf_dask.sweeps.results import write_results


def sweep(
    model: Model,
    points: Any,
    outputs: Any = None,
    store: StoreLike | None = None,
    *,
    coefficients: bool = True,
    overwrite: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Evaluate a model at any number of points.

    Parameters
    ----------
    model
        From `fit`, `train` or `load_model`.
    points
        From `grid`, `points` or ``parameters.sample``, or any Dataset with a variable per
        parameter. Those may be Dask arrays.
    outputs
        ``{name: output}``, with outputs from `opinf_dask.outputs` or functions of the solution.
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
        Lazy: each output, ``coefficients``, ``error_estimate``, ``status``, and ``residual`` if the
        matrices were known. A failed point is NaN, and its ``status`` says why.
    """
    instance(model, Model, "model", "fit, train or load_model")
    layout = Layout.of(points, model.parameters)
    evaluators = bind_outputs(model, outputs, [*layout.sizes, *layout.variables, *layout.labels])
    found = fields(model.surrogate, evaluators, coefficients)
    if store is not None:
        return write_results(model, layout, found, provenance(model), store, overwrite, progress)
    variables = _lazy_variables(model.surrogate, layout, found)
    labels = {name: label for name, label in layout.labels.items() if name not in found}
    coords = layout.variables | labels | counted_axes(found.values())
    return xr.Dataset(variables, coords, provenance(model))


def provenance(model: Model) -> dict[str, Any]:
    """Attributes that say where results come from, in types that netCDF can hold."""
    attrs = {
        "source": f"opinf-dask {__version__}",
        "equation": model.lineage.equation,
        "method": model.method,
        "rank": model.rank,
        "snapshots": len(model.data.table),
        "held_out_error": model.held_out_error,
        "trained_domain": repr(model.parameters),
        "model_hash": model_hash(model),
    }
    if model.history is not None:
        attrs |= {"tol": model.history.attrs["tol"], "converged": int(bool(model.converged))}
    return attrs


def _apply(field: Field, block: Block) -> Any:
    return field(block)


def _lazy_variables(
    surrogate: Surrogate, layout: Layout, found: dict[str, Field]
) -> dict[str, xr.Variable]:
    """One task per block solves, and one per variable follows, so only what is asked for runs."""
    shared, axes = share(surrogate), tuple(range(len(layout.sizes)))
    solved: dict[int, Any] = {}
    variables = {}
    for name, field in found.items():
        # A bulky output has small blocks of its own, and leaves the others' large.
        size = block_points(max(solve_cost(surrogate), field.cost))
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
