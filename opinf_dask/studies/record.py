"""What a run notes about itself in ``run.json``, for later runs and for ``status``."""

from __future__ import annotations

import json
import re
from dataclasses import asdict, dataclass, field
from typing import Annotated

from pydantic import AfterValidator, TypeAdapter

from opinf_dask.errors import InputError

_FORMAT, _VERSION = "opinf-dask-run", 1


def _inside(name: str) -> str:
    if re.search(r"^[/~]|[:\\]|(^|/)\.\./", name) or not re.search(r"\.\w+$", name):
        raise ValueError("not a name inside the folder")
    return name


# A run removes what its record lists, so a damaged name must not lead elsewhere.
_Name = Annotated[str, AfterValidator(_inside)]


@dataclass
class Progress:
    """The tasks in hand. The time that the last `ends` is extrapolated from those finished."""

    task: str
    total: int
    done: int
    failed: int
    ends: float | None
    remark: str = ""


@dataclass
class Product:
    """A store of the run.

    Attributes
    ----------
    key
        A hash of what it was made from.
    current
        Whether it is finished, and belongs to the study that ran last.
    seconds, warnings
        What making it took and said.
    goal
        For a model: a hash of each output that it was trained for. None from an earlier release.
    """

    key: str
    current: bool = False
    seconds: float = 0.0
    warnings: list[str] = field(default_factory=list)
    goal: list[str] | None = None


@dataclass
class Record:
    """The state of the latest run in a folder.

    Attributes
    ----------
    state
        ``submitted``, ``running``, ``finished``, ``interrupted`` or ``failed``.
    updated
        The heartbeat: a running process renews it every few seconds.
    model
        The location of the model, if it is not in this folder.
    shortfall
        Why the model misses its tolerance, if it does.
    doubts
        What else makes the results unfit for use, to be said last.
    files, written
        The names of the report and the exports (None if not known), and the SHA-256 of each as it
        was written. Earlier releases kept the names alone.
    claimed
        Whether the process holds a claim on the folder, as those of earlier releases do not.
    """

    title: str = ""
    state: str = "running"
    stage: str = ""
    progress: Progress | None = None
    started: float = 0.0
    updated: float = 0.0
    host: str = ""
    pid: int = 0
    lock: str = ""
    logs: str = ""
    queue: str = ""
    job: str = ""
    error: str = ""
    model: str = ""
    shortfall: str = ""
    doubts: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    summary: dict[str, str] = field(default_factory=dict)
    products: dict[_Name, Product] = field(default_factory=dict)
    files: list[_Name] | None = field(default_factory=list)
    written: dict[_Name, list[str]] = field(default_factory=dict)
    claimed: bool = False

    def to_json(self) -> str:
        """The text of the file."""
        return json.dumps({"format": _FORMAT, "format_version": _VERSION, **asdict(self)}, indent=1)

    @classmethod
    def from_json(cls, text: bytes, location: str) -> Record:
        """Read the file. Damage raises a plain `ValueError`, and another's file an `InputError`."""
        stored = json.loads(text)
        if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
            raise InputError(f"{location} is not the record of a study. Choose another folder.")
        if stored.get("format_version") != _VERSION:
            raise InputError(f"{location} is from a newer release. Upgrade opinf-dask to use it.")
        return TypeAdapter(cls).validate_python(stored)
