"""Curves and maps of a sweep's variables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from opinf_dask.common.arrays import Array, Flags, Mask
from opinf_dask.common.status import FAILED, OUTSIDE, UNSTABLE
from opinf_dask.errors import InputError
from opinf_dask.plots import thinning
from opinf_dask.plots.axes import (
    AMBER,
    GREY,
    LOGARITHMIC,
    PINK,
    RED,
    axes,
    axis_label,
    bulk,
    keep_in_view,
    legend,
    literal,
    mark_on_edge,
    parameter_axis,
    positive,
    subtitle,
)
from opinf_dask.plots.cuts import Cut, chosen_parameters, is_discrete
from opinf_dask.plots.entries import At
from opinf_dask.statistics.digits import Digits, lacks_digits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OUTSIDE_LABEL, _NO_DIGIT = "outside the trained domain", "no correct digit"
_HATCHED: dict[str, Any] = {"hatch": "///", "edgecolor": "0.45", "linewidth": 0}
# An error below this share of a curve's height would hide behind its line.
_VISIBLE = 0.005
_POLE_POINTS, _POLE_DOTS = 1000, 20_000  # the most points and dots, chosen for legibility


def response_curve(
    results: xr.Dataset,
    name: str,
    x: str | None = None,
    *,
    at: At | None = None,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One variable of a sweep against one parameter, with its error and its doubtful points.

    A grid gives a line, and scattered points give dots. An output of up to ten entries gives one
    line for each. Its estimated error is drawn where it is large enough to see. Of complex poles
    the real part is drawn, or in discrete time the modulus.

    A sweep is first thinned to 10,000 points, or 4,000 if they are scattered, and the title says
    so. Of a stored grid, at most about 1 GB is read for each variable. Of a lazy sweep of over a
    million points, only those drawn are solved. After ``.sel`` or arithmetic it solves every block
    that the plot touches, so cut it with `at`.

    Parameters
    ----------
    results
        From `sweep` or `open_results`, lazy or not.
    name
        An output, its ``NAME_error``, ``"error_estimate"`` or ``"residual"``.
    x
        The parameter. By default the first that varies.
    at
        Values for the other axes, of which the nearest is taken, or labels. By default a grid is
        cut through its middle, and an output with many entries is shown by its first.
    log
        Whether the values go on a logarithmic scale. By default errors do, and positive values that
        span over three decades.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Riccati([[0, 1], ["-k", "-c"]], B=[[0], [1]], M=[[1, 0]])
    >>> results = od.sweep(problem, od.grid(k=[1, 2, 3], c=[1, 2]), {"K": od.outputs.Gain()})
    >>> ax = od.plots.response_curve(results, "K", "k", at={"c": 2})
    """
    (x,) = chosen_parameters(results, name, [x])
    cut, ax = Cut.of(results, name, [x], at), axes(ax)
    dims = cut.values[x].dims
    order = np.argsort(places := cut.values[x].values.ravel(), kind="stable")
    places, status = places[order], cut.status.transpose(*dims).values.ravel()[order]
    values, errors = (
        v.transpose(*dims, ...).values.reshape(len(order), -1)[order]
        for v in (cut.values, cut.errors)
    )
    shown = values
    if _wants_log(results, name, values, log):
        ax.set_yscale("log")
        shown = positive(values)
    style = "." if cut.others else ".-" if len(places) <= 50 else "-"
    size = 2.5 if len(places) > 300 else 6
    for column, entry in zip(shown.T, cut.entries, strict=True):
        ax.plot(places, column, style, markersize=size, label=literal(entry) or None)
    lines = ax.lines[-len(cut.entries) :]
    if flat := _around_constant(shown, errors):
        ax.set_ylim(flat)
    else:
        keep_in_view(ax, places, shown)
    _draw_errors(ax, places, shown, errors, [line.get_color() for line in lines], bool(cut.others))
    doubts = (status & OUTSIDE > 0, AMBER, _OUTSIDE_LABEL), _no_digit(values, errors, status)
    for where, color, label in doubts:
        if where.any() and cut.others:
            dots = np.repeat(places[where], shown.shape[1]), shown[where].ravel()
            ax.plot(*dots, ".", color=color, markersize=size + 1, label=label)
        else:
            _shade(ax, places, where, label, color=color, alpha=0.2, linewidth=0)
    if cut.others:
        mark_on_edge(ax, places[status & UNSTABLE > 0], "unstable", color=GREY, marker="|")
    else:
        _shade(ax, places, status & UNSTABLE > 0, "unstable", facecolor="0.9", zorder=0, **_HATCHED)
    mark_on_edge(ax, places[status & FAILED > 0], "failed", top=False)
    mark_on_edge(ax, places[np.isinf(values).any(axis=1)], "infinite")
    parameter_axis(ax, "x", _scale(results, x, places), places)
    ax.set_xlabel(axis_label(x, results[x].attrs))
    ax.set_ylabel(axis_label(name, cut.values.attrs))
    ax.grid(alpha=0.25)
    subtitle(ax, *cut.remarks)
    legend(ax)
    return ax


def _draw_errors(
    ax: Axes, places: Array, values: Array, errors: Array, colors: list[Any], dots: bool
) -> None:
    """Bands, or bars, that leave the limits of the axes to the values."""
    low, high = ax.get_ylim()
    height = values * np.log(high / low) if ax.get_yscale() == "log" else high - low
    if not (errors > _VISIBLE * height).any():
        return
    below, above = (np.clip(values + sign * errors, low, high) for sign in (-1, 1))
    for i, color in enumerate(colors):
        draw = ax.vlines if dots else ax.fill_between
        style = {"color": color, "alpha": 0.25, "label": None if i else "estimated error"}
        draw(places, below[:, i], above[:, i], linewidth=0.6 * dots, **style)
    ax.set_ylim(low, high)


def _around_constant(values: Array, errors: Array) -> tuple[float, float] | None:
    """Limits that do not magnify noise, if the values differ by no more than a small error."""
    if not (good := np.isfinite(values)).any():
        return None
    middle, spread = float(np.median(values[good])), np.ptp(values[good])
    if spread >= min(1e-4 * abs(middle), 2 * errors[good].max() + 1e-14 * abs(middle)):
        return None
    return middle - abs(middle) / 10, middle + abs(middle) / 10


def _no_digit(values: Array, errors: Array, status: Flags) -> tuple[Mask, str, str]:
    rows = values.reshape(status.size, -1), errors.reshape(status.size, -1), status.ravel()
    where = lacks_digits(*rows).reshape(status.shape) & (Digits.of(*rows).count > 0)
    return where, PINK, _NO_DIGIT


def response_map(
    results: xr.Dataset,
    name: str,
    x: str | None = None,
    y: str | None = None,
    *,
    at: At | None = None,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One variable of a sweep over two parameters, with its doubtful points marked.

    A grid gives an image of at most 160,000 cells, in which unstable regions are hatched. Scattered
    points give coloured dots. `x` and `y` are by default the first two parameters that vary. The
    other arguments are those of `response_curve`. For every entry of a gain, see `panels`.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Riccati([[0, 1], ["-k", "-c"]], B=[[0], [1]], M=[[1, 0]])
    >>> results = od.sweep(problem, od.grid(k=[1, 2, 3], c=[1, 2]), od.outputs.Trace())
    >>> ax = od.plots.response_map(results, "trace", "k", "c")
    """
    x, y = chosen_parameters(results, name, [x, y])
    cut, ax = Cut.of(results, name, [x, y], at), axes(ax)
    gridded = cut.values.ndim == 2 and cut.values[x].ndim == cut.values[y].ndim == 1
    arrays = [cut.values, cut.errors, cut.status]
    if gridded:
        dims = (*cut.values[y].dims, *cut.values[x].dims)
        arrays = [v.sortby([x, y]).transpose(*dims) for v in arrays]
    arrays += [arrays[0][n].broadcast_like(arrays[0]) for n in (x, y)]
    colors, errors, flags, across, up = (v.transpose(*arrays[0].dims).values for v in arrays)
    logarithmic = _wants_log(results, name, colors, log)
    shown = positive(colors) if logarithmic else np.where(np.isinf(colors), np.nan, colors)
    outside, unstable = flags & OUTSIDE > 0, flags & UNSTABLE > 0
    style, extend = _colors(shown, errors, logarithmic, unstable)
    if logarithmic and name not in thinning.output_names(results):
        style["cmap"] = "magma"
    scales = _scale(results, x, across), _scale(results, y, up)
    parameter_axis(ax, "x", scales[0], across)
    parameter_axis(ax, "y", scales[1], up)
    if gridded:
        edges = _edges(across[0], scales[0]), _edges(up[:, 0], scales[1])
        image: Any = ax.pcolormesh(*edges, shown, rasterized=True, **style)
        _overlay(ax, edges, outside, "white", 0.55, _OUTSIDE_LABEL)
        _overlay(ax, edges, unstable & np.isnan(shown), "0.9", 1.0, None)
        _hatch(ax, across, up, unstable)
    else:
        size = 6 if shown.size > 500 else 24
        image = ax.scatter(across, up, size, shown, linewidths=0, **style)
        if outside.any():
            ring: Any = {"facecolor": "none", "edgecolor": "black", "linewidth": 0.5}
            ax.scatter(across[outside], up[outside], 2 * size, label=_OUTSIDE_LABEL, **ring)
        if unstable.any():
            ax.scatter(
                across[unstable], up[unstable], size, GREY, marker="+", lw=0.6, label="unstable"
            )
    for where, color, label in (
        _no_digit(colors, errors, flags),
        (flags & FAILED > 0, RED, "failed"),
        (np.isinf(colors), "0.5", "infinite"),
    ):
        if gridded and where.sum() > min(100, where.size // 4 + 4):
            _overlay(ax, edges, where, color, 1.0, label)
        elif where.any():  # a few cells would be too small to see
            ax.plot(across[where], up[where], "x", color=color, ms=4, label=label, zorder=4)
    if np.isfinite(shown).any():
        ax.figure.colorbar(image, ax=ax, label=axis_label(name, cut.values.attrs), extend=extend)
    ax.set_xlabel(axis_label(x, results[x].attrs))
    ax.set_ylabel(axis_label(y, results[y].attrs))
    subtitle(ax, *cut.remarks)
    legend(ax)
    return ax


def _colors(
    values: Array, errors: Array, logarithmic: bool, unstable: Mask
) -> tuple[dict[str, Any], str]:
    """A scale that outliers do not stretch, and the ends at which values lie beyond it."""
    from matplotlib.colors import TwoSlopeNorm

    style: dict[str, Any] = {"norm": "log"} if logarithmic else {}
    if not np.isfinite(values).any():
        return style, "neither"
    if flat := _around_constant(values, errors):
        return style | {"vmin": flat[0], "vmax": flat[1]}, "neither"
    low, high = bulk(values, logarithmic, far=1)  # tighter than for a curve
    beyond = (values < low).any() + 2 * (values > high).any()
    if unstable.any() and low < 0 < high and (values[unstable] <= 0).all():
        style = {"norm": TwoSlopeNorm(0, low, high), "cmap": "RdBu"}  # a margin of stability
    elif beyond:
        style |= {"vmin": low, "vmax": high}
    return style, ("neither", "min", "max", "both")[beyond]


def poles(
    results: xr.Dataset,
    name: str,
    color: str | None = None,
    *,
    at: At | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The paths of `outputs.Poles` in the complex plane, beside the border of stability.

    `color` is the parameter that moves them, by default the first that varies. The other arguments
    are those of `response_curve`. It draws at most 1,000 points, and their least stable poles.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Riccati([[0, 1], ["-k", "-c"]], B=[[0], [1]], M=[[1, 0]])
    >>> results = od.sweep(problem, od.grid(k=[1, 2, 3], c=1), {"s": od.outputs.Poles()})
    >>> ax = od.plots.poles(results, "s", "k")
    """
    (color,) = chosen_parameters(results, name, [color])
    if results[name].dtype.kind != "c":
        raise InputError(f"{name!r} is not complex. Sweep outputs.Poles(), or use response_curve.")
    cut, ax = Cut.whole(results, name, [color], at, _POLE_POINTS), axes(ax)
    by = cut.values[color]
    values = cut.values.transpose(*by.dims, ...).values.reshape(by.size, -1)
    kept = values[:, : max(1, _POLE_DOTS // by.size)]
    shades, scale = np.repeat(by.values.ravel(), kept.shape[1]), _scale(results, color, by.values)
    size = 6 if kept.size > 200 else 20
    dots = ax.scatter(kept.real, kept.imag, size, shades, norm=scale, linewidths=0, zorder=3)
    ax.figure.colorbar(dots, ax=ax, label=axis_label(color, results[color].attrs))
    border: dict[str, Any] = {"color": RED, "linewidth": 1, "label": "border of stability"}
    if is_discrete(results):
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 361))
        ax.plot(circle.real, circle.imag, **border)
        ax.set_aspect("equal", "datalim")
    else:
        ax.axvline(0, **border)
        # Fast poles would press the slow ones, which matter most, against the border.
        sizes = np.abs(kept[np.isfinite(kept) & (kept != 0)])
        if sizes.size and sizes.max() > 100 * (slow := np.quantile(sizes, 0.1)):
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(slow)))
            ax.xaxis.get_major_locator().set_params(numticks=6)  # type: ignore[call-arg]
    units = {"units": results[name].attrs.get("units")}
    ax.set(xlabel=axis_label("real part", units), ylabel=axis_label("imaginary part", units))
    ax.grid(alpha=0.25)
    fewer = f"the {kept.shape[1]} least stable poles" * (kept.size < values.size)
    subtitle(ax, *cut.remarks, fewer)
    legend(ax)
    return ax


def _wants_log(results: xr.Dataset, name: str, values: Array, log: bool | None) -> bool:
    finite = values[np.isfinite(values)]
    if log and finite.size and not (finite > 0).any():
        raise InputError(f"{name!r} has no positive value for a logarithmic scale. Use log=False.")
    if not (finite > 0).any():
        return False
    if log is not None:
        return log
    if name not in (*thinning.output_names(results), "status", "coefficients"):  # an error
        return True
    low, high = bulk(finite, True) if finite.min() > 0 else (0, 0)
    return high > LOGARITHMIC * low


def _scale(results: xr.Dataset, name: str, places: Array) -> str:
    return "log" if thinning.is_logarithmic(results, name) and places.min() > 0 else "linear"


def _edges(centres: Array, scale: str) -> Array:
    """The borders of the cells around rising values. The outer cells end at their value."""
    low, high = centres[:-1].astype(float), centres[1:].astype(float)
    middles = np.sqrt(low) * np.sqrt(high) if scale == "log" else (low + high) / 2
    return np.concatenate([centres[:1], middles, centres[-1:]])


def _shade(ax: Axes, places: Array, where: Mask, label: str, **style: Any) -> None:
    edges, steps = _edges(places, "linear"), np.diff(where.astype(int), prepend=0, append=0)
    for i, span in enumerate(zip(edges[steps > 0], edges[steps < 0], strict=True)):
        ax.axvspan(*span, label=None if i else label, **style)


def _overlay(
    ax: Axes, edges: tuple[Array, Array], where: Mask, color: str, alpha: float, label: str | None
) -> None:
    from matplotlib.colors import ListedColormap

    if where.any():
        cells = np.ma.masked_array(np.ones(where.shape), ~where)
        ax.pcolormesh(*edges, cells, cmap=ListedColormap([color]), alpha=alpha, rasterized=True)
        ax.fill([], [], facecolor=color, edgecolor=GREY, linewidth=0.5, label=label)  # a legend


def _hatch(ax: Axes, across: Array, up: Array, unstable: Mask) -> None:
    if unstable.any():
        region = ax.contourf(across, up, 1.0 * unstable, [0.5, 1.5], colors="none", hatches=["///"])
        region.set(edgecolor=_HATCHED["edgecolor"], linewidth=0.8)
        ax.fill([], [], facecolor="0.9", label="unstable", **_HATCHED)
