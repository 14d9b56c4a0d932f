"""Holding BLAS to one thread, where more would only fight for the cores."""

import contextlib
import functools
import threading

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the controller looks for it)
from threadpoolctl import LibController, ThreadpoolController


@functools.cache
def _libraries(per_thread: bool) -> list[LibController]:
    """Those whose limit may be each thread's own, or those where it is the whole process's."""
    return [
        library
        for library in ThreadpoolController().select(user_api="blas").lib_controllers
        if per_thread
        == (library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp")
    ]


def _set(library: LibController, count: int) -> None:
    # From version 3.8, threadpoolctl ignores all threads but the first that set a limit on
    # OpenBLAS. Ours are set by whichever task comes first, and lifted by whichever ends last.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


class _Limit:
    """One thread for some libraries, from the first entry to the last exit."""

    def __init__(self, per_thread: bool) -> None:
        self._per_thread, self._inside = per_thread, 0
        self._before: list[tuple[LibController, int]] = []

    def enter(self) -> None:
        if not self._inside:
            counts = ((own, own.get_num_threads() or 1) for own in _libraries(self._per_thread))
            self._before = [(library, count) for library, count in counts if count > 1]
            for library, _ in self._before:
                _set(library, 1)
        self._inside += 1

    def leave(self) -> None:
        self._inside -= 1
        if not self._inside:
            for library, count in self._before:
                _set(library, count)


class _SerialBlas(threading.local):
    _lock, _shared = threading.Lock(), _Limit(per_thread=False)

    def __init__(self) -> None:
        self._own = _Limit(per_thread=True)

    def __enter__(self) -> None:
        with self._lock:
            self._shared.enter()
            self._own.enter()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._own.leave()
            self._shared.leave()


_serial_blas = _SerialBlas()


def serial_blas() -> contextlib.AbstractContextManager[None]:
    """One BLAS thread for the duration, restored when the last thread leaves."""
    return _serial_blas
