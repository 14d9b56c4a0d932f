"""One writer at a time for a store or a folder, across nodes and on object stores.

A writer puts a ticket, named by a random token, in a folder of claims and then lists that folder.
Of two writers at least one sees the other, so one that finds itself alone holds the claim. That
needs no lock from the file system. A dead writer's ticket is removed by its successor and never
written again: a writer that was only suspended finds it gone before its next write, and stops.

The threads of a process settle among themselves first, since they share fsspec's cached listings.
"""

from __future__ import annotations

import contextlib
import errno
import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace

import psutil

from opinf_dask.errors import StoreError
from opinf_dask.storage.filesystems import (
    filesystem,
    is_url,
    listing,
    make_parent,
    replace_file,
    unshared,
    writing,
)

#: The seconds between heartbeats. `SILENCE` is six of them, so a few may be lost.
BEAT = 2.0
# A writer on another node is taken for dead after `SILENCE` seconds without a beat. Clocks may
# disagree, so the next writer waits that long by its own, unless the beat's time is `LONG_AGO`.
SILENCE, LONG_AGO = 12.0, 900.0
#: The folder of claims, where it lies inside what is claimed. No reader counts a ``.partial``.
INNER_CLAIM = ".claim.partial"


class LostClaimError(StoreError):
    """Another writer has taken over."""


@dataclass(frozen=True)
class Claim:
    """The right to write to `location`, which lasts as long as its ticket is in `folder`."""

    location: str
    folder: str
    token: str

    def confirm(self) -> None:
        """Raise unless the claim still holds."""
        system, path = filesystem(self.folder)
        # Opening a file, unlike asking for it, makes NFS go to the server.
        with contextlib.suppress(FileNotFoundError):
            system.cat_file(f"{path}/{self.token}")
            return
        if self.token not in listing(system, path):
            raise LostClaimError(
                f"Another run has taken over {self.location}, since this one seemed dead, or the "
                "folder was removed. This one has stopped. Wait for the other, then run again."
            )


@dataclass(frozen=True)
class _Writer:
    """What a ticket's owner records at each heartbeat: its process, and the time."""

    host: str = ""
    pid: int = 0
    born: float = 0.0
    beat: float = 0.0
    holds: bool = False

    def runs(self, token: str) -> bool | None:
        """Whether the process still runs. None if that cannot be told from here."""
        if self.host != socket.gethostname():
            return False if (self.host, self.pid, self.born) in _dead else None
        if self.pid == os.getpid():
            return token in list(_tokens.values())
        try:
            process = psutil.Process(self.pid)
            return abs(process.create_time() - self.born) < 2 and process.status() != "zombie"
        except psutil.NoSuchProcess:
            return False
        except psutil.Error:
            return None


# The tokens of the claims that are held or asked for. A forked child does not count its parent's.
_tokens: dict[tuple[int, str], str] = {}
# The claims that are held, by their real locations.
_held: dict[str, Claim] = {}
# Writers found dead. One that held a folder and a store in it is then waited for only once.
_dead: set[tuple[str, int, float]] = set()


def _real(location: str) -> str:
    path = location.removeprefix("local://")
    return location if is_url(path) else os.path.realpath(os.path.expanduser(path))


def covering(location: str) -> list[Claim]:
    """The claims that this process holds on a location and on the folders around it."""
    inside = f"{_real(location)}/"
    return [claim for place, claim in _held.copy().items() if inside.startswith(f"{place}/")]


def confirm(location: str) -> None:
    """Raise if this process has lost a claim on the location. Zarr's writes do so themselves."""
    for claim in covering(location):
        claim.confirm()


def busy(location: str, host: str = "", pid: int = 0) -> StoreError:
    """The error for the second writer."""
    who = f" (process {pid} on {host})" if pid else ""
    return StoreError(
        f"Another run{who} is writing to {location}. Wait for it, stop it, or choose another path."
    )


@contextlib.contextmanager
def exclusive(location: str, *, inside: bool = False) -> Iterator[None]:
    """Claim a location while the block runs, or refuse if another writer is alive.

    The claims lie beside a store, since Zarr warns of strange files in one, unless `inside` is set.
    """
    if not is_url(location) and os.path.isfile(location):
        yield  # the caller refuses it, in its own words
        return
    parent, _, name = _real(location).replace(os.sep, "/").rpartition("/")
    folders = [f"{location}/{INNER_CLAIM}"]
    if not inside and not parent.endswith(":/"):  # a bucket has nothing beside it
        folders.insert(0, f"{parent}/.{name[:200]}.claim")
    with _turn(location) as token, contextlib.ExitStack() as stack:
        with writing(location):
            if not is_url(location):
                _lock_folder(location, stack)
            for folder in folders:
                claim = Claim(location, folder, token)
                try:
                    stack.enter_context(_holding(claim))
                    break
                except OSError as error:
                    refused = isinstance(error, PermissionError) or error.errno == errno.EROFS
                    if not refused or folder == folders[-1]:
                        raise
        try:
            yield
        except LostClaimError:
            confirm(location)
            raise unshared(location) from None  # the tickets are here, and a worker saw none


@contextlib.contextmanager
def _turn(location: str) -> Iterator[str]:
    """A token with which to claim a location, unless another thread of this process has one."""
    key, token = (os.getpid(), _real(location)), uuid.uuid4().hex
    try:
        if _tokens.setdefault(key, token) != token:
            raise busy(location, socket.gethostname(), os.getpid())
        yield token
    finally:
        if _tokens.get(key) == token:
            del _tokens[key]


@contextlib.contextmanager
def _holding(claim: Claim) -> Iterator[None]:
    (system, path), place = filesystem(claim.folder), _real(claim.location)
    me = _Writer(socket.gethostname(), os.getpid(), psutil.Process().create_time())

    def beat() -> None:
        text = json.dumps(asdict(replace(me, beat=time.time())))
        replace_file(system, f"{path}/{claim.token}.beat", text.encode())

    def renew() -> None:
        for needed in {claim, *covering(claim.location)}:
            needed.confirm()
        beat()

    try:
        for attempts_left in reversed(range(8)):  # a writer that leaves removes the folder
            try:
                beat()
                make_parent(system, f"{path}/{claim.token}")
                system.pipe_file(f"{path}/{claim.token}", b"")
                break
            except (FileNotFoundError, FileExistsError):
                if not attempts_left:
                    raise
        with beating(renew):
            _await_sole_ticket(claim)
            me, _held[place] = replace(me, holds=True), claim
            renew()
            yield
    finally:
        _held.pop(place, None)
        with contextlib.suppress(Exception):  # the next writer removes a ticket that stays
            _dismiss(claim.folder, claim.token)
            if not system.async_impl:
                system.rmdir(path)


def _await_sole_ticket(claim: Claim) -> None:
    """Return once ours is the only ticket. Of two newcomers, the greater token withdraws."""
    system, path = filesystem(claim.folder)
    first_seen: dict[str, tuple[float, float]] = {}
    while rivals := [n for n in listing(system, path) if n.isalnum() and n != claim.token]:
        for token in rivals:
            try:
                rival = _Writer(**json.loads(system.cat_file(f"{path}/{token}.beat")))
            except (FileNotFoundError, ValueError, TypeError):
                rival = _Writer()
            beat, since = first_seen.setdefault(token, (rival.beat, time.monotonic()))
            overdue = time.monotonic() - since > SILENCE
            if (runs := rival.runs(token)) is None and rival.beat not in (beat, 0):
                runs = True
            if runs and (rival.holds or token < claim.token or overdue):
                raise busy(claim.location, rival.host, rival.pid)
            ancient = 0 < rival.beat < time.time() - LONG_AGO
            if runs is False or (runs is None and (overdue or ancient)):
                if rival.pid:
                    _dead.add((rival.host, rival.pid, rival.born))
                _dismiss(claim.folder, token)
        time.sleep(0.02 if time.monotonic() - since < 1 else BEAT / 8)


def _dismiss(folder: str, token: str) -> None:
    """Remove a ticket, and whatever else in the folder belongs to none."""
    system, path = filesystem(folder)
    with contextlib.suppress(FileNotFoundError):
        system.rm_file(f"{path}/{token}")
    names = listing(system, path)
    for name in names:
        if name.partition(".")[0] not in names:
            with contextlib.suppress(FileNotFoundError):
                system.rm_file(f"{path}/{name}")


@contextlib.contextmanager
def beating(beat: Callable[[], None]) -> Iterator[None]:
    """Call `beat` every few seconds while the block runs."""
    stop = threading.Event()

    def repeat() -> None:
        while not stop.wait(BEAT):
            # A missed beat must not end the run, whose own writes report a lasting fault.
            with contextlib.suppress(Exception):
                beat()

    thread = threading.Thread(target=repeat, name="heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def try_lock(descriptor: int, shared: bool = False) -> bool | None:
    """Try for a lock that ends with its process. None if the system has no such locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _lock_folder(location: str, stack: contextlib.ExitStack) -> None:
    """Hold the system's own lock, which older releases and other containers here obey."""
    os.makedirs(location, exist_ok=True)
    if sys.platform != "win32":
        import fcntl

        handle = os.open(location, os.O_RDONLY)
        stack.callback(os.close, handle)
        if (locked := try_lock(handle)) is False:
            raise busy(location)
        if locked:  # closing alone would leave the lock to a child that was forked meanwhile
            stack.callback(fcntl.flock, handle, fcntl.LOCK_UN)
