"""The section on uncertainty studies: a table for each, with histograms and Sobol bars."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np
import xarray as xr

from opinf_dask.errors import InputError
from opinf_dask.models.model import Model
from opinf_dask.plots.axes import describe
from opinf_dask.plots.entries import (
    MOST_PANELS,
    entry_count,
    entry_name,
    own_dims,
    panels,
    positions,
)
from opinf_dask.plots.statistics import histogram, outputs_with, sobol_indices, total_indices
from opinf_dask.reports.content import (
    Alert,
    Section,
    Table,
    check_origin,
    error,
    facts,
    index,
    number,
    percent,
    picture,
    probability,
    quantity,
    share,
    with_error,
)
from opinf_dask.reports.headlines import active_constraints, optimum
from opinf_dask.reports.nominal import convention
from opinf_dask.reports.verdicts import remedy
from opinf_dask.statistics.accounts import NEGLIGIBLE, UNBOUNDED
from opinf_dask.statistics.digits import NO_DIGIT
from opinf_dask.statistics.sensitivity import DOUBTFUL

_MOST_PICTURES = 6  # chosen to keep the page short
_STATISTICS = {"std": "standard deviation", "surrogate_error": "model error, mean"}
_STATISTICS |= {"surrogate_error_max": "model error, largest"}


def section(model: Model, name: str, study: xr.Dataset) -> Section:
    """The section on one Dataset from `propagate`, `sobol`, `exceedance` or `extremum`."""
    kinds = (
        ("statistic", "Statistics", "propagate", _propagation),
        ("order", "Sensitivity", "sobol", _sensitivity),
        ("probability", "Exceedance", "exceedance", _exceedance),
        ("point", "Extremum", "extremum", _extremum),
    )
    for marker, title, function, fill in kinds:
        if isinstance(study, xr.Dataset) and marker in study.variables:
            part = Section(title if name == function else f"{title}: {name}")
            check_origin(part, model, study, f"“{name}”")
            _samples(part, name, study)
            fill(part, name, study)
            _output_alerts(part, model, name, study)
            return part
    raise InputError(
        f"statistics[{name!r}] must be a Dataset from propagate, sobol, exceedance or extremum."
    )


def _samples(part: Section, name: str, study: xr.Dataset) -> None:
    """Say what was sampled, and raise an alert for samples that failed or lie outside."""
    attrs, failed, outside = study.attrs, int(study["failed"]), int(study["outside"])
    if "point" in study:
        if failed or outside:
            text = (
                f"{failed:,} have no value, and {outside:,} are off the training points' curve. "
                "The true extremum may be among them."
            )
            part.alerts.append(Alert(f"“{name}” had to leave out points", text))
        return
    samples = int(attrs["samples"])
    drawn = f"{samples:,} samples (method {attrs['sampling']}, seed {attrs['seed']})"
    ranges = attrs.get("distribution_ranges", attrs["distributions"])
    correlated = f" Correlated: {attrs['correlation']}." if "correlation" in attrs else ""
    part.paragraphs.append(f"{drawn} of {ranges}.{correlated}")
    if failed:
        headline = f"In “{name}”, {share(failed, samples, 'samples')} failed"
        part.alerts.append(Alert(headline, "Its figures describe the other samples only."))
    mass = float(study["outside_probability"])
    if outside or mass > NEGLIGIBLE:
        headline = (
            f"In “{name}”, {share(outside, samples, 'samples')} lie outside the trained domain"
        )
        text = f"The distributions put {percent(mass)} of their probability beyond its ranges. "
        text = text * (mass > 0) + "The model may be far off there."
        part.alerts.append(Alert(headline, text, severe=bool(outside)))


def _output_alerts(part: Section, model: Model, title: str, study: xr.Dataset) -> None:
    """Raise an alert for each reason why an output's figures leave out samples, or are wrong."""
    samples, unstable = int(study.attrs.get("points", study.attrs["samples"])), defaultdict(list)
    for name, variable in study.data_vars.items():
        attrs, single = variable.attrs, not variable.dims
        what = "the output" if single else f"“{name}”"
        if count := attrs.get("no_correct_digit"):
            headline = (
                f"In “{title}”, {what} has no correct digit at {share(count, samples, 'samples')}"
            )
            advice = remedy(model, "" if single else str(name))
            part.alerts.append(Alert(headline, f"{NO_DIGIT} {advice}"))
        # An unbounded extremum does not leave out the unstable samples: it is one of them.
        if (count := attrs.get("unstable")) and not (single and np.isinf(variable)):
            unstable[count].append((what, attrs.get("unbounded")))
        # The samples at which only this output is missing, as where it is infinite.
        lost = samples - int(attrs.get("samples", samples)) - int(attrs.get("unstable", 0))
        if lost > int(study["failed"]):
            headline = f"In “{title}”, {what} has no value at {share(lost, samples, 'samples')}"
            part.alerts.append(Alert(headline, "Its figures describe the other samples only."))
    for count, found in unstable.items():
        names, unbounded = zip(*found, strict=True)
        headline = f"In “{title}”, the system is unstable at {share(count, samples, 'samples')}"
        text = f"The figures for {', '.join(names)} describe the stable samples only."
        if "order" in study.dims:
            text += " Each sample is several points here, and is left out if any is unstable."
        part.alerts.append(Alert(headline, text + f" {UNBOUNDED}" * any(unbounded)))


def _entries(part: Section, study: xr.Dataset, name: str) -> list[tuple[str, xr.Dataset]]:
    """Each entry of an output with its name, unless there are too many to show."""
    if (count := entry_count(study, name)) > MOST_PANELS or study[name].chunks is not None:
        part.paragraphs.append(f"“{name}” has {count:,} entries, which are too many to show.")
        return []
    if rule := convention(study, name):
        part.paragraphs.append(f"“{name}” is a gain: {rule}.")
    found = positions(study, own_dims(study, name))
    return [(entry_name(study, name, entry), study.isel(entry)) for entry in found]


def _propagation(part: Section, _: str, study: xr.Dataset) -> None:
    keys = [key for key in study["statistic"].values if not key.endswith("_se")]
    errors = [key for key in keys if key.startswith("surrogate_error")]
    spread = [key for key in keys if key not in ("mean", "std", *errors)]
    part.paragraphs.append(
        "Each ± is one standard error of sampling. The model's estimated error comes on top: its "
        "mean may move the mean, and its largest value any other figure."
    )
    rows, drawn = {}, outputs_with(study, "histogram")[:_MOST_PICTURES]
    for name in (str(name) for name, v in study.data_vars.items() if "statistic" in v.dims):
        for label, found in (entries := _entries(part, study, name)):
            values = found[name].to_series()
            cells = {
                key: with_error(values[key], values.get(f"{key}_se", math.nan)) for key in keys
            }
            cells |= {key: error(values[key]) for key in errors}
            rows[describe(label, {"units": found[name].attrs.get("units")})] = cells
        if entries and name in drawn:
            plot = (panels, histogram) if entries[1:] else (histogram,)
            part.pictures.append(picture(f"The distribution of “{name}”.", *plot, study, name))
    for caption, own in (("", ["mean", "std", *errors]), ("Quantiles", spread)) if rows else ():
        body = [[label, *(cells[key] for key in own)] for label, cells in rows.items()]
        part.tables.append(Table(caption, ["", *(_STATISTICS.get(k, k) for k in own)], body))


def _sensitivity(part: Section, title: str, study: xr.Dataset) -> None:
    names = outputs_with(study, "interval")
    level = percent(study[f"{names[0]}_interval"].attrs["confidence"])
    part.paragraphs.append(
        "A first-order Sobol index is the share of an output's variance that a parameter explains "
        f"alone. The total index adds its interactions. Each ± spans a {level} confidence interval."
    )
    rows = []
    for name in names:
        doubt = study[f"{name}_surrogate_error"].values
        if (doubt[~np.isnan(study[name].values[0, 0])] > DOUBTFUL).any():
            headline = f"In “{title}”, the indices of “{name}” may describe the model's error"
            text = f"Its estimate is over {DOUBTFUL:.0%} of the output's standard deviation."
            part.alerts.append(Alert(headline, text, severe=False))
        for label, found in (entries := _entries(part, study, name)):
            values = found[name].transpose("parameter", "order").values
            high = found[f"{name}_interval"].sel(bound="high").transpose("parameter", "order")
            for parameter, own, reach in zip(
                study["parameter"].values, values, high.values - values, strict=True
            ):
                rows.append([label, str(parameter), *map(index, own, reach)])
        if entries and name in names[:_MOST_PICTURES]:
            plot = total_indices if entries[1:] else sobol_indices
            bars = len(entries) if entries[1:] else study.sizes["parameter"]
            caption, height = f"What makes “{name}” vary.", max(3.9, 1 + 0.2 * bars)
            part.pictures.append(picture(caption, plot, study, name, height=height))
    if rows:
        part.tables.append(Table("", ["output", "parameter", "first order", "total"], rows, (0, 1)))


def _exceedance(part: Section, _: str, study: xr.Dataset) -> None:
    def span(name: str) -> str:
        return " to ".join(map(probability, study[name].values))

    threshold, level = study["threshold"], percent(study["interval"].attrs["confidence"])
    entries = {
        "event": f"{threshold.attrs['long_name']} > {quantity(threshold)}",
        "probability": probability(float(study["probability"])),
        f"{level} interval": f"{span('interval')}, allowing for the model's error",
        "of sampling alone": span("sampling_interval"),
        "samples above": f"{int(study['hits']):,}",
        "undecided": f"{int(study['undecided']):,}",
    }
    if unstable := int(study.get("unstable", 0)):
        exceed = ", which count as above" * bool(study["probability"].attrs.get("unbounded"))
        entries["unstable samples"] = f"{unstable:,}{exceed}"
    if solved := int(study["solved"]):
        entries["solved at full order"] = (
            f"{solved:,}, of which {int(study['overturned']):,} changed sides"
        )
    part.tables.append(facts(entries))


def _extremum(part: Section, title: str, study: xr.Dataset) -> None:
    entries = {
        study["value"].attrs["long_name"]: quantity(study["value"]),
        "estimated model error": error(float(study["surrogate_error"])),
        "at": optimum(study, " = "),
        "full solve there": "not done",
    }
    if fixed := study.attrs.get("fixed"):
        entries["fixed"] = fixed
    for i, limit in enumerate(study["constraint"].values if "active" in study else ()):
        entries[f"subject to {limit}"] = number(float(study["constraint_value"][i]))
    if held := active_constraints(study):
        entries["limited by"] = " and ".join(held)
    if np.isinf(study["value"]):
        text = f"It counts as infinite where no stable solution exists, as at {entries['at']}."
        part.alerts.append(Alert(f"“{title}” is unbounded", f"{text} Narrow the ranges."))
        entries = {study["value"].attrs["long_name"]: "unbounded", "unstable at": entries["at"]}
    if "exact" in study and (np.isfinite(study["value"]) or not study["confirmed"]):
        exact = "failed" if np.isnan(study["exact"]) else quantity(study["exact"])
        verdict = "confirms" if study["confirmed"] else "does not confirm"
        entries["full solve there"] = f"{exact}, which {verdict} it"
        if not study["confirmed"]:
            text = f"The model gives {quantity(study['value'])}. The full solve: {exact}."
            part.alerts.append(Alert(f"A full solve does not confirm “{title}”", text))
    part.tables.append(facts(entries))
