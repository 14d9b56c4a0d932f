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
from opinf_dask.common.arrays import Array, Flags
from opinf_dask.common.status import NOT_COMPUTED, NOT_CONVERGED, SINGULAR
from opinf_dask.plots import thinning
from opinf_dask.statistics.digits import Digits
from opinf_dask.sweeps.lazy import is_lazy

CAUSES = {SINGULAR: "singular", NOT_CONVERGED: "not converged", NOT_COMPUTED: "not computed"}
# Of a variable of more numbers than this, a sample is read.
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
    counts = np.bincount(status[status != 0].astype(np.uint8), minlength=1)
    counts[0] = status.size - counts.sum()
    return Counter({flag: int(count) for flag, count in enumerate(counts) if count})


def _estimates(limit: float, status: Flags, estimate: Array) -> tuple[int, int, float]:
    good = estimate[status == 0] if status.any() else estimate
    return good.size, int(np.count_nonzero(good > limit)), float(good.max(initial=0))


def _digits(status: Flags, values: Array, errors: Array) -> Digits:
    values, errors = (array.reshape(status.size, -1) for array in (values, errors))
    return Digits.of(values, errors, status.ravel().astype(np.uint8))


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


def census(results: xr.Dataset, limit: float = math.inf) -> Census:
    """Count a sweep's doubtful points. `limit` is the estimated error that is too large."""
    return census_beside(results, limit, xr.Dataset())[0]


def census_beside(
    results: xr.Dataset, limit: float, beside: xr.Dataset
) -> tuple[Census, xr.Dataset]:
    """`census`, and `beside` computed from the same reading of the store."""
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
    with large_graph():  # fusing each read into its first use would read twice
        flags, estimates, digits, beside = dask.compute(
            _by_block(_flags, part if lazy else results),
            _by_block(partial(_estimates, limit), part, "error_estimate"),
            {name: _by_block(_digits, parts[name], name, errors[name]) for name in errors},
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
    )
    return found, beside
