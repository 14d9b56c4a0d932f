"""Counting the points of a sweep that failed, lie outside, or have a large estimated error."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from opinf_dask.clusters.execution import large_graph
from opinf_dask.plots import thinning

_SAMPLE, _MOST_ESTIMATES = 2**16, 2**27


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
    """

    flags: Counter[int]
    good: int
    above: int
    largest: float
    sampled: bool

    def count(self, mask: int) -> int:
        """The points that have any of these bits."""
        return sum(count for flag, count in self.flags.items() if flag & mask)


def _flags(status: Any) -> Counter[int]:
    counts = np.bincount(status[status != 0].astype(np.uint8), minlength=1)
    counts[0] = status.size - counts.sum()
    return Counter({flag: int(count) for flag, count in enumerate(counts) if count})


def _estimates(status: Any, estimate: Any, limit: float) -> tuple[int, int, float]:
    good = estimate[status == 0] if status.any() else estimate
    return good.size, int(np.count_nonzero(good > limit)), float(good.max(initial=0))


def _by_block(function: Any, results: xr.Dataset, names: list[str], *more: Any) -> Any:
    """A Dask array of the function's result for each block."""
    dims = results["status"].dims
    arrays = [da.atleast_1d(da.asarray(results[name].transpose(*dims).data)) for name in names]
    arrays = [array.rechunk(arrays[0].chunks) for array in arrays]
    ones = (1,) * arrays[0].ndim

    def boxed(*blocks: Any) -> Any:
        box = np.empty(ones, dtype=object)
        box.flat[0] = function(*blocks, *more)
        return box

    return da.map_blocks(boxed, *arrays, chunks=ones, meta=np.empty((0,) * len(ones), dtype=object))


def census(results: xr.Dataset, limit: float, beside: Any) -> tuple[Census, Any]:
    """Count, and compute the collection `beside` from the same reading of the store."""
    status = results.variables["status"]
    lazy = status.size > thinning.FEW_POINTS and thinning.is_lazy(status)
    sampled = lazy or status.size > _MOST_ESTIMATES
    part = thinning.thin(results, ["error_estimate", "status"], {}, _SAMPLE) if sampled else results
    with large_graph():  # fusing each read into its first use would read twice
        flags, estimates, beside = dask.compute(
            _by_block(_flags, part if lazy else results, ["status"]),
            _by_block(_estimates, part, ["status", "error_estimate"], limit),
            beside,
            optimize_graph=False,
        )
    good, above, largest = zip(*estimates.flat, strict=True)
    return Census(sum(flags.flat, Counter()), sum(good), sum(above), max(largest), sampled), beside
