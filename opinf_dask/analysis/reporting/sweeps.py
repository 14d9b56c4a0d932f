"""The section on a sweep: how many of its points can be trusted, and its curves or maps."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from opinf_dask.analysis.plots import thinning
from opinf_dask.analysis.plots.axes import describe
from opinf_dask.analysis.plots.responses import response_curve, response_map, varying
from opinf_dask.analysis.reporting.content import (
    Alert,
    Section,
    Table,
    Tile,
    error,
    facts,
    number,
    picture,
    share,
)
from opinf_dask.models.model import Model
from opinf_dask.models.storage import model_hash
from opinf_dask.models.surrogate import FAILED, NOT_COMPUTED, NOT_CONVERGED, OUTSIDE, SINGULAR
from opinf_dask.snapshots.execution import compute

_CAUSES = {SINGULAR: "singular", NOT_CONVERGED: "not converged", NOT_COMPUTED: "not computed"}
_SAMPLE, _MOST_ESTIMATES = 2**16, 2**27
_MOST_OUTPUTS, _MOST_ROWS = 7, 12
# Each chunk of a wider output is slow to read, and one of its entries says little.
_MOST_COMPONENTS = 64
# The estimate that counts as too large where no tolerance was set.
_LOOSE = 0.1


class _Estimates(NamedTuple):
    """Of the good points: their number, how many exceed a limit, and the largest estimate."""

    points: int
    above: int
    largest: float


def _flags(status: Any) -> Counter[int]:
    counts = np.bincount(status[status != 0].astype(np.uint8), minlength=1)
    counts[0] = status.size - counts.sum()
    return Counter({flag: int(count) for flag, count in enumerate(counts) if count})


def _estimates(status: Any, estimate: Any, limit: float) -> _Estimates:
    good = estimate[status == 0] if status.any() else estimate
    return _Estimates(good.size, int(np.count_nonzero(good > limit)), float(good.max(initial=0)))


def _census(results: xr.Dataset, limit: float) -> tuple[Counter[int], _Estimates, bool]:
    """The count of each status, the estimates, and whether those come from a subsample.

    Every status is read, unless that means solving a huge lazy sweep.
    """
    status = results.variables["status"]
    lazy = status.size > thinning.FEW_POINTS and thinning.is_lazy(status)
    sampled = lazy or status.size > _MOST_ESTIMATES
    part = thinning.thin(results, ["error_estimate", "status"], {}, _SAMPLE) if sampled else results

    def blocks(dataset: xr.Dataset, *names: str) -> Any:
        unified = dataset[list(names)].reset_coords(drop=True).unify_chunks()
        arrays = (da.atleast_1d(da.asarray(unified[name].data)) for name in names)
        return zip(
            *(array.to_delayed(optimize_graph=False).ravel() for array in arrays), strict=True
        )

    flags, found = compute(
        [dask.delayed(_flags)(*block) for block in blocks(part if lazy else results, "status")],
        [dask.delayed(_estimates)(*b, limit) for b in blocks(part, "status", "error_estimate")],
    )
    points, above, largest = zip(*found, strict=True)
    return sum(flags, Counter()), _Estimates(sum(points), sum(above), max(largest)), sampled


def section(model: Model, results: xr.Dataset) -> Section:
    """The section on `results`."""
    total, names = results["status"].size, varying(results)
    part = Section("Sweep")
    if results.attrs.get("model_hash", (own := model_hash(model))) != own:
        text = "The errors of this report's model say nothing about it. Sweep again."
        part.alerts.append(Alert("The sweep comes from another model", text))
    outputs = [
        str(name)
        for name in results.data_vars
        if name not in ("status", "coefficients", *thinning.RELATIVE)
    ]
    sizes = " × ".join(f"{size:,}" for size in results["status"].shape)
    entries = {
        "points": f"{total:,}" + f", a grid of {sizes}" * (results["status"].ndim > 1),
        "outputs": "; ".join(_output(results, name) for name in outputs) or "none",
    }
    if total <= _SAMPLE:  # once, rather than for each figure
        narrow = [name for name in results.data_vars if _width(results, name) <= _MOST_COMPONENTS]
        results = results.assign(compute(results[narrow])[0].data_vars)
    part.tables.append(facts("", entries | _trust(part, model, results)))
    if total <= _MOST_ROWS:
        part.tables.append(_listing(results, outputs))
    if names:
        _pictures(part, results, outputs, names)
    return part


def _width(results: xr.Dataset, name: Any) -> int:
    return math.prod(n for d, n in results[name].sizes.items() if d not in results["status"].dims)


def _output(results: xr.Dataset, name: str) -> str:
    label, width = describe(name, results[name].attrs), _width(results, name)
    return (name if label == name else f"{name}: {label}") + f", {width:,} components" * (width > 1)


def _trust(part: Section, model: Model, results: xr.Dataset) -> dict[str, str]:
    """Count the points that failed, lie outside or are inaccurate, and raise the alerts."""
    limit = _LOOSE if model.history is None else model.history.attrs["tol"]
    flags, estimates, sampled = _census(results, limit)
    total, seen = results["status"].size, flags.total()
    noun, some = (
        ("sweep points", "") if seen == total else ("sampled sweep points", " in a subsample")
    )

    def count(mask: int) -> int:
        return sum(n for flag, n in flags.items() if flag & mask)

    failed, outside = count(FAILED), count(OUTSIDE)
    entries = {
        "failed": share(failed, seen, noun) if failed else "none" + some,
        "outside the trained domain": share(outside, seen, noun) if outside else "none" + some,
    }
    if seen < total:
        text = (
            f"It is lazy, so only {seen:,} of its {total:,} points were computed for this report. "
            "Others may fail or lie outside the trained domain. Sweep with store= to count all."
        )
        part.alerts.append(Alert("Only a subsample of the sweep was checked", text, severe=False))
    if failed:
        causes = ", ".join(
            f"{count(bit):,} {cause}" for bit, cause in _CAUSES.items() if count(bit)
        )
        text = f"Their outputs are NaN, and their status gives the cause: {causes}."
        part.alerts.append(Alert(f"{entries['failed']} failed", text))
    if outside:
        text = f"Values there may be far off. The model was trained on {model.parameters!r}."
        headline = f"{entries['outside the trained domain']} lie outside the trained domain"
        part.alerts.append(Alert(headline, text))
    flagged = f"sweep points, {seen - flags[0]:,} failed or outside{some}"
    part.tiles.append(
        Tile(f"{total:,}", "sweep points" if flags[0] == seen else flagged, flags[0] < seen)
    )
    if estimates.points:
        where = " of the other points" * (flags[0] < seen) + ", in a subsample" * sampled
        entries["estimated error"] = f"at most {error(estimates.largest)}" + where.replace(
            " of", " at"
        )
    if estimates.above:
        what = f"{limit:g}" if model.history is None else "the tolerance"
        points = share(estimates.above, estimates.points, "sampled " * sampled + "points")
        text = f"That holds at {points} inside the trained domain. The largest is {error(estimates.largest)}."
        part.alerts.append(
            Alert(f"The sweep's estimated error is above {what}", text, severe=False)
        )
    return entries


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


def _pictures(part: Section, results: xr.Dataset, outputs: list[str], names: list[str]) -> None:
    drawn = [name for name in outputs if _width(results, name) <= _MOST_COMPONENTS][:_MOST_OUTPUTS]
    # The longest axes, in the parameters' order. An axis of a few values makes no map.
    shown = sorted(names, key=lambda name: -results[name].size)[:2]
    shown = [n for n in names if n == shown[0] or (n in shown and results[n].size > 3)]
    plot: Any = response_curve if len(shown) == 1 else response_map
    for name in (*drawn, "error_estimate"):
        what = "The estimated error" if name == "error_estimate" else f"The output “{name}”"
        caption = f"{what} {'against' if len(shown) == 1 else 'over'} {' and '.join(shown)}."
        part.pictures.append(picture(caption, plot, results, name, *shown))
    part.paragraphs.append(
        "Where a figure shows a cut or a subsample of the sweep, its title says so. "
        "It can then miss narrow peaks and single failed points."
    )
    if skipped := [name for name in outputs if name not in drawn]:
        part.paragraphs.append(f"Not drawn, for their size or number: {', '.join(skipped)}.")
