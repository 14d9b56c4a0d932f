"""What all plots share: their axes, their labels and their marks."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import InputError, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from numpy.typing import ArrayLike

RED, AMBER, PINK, GREY = "#c62828", "#e08a00", "#f062c0", "0.4"
FAILED_MARK: dict[str, Any] = {"marker": "x", "color": RED, "linestyle": "none", "zorder": 4}
#: Positive values that span more than three decades get a logarithmic axis.
LOGARITHMIC = 1e3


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


def literal(text: object) -> str:
    """Text that Matplotlib shows as it is: not as mathematics, and not hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + escaped if escaped.startswith("_") else escaped


def describe(name: object, attrs: Mapping[Any, object]) -> str:
    """A quantity by its ``long_name`` and ``units``. The unit "1" is not shown."""
    units = str(attrs.get("units") or "1")
    return f"{attrs.get('long_name') or name}" + ("" if units == "1" else f" [{units}]")


def axis_label(name: object, attrs: Mapping[Any, object]) -> str:
    """`describe`, in lines that fit beside an axis."""
    return wrapped(describe(name, attrs), 40)


def wrapped(text: str, width: int = 52) -> str:
    """`literal` text in lines of at most `width` characters."""
    return literal(textwrap.fill(text.replace(" = ", "\xa0=\xa0"), width).replace("\xa0", " "))


def subtitle(ax: Axes, *remarks: str) -> None:
    """Say above the axes what they show."""
    ax.set_title("\n".join(wrapped(remark) for remark in remarks if remark), fontsize="medium")


def legend(ax: Axes, title: str | None = None) -> None:
    """A legend below the axes, where it covers nothing, if anything is labelled."""
    from matplotlib.transforms import offset_copy

    if not (labels := ax.get_legend_handles_labels()[1]):
        return
    figure = ax.get_figure(root=True)
    assert figure is not None
    box, (width, height) = ax.get_position(original=True), 72 * figure.get_size_inches()
    # In points. A letter takes about 4.6, and a key with its gaps 36.
    sizes = [4.6 * len(label) + 36 for label in labels]
    for columns in range(len(labels), 0, -1):
        if sum(map(max, np.array_split(sizes, columns))) < 1.1 * box.width * width:
            break
    rows = -(-len(labels) // columns)
    drop = 22 + 12 * (1 + ax.get_xlabel().count("\n"))
    if figure.get_layout_engine() is None and ax.get_legend() is None:  # nothing else makes room
        room = min((13 * (rows + bool(title)) + 8) / height, box.height / 2)
        ax.set_position((box.x0, box.y0 + room, box.width, box.height - room))
        ax.set_in_layout(True)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, figure, y=-drop, units="points"),
        ncols=columns,
        title=title,
        fontsize="small",
        title_fontsize="small",
        frameon=False,
        borderaxespad=0,
        columnspacing=1.2,
        handlelength=1.6,
    )


def bulk(values: Array, logarithmic: bool, far: float = 4) -> tuple[float, float]:
    """The range of some finite values, without a few that would flatten the rest.

    Those lie more than `far` times the spread of the others beyond them.
    """
    ordered = np.sort(values[np.isfinite(values)])
    if len(ordered) >= 8:
        warped, few = np.log(ordered) if logarithmic else ordered, max(1, len(ordered) // 100)
        low, high = warped[few], warped[-1 - few]
        if (spread := high - low) > 1e-9 * max(abs(low), abs(high)):
            # On a side that has an outlier, the range ends a quarter of the spread further out.
            low = low - spread / 4 if warped[0] < low - far * spread else -np.inf
            high = high + spread / 4 if warped[-1] > high + far * spread else np.inf
            ordered = ordered[(low <= warped) & (warped <= high)]
    return float(ordered[0]), float(ordered[-1])


def keep_in_view(ax: Axes, x: Array, values: Array) -> None:
    """Fit the y axis to the `bulk` of some columns, and mark what then lies off the scale."""
    logarithmic = ax.get_yscale() == "log"
    spans = [bulk(column, logarithmic) for column in values.T if np.isfinite(column).any()]
    if not spans:
        return
    low, high = float(np.min(spans)), float(np.max(spans))
    finite = np.where(np.isfinite(values), values, np.nan)
    for top, beyond in ((True, finite > high), (False, finite < low)):
        if beyond.any():
            extreme = np.nanmax(finite) if top else np.nanmin(finite)
            style = {"marker": "^" if top else "v", "color": "black"}
            mark_on_edge(ax, x[beyond.any(axis=1)], f"off scale, to {extreme:.3g}", top, **style)
            margin = (high / low) ** 0.08 if logarithmic else 0.08 * (high - low)
            ends = (low / margin, high * margin) if logarithmic else (low - margin, high + margin)
            ax.set_ylim(ends)


def whole_ticks(axis: Axis) -> None:
    """Ticks at integers only."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def parameter_axis(ax: Axes, which: str, scale: str, values: Array) -> None:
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


def positive(values: ArrayLike) -> Array:
    """Values for a logarithmic axis: NaN wherever it could not show them."""
    values = np.asarray(values, dtype=float)
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def error_axis(ax: Axes, label: str) -> None:
    """A logarithmic y axis with a faint grid."""
    ax.set_yscale("log")
    ax.set_ylabel(label)
    ax.grid(alpha=0.25)


def mark_on_edge(ax: Axes, x: Array, label: str, top: bool = True, **style: str) -> None:
    """Mark points that have no value to plot, just inside the top or the bottom edge."""
    if len(x):
        heights = np.full(len(x), 0.975 if top else 0.025)
        mark: dict[str, Any] = FAILED_MARK | style
        ax.plot(x, heights, transform=ax.get_xaxis_transform(), label=label, **mark)
