"""Solutions and modes as images."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from opinf_dask.bases.basis import Basis
from opinf_dask.common.arrays import Array
from opinf_dask.errors import InputError
from opinf_dask.models.model import Model
from opinf_dask.plots.axes import GREY, axes, axis_label, literal, subtitle, whole_ticks
from opinf_dask.plots.training import basis_of
from opinf_dask.problems.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 256  # along each axis; a larger matrix is shown in blocks
_DECADES, _MOST_NAMES = 12, 30  # of the colour scale, and of tick labels: chosen for legibility


def matrix(X: object, *, log: bool = False, ax: Axes | None = None) -> Axes:
    """A snapshot, a prediction or any square array as an image.

    Above 256 rows a pixel is the mean of a block of entries. A low-rank solution is never formed in
    full. The matrices of a coupled solution stand side by side, on one colour scale. Complex
    entries are shown by their modulus.

    Parameters
    ----------
    X
        Such as ``snapshots[0]``, ``model.predict(mu=1)``, or the difference of two solutions. Or a
        DataArray of two dimensions, such as a gain at one point. Up to 30 names label each axis.
    log
        Colour by magnitude on a logarithmic scale, down to 1e-12 of the largest.

    Examples
    --------
    >>> import opinf_dask as od
    >>> ax = od.plots.matrix(od.Lyapunov([[-1, 1], [0, -2]], M=[[1, 1]]).solve())
    """
    if isinstance(X, xr.DataArray) and X.ndim == 2 and X.size and X.dtype.kind in "fiuc":
        return _table(X, log, axes(ax))
    X = X if isinstance(X, Solution) else Solution(_square(X))
    return _image(X, ", ".join(f"{name} = {v:.4g}" for name, v in X.point.items()), log, ax)


def mode(
    basis: Basis | Model, index: int = 0, *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """One mode of a basis or a model as an image, counting from 0. See `matrix`.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k", 1], [0, -2]], M=[[1, 1]], parameters={"k": (1, 4)})
    >>> snapshots = od.solve_snapshots(problem, problem.parameters.sample(6))
    >>> ax = od.plots.mode(od.pod(snapshots), 0)
    """
    basis = basis_of(basis)
    if not isinstance(index, Integral) or not 0 <= index < basis.rank:
        raise InputError(f"There is no mode {index!r}. Choose one from 0 to {basis.rank - 1}.")
    return _image(basis.mode(index), f"mode {index}", log, ax)


def _square(given: object) -> Array:
    X = np.asarray(given) if hasattr(given, "shape") else np.empty(0)
    if (
        X.dtype.kind not in "fiuc"
        or X.ndim not in (2, 3)
        or X.shape[-1] != X.shape[-2]
        or not X.size
    ):
        raise InputError(
            "X must be a solution, such as snapshots[0] or model.predict(...), or an array of "
            f"shape (n, n) or (s, n, n), but is a {type(given).__name__}"
            + (f" of shape {X.shape} and type {X.dtype}." if X.ndim > 1 else ".")
        )
    return X.astype(np.result_type(X, float), copy=False)


def _pooled(values: Array, step: int, axis: int) -> Array:
    """The means of up to `step` neighbours along one of the last two axes."""
    starts = np.arange(0, values.shape[axis], step)
    counts = np.diff(starts, append=values.shape[axis])
    return np.add.reduceat(values, starts, axis) / (counts if axis == -1 else counts[:, None])


def _image(X: Solution, title: str, log: bool, ax: Axes | None) -> Axes:
    ax, n = axes(ax), X.shape[-1]
    step = -(-n // _PIXELS)
    if X.frame is None:
        blocks = _pooled(_pooled(X.core, step, -1), step, -2)
    else:
        frame = _pooled(X.frame, step, -2)
        blocks = frame @ X.core @ frame.conj().T
    blocks = blocks.reshape(-1, *blocks.shape[-2:])
    side, count = blocks.shape[-1] * step, len(blocks)
    modulus = log or np.iscomplexobj(blocks)
    pixels = np.hstack(list(np.abs(blocks) if modulus else blocks))
    extent = (-0.5, count * side - 0.5, side - 0.5, -0.5)
    image = ax.imshow(pixels, extent=extent, **_colors(pixels, log))
    quantity = "entry" if step == 1 else f"mean of {step} × {step} entries"
    # An inset is as tall as the image, whose aspect is fixed.
    bar = ax.inset_axes((1 + 0.04 / count, 0, 0.05 / count, 1))
    ax.figure.colorbar(image, cax=bar, label=f"|{quantity}|" if modulus else quantity)
    if not log:
        bar.ticklabel_format(axis="y", scilimits=(-3, 4))
        bar.yaxis.set_offset_position("left")
    ax.set_ylabel("row")
    whole_ticks(ax.yaxis)
    if len(X.shape) == 2:
        ax.set_xlabel("column")
        whole_ticks(ax.xaxis)
        ax.locator_params("x", nbins=4)
        if X.problem is not None and (states := X.problem.labels.get("state")):
            _name_ticks(ax, states, states)
    else:
        ax.set_xticks(side * (np.arange(count) + 0.5) - 0.5, [f"X[{i}]" for i in range(count)])
        ax.tick_params("x", length=0)
        for i in range(1, count):
            ax.axvline(i * side - 0.5, color=GREY, linewidth=1)
    subtitle(ax, title)
    return ax


def _table(values: xr.DataArray, log: bool, ax: Axes) -> Axes:
    modulus = log or np.iscomplexobj(values)
    pixels = np.abs(values.values) if modulus else values.values
    image = ax.imshow(pixels, aspect="auto", **_colors(pixels, log))
    label = axis_label(values.name or "entry", values.attrs)
    ax.figure.colorbar(image, ax=ax, label=f"|{label}|" if modulus else label)
    ax.set(ylabel=literal(values.dims[0]), xlabel=literal(values.dims[1]))
    whole_ticks(ax.xaxis)
    whole_ticks(ax.yaxis)
    _name_ticks(ax, *(values[dim].values.tolist() * (dim in values.coords) for dim in values.dims))
    point = {n: v.item() for n, v in values.coords.items() if not v.ndim and v.dtype.kind == "f"}
    subtitle(ax, ", ".join(f"{name} = {value:.4g}" for name, value in point.items()))
    return ax


def _name_ticks(ax: Axes, rows: Sequence[object], columns: Sequence[object]) -> None:
    for axis, names, turn in ((ax.yaxis, rows, 0), (ax.xaxis, columns, 45)):
        if 0 < len(names) <= _MOST_NAMES:
            labels = list(map(literal, names))
            axis.set_ticks(range(len(names)), labels, fontsize="small", rotation=turn, ha="right")


def _colors(pixels: Array, log: bool) -> dict[str, Any]:
    from matplotlib.colors import LogNorm

    finite = pixels[np.isfinite(pixels)]
    top = float(np.abs(finite).max(initial=0)) or 1.0
    if log:
        low = max(float(finite.min(initial=top)), top * 10.0**-_DECADES)
        return {"norm": LogNorm(min(low, top / 10), top, clip=True)}
    if min(-finite.min(initial=0), finite.max(initial=0)) > 0.01 * top:  # both signs matter
        return {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
    return {}
