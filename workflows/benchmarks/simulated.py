"""Our scheduler on loopback, with workers that take a task's time without doing its work.

The driver, the graphs, the scheduler and the lifelines are real, and each worker has its own
connections and speaks Dask's protocol. A task waits where it would solve and write, and workers
pass inputs to each other for free, so no disk, network or TLS slows them. They share one process,
whose delays count against them.
"""

import asyncio
import contextlib
import gc
import logging
import math
import pickle
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import dask
import numpy as np
from dask.sizeof import sizeof
from distributed import Client
from distributed.comm import connect, listen
from distributed.protocol import to_serialize
from distributed.versions import get_versions

from opinf_dask.clusters.fleet import Fleet, Processes
from opinf_dask.clusters.network import LOOPBACK
from opinf_dask.clusters.scheduler import connect_client, start_scheduler
from opinf_dask.clusters.settings import DEFAULT_JOB_MEMORY
from opinf_dask.clusters.watchdog import Watchdog
from opinf_dask.clusters.worker import COMM_CONFIG, LIFELINE, beat
from opinf_dask.common.arrays import regions
from opinf_dask.snapshots import filling
from opinf_dask.snapshots.arrays import SOLVED, Record
from opinf_dask.sweeps import lazy, results

_NODE_TIMEOUT, _PATIENCE, _LONGEST = 40, 120, 3600
_METRICS = {
    "bandwidth": {"total": 1e8, "workers": {}, "types": {}},
    "digests_total_since_heartbeat": {},
    "memory": 0,
    "spilled_bytes": {"memory": 0, "disk": 0},
}
# In the workers' process: every task's result, and the seconds that the present task would take.
_data, _owed = {}, []


@contextlib.contextmanager
def cluster(workers: int, *costs: float) -> Iterator[Client]:
    """A client of such workers, given the seconds of a snapshot, a stored and a lazy point."""
    logging.getLogger("distributed").setLevel(logging.ERROR)
    with contextlib.ExitStack() as stack:
        for module in (filling, results):  # nothing is written that the driver could wait for
            stack.enter_context(mock.patch.object(module, "await_workers"))
        logs = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(dask.config.set(COMM_CONFIG))
        started = stack.enter_context(start_scheduler(LOOPBACK, {}, None))
        command = [sys.executable, "-m", __name__, started.scheduler.address, str(workers)]
        processes = Processes(lambda job: [*command, job, *map(str, costs)], logs)
        fleet = Fleet(processes, 1, _NODE_TIMEOUT)
        fleet.attach(started.scheduler)
        stack.callback(fleet.close)
        client = stack.enter_context(connect_client(started))
        fleet.maintain()
        watchdog = Watchdog(
            client,
            _PATIENCE,
            count_workers=lambda: len(started.scheduler.workers),
            advice=lambda: (logs / "workers.log").read_text(),
        )
        with watchdog.running():
            watchdog.wait_for(workers)
            yield client


def _pretend(solve: float, point: float, lone_point: float) -> None:
    """Replace the functions that tasks name."""

    def snapshots(job, indices, arguments):
        _owed.append(solve * len(indices))
        return dict.fromkeys(indices, Record(SOLVED, 0.0, 1.0, math.nan, 1, solve)), {}

    def write_block(job, block, *streamed):
        shape = [part.stop - part.start for part in block]
        _owed.append(point * math.prod(shape))
        return [results.WRITTEN for _ in regions(shape, job.arrays["status"].chunks)]

    def evaluate(solver, wanted, tile, columns):
        shape = np.broadcast_shapes(*(column.shape for column in columns))
        _owed.append(lone_point * math.prod(shape))
        return [np.zeros([1] * len(shape), field.dtype) for field in wanted]

    filling._snapshots, results._write_block, lazy.evaluate = snapshots, write_block, evaluate


class _Worker:
    """Runs one task at a time, the most urgent first, and lets those that wait be stolen."""

    def __init__(self, scheduler: str, job: str, name: str) -> None:
        self.scheduler, self.job, self.name = scheduler, job, name
        self.waiting, self.held, self.arrival = {}, set(), asyncio.Event()

    async def start(self, versions: dict) -> None:
        self.lifeline = await connect(self.scheduler)
        await self.lifeline.write(
            {"op": LIFELINE, "job": self.job, "workers": [self.name], "reply": False}
        )
        self.listener = await listen(f"tcp://{LOOPBACK}:0", self._give)
        self.address, self.stream = self.listener.contact_address, await connect(self.scheduler)
        blank = {"resources": {}, "services": {}, "extra": {}, "nanny": "", "local_directory": ""}
        await self.stream.write(
            {"op": "register-worker", "reply": False, "status": "running", "versions": versions}
            | {"name": self.name, "server_id": self.name, "stimulus_id": self.name, **blank}
            | {"nthreads": 1, "memory_limit": DEFAULT_JOB_MEMORY, **self._report()}
        )
        await self.stream.read()
        loops = beat(self.lifeline, _NODE_TIMEOUT), self._heartbeat(), self._obey(), self._work()
        self.running = asyncio.gather(*loops)

    def _report(self) -> dict:
        return {"address": self.address, "now": time.time(), "metrics": _METRICS}

    async def _tell(self, op: str, **message) -> None:
        await self.stream.write([{"op": op, "stimulus_id": op, **message}])

    async def _heartbeat(self) -> None:
        comm = await connect(self.scheduler)
        while True:
            await comm.write({"op": "heartbeat_worker", "reply": True, **self._report()})
            await asyncio.sleep((await comm.read())["heartbeat-interval"])

    async def _give(self, comm) -> None:
        with contextlib.suppress(OSError):
            while True:
                keys = (await comm.read())["keys"]
                await comm.write(
                    {"status": "OK", "data": {k: to_serialize(_data[k]) for k in keys}}
                )
                await comm.read()

    async def _obey(self) -> None:
        while True:
            for order in await self.stream.read():
                if order["op"] == "compute-task":
                    self.waiting[order["key"]] = order
                    self.arrival.set()
                elif order["op"] == "steal-request":
                    state = "ready" if self.waiting.pop(order["key"], None) else "executing"
                    await self._tell(**order | {"op": "steal-response", "state": state})

    async def _work(self) -> None:
        while True:
            while not self.waiting:
                self.arrival.clear()
                await self.arrival.wait()
            key = min(self.waiting, key=lambda key: self.waiting[key]["priority"])
            order, start = self.waiting.pop(key), time.time()
            if fetched := order["who_has"].keys() - self.held:
                await self._tell("add-keys", keys=list(fetched))
            self.held |= {key, *fetched}
            _owed.clear()
            _data[key] = order["run_spec"]({needed: _data[needed] for needed in order["who_has"]})
            await asyncio.sleep(sum(_owed))
            spans = [{"action": "compute", "start": start, "stop": time.time()}]
            result = {"nbytes": sizeof(_data[key]), "type": pickle.dumps(object), "typename": ""}
            await self._tell(
                "task-finished",
                key=key,
                run_id=order["run_id"],
                metadata={},
                startstops=spans,
                **result,
            )


async def _serve(address: str, count: int, job: str) -> None:
    workers, versions = [_Worker(address, job, str(i)) for i in range(count)], get_versions()
    for worker in workers:
        await worker.start(versions)
    gc.freeze()
    await asyncio.wait_for(asyncio.gather(*(worker.running for worker in workers)), _LONGEST)


def main(address: str, count: str, job: str, *costs: str) -> None:
    _pretend(*map(float, costs))
    dask.config.set(COMM_CONFIG)
    asyncio.run(_serve(address, int(count), job))


if __name__ == "__main__":
    main(*sys.argv[1:])
