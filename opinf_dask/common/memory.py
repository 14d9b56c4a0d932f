"""How much memory this process may use, and giving back what it has freed."""

import ctypes
import functools
import gc
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil


@functools.cache
def memory_limit() -> int:
    """Bytes of physical memory, or less where a container or a batch job sets a limit."""
    limits = [psutil.virtual_memory().total, *_group_limits(Path("/"))]
    if hasattr(psutil, "RLIMIT_RSS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_RSS)[1])
    return int(min(limit for limit in limits if limit > 0))


def release_freed_memory() -> None:
    """Collect garbage, and return free memory to the system. It takes about a tenth of a second.

    The GNU C library keeps what one thread has freed for that thread alone.
    """
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _group_limits(root: Path) -> Iterator[int]:
    """Of our control group and those above it. psutil reads none, and Dask only the topmost."""
    groups = {Path()}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(path.lstrip("/"))
                groups |= {own, *own.parents}
    for group in groups:
        for file in ("{}/memory.max", "{}/memory.high", "memory/{}/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int((root / "sys/fs/cgroup" / file.format(group)).read_text())
