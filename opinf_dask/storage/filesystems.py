"""The file systems behind paths and URLs, and writes that a kill cannot cut short.

fsspec's ``rm``, ``mv`` and ``copy`` read ``[``, ``*`` and ``?`` as patterns. Nothing here does.
"""

from __future__ import annotations

import contextlib
import os
import re
import sys
import time
import unicodedata
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from opinf_dask.errors import InputError, MissingExtraError, StoreError

# How Zarr names a file until it is whole. Ours are named likewise.
_DRAFT = re.compile(r".*\.[0-9a-f]{32}\.partial")
#: The seconds between looks for another node's files. NFS caches their absence for a minute.
RETRY_PAUSES = (0.1, 0.4, 1.5, *[3.0] * 21)


def is_url(location: str) -> bool:
    """Whether the location goes through fsspec."""
    return "://" in location


def filesystem(location: str) -> tuple[AbstractFileSystem, str]:
    """The fsspec file system of a location, with no cached listings, and the path within it."""
    if not is_url(location):
        return fsspec.filesystem("file"), location
    try:
        system, path = fsspec.core.url_to_fs(location)
    except ImportError as error:
        raise MissingExtraError(f"{location} cannot be opened: {error}") from error
    except ValueError as error:
        raise InputError(f"{location} is not a URL that fsspec knows: {error}") from error
    system.invalidate_cache()
    return system, path


def make_parent(system: AbstractFileSystem, path: str) -> None:
    """Make the folder of a file. Object stores, which are the asynchronous ones, have none."""
    if not system.async_impl:
        system.makedirs(path.rpartition("/")[0], exist_ok=True)


def listing(system: AbstractFileSystem, path: str) -> list[str]:
    """The names in a folder, if it is there. Listing also makes NFS drop what it has cached."""
    system.invalidate_cache()
    try:
        found = system.ls(path, detail=False)
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [name.rstrip("/").rpartition("/")[2] for name in found]


def remove(system: AbstractFileSystem, path: str) -> None:
    """Remove a file, or a folder with all in it, if it is there."""
    system.invalidate_cache()
    with contextlib.suppress(FileNotFoundError):
        if isinstance(system, LocalFileSystem):
            if system.exists(path):
                system.rm(path, recursive=True)
            return
        with ThreadPoolExecutor(16 if system.async_impl else 1) as pool:
            inside = [n for n in system.find(path) if f"{n}/".startswith(f"{path}/")]
            list(pool.map(system.rm_file, inside))
        if not system.async_impl and system.isdir(path):
            for folder in sorted({path, *system.find(path, withdirs=True)}, reverse=True):
                system.rmdir(folder)


def replace_file(system: AbstractFileSystem, path: str, data: bytes | memoryview) -> None:
    """Write a file in one step."""
    make_parent(system, path)
    # An object appears whole. The inherited `mv` is a copy, which gains nothing.
    if system.async_impl or type(system).mv is AbstractFileSystem.mv:
        system.pipe_file(path, data)
        return
    draft = f"{path}.{uuid.uuid4().hex}.partial"
    try:
        system.pipe_file(draft, data)
        # fsspec's local `mv` copies where a rename fails, as one onto a file does on Windows.
        move = _rename_over if isinstance(system, LocalFileSystem) else system.mv
        move(draft, path)
    except BaseException:
        with contextlib.suppress(OSError):
            system.rm_file(draft)
        raise


def _rename_over(draft: str | Path, target: str | Path) -> None:
    """`os.replace`, which Windows refuses for as long as a reader has the target open."""
    for pause in RETRY_PAUSES[:3] if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(pause)
    os.replace(draft, target)


@contextlib.contextmanager
def drafting(target: Path) -> Iterator[Path]:
    """A path to write a local file to, which replaces `target` once the block has ended well."""
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        _rename_over(draft, target)
    except OSError as error:
        raise StoreError(
            f"Could not write {target} ({error}). Check the folder and its free space."
        ) from error
    finally:
        if os.path.exists(draft):
            draft.unlink()


def remove_drafts(location: str, depth: int | None = None) -> None:
    """Remove the half-written files of killed writers. Only the one writer may call this."""
    system, path = filesystem(location)
    if not system.async_impl:
        for name in filter(_DRAFT.fullmatch, system.find(path, maxdepth=depth, withdirs=True)):
            with contextlib.suppress(OSError):
                remove(system, name)


def require_distinct(location: str, names: Iterable[str]) -> None:
    """Refuse names that would be one file in this folder, as k and K are on macOS and Windows."""
    system, path = filesystem(location)
    alike: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        others = alike.setdefault(unicodedata.normalize("NFD", name).casefold(), [])
        for other in others:
            suffix = f".{uuid.uuid4().hex}.partial"
            first, second = (f"{path}/{n.replace('/', '-')}{suffix}" for n in (other, name))
            make_parent(system, first)
            system.pipe_file(first, b"")
            try:
                same = system.exists(second)
            finally:
                system.rm_file(first)
            if same:
                raise InputError(
                    f"{other!r} and {name!r} would be one file in {location}, whose file system "
                    "does not tell them apart. Rename one of them, or choose another disk."
                )
        others.append(name)


def await_workers(location: str, folders: Iterable[str], seen: Callable[[], bool]) -> None:
    """Wait until what the workers wrote to some folders of a store is `seen` by this process."""
    system, path = filesystem(location)
    paths = [f"{path}/{folder}" for folder in folders]
    for pause in (0.0, *RETRY_PAUSES):
        time.sleep(pause)
        for folder in paths if pause else ():
            listing(system, folder)
        if seen():
            return
    raise unshared(location)


def unshared(location: str) -> StoreError:
    """The error for a store that is not the same for the workers as for this process."""
    return StoreError(
        f"What the workers wrote does not appear in {location}. "
        "Choose a store that they share with this process."
    )


@contextlib.contextmanager
def writing(location: str) -> Iterator[None]:
    """Report a full disk or a refused write."""
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"Writing to {location} failed: {error}. What was finished is kept. "
            "Free space or fix the permissions, then run again to resume."
        ) from error
