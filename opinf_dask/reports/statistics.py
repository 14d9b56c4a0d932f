"""The section on uncertainty studies: a table for each, with histograms and Sobol bars."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from opinf_dask.errors import InputError
from opinf_dask.models.model import Model
from opinf_dask.plots.axes import describe
from opinf_dask.plots.statistics import histogram, outputs_with, sobol_indices
from opinf_dask.reports.content import (
    Alert,
    Section,
    Table,
    check_origin,
    error,
    facts,
    number,
    percent,
    picture,
    share,
)

_MOST_COMPONENTS, _MOST_PICTURES = 4, 4
# As in `sobol`: an error above this share of the standard deviation puts the indices in doubt.
_DOUBTFUL = 0.1
_STATISTICS = {
    "std": "standard deviation",
    "min": "smallest sample",
    "max": "largest sample",
    "surrogate_error": "estimated model error, mean",
    "surrogate_error_max": "estimated model error, largest",
}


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
            _account(part, name, study)
            fill(part, name, study)
            return part
    raise InputError(
        f"statistics[{name!r}] must be a Dataset from propagate, sobol, exceedance or extremum."
    )


def _account(part: Section, name: str, study: xr.Dataset) -> None:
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
    correlated = f" Correlated: {attrs['correlation']}." if "correlation" in attrs else ""
    part.paragraphs.append(f"{drawn} of {attrs['distributions']}.{correlated}")
    if failed:
        headline = f"In “{name}”, {share(failed, samples, 'samples')} failed"
        part.alerts.append(Alert(headline, "Its figures describe the other samples only."))
    mass = float(study["outside_probability"])
    if outside or mass > 1e-6:
        headline = (
            f"In “{name}”, {share(outside, samples, 'samples')} lie outside the trained domain"
        )
        text = f"The distributions put {percent(mass)} of their probability beyond its ranges. "
        text = text * (mass > 0) + "The model may be far off there."
        part.alerts.append(Alert(headline, text, severe=bool(outside)))


def _components(
    part: Section, study: xr.Dataset, name: str, own: tuple[str, ...]
) -> Iterator[tuple[str, xr.Dataset]]:
    """The first few components of an output, each with its name."""
    dims = [dim for dim in study[name].dims if dim not in own]
    shape = [study.sizes[dim] for dim in dims]
    if study[name].chunks is not None:  # a large matrix, which takes long to form
        part.paragraphs.append(f"“{name}” has {math.prod(shape):,} entries, and is not shown.")
        return
    if (count := math.prod(shape)) > _MOST_COMPONENTS:
        part.paragraphs.append(f"Of the {count:,} entries of “{name}”, the first is shown.")
    for flat in range(count if count <= _MOST_COMPONENTS else 1):
        index = [int(i) for i in np.unravel_index(flat, shape)] if dims else []
        yield f"{name}{index or ''}", study.isel(dict(zip(dims, index, strict=True)))


def _with_error(value: float, reach: float) -> str:
    """The value to the second digit of its uncertainty, or to ten digits if that is finer."""
    if not (math.isfinite(value) and 0 < reach < math.inf):
        return number(value) + " ± ∞" * math.isinf(reach)
    first = math.floor(math.log10(max(abs(value), reach)))
    last = math.floor(math.log10(reach)) - 1
    if first < 6 and -10 <= last <= 0:
        return f"{value:.{-last}f} ± {reach:.{-last}f}"
    return f"{value:.{min(first - last, 9)}e} ± {reach:.1e}"


def _cell(values: Any, key: str) -> str:
    if key.startswith("surrogate_error"):
        return error(values[key])
    return _with_error(values[key], values.get(f"{key}_se", math.nan))


def _propagation(part: Section, title: str, study: xr.Dataset) -> None:
    keys = [key for key in study["statistic"].values if not key.endswith("_se")]
    names = [str(name) for name, v in study.data_vars.items() if "statistic" in v.dims]
    header, columns = [""], [[_STATISTICS.get(k, k.replace("%", "% quantile")) for k in keys]]
    part.paragraphs.append("Each ± is one standard error of sampling.")
    for name in names:
        _lost(part, title, study, name)
        for label, found in _components(part, study, name, ("statistic",)):
            values = found[name].to_series()
            header.append(describe(label, {"units": found[name].attrs.get("units")}))
            columns.append([_cell(values, key) for key in keys])
    if header[1:]:
        part.tables.append(Table("", header, [list(row) for row in zip(*columns, strict=True)]))
    for name in outputs_with(study, "histogram")[:_MOST_PICTURES]:
        part.pictures.append(picture(f"The distribution of “{name}”.", histogram, study, name))


def _lost(part: Section, title: str, study: xr.Dataset, name: str) -> None:
    """An output can lack a value where the model has one, as the root of a negative number does."""
    samples = int(study.attrs["samples"])
    if (lost := samples - int(study[name].attrs.get("samples", samples))) > int(study["failed"]):
        headline = f"In “{title}”, “{name}” has no value at {share(lost, samples, 'samples')}"
        part.alerts.append(Alert(headline, "Its figures describe the other samples only."))


def _sensitivity(part: Section, title: str, study: xr.Dataset) -> None:
    names = outputs_with(study, "interval")
    level = percent(study[f"{names[0]}_interval"].attrs["confidence"])
    part.paragraphs.append(
        "A first-order Sobol index is the share of an output's variance that a parameter explains "
        f"alone. The total index adds its interactions. Each ± spans a {level} confidence interval."
    )
    rows = []
    for name in names:
        _lost(part, title, study, name)
        doubt = study[f"{name}_surrogate_error"].values
        if (doubt[~np.isnan(study[name].values[0, 0])] > _DOUBTFUL).any():
            headline = f"In “{title}”, the indices of “{name}” may describe the model's error"
            text = f"Its estimate is over {_DOUBTFUL:.0%} of the output's standard deviation."
            part.alerts.append(Alert(headline, text, severe=False))
        for label, found in _components(part, study, name, ("order", "parameter")):
            values = found[name].transpose("parameter", "order").values
            high = found[f"{name}_interval"].sel(bound="high").transpose("parameter", "order")
            for parameter, own, reach in zip(
                study["parameter"].values, values, high.values - values, strict=True
            ):
                rows.append([label, str(parameter), *map(_with_error, own, reach)])
    part.tables.append(Table("", ["output", "parameter", "first order", "total"], rows, (0, 1)))
    for name in names[:_MOST_PICTURES]:
        part.pictures.append(picture(f"What makes “{name}” vary.", sobol_indices, study, name))


def _exceedance(part: Section, _: str, study: xr.Dataset) -> None:
    def span(name: str) -> str:
        return " to ".join(f"{bound:.4g}" for bound in study[name].values)

    threshold, level = study["threshold"], percent(study["interval"].attrs["confidence"])
    entries = {
        "event": f"{threshold.attrs['long_name']} > {_quantity(threshold)}",
        "probability": f"{float(study['probability']):.4g}",
        f"{level} interval": f"{span('interval')}, allowing for the model's error",
        "of sampling alone": span("sampling_interval"),
        "samples above": f"{int(study['hits']):,}",
        "too close to call": f"{int(study['undecided']):,}",
    }
    if solved := int(study["solved"]):
        entries["solved at full order"] = (
            f"{solved:,}, of which {int(study['overturned']):,} changed sides"
        )
    part.tables.append(facts("", entries))


def _quantity(value: xr.DataArray) -> str:
    units = value.attrs.get("units") or "1"
    return number(float(value)) + f" {units}" * (units != "1")


def _extremum(part: Section, title: str, study: xr.Dataset) -> None:
    place = zip(study["parameter"].values, study["point"].values, strict=True)
    entries = {
        study["value"].attrs["long_name"]: _quantity(study["value"]),
        "estimated model error": f"{float(study['surrogate_error']):.2g}",
        "at": ", ".join(f"{name} = {number(value)}" for name, value in place),
        "full solve there": "not done",
    }
    if "exact" in study:
        exact = "failed" if np.isnan(study["exact"]) else _quantity(study["exact"])
        verdict = "confirms" if study["confirmed"] else "does not confirm"
        entries["full solve there"] = f"{exact}, which {verdict} it"
        if not study["confirmed"]:
            text = f"The model gives {_quantity(study['value'])}. The full solve: {exact}."
            part.alerts.append(Alert(f"A full solve does not confirm “{title}”", text))
    part.tables.append(facts("", entries))
