"""The compiled kernels under the names of their NumPy twins, and as tolerant of their input."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.models.kernels.compiled import measures, solves

T = TypeVar("T")


def _doubles(array: Array) -> Array:
    """Convert as NumPy would, so that an input cannot work for few points and fail for many."""
    view = np.require(array, np.float64, "A").view()
    # Numba reads this flag, which warns on the results of `numpy.broadcast_arrays` until it is set.
    view.flags.writeable = False
    return view


def _converting(kernel: Callable[..., T]) -> Callable[..., T]:
    return lambda *values: kernel(
        *(_doubles(v) if isinstance(v, np.ndarray) else v for v in values)
    )


solve_linear = _converting(solves.solve_linear)
solve_quadratic = _converting(solves.solve_quadratic)
feature_norms = _converting(measures.feature_norms)
relative_distance = _converting(measures.relative_distance)
nearest = _converting(measures.nearest)
