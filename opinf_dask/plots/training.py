"""Plots of how a model came about: its basis, its points, its regularization and its rounds."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from opinf_dask.bases.basis import Basis
from opinf_dask.common.arrays import Array
from opinf_dask.common.checks import instance, one_of
from opinf_dask.errors import InputError
from opinf_dask.models.model import Model
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.points import as_table
from opinf_dask.plots.axes import (
    FAILED_MARK,
    GREY,
    RED,
    axes,
    axis_label,
    describe,
    error_axis,
    legend,
    literal,
    mark_on_edge,
    parameter_axis,
    positive,
    subtitle,
    whole_ticks,
    wrapped,
)
from opinf_dask.snapshots.snapshots import Snapshots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MODEL_SOURCES = "fit, train or load_model"


def require_trained(model: Model, what: str = "model") -> None:
    """Refuse anything but a model that has snapshots."""
    instance(model, Model, what, MODEL_SOURCES)
    if not model.trained:
        raise InputError(
            "An exact model solves each point in full, so it has no training to plot. "
            "Its errors are in a sweep: see response_curve and response_map."
        )


def basis_of(source: Basis | Model) -> Basis:
    """A basis, or that of a model."""
    basis = source.basis if isinstance(source, Model) else source
    instance(basis, Basis, "The basis or model", f"pod, {MODEL_SOURCES}")
    return basis


def singular_values(
    basis: Basis | Model, *, energy: bool = False, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The singular values of the snapshots over the first, with the modes that were kept filled.

    Parameters
    ----------
    basis
        From `pod`, or a model.
    energy
        Plot instead the fraction of the sum of their squares that each rank leaves out.
    label
        Names the curve, where several share the axes.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k", 1], [0, -2]], M=[[1, 1]], parameters={"k": (1, 4)})
    >>> snapshots = od.solve_snapshots(problem, problem.parameters.sample(6))
    >>> ax = od.plots.singular_values(od.pod(snapshots, rank=2))
    """
    source, basis, ax = basis, basis_of(basis), axes(ax)
    values = basis.singular_values / (basis.singular_values[0] or 1.0)
    if energy:  # summed from the small end, which resolves it far below 1e-16
        tails = np.cumsum(values[::-1] ** 2)[::-1]
        values = np.append(tails[1:], 0.0) / (tails[0] or 1.0)
    index, values = np.arange(1, len(values) + 1), positive(values)
    rank = source.rank
    (line,) = ax.plot(index, values, "o-", markersize=3.5, linewidth=1, markerfacecolor="white")
    kept = f"{rank} kept" if label is None else f"{label}, {rank} kept"
    ax.plot(index[:rank], values[:rank], "o", color=line.get_color(), ms=5, label=literal(kept))
    ax.set_xlabel("rank" if energy else "index")
    error_axis(ax, "energy left out" if energy else "singular value, relative to the first")
    whole_ticks(ax.xaxis)
    legend(ax)
    return ax


def regularization(model: Model, *, ax: Axes | None = None) -> Axes:
    """The mean held-out error at each weight that was tried, and the weight that was chosen.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k", 1], [0, -2]], M=[[1, 1]], parameters={"k": (1, 4)})
    >>> snapshots = od.solve_snapshots(problem, problem.parameters.sample(6))
    >>> ax = od.plots.regularization(od.fit(snapshots, rank=2, method="opinf"))
    """
    require_trained(model)
    chosen = model.cross_validation
    if "search" not in chosen or not chosen["search"].size:
        raise InputError(
            "This model comes from a projection, which has no regularization. "
            "Fit with method='opinf' to see a search."
        )
    ax = axes(ax)
    for variant, errors in zip(chosen["variant"].values, chosen["search"].values, strict=True):
        ax.plot(chosen["weight"].values, positive(errors), ".-", label=literal(variant))
    ring = {"markersize": 11, "markerfacecolor": "none", "color": "black", "linestyle": "none"}
    ax.plot(chosen.attrs["weight"], model.held_out_error, marker="o", label="chosen", **ring)  # type: ignore[arg-type]
    ax.set_xscale("log")
    ax.set_xlabel("weight, relative to the data's largest singular value")
    error_axis(ax, "mean held-out error")
    legend(ax)
    return ax


def history(model: Model, *, ax: Axes | None = None) -> Axes:
    """The errors in each round of `train` against the number of snapshots, and the tolerance.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k"]], Q=[[2]], parameters={"k": (1, 4)})  # X = 1/k
    >>> ax = od.plots.history(od.train(problem, tol=1e-3))
    """
    require_trained(model)
    if (rounds := model.history) is None:
        raise InputError(
            "Only a model from train has a history, and this one was fitted or truncated. "
            "See plots.error_by_rank for its errors."
        )
    ax, count = axes(ax), rounds["snapshots"].values
    for name, style, label in (
        ("error_estimate", "o-", "largest estimate"),
        ("error", "s-", "largest at the next solves"),
        ("held_out_error", ".--", "mean held-out"),
    ):
        ax.plot(count, positive(rounds[name]), style, markersize=4, label=label)
    unbounded = np.isinf(rounds["error_estimate"].values) | np.isinf(rounds["error"].values)
    mark_on_edge(ax, count[unbounded], "failed somewhere")
    ax.axhline(rounds.attrs["tol"], color="black", linestyle=":", label="tolerance")
    ax.set_xlabel("snapshots")
    error_axis(ax, "relative error")
    whole_ticks(ax.xaxis)
    if not model.converged:
        ax.set_title("not converged", color=RED, fontsize="medium", fontweight="bold")
    legend(ax)
    return ax


def training_points(
    source: Model | Snapshots,
    x: str | None = None,
    y: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Where the snapshots were solved and, given the snapshots themselves, where that failed.

    One parameter is shown against the order of solving, two in their plane, and more as parallel
    coordinates with a line per point. Given the axes of a `response_map`, it draws on the map.

    Parameters
    ----------
    source
        A model, or snapshots.
    x, y
        The parameters to project the points on.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k", 1], [0, -2]], M=[[1, 1]], parameters={"k": (1, 4)})
    >>> snapshots = od.solve_snapshots(problem, problem.parameters.sample(6))
    >>> ax = od.plots.training_points(snapshots)
    """
    if isinstance(source, Model):
        require_trained(source)
    else:
        instance(source, Snapshots, "The model or snapshots", f"solve_snapshots, {MODEL_SOURCES}")
    parameters = source.parameters
    solved = source.table
    failed = solved[:0]
    if isinstance(source, Snapshots) and source.failed:
        unstable = set(map(tuple, source.unstable))  # which is no failure
        failed = as_table(source.failures, parameters)
        failed = failed[[tuple(row) not in unstable for row in failed]]
    names = [one_of(name, parameters, "parameter") for name in (x, y) if name is not None]
    if len(set(names)) < len(names) or (x is None and y is not None):
        raise InputError(f"Give x alone, or x and y as two different parameters, not {x=}, {y=}.")
    ax = axes(ax)
    if len(names := names or list(parameters)) > 2:
        _parallel(ax, parameters, solved, failed)
    else:
        _projected(ax, parameters, names, solved, failed)
        if isinstance(source, Snapshots) and len(source.unstable):
            columns = [list(parameters).index(name) for name in names]
            _mark(ax, source.unstable[:, columns], "unstable", color=GREY, marker="+")
            legend(ax)
    return ax


def _projected(
    ax: Axes, parameters: Parameters, names: list[str], solved: Array, failed: Array
) -> None:
    overlay = ax.has_data()
    columns = [list(parameters).index(name) for name in names]
    first = solved[:, columns[0]]
    second = solved[:, columns[1]] if names[1:] else np.arange(len(solved))
    dots = {"facecolor": "white", "edgecolor": "black", "linewidth": 0.8} if overlay else {}
    ax.scatter(first, second, s=18, zorder=3, label=f"{len(solved)} snapshots", **dots)  # type: ignore[arg-type]
    _mark(ax, failed[:, columns], "failed")
    if not names[1:]:
        ax.set_ylabel("snapshot, in the order solved")
        whole_ticks(ax.yaxis)
    if not overlay:
        for which, name, column in zip("xy", names, columns, strict=False):
            ax.set(**{f"{which}label": axis_label(name, parameters[name].attrs)})
            parameter_axis(ax, which, parameters[name].scale, solved[:, column])
        _count(ax, solved, failed)


def _mark(ax: Axes, points: Array, what: str, **style: Any) -> None:
    """Mark points that have no snapshot: in the plane, or on the edge for one parameter."""
    label = f"{len(points)} {what}"
    if points.shape[1] == 1:
        mark_on_edge(ax, points[:, 0], label, **style)
    elif len(points):
        ax.plot(*points.T, label=label, **FAILED_MARK | style)


def _parallel(ax: Axes, parameters: Parameters, solved: Array, failed: Array) -> None:
    if not parameters.bounded:
        parameters = parameters.covered_by(np.vstack([solved, failed]))
    places, faint = np.arange(len(parameters)), min(0.6, 0.1 + 8 / max(len(solved), 1))
    ax.vlines(places, 0, 1, color=GREY, linewidth=0.8)
    ax.plot(places, parameters.to_unit(solved).T, ".-", color="C0", linewidth=0.8, alpha=faint)
    if len(failed):
        ax.plot(places, parameters.to_unit(failed).T, "x-", color=RED, linewidth=0.8)
    labels = []
    for place, (name, p) in enumerate(parameters.items()):
        ax.text(place, -0.03, f"{p.low:.3g}", ha="center", va="top", fontsize="small")
        ax.text(place, 1.03, f"{p.high:.3g}", ha="center", va="bottom", fontsize="small")
        label = describe(name, {"units": p.units}) + " (log)" * (p.scale == "log")
        labels.append(wrapped(label, 60 // len(places)))
    ax.set_xticks(places, labels, fontsize="small")
    ax.set_yticks([])
    ax.margins(0.08, 0.12)
    _count(ax, solved, failed)


def _count(ax: Axes, solved: Array, failed: Array) -> None:
    subtitle(
        ax, f"{len(solved)} snapshots" + f", and {len(failed)} failed (red)" * bool(len(failed))
    )
