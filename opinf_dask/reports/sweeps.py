"""The section on a sweep: how many of its points can be trusted, and its curves or maps."""

from __future__ import annotations

import math
from typing import Any

import xarray as xr

from opinf_dask.common.status import FAILED, NOT_COMPUTED, NOT_CONVERGED, OUTSIDE, SINGULAR
from opinf_dask.models.model import Model
from opinf_dask.plots import thinning
from opinf_dask.plots.axes import describe
from opinf_dask.plots.responses import (
    points_shown,
    response_curve,
    response_map,
    subsample,
    varying,
)
from opinf_dask.reports.census import Census, census_beside
from opinf_dask.reports.content import (
    Alert,
    Picture,
    Section,
    Table,
    Tile,
    check_origin,
    error,
    facts,
    number,
    percent,
    picture,
    share,
)

_CAUSES = {SINGULAR: "singular", NOT_CONVERGED: "not converged", NOT_COMPUTED: "not computed"}
_MOST_OUTPUTS, _MOST_ROWS = 5, 12
# Each chunk of a wider output is slow to read, and one of its entries says little.
_MOST_COMPONENTS = 64
# The estimate that counts as too large where no tolerance was set.
_LOOSE = 0.1


def section(model: Model, results: xr.Dataset) -> Section:
    """The section on `results`."""
    part, status = Section("Sweep"), results["status"]
    check_origin(part, model, results, "The sweep")
    reserved = ("status", "coefficients", *thinning.RELATIVE)
    outputs = [str(name) for name in results.data_vars if name not in reserved]
    drawn = [name for name in outputs if _width(results, name) <= _MOST_COMPONENTS][:_MOST_OUTPUTS]
    shown = _axes(results)
    limit = _LOOSE if model.history is None else model.history.attrs["tol"]
    found, overview = census_beside(results, limit, _overview(results, drawn, shown))

    grid = f", a grid of {' × '.join(f'{n:,}' for n in status.shape)}" * (status.ndim > 1)
    entries = {
        "points": f"{status.size:,}{grid}",
        "outputs": "; ".join(_output(results, name) for name in outputs) or "none",
    }
    entries |= _statuses(part, model, found, status.size)
    entries |= _estimates(part, found, f"{limit:g}" if model.history is None else "the tolerance")
    part.tables.append(facts("", entries))
    if status.size <= _MOST_ROWS:
        part.tables.append(_listing(results, outputs))
    if shown:
        for name in (*drawn, "error_estimate"):
            source = overview if name in overview else results
            part.pictures.append(_picture(source, name, shown, status.size))
        part.paragraphs.append(
            "Where a figure shows a cut or a subsample of the sweep, its title says so. "
            "It can then miss narrow peaks and single failed points."
        )
        if skipped := [name for name in outputs if name not in drawn]:
            part.paragraphs.append(f"Not drawn, for their size or number: {', '.join(skipped)}.")
    return part


def _axes(results: xr.Dataset) -> list[str]:
    """The one or two parameters with the most values. An axis of a few values makes no map."""
    names = varying(results)
    longest = sorted(names, key=lambda name: -results[name].size)[:2]
    return [n for n in names if n in longest[:1] or (n in longest and results[n].size > 3)]


def _overview(results: xr.Dataset, drawn: list[str], shown: list[str]) -> xr.Dataset:
    """What the figures need of the scalar variables, where they span the whole sweep."""
    if {dim for name in shown for dim in results[name].dims} != set(results["status"].dims):
        return xr.Dataset()
    names = [
        "error_estimate",
        "status",
        *(n for n in drawn if results[n].dims == results["status"].dims),
    ]
    return thinning.select(results, names, {}, points_shown(results, shown))


def _picture(source: xr.Dataset, name: str, shown: list[str], total: int) -> Picture:
    def plot(ax: Any) -> None:
        draw: Any = response_curve if len(shown) == 1 else response_map
        draw(source, name, *shown, ax=ax)
        lines = ax.get_title(), subsample(source["status"].size, total)
        ax.title.set_text("\n".join(filter(None, lines)))

    what = "The estimated error" if name == "error_estimate" else f"The output “{name}”"
    return picture(
        f"{what} {'against' if len(shown) == 1 else 'over'} {' and '.join(shown)}.", plot
    )


def _width(results: xr.Dataset, name: Any) -> int:
    return math.prod(n for d, n in results[name].sizes.items() if d not in results["status"].dims)


def _output(results: xr.Dataset, name: str) -> str:
    label, width = describe(name, results[name].attrs), _width(results, name)
    return (name if label == name else f"{name}: {label}") + f", {width:,} components" * (width > 1)


def _statuses(part: Section, model: Model, found: Census, total: int) -> dict[str, str]:
    seen, failed, outside = found.flags.total(), found.count(FAILED), found.count(OUTSIDE)
    noun, none = "sweep points", "none"
    if seen < total:
        noun, none = "sampled sweep points", "none in a subsample"
        text = (
            f"It is lazy, so only {seen:,} of its {total:,} points were computed for this report. "
            "Others may fail or lie outside the trained domain. Sweep with store= to count all."
        )
        part.alerts.append(Alert("Only a subsample of the sweep was checked", text, severe=False))
    if failed:
        counts = {cause: found.count(bit) for bit, cause in _CAUSES.items()}
        causes = ", ".join(f"{count:,} {cause}" for cause, count in counts.items() if count)
        text = f"Their outputs are NaN, and their status gives the cause: {causes}."
        part.alerts.append(Alert(f"{share(failed, seen, noun)} failed", text))
    if outside:
        text = f"Values there may be far off. The model was trained on {model.parameters!r}."
        headline = f"{share(outside, seen, noun)} lie outside the trained domain"
        part.alerts.append(Alert(headline, text))
    flagged = seen - found.flags[0]
    label = "sweep points" + f", {percent(flagged / seen)} failed or outside" * bool(flagged)
    part.tiles.append(Tile(f"{total:,}", label, bool(flagged)))
    return {
        "failed": share(failed, seen, noun) if failed else none,
        "outside the domain": share(outside, seen, noun) if outside else none,
    }


def _estimates(part: Section, found: Census, limit: str) -> dict[str, str]:
    if not found.good:
        return {}
    largest, noun = error(found.largest), "sampled " * found.sampled + "points"
    if found.above:
        points = share(found.above, found.good, noun)
        text = f"That holds at {points} inside the trained domain. The largest is {largest}."
        headline = f"The sweep's estimated error is above {limit}"
        part.alerts.append(Alert(headline, text, severe=found.largest > _LOOSE))
    return {"largest estimated error": f"{largest}, over the {found.good:,} good {noun}"}


def _listing(results: xr.Dataset, outputs: list[str]) -> Table:
    """Every point of a tiny sweep."""
    names = thinning.parameter_names(results) + [n for n in outputs if _width(results, n) == 1]
    status = results["status"]
    columns = [
        results[name].broadcast_like(status).transpose(*status.dims, ...).values.ravel()
        for name in (*names, "error_estimate", "status")
    ]
    words = {OUTSIDE: "outside", **_CAUSES}
    rows = [
        [
            *map(number, values),
            error(estimate),
            ", ".join(w for b, w in words.items() if int(flag) & b) or "good",
        ]
        for *values, estimate, flag in zip(*columns, strict=True)
    ]
    return Table("All points", [*names, "estimated error", "status"], rows, ())
