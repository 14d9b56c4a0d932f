"""Curves and maps of a sweep's variables."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from opinf_dask.common.checks import one_of
from opinf_dask.common.status import FAILED, OUTSIDE
from opinf_dask.errors import InputError
from opinf_dask.plots import thinning
from opinf_dask.plots.axes import (
    AMBER,
    RED,
    axes,
    axis_label,
    legend,
    literal,
    mark_on_edge,
    nearest,
    parameter_axis,
    positive,
    subtitle,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS, _MAP_POINTS, _SCATTERED_POINTS = 10_000, 400**2, 4000
_MOST_LINES = 10
_OUTSIDE_LABEL = "outside the trained domain"


@dataclass(frozen=True, eq=False)
class _Slice:
    """What a plot shows of a sweep. `others` are the parameters that vary unseen."""

    values: xr.DataArray
    status: xr.DataArray
    remarks: tuple[str, ...]
    others: list[str]


def response_curve(
    results: xr.Dataset,
    name: str,
    x: str | None = None,
    *,
    at: Mapping[str, float] | None = None,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One variable of a sweep against one parameter, with failed and outside points marked.

    A grid gives a line, and scattered points give dots. An output of up to ten components gives one
    line for each. A large sweep is thinned first, and the title says so.

    Parameters
    ----------
    results
        From `sweep` or `open_results`, lazy or not.
    name
        An output, ``"error_estimate"`` or ``"residual"``.
    x
        The parameter. By default the first that varies.
    at
        Values for the other axes, of which the nearest is taken. By default a grid is cut through
        its middle, and an output with many components is shown by its first.
    log
        Whether the values go on a logarithmic scale. By default errors do, and positive values that
        span over three decades.
    """
    (x,) = _parameters(results, name, [x])
    part, ax = _slice(results, name, [x], at), axes(ax)
    dims = part.values[x].dims
    places = part.values[x].values.ravel()
    order = np.argsort(places, kind="stable")
    places, status = places[order], part.status.transpose(*dims).values.ravel()[order]
    values = part.values.transpose(*dims, ...).values.reshape(len(order), -1)[order]
    if _wants_log(name, values, log):
        ax.set_yscale("log")
        shown = positive(values)
    else:
        shown = values
    style = "." if part.others else ".-" if len(places) <= 50 else "-"
    size = 2.5 if len(places) > 300 else 6
    for column, label in zip(shown.T, _components(part.values, dims), strict=True):
        ax.plot(places, column, style, markersize=size, label=label)
    outside, failed = (status & OUTSIDE) > 0, (status & FAILED) > 0
    if outside.any() and part.others:
        dots = np.repeat(places[outside], shown.shape[1]), shown[outside].ravel()
        ax.plot(*dots, ".", color=AMBER, markersize=size + 1, label=_OUTSIDE_LABEL)
    elif outside.any():
        _shade(ax, places, outside)
    mark_on_edge(ax, places[failed], "failed", top=False)
    mark_on_edge(ax, places[np.isinf(values).any(axis=1)], "infinite")
    parameter_axis(ax, "x", _scale(results, x, places), places)
    ax.set_xlabel(axis_label(x, results[x].attrs))
    ax.set_ylabel(axis_label(name, results[name].attrs))
    ax.grid(alpha=0.25)
    subtitle(ax, *part.remarks)
    legend(ax)
    return ax


def response_map(
    results: xr.Dataset,
    name: str,
    x: str | None = None,
    y: str | None = None,
    *,
    at: Mapping[str, float] | None = None,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One variable of a sweep over two parameters, with failed and outside points marked.

    A grid gives an image, and scattered points give coloured dots. `x` and `y` are by default the
    first two parameters that vary. The other arguments are those of `response_curve`.
    """
    x, y = _parameters(results, name, [x, y])
    part, ax = _slice(results, name, [x, y], at), axes(ax)
    gridded = part.values.ndim == 2 and part.values[x].ndim == part.values[y].ndim == 1
    values, status = part.values, part.status
    if gridded:
        dims = (*values[y].dims, *values[x].dims)
        values, status = (v.sortby([x, y]).transpose(*dims) for v in (values, status))
    across, up = (values[n].broadcast_like(values).transpose(*values.dims).values for n in (x, y))
    colors, flags = values.values, status.transpose(*values.dims).values
    logarithmic = _wants_log(name, colors, log)
    shown = positive(colors) if logarithmic else np.where(np.isinf(colors), np.nan, colors)
    style: Any = {"norm": "log", "cmap": "magma"} if logarithmic else {}
    scales = _scale(results, x, across), _scale(results, y, up)
    parameter_axis(ax, "x", scales[0], across)
    parameter_axis(ax, "y", scales[1], up)
    outside = (flags & OUTSIDE) > 0
    if gridded:
        edges = _edges(across[0], scales[0]), _edges(up[:, 0], scales[1])
        image: Any = ax.pcolormesh(*edges, shown, rasterized=True, **style)
        _veil(ax, edges, outside, "white", 0.55, _OUTSIDE_LABEL)
    else:
        size = 6 if shown.size > 500 else 24
        image = ax.scatter(across, up, size, shown, linewidths=0, **style)
        if outside.any():
            ring: Any = {"facecolor": "none", "edgecolor": "black", "linewidth": 0.5}
            ax.scatter(across[outside], up[outside], 2 * size, label=_OUTSIDE_LABEL, **ring)
    failed = (flags & FAILED) > 0
    for where, color, label in ((failed, RED, "failed"), (np.isinf(colors), "0.5", "infinite")):
        if gridded and where.sum() > 100:
            _veil(ax, edges, where, color, 1.0, label)
        elif where.any():  # a few cells would be too small to see
            ax.plot(across[where], up[where], "x", color=color, label=label, zorder=4)
    if np.isfinite(shown).any():
        ax.figure.colorbar(image, ax=ax, label=axis_label(name, results[name].attrs))
    ax.set_xlabel(axis_label(x, results[x].attrs))
    ax.set_ylabel(axis_label(y, results[y].attrs))
    subtitle(ax, *part.remarks)
    legend(ax, loc="upper left", facecolor="0.85")
    return ax


def varying(results: xr.Dataset) -> list[str]:
    """The parameters that take more than one value. Those too large to look at count too."""
    coords = {name: results.variables[name] for name in thinning.parameter_names(results)}
    return [n for n, v in coords.items() if v.size > thinning.FEW_POINTS or np.ptp(v.values) > 0]


def points_shown(results: xr.Dataset, shown: list[str]) -> int:
    """How many points a plot over these parameters has room for."""
    if len({results[n].dims for n in shown}) < len(shown) or _others(results, shown):
        return _SCATTERED_POINTS
    return _CURVE_POINTS if len(shown) == 1 else _MAP_POINTS


def _others(results: xr.Dataset, shown: list[str]) -> list[str]:
    kept = {dim for n in shown for dim in results[n].dims}
    return [n for n in varying(results) if n not in shown and set(results[n].dims) & kept]


def subsample(drawn: int, total: int) -> str:
    """What a title says of thinning."""
    return f"subsample: {drawn:,} of {total:,} points" if drawn < total else ""


def _parameters(results: Any, name: str, given: list[str | None]) -> list[str]:
    if not isinstance(results, xr.Dataset):
        raise InputError(
            f"results must be the Dataset from sweep or open_results, not a "
            f"{type(results).__name__}. Pass all of it and a name, as in (results, 'trace')."
        )
    one_of(name, [str(variable) for variable in results.data_vars], "variable")
    known = [n for n in varying(results) if set(results[n].dims) <= set(results[name].dims)]
    if len(known) < len(given):
        raise InputError(
            f"This plot needs {len(given)} of the parameters to vary, and {name!r} varies along "
            f"{', '.join(known) or 'none'}. " + ("Use response_curve." if known else "Sweep more.")
        )
    chosen = [one_of(n, known, "varying parameter") for n in given if n is not None]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"x and y are both {chosen[0]!r}. Choose two different parameters.")
    spare = (n for n in known if n not in chosen)
    return [next(spare) if n is None else n for n in given]


def _slice(results: xr.Dataset, name: str, shown: list[str], at: Any) -> _Slice:
    variable, points = results[name], thinning.point_dims(results)
    kept = {dim for n in shown for dim in results[n].dims}
    free = [dim for dim in variable.dims if dim not in kept]
    fixed = nearest(results, free, at)
    own = [dim for dim in free if dim not in points and dim not in fixed]
    as_lines = len(shown) == 1 and math.prod(results.sizes[dim] for dim in own) <= _MOST_LINES
    for dim in free:
        if dim not in fixed and not (as_lines and dim in own):
            fixed[dim] = results.sizes[dim] // 2 if dim in points else 0
    names = list(dict.fromkeys([name, *["status"] * ("status" in results)]))
    part = thinning.thin(results, names, fixed, points_shown(results, shown))
    if "status" not in part:
        first = part[name].isel({dim: 0 for dim in part[name].dims if dim not in kept}, drop=True)
        part["status"] = xr.zeros_like(first, "uint8")
    others = _others(results, shown)
    constant = [n for n in thinning.parameter_names(results) if n not in (*shown, *others)]
    cut = [f"{n} = {part[n].values.flat[0]:.4g}" for n in constant if n in part.coords]
    cut += [f"{dim} {results[dim].values[i]}" for dim, i in fixed.items() if dim not in points]
    cut += [f"also varying: {', '.join(others)}"] * bool(others)
    drawn, total = (math.prod(ds.sizes[dim] for dim in kept) for ds in (part, results))
    remarks = ", ".join(cut), subsample(drawn, total)
    return _Slice(part[name], part["status"].astype("uint8"), remarks, others)


def _components(values: xr.DataArray, dims: tuple[Hashable, ...]) -> list[str | None]:
    own = [dim for dim in values.dims if dim not in dims]
    return [
        literal(", ".join(f"{d} {values[d].values[i]}" for d, i in zip(own, index, strict=True)))
        or None
        for index in np.ndindex(*(values.sizes[dim] for dim in own))
    ]


def _wants_log(name: str, values: Any, log: bool | None) -> bool:
    finite = values[np.isfinite(values)]
    if log and finite.size and not (finite > 0).any():
        raise InputError(f"{name!r} has no positive value for a logarithmic scale. Use log=False.")
    if not (finite > 0).any():
        return False
    if log is None:
        return name in thinning.RELATIVE or bool(finite.max() > 1e3 * finite.min() > 0)
    return log


def _scale(results: xr.Dataset, name: str, places: Any) -> str:
    return "log" if thinning.is_logarithmic(results, name) and places.min() > 0 else "linear"


def _edges(centres: Any, scale: str) -> Any:
    """The borders of the cells around rising values. The outer cells end at their value."""
    low, high = centres[:-1].astype(float), centres[1:].astype(float)
    middles = np.sqrt(low) * np.sqrt(high) if scale == "log" else (low + high) / 2
    return np.concatenate([centres[:1], middles, centres[-1:]])


def _shade(ax: Axes, places: Any, where: Any) -> None:
    edges, steps = _edges(places, "linear"), np.diff(where.astype(int), prepend=0, append=0)
    for i, span in enumerate(zip(edges[steps > 0], edges[steps < 0], strict=True)):
        label = None if i else _OUTSIDE_LABEL
        ax.axvspan(*span, color=AMBER, alpha=0.2, linewidth=0, label=label)


def _veil(
    ax: Axes, edges: tuple[Any, Any], where: Any, color: str, alpha: float, label: str
) -> None:
    from matplotlib.colors import ListedColormap

    if where.any():
        cells = np.ma.masked_array(np.ones(where.shape), ~where)
        ax.pcolormesh(*edges, cells, cmap=ListedColormap([color]), alpha=alpha, rasterized=True)
        ax.fill([], [], color=color, alpha=max(alpha, 0.9), label=label)  # for the legend
