"""Which cluster to use: a study file's ``[cluster]`` table, and the site profiles behind it."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, model_validator

from opinf_dask.clusters.values import (
    Count,
    Directive,
    Duration,
    Line,
    Memory,
    Name,
    Variable,
    Walltime,
)
from opinf_dask.common.arrays import Json
from opinf_dask.common.checks import nearest_word
from opinf_dask.errors import InputError

QUEUES = ("slurm", "pbs", "sge", "lsf")
DEFAULT_JOB_MEMORY = 4 * 2**30  # a modest request, chosen so that most queues grant it

_TLS_FILES = ("tls_ca_file", "tls_cert", "tls_key")
PATHS = ("scheduler_file", "scratch", *_TLS_FILES)
_EVERYWHERE = {"kind", "profile", "threads", "min_workers", "wait_timeout"}
_STARTED = _EVERYWHERE | {"workers", "memory", "environment", "scratch", "tls", "dashboard_port"}
_JOINED = {"address", "scheduler_file", *_TLS_FILES}
# What Slurm and dask-jobqueue call our keys.
_QUEUE_WORDS = {
    "partition": "queue",
    "project": "account",
    "time": "walltime",
    "cpus_per_task": "threads",
    "ntasks": "workers",
    "local_directory": "scratch",
}


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: object) -> object:
        cls._refuse_unknown(table if isinstance(table, Mapping) else ())
        return table

    @classmethod
    def _refuse_unknown(cls, keys: Iterable[str]) -> None:
        for key in keys:
            if key not in cls.model_fields:
                meant = _QUEUE_WORDS.get(str(key).replace("-", "_"), str(key))
                nearest = nearest_word(meant, cls.model_fields, cutoff=0)
                raise InputError(f"unknown key {key!r}; did you mean {nearest!r}?")


class DriverSettings(_Table):
    """Resources of the batch job that runs the study and Dask's scheduler.

    ``walltime``, ``queue`` and ``directives`` default to those of the workers.
    """

    cores: Count = 1
    memory: Memory = Field(default="4GiB", validate_default=True)  # type: ignore[assignment]
    walltime: Walltime | None = None
    queue: Name | None = None
    directives: tuple[Directive, ...] | None = None


class ClusterSettings(_Table):
    """A cluster to start or join; docs/clusters.md describes every key.

    Profiles and relative paths are resolved against ``context={"base": folder}`` of the
    validation, or else the working directory.
    """

    kind: Literal["local", "scheduler", "slurm", "pbs", "sge", "lsf"] = "local"
    # A dump already holds the profile's values, and must load where the profile is absent.
    profile: str | Path | None = Field(default=None, exclude=True)
    threads: Count = 1
    min_workers: Count | None = None
    wait_timeout: Duration | None = None

    workers: Count | None = None
    memory: Memory | None = None
    environment: dict[Variable, Line] = {}
    scratch: Path | None = None
    tls: bool | None = None
    dashboard_port: Annotated[int, Field(ge=0, le=65535)] | None = None

    address: Line | None = None
    scheduler_file: Path | None = None
    tls_ca_file: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None

    mode: Literal["jobs", "allocation"] = "jobs"
    walltime: Walltime | None = None
    lifetime: Duration | None = None
    node_timeout: Duration | None = None
    workers_per_job: Count = 1
    queue: Name | None = None
    account: Name | None = None
    interface: Name | None = None
    worker_interface: Name | None = None
    directives: tuple[Directive, ...] = ()
    skip_directives: tuple[Directive, ...] = ()
    prologue: tuple[Line, ...] = ()
    driver: DriverSettings = DriverSettings()

    @property
    def is_queue(self) -> bool:
        """Whether workers come from a job queue."""
        return self.kind in QUEUES

    @property
    def worker_count(self) -> int:
        """Workers to start: by default, as many as the usable cores hold, or one job's worth."""
        if self.workers is not None:
            return self.workers
        if self.kind != "local":
            return self.workers_per_job
        from dask.system import cpu_count

        return max(1, cpu_count() // self.threads)

    @property
    def job_count(self) -> int:
        """Worker jobs to keep in the queue, or tasks to start in the allocation."""
        return self.worker_count // self.workers_per_job

    @property
    def job_cores(self) -> int:
        """Cores of one worker job, or of one task in the allocation."""
        return self.threads * self.workers_per_job

    @property
    def worker_memory(self) -> int | None:
        """Bytes that one worker may use, if that is limited."""
        return self.memory or (DEFAULT_JOB_MEMORY if self.is_queue else None)

    @property
    def uses_tls(self) -> bool:
        """Whether a cluster started from these settings makes keys for itself."""
        return self.is_queue if self.tls is None else self.tls

    @property
    def wait_seconds(self) -> float:
        """Seconds to go without workers before giving up."""
        default = timedelta(hours=1) if self.is_queue else timedelta(minutes=5)
        return (self.wait_timeout or default).total_seconds()

    @property
    def node_seconds(self) -> float | None:
        """Seconds for which a compute node may be silent before its work goes to others."""
        default = timedelta(seconds=40)
        return (self.node_timeout or default).total_seconds() if self.is_queue else None

    @property
    def retire_after(self) -> float | None:
        """Seconds after which a worker job stops taking tasks and is replaced."""
        if self.walltime is None or self.mode == "allocation":
            return None
        return (self.lifetime or 0.85 * self.walltime).total_seconds()

    @model_validator(mode="before")
    @classmethod
    def _merge_profile(cls, table: object, info: ValidationInfo) -> object:
        if not isinstance(table, Mapping):
            return table
        base = Path((info.context or {}).get("base", "."))
        own = _anchored(table, base)
        if not isinstance(own.get("profile"), str | Path):
            return own
        site = _read_profile(_find_profile(own["profile"], base))
        for key in ("driver", "environment"):
            if isinstance(site.get(key), Mapping) and isinstance(own.get(key), Mapping):
                own[key] = {**site[key], **own[key]}
        return site | own

    @model_validator(mode="after")
    def _check(self) -> Self:
        fields = type(self).model_fields
        usable = {"local": _STARTED, "scheduler": _EVERYWHERE | _JOINED}
        for key in sorted(set(fields) - usable.get(self.kind, set(fields) - _JOINED)):
            if getattr(self, key) != fields[key].default:
                raise InputError(
                    f"{key} has no effect with kind = {self.kind!r}; remove it or change the kind"
                )
        if self.kind == "scheduler":
            self._check_joined()
        elif self.min_workers and self.min_workers > self.worker_count:
            raise InputError(f"min_workers exceeds the {self.worker_count} workers; lower it")
        if self.is_queue:
            self._check_queue()
        return self

    def _check_joined(self) -> None:
        if (self.address is None) == (self.scheduler_file is None):
            raise InputError("kind = 'scheduler' needs exactly one of address and scheduler_file")
        if (self.tls_ca_file is None) != (self.tls_cert is None) or (
            self.tls_key and not self.tls_cert
        ):
            raise InputError("TLS needs tls_ca_file and tls_cert, and tls_key if it is separate")

    def _check_queue(self) -> None:
        if self.walltime is None:
            raise InputError(f"kind = {self.kind!r} needs a walltime, such as walltime = '2h'")
        if self.mode == "allocation" and self.kind != "slurm":
            raise InputError("mode = 'allocation' needs kind = 'slurm'; use mode = 'jobs'")
        if self.lifetime and self.mode == "allocation":
            raise InputError("lifetime has no effect with mode = 'allocation'; remove it")
        if self.lifetime and self.lifetime >= self.walltime:
            raise InputError("lifetime must be shorter than walltime, to leave time to hand over")
        if self.node_timeout and self.node_timeout < timedelta(seconds=5):
            raise InputError("node_timeout must be at least 5 s, or busy nodes would seem dead")
        if self.worker_count % self.workers_per_job:
            raise InputError("workers must be a multiple of workers_per_job")


def load_settings(table: Mapping[str, object]) -> ClusterSettings:
    """Validate the keys of a ``[cluster]`` table, whose paths start from the working directory."""
    try:
        return ClusterSettings.model_validate(table)
    except ValidationError as error:
        problems = []
        for problem in error.errors():
            key = ".".join(map(str, problem["loc"]))
            message = problem["msg"].removeprefix("Value error, ")
            problems.append(f"{key}: {message}" if key else message)
        raise InputError("Cluster settings: " + "; ".join(problems)) from None


def _anchored(table: Mapping[str, object], base: Path) -> Json:
    """Make paths absolute, except those that start with a variable of the compute node."""
    anchored = dict(table)
    for key in PATHS:
        path = table.get(key)
        if isinstance(path, str | Path) and not str(path).startswith("$"):
            anchored[key] = str((base / os.path.expanduser(path)).absolute())
    return anchored


def _find_profile(profile: str | Path, base: Path) -> Path:
    config = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
    name = os.path.expanduser(profile)
    name = name if name.endswith(".toml") else f"{name}.toml"
    places = dict.fromkeys([base / name, config / "opinf-dask" / "profiles" / name])
    for path in places:
        if path.is_file():
            return path
    raise InputError(f"no profile {str(profile)!r}; looked for {' and '.join(map(str, places))}")


def _read_profile(path: Path) -> Json:
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        if set(table) == {"cluster"} and isinstance(table["cluster"], dict):
            table = table["cluster"]
        ClusterSettings._refuse_unknown(table)
    except (OSError, ValueError) as error:
        raise InputError(f"profile {path}: {error}") from None
    if "profile" in table:
        raise InputError(f"profile {path} names another profile; copy that one's keys into it")
    return _anchored(table, path.parent)
