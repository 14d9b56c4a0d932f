"""Outputs of several entries, such as a gain, at the middle of a sweep."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from opinf_dask.clusters.execution import compute
from opinf_dask.plots import thinning
from opinf_dask.plots.axes import LOGARITHMIC, axis_label, describe, literal, whole_ticks
from opinf_dask.plots.entries import entry_name, own_dims, positions
from opinf_dask.reports.content import Table, error, number, quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A table of more entries or columns would not fit the page.
MOST_ENTRIES, _MOST_COLUMNS = 600, 8
# The points that are read to find the middle, and one with a value near it. More take longer.
_SEARCHED, _FALLBACK = 2**16, 256
_CONVENTIONS: dict[tuple[str, ...], str] = {
    ("input", "state"): "u = −{}x",
    ("state", "output"): "the observer adds {}(y − Cx̂)",
}


def convention(dataset: xr.Dataset, name: str) -> str:
    """How a gain is applied. Empty for any other output."""
    axes = tuple(str(dim).removeprefix(f"{name}_") for dim in own_dims(dataset, name))
    return _CONVENTIONS.get(axes, "").format(name if len(name) == 1 else f"{name}·")


def nominal(results: xr.Dataset, name: str) -> xr.Dataset:
    """An output and its error at the point nearest to the median of each parameter.

    If it has no value there, a point nearby that has one takes its place.
    """
    names = [name, *filter(None, [thinning.error_name(results, name)]), "status"]
    (point,) = compute(results[names].isel(_middle(results)))
    if not point[name].isnull().all():
        return point
    some = thinning.thin(results, names, {}, _FALLBACK)
    gaps = xr.zeros_like(some["status"], float)
    for own in thinning.parameter_names(some):
        gaps = gaps + ((some[own] - float(point[own])) / (float(some[own].std()) or 1)) ** 2
    gaps = gaps.where(some[name].notnull().any(own_dims(some, name)), np.inf)
    nearest = np.unravel_index(gaps.values.argmin(), gaps.shape)
    return some.isel(dict(zip(gaps.dims, nearest, strict=True))) if gaps.min() < np.inf else point


def _middle(results: xr.Dataset) -> dict[Hashable, int]:
    position, parameters = {}, thinning.parameter_names(results)
    for dim, size in results["status"].sizes.items():
        columns = [results.variables[n] for n in parameters if results[n].dims == (dim,)]
        position[dim] = size // 2
        if columns and dim not in parameters:
            table = np.array(compute(*(column[:_SEARCHED].data for column in columns)))
            spread = np.subtract(*np.quantile(table, [0.9, 0.1], axis=1, keepdims=True))
            offsets = (table - np.median(table, axis=1, keepdims=True)) / (spread + (spread == 0))
            position[dim] = int(np.square(offsets).sum(axis=0).argmin())
    return position


def place(point: xr.Dataset, parameters: list[str]) -> str:
    """The parameters of one point of a sweep."""
    cases = [f"{n} = {point[n].item()}" for n in thinning.named_cases(point)]
    numbers = [f"{n} = {quantity(point[n])}" for n in parameters]
    return ", ".join([*cases, *numbers])


def caption(point: xr.Dataset, name: str) -> str:
    """Which output this is, where the `nominal` point lies, and how large the error is there."""
    where = place(point, thinning.parameter_names(point))
    text = describe(name, {"units": point[name].attrs.get("units")}) + f" at {where}"
    if rule := convention(point, name):
        text += f", where {rule}"
    if (own := thinning.error_name(point, name)) and not point[own].isnull().all():
        text += f" (estimated error at most {error(float(point[own].max()))})"
    return text


def curve(point: xr.Dataset, name: str, ax: Axes) -> None:
    """A vector against the positions of its entries, with its error as a band."""
    values = point[name].values
    ax.plot(values)
    if own := thinning.error_name(point, name):
        band = values - point[own].values, values + point[own].values
        ax.fill_between(np.arange(len(values)), *band, alpha=0.25, linewidth=0)
    if values.max() > LOGARITHMIC * values.min() > 0:
        ax.set_yscale("log")
    ax.set(xlabel=literal(point[name].dims[0]), ylabel=axis_label(name, point[name].attrs))
    whole_ticks(ax.xaxis)


def table(point: xr.Dataset, name: str) -> Table:
    """Every entry of an output at the `nominal` point."""
    values, dims, title = point[name], own_dims(point, name), caption(point, name)
    if len(dims) != 2:
        entries = positions(point, dims)
        rows = [[entry_name(point, name, at), number(values.isel(at).item())] for at in entries]
        return Table(title, [], rows)
    values = values.T if values.shape[1] > max(_MOST_COLUMNS, values.shape[0]) else values
    down, across = (list(map(str, values[dim].values)) for dim in values.dims)
    rows = [[label, *map(number, row)] for label, row in zip(down, values.values, strict=True)]
    return Table(title, [" \\ ".join(map(str, values.dims)), *across], rows)
