"""What all plots share: their axes, their labels and their marks."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from opinf_dask.common.checks import one_of
from opinf_dask.errors import InputError, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RED, AMBER, GREY = "#c62828", "#e08a00", "0.4"
FAILED_MARK: dict[str, Any] = {"marker": "x", "color": RED, "linestyle": "none", "zorder": 4}


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new pyplot figure."""
    if ax is None:
        return require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]
    if not isinstance(ax, require("matplotlib.axes", "plot", "Plotting").Axes):
        raise InputError(
            f"ax must be one Matplotlib Axes, but is a {type(ax).__name__}. "
            "Make one with `figure, ax = plt.subplots()`, or leave it out."
        )
    return ax


def nearest(results: xr.Dataset, free: list[Hashable], at: Any) -> dict[Hashable, int]:
    """The positions nearest to the values that `at` gives for some of the `free` axes."""
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f"at must map axes to values, as in at={{'nu': 2.0}}, not {at!r}.")
    if at and not free:
        raise InputError(f"There is no other axis to fix at {at}. Leave out at.")
    fixed: dict[Hashable, int] = {}
    for dim, value in (at or {}).items():
        values = results[one_of(dim, list(map(str, free)), "axis to fix")].values.astype(float)
        low, high = values.min(), values.max()
        slack = 1e-9 * max(abs(low), abs(high))
        if not isinstance(value, Real) or not low - slack <= float(value) <= high + slack:
            raise InputError(f"at has {dim} = {value!r}. Choose a value from {low:g} to {high:g}.")
        fixed[dim] = int(np.abs(values - float(value)).argmin())
    return fixed


def literal(text: Any) -> str:
    """Text that Matplotlib shows as it is: not as mathematics, and not hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + escaped if escaped.startswith("_") else escaped


def describe(name: Any, attrs: Mapping[Any, Any]) -> str:
    """A quantity by its ``long_name`` and ``units``. The unit "1" is not shown."""
    units = str(attrs.get("units") or "1")
    return f"{attrs.get('long_name') or name}" + ("" if units == "1" else f" [{units}]")


def axis_label(name: Any, attrs: Mapping[Any, Any]) -> str:
    """`describe`, in lines that fit beside an axis."""
    return wrapped(describe(name, attrs), 40)


def wrapped(text: str, width: int = 52) -> str:
    """`literal` text in lines of at most `width` characters."""
    return literal(textwrap.fill(text.replace(" = ", "\xa0=\xa0"), width).replace("\xa0", " "))


def subtitle(ax: Axes, *remarks: str) -> None:
    """Say above the axes what they show."""
    ax.set_title("\n".join(wrapped(remark) for remark in remarks if remark), fontsize="medium")


def legend(ax: Axes, **options: Any) -> None:
    """A legend, if anything is labelled."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", **options)


def whole_ticks(axis: Any) -> None:
    """Ticks at integers only."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def parameter_axis(ax: Axes, which: str, scale: str, values: Any) -> None:
    """Scale the x or y axis. Over few decades, Matplotlib's own logarithmic labels collide."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

    ax.set(**{f"{which}scale": scale})
    if scale == "log" and np.size(values) and np.max(values) < 300 * np.min(values):
        axis, narrow = getattr(ax, f"{which}axis"), np.max(values) < 8 * np.min(values)
        axis.set_major_locator(
            MaxNLocator(5, steps=[1, 2, 5, 10]) if narrow else LogLocator(subs=(1, 2, 5))
        )
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())


def positive(values: Any) -> Any:
    """Values for a logarithmic axis: NaN wherever it could not show them."""
    values = np.asarray(values, dtype=float)
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def error_axis(ax: Axes, label: str) -> None:
    """A logarithmic y axis with a faint grid."""
    ax.set_yscale("log")
    ax.set_ylabel(label)
    ax.grid(alpha=0.25)


def mark_on_edge(ax: Axes, x: Any, label: str, *, top: bool = True) -> None:
    """Mark points that have no value to plot, just inside the top or the bottom edge."""
    if len(x):
        heights = np.full(len(x), 0.975 if top else 0.025)
        ax.plot(x, heights, transform=ax.get_xaxis_transform(), label=label, **FAILED_MARK)
