"""Sweeps in Zarr stores: written chunk by chunk, resumed, repaired and reopened."""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.task_spec import List
from fsspec import AbstractFileSystem

from opinf_dask.clusters.execution import run_tasks, token
from opinf_dask.clusters.progress import track
from opinf_dask.clusters.sizing import Sizing
from opinf_dask.common.arrays import Array, Json, Region, regions
from opinf_dask.common.datasets import own_dims_attrs
from opinf_dask.common.status import NOT_COMPUTED
from opinf_dask.errors import InputError, StoreError, warn
from opinf_dask.models.interface import OnlineSolver
from opinf_dask.models.model import Model
from opinf_dask.storage import stores
from opinf_dask.storage.filesystems import (
    await_workers,
    filesystem,
    listing,
    remove_drafts,
    require_distinct,
)
from opinf_dask.sweeps import identity
from opinf_dask.sweeps.blocks import (
    TILE_SECONDS,
    Axes,
    Blocks,
    Layout,
    block_columns,
    block_points,
    within,
)
from opinf_dask.sweeps.fields import Field, evaluate
from opinf_dask.sweeps.functions import memoized

FORMAT = stores.Format("results", 1)

_DATES = xr.coders.CFDatetimeCoder()
_REMEDY = "Run the sweep or the study again to finish or repair it."
_BOOKKEEPING = ("format", "format_version", "package_version", "content_hash", "complete", "layout")

KEPT, WRITTEN, REPAIRED = range(3)
# A store of more tiles than this joins them in larger chunks, of up to 128 MiB over all variables.
_FEWEST_CHUNKS, _HELD_BYTES = 4096, 2**27
# Blocks at the edges of a grid are smaller. Several blocks to a task even out the tasks' lengths.
_BLOCKS_PER_TASK = 4


@dataclass(frozen=True)
class _Job:
    """`arrays` holds each field's array, and those of the parameters that the blocks write."""

    location: str
    solver: OnlineSolver
    fields: dict[str, Field]
    parameters: list[str]
    axes: Axes
    tile: tuple[int, ...]
    arrays: dict[str, Any]
    resuming: bool


def _condition(job: _Job, region: Region) -> int:
    """KEPT if a block is done and intact, WRITTEN if it was never finished, else REPAIRED."""
    try:
        status = np.asarray(job.arrays["status"][region])
        if (status & NOT_COMPUTED).any():
            return WRITTEN
        for array in job.arrays.values():
            stores.read_written(job.location, array, region)
    except ValueError:
        return REPAIRED if job.resuming else WRITTEN
    return KEPT


def _write_chunk(job: _Job, region: Region, columns: list[Array]) -> int:
    # Dask repeats a task whose worker was lost, so even a new store may have this chunk.
    if (outcome := _condition(job, region)) == KEPT:
        return outcome
    values = evaluate(job.solver, job.fields.values(), job.tile, columns)
    with stores.writing(job.location):
        for name, column in zip(job.parameters, columns, strict=True):
            if name in job.arrays:
                job.arrays[name][region] = column
        for name, value in zip(job.fields, values, strict=True):
            job.arrays[name][region] = value  # the status comes last, and marks the chunk done
    return outcome


def _write_block(job: _Job, block: Region, *streamed: Array) -> list[int]:
    columns, outcomes = block_columns(job.axes, block, streamed), []
    for part in regions([s.stop - s.start for s in block], job.arrays["status"].chunks):
        region = tuple(
            slice(b.start + p.start, b.start + p.stop) for b, p in zip(block, part, strict=True)
        )
        outcomes.append(_write_chunk(job, region, [within(column, part) for column in columns]))
    return outcomes


def _write_blocks(job: _Job, blocks: list[list[Any]]) -> list[int]:
    return [outcome for block in blocks for outcome in _write_block(job, *block)]


def new_chunks(layout: Layout, tile: dict[Hashable, int], width: int) -> dict[Hashable, int]:
    """The chunks of a new store of `width` bytes a point. They never depend on the workers."""
    room = _HELD_BYTES // (width * math.prod(tile.values()))
    return layout.joined(tile, max(1, min(layout.block_count(tile) // _FEWEST_CHUNKS, room)))


def write_results(
    model: Model,
    layout: Layout,
    found: dict[str, Field],
    coords: dict[Hashable, xr.Variable],
    code: Json,
    store: stores.StoreLike,
    overwrite: bool,
    progress: bool | None,
) -> xr.Dataset:
    """Write a sweep, or what is missing of it, and reopen it. See `sweep`."""
    location = stores.locate(store)
    given = [] if model.problem is None else model.problem.coefficients
    solver, found, given = memoized((model.solver.for_points(layout.size), found, given))
    cost = max(solver.cost, *(field.cost for field in found.values()))
    tile = layout.chunks(block_points(cost))
    width = sum(field.width for field in found.values()) + 8 * len(layout.variables)
    labels = {
        str(name): _DATES.encode(label) if label.dtype.kind == "M" else label
        for name, label in coords.items()
        if label.dtype.kind in "bfiuUOM"
    }
    with stores.exclusive(location):
        root = FORMAT.find(location, write=True)
        require_distinct(location, ["zarr.json", *labels, *found])
        fresh = new_chunks(layout, tile, width)
        chunks = fresh if root is None else _stored_chunks(root, fresh)
        digest = identity.content_hash(model, layout, found, chunks)
        stored = {} if root is None else identity.stored_record(root.attrs)
        values = identity.sampled_values(solver, found, given, layout, stored) | {"code": code}
        if root is not None and not (
            root.attrs.get("content_hash") == digest and identity.is_same(stored, values)
        ):
            if not overwrite:
                raise InputError(
                    f"{location} holds another sweep: the model, the points, the outputs or a "
                    "function differ. It is left untouched; choose another path, or pass "
                    "overwrite=True."
                )
            stores.clear(location)
            root, chunks, digest = None, fresh, identity.content_hash(model, layout, found, fresh)
        # A sweep that was stored without the outputs' errors is computed again, to add them.
        resuming = root is not None and set(found) <= set(stored["variables"])
        with stores.writing(location):
            plan = {"variables": list(found), "coordinates": list(labels), **values}
            attrs: dict[str, Json] = {**model.provenance, "layout": json.dumps(plan), "complete": 0}
            if root is None:
                root = FORMAT.create(location, digest, attrs)
            else:
                # The same model may have another history, such as a tolerance confirmed since.
                root.attrs.put(FORMAT.stamp(digest) | attrs)
                remove_drafts(location)
            arrays = _lay_out(root, layout, labels, found, chunks)
        points = list(layout.variables), layout.axes, tuple(tile.values())
        job = _Job(location, solver, found, *points, arrays, resuming)
        _fill(job, root, layout, chunks, progress)
    return open_results(location)


def _stored_chunks(root: Any, chunks: dict[Hashable, int]) -> dict[Hashable, int]:
    """The blocks that a store was begun in. Another release may size them otherwise."""
    with contextlib.suppress(*stores.UNREADABLE):
        if tuple(root["status"].metadata.dimension_names or ()) == tuple(chunks):
            return dict(zip(chunks, root["status"].chunks, strict=True))
    return chunks


def _lay_out(
    root: zarr.Group,
    layout: Layout,
    coords: dict[str, xr.Variable],
    found: dict[str, Field],
    chunks: dict[Hashable, int],
) -> dict[str, Any]:
    """Write the small coordinates, and create the arrays that the blocks fill where they lack."""
    dims = tuple(layout.sizes)
    # Parameters as large as the sweep may not fit in memory, so the blocks write them.
    streamed = {
        n: v
        for n, v in layout.variables.items()
        if dims and v.dims == dims and n not in (*dims, *layout.labels)
    }
    for name, variable in coords.items():
        if name not in streamed:
            stores.write_array(root, name, variable.dims, variable.values, _plain(variable.attrs))
    listed = " ".join(name for name, variable in coords.items() if variable.dims != (name,))
    wanted: dict[str, Any] = {n: ({}, "float64", _plain(v.attrs)) for n, v in streamed.items()}
    for name, field in found.items():
        attrs = {**field.attrs, **({"coordinates": listed} if listed else {})}
        wanted[name] = (dict(field.dims), field.dtype, attrs)
    arrays = {}
    for name, (own, dtype, attrs) in wanted.items():
        shape, chunk = (*layout.sizes.values(), *own.values()), (*chunks.values(), *own.values())
        fill = {"uint8": NOT_COMPUTED, "complex128": complex(np.nan, np.nan)}.get(dtype)
        arrays[name] = stores.require_array(
            root, name, (*dims, *own), shape, chunk, dtype, fill=fill, attrs=attrs
        )
    stores.publish(root)
    return arrays


def _plain(attrs: dict[Hashable, object]) -> dict[str, Json]:
    return {str(key): value for key, value in attrs.items() if isinstance(value, str | int | float)}


def _fill(
    job: _Job, root: zarr.Group, layout: Layout, chunks: dict[Hashable, int], progress: bool | None
) -> None:
    total, points = layout.block_count(chunks), math.prod(chunks.values())
    sizing, seconds = Sizing.now(), TILE_SECONDS * points / math.prod(job.tile)
    count = sizing.count(total, seconds)
    if streamed := layout.streamed_bytes:
        count = max(1, min(count, _HELD_BYTES // (streamed * points)))
    else:
        count = max(1, count // _BLOCKS_PER_TASK)
    blocks = Blocks(layout, layout.joined(chunks, count))
    every = [List(list(blocks.arguments(index))) for index in np.ndindex(*blocks.counts)]
    # A task holds all the parameters that are streamed to it, and so takes one block of them.
    runs = [[block] for block in every] if streamed else sizing.split(every, seconds * count)
    tasks = [(List(list(run)),) for run in runs]
    inputs = {key: task for column in blocks.streamed for key, task in column.dask.items()}
    outcomes: list[int] = []

    def finished(_: int, found: list[int]) -> None:
        outcomes.extend(found)
        advance(False, len(found))

    with track("sweeping", total, show=progress) as advance:
        run_tasks(_write_blocks, job, tasks, finished, inputs=inputs)
    status, last = job.arrays["status"], (-1,) * len(chunks)
    await_workers(job.location, job.arrays, lambda: not np.any(status[last] & NOT_COMPUTED))
    with stores.writing(job.location):
        stores.publish(root, complete=1)
    if repaired := outcomes.count(REPAIRED):
        warn(f"{repaired} blocks in {job.location} were damaged, and have been computed again.")


@dataclass(frozen=True)
class _Checked:
    """A stored array that raises an error if a chunk is damaged, or belongs to a later sweep.

    `opened` holds the attributes that tell the sweep, as they were when the store was opened.
    `folder` is the store's file system and path, kept so that an archive is not opened again.
    """

    location: str
    array: Any
    opened: dict[str, Json]
    folder: tuple[AbstractFileSystem, str]

    shape = property(lambda self: self.array.shape)
    # Zarr's types name their byte order, of which the netCDF library warns.
    dtype = property(lambda self: np.dtype(self.array.dtype.char))
    ndim = property(lambda self: self.array.ndim)

    def __getitem__(self, key: Any) -> Any:
        with stores.reading(f"{self.array.path!r} in {self.location}", _REMEDY):
            try:
                values = stores.read_written(self.location, self.array, key)
            finally:  # a new sweep writes its root before its chunks, so the root is read after
                self._require_same_sweep()
        return values.astype(self.dtype, copy=False).view(self.dtype)

    def _require_same_sweep(self) -> None:
        system, path = self.folder
        for _ in range(2):
            attrs = json.loads(system.cat_file(f"{path}/zarr.json"))["attributes"]
            if identity.is_same_store(self.opened, attrs):
                return
            listing(system, path)  # NFS may have cached the root of an earlier sweep
        raise StoreError(
            f"The results in {self.location} were replaced by another sweep since this dataset was "
            "opened. Open them again. To keep a dataset, call .load() before its store is replaced."
        )


def open_results(store: stores.StoreLike) -> xr.Dataset:
    """Open a finished sweep, lazily.

    Raises
    ------
    StoreError
        If it is unfinished, or on reading a part that is damaged or was replaced by another sweep.
        ``xarray.open_zarr`` opens an unfinished store, whose missing points are NaN with the status
        ``not_computed``.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k"]], Q=[[2]], parameters={"k": (1, 4)})  # X = 1/k
    >>> _ = od.sweep(problem, od.grid(k=[1, 2]), od.outputs.Trace(), store="results.zarr")
    >>> od.open_results("results.zarr").trace.values
    array([1. , 0.5])
    """
    location = stores.locate(store)
    root: Any = FORMAT.open(location)
    if not root.attrs.get("complete"):
        raise StoreError(f"{location} is unfinished: its sweep was interrupted. {_REMEDY}")
    variables = {}
    with stores.reading(location, _REMEDY):
        plan, folder = json.loads(root.attrs["layout"]), filesystem(location)
        opened = {key: root.attrs.get(key) for key in ("content_hash", "layout")}
        for name in sorted([*plan["variables"], *plan["coordinates"]]):
            array = root[name]
            dims = array.metadata.dimension_names or ()
            source = _Checked(location, array, opened, folder)
            if array.dtype.kind not in "bfiuc":
                data = stores.read_written(location, array).astype(object)
            elif dims in ((name,), ()) or "calendar" in array.attrs:
                data = source[...]
            else:
                meta = np.empty((0,) * array.ndim, source.dtype)
                data = da.from_array(source, array.chunks, name=token(name), meta=meta, fancy=False)
            attrs = {key: value for key, value in array.attrs.items() if key != "coordinates"}
            variables[name] = xr.Variable(dims, data, attrs)
            if "calendar" in attrs:
                variables[name] = _DATES.decode(variables[name]).load()
        found = {name: variables.pop(name) for name in plan["variables"]}
        for variable in found.values():  # earlier releases did not mark these
            if "ancillary_variables" in variable.attrs or variable.ndim > found["status"].ndim:
                variable.attrs |= own_dims_attrs(variable.dims[found["status"].ndim :])
        attrs = {key: value for key, value in root.attrs.items() if key not in _BOOKKEEPING}
        return xr.Dataset(found, variables, attrs)
