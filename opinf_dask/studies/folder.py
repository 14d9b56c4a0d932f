"""A study's output folder: its files, its record, and the one run that may write to it."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import re
import socket
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from opinf_dask.errors import InputError, StoreError
from opinf_dask.storage import stores
from opinf_dask.storage.filesystems import filesystem, is_url, make_parent, remove, replace_file
from opinf_dask.studies.record import Record

SNAPSHOTS, MODEL, RESULTS, REPORT = "snapshots.zarr", "model.zarr", "results.zarr", "report.html"
VALIDATION, VALIDATION_SNAPSHOTS = "validation.zarr", "validation_snapshots.zarr"
_RECORD, _LOCK = "run.json", "run.lock"

_BEAT = 2.0
# A run on another node is dead if it misses this many seconds of beats. Clocks may disagree, so
# the record is watched for that long, unless it is older than any skew explains.
_SILENCE, _LONG_AGO = 12.0, 900.0


@dataclass(frozen=True)
class Folder:
    """The `location` of the stores, and the `local` folder for logs, which differs for a URL."""

    location: str
    local: Path
    _saving: threading.Lock = field(default_factory=threading.Lock)

    @classmethod
    def at(cls, given: str) -> Folder:
        """The folder at a path or an fsspec URL."""
        location = stores.locate(given)
        if not is_url(location):
            if os.path.isfile(location):
                raise InputError(f"{location} is a file. Name a study's output folder.")
            return cls(location, Path(location))
        name = re.sub(r"\W+", "-", location.rpartition("/")[2])[:40]
        digest = hashlib.sha256(location.encode()).hexdigest()[:8]
        return cls(location, Path("runs", f"{name}-{digest}").absolute())

    def __truediv__(self, name: str) -> str:
        return f"{self.location}/{name}"

    def has(self, name: str) -> bool:
        """Whether a file or a store is there."""
        system, path = filesystem(self / name)
        system.invalidate_cache()
        return bool(system.exists(path))

    def remove(self, name: str) -> None:
        """Remove a file or a store, if it is there."""
        system, path = filesystem(self / name)
        with stores.writing(self.location):
            remove(system, path)

    @contextlib.contextmanager
    def file(self, name: str) -> Iterator[Path]:
        """A local path to write a file to, which is then moved to a URL."""
        with stores.writing(self.location):
            yield (draft := self.local / name)
            if is_url(self.location):
                system, path = filesystem(self / name)
                make_parent(system, path)
                system.put_file(str(draft), path)
                draft.unlink()

    def read(self) -> Record | None:
        """The record, or None if no run has been here. A damaged one knows of no files."""
        system, path = filesystem(self / _RECORD)
        system.invalidate_cache()
        try:
            return Record.from_json(system.cat_file(path), self / _RECORD)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except InputError:
            raise
        except ValueError:
            return Record(state="failed", error=f"{self / _RECORD} is damaged.", files=None)
        except Exception as error:  # each of fsspec's back ends has errors of its own
            raise StoreError(f"{self.location} cannot be read: {error}") from error

    def save(self, record: Record) -> None:
        """Replace the record in one step."""
        with self._saving, stores.writing(self.location):
            record.updated = time.time()
            system, path = filesystem(self / _RECORD)
            replace_file(system, path, record.to_json().encode())

    def is_alive(self, record: Record, *, own_lock: bool = False) -> bool:
        """Whether the process that wrote a running record still runs."""
        held = False if own_lock else _is_held(self.local / _LOCK)
        here = record.host == socket.gethostname()
        if here and not held and record.lock != str(self.local / _LOCK):
            held = _is_held(Path(record.lock))
        # Some file systems do not show one node the locks of another.
        if held or (here and record.lock and held is not None):
            return bool(held)
        deadline = time.monotonic() + _SILENCE
        while time.monotonic() < deadline and time.time() - record.updated < _LONG_AGO:
            time.sleep(_BEAT / 8)
            if (later := self.read()) is not None and later.updated != record.updated:
                return later.state == "running"
        return False

    @contextlib.contextmanager
    def claimed(self) -> Iterator[Record]:
        """Hold the folder against other runs, and yield its record, stamped with this process."""
        with contextlib.ExitStack() as stack:
            with stores.writing(str(self.local)):
                self.local.mkdir(parents=True, exist_ok=True)
                handle = stack.enter_context((self.local / _LOCK).open("ab"))
            # status holds the lock for an instant, to see whether it is free.
            deadline = time.monotonic() + 1
            while (locked := _lock(handle.fileno())) is False and time.monotonic() < deadline:
                time.sleep(0.05)
            record = self.read() or Record(state="")
            if locked is False or (
                record.state == "running" and self.is_alive(record, own_lock=bool(locked))
            ):
                who = f" (process {record.pid} on {record.host})" if record.pid else ""
                raise StoreError(
                    f"Another run{who} is writing to {self.location}. "
                    "Wait for it, stop it, or choose another folder."
                )
            record.host, record.pid = socket.gethostname(), os.getpid()
            record.lock = str(self.local / _LOCK) if locked else ""
            record.logs = str(self.local / "logs")
            yield record

    @contextlib.contextmanager
    def beating(self, record: Record) -> Iterator[None]:
        """Keep saving the record while the block runs."""
        stop = threading.Event()

        def beat() -> None:
            while not stop.wait(_BEAT):
                # A missed beat must not end the run, whose own writes report a lasting fault.
                with contextlib.suppress(Exception):
                    self.save(record)

        self.save(record)
        thread = threading.Thread(target=beat, name="heartbeat", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()


def _lock(descriptor: int, shared: bool = False) -> bool | None:
    """Try for a lock that ends with its process. None if the system has no such locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _is_held(path: Path) -> bool | None:
    try:
        with path.open("rb") as handle:
            free = _lock(handle.fileno(), shared=True)
    except FileNotFoundError:
        return False
    except OSError:
        return None
    return None if free is None else not free
