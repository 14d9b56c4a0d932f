"""Faults at chosen moments of a run. A moment is a count of file operations, and not a time."""

import itertools
import json
import os
import re
import resource
import sys
import threading
from dataclasses import dataclass
from pathlib import Path

VARIABLE = "OPINF_DASK_TEST_TRIPWIRE"
_armed = []


@dataclass
class Tripwire:
    """Trips at a process's operation number `count` on `files`, once `solves` solves have begun.

    ``"halt"`` stops there for the test to kill it, and ``"refuse"`` has the kernel fail its writes.
    """

    folder: str
    action: str
    files: str
    count: int = 0
    solves: int = 0

    @property
    def tripped(self):
        return Path(self.folder, "tripped")

    def arm(self):
        counter, pattern = itertools.count(), re.compile(f"/out/(?:{self.files})")
        changes = ("os.rename", "os.link", "os.remove") if self.action == "halt" else ()

        def hear(event, arguments):
            if self not in _armed:  # a hook cannot be removed
                return
            if not (event in changes or (event == "open" and arguments[2] & os.O_WRONLY)):
                return
            if not pattern.match(str(arguments[0]).removeprefix(self.folder)):
                return
            begun = len(Path(self.folder, "solves").read_text().split())
            if begun >= self.solves and next(counter) >= self.count:
                self.tripped.touch()
                if self.action == "halt":
                    threading.Event().wait()
                _limit_files(0)

        _armed.append(self)
        sys.addaudithook(hear)


def disarm():
    _armed.clear()
    _limit_files(None)


def _limit_files(size):
    hard = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
    resource.setrlimit(resource.RLIMIT_FSIZE, (hard if size is None else size, hard))


def dask_setup(worker):
    """Dask calls this in each worker that preloads the module."""
    Tripwire(**json.loads(os.environ[VARIABLE])).arm()
