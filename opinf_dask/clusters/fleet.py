"""Keeping the wanted number of worker jobs alive, as child processes or in a queue.

Each job holds a *lifeline*: a connection to the scheduler on which it sends heartbeats.
"""

import asyncio
import itertools
import logging
import math
import os
import signal
import subprocess
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil
from distributed import Scheduler
from distributed.comm import Comm

from opinf_dask.clusters.queues import cancel_jobs, still_queued, submit_script, waiting_reason
from opinf_dask.clusters.worker import BEATS, LIFELINE
from opinf_dask.errors import ClusterError, warn

logger = logging.getLogger(__name__)


@dataclass
class Processes:
    """Worker jobs, known by name, as children of this process: local workers, or one ``srun``."""

    command: Callable[[str], list[str]]
    logs: Path
    _children: dict[str, subprocess.Popen[bytes]] = field(default_factory=dict)

    def launch(self, name: str) -> None:
        """Start a job."""
        command = self.command(name)
        try:
            with open(self.logs / "workers.log", "ab") as log:
                # In its own session, so that Ctrl-C reaches only the driver.
                self._children[name] = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # Windows
                )
        except OSError as error:
            raise ClusterError(f"Cannot run {command[0]}: {error}.") from None

    def ended(self, names: Collection[str]) -> set[str]:
        """Those of the jobs that are known to be over."""
        return {name for name in names if self._children[name].poll() is not None}

    def cancel(self, names: Collection[str]) -> None:
        """End the jobs, whatever their state, and forget them."""
        for child in [self._children.pop(name) for name in names]:
            _end(child)

    def delay(self) -> str:
        """A sentence on what keeps jobs from starting, which only a queue can tell."""
        return ""


def _end(child: subprocess.Popen[bytes]) -> None:
    """Let a job clean up, then kill it and whatever it or a user's solver left behind."""
    family = []
    if child.poll() is None:
        with suppress(psutil.Error):
            family = psutil.Process(child.pid).children(recursive=True)
    has_groups = hasattr(os, "killpg")
    if has_groups:  # Windows would kill it outright; there the dropped lifeline ends it
        child.terminate()
    with suppress(subprocess.TimeoutExpired):
        child.wait(5)
    child.kill()
    for process in family:
        with suppress(psutil.Error):
            process.kill()
    if has_groups:  # this also finds the orphans of a job that crashed
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
    child.wait()


@dataclass
class QueueJobs:
    """Worker jobs in a batch queue, with the methods of `Processes`."""

    kind: str
    script: Callable[[str], str]
    logs: Path
    _ids: dict[str, str] = field(default_factory=dict)
    _submitted: float = 0.0
    _listed: float = 0.0
    _reason: str = ""
    _asked: float = -math.inf

    def launch(self, name: str) -> None:
        self._ids[name] = submit_script(self.kind, self.script(name), self.logs)
        self._submitted = self._listed = time.monotonic()
        logger.info("Worker job %s is job %s of the queue", name, self._ids[name])

    def ended(self, names: Collection[str]) -> set[str]:
        # Broken jobs mostly fail at once. So the pause between listings doubles from 1 s to 60 s.
        pause = min(max(self._listed - self._submitted, 1), 60)
        if not names or time.monotonic() < self._listed + pause:
            return set()
        self._listed = time.monotonic()
        try:
            present = still_queued(self.kind, [self._ids[name] for name in names])
        except ClusterError as error:
            logger.warning("%s", error)
            return set()
        return {name for name in names if self._ids[name] not in present}

    def cancel(self, names: Collection[str]) -> None:
        ids = [self._ids.pop(name) for name in names]
        try:
            cancel_jobs(self.kind, ids)
        except ClusterError as error:
            warn(f"Jobs {', '.join(ids)} may still be queued; cancel them yourself. {error}")

    def delay(self) -> str:
        if (ids := list(self._ids.values())) and time.monotonic() > self._asked + 60:
            self._asked = time.monotonic()
            reason = waiting_reason(self.kind, ids[-1])
            self._reason = reason and f"Job {ids[-1]} waits, and the queue's reason is: {reason}."
        return self._reason


async def _dismiss(lifeline: Comm) -> None:
    with suppress(OSError):
        await lifeline.write("stop")
    lifeline.abort()


@dataclass
class _Job:
    lifelines: set[Comm] = field(default_factory=set)  # an srun has one for each task
    connected: bool = False
    ready: bool = False
    retiring: bool = False


@dataclass
class Fleet:
    """Replaces worker jobs as they retire or die.

    The coroutines run on the scheduler's event loop, and `maintain` on one other thread.
    """

    launcher: Processes | QueueJobs
    size: int
    #: The seconds of silence after which a job's node is given up, if ever.
    node_timeout: float | None = None
    #: Whether a job that has lost its lifelines may come back, as the tasks of an allocation do.
    rejoins: bool = False
    trouble: str = ""
    has_worked: bool = False
    _jobs: dict[str, _Job] = field(default_factory=dict)
    _names: "itertools.count[int]" = field(default_factory=lambda: itertools.count(1))
    _silence: str = ""
    _failures: int = 0
    _resume_at: float = 0.0

    def attach(self, scheduler: Scheduler) -> None:
        """Take the lifelines that jobs open to this scheduler."""

        async def lifeline(comm: Comm, job: str, workers: list[str]) -> None:
            await self._follow(comm, job, workers[0])
            for name in workers:  # Dask gives a worker's tasks to others when its connection ends
                if stream := scheduler.stream_comms.get(scheduler.aliases.get(name, "")):
                    stream.abort()

        scheduler.handlers[LIFELINE] = lifeline

    async def _follow(self, comm: Comm, job: str, worker: str) -> None:
        """Follow a job through its lifeline, until that closes or falls silent."""
        if (state := self._jobs.get(job)) is None:  # it has been replaced
            await _dismiss(comm)
            return
        state.lifelines.add(comm)
        state.connected = True
        try:
            with suppress(OSError):
                while news := await self._listen(comm):
                    if news != "alive":
                        state.retiring = news == "retiring"
                        state.ready = self.has_worked = True
                        self._failures, self.trouble, self._silence = 0, "", ""
                self._silence = (
                    f"The node of worker {worker} was silent for the node_timeout of "
                    f"{self.node_timeout:g} s: it is down, or the network between us is."
                )
                logger.warning("%s", self._silence)
        finally:
            state.lifelines.discard(comm)
            comm.abort()

    async def _listen(self, comm: Comm) -> str | None:
        """A lifeline's next message, or None if its node is silent."""
        reading = asyncio.create_task(comm.read())
        # Missed beats are counted, and not seconds, since the driver too may hold its GIL for long.
        for _ in range(BEATS):
            await asyncio.wait([reading], timeout=self.node_timeout and self.node_timeout / BEATS)
            if reading.done():
                return str(reading.result())
        reading.cancel()
        return None

    async def release(self) -> None:
        """End every lifeline, which ends running jobs sooner and more quietly than the queue."""
        for comm in [comm for job in self._jobs.values() for comm in job.lifelines]:
            await _dismiss(comm)

    def maintain(self) -> None:
        """Clear ended jobs away and start a missing one; raise if no job has ever worked."""
        silent = [name for name, job in self._jobs.items() if not job.lifelines]
        ended = self.launcher.ended(silent)
        if not self.rejoins:
            ended |= {n for n in silent if self._jobs[n].connected and not self._jobs[n].lifelines}
        self.launcher.cancel(ended)
        for name in ended:
            logger.info("Worker job %s has ended", name)
            if not self._jobs.pop(name).ready:
                self._back_off("Worker jobs end before their workers connect.")
        # Each job may fail twice on average, so that one bad node does not end a study.
        if not self.has_worked and self._failures >= 2 * self.size:
            raise ClusterError(self.trouble)

        active = sum(not job.retiring for job in self._jobs.values())
        if active < self.size and time.monotonic() >= self._resume_at:
            self._launch()

    def explain(self) -> str:
        """What is known of why workers are missing."""
        return f"{self._silence} {self.trouble or self.launcher.delay()}".strip()

    def close(self) -> None:
        """End every job."""
        self.launcher.cancel(list(self._jobs))
        self._jobs.clear()

    def _launch(self) -> None:
        name = str(next(self._names))
        self._jobs[name] = _Job()
        try:
            self.launcher.launch(name)
        except ClusterError as error:
            del self._jobs[name]
            if name == "1":
                raise
            # A limit on jobs per user, or a busy controller, may pass.
            self._back_off(f"{str(error).rstrip('.')}.", counts=False)

    def _back_off(self, trouble: str, counts: bool = True) -> None:
        logger.warning("%s", trouble)
        self.trouble = trouble
        self._failures += counts
        rounds = self._failures // self.size if counts else 6
        self._resume_at = time.monotonic() + 0.25 * 2 ** min(rounds, 10)
