"""A cluster of our own: a scheduler in this process, and worker jobs that follow it."""

import json
import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path

import dask
from distributed import Client, Security
from distributed.utils import get_ip_interface

from opinf_dask.clusters.batch import idle_tasks, make_log_folder, worker_command, worker_script
from opinf_dask.clusters.fleet import Fleet, Processes, QueueJobs
from opinf_dask.clusters.network import LOOPBACK, reachable_address
from opinf_dask.clusters.scheduler import connect_client, start_scheduler
from opinf_dask.clusters.settings import ClusterSettings
from opinf_dask.clusters.signals import STOPS
from opinf_dask.clusters.sizing import PLANNED
from opinf_dask.clusters.watchdog import Watchdog
from opinf_dask.clusters.worker import COMM_CONFIG, Plan
from opinf_dask.errors import ClusterError, InputError, require


@contextmanager
def launch(settings: ClusterSettings, folder: Path) -> Iterator[Client]:
    """A client of a new local or job-queue cluster, which ends with the block."""
    if settings.mode == "allocation" and "SLURM_JOB_ID" not in os.environ:
        raise ClusterError(
            "mode = 'allocation' runs inside a Slurm job, and this process is not in one. "
            "Use opinf-dask submit, sbatch or salloc, or set mode = 'jobs'."
        )
    host = _scheduler_host(settings)
    logs = make_log_folder(folder)
    with ExitStack() as stack:
        # Only its owner can enter it, and its name is new, so no job finds a stale address.
        keys = tempfile.TemporaryDirectory(
            prefix="private-", dir=folder, ignore_cleanup_errors=True
        )
        private = Path(stack.enter_context(keys))
        plan = private / "plan.json"
        fleet = _fleet(settings, folder, logs, plan)
        tls_files = _write_keys(private) if settings.uses_tls else {}

        stack.enter_context(_logging_to(logs / "scheduler.log"))
        stack.enter_context(dask.config.set(COMM_CONFIG))
        cluster = stack.enter_context(start_scheduler(host, tls_files, settings.dashboard_port))
        scheduler = cluster.scheduler
        fleet.attach(scheduler)
        _write_private(plan, json.dumps(asdict(_plan(settings, scheduler.address, tls_files))))

        stack.callback(fleet.close)
        stack.callback(cluster.sync, fleet.release)
        client = connect_client(cluster)
        stack.callback(client.close)
        client.set_metadata(PLANNED, settings.worker_count)
        watchdog = Watchdog(
            client,
            settings.wait_seconds,
            count_workers=lambda: len(scheduler.workers),
            advice=lambda: f"{fleet.explain()} See the logs in {logs}".lstrip(),
            maintain=fleet.maintain,
        )
        stack.enter_context(watchdog.running())
        queued = isinstance(fleet.launcher, QueueJobs)
        watchdog.wait_for(settings.min_workers or (1 if queued else settings.worker_count))
        fleet.has_worked = True
        yield client


def _fleet(settings: ClusterSettings, folder: Path, logs: Path, plan: Path) -> Fleet:
    if not settings.is_queue or settings.mode == "allocation":
        processes = Processes(partial(worker_command, settings, plan), logs)
        return Fleet(processes, 1, settings.node_seconds, rejoins=settings.is_queue)
    script = partial(worker_script, settings, folder, plan)
    # Writing one here also imports dask_jobqueue, which only the main thread can do.
    (logs / "worker.sh").write_text(script("1"), encoding="utf-8", errors="surrogateescape")
    return Fleet(QueueJobs(settings.kind, script, logs), settings.job_count, settings.node_seconds)


def _plan(settings: ClusterSettings, address: str, tls_files: dict[str, str]) -> Plan:
    return Plan(
        address=address,
        workers=settings.workers_per_job if settings.is_queue else settings.worker_count,
        threads=settings.threads,
        memory=settings.worker_memory,
        retire_after=settings.retire_after,
        interface=settings.worker_interface or settings.interface,
        scratch=str(settings.scratch) if settings.scratch else None,
        environment=settings.environment,
        import_path=[os.path.abspath(entry) for entry in sys.path],
        tls_files=tls_files,
        stop_signals=list(STOPS),
        has_dashboard=settings.dashboard_port is not None,
        idle_tasks=idle_tasks(settings),
        node_timeout=settings.node_seconds,
        # A queue replaces a job, but an allocation has no other nodes than its own.
        rejoin_within=settings.wait_seconds if settings.mode == "allocation" else None,
    )


def _scheduler_host(settings: ClusterSettings) -> str:
    if not settings.is_queue:
        return LOOPBACK
    try:
        return get_ip_interface(settings.interface) if settings.interface else reachable_address()
    except ValueError as error:
        raise InputError(f"Cluster settings: interface: {error}") from None


def _write_keys(private: Path) -> dict[str, str]:
    """Make a key and a certificate for this cluster alone, and name them as `Security` does."""
    require("cryptography", "slurm", "A cluster with TLS")
    fresh = Security.temporary()
    certificate = _write_private(private / "certificate.pem", fresh.tls_ca_file)
    key = _write_private(private / "key.pem", fresh.tls_worker_key)
    files = {"tls_ca_file": certificate}
    for role in ("scheduler", "worker", "client"):
        files |= {f"tls_{role}_cert": certificate, f"tls_{role}_key": key}
    return files


def _write_private(path: Path, text: str) -> str:
    with open(path, "x", encoding="utf-8", opener=partial(os.open, mode=0o600)) as file:
        file.write(text)
    return str(path)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """False for the tasks that Dask leaves behind when Ctrl-C interrupts a wait for results."""
    return not (record.exc_info and type(record.exc_info[1]).__name__ == "AllExit")


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    """Send this process's cluster logs to a file instead of the terminal."""
    handler = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(name)s %(levelname)s %(message)s"))
    # Dask logs a traceback, as information, for a message that was on its way to a stopped worker.
    handler.addFilter(lambda r: r.name != "distributed.batched" or r.levelno > logging.INFO)
    loggers = [logging.getLogger(name) for name in ("distributed", "opinf_dask.clusters")]
    before = [(logger.handlers, logger.propagate, logger.level) for logger in loggers]
    for logger in loggers:
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    # This filter is not removed, since such a task is reported only when it is collected.
    logging.getLogger("asyncio").addFilter(_is_worth_logging)
    try:
        yield
    finally:
        for logger, (handlers, propagate, level) in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = handlers, propagate
            logger.setLevel(level)
        handler.close()
