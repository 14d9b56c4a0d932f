"""Mapping a model over a set of points, into a labelled dataset."""

from __future__ import annotations

import xarray as xr

from opinf_dask.errors import warn
from opinf_dask.models.advice import suggest_emulator
from opinf_dask.models.kinds import as_model
from opinf_dask.models.model import Model
from opinf_dask.outputs.base import named_outputs
from opinf_dask.parameters.coefficients import factors_of
from opinf_dask.parameters.functions import ignored_defaults
from opinf_dask.parameters.points import as_points
from opinf_dask.problems.problem import Problem
from opinf_dask.storage.stores import StoreLike
from opinf_dask.sweeps.blocks import Layout
from opinf_dask.sweeps.fields import PARAMETER, bind_outputs, fields, own_axes, with_gradients
from opinf_dask.sweeps.functions import with_frozen_functions
from opinf_dask.sweeps.identity import code_record
from opinf_dask.sweeps.lazy import lazy_variables
from opinf_dask.sweeps.results import write_results


def sweep(
    model: Model | Problem,
    points: object,
    outputs: object = None,
    store: StoreLike | None = None,
    *,
    coefficients: bool = True,
    gradients: bool = False,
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
    gradients
        Whether to add each output's derivatives as ``NAME_gradient``, along ``parameter``.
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

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov.controllability([["-k"]], [[1]])
    >>> results = od.sweep(problem, od.grid(k=[-1, 1, 2]), {"variance": od.outputs.Trace()})
    >>> results.variance.values, results.status.values.tolist()
    (array([ nan, 0.5 , 0.25]), [16, 0, 0])
    """
    model = as_model(model)
    if outputs is None:
        outputs = model.outputs
        if model.forgotten:
            warn(
                f"The outputs {', '.join(model.forgotten)} hold Python functions, which a saved "
                "model cannot remember. Pass them again with outputs=."
            )
    points = as_points(points)
    given = [] if model.problem is None else model.problem.coefficients
    for name in ignored_defaults(given, points.variables):
        warn(
            f"The points' {name!r} is ignored: a function takes it with a default value, which it "
            "keeps. To vary it, remove the default, or name it in parameters=."
        )
    layout = Layout.of(points, model.parameters)
    suggest_emulator(model, layout.size)
    if layout.variables and any(factor.is_function for factor in factors_of(given)):
        model = model.near(layout.some_points(4))  # so that they are called at swept points only
    taken = [*layout.sizes, *layout.variables, *layout.labels]
    functionals = bind_outputs(model, outputs, [*taken, *[PARAMETER] * gradients])
    found = fields(model.solver, functionals, coefficients, taken)
    if gradients:
        found = with_gradients(found, model, functionals, taken)
    labels = {name: label for name, label in layout.labels.items() if name not in found}
    coords = layout.variables | labels | own_axes(found.values())
    if store is not None:
        code = code_record(model, named_outputs(outputs))
        return write_results(model, layout, found, coords, code, store, overwrite, progress)
    solver, found = with_frozen_functions((model.solver.for_points(layout.size), found))
    return xr.Dataset(lazy_variables(solver, layout, found), coords, model.provenance)
