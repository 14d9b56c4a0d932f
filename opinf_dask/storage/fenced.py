"""The Zarr store that our writers use: it takes names literally, and stops if a claim is lost."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from pathlib import Path

from fsspec import AbstractFileSystem
from zarr.abc.buffer import Buffer
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from opinf_dask.storage.claims import covering
from opinf_dask.storage.filesystems import filesystem, is_url, remove, replace_file


class _Fenced(WrapperStore[Store]):
    """Confirms the claims before each change. It carries them along to the workers.

    Zarr's own store for URLs removes by pattern, makes no folders and writes in place.
    """

    def __init__(self, store: Store, location: str) -> None:
        super().__init__(store)
        self._location, self._claims = location, covering(location)

    def _with_store(self, store: Store) -> _Fenced:
        return _Fenced(store, self._location)

    async def _change(self, key: str, change: Callable[[AbstractFileSystem, str], None]) -> None:
        def confirmed() -> None:
            for claim in self._claims:
                claim.confirm()
            system, path = filesystem(self._location)
            change(system, f"{path}/{key}".rstrip("/"))

        self._check_writable()
        await asyncio.to_thread(confirmed)

    async def set(self, key: str, value: Buffer) -> None:
        data = value.to_bytes() if is_url(self._location) else value.as_numpy_array().data
        await self._change(key, lambda system, path: replace_file(system, path, data))

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)

    async def delete(self, key: str) -> None:
        await self._change(key, remove)

    async def delete_dir(self, prefix: str) -> None:
        await self._change(prefix, remove)


def zarr_store(location: str, write: bool = True) -> Store:
    """What Zarr is to open for a location. Given the text, it would read ``::`` as a URL's."""
    store: Store
    if is_url(location):
        store = FsspecStore.from_url(location, read_only=not write)
    else:
        store = LocalStore(Path(location), read_only=not write)
    return _Fenced(store, location) if write else store
