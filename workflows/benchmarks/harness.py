"""Timing and printing shared by the benchmarks."""

import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass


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


def median_seconds(function: Callable[[], object], repeats: int = 3, warm: bool = True) -> float:
    """Median wall time of `function`, after one untimed call if `warm`."""
    if warm:
        function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def print_rows(rows: Iterable[Row]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    print("| case | ours | peer | peer's time | ratio | target | note |")
    print("|---|---|---|---|---|---|---|")
    for row in rows:
        peer = ratio = target = ""
        if row.peer is not None and row.ratio is not None:
            peer, ratio = f"{row.peer:.3g} s", f"{row.ratio:.3g}×"
            if row.target is not None:
                target = f"{row.target:.3g}× {'met' if row.ratio >= row.target else 'MISSED'}"
        cells = [row.case, f"{row.ours:.3g} s", row.peer_name, peer, ratio, target, row.note]
        print("| " + " | ".join(cells) + " |", flush=True)
