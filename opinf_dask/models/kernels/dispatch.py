"""Choosing the implementation of a kernel: for one point, batched in NumPy, or compiled."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

from opinf_dask.common import compiling
from opinf_dask.models.kernels import single

P = ParamSpec("P")
T = TypeVar("T")

# Smaller jobs always run in NumPy, so a fit does not depend on what the process did before it.
MIN_POINTS = 64
# Above this rank a group of matrices leaves the cache, and LAPACK does about as well.
MAX_RANK = 160


def select(batched: Callable[P, T], count: int, operations: float, rank: int = 0) -> Callable[P, T]:
    """The best implementation of a batched kernel for `count` points of about `operations` each."""
    twin = getattr(single, batched.__name__, batched) if count == 1 else batched
    seconds = count * operations * 1e-10 if count >= MIN_POINTS and rank <= MAX_RANK else 0
    return compiling.select(f"{__package__}.compiled.entries", twin, seconds)
