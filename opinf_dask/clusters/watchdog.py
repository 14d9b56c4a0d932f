"""Turning a cluster without workers into an error rather than a hang."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from distributed import Client

from opinf_dask.errors import ClusterError


@dataclass
class Watchdog:
    """Fails the client's pending futures once it has had no workers for ``timeout`` seconds.

    Every way of waiting on Dask ends in a future, so this wakes them all, on any thread.
    """

    client: Client
    timeout: float
    count_workers: Callable[[], int]
    advice: Callable[[], str]
    maintain: Callable[[], None] | None = None
    interval: float = 0.1
    _fatal: ClusterError | None = None
    _delivered: ClusterError | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        """Watch from a thread while the block runs."""
        stop = threading.Event()
        thread = threading.Thread(target=self._run, args=(stop,), name="cluster-watch", daemon=True)
        thread.start()
        try:
            yield
        except Exception as error:
            if self._delivered is None or isinstance(error, ClusterError):
                raise
            raise self._delivered from error
        finally:
            stop.set()
            thread.join()
        # distributed.wait and as_completed return failed futures without raising.
        if self._delivered is not None:
            raise self._delivered

    def wait_for(self, wanted: int) -> None:
        """Block until ``wanted`` workers are there."""
        deadline = time.monotonic() + self.timeout
        while (present := self.count_workers()) < wanted:
            if self._fatal is not None:
                raise self._fatal
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"{present} of {wanted} workers arrived within the wait_timeout of "
                    f"{self.timeout:g} s. {self.advice()}"
                )
            time.sleep(0.02)

    def _run(self, stop: threading.Event) -> None:
        last_seen = time.monotonic()
        while not stop.is_set():
            if self._fatal is None:
                try:
                    if self.maintain is not None:
                        self.maintain()
                    if self.count_workers():
                        last_seen = time.monotonic()
                except Exception as error:  # if this thread died, the hang would be back
                    cause, advice = str(error) or repr(error), self.advice()
                    self._fatal = ClusterError(advice if cause in advice else f"{cause} {advice}")
            failure = self._fatal
            if failure is None and time.monotonic() - last_seen > self.timeout:
                failure = ClusterError(
                    f"The cluster has had no workers for its wait_timeout of {self.timeout:g} s. "
                    f"{self.advice()}"
                )
            if failure is not None and (loop := self.client.loop) is not None:
                loop.add_callback(self._fail_pending, failure)
            stop.wait(self.interval)

    def _fail_pending(self, error: ClusterError) -> None:
        for state in list(self.client.futures.values()):
            if state.status in ("pending", "lost"):
                self._delivered = error
                state.set_error(error, None)
