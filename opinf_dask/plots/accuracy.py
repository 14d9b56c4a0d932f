"""Plots of a model's error: by rank, and point by point."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from opinf_dask.common.checks import one_of, positive_integer
from opinf_dask.errors import InputError
from opinf_dask.models.model import PROJECTION, Model
from opinf_dask.plots.axes import (
    GREY,
    axes,
    axis_label,
    error_axis,
    keep_in_view,
    legend,
    literal,
    mark_on_edge,
    parameter_axis,
    positive,
    whole_ticks,
)
from opinf_dask.plots.training import require_trained
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.training.validation import validate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_METHODS = ("opinf", "opinf-plain", "galerkin")


def usual_ranks(rank: int, most: int = 12) -> list[int]:
    """Some ranks from 1 to `rank`."""
    return np.unique(np.linspace(1, rank, most).round().astype(int)).tolist()


def error_by_rank(
    models: Model | Mapping[str, Model],
    snapshots: Snapshots | None = None,
    *,
    methods: str | Sequence[str] | None = None,
    ranks: Iterable[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean relative error against the rank, above the projection error that no fit can beat.

    Each rank is fitted anew from what the model holds, at a cost that does not depend on n. A
    prediction that fails counts as an error of 10.

    Parameters
    ----------
    models
        One model, or several by label, to compare bases or training sets.
    snapshots
        Test snapshots to measure on. By default the training snapshots are left out in turn.
    methods
        Any methods of `fit` on the same basis. By default both forms of Operator Inference,
        Galerkin projection and the model's own. Of several models, only each one's own.
    ranks
        By default up to twelve, from 1 to the model's rank.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k", 1], [0, -2]], M=[[1, 1]], parameters={"k": (1, 4)})
    >>> snapshots = od.solve_snapshots(problem, problem.parameters.sample(6))
    >>> ax = od.plots.error_by_rank(od.fit(snapshots, rank=2), methods=["galerkin"])
    """
    labelled: Mapping[str, Any] = models if isinstance(models, Mapping) and models else {"": models}
    if ranks is not None:
        if not isinstance(ranks, Iterable) or not (ranks := list(ranks)):
            raise InputError(f"ranks must list some ranks, as in range(1, 9), not {ranks!r}.")
        ranks = sorted({positive_integer(rank, "Each rank") for rank in ranks})
    plans = [_plan(model, methods, ranks, len(labelled)) for model in labelled.values()]
    found = {}
    for label, (model, names, chosen) in zip(labelled, plans, strict=True):
        if snapshots is not None:
            validate(model, snapshots)  # refuses those of another problem
        found[label] = chosen, model.errors_by_rank(chosen, names, snapshots)
    quantity = "held-out error" if snapshots is None else "error on the test snapshots"
    return _draw_curves(axes(ax), found, f"mean {quantity}")


def _plan(
    model: Model, methods: object, ranks: list[int] | None, count: int
) -> tuple[Model, list[str], list[int]]:
    require_trained(model, "Each model")
    model = model.source
    if methods is None:
        usual = [name for name in _USUAL_METHODS if name in model.rivals and count == 1]
        methods = list(dict.fromkeys([*usual, model.method]))
    listed = methods if isinstance(methods, list | tuple) else [methods]
    if model.problem is None and {"galerkin", "least-squares"} & set(listed) - set(model.rivals):
        raise InputError(
            "A projection needs the matrices, and this model's snapshots were imported without "
            f"them. Choose methods from: {', '.join(model.rivals)}."
        )
    names = [one_of(name, model.rivals, "method") for name in listed]
    if ranks and ranks[-1] > model.rank:
        raise InputError(
            f"Rank {ranks[-1]} is above the model's {model.rank}. Fit a model of that rank first."
        )
    return model, names, ranks or usual_ranks(model.rank)


def _draw_curves(
    ax: Axes, found: Mapping[str, tuple[list[int], dict[str, list[float]]]], quantity: str
) -> Axes:
    """A line per model and method, and a dashed one for each model's projection error."""
    for label, (ranks, curves) in found.items():
        color, prefix = GREY, f"{label}: " if label != "" else ""
        # Open markers of different shapes, since the methods often agree.
        for marker, (name, curve) in zip(itertools.cycle("os^v"), curves.items()):
            style: dict[str, Any] = {"marker": marker, "markersize": 5, "markerfacecolor": "none"}
            if name == PROJECTION:
                style = {"marker": ".", "markersize": 3, "linestyle": "--", "color": color}
            (line,) = ax.plot(ranks, positive(curve), label=literal(prefix + name), **style)
            color = line.get_color() if len(found) > 1 else GREY  # type: ignore[assignment]
    ax.set_xlabel("rank")
    error_axis(ax, quantity)
    whole_ticks(ax.xaxis)
    legend(ax)
    return ax


def error_by_point(
    errors: Model | xr.Dataset, x: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The error at each snapshot, with the projection error and any estimate.

    Parameters
    ----------
    errors
        From `validate`, or a model for its held-out errors.
    x
        The parameter to plot against. By default the only one, or else the order of the errors.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k", 1], [0, -2]], M=[[1, 1]], parameters={"k": (1, 4)})
    >>> snapshots = od.solve_snapshots(problem, problem.parameters.sample(6))
    >>> ax = od.plots.error_by_point(od.fit(snapshots, rank=2))
    """
    model = None
    if isinstance(errors, Model):
        require_trained(model := errors)
        errors = errors.cross_validation
    if not isinstance(errors, xr.Dataset) or not {"error", "projection_error"} <= set(errors):
        raise InputError("errors must be a model, or the Dataset that validate returns.")
    names = [str(name) for name, v in errors.coords.items() if v.dims == ("sample",)]
    if x is not None or len(names) == 1:
        x = names[0] if x is None else one_of(x, names, "parameter")
    ax, error = axes(ax), errors["error"].values
    order = np.argsort(error if x is None else errors[x].values, kind="stable")
    places = np.arange(1, len(order) + 1) if x is None else errors[x].values[order]
    failed = ~(error[order] < errors["error"].attrs.get("failure", np.inf))
    ax.plot(places, np.where(failed, np.nan, positive(error[order])), "o", ms=4, label="error")
    if "error_estimate" in errors.data_vars:
        ax.plot(places, positive(errors["error_estimate"])[order], "v", ms=4, label="estimate")
    floors = positive(errors["projection_error"])[order]
    ax.plot(places, floors, "_", color=GREY, ms=10, zorder=1, label=PROJECTION)
    drawn = ax.lines[-2 - ("error_estimate" in errors.data_vars) :]
    mark_on_edge(ax, places[failed], f"{failed.sum()} failed")
    if x is None:
        ax.set_xlabel("snapshot, by rising error")
        whole_ticks(ax.xaxis)
    else:
        ax.set_xlabel(axis_label(x, errors[x].attrs))
        if model is not None and x in model.parameters:
            parameter_axis(ax, "x", model.parameters[x].scale, places)
        elif places[-1] >= 100 * places[0] > 0 and np.median(places) < places[-1] / 5:
            parameter_axis(ax, "x", "log", places)
    error_axis(ax, axis_label("error", errors["error"].attrs))
    keep_in_view(ax, places, np.column_stack([line.get_ydata() for line in drawn]))
    legend(ax)
    return ax
