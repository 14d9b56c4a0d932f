"""Sets of parameter points, which are xarray Datasets."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from opinf_dask.common.arrays import Array
from opinf_dask.errors import InputError
from opinf_dask.parameters.parameters import CASE, Parameters, is_name
from opinf_dask.parameters.units import require_units

# NumPy broadcasts arrays of at most this many dimensions.
_MOST_AXES = 32


def _require_few(axes: int) -> None:
    if axes > _MOST_AXES:
        raise InputError(
            f"A grid can have {_MOST_AXES} axes, and this has {axes}. Fix some parameters with a "
            "single number each, or use scattered points, from points(...) or parameters.sample(n)."
        )


def _variable(name: str, values: Any, dimension: str) -> xr.Variable:
    attrs = getattr(values, "attrs", {})
    if name == CASE and (is_name(values) or _is_text(values)):
        names = np.asarray(values).astype(str).astype(object)
        return xr.Variable((dimension,) * names.ndim, names, attrs)
    data = values.data if isinstance(values, xr.DataArray | xr.Variable) else values
    lazy = hasattr(data, "dask")
    try:
        data = data if lazy else np.asarray(data)
    except ValueError as error:
        raise InputError(f"The values of {name!r} must be a flat list of numbers.") from error
    if data.dtype.kind == "O" and all(isinstance(item, Real) for item in data.flat):
        data = data.astype(np.float64)
    if data.dtype.kind not in "fiu" or data.ndim > 1 or data.size == 0:
        raise InputError(
            f"The values of {name!r} must be a number or a non-empty flat list of real numbers, "
            f"but have type {data.dtype} and shape {data.shape}."
        )
    if lazy and np.isnan(data.size):
        raise InputError(
            f"The length of {name!r} is unknown. Call .compute_chunk_sizes() on the Dask array."
        )
    data = data.astype(np.float64, copy=False)
    if not lazy and not np.isfinite(data).all():
        raise InputError(f"The values of {name!r} include NaN or infinity. Remove those points.")
    return xr.Variable((dimension,) * data.ndim, data, attrs)


def grid(**axes: object) -> xr.Dataset:
    """Every combination of the given values, with one dimension per parameter.

    Only the axes are held in memory. A single number fixes its parameter and adds no dimension.

    Examples
    --------
    >>> dict(grid(mu=[0.5, 1.0, 2.0], nu=[1, 10]).sizes)
    {'mu': 3, 'nu': 2}
    """
    if not axes:
        raise InputError("A grid needs an axis, as in grid(mu=[0.5, 1, 2]).")
    variables = {name: _variable(name, v, name) for name, v in axes.items()}
    _require_few(sum(variable.ndim for variable in variables.values()))
    return xr.Dataset(coords=variables)


def points(**columns: object) -> xr.Dataset:
    """Scattered points along the dimension ``sample``, from columns of equal length.

    Columns may be Dask arrays. A single number holds for every point.

    Examples
    --------
    >>> dict(points(mu=[0.5, 1.0, 2.0], nu=[1, 10, 100]).sizes)
    {'sample': 3}
    """
    if not columns:
        raise InputError("Points need a column, as in points(mu=[0.5, 1, 2]).")
    variables = {name: _variable(name, v, "sample") for name, v in columns.items()}
    lengths = {name: v.size for name, v in variables.items() if v.ndim}
    if len(set(lengths.values())) > 1:
        raise InputError(
            f"The columns differ in length: {lengths}. For every combination use grid instead."
        )
    sizes = {"sample": max(lengths.values(), default=1)}
    return xr.Dataset({name: v if v.ndim else v.set_dims(sizes) for name, v in variables.items()})


def _is_text(values: object) -> bool:
    """Whether a column holds labels, such as names of cases or dates, and not numbers."""
    if hasattr(values, "dask") or isinstance(values, str):
        return False
    try:
        array = np.asarray(values)
    except ValueError:
        return False
    if array.dtype.kind == "O":
        return array.ndim == 1 and not all(isinstance(item, Real) for item in array)
    return array.ndim == 1 and array.dtype.kind in "USbMm"


def _text(values: object) -> Array:
    array = np.asarray(values)
    return array if array.dtype.kind in "bMm" else np.array(list(map(str, array)), dtype=object)


def as_points(given: Any) -> xr.Dataset:
    """Accept a Dataset, or columns by name such as a DataFrame's, whose text become labels."""
    if isinstance(given, xr.Dataset):
        return given
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        columns = {str(name): given[name] for name in given}
        labels = {name: _text(values) for name, values in columns.items() if _is_text(values)}
        found = points(**{name: v for name, v in columns.items() if name not in labels})
        for name, text in labels.items():
            if len(text) != found.sizes["sample"]:
                raise InputError(
                    f"The column {name!r} has {len(text)} entries, and the others "
                    f"{found.sizes['sample']}."
                )
        return found.assign_coords({name: ("sample", text) for name, text in labels.items()})
    raise InputError(
        f"Points must be an xarray Dataset, not a {type(given).__name__}. "
        "Make one with grid(...), points(...) or problem.parameters.sample(n)."
    )


def parameter_variables(given: xr.Dataset, parameters: Parameters) -> list[xr.Variable]:
    """The variable of each parameter, in the parameters' order."""
    names = parameters.match(given.variables, extra=True)
    variables = [
        xr.Variable(v.dims, p.numbered(v.values)) if p.names and v.dtype.kind in "OUS" else v
        for v, p in zip((given.variables[name] for name in names), parameters.values(), strict=True)
    ]
    for name, variable, parameter in zip(names, variables, parameters.values(), strict=True):
        require_units(str(name), variable.attrs.get("units"), parameter.units)
        if variable.dtype.kind not in "fiu":
            kind = "text" if variable.dtype.kind in "OUS" else variable.dtype
            raise InputError(f"The values of {name!r} must be real numbers, not {kind}.")
        if variable.size == 0:
            raise InputError(f"There are no points: {name!r} is empty.")
    _require_few(len({dimension for variable in variables for dimension in variable.dims}))
    # An axis that nothing depends on is a mistyped or forgotten parameter, not a label.
    # One that other variables lie along, such as the modes of an earlier sweep, is theirs.
    others = [given.variables[name] for name in given.data_vars]
    used = {dimension for variable in variables + others for dimension in variable.dims}
    for dimension in given.indexes:
        if dimension in given.dims and dimension not in used:
            raise InputError(
                f"The points have an axis {dimension!r}, which is not a parameter. "
                f"The parameters are: {', '.join(parameters)}."
            )
    return variables


def as_table(given: object, parameters: Parameters) -> Array:
    """Load a small set of points as a table. A grid is flattened with its last axis fastest."""
    if not parameters:
        raise InputError("This problem has no parameters. Solve it once with problem.solve().")
    dataset = as_points(given)
    variables = parameter_variables(dataset, parameters)
    sizes = {d: n for d, n in dataset.sizes.items() if any(d in v.dims for v in variables)}
    table = np.column_stack([v.set_dims(sizes).values.ravel() for v in variables]).astype(float)
    if not np.isfinite(table).all():
        row = int(np.flatnonzero(~np.isfinite(table).all(axis=1))[0])
        raise InputError(f"Point {row} ({parameters.label(table[row])}) is not finite. Remove it.")
    return table + 0.0  # so that -0.0 and 0.0 are the same point
