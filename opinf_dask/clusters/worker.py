"""The program of a worker job: ``python worker.py PLAN NAME``.

It supervises a few worker processes and holds one connection to the scheduler, the lifeline.
A worker cannot react to anything while LAPACK holds its GIL; this process can. It beats on the
lifeline for its workers, and kills them when that drops. It runs by path and imports nothing of the
package, so that it starts quickly and never imports the user's script.
"""

import asyncio
import json
import logging
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from distributed import Nanny, Security, Status, Worker
from distributed.comm import Comm, connect, get_address_host, get_address_host_port
from distributed.comm.tcp import TCP
from distributed.compatibility import asyncio_run
from distributed.config import get_loop_factory
from distributed.system import MEMORY_LIMIT
from distributed.utils import get_ip_interface

LIFELINE = "opinf_dask_lifeline"
#: The beats within a ``node_timeout``.
BEATS = 8

# This limit also applies to a peer that is too busy to read, hence minutes rather than Dask's 30 s.
COMM_CONFIG = {"distributed.comm.timeouts.tcp": "10 minutes"}

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# Dask has glibc hand back all but 64 kB at once, so that each temporary array is paged in anew.
# These are the limits that glibc itself would grow to.
_MALLOC = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}
# Dask's samples of a worker take the GIL 150 times a second, and only the dashboard shows them.
_NO_SAMPLING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
}


@dataclass(frozen=True)
class Plan:
    """What a worker job needs to know; the driver writes it as JSON."""

    address: str
    workers: int
    threads: int
    memory: int | None
    retire_after: float | None
    interface: str | None
    scratch: str | None
    environment: dict[str, str]
    import_path: list[str]
    tls_files: dict[str, str]
    stop_signals: list[str]
    has_dashboard: bool
    idle_tasks: int
    node_timeout: float | None
    rejoin_within: float | None


class RetiringWorker(Worker):
    """A worker that, at ``retire_at``, finishes its task and hands its results on, then exits.

    Dask's own ``lifetime`` drops the running task, and drops the results if no other worker is
    there to take them.
    """

    def __init__(self, *args: Any, retire_at: float | None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if retire_at is not None:
            self.loop.call_later(max(retire_at - time.time(), 1), self._retire)

    async def _retire(self) -> None:
        pause = 0.5
        while self.status not in (Status.closing, Status.closed):
            self.status = Status.paused
            while self.state.executing_count:
                await asyncio.sleep(0.05)
            # This fails while no other worker can take the results.
            if await self.scheduler.retire_workers(workers=[self.address], remove=True):
                await self.close(reason="lifetime-reached")
                return
            await asyncio.sleep(pause)
            pause = min(1.5 * pause, 15)


async def _supervise(plan: Plan, nannies: list[Nanny], lifeline: Comm) -> None:
    started = time.time()
    await asyncio.gather(*nannies)
    await lifeline.write("ready")
    finished = asyncio.gather(*(nanny.finished() for nanny in nannies))
    if plan.retire_after is not None:
        await asyncio.wait([finished], timeout=started + plan.retire_after - time.time())
        await lifeline.write("retiring")
    await finished


async def beat(lifeline: Comm, node_timeout: float) -> None:
    """Show that this node lives, and let the lifeline drop if the driver's does not.

    The driver's kernel acknowledges a beat however busy the driver is. We give up before the
    scheduler does, so that workers that are cut off are dead when their tasks go to others.
    """
    pause = node_timeout / BEATS
    with suppress(OSError):
        if hasattr(socket, "TCP_USER_TIMEOUT") and isinstance(lifeline, TCP) and lifeline.stream:
            limit = round(1e3 * (node_timeout - 3 * pause))
            lifeline.stream.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, limit)
        while True:
            await lifeline.write("alive")
            await asyncio.sleep(pause)


async def _serve(plan: Plan, name: str, scratch: str, stops: list[int]) -> bool:
    """Run the workers, and return whether they ended because the scheduler was lost."""
    security = Security(require_encryption=bool(plan.tls_files), **plan.tls_files)
    lifeline = await connect(plan.address, **security.get_connection_args("worker"))
    names = [f"{socket.gethostname()}-{uuid.uuid4().hex[:12]}" for _ in range(plan.workers)]
    await lifeline.write({"op": LIFELINE, "job": name, "workers": names, "reply": False})
    beating = plan.node_timeout and asyncio.create_task(beat(lifeline, plan.node_timeout))

    # Without a host, a worker listens on every interface, whatever address it logs.
    host = (
        get_ip_interface(plan.interface)
        if plan.interface
        else get_address_host(lifeline.local_address)
    )
    nannies = [
        Nanny(
            plan.address,
            name=worker,
            worker_class=RetiringWorker,
            retire_at=plan.retire_after and time.time() + plan.retire_after,
            nthreads=1,  # SciPy's solvers hold the GIL, so a second task thread would only wait
            memory_limit=plan.memory or MEMORY_LIMIT // plan.workers,
            host=host,
            security=security,
            local_directory=scratch,
            dashboard=False,
            dashboard_address="127.0.0.1:0",
        )
        for worker in names
    ]
    working = asyncio.create_task(_supervise(plan, nannies, lifeline))
    dropped = asyncio.create_task(lifeline.read())
    loop = asyncio.get_running_loop()
    for number in stops:  # the loop's own add_signal_handler is for Unix only
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(dropped.cancel))
    await asyncio.wait([working, dropped], return_when=asyncio.FIRST_COMPLETED)
    for number in stops:  # a late one would find the loop half closed, or cut the clean-up short
        signal.signal(number, signal.SIG_IGN)
    lost = dropped.done() and not dropped.cancelled() and dropped.exception() is not None
    if beating:
        beating.cancel()
    lifeline.abort()

    cause = "its workers have ended" if working.done() else "it was told to"
    cause = "it has lost the scheduler" if lost else cause
    print(f"Worker job {name} stops: {cause}.", file=sys.stderr, flush=True)
    logging.disable()  # Dask would report the killing below as a series of faults
    for nanny in nannies:
        nanny.status = Status.closed  # or it would restart the worker
    for process in multiprocessing.active_children():
        process.kill()
    with suppress(OSError, asyncio.CancelledError):
        await dropped
    if working.done() and not lost:
        working.result()
    return lost


def _scheduler_returns(address: str, timeout: float) -> bool:
    """Wait for the network to heal. A refusal means that it has, and that the driver is gone."""
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        try:
            socket.create_connection(get_address_host_port(address), timeout=5).close()
        except ConnectionRefusedError:
            break
        except OSError:
            time.sleep(1)
        else:
            return True
    return False


def main(plan_file: str, name: str) -> None:
    """Run the workers of one job until they retire or the scheduler is gone."""
    plan = Plan(**json.loads(Path(plan_file).read_text(encoding="utf-8")))
    if plan.idle_tasks and int(os.environ["SLURM_PROCID"]) < plan.idle_tasks:
        return
    os.environ.update(_MALLOC | dict(os.environ))
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(plan.threads)) | plan.environment)
    sys.path[:] = dict.fromkeys([*plan.import_path, *sys.path])  # spawned workers inherit it
    dask.config.set(COMM_CONFIG if plan.has_dashboard else COMM_CONFIG | _NO_SAMPLING)
    # Solver workspace cannot be spilled, so a worker paused for memory might never resume.
    dask.config.set({"distributed.worker.memory.pause": False})
    if plan.memory is None:
        dask.config.set({"distributed.worker.memory.terminate": False})

    stops = [getattr(signal, stop) for stop in plan.stop_signals if hasattr(signal, stop)]
    parent = plan.scratch and os.path.expandvars(plan.scratch)
    if parent:
        os.makedirs(parent, exist_ok=True)
    with tempfile.TemporaryDirectory(
        prefix="opinf-dask-", dir=parent, ignore_cleanup_errors=True
    ) as scratch:
        lost = asyncio_run(_serve(plan, name, scratch, stops), loop_factory=get_loop_factory())
    if lost and plan.rejoin_within:
        for number in stops:
            signal.signal(number, signal.SIG_DFL)
        if _scheduler_returns(plan.address, plan.rejoin_within):
            os.execv(sys.executable, sys.orig_argv)


if __name__ == "__main__":
    main(*sys.argv[1:])
