"""Holding BLAS to one thread, where more would only fight for the cores."""

import contextlib
import functools
import threading
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController


class _SerialBlas:
    """Counts the threads inside, since the limit belongs to the whole process."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._limit: Any = None

    @functools.cached_property
    def _controller(self) -> Any:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = self._controller.limit(limits=1)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


_serial_blas = _SerialBlas()


def serial_blas() -> contextlib.AbstractContextManager[None]:
    """One BLAS thread for the duration, restored when the last thread leaves."""
    return _serial_blas
