"""Dask's scheduler, as the clusters that we start run it."""

import sys
from contextlib import suppress
from typing import Any

import dask
from distributed import Client, Scheduler, Security, SpecCluster

from opinf_dask.clusters.network import LOOPBACK

# Periodic callbacks that only feed the dashboard, or check time limits that we do not set.
_UNNEEDED = ("monitor", "tick", "ticks", "shift_counters", "idle-timeout", "no-workers-timeout")
# The least seconds between Dask's heartbeats, and the most per second from all workers together.
# Fewer spare the driver, and only make the scheduler's figures of memory older.
_PAUSE, _HEARTBEATS_PER_SECOND = 30.0, 20
_OPEN_FILES = 2**16  # each connection takes a file; the usual soft limit is 1024
# A solve holds the GIL, and so stops the heartbeat, for as long as it takes.
_CONFIG: dict[str, object] = {"distributed.scheduler.worker-ttl": None}
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.active-memory-manager.interval": _PAUSE,
}


class _Quiet(Scheduler):
    """A scheduler without self-monitoring. It asks for few heartbeats, as lifelines detect loss."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for name in _UNNEEDED:
            self.periodic_callbacks.pop(name, None)

    def heartbeat_worker(self, **report: Any) -> dict[str, Any]:
        pause = max(_PAUSE, len(self.workers) / _HEARTBEATS_PER_SECOND)
        return super().heartbeat_worker(**report) | {"heartbeat-interval": pause}


def _allow_many_connections() -> None:
    """Raise this process's limit on open files. The usual 1,024 would end at 250 workers."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        most = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
        if 0 <= soft < most:
            with suppress(OSError, ValueError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (most, hard))


def start_scheduler(
    host: str, tls_files: dict[str, str], dashboard_port: int | None
) -> SpecCluster:
    """A scheduler in a thread of this process, with no workers yet."""
    _allow_many_connections()
    security = Security(require_encryption=bool(tls_files), **tls_files)
    has_dashboard = dashboard_port is not None
    options = {
        "host": host,
        "port": 0,
        "protocol": "tls" if tls_files else "tcp",
        "security": security,
        "dashboard": has_dashboard,
        "dashboard_address": f"{LOOPBACK}:{dashboard_port or 0}",
    }
    with dask.config.set(_CONFIG if has_dashboard else _CONFIG | _QUIET):
        return SpecCluster(
            scheduler={"cls": Scheduler if has_dashboard else _Quiet, "options": options},
            security=security,
            scheduler_sync_interval=3600,
        )


def connect_client(cluster: SpecCluster) -> Client:
    """The driver's client. It shares the scheduler's process, so neither need poll the other."""
    seldom = {"heartbeat": "1 hour", "scheduler-info-interval": "1 hour"}
    with dask.config.set({f"distributed.client.{key}": pause for key, pause in seldom.items()}):
        return Client(cluster)
