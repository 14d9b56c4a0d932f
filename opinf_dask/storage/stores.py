"""Zarr stores as all our formats use them: labelled, versioned, checksummed and locked."""

from __future__ import annotations

import contextlib
import itertools
import os
import shutil
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import zarr
from numpy.typing import ArrayLike, DTypeLike
from zarr.codecs import Crc32cCodec

from opinf_dask._version import __version__
from opinf_dask.common.arrays import Array, Json
from opinf_dask.errors import InputError, StoreError, silenced
from opinf_dask.storage.claims import INNER_CLAIM, confirm
from opinf_dask.storage.claims import exclusive as exclusive
from opinf_dask.storage.fenced import zarr_store
from opinf_dask.storage.filesystems import filesystem, is_url, listing, remove, remove_drafts
from opinf_dask.storage.filesystems import writing as writing

StoreLike = str | os.PathLike[str]
Stored: TypeAlias = "zarr.Array[Any]"

#: What Zarr raises, beside OSError, for a chunk or for metadata that it cannot make sense of.
UNREADABLE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError)


class DamageError(StoreError):
    """Stored data fails its checksum, or is missing."""


def locate(store: StoreLike) -> str:
    """A URL, or an absolute path that means the same to a worker in another folder."""
    if not isinstance(store, str | os.PathLike) or not os.fspath(store):
        raise InputError(f"A store is a path or a URL such as 's3://bucket/x.zarr', not {store!r}.")
    text = os.fspath(store).removeprefix("file://")
    return text.rstrip("/") if is_url(text) else str(Path(text).expanduser().absolute())


def _holds_files(location: str) -> bool:
    # A writer killed in its first write leaves only a temporary file.
    return any(not name.endswith(".partial") for name in listing(*filesystem(location)))


def _open_root(location: str, write: bool) -> zarr.Group:
    # Without the format, Zarr looks for files of format 2, which older fsspec fails at in archives.
    store = zarr_store(location, write)
    return zarr.open_group(
        store, mode="r+" if write else "r", zarr_format=3, use_consolidated=False
    )


def clear(location: str) -> None:
    """Empty a store of ours. Its root goes last, so that what a kill leaves is still recognised."""
    with writing(location):
        _open_root(location, write=True).attrs["complete"] = False
        system, path = filesystem(location)
        for name in sorted(listing(system, path), key=lambda name: name == "zarr.json"):
            if name != INNER_CLAIM:
                confirm(location)
                remove(system, f"{path}/{name}")


@dataclass(frozen=True)
class Format:
    """A kind of store, and the newest version of its layout."""

    kind: str
    version: int

    @property
    def name(self) -> str:
        """The value of the root's ``format`` attribute."""
        return f"opinf-dask-{self.kind}"

    def find(self, location: str, *, write: bool = False) -> zarr.Group | None:
        """Open a store of this kind. None if nothing is there; anything else is refused."""
        if not _holds_files(location):
            return None
        try:
            root = _open_root(location, write)
        except PermissionError as error:
            raise StoreError(f"{location} cannot be opened: {error}") from error
        except (OSError, *UNREADABLE) as error:
            if _holds_files(inner := f"{location}/{self.kind}.zarr"):
                raise InputError(f"{location} is a folder of stores. Use {inner}.") from error
            raise InputError(
                f"{location} exists but is not a readable Zarr store of format 3 "
                f"({type(error).__name__}). It is left untouched; choose another path. If it is a "
                "store with a damaged zarr.json, solving again repairs snapshots, and any other "
                "kind can be removed."
            ) from error
        found = str(root.attrs.get("format", "something else")).removeprefix("opinf-dask-")
        if root.attrs.get("format") != self.name:
            raise InputError(
                f"{location} holds {found}, not {self.kind}. It is left untouched; "
                "choose another path."
            )
        version = root.attrs.get("format_version")
        if not isinstance(version, int) or version > self.version:
            raise InputError(
                f"{location} has format version {version}, and this release reads up to "
                f"{self.version}. Upgrade opinf-dask to open it."
            )
        return root

    def open(self, location: str) -> zarr.Group:
        """Open an existing store for reading."""
        if (root := self.find(location)) is None:
            raise InputError(f"There is no {self.kind} store at {location}. Check the path.")
        return root

    def stamp(self, content_hash: str) -> dict[str, Json]:
        """The attributes by which a root is recognised."""
        return {
            "format": self.name,
            "format_version": self.version,
            "package_version": __version__,
            "content_hash": content_hash,
        }

    def create(self, location: str, content_hash: str, attrs: Mapping[str, Json]) -> zarr.Group:
        """Write the root first, so that even a store cut short is recognised as ours."""
        remove_drafts(location)
        attrs = {**self.stamp(content_hash), **attrs}
        return zarr.create_group(zarr_store(location), zarr_format=3, attributes=attrs)


def create_array(
    group: zarr.Group,
    name: str,
    dims: Sequence[Hashable],
    shape: Sequence[int],
    chunks: Sequence[int],
    dtype: DTypeLike = "float64",
    *,
    fill: complex | None = None,
    attrs: Mapping[str, Json] | None = None,
) -> Stored:
    """An array with checksummed chunks in one folder, whose unwritten floats read as NaN."""
    if fill is None and dtype is not str and np.dtype(dtype).kind == "f":
        fill = np.nan
    return group.create_array(
        name,
        shape=tuple(map(int, shape)),
        chunks=tuple(max(1, int(size)) for size in chunks),
        dtype=dtype,
        fill_value=fill,
        dimension_names=tuple(map(str, dims)),
        attributes=dict(attrs or {}),
        # Mantissas of computed doubles do not compress, so only a checksum is added.
        compressors=[Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        overwrite=True,
        # So that an absent chunk always means one that was never written, or lost.
        config={"write_empty_chunks": True},
    )


def member(group: zarr.Group, name: str) -> Stored:
    """An array of a group."""
    if not isinstance(array := group[name], zarr.Array):
        raise KeyError(name)
    return array


def require_array(group: zarr.Group, name: str, *form: Any, **options: Any) -> Stored:
    """As `create_array`, but an array that is there in this very form keeps its chunks."""
    wanted = create_array(zarr.create_group({}), name, *form, **options).metadata
    with contextlib.suppress(*UNREADABLE):
        stored = member(group, name)
        if stored.metadata.update_attributes(wanted.attributes).to_dict() == wanted.to_dict():
            stored = stored.with_config({"write_empty_chunks": True})
            if dict(stored.attrs) != wanted.attributes:
                stored.attrs.put(wanted.attributes)
            return stored
    return create_array(group, name, *form, **options)


def read_written(location: str, array: Stored, key: Any = ...) -> Array:
    """Read a part of an array that must have been written. Zarr itself fills in absent chunks."""
    values = np.asarray(array[key])
    fill = array.fill_value
    if (np.isnan(values) if fill != fill else values == fill).any():
        system, path = filesystem(location)
        parts = [] if key is ... else list(key if isinstance(key, tuple) else [key])
        spans = []
        for part, size, chunk in itertools.zip_longest(parts, array.shape, array.chunks):
            touched = range(size)[slice(None) if part is None else part]
            ends = (
                sorted((touched[0], touched[-1])) if isinstance(touched, range) else [touched] * 2
            )
            spans.append(range(ends[0] // chunk, ends[1] // chunk + 1))
        for index in itertools.product(*spans):
            chunk = array.metadata.encode_chunk_key(index)
            if not system.exists(f"{path}/{array.path}/{chunk}"):
                if chunk not in listing(system, f"{path}/{array.path}"):
                    raise ValueError("a chunk is missing")
                values = np.asarray(array[key])  # NFS had cached its absence
    return values


def even_split(length: int, most: int) -> int:
    """The size of the fewest equal chunks, of at most `most` entries, that cover an axis."""
    return -(-length // -(-length // most))


def write_array(
    group: zarr.Group,
    name: str,
    dims: Sequence[Hashable],
    values: ArrayLike,
    attrs: Mapping[str, Json] | None = None,
) -> None:
    """Store an array that is in memory, in chunks of at most 32 MB."""
    values = np.asarray(values)
    text = values.dtype.kind in "UOT"
    chunks, room = list[int](), 4_000_000  # entries of 8 bytes
    for size in reversed(values.shape):
        chunks.insert(0, even_split(max(size, 1), room))
        room = max(1, room // chunks[0])
    dtype = str if text else values.dtype
    array = create_array(group, name, dims, values.shape, chunks, dtype, attrs=attrs)
    if values.size:
        array[...] = values.astype(object) if text else values


@contextlib.contextmanager
def reading(what: str, remedy: str) -> Iterator[None]:
    """Report a failed checksum, a short chunk or a missing array as damage to `what`."""
    try:
        yield
    except (FileNotFoundError, *UNREADABLE) as error:
        if isinstance(error, InputError):
            raise
        raise DamageError(
            f"{what} is damaged ({str(error).partition('.')[0]}). {remedy}"
        ) from error


def publish(root: zarr.Group, **attrs: Json) -> list[str]:
    """Update the root's attributes, and the copy of all metadata that xarray looks for.

    Returns the paths of the arrays and groups in the store.
    """
    if attrs:
        root.update_attributes(attrs)
    with silenced("Consolidated metadata|Object at"):
        consolidated = zarr.consolidate_metadata(root.store).metadata.consolidated_metadata
    assert consolidated is not None
    return list(consolidated.flattened_metadata)


@contextlib.contextmanager
def replacing(location: str) -> Iterator[str]:
    """Where to write a claimed store afresh. On a disk, the old one stays until the block ends."""
    if is_url(location):
        if _holds_files(location):
            clear(location)
        yield location
        return
    target = os.path.realpath(location)
    fresh, stale = f"{target}.new.partial", f"{target}.old.partial"

    def tidy() -> None:
        confirm(location)
        if not os.path.exists(target):
            os.rename(stale, target)
        for leftover in (fresh, stale):
            shutil.rmtree(leftover, ignore_errors=True)

    tidy()
    if not _holds_files(target):
        yield target
        return
    try:
        yield fresh
        confirm(location)
        os.rename(target, stale)
        os.rename(fresh, target)
    finally:
        tidy()
