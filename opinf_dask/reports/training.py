"""The sections on a model: what was solved, how accurate it is, and its basis."""

from __future__ import annotations

import textwrap

import numpy as np
import xarray as xr

from opinf_dask.common.arrays import Json
from opinf_dask.common.datasets import as_flags
from opinf_dask.common.display import duration
from opinf_dask.common.status import OUTSIDE
from opinf_dask.models.model import PROJECTION, Model
from opinf_dask.plots import images
from opinf_dask.plots import training as plots
from opinf_dask.plots.accuracy import error_by_point, error_by_rank, usual_ranks
from opinf_dask.plots.axes import describe
from opinf_dask.reports import verdicts
from opinf_dask.reports.content import (
    Alert,
    Section,
    Table,
    Tile,
    error,
    facts,
    picture,
    roughly,
    share,
)
from opinf_dask.snapshots.failures import failure_lines
from opinf_dask.snapshots.snapshots import Snapshots

_MOST_FAILURES, _RANKS = 10, 5  # chosen to keep the page short


def problem(model: Model, snapshots: Snapshots | None) -> Section:
    """The equation, the method, the parameters and the snapshots."""
    equation, count = model.equation, len(model.table)
    entries = {
        "equation": "solved elsewhere, and imported" if equation == "imported" else equation,
        "solution": f"{' × '.join(f'{n:,}' for n in model.shape)}, {model.form}",
    }
    labels = model.subject.labels(states="state", inputs="input", outputs="output")
    for kind, names in labels.items():
        entries[kind] = textwrap.shorten(", ".join(names), 300, placeholder=" …")
    entries |= {"method": model.method_name, "why this method": model.reason}
    section = Section("What was solved")
    if model.trained:
        entries["model"] = f"rank {model.rank}, from {count} snapshots"
        section.tiles.append(Tile(f"rank {model.rank}", f"{model.method_name}, {count} snapshots"))
    else:
        section.tiles.append(Tile(model.method, "each point is solved in full"))
    if snapshots is not None:
        entries |= _solves(model, snapshots)
    section.tables.append(facts(entries))
    rows = []
    for name, p in model.parameters.items():
        span = "any" if p.low is None else f"{p.low:.4g} to {p.high:.4g}"
        label = f"{name}: {p.long_name}" if p.long_name else name
        span, scale = ", ".join(p.names) or span, "cases" if p.cases else p.scale
        rows.append([label, describe(span, {"units": p.units}), scale])
    header = ["name", "trained " * model.trained + "range", "scale"]
    section.tables.append(Table("Parameters", header, rows))
    if snapshots is not None:
        _failures(section, snapshots)
    if model.trained:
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
    failed = snapshots.failed - (unstable := len(snapshots.unstable))
    unused = len(records) - len(model.table)
    solved = f"{len(records)} solved" + f" ({unused} not trained on)" * (unused > 0)
    solved += f", {unstable} unstable" * bool(unstable)
    entries = {"snapshots": solved + f", {failed} failed" * bool(failed)}
    if residuals := [r.residual for r in records if not np.isnan(r.residual)]:
        entries["snapshots"] += f"; largest relative residual {error(max(residuals))}"
    if records and snapshots.problem is not None:
        seconds = float(np.median([record.seconds for record in records]))
        entries["one solve"] = f"{duration(seconds)} (median)"
    return entries


def _failures(section: Section, snapshots: Snapshots) -> None:
    if not (count := snapshots.failed - len(snapshots.unstable)):
        return
    lines = failure_lines(snapshots, unstable=False)
    rows = [line.removeprefix("At ").split(": ", 1) for line in lines[:_MOST_FAILURES]]
    more = f": {len(rows)} of {len(lines)} causes" * (len(rows) < len(lines))
    section.tables.append(Table(f"Failed snapshots{more}", ["point", "cause"], rows, (0, 1)))
    section.alerts.append(
        Alert(
            f"{share(count, snapshots.failed + len(snapshots), 'snapshots')} failed",
            "The model knows nothing of these points, so do not trust it near them. "
            "They are listed under “What was solved”.",
        )
    )


def accuracy(model: Model, validation: xr.Dataset | None) -> Section:
    """The errors that were measured, and the verdict of `train`."""
    section, rows = Section("Accuracy"), []
    if verdict := verdicts.useless(model, validation):
        headline, _, cause = verdict.partition(": ")
        text = f"{cause[0].upper()}{cause[1:]} {verdicts.remedy(model)}"
        section.alerts.append(Alert(headline, text))
    if model.trained:
        rows += _held_out(section, model)
    else:
        section.paragraphs.append(
            "Each point is solved in full and checked by its residual. The estimated errors are "
            "those of rounding, which grow where the equation is nearly singular."
        )
    if validation is not None:
        rows += _tested(section, model, validation)
    if rows:
        header = ["", "points", "mean", "median", "largest"]
        section.tables.append(Table("", header, rows))
    section.alerts.extend(Alert(*caveat, severe=False) for caveat in model.caveats.items())
    return section


def _rows(kind: str, errors: xr.Dataset) -> list[list[str]]:
    rows = []
    for name, label in (("error", "error"), ("projection_error", PROJECTION)):
        found, failed = verdicts.measured(errors[name])
        figures = (float(f(found)) if len(found) else np.nan for f in (np.mean, np.median, np.max))
        count = f"{len(found)}" + f", and {failed} without a value" * bool(failed)
        rows.append([f"{kind} {label}", count, *map(error, figures)])
    return rows


def _held_out(section: Section, model: Model) -> list[list[str]]:
    section.paragraphs.append(
        "Errors are relative, in the Frobenius norm of the whole solution. A held-out error is "
        "measured on a snapshot that was left out of both the basis and the fit, so it is "
        "pessimistic where snapshots are few. The projection error is the least that any model on "
        "this basis could reach."
    )
    rows = _rows("held-out", model.cross_validation)
    section.tiles.append(Tile(rows[0][2], "mean held-out error", bool(verdicts.useless(model))))
    if model.history is None:
        section.paragraphs.append(
            "This model was fitted to given snapshots, so no tolerance was confirmed."
        )
    else:
        _verdict(section, model, model.history.attrs)
        caption = "Each round of training solves where the estimated error is largest."
        section.pictures.append(picture(caption, plots.history, model))
    caption = "The held-out error at each training snapshot."
    section.pictures.append(picture(caption, error_by_point, model))
    caption = "The held-out error that lower ranks would have."
    methods = [name for name in dict.fromkeys([model.method, "opinf"]) if name in model.rivals]
    ranks = usual_ranks(model.rank, _RANKS)
    section.pictures.append(picture(caption, error_by_rank, model, methods=methods, ranks=ranks))
    return rows


def _verdict(section: Section, model: Model, attrs: Json) -> None:
    opening = (
        f"The largest error of {', '.join(['X', *model.outputs])} over the domain, estimated or "
        f"measured, is {error(attrs['error'])}, for a tolerance of {attrs['tol']:.1e}. "
    )
    verdict = "converged" if model.converged else "not converged"
    section.tiles.insert(0, Tile(verdict, f"tolerance {attrs['tol']:.1e}", not model.converged))
    if model.converged:
        section.paragraphs.append(f"{opening}{attrs['message']} {verdicts.held_out_gap(model)}")
    else:
        section.alerts.append(Alert("The model has not converged", opening + attrs["message"]))
    if unstable := attrs.get("unstable_share"):
        section.paragraphs.append(
            f"The system is unstable in about {roughly(unstable)} of the ranges, where there is no "
            "solution. The tolerance does not hold right beside that region."
        )


def _tested(section: Section, model: Model, validation: xr.Dataset) -> list[list[str]]:
    errors = validation["error"].values
    outside = as_flags(validation["status"].values) & OUTSIDE > 0
    limit = model.matrix_tol or verdicts.USELESS
    rows, (_, failed) = _rows("test", validation), verdicts.measured(validation["error"])
    above = (
        np.isfinite(errors) & (errors > limit) & (outside | verdicts.promised(model, validation))
    )
    if failed:
        headline = f"The model has no value at {share(failed, len(errors), 'test points')}"
        section.alerts.append(Alert(headline, "The figures for the test error leave them out."))
    if above.any() and not verdicts.useless(model, validation):
        what = f"{limit:g}" if model.history is None else "the tolerance"
        points, beyond = share(above.sum(), len(errors), "test points"), outside[above].sum()
        text = f"The largest is {error(errors[above].max())}."
        text += f" {beyond} of them lie outside the trained domain." * bool(beyond)
        section.alerts.append(Alert(f"The error is above {what} at {points}", text))
    label = f"largest error at {len(errors) - failed} test points"
    label += f", and no value at {failed}" * bool(failed)
    section.tiles.append(Tile(rows[0][-1], label, bool(failed or above.any())))
    caption = "The error at each test snapshot, and what the model itself estimated."
    section.pictures.append(picture(caption, error_by_point, validation))
    return rows


def basis(model: Model) -> Section:
    """The singular values, the leading modes and the regularization."""
    kind, chosen = {"pod": "POD"}.get(model.basis.kind, model.basis.kind), model.cross_validation
    of = "the snapshots" + ", each divided by its norm" * model.basis.normalized
    modal = model.solver.modes == model.rank
    noun = ("mode" if modal else "column") + "s" * (model.rank > 1)
    opening = f"The model uses {model.rank} {kind} {noun} of {of}."
    section = Section("Basis and fit", [opening])
    caption = "The faster the singular values fall, the lower the rank can be."
    section.pictures.append(picture(caption, plots.singular_values, model))
    if "search" in chosen and chosen["search"].size:
        caption = "The search for the regularization chose {weight:.0e}, {variant}."
        section.pictures.append(
            picture(caption.format_map(chosen.attrs), plots.regularization, model)
        )
    for index, ordinal in enumerate(["first", "second"][: model.rank * modal]):
        section.pictures.append(picture(f"The {ordinal} mode.", images.mode, model, index))
    return section
