"""Making Ctrl-C and a queue's stop signals unwind the stack, so that clean-up runs."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

# LSF announces its run limit by USR2, Grid Engine its limits by USR1, USR2 and XCPU. BREAK is
# Windows' own, and it has only the first two of the others.
STOPS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGBREAK")


@contextmanager
def cleanup_stack() -> Iterator[ExitStack]:
    """An `ExitStack` that a stop signal unwinds, and whose unwinding no signal cuts short.

    All but SIGINT raise ``SystemExit(128 + number)``. Handlers that the caller installed stay
    in charge, ignored signals stay ignored, and every handler is restored afterwards.
    """
    # Only the main thread can set handlers.
    names = STOPS if threading.current_thread() is threading.main_thread() else ()
    numbers: list[int] = [getattr(signal, name) for name in names if hasattr(signal, name)]
    previous = {number: signal.getsignal(number) for number in numbers}
    previous = {n: old for n, old in previous.items() if old not in (None, signal.SIG_IGN)}
    deferred: list[int] = []
    closing = False

    def stop(number: int, frame: FrameType | None) -> None:
        old = previous[number]
        if closing:
            deferred.append(number)
        # dask_jobqueue's handler would exit with status 0.
        elif callable(old) and not getattr(old, "__module__", "").startswith("dask_jobqueue"):
            old(number, frame)
        elif number == signal.SIGINT:
            raise KeyboardInterrupt
        else:
            raise SystemExit(128 + number)

    try:
        for number in previous:
            signal.signal(number, stop)
        with ExitStack() as stack:
            try:
                yield stack
            finally:
                closing = True
    finally:
        closing = False
        for number, old in previous.items():
            signal.signal(number, old)
    if deferred:
        stop(deferred[0], None)
