"""Timing, memory and printing shared by the benchmarks."""

import contextlib
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path


class Seconds(float):
    """A time, with the `peak` resident memory of the process, in bytes, while it passed."""

    peak: int

    @classmethod
    def now(cls, seconds: float) -> "Seconds":
        value = cls(seconds)
        value.peak = peak_memory()
        return value


@dataclass(frozen=True)
class Row:
    """One comparison: `ratio` is the peer's time over ours, and should reach `target`."""

    case: str
    ours: float
    peer_name: str = ""
    peer: float | None = None
    target: float | None = None
    note: str = ""

    @property
    def ratio(self) -> float | None:
        return None if self.peer is None else self.peer / self.ours


def peak_memory() -> int:
    """The most bytes that this process has held: on Linux, since `median_seconds` last began."""
    with contextlib.suppress(OSError):
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def timed(function: Callable, *arguments, **keywords) -> tuple[object, Seconds]:
    """A call's result and its wall time."""
    start = time.perf_counter()
    result = function(*arguments, **keywords)
    return result, Seconds.now(time.perf_counter() - start)


def median_seconds(function: Callable[[], object], repeats: int = 3, warm: bool = True) -> Seconds:
    """Median wall time of `function`, after one untimed call if `warm`."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    if warm:
        function()
    return Seconds.now(statistics.median(timed(function)[1] for _ in range(repeats)))


def in_turns(jobs: dict[str, Callable], rounds: int = 3) -> dict[str, float]:
    """The median processor time of each job, after one round to warm up."""

    def seconds(job: Callable) -> float:
        start = time.process_time()
        job()
        return time.process_time() - start

    times = [[seconds(job) for job in jobs.values()] for _ in range(rounds + 1)]
    return dict(zip(jobs, map(statistics.median, zip(*times[1:], strict=True)), strict=True))


def isolated(function: Callable, *arguments):
    """Call a module's function in a new process, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 0.1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return (
        f"{seconds * scale:.0f} {unit}"
        if seconds * scale >= 100
        else f"{seconds * scale:.3g} {unit}"
    )


def print_rows(rows: Iterable[Row]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    print("| case | ours | peak memory | peer | peer's time | ratio | target | note |")
    print("|---|---|---|---|---|---|---|---|")
    for row in rows:
        peer = ratio = target = ""
        if row.peer is not None and row.ratio is not None:
            peer = _duration(row.peer)
            ratio = f"{row.ratio:,.0f}×" if row.ratio >= 100 else f"{row.ratio:.3g}×"
            if row.target is not None:
                target = f"{row.target:.3g}× {'met' if row.ratio >= row.target else 'MISSED'}"
        memory = f"{row.ours.peak / 1e9:.2f} GB" if isinstance(row.ours, Seconds) else ""
        cells = [
            row.case,
            _duration(row.ours),
            memory,
            row.peer_name,
            peer,
            ratio,
            target,
            row.note,
        ]
        print("| " + " | ".join(cells) + " |", flush=True)
