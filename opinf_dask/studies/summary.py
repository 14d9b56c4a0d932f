"""What a run says of its model and its sweep: figures, doubts, and remedies in the file's terms."""

import json

import numpy as np
import xarray as xr

from opinf_dask.clusters.settings import ClusterSettings
from opinf_dask.common.arrays import Array
from opinf_dask.common.status import FAILED, OUTSIDE, UNSTABLE
from opinf_dask.models.model import Model
from opinf_dask.reports.census import census
from opinf_dask.reports.verdicts import held_out_gap, useless
from opinf_dask.statistics.digits import remedy
from opinf_dask.studies.questions import Questions
from opinf_dask.studies.record import Record
from opinf_dask.studies.reporter import Reporter, duration, plain
from opinf_dask.studies.session import Session

# What one core gets done in a second, in the operations that models count.
_OPERATIONS, _LONG = 1e10, 3600


def judge(record: Record, model: Model, validation: xr.Dataset | None, shapes: str) -> None:
    """Note what was trained, how accurate it is, and whether that is enough."""
    size = " × ".join(map(str, model.shape))
    facts = {"equation": f"{model.equation}, size {size}", "matrices": shapes}
    facts["parameters"] = repr(model.parameters)
    facts["model"] = f"{model.method} ({model.method_name}): {model.reason}"
    if count := len(model.table):
        facts["model"] = f"rank {model.rank} from {count} snapshots\n{facts['model']}"
        errors = model.cross_validation["error"].values
        facts["held-out error"] = f"{_spread(errors)}, at snapshots left out of the fit"
    if model.history is not None and count:
        facts |= _tolerance(model)
    if validation is not None:
        errors = validation["error"].values
        facts["validation error"] = f"{_spread(errors)}, at {len(errors)} fresh points"
    record.summary = {label: text for label, text in facts.items() if text}
    record.shortfall = plain(_shortfall(model, _promised(model, validation).max(initial=0)))
    if verdict := useless(model, validation):
        record.doubts.append(f"{verdict} {_remedy(model)}")


def _remedy(model: Model, output: str | None = None) -> str:
    """How to make a model, or one of its outputs, more accurate."""
    if model.lineage.equation == "imported":
        return "Import more solutions, or describe the equation in [problem]."
    if model.history is None:
        advice = "replace the points by a tol"
    elif output is None or not model.converged:
        advice = "raise max_snapshots"
    elif output in model.outputs:
        advice = f"set a smaller atol for {output}"
    else:
        advice = f"set outputs = {json.dumps([*model.outputs, output], ensure_ascii=False)}"
    return f'In [training], {advice}, or use method = "exact".'


def _spread(errors: Array) -> str:
    return f"{errors.mean():.1e} mean, {errors.max():.1e} largest"


def _tolerance(model: Model) -> dict[str, str]:
    assert model.history is not None
    attrs, held = model.history.attrs, ", ".join(["X", *model.outputs])
    verdict = "met" if model.converged else "NOT MET"
    facts = {
        "tolerance": f"{attrs['tol']:.1e} {verdict} for {held}: "
        f"largest error {attrs['error']:.1e}, after {attrs['solves']} solves"
    }
    if gap := held_out_gap(model):
        facts["tolerance"] += f"\n{gap}"
    if share := attrs.get("unstable_share"):
        facts["unstable"] = f"about {share:.1%} of the ranges, where there is no solution"
    return facts


def _promised(model: Model, validation: xr.Dataset | None) -> Array:
    """The errors of a validation, where the model claims to be right."""
    if validation is None:
        return np.empty(0)
    errors, counted = validation["error"].values, (validation["status"].values & OUTSIDE) == 0
    if model.history is not None and model.history.attrs.get("unstable_share"):
        # Near the border of stability no tolerance holds, and points carry their large errors.
        counted &= validation["error_estimate"].values <= model.history.attrs["tol"]
    return errors[counted]


def _shortfall(model: Model, worst: float) -> str:
    """Why a model that was trained to a tolerance cannot be trusted to it. Empty if it can."""
    if model.history is None:
        return ""
    tol, error, cause = (model.history.attrs[key] for key in ("tol", "error", "message"))
    if not model.converged:
        return f"The error reached is {error:.1e}, for tol = {tol:.1e}. {cause}"
    if worst > tol:
        return (
            f"Training confirmed tol = {tol:.1e}, but validation found an error of "
            f"{worst:.1e}. Train to a smaller tol."
        )
    return ""


def add_sweep(session: Session, model: Model, results: xr.Dataset) -> None:
    """Note the counts of a sweep. Doubtful points draw a warning too."""
    found = census(results)
    count = results["status"].size
    points = f"{count:,} point{'s' * (count != 1)}"
    labels = {FAILED: "failed and are NaN", OUTSIDE: "lie outside the trained domain"}
    doubts = [f"{n:,} {label}" for flag, label in labels.items() if (n := found.count(flag))]
    if doubts:
        session.reporter.warn(
            f"Of the sweep's {points}, {' and '.join(doubts)}. See the variable status."
        )
    if unstable := found.count(UNSTABLE):
        doubts.append(f"{unstable:,} are unstable and have no solution")
    if found.good:
        among = " in a sample of them" * found.sampled
        doubts.append(f"largest estimated error {found.largest:.1e}{among}")
    lines = [", ".join([points, *doubts])]
    for name, lacking in found.no_digit.items():
        sampled = " sampled" * (found.read[name] < count)
        told = f"{name} has no correct digit at {lacking:,} of {found.read[name]:,}{sampled} points"
        if model.trained:
            lines.append(told)
            advice = f"{told}: see {name}_error. {_remedy(model, name)}"
            session.record.doubts.insert(0, advice)
        else:
            lines.append(f"{told}. {remedy(trained=False)}")
    session.record.summary["sweep"] = "\n".join(lines)


def core_seconds(model: Model, questions: Questions) -> float:
    """About how long one core would take over the sweep and the analyses."""
    return model.answerer.work * questions.evaluations / _OPERATIONS


def warn_if_long(
    model: Model, questions: Questions, cluster: ClusterSettings, reporter: Reporter
) -> None:
    """Say so before a sweep that would take hours."""
    cores = 1 if cluster.kind == "scheduler" else cluster.worker_count * cluster.threads
    if (seconds := core_seconds(model, questions) / cores) < _LONG:
        return
    remedy = "Ask for fewer points, or give [cluster] more workers."
    if model.method == "exact":
        remedy = (
            'Training a surrogate may be far quicker: replace method = "exact" in [training] by a '
            "tol, as od.train takes it."
        )
    reporter.warn(
        f"By a count of operations, {questions.evaluations:,} points will take about "
        f"{duration(seconds)} on {cores} core{'s' * (cores > 1)}. {remedy}"
    )
