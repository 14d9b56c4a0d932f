"""The counts of a sweep, which the report and a study's summary both show."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import dask
import dask.array as da
import numpy as np
import xarray as xr

from opinf_dask.clusters.execution import large_graph
from opinf_dask.common.arrays import Array, Flags, Indices
from opinf_dask.common.datasets import as_flags
from opinf_dask.common.status import NOT_COMPUTED, NOT_CONVERGED, OUTSIDE, SINGULAR
from opinf_dask.plots import thinning
from opinf_dask.statistics.digits import Digits
from opinf_dask.sweeps.lazy import is_lazy

CAUSES = {SINGULAR: "singular", NOT_CONVERGED: "not converged", NOT_COMPUTED: "not computed"}
# Of a variable above 1 GB a sample is read, of at most this many points and 128 MB.
_MOST_NUMBERS, _SAMPLE, _SAMPLE_NUMBERS = 2**27, 2**16, 2**24


@dataclass(frozen=True)
class Census:
    """What was found in a sweep.

    Attributes
    ----------
    flags
        The number of points by status. All are counted, unless the sweep is lazy and huge.
    good, above, largest
        Of the estimates that were read at points of status 0: their number, how many exceed the
        limit, and the largest.
    sampled
        Whether those are a subsample.
    extremes
        For each real output: its least and its greatest entry inside the trained domain.
    digits, read
        For each output that has an error: its summary, and at how many points it was read.
    """

    flags: Counter[int]
    good: int
    above: int
    largest: float
    sampled: bool
    digits: dict[str, Digits]
    read: dict[str, int]
    extremes: dict[str, list[xr.Dataset]]

    def count(self, mask: int) -> int:
        """The points that have any of these bits."""
        return sum(count for flag, count in self.flags.items() if flag & mask)

    @property
    def causes(self) -> str:
        """How many points failed for each cause."""
        return ", ".join(
            f"{n:,} {cause}" for bit, cause in CAUSES.items() if (n := self.count(bit))
        )

    @property
    def no_digit(self) -> dict[str, int]:
        """The outputs with no correct digit somewhere, and at how many of the points `read`."""
        return {name: found.count for name, found in self.digits.items() if found.count}


def _flags(status: Flags) -> Counter[int]:
    counts = np.bincount(as_flags(status[status != 0]), minlength=1)
    counts[0] = status.size - counts.sum()
    return Counter({flag: int(count) for flag, count in enumerate(counts) if count})


def _estimates(limit: float, status: Flags, estimate: Array) -> tuple[int, int, float]:
    good = estimate[status == 0] if status.any() else estimate
    return good.size, int(np.count_nonzero(good > limit)), float(good.max(initial=0))


def _digits(status: Flags, values: Array, errors: Array) -> Digits:
    values, errors = (array.reshape(status.size, -1) for array in (values, errors))
    return Digits.of(values, errors, as_flags(status.ravel()))


def _candidates(status: Flags, values: Array) -> list[tuple[float, Indices]]:
    """The least and the greatest entry of a block, each with its position there."""
    inside = as_flags(np.asarray(status)) & (OUTSIDE | NOT_COMPUTED) == 0
    values = values if inside.all() else np.where(inside.T, values.T, np.nan).T
    ends = [reduce.reduce(values, axis=None) for reduce in (np.fmin, np.fmax)]
    places = (np.unravel_index(np.argmax(values == end), values.shape) for end in ends)
    return list(zip(ends, map(np.array, places), strict=True))


def _extremes(results: xr.Dataset, name: str, blocks: Array) -> list[xr.Dataset]:
    """The coordinates of the least and the greatest of all `_candidates`, with those values."""
    ends = np.array([[value for value, _ in block] for block in blocks.flat])
    if np.isnan(ends).all() or not results["status"].dims:
        return []
    variable = results[name].transpose(*results["status"].dims, ...)
    chunks, found = da.asarray(variable.data).chunks, []
    for side, block in enumerate([np.nanargmin(ends[:, 0]), np.nanargmin(-ends[:, 1])]):
        value, place = blocks.flat[block][side]
        for axis, before in enumerate(np.unravel_index(block, blocks.shape)):
            place[axis] += sum(chunks[axis][:before])
        point = variable.isel(dict(zip(variable.dims, place, strict=True)))
        found.append(xr.Dataset({name: ((), value, variable.attrs)}, point.coords))
    return found


def _by_block(function: Callable[..., object], results: xr.Dataset, *names: str) -> da.Array:
    """The function of the status and of these variables, for each block of points."""
    dims = results["status"].dims
    arrays = [da.asarray(results[n].transpose(*dims, ...).data) for n in ("status", *names)]
    arrays = arrays if dims else [array[None] for array in arrays]
    ones = (1,) * arrays[0].ndim
    chunks = arrays[-1].chunks[: len(ones)]
    arrays = [array.rechunk((*chunks, *array.shape[len(ones) :])) for array in arrays]

    def boxed(*blocks: Array) -> Array:
        box = np.empty(ones, dtype=object)
        box.flat[0] = function(*blocks)
        return box

    indexed = [part for array in arrays for part in (array, tuple(range(array.ndim)))]
    return da.blockwise(
        boxed,
        tuple(range(len(ones))),
        *indexed,
        concatenate=True,
        adjust_chunks=dict(enumerate(ones)),
        meta=np.empty((0,) * len(ones), dtype=object),
    )


def census(results: xr.Dataset) -> Census:
    """Count a sweep's flagged points, and summarize its errors."""
    return census_beside(results, math.inf, xr.Dataset())[0]


def census_beside(
    results: xr.Dataset, limit: float, beside: xr.Dataset
) -> tuple[Census, xr.Dataset]:
    """Also count the estimates above `limit`, and compute `beside` in the same pass."""
    status = results.variables["status"]
    lazy = status.size > thinning.FEW_POINTS and is_lazy(status)

    def readable(*names: str) -> xr.Dataset:
        if (size := results[names[0]].size) <= _MOST_NUMBERS and not lazy:
            return results
        points = min(_SAMPLE, max(16, _SAMPLE_NUMBERS * status.size // size))
        return thinning.thin(results, [*names, "status"], {}, points)

    part = readable("error_estimate")
    errors = {
        n: e for n in thinning.output_names(results) if (e := thinning.error_name(results, n))
    }
    parts = {name: readable(name, error) for name, error in errors.items()}
    real = [name for name in errors if results[name].dtype.kind == "f"]
    with large_graph():  # fusing each read into its first use would read twice
        flags, estimates, digits, candidates, beside = dask.compute(
            _by_block(_flags, part if lazy else results),
            _by_block(partial(_estimates, limit), part, "error_estimate"),
            {name: _by_block(_digits, parts[name], name, errors[name]) for name in errors},
            {name: _by_block(_candidates, parts[name], name) for name in real},
            beside,
            optimize_graph=False,
        )
    good, above, largest = zip(*estimates.flat, strict=True)
    found = Census(
        sum(flags.flat, Counter()),
        sum(good),
        sum(above),
        max(largest),
        part["status"].size < status.size,
        {name: sum(blocks.flat, Digits()) for name, blocks in digits.items()},
        {name: own["status"].size for name, own in parts.items()},
        {name: _extremes(parts[name], name, candidates[name]) for name in real},
    )
    return found, beside
