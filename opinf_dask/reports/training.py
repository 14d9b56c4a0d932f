"""The sections on a model: what was solved, how accurate it is, and its basis."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import xarray as xr

from opinf_dask.common.status import OUTSIDE
from opinf_dask.common.threads import serial_blas
from opinf_dask.models.fitting.cross_validation import WORST
from opinf_dask.models.fitting.diagnostics import blind_spots
from opinf_dask.models.model import Model
from opinf_dask.parameters.points import as_table
from opinf_dask.plots import images
from opinf_dask.plots import training as plots
from opinf_dask.plots.accuracy import (
    PROJECTION,
    Curves,
    HeldOut,
    draw_curves,
    error_by_point,
    usual_ranks,
)
from opinf_dask.reports.content import (
    Alert,
    Section,
    Table,
    Tile,
    duration,
    error,
    facts,
    picture,
    share,
)
from opinf_dask.snapshots.snapshots import Snapshots

_METHODS = {
    "opinf": "Operator Inference",
    "opinf-plain": "plain Operator Inference",
    "galerkin": "Galerkin projection",
    "least-squares": "least-squares projection",
}
_MOST_FAILURES = 10
# A mean error above this is no approximation.
_USELESS = 0.1
# Beyond four ranks, refitting stops after this many seconds.
_REFIT_SECONDS = 1.0


def problem(model: Model, snapshots: Snapshots | None) -> Section:
    """The equation, its parameters and its snapshots."""
    equation, frame = model.lineage.equation, model.encoding.frame
    form = "dense" if frame is None else f"low-rank, in a shared frame of {frame.shape[1]} columns"
    entries = {
        "equation": "solved elsewhere, and imported" if equation == "imported" else equation,
        "solution": f"{' × '.join(f'{n:,}' for n in model.shape)}, {form}",
        "model": f"rank {model.rank}, from {len(model.table)} snapshots",
        "method": f"{_METHODS.get(model.method, model.method)} ({model.reason})",
    }
    rows = [
        [
            name + (f": {p.long_name}" if p.long_name else ""),
            f"{p.low:.4g} to {p.high:.4g} {'' if p.units in (None, '1') else p.units}".strip(),
            p.scale,
        ]
        for name, p in model.parameters.items()
    ]
    section = Section("What was solved")
    section.tiles.append(Tile(f"rank {model.rank}", f"from {len(model.table)} snapshots"))
    section.tables.append(
        facts("", entries | ({} if snapshots is None else _solves(model, snapshots)))
    )
    section.tables.append(Table("Parameters", ["name", "trained range", "scale"], rows))
    if snapshots is not None:
        _failures(section, snapshots)
    lines = ", a line for each" * (len(model.parameters) > 2)
    source = model if snapshots is None else snapshots
    section.pictures.append(
        picture(f"The points solved at full order{lines}.", plots.training_points, source)
    )
    if snapshots is not None and len(snapshots):
        section.pictures.append(picture("The first snapshot.", images.matrix, snapshots[0]))
    return section


def _solves(model: Model, snapshots: Snapshots) -> dict[str, str]:
    records = [record for _, record in snapshots.samples]
    failed = snapshots.failures.sizes["sample"]
    unused = len(records) - len(model.table)
    solved = f"{len(records)} solved" + f" ({unused} not trained on)" * (unused > 0)
    entries = {"snapshots": solved + f", {failed} failed" * bool(failed)}
    if residuals := [r.residual for r in records if not np.isnan(r.residual)]:
        entries["snapshots"] += f"; largest relative residual {error(max(residuals))}"
    if records and snapshots.problem is not None:
        entries["one solve"] = (
            f"{duration(float(np.median([r.seconds for r in records])))} (median)"
        )
    return entries


def _failures(section: Section, snapshots: Snapshots) -> None:
    failures, parameters = snapshots.failures, snapshots.parameters
    if not (count := failures.sizes["sample"]):
        return
    places = map(parameters.label, as_table(failures, parameters)[:_MOST_FAILURES])
    rows = [
        [place, cause.removeprefix(f"At {place}: ")]
        for place, cause in zip(places, failures["cause"].values, strict=False)
    ]
    caption = "Failed snapshots" + f": the first {len(rows)} of {count}" * (len(rows) < count)
    section.tables.append(Table(caption, ["point", "cause"], rows, (0, 1)))
    section.alerts.append(
        Alert(
            f"{share(count, count + len(snapshots), 'snapshots')} failed",
            "The model knows nothing of these points, so do not trust it near them. "
            "They are listed under “What was solved”.",
        )
    )


def accuracy(model: Model, validation: xr.Dataset | None) -> Section:
    """The errors that were measured, and the verdict of `train`."""
    held_out, chosen = model.held_out_error, model.selection
    section = Section(
        "Accuracy",
        [
            "Errors are relative, in the Frobenius norm of the whole solution. A held-out error is "
            "measured on a snapshot that was left out of both the basis and the fit, so "
            "it is pessimistic where snapshots are few. The projection error is the least that "
            "any model on this basis could reach."
        ],
    )
    section.tiles.append(Tile(error(held_out), "mean held-out error", held_out > _USELESS))
    measured = {"held-out error": chosen.errors, f"held-out {PROJECTION}": chosen.projection_errors}
    if model.history is None:
        section.paragraphs.append(
            "This model was fitted to given snapshots, so no tolerance was confirmed."
        )
    else:
        _verdict(section, model.history)
        caption = "Each round of training solves where the estimated error is largest."
        section.pictures.append(picture(caption, plots.history, model))
    _weaknesses(section, model)
    if validation is not None:
        measured |= _tested(section, model, validation)
    rows = [
        [name, str(len(v)), *map(error, (v.mean(), float(np.median(v)), v.max()))]
        for name, v in measured.items()
    ]
    section.tables.append(Table("", ["", "points", "mean", "median", "largest"], rows))
    caption = "The held-out error at each training snapshot."
    section.pictures.append(picture(caption, error_by_point, model))
    caption = "The held-out error that lower ranks would have."
    section.pictures.append(picture(caption, _by_rank, model))
    return section


def _verdict(section: Section, history: xr.Dataset) -> None:
    attrs = history.attrs
    section.paragraphs.append(
        f"The largest error over the domain, estimated or measured, is {error(attrs['error'])}, "
        f"for a tolerance of {attrs['tol']:.1e}. {attrs['message']}"
    )
    verdict = "converged" if attrs["converged"] else "not converged"
    section.tiles.insert(0, Tile(verdict, f"tolerance {attrs['tol']:.1e}", not attrs["converged"]))
    if not attrs["converged"]:
        section.alerts.append(Alert("The model has not converged", section.paragraphs[-1]))


def _weaknesses(section: Section, model: Model) -> None:
    errors = model.cross_validation["error"].values
    if (mean := model.held_out_error) > _USELESS:
        failed = int(np.count_nonzero(errors >= WORST))
        cause = f" {failed} failed predictions count as {WORST:g} each." * bool(failed)
        text = f"Its mean held-out error is {error(mean)}.{cause} Train it on more snapshots."
        section.alerts.append(Alert("The model is not accurate", text))
    if model.selection.search and any(len(rows) for rows in blind_spots(model.data)):
        text = "They are too few, or lie on a line or curve, and the model holds only there."
        section.alerts.append(
            Alert("The snapshots cannot tell all terms apart", text, severe=False)
        )


def _tested(section: Section, model: Model, validation: xr.Dataset) -> dict[str, Any]:
    errors = validation["error"].values
    limit = _USELESS if model.history is None else model.history.attrs["tol"]
    failed = ~np.isfinite(errors)
    if failed.any():
        headline = f"The model failed at {share(int(failed.sum()), len(errors), 'test points')}"
        section.alerts.append(Alert(headline, "The table of errors leaves them out."))
    if (above := errors[~failed] > limit).any():
        what = f"{limit:g}" if model.history is None else "the tolerance"
        headline = (
            f"The error is above {what} at {share(int(above.sum()), len(errors), 'test points')}"
        )
        outside = np.count_nonzero(validation["status"].values[~failed][above] & OUTSIDE)
        text = f" {outside} of them lie outside the trained domain." * bool(outside)
        section.alerts.append(
            Alert(headline, f"The largest is {error(errors[~failed].max())}.{text}")
        )
    largest = "failed" if failed.any() else error(errors.max())
    label = f"largest error at {len(errors)} test points"
    section.tiles.append(Tile(largest, label, bool(failed.any() or above.any())))
    caption = "The error at each test snapshot, and what the model itself estimated."
    section.pictures.append(picture(caption, error_by_point, validation))
    if failed.all():
        return {}
    floors = validation["projection_error"].values
    return {"test error": errors[~failed], f"test {PROJECTION}": floors[~failed]}


def _by_rank(model: Model, ax: Any) -> None:
    with serial_blas():
        judge, ranks = HeldOut(model), usual_ranks(model.rank)
        methods = dict.fromkeys([model.method, *judge.validation.methods])
        curves: Curves = {name: {} for name in (*methods, PROJECTION)}
        deadline = time.monotonic() + _REFIT_SECONDS
        # Coarse to fine, so that the curves are evenly sampled wherever the time runs out.
        order = dict.fromkeys([model.rank, *ranks[::4], *ranks[::2], *ranks])
        for done, rank in enumerate(order):
            if done >= 4 and time.monotonic() > deadline:
                break
            curves[PROJECTION][rank] = judge.projection(rank)
            for method in methods:
                curves[method][rank] = judge.error(method, rank)
    draw_curves(ax, {"": curves}, judge.label)


def basis(model: Model) -> Section:
    """The singular values, the leading modes and the regularization."""
    kind = {"pod": "POD"}.get(model.basis.kind, model.basis.kind)
    of = "the snapshots" + ", each divided by its norm" * model.basis.normalized
    section = Section("Basis and fit", [f"The model uses {model.rank} {kind} modes of {of}."])
    caption = "The faster the singular values fall, the fewer modes are needed."
    section.pictures.append(picture(caption, plots.singular_values, model))
    if (chosen := model.selection).search:
        caption = f"The search for the regularization chose {chosen.weight:.0e}, {chosen.variant}."
        section.pictures.append(picture(caption, plots.regularization, model))
    for index, ordinal in enumerate(["first", "second"][: model.rank]):
        section.pictures.append(picture(f"The {ordinal} mode.", images.mode, model, index))
    return section
