"""What a run says of its model and its sweep: figures, doubts, and remedies in the file's terms."""

import contextlib
import re
from collections.abc import Iterator

import numpy as np
import xarray as xr

from opinf_dask.common.display import duration
from opinf_dask.common.status import FAILED, OUTSIDE, UNDEFINED, UNSTABLE
from opinf_dask.errors import InputError, SolverError
from opinf_dask.models.advice import OPERATIONS
from opinf_dask.models.model import Model
from opinf_dask.plots import thinning
from opinf_dask.plots.entries import MOST_PANELS, entry_count
from opinf_dask.reports import nominal, verdicts
from opinf_dask.reports.census import census
from opinf_dask.reports.content import Table, error, roughly, units
from opinf_dask.studies.queries import Queries
from opinf_dask.studies.record import Record
from opinf_dask.studies.session import Session
from opinf_dask.studies.spec.schema import Study
from opinf_dask.studies.terminal import Terminal
from opinf_dask.studies.wording import plain

_LONG = 3600  # seconds: a sweep that is expected to take over an hour draws a warning


def add_model(record: Record, model: Model, validation: xr.Dataset | None, shapes: str) -> None:
    """Note what was trained, how accurate it is, and whether that is enough."""
    size = " × ".join(map(str, model.shape))
    facts = {"equation": f"{model.equation}, size {size}", "matrices": shapes}
    facts["parameters"] = repr(model.parameters)
    facts["method"] = f"{model.method} ({model.method_name}): {model.reason}"
    if count := len(model.table):
        facts["model"] = f"rank {model.rank} from {count} snapshots"
        errors = model.cross_validation["error"]
        facts["held-out error"] = _spread(errors, "snapshots left out of the fit")
    if model.history is not None and count:
        facts |= _tolerance(model)
    worst = 0.0
    if validation is not None:
        facts["validation error"] = _spread(validation["error"], "fresh points")
        worst = validation["error"].values[verdicts.promised(model, validation)].max(initial=0)
    record.summary = {label: text for label, text in facts.items() if text}
    record.shortfall = plain(_shortfall(model, worst, bool(record.failures)))
    if verdict := verdicts.useless(model, validation):
        record.doubts.append(f"{verdict} {verdicts.remedy(model)}")


@contextlib.contextmanager
def naming_model_faults(record: Record) -> Iterator[None]:
    """End an error's message with what is wrong with the model, which may well be its cause."""
    try:
        yield
    except (InputError, SolverError) as error:
        if not record.doubts:
            raise
        raise type(error)("\n".join([str(error), *record.doubts])) from error


def _spread(errors: xr.DataArray, where: str) -> str:
    found, failed = verdicts.measured(errors)
    if not len(found):
        return f"no value at {failed} {where}" * bool(failed)
    spread = f"{found.mean():.1e} mean, {found.max():.1e} largest, at {len(found)} {where}"
    return spread + f"; no value at {failed} more" * bool(failed)


def _tolerance(model: Model) -> dict[str, str]:
    assert model.history is not None
    attrs, held = model.history.attrs, ", ".join(["X", *model.outputs])
    verdict = "met" if model.converged else "NOT MET"
    facts = {
        "tolerance": f"{attrs['tol']:.1e} {verdict} for {held}: "
        f"largest error {error(attrs['error'])}, after {attrs['solves']} solves"
    }
    if gap := verdicts.held_out_gap(model):
        facts["tolerance"] += f"\n{gap}"
    if share := attrs.get("unstable_share"):
        facts["unstable"] = f"about {roughly(share)} of the ranges, where there is no solution"
    return facts


def _shortfall(model: Model, worst: float, listed: bool) -> str:
    """Why a model that was trained to a tolerance cannot be trusted to it. Empty if it can.

    Failed solves that are `listed` beside it are not described again.
    """
    if model.history is None:
        return ""
    tol, reached, cause = (model.history.attrs[key] for key in ("tol", "error", "message"))
    if not model.converged:
        if listed:
            cause = re.sub(r"(?<=in the domain failed\.) At .*", " See failed solves.", cause)
        return f"The error reached is {error(reached)}, for tol = {tol:.1e}. {cause}"
    if worst > tol:
        found = f"an error of {worst:.1e}" if np.isfinite(worst) else "a point without a value"
        return (
            f"Training confirmed tol = {tol:.1e}, but validation found {found}. "
            "In [training], set a smaller tol."
        )
    return ""


def add_sweep(session: Session, model: Model, results: xr.Dataset) -> None:
    """Note the counts of a sweep. Doubtful points draw a warning too."""
    found = census(results)
    count = results["status"].size
    points = f"{count:,} point{'s' * (count != 1)}"
    labels = {
        FAILED: f"failed and are NaN ({found.causes})",
        UNDEFINED: "have an output that is NaN",
        OUTSIDE: "lie outside the trained domain",
    }
    doubts = [f"{n:,} {label}" for flag, label in labels.items() if (n := found.count(flag))]
    if doubts:
        session.terminal.warn(
            f"Of the sweep's {points}, {' and '.join(doubts)}. See the variable status."
        )
    if unstable := found.count(UNSTABLE):
        doubts.append(f"{unstable:,} are unstable and have no solution")
    if found.good:
        among = " in a sample of them" * found.sampled
        doubts.append(f"largest estimated error of X {error(found.largest)}{among}")
    lines = [", ".join([points, *doubts])]
    largest = [f"{n} {error(own.largest)}{units(results[n])}" for n, own in found.digits.items()]
    if largest and found.good:
        lines.append(f"largest estimated absolute error: {', '.join(largest)}")
    for name, lacking in found.no_digit.items():
        sampled = " sampled" * (found.read[name] < count)
        line = f"{name} has no correct digit at {lacking:,} of {found.read[name]:,}{sampled} points"
        if model.trained:
            lines.append(line)
            advice = f"{line}: see {name}_error. {verdicts.remedy(model, name)}"
            session.record.doubts.insert(0, advice)
        else:
            lines.append(f"{line}. {verdicts.remedy(model)}")
    session.record.summary["sweep"] = "\n".join(lines)
    names = [name for name in thinning.output_names(results) if nominal.convention(results, name)]
    if gains := [name for name in names if entry_count(results, name) <= MOST_PANELS]:
        tables = (nominal.table(nominal.nominal(results, name), name) for name in gains)
        session.record.summary["gain"] = "\n".join(map(_text, tables))


def _text(table: Table) -> str:
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join([table.caption, *("  ".join(map(str.rjust, row, widths)) for row in rows)])


def core_seconds(model: Model, queries: Queries) -> float:
    """About how long one core would take over the sweep and the analyses."""
    return model.solver.work * queries.evaluations / OPERATIONS


def warn_if_long(model: Model, queries: Queries, study: Study, terminal: Terminal) -> None:
    """Say so before a sweep that would take hours."""
    cluster = study.cluster
    cores = 1 if cluster.kind == "scheduler" else cluster.worker_count * cluster.threads
    if (seconds := core_seconds(model, queries) / cores) < _LONG:
        return
    remedy = "Ask for fewer points, or give [cluster] more workers."
    if model.method == study.training.method == "exact":
        remedy = (
            'Training a surrogate may be far quicker: replace method = "exact" in [training] by a '
            "tol, as od.train takes it."
        )
    terminal.warn(
        f"By a count of operations, {queries.evaluations:,} points will take about "
        f"{duration(seconds)} on {cores} core{'s' * (cores > 1)}. {remedy}"
    )
