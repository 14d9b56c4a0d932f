"""The main figures of a statistic, a line each, in the digits that the report gives them."""

from __future__ import annotations

from collections.abc import Iterator

import xarray as xr

from opinf_dask.plots.entries import entry_count, entry_name, own_dims, positions
from opinf_dask.plots.statistics import outputs_with
from opinf_dask.plots.thinning import named_cases
from opinf_dask.reports.content import (
    error,
    index,
    number,
    percent,
    probability,
    quantity,
    units,
    with_error,
)

_MOST_ENTRIES = 12  # chosen to keep the page short


def headlines(study: xr.Dataset, output: str) -> Iterator[str]:
    """For a Dataset from any statistic. `output` names that of an exceedance or an extremum."""
    if "statistic" in study.dims:
        names = [str(name) for name, v in study.data_vars.items() if "statistic" in v.dims]
        yield from (line for name in names for line in _entries(study, name))
    elif "order" in study.dims:
        yield from (line for n in outputs_with(study, "interval") for line in _entries(study, n))
    elif "point" in study:
        yield _extremum(study, output)
    else:
        yield _exceedance(study, output) + _doubts(study["probability"])


def _doubts(found: xr.DataArray) -> str:
    texts = {"unstable": "leaves out {:,} unstable", "no_correct_digit": "no correct digit at {:,}"}
    return "".join(
        f"; {text} samples".format(found.attrs[key])
        for key, text in texts.items()
        if found.attrs.get(key)
    )


def _entries(study: xr.Dataset, name: str) -> Iterator[str]:
    doubts = _doubts(study[name])
    if (count := entry_count(study, name)) > _MOST_ENTRIES:
        yield f"{name}: {count:,} entries{doubts}"
        return
    for position in positions(study, own_dims(study, name)):
        label, found = entry_name(study, name, position), study[name].isel(position)
        if "order" in found.dims:
            totals = found.sel(order="total").to_series()
            high = study[f"{name}_interval"].isel(position).sel(order="total", bound="high")
            spans = map(index, totals, high.values - totals.values)
            figures = "total indices " + ", ".join(map("{} {}".format, totals.index, spans))
            figures = "does not vary" if found.isnull().all() else figures
        else:
            own, unit = found.to_series(), units(found)
            figures = (
                f"mean {with_error(own['mean'], own['mean_se'])}{unit}, "
                f"std {with_error(own['std'], own['std_se'])}{unit}, "
                f"model error {error(own['surrogate_error'])}{unit}"
            )
        yield f"{label}: {figures}{doubts}"


def _exceedance(study: xr.Dataset, output: str) -> str:
    low, high = map(probability, study["interval"].values)
    line = (
        f"P({output} > {float(study['threshold']):g}) = {probability(float(study['probability']))}"
        f", {percent(study['interval'].attrs['confidence'])} interval [{low}, {high}]"
    )
    exceed = study["probability"].attrs.get("unbounded")
    return line + f"; {int(study.get('unstable', 0)):,} unstable samples exceed" * bool(exceed)


def active_constraints(study: xr.Dataset) -> list[str]:
    """What keeps an extremum from going further, beside the ranges."""
    held = ["the stability border"] * int(study.get("on_border", 0))
    if "active" not in study:
        return held
    return [*map(str, study["constraint"].values[study["active"].values > 0]), *held]


def optimum(study: xr.Dataset, equals: str) -> str:
    """Where an extremum lies."""
    point = {str(name): number(x) for name, x in study["point"].to_series().items()}
    point |= {name: str(study[name].item()) for name in named_cases(study)}
    return ", ".join(f"{name}{equals}{value}" for name, value in point.items())


def _extremum(study: xr.Dataset, output: str) -> str:
    place = optimum(study, "=")
    start = f"{study.attrs['kind']} {output}"
    if study["value"] == float("inf"):
        return f"{start} is unbounded: the system is unstable at {place}"
    line = f"{start} = {quantity(study['value'])} at {place}"
    if held := active_constraints(study):
        line += f", limited by {' and '.join(held)}"
    line += f", model error {error(float(study['surrogate_error']))}"
    if "confirmed" in study:
        line += f"; {'' if study['confirmed'] else 'NOT '}confirmed by a full solve"
        line += f", which gives {quantity(study['exact'])}"
    return line + _doubts(study["value"])
