"""What all plots share: their axes, their labels and their marks."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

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
    return literal(textwrap.fill(text, width))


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
