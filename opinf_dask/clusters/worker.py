"""The program of a worker job: ``python worker.py PLAN NAME``.

It supervises a few worker processes and holds one idle connection to the scheduler, the lifeline.
A worker cannot react to anything while LAPACK holds its GIL; this process can, and kills its
workers when the lifeline drops. It runs by path and imports nothing of the package, so that it
starts quickly and never imports the user's script.
"""

import asyncio
import json
import logging
import multiprocessing
import os
import signal
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from distributed import Nanny, Security, Status, Worker
from distributed.comm import Comm, connect, get_address_host
from distributed.compatibility import asyncio_run
from distributed.config import get_loop_factory
from distributed.system import MEMORY_LIMIT
from distributed.utils import get_ip_interface

LIFELINE = "opinf_dask_lifeline"

# Heartbeats are off, so TCP keep-alive is what finds a dead node. The same limit applies to a
# peer that is too busy to read, hence minutes rather than Dask's 30 s.
COMM_CONFIG = {"distributed.comm.timeouts.tcp": "10 minutes"}

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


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
    idle_tasks: int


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


async def _serve(plan: Plan, name: str, scratch: str) -> None:
    security = Security(require_encryption=bool(plan.tls_files), **plan.tls_files)
    lifeline = await connect(plan.address, **security.get_connection_args("worker"))
    await lifeline.write({"op": LIFELINE, "job": name, "reply": False})

    # Without a host, a worker listens on every interface, whatever address it logs.
    host = (
        get_ip_interface(plan.interface)
        if plan.interface
        else get_address_host(lifeline.local_address)
    )
    nannies = [
        Nanny(
            plan.address,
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
        for _ in range(plan.workers)
    ]
    working = asyncio.create_task(_supervise(plan, nannies, lifeline))
    dropped = asyncio.create_task(lifeline.read())
    loop = asyncio.get_running_loop()
    stops = [getattr(signal, name) for name in plan.stop_signals if hasattr(signal, name)]
    for number in stops:  # the loop's own add_signal_handler is for Unix only
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(dropped.cancel))
    await asyncio.wait([working, dropped], return_when=asyncio.FIRST_COMPLETED)
    for number in stops:  # a late one would find the loop half closed, or cut the clean-up short
        signal.signal(number, signal.SIG_IGN)
    lifeline.abort()

    cause = "its workers have ended" if working.done() else "it was told to, or lost the scheduler"
    print(f"Worker job {name} stops: {cause}.", file=sys.stderr, flush=True)
    logging.disable()  # Dask would report the killing below as a series of faults
    for nanny in nannies:
        nanny.status = Status.closed  # or it would restart the worker
    for process in multiprocessing.active_children():
        process.kill()
    with suppress(OSError, asyncio.CancelledError):
        await dropped
    if working.done():
        working.result()


def main(plan_file: str, name: str) -> None:
    """Run the workers of one job until they retire or the scheduler is gone."""
    plan = Plan(**json.loads(Path(plan_file).read_text(encoding="utf-8")))
    if plan.idle_tasks and int(os.environ["SLURM_PROCID"]) < plan.idle_tasks:
        return
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(plan.threads)) | plan.environment)
    sys.path[:] = dict.fromkeys([*plan.import_path, *sys.path])  # spawned workers inherit it
    dask.config.set(COMM_CONFIG)
    # Solver workspace cannot be spilled, so a worker paused for memory might never resume.
    dask.config.set({"distributed.worker.memory.pause": False})
    if plan.memory is None:
        dask.config.set({"distributed.worker.memory.terminate": False})

    parent = plan.scratch and os.path.expandvars(plan.scratch)
    if parent:
        os.makedirs(parent, exist_ok=True)
    with tempfile.TemporaryDirectory(
        prefix="opinf-dask-", dir=parent, ignore_cleanup_errors=True
    ) as scratch:
        asyncio_run(_serve(plan, name, scratch), loop_factory=get_loop_factory())


if __name__ == "__main__":
    main(*sys.argv[1:])
