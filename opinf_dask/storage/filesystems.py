"""The file systems behind paths and URLs, and writes that a kill cannot cut short."""

from __future__ import annotations

import asyncio
import contextlib
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fsspec
from zarr.storage import FsspecStore

from opinf_dask.errors import InputError, MissingExtraError, StoreError

# How Zarr names a file until it is whole. Ours are named likewise.
_DRAFT = re.compile(r".*\.[0-9a-f]{32}\.partial")


def is_url(location: str) -> bool:
    """Whether the location goes through fsspec."""
    return "://" in location


def filesystem(location: str) -> tuple[Any, str]:
    """The fsspec file system of a location, and the path within it."""
    if not is_url(location):
        return fsspec.filesystem("file"), location
    try:
        return fsspec.core.url_to_fs(location)
    except ImportError as error:
        raise MissingExtraError(f"{location} cannot be opened: {error}") from error
    except ValueError as error:
        raise InputError(f"{location} is not a URL that fsspec knows: {error}") from error


def make_parent(system: Any, path: str) -> None:
    """Make the folder of a file. Object stores, which are the asynchronous ones, have none."""
    if not system.async_impl:
        system.makedirs(path.rpartition("/")[0], exist_ok=True)


def replace_file(system: Any, path: str, data: bytes) -> None:
    """Write a file in one step."""
    if system.async_impl:
        system.pipe_file(path, data)
        return
    make_parent(system, path)
    draft = f"{path}.{uuid.uuid4().hex}.partial"
    try:
        system.pipe_file(draft, data)
        system.mv(draft, path)
    except BaseException:
        with contextlib.suppress(OSError):
            system.rm_file(draft)
        raise


@contextlib.contextmanager
def drafting(target: Path) -> Iterator[Path]:
    """A path to write a local file to, which replaces `target` once the block has ended well."""
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(target)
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
        for name in filter(_DRAFT.fullmatch, system.find(path, maxdepth=depth)):
            with contextlib.suppress(OSError):
                system.rm_file(name)


class _FolderStore(FsspecStore):
    """Zarr's own makes no folders and writes in place, which suits only an object store."""

    async def set(self, key: str, value: Any, byte_range: tuple[int, int] | None = None) -> None:
        self._check_writable()
        path = f"{self.path}/{key}"
        await asyncio.to_thread(replace_file, self.fs.sync_fs, path, value.to_bytes())


def zarr_store(location: str) -> Any:
    """What Zarr is to open for writing to a location."""
    if is_url(location) and not filesystem(location)[0].async_impl:
        return _FolderStore.from_url(location)
    return location
