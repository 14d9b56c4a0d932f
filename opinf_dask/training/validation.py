"""Measuring a model against full-order solutions."""

from __future__ import annotations

from typing import Any

import dask
import numpy as np
import xarray as xr

from opinf_dask.bases.basis import Basis
from opinf_dask.clusters.execution import compute, share
from opinf_dask.common.arrays import Array
from opinf_dask.common.checks import instance
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import InputError
from opinf_dask.models.model import Model
from opinf_dask.models.surrogate import STATUS_ATTRS
from opinf_dask.snapshots.shelf import Record, Shelf
from opinf_dask.snapshots.snapshots import Snapshots


def _measure(basis: Basis, shelf: Shelf, index: int, record: Record, x: Array) -> Any:
    assert basis.encoding is not None
    with serial_blas():
        if shelf.dense and basis.encoding.frame is None:
            vector, lost = shelf.rows([index], slice(None))[0], 0.0
        else:
            vector, lost = basis.encoding.encode(shelf.read(index, record))
        best = vector @ basis.modes
        floor = np.hypot(np.linalg.norm(vector - basis.modes @ best), lost)
    return np.array([np.hypot(floor, np.linalg.norm(x - best)), floor]) / (record.norm or 1.0)


def measure(basis: Basis, snapshots: Snapshots, x: Array) -> tuple[Array, Array]:
    """The relative errors of coordinates `x` against the snapshots, and of their projections."""
    shared = share(basis), share(snapshots.shelf)
    tasks = (
        dask.delayed(_measure)(*shared, index, share(record), row)
        for (index, record), row in zip(snapshots.samples, x, strict=True)
    )
    errors, floors = np.array(compute(*tasks)).T
    return errors, floors


def validate(model: Model, snapshots: Snapshots) -> xr.Dataset:
    """Compare a model with snapshots, best ones that it was not trained on.

    Returns
    -------
    xarray.Dataset
        By ``sample``: the relative Frobenius ``error``, the ``projection_error`` that no model on
        this basis can beat, and the model's own ``error_estimate`` and ``status``. Both errors
        include what a low-rank frame cut off. ``error`` is infinite where the model fails.
    """
    instance(model, Model, "model", "fit, train or load_model")
    instance(
        snapshots, Snapshots, "snapshots", "solve_snapshots, open_snapshots or import_snapshots"
    )
    snapshots.require_some()
    _require_same_problem(model, snapshots)
    order = [snapshots.parameters.symbols.index(symbol) for symbol in model.parameters.symbols]
    state = model.surrogate.solve(snapshots.table[:, order])
    errors, floors = measure(model.basis, snapshots, state.x)
    variables = {
        "error": (np.where(np.isnan(errors), np.inf, errors), {"long_name": "relative error"}),
        "projection_error": (floors, {"long_name": "relative projection error"}),
        "error_estimate": (
            model.surrogate.estimate(state),
            {"long_name": "estimated relative error"},
        ),
        "status": (state.status, STATUS_ATTRS),
    }
    points = snapshots.points.data_vars
    return xr.Dataset(
        {name: ("sample", *entry) for name, entry in variables.items()},
        {f"{name}_" if name in variables else name: values for name, values in points.items()},
        {"rank": model.rank, "method": model.method},
    )


def _require_same_problem(model: Model, snapshots: Snapshots) -> None:
    origin, difference = snapshots.origin, None
    # Imported solutions carry no matrices to compare.
    comparable = "imported" not in (origin.equation, model.lineage.equation)
    if origin.shape != model.shape:
        difference = f"they have shape {origin.shape}, and the model's solutions {model.shape}"
    elif set(origin.parameters.symbols) != set(model.parameters.symbols):
        difference = f"their parameters are {list(origin.parameters)}, not {list(model.parameters)}"
    elif comparable and origin.equation != model.lineage.equation:
        difference = f"they solve {origin.equation}, and the model {model.lineage.equation}"
    if difference:
        raise InputError(
            f"The snapshots belong to another problem: {difference}. Solve the model's own."
        )
