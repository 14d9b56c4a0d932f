"""Plots of uncertainty studies."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from opinf_dask.common.checks import one_of
from opinf_dask.errors import InputError
from opinf_dask.plots.axes import AMBER, GREY, axes, axis_label, legend, literal, subtitle
from opinf_dask.plots.entries import At, entry_name, nearest, own_dims, positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def outputs_with(dataset: xr.Dataset, suffix: str) -> list[str]:
    """The outputs that have a companion variable, such as ``NAME_histogram``."""
    return [str(name) for name in dataset.data_vars if f"{name}_{suffix}" in dataset]


def _component(
    dataset: object, name: str, suffix: str, source: str, own: tuple[str, ...], at: At | None
) -> tuple[xr.Dataset, list[str]]:
    """One entry of an output with its companions, and what the title must say of it."""
    if not isinstance(dataset, xr.Dataset) or not set(own) <= set(dataset.dims):
        raise InputError(f"This plot needs the whole Dataset that {source} returns.")
    if name in dataset.data_vars and f"{name}_{suffix}" not in dataset:
        raise InputError(f"{name!r} has no {suffix}. Give {source} an output of fewer entries.")
    one_of(name, outputs_with(dataset, suffix), "output")
    free = [dim for dim in dataset[name].dims if dim not in own]
    fixed, attrs = dict.fromkeys(free, 0) | nearest(dataset, free, at), dataset[name].attrs
    counts = {
        "failed": dataset.get("failed"),
        "unstable and left out": attrs.get("unstable"),
        "outside the trained domain": dataset.get("outside"),
        "with no correct digit": attrs.get("no_correct_digit"),
    }
    doubts = ", ".join(f"{int(count):,} {what}" for what, count in counts.items() if count)
    entry = entry_name(dataset, name, fixed) * bool(fixed)
    return dataset.isel(fixed), [entry, f"samples: {doubts}" * bool(doubts)]


def histogram(
    statistics: xr.Dataset,
    name: str,
    *,
    at: At | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The distribution of an output, with its mean and its outermost quantiles.

    Parameters
    ----------
    statistics
        From `propagate`.
    name
        The output.
    at
        The entry of an output that has several, by position or by label, as in
        ``{"input": 0, "state": "drift"}``. By default the first. `panels` draws them all.

    Examples
    --------
    >>> from scipy import stats
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k"]], Q=[[2]], parameters={"k": (1, 4)})  # X = 1/k
    >>> inputs = {"k": stats.uniform(1, 1)}
    >>> statistics = od.propagate(problem, inputs, od.outputs.Trace(), samples=1024)
    >>> ax = od.plots.histogram(statistics, "trace")
    """
    found, remarks = _component(statistics, name, "histogram", "propagate", ("statistic",), at)
    ax, centres, counts = axes(ax), found[f"{name}_bin"].values, found[f"{name}_histogram"].values
    values = found[name].to_series()
    width = (centres[-1] - centres[0]) / (len(centres) - 1)
    shares = 100 * counts / counts.sum()
    bars = ax.bar(centres, shares, width, color="C0", alpha=0.6, linewidth=0)
    # The end bins also hold the tails beyond them, which must not pass for a peak.
    for end, extreme, sign in ((0, "min", -1), (-1, "max", 1)):
        beyond = sign * (values[extreme] - centres[end])
        if counts[end] > 0.01 * counts.max() and beyond > width / 2:
            label = f"tail, to {values[extreme]:.3g}"
            bars[end].set(color="C1" if end else "C2", alpha=1, label=label)
    low, high = ax.get_xlim()
    mean, error = values["mean"], values.get("surrogate_error", 0)
    label = "mean" if low <= mean <= high else f"mean, off scale at {mean:.3g}"
    ax.axvline(mean, color="black", linewidth=1.2, label=label)
    if error > width / 2:
        span = np.clip([mean - error, mean + error], low, high)
        ax.axvspan(*span, color=AMBER, alpha=0.25, linewidth=0, label="model's estimated error")
    if 0 < values["std"] <= values.get("surrogate_error_max", 0) <= 1e-4 * abs(mean):
        remarks.append(f"constant at {mean:.4g}, within its error")
    if quantiles := [key for key in values.index if key.endswith("%")]:
        ends = list(dict.fromkeys([quantiles[0], quantiles[-1]]))
        for key in ends:
            label = " and ".join(ends) * (key == ends[0])
            ax.axvline(values[key], color=GREY, linestyle="--", linewidth=1, label=label)
    ax.set_xlim(low, high)
    ax.set_xlabel(axis_label(name, found[name].attrs))
    ax.set_ylabel("share of the samples [%]")
    ax.locator_params("x", nbins=5)
    subtitle(ax, *remarks)
    legend(ax)
    return ax


def sobol_indices(
    indices: xr.Dataset, name: str, *, at: At | None = None, ax: Axes | None = None
) -> Axes:
    """The first-order and total indices of an output as bars, with their confidence intervals.

    `indices` comes from `sobol`. The other arguments are those of `histogram`.

    Examples
    --------
    >>> from scipy import stats
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-a", 0], [0, "-b"]], Q=[[2, 0], [0, 4]])  # trace X = 1/a + 2/b
    >>> inputs = {"a": stats.uniform(1, 1), "b": stats.uniform(1, 1)}
    >>> indices = od.sobol(problem, inputs, od.outputs.Trace(), samples=1024)
    >>> ax = od.plots.sobol_indices(indices, "trace")
    """
    found, remarks = _component(indices, name, "interval", "sobol", ("order", "parameter"), at)
    ax, places = axes(ax), np.arange(found.sizes["parameter"])
    for order, label, offset in (("first", "first order", -0.2), ("total", "total", 0.2)):
        values = found[name].sel(order=order).values
        bounds = found[f"{name}_interval"].sel(order=order).transpose("bound", ...).values
        ax.barh(places + offset, values, 0.38, xerr=np.abs(bounds - values), capsize=3, label=label)
    if np.isnan(found[name].values).all():
        remarks.append("the output does not vary")
    ax.set_yticks(places, [literal(parameter) for parameter in found["parameter"].values])
    ax.set_ylim(len(places) - 0.4, -0.6)
    ax.set_xlim(*np.clip(ax.get_xlim(), (-0.25, 1), (0, 1.25)))
    ax.set_xlabel(axis_label(name, found[name].attrs))
    level = found[f"{name}_interval"].attrs.get("confidence")
    subtitle(ax, *remarks)
    legend(ax, level and f"{100 * level:g}% intervals")
    return ax


def total_indices(indices: xr.Dataset, name: str, *, ax: Axes | None = None) -> Axes:
    """The total indices of every entry of an output, as a coloured table."""
    dims, ax = own_dims(indices, name), axes(ax)
    totals = indices[name].sel(order="total").transpose(*dims, "parameter").values
    totals = totals.reshape(-1, totals.shape[-1])
    image = ax.imshow(totals, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="total Sobol index")
    entries = [literal(entry_name(indices, name, entry)) for entry in positions(indices, dims)]
    ax.set_yticks(range(len(entries)), entries, fontsize="small")
    ax.set_xticks(range(totals.shape[1]), list(map(literal, indices["parameter"].values)))
    ax.tick_params("x", labelrotation=90 * (totals.shape[1] > 5))
    return ax
