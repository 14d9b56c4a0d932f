"""Choosing between NumPy and compiled code, without loading Numba before it pays."""

import os
import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from opinf_dask.errors import InputError, MissingExtraError, require
from opinf_dask.models.kernels import batched, single

VARIABLE = "OPINF_DASK_KERNEL"

# Smaller jobs always run in NumPy, so a fit does not depend on what the process did before it.
MIN_POINTS = 64
# Above this rank a group of matrices leaves the cache, and LAPACK does about as well.
MAX_RANK = 160
# Loading Numba takes a few times this long, but a process that has come so far is likely to go on.
PATIENCE_SECONDS = 0.1

_lock = threading.Lock()
_numpy_seconds = 0.0


def select(name: str, count: int, operations: float, rank: int = 0) -> Callable[..., Any]:
    """The best implementation of a kernel for `count` points of about `operations` each.

    NumPy takes the jobs until their estimated time adds up to `PATIENCE_SECONDS`, so one large job
    switches to compiled code at once and many middling ones soon do.
    """
    global _numpy_seconds
    forced = os.environ.get(VARIABLE)
    if forced == "numba":
        with _lock:
            return _compiled()[name]
    if forced and forced != "numpy":
        raise InputError(f"{VARIABLE} is {forced!r}. Set it to 'numpy' or 'numba', or unset it.")
    if not forced and count >= MIN_POINTS and rank <= MAX_RANK:
        with _lock:
            _numpy_seconds += count * operations * 1e-10
            if _numpy_seconds >= PATIENCE_SECONDS and _available():
                return _compiled()[name]
    if count == 1 and hasattr(single, name):
        return getattr(single, name)
    return getattr(batched, name)


@cache
def _available() -> bool:
    try:
        _compiled()
    except (MissingExtraError, InputError):
        return False
    return True


@cache
def _compiled() -> dict[str, Callable[..., Any]]:
    if require("numba", "fast", f"{VARIABLE}=numba").config.DISABLE_JIT:
        raise InputError(f"{VARIABLE}=numba cannot work with NUMBA_DISABLE_JIT. Unset one of them.")
    from opinf_dask.models.kernels.compiled import measures, solves

    kernels: list[Callable[..., Any]] = [
        solves.solve_linear,
        solves.solve_quadratic,
        measures.feature_norms,
        measures.relative_distance,
        measures.nearest,
    ]
    return {kernel.__name__: partial(_call, kernel) for kernel in kernels}


def _call(kernel: Callable[..., Any], *arguments: Any) -> Any:
    return kernel(*(_doubles(a) if isinstance(a, np.ndarray) else a for a in arguments))


def _doubles(array: np.ndarray) -> np.ndarray:
    """Convert as NumPy would, so that an input cannot work for few points and fail for many."""
    view = np.require(array, np.float64, "A").view()
    # Numba reads this flag, which warns on the results of `numpy.broadcast_arrays` until it is set.
    view.flags.writeable = False
    return view
