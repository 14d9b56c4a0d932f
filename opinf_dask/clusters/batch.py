"""Job scripts for the driver and for its workers."""

import math
import os
import shlex
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from opinf_dask.clusters.directives import Request, header, site_prologue
from opinf_dask.clusters.queues import submit_script
from opinf_dask.clusters.settings import QUEUES, ClusterSettings
from opinf_dask.clusters.values import one_line
from opinf_dask.errors import InputError


def _log_folder(folder: str | Path) -> Path:
    return Path(folder).absolute() / "logs"


def make_log_folder(folder: str | Path) -> Path:
    """Create the folder for the logs and job scripts of a cluster in ``folder``, and return it."""
    logs = _log_folder(folder)
    try:
        logs.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {logs}: {error.strerror}. Use another folder.") from None
    return logs


def batch_script(settings: ClusterSettings, command: Sequence[str], folder: str | Path) -> str:
    """The script of a driver job that runs ``command`` in the present working directory.

    ``command`` is expected to enter ``start(settings, folder)``. In allocation mode the script
    asks for the workers' resources as well as the driver's. Nothing is written or submitted.
    """
    worker, driver = _worker_request(settings), settings.driver
    request = Request(
        name="opinf-driver",
        cores=driver.cores,
        memory=int(driver.memory),
        walltime=driver.walltime or worker.walltime,
        queue=driver.queue or worker.queue,
        directives=worker.directives if driver.directives is None else driver.directives,
        memory_is_stated=worker.memory_is_stated or "memory" in driver.model_fields_set,
    )
    if settings.mode == "allocation":
        # Slurm's tasks are all alike: whole ones cover the driver's cores, and all its memory.
        tasks = settings.job_count + _driver_tasks(settings)
        memory = math.ceil((settings.job_count * worker.memory + request.memory) / tasks)
        request = replace(
            request, cores=worker.cores, memory=max(memory, worker.memory), tasks=tasks
        )
    return _script(settings, request, command, folder)


def submit(settings: ClusterSettings, command: Sequence[str], folder: str | Path) -> str:
    """Queue `batch_script`, keep a copy beside the logs, and return the job's id."""
    script = batch_script(settings, command, folder)
    logs = make_log_folder(folder)
    (logs / "driver.sh").write_text(script, encoding="utf-8", errors="surrogateescape")
    return submit_script(settings.kind, script, logs)


def worker_script(settings: ClusterSettings, folder: str | Path, plan: Path, name: str) -> str:
    """The script of one worker job. ``plan`` is the file that holds the scheduler's address."""
    command = worker_command(settings, plan, name)
    return _script(settings, _worker_request(settings), command, folder)


def worker_command(settings: ClusterSettings, plan: Path, name: str) -> list[str]:
    """The command that runs one job's workers or, in allocation mode, all of them."""
    # -P keeps this folder's module names from shadowing others.
    command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py")), str(plan), name]
    if settings.mode != "allocation":
        return command
    return [
        "srun",
        f"--ntasks={settings.job_count + idle_tasks(settings)}",
        f"--cpus-per-task={settings.job_cores}",
        "--overlap",  # the driver may itself be a step of this job
        "--kill-on-bad-exit=0",  # one lost task must not end the others
        "--no-kill",  # nor a lost node
        "--wait=0",
        "--export=ALL",
        "--mpi=none",
        *command,
    ]


def idle_tasks(settings: ClusterSettings) -> int:
    """The first tasks of the present allocation that are the driver's, and start no worker.

    Unless ``srun`` counts them, it puts a worker on the driver's cores and leaves others unused.
    """
    tasks, cores = (os.environ.get(f"SLURM_{name}", "1") for name in ("NTASKS", "CPUS_PER_TASK"))
    if settings.mode != "allocation" or cores != str(settings.job_cores) or not tasks.isdigit():
        return 0
    return max(0, min(int(tasks) - settings.job_count, _driver_tasks(settings)))


def _driver_tasks(settings: ClusterSettings) -> int:
    return math.ceil(settings.driver.cores / settings.job_cores)


def _worker_request(settings: ClusterSettings) -> Request:
    if settings.walltime is None or settings.worker_memory is None:
        raise InputError(
            f"A cluster of kind {settings.kind!r} has no job scripts. "
            f"Set its kind to one of {', '.join(QUEUES)}, or run without submitting."
        )
    return Request(
        name="opinf-worker",
        cores=settings.job_cores,
        memory=settings.worker_memory * settings.workers_per_job,
        walltime=settings.walltime,
        queue=settings.queue,
        directives=settings.directives,
        memory_is_stated=settings.memory is not None,
    )


def _script(
    settings: ClusterSettings, request: Request, command: Sequence[str], folder: str | Path
) -> str:
    # Slurm reads these as a file name pattern even in the submission folder, and fails silently.
    if set("%\\") & set(logs := str(_log_folder(folder))):
        raise InputError(f"A job queue cannot write logs to {logs}. Use a path without % or \\.")
    lines = [
        "#!/bin/bash",
        *header(settings, request),
        "",
        f"# Submitted from, and logging to: {_quoted([logs])}",
        f"cd {_quoted([str(Path.cwd())])} || exit 1",
        *site_prologue(settings.kind),
        *settings.prologue,
        *(f"export {key}={_quoted([value])}" for key, value in settings.environment.items()),
        f"exec {_quoted(command)}",  # exec, so that the queue's SIGTERM reaches the command
    ]
    return "\n".join(lines) + "\n"


def _quoted(words: Sequence[str]) -> str:
    return shlex.join(one_line(str(word)) for word in words)
