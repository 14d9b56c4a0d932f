"""Tall matrices that stay in Zarr and on the workers, so that the driver never holds them.

The driver has a `Tall` in place of the array, and runs whatever reads it through `near`. Any other
use loads the whole array into the driver, and gives the same result.
"""

from __future__ import annotations

import os
import shutil
import socket
import uuid
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import dask
import numpy as np
import psutil
import zarr

from opinf_dask.clusters.execution import active_client, compute, share
from opinf_dask.common.arrays import Array
from opinf_dask.common.threads import serial_blas
from opinf_dask.storage import stores
from opinf_dask.storage.filesystems import is_url

P = ParamSpec("P")
T = TypeVar("T")

#: With fewer rows, a frame is small beside the libraries that any process loads.
FEWEST_ROWS = 20_000
_PREFIX = ".opinf-frame-"
_OWNED: weakref.WeakValueDictionary[str, Tall] = weakref.WeakValueDictionary()


class Tall(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for a matrix in a temporary store. Only its location travels."""

    ndim, dtype = 2, np.dtype(float)

    def __init__(self, location: str, shape: tuple[int, ...] = ()) -> None:
        self.location, self.shape = location, shape
        self._held: Array | None = None

    def __reduce__(self) -> tuple[Callable[..., Tall], tuple[object, ...]]:
        return _unpickled, (self.location, self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def blocks(self) -> Iterator[Array]:
        """Its rows, a few megabytes at a time."""
        with stores.reading(f"The model's frame in {self.location}", "Train or load it again."):
            stored = stores.member(zarr.open_group(Path(self.location), mode="r"), "U")
            for start in range(0, len(self), step := stored.chunks[0]):
                yield stores.read_written(self.location, stored, slice(start, start + step))

    def load(self, keep: bool = False) -> Array:
        """The array. A worker's copy keeps it, as that lives only as long as its tasks."""
        if (whole := self._held) is None:
            whole, start = np.empty(self.shape), 0
            for block in self.blocks():
                whole[start : start + len(block)] = block
                start += len(block)
            if keep or self.location not in _OWNED:
                self._held = whole
        return whole

    def __array__(self, dtype: object = None, copy: bool | None = None) -> Array:
        return self.load().copy() if copy else self.load()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> Any:
        return getattr(ufunc, method)(*map(loaded, inputs), **options)

    def __getitem__(self, key: Any) -> Any:
        return self.load()[key]

    @property
    def T(self) -> Array:
        """The transpose."""
        return self.load().T


def _unpickled(location: str, shape: tuple[int, ...]) -> Tall:
    """Unpickle a `Tall`. The driver gets its original, whose collection removes the store."""
    return own if (own := _OWNED.get(location)) is not None else Tall(location, shape)


def loaded(value: T, keep: bool = False) -> T:
    """The array for a `Tall`, and anything else as it is."""
    return cast("T", value.load(keep)) if isinstance(value, Tall) else value


def row_blocks(values: Array) -> Iterator[Array]:
    """Any array, in parts that make it up along its first axis."""
    return values.blocks() if isinstance(values, Tall) else iter([values])


def copy_to(group: zarr.Group, name: str, dims: Sequence[Hashable], values: Array) -> None:
    """`stores.write_array`, a block of rows at a time."""
    array, start = None, 0
    for block in row_blocks(values):
        if array is None:
            array = stores.create_array(group, name, dims, values.shape, block.shape)
        array[start : start + len(block)] = block
        start += len(block)


def _is_driver() -> bool:
    if active_client() is None:
        return False
    from distributed.worker import thread_state

    return not hasattr(thread_state, "execution_state")


def _serially(function: Callable[..., T], args: tuple[object, ...], options: dict[str, Any]) -> T:
    with serial_blas():
        return function(*args, **options)


def near(frame: object, function: Callable[P, T], *args: P.args, **options: P.kwargs) -> T:
    """Call a function that reads `frame`: on a worker if that is a `Tall`, or else here."""
    if not isinstance(frame, Tall) or not _is_driver():
        return function(*args, **options)
    return compute(dask.delayed(_serially)(share(function), share(args), share(options)))[0]


def reserve(beside: str, rows: int) -> Tall | None:
    """A place for `put`, next to a store that the workers reach. None where it is no gain."""
    if rows < FEWEST_ROWS or is_url(beside) or not _is_driver():
        return None
    folder, mark = Path(beside).parent, f"{_PREFIX}{socket.gethostname()}@"
    if not os.access(folder, os.W_OK):
        return None
    for path in folder.iterdir():  # what a killed process of this machine left
        pid = path.name.removeprefix(mark).partition("-")[0]
        if path.name.startswith(mark) and pid.isdigit() and not psutil.pid_exists(int(pid)):
            shutil.rmtree(path, ignore_errors=True)
    place = Tall(str(folder / f"{mark}{os.getpid()}-{uuid.uuid4().hex}"))
    weakref.finalize(place, shutil.rmtree, place.location, ignore_errors=True)
    _OWNED[place.location] = place
    return place


def put(location: str, values: Array) -> tuple[int, ...]:
    """On a worker: fill a reserved place. The driver gives the returned shape to `filled`."""
    with stores.writing(location):
        root = zarr.open_group(Path(location), mode="a")
        stores.write_array(root, "U", ("state", "column"), values)
    return values.shape


def filled(place: Tall, shape: tuple[int, ...]) -> Array:
    """The place as the array that it stands in for."""
    place.shape = shape
    return cast("Array", place)


def derived(
    frame: Array, function: Callable[P, Array], *args: P.args, **options: P.kwargs
) -> Array:
    """`near`, for a function that returns a tall matrix."""
    if not isinstance(frame, Tall) or (place := reserve(frame.location, len(frame))) is None:
        return function(*args, **options)
    location = place.location
    return filled(place, near(frame, lambda: put(location, function(*args, **options))))
