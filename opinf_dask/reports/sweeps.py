"""The section on a sweep: how many of its points can be trusted, and its curves or maps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import xarray as xr

from opinf_dask.clusters.execution import compute
from opinf_dask.common.datasets import as_flags
from opinf_dask.common.status import FAILED, OUTSIDE, UNDEFINED, UNSTABLE
from opinf_dask.models.model import Model
from opinf_dask.plots import thinning
from opinf_dask.plots.axes import describe
from opinf_dask.plots.cuts import points_shown, subsample, varying
from opinf_dask.plots.entries import MOST_PANELS, entry_count, own_dims, panels
from opinf_dask.plots.images import matrix
from opinf_dask.plots.responses import poles, response_curve, response_map
from opinf_dask.reports import nominal
from opinf_dask.reports.census import CAUSES, Census, census_beside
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
    quantity,
    share,
    units,
)
from opinf_dask.reports.verdicts import USELESS, remedy
from opinf_dask.statistics.digits import NO_DIGIT

_MOST_OUTPUTS, _MOST_ROWS, _PANEL_POINTS = 6, 12, 120**2  # chosen to keep the page short


def section(model: Model, results: xr.Dataset) -> Section:
    """The section on `results`."""
    part, status = Section("Sweep"), results["status"]
    check_origin(part, model, results, "The sweep")
    counts = {name: entry_count(results, name) for name in thinning.output_names(results)}
    drawn = [name for name, count in counts.items() if count <= MOST_PANELS][:_MOST_OUTPUTS]
    shown, single = _axes(results), [name for name in drawn if not own_dims(results, name)]
    limit = model.matrix_tol or USELESS
    overview = _overview(results, ["error_estimate", *single], shown, points_shown(results, shown))
    found, overview = census_beside(results, limit, overview)

    grid = f", a grid of {' × '.join(f'{n:,}' for n in status.shape)}" * (status.ndim > 1)
    entries = {"points": f"{status.size:,}{grid}"} | _statuses(part, model, found, status.size)
    entries |= _estimates(part, found, f"{limit:g}" if model.history is None else "the tolerance")
    part.tables.append(facts(entries))
    if counts:
        rows = [_output(part, model, results, name, found) for name in counts]
        header = ["name", "meaning", "largest estimated error", "no correct digit at"]
        part.tables.append(Table("Outputs", header, rows, (0, 1)))
    if rows := _extreme_rows(results, found):
        caption = "Least and greatest values" + " in the trained domain" * model.trained
        part.tables.append(Table(caption, ["output", "value", "where"], rows, (0, 2)))
    if status.size <= _MOST_ROWS:
        part.tables.append(_listing(results, [name for name, n in counts.items() if n == 1]))
    _nominal(part, results, {name: count for name, count in counts.items() if count > 1})
    if shown:
        for name in drawn:
            source = overview
            if name not in single:
                room = min(_PANEL_POINTS, points_shown(results, shown))
                (source,) = compute(_overview(results, [name], shown, room))
            # Where each point is solved in full, a picture of errors shows only rounding.
            doubtful = model.trained or name in found.no_digit
            part.pictures.extend(_pictures(source, name, shown, results, doubtful))
        part.pictures.extend(_pictures(overview, "error_estimate", shown, results, False))
        part.paragraphs.append(
            "Where a figure shows a cut or a subsample of the sweep, it says so. "
            "It can then miss narrow peaks and single failed points."
        )
        if skipped := [name for name in counts if name not in drawn]:
            part.paragraphs.append(f"Not mapped, for their size or number: {', '.join(skipped)}.")
    return part


def _axes(results: xr.Dataset) -> list[str]:
    """The one or two parameters with the most values. An axis of a few values makes no map."""
    names = varying(results)
    longest = sorted(names, key=lambda name: -results[name].size)[:2]
    return [n for n in names if n in longest[:1] or (n in longest and results[n].size > 3)]


def _overview(results: xr.Dataset, names: list[str], shown: list[str], points: int) -> xr.Dataset:
    """What the figures need of some variables of one shape: a cut through the sweep's middle."""
    if not shown:
        return xr.Dataset()
    kept = {dim for name in shown for dim in results[name].dims}
    fixed = {dim: size // 2 for dim, size in results["status"].sizes.items() if dim not in kept}
    errors = filter(None, (thinning.error_name(results, name) for name in names))
    return thinning.select(results, list(dict.fromkeys([*names, *errors, "status"])), fixed, points)


def _pictures(
    source: xr.Dataset, name: str, shown: list[str], results: xr.Dataset, with_errors: bool
) -> Iterator[Picture]:
    total = math.prod(results.sizes[dim] for dim in source["status"].dims)
    thinned = f" ({remark})" if (remark := subsample(source["status"].size, total)) else ""
    over = f"{'against' if len(shown) == 1 else 'over'} {' and '.join(shown)}{thinned}"
    plot = response_curve if len(shown) == 1 else response_map
    axes: dict[str, Any] = dict(zip("xy", shown, strict=False))
    own = own_dims(source, name)
    what = "The estimated error of X" if name == "error_estimate" else f"The output “{name}”"
    has_pole_axis = any(str(dim).startswith(("pole", f"{name}_pole")) for dim in own)
    if are_poles := source[name].dtype.kind == "c" and has_pole_axis:
        yield picture(f"The poles “{name}” as {shown[0]} varies.", poles, source, name, shown[0])
    if entry_count(source, name) == 1 or are_poles:
        yield picture(f"{what} {over}.", plot, source, name, **axes)
    else:
        rule = f", where {rule}" if (rule := nominal.convention(source, name)) else ""
        yield picture(f"{what} {over}{rule}.", panels, plot, source, name, **axes)
    if with_errors and (errors := thinning.error_name(source, name)):
        worst = source.assign({errors: source[errors].max(own, keep_attrs=True)} if own else {})
        caption = f"The estimated error of “{name}”{', in its worst entry,' * bool(own)} {over}."
        yield picture(caption, plot, worst, errors, log=bool((worst[errors] > 0).any()), **axes)


def _extreme_rows(results: xr.Dataset, found: Census) -> list[list[str]]:
    rows, parameters = [], thinning.parameter_names(results)
    for name, points in found.extremes.items():
        sampled = " sampled" * (found.read[name] < results["status"].size)
        for word, point in zip(("least", "greatest"), points, strict=False):
            entry = [f"{dim} {point[dim].values}" for dim in own_dims(results, name)]
            place = ", ".join(filter(None, [nominal.place(point, parameters), *entry]))
            rows.append([f"{word}{sampled} {name}", quantity(point[name]), place])
    return rows


def _nominal(part: Section, results: xr.Dataset, counts: dict[str, int]) -> None:
    """A table of each output of several entries, a long vector's curve or a large gain's image."""
    for name, count in counts.items():
        small, rule = count <= nominal.MOST_ENTRIES, nominal.convention(results, name)
        vector = len(own_dims(results, name)) == 1 and results[name].dtype.kind == "f"
        if not (small or rule or vector):
            continue
        point = nominal.nominal(results, name)
        if vector and count > _MOST_ROWS:
            part.pictures.append(picture(nominal.caption(point, name), nominal.curve, point, name))
        elif small:
            part.tables.append(nominal.table(point, name))
        if rule and count > MOST_PANELS:
            caption = f"“{name}” at the sweep's middle, where {rule}."
            part.pictures.append(picture(caption, matrix, point[name]))


def _output(
    part: Section, model: Model, results: xr.Dataset, name: str, found: Census
) -> list[str]:
    """An output's row in the table. Raises an alert if it has no correct digit somewhere."""
    count, rule = entry_count(results, name), nominal.convention(results, name)
    meaning = [describe(name, results[name].attrs), f"{count:,} entries" * (count > 1), rule]
    row = [name, ", ".join(filter(None, meaning)), "–", "–"]
    if name in found.digits and found.good:
        sampled = "sampled " * (found.read[name] < results["status"].size)
        row[2:] = error(found.digits[name].largest) + units(results[name]), f"no {sampled}point"
        if lacking := found.no_digit.get(name):
            row[3] = share(lacking, found.read[name], f"{sampled}points")
            text = f"{NO_DIGIT} {remedy(model, name)}"
            part.alerts.append(Alert(f"“{name}” has no correct digit at {row[3]}", text))
    return row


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
        text = f"Their outputs are NaN, and their status gives the cause: {found.causes}."
        part.alerts.append(Alert(f"{share(failed, seen, noun)} failed", text))
    if outside:
        text = f"Values there may be far off. The model was trained on {model.parameters!r}."
        headline = f"{share(outside, seen, noun)} lie outside the trained domain"
        part.alerts.append(Alert(headline, text))
    if undefined := found.count(UNDEFINED):
        text = "The solution exists there, and the other outputs keep their values."
        part.alerts.append(Alert(f"An output is NaN at {share(undefined, seen, noun)}", text))
    if unstable := found.count(UNSTABLE):
        text = "No solution exists there. Outputs are NaN, except for poles and their margin."
        headline = f"The system is unstable at {share(unstable, seen, noun)}"
        part.alerts.append(Alert(headline, text, severe=False))
    flagged = found.count(FAILED | OUTSIDE)
    kinds = " or ".join(["failed"] * bool(failed) + ["outside"] * bool(outside))
    label = "sweep points" + f", {percent(flagged / seen)} {kinds}" * bool(flagged)
    label += f", {percent(unstable / seen)} unstable" * bool(unstable)
    part.tiles.append(Tile(f"{total:,}", label, bool(flagged)))
    counts = {"failed": failed} | ({"outside the domain": outside} if model.trained else {})
    counts |= {"unstable": unstable} if unstable else {}
    return {what: share(count, seen, noun) if count else none for what, count in counts.items()}


def _estimates(part: Section, found: Census, limit: str) -> dict[str, str]:
    if not found.good:
        return {}
    largest, noun = error(found.largest), "sampled " * found.sampled + "points"
    if found.above:
        points = share(found.above, found.good, noun)
        text = f"That holds at {points} that are not flagged. The largest is {largest}."
        headline = f"The sweep's estimated error is above {limit}"
        part.alerts.append(Alert(headline, text, severe=found.largest > USELESS))
    return {"largest estimated error of X": f"{largest}, over the {found.good:,} good {noun}"}


def _listing(results: xr.Dataset, outputs: list[str]) -> Table:
    """Every point of a tiny sweep."""
    names = thinning.named_cases(results) + thinning.parameter_names(results) + outputs
    status = results["status"]
    columns = [
        results[name].broadcast_like(status).transpose(*status.dims, ...).values.ravel()
        for name in (*names, "error_estimate", "status")
    ]
    columns[-1] = as_flags(columns[-1])
    words = {OUTSIDE: "outside", UNSTABLE: "unstable", UNDEFINED: "no output", **CAUSES}
    rows = [
        [
            *(value if isinstance(value, str) else number(value) for value in values),
            error(estimate),
            ", ".join(w for b, w in words.items() if int(flag) & b) or "good",
        ]
        for *values, estimate, flag in zip(*columns, strict=True)
    ]
    return Table("All points", [*names, "estimated error", "status"], rows, ())
