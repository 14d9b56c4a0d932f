"""Talking to Slurm, PBS, SGE and LSF: directives, submitting, listing and cancelling."""

import getpass
import math
import re
import signal
import subprocess
import sys
import threading
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from types import ModuleType

from opinf_dask.clusters.settings import ClusterSettings
from opinf_dask.errors import ClusterError, require

_COMMAND_TIMEOUT = 120


@dataclass(frozen=True)
class Dialect:
    """How one queue system differs from the others."""

    job_class: str  # in dask_jobqueue, which writes the resource directives
    account_keyword: str
    prefix: str
    # Jobs are submitted from the log folder, so no path needs a queue system's own quoting rules.
    output: tuple[str, ...]
    submit: str
    job_id: str
    listing: str
    cancel: str


DIALECTS = {
    "slurm": Dialect(
        job_class="slurm.SLURMJob",
        account_keyword="account",
        prefix="#SBATCH",
        output=("--output={name}-%j.log",),
        submit="sbatch",
        job_id=r"batch job (\d+)",
        listing="squeue --all --noheader --format=%i --user={user}",
        cancel="scancel",
    ),
    "pbs": Dialect(
        job_class="pbs.PBSJob",
        account_keyword="account",
        prefix="#PBS",
        output=("-j oe", "-S /bin/bash"),
        submit="qsub",
        job_id=r"^(\d+)",
        listing="qselect -u {user}",
        cancel="qdel",
    ),
    "sge": Dialect(
        job_class="sge.SGEJob",
        account_keyword="project",
        prefix="#$",
        output=("-S /bin/bash",),
        submit="qsub",
        job_id=r"job (\d+)",
        listing="qstat -u {user}",
        cancel="qdel",
    ),
    "lsf": Dialect(
        job_class="lsf.LSFJob",
        account_keyword="project",
        prefix="#BSUB",
        output=("-o {name}-%J.log",),
        submit="bsub",
        job_id=r"Job <(\d+)>",
        listing="bjobs -u {user}",
        cancel="bkill",
    ),
}


@dataclass(frozen=True)
class Request:
    """What one job asks for. With ``tasks``, cores and memory are those of each Slurm task."""

    name: str
    cores: int
    memory: int
    walltime: timedelta
    queue: str | None
    directives: Sequence[str]
    tasks: int | None = None


def header(settings: ClusterSettings, request: Request) -> list[str]:
    """The directive lines of a job script."""
    dialect = DIALECTS[settings.kind]
    module, name = dialect.job_class.split(".")
    job = getattr(getattr(_jobqueue(), module), name)(
        name=request.name,
        job_name=request.name,
        cores=request.cores,
        processes=1,
        memory=request.memory,
        walltime=_clock(request.walltime, with_seconds=settings.kind != "lsf"),
        queue=request.queue,
        **{dialect.account_keyword: settings.account},
    )
    options = [line.removeprefix(dialect.prefix).strip() for line in job.job_header.splitlines()]
    if request.tasks is not None:
        per_core = math.ceil(request.memory / request.cores / 2**20)
        options = [option for option in options if not option.startswith(("-n ", "--mem="))]
        options += [f"--ntasks={request.tasks}", f"--mem-per-cpu={per_core}M"]
    options += [option.format(name=request.name) for option in dialect.output]
    options = [option for option in options if not option.startswith(settings.skip_directives)]
    return [f"{dialect.prefix} {option}" for option in [*options, *request.directives]]


def submit_script(kind: str, script: str, logs: Path) -> str:
    """Queue a script whose output goes to ``logs``, and return the job's id."""
    dialect = DIALECTS[kind]
    answer = _call([dialect.submit], script, cwd=logs)
    if found := re.search(dialect.job_id, answer, re.MULTILINE):
        return found[1]
    raise ClusterError(f"{dialect.submit} gave no job id; look in the queue. It said: {answer}")


def queued_jobs(kind: str) -> set[str]:
    """The ids of this user's waiting and running jobs."""
    command = [word.format(user=getpass.getuser()) for word in DIALECTS[kind].listing.split()]
    return set(re.findall(r"^\s*(\d+)", _call(command), re.MULTILINE))


def cancel_jobs(kind: str, ids: Collection[str]) -> None:
    """Cancel jobs, of which some may have ended already."""
    try:
        if ids:
            _call([DIALECTS[kind].cancel, *ids])
    except ClusterError:
        if queued_jobs(kind) & set(ids):
            raise


def _call(command: list[str], text: str = "", cwd: Path | None = None) -> str:
    try:
        # In its own session, so that Ctrl-C cannot come between a submission and its job id.
        done = subprocess.run(
            command,
            input=text,
            cwd=cwd,
            capture_output=True,
            encoding="utf-8",
            errors="surrogateescape",
            timeout=_COMMAND_TIMEOUT,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ClusterError(
            f"Cannot run {command[0]} ({error}). Use a login node, or another kind of cluster."
        ) from None
    if done.returncode:
        raise ClusterError(f"{command[0]} failed: {(done.stderr or done.stdout).strip()}")
    return done.stdout


def _clock(duration: timedelta, with_seconds: bool) -> str:
    seconds = math.ceil(duration.total_seconds())
    if not with_seconds:
        return "{:02d}:{:02d}".format(*divmod(math.ceil(seconds / 60), 60))
    return f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"


def _jobqueue() -> ModuleType:
    """Import dask_jobqueue without keeping its SIGINT handler, which exits with status 0."""
    if "dask_jobqueue" in sys.modules:
        return sys.modules["dask_jobqueue"]
    if threading.current_thread() is not threading.main_thread():
        raise ClusterError("Start the first job-queue cluster of a process from its main thread.")
    handler = signal.getsignal(signal.SIGINT)
    try:
        return require("dask_jobqueue", "slurm", "A job-queue cluster")
    finally:
        if handler is not None:
            signal.signal(signal.SIGINT, handler)
