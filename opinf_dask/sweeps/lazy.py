"""A sweep as Dask arrays. Only the variables that are asked for run, and they share solves."""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, cast

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Alias, DataNode, List, Task, TaskRef
from dask.typing import DaskCollection, Key
from dask.utils import parse_bytes

from opinf_dask.clusters.execution import active_client, token, worker_memory
from opinf_dask.clusters.sizing import Sizing
from opinf_dask.common.arrays import Array, Region
from opinf_dask.models.interface import OnlineSolver
from opinf_dask.sweeps.blocks import TILE_SECONDS, Axes, Blocks, Layout, block_columns, block_points
from opinf_dask.sweeps.fields import Field, evaluate

# Blocks stay at least this many, so that a selection is cheap and a later cluster has enough tasks.
_FEWEST_BLOCKS = 512
# On a cluster a block may hold this many of Dask's chunks, since each task costs its scheduler.
_CLUSTER_CHUNKS = 8
_Source = tuple[OnlineSolver, Axes, tuple[int, ...]]


def lazy_variables(
    solver: OnlineSolver, layout: Layout, found: Mapping[str, Field]
) -> dict[str, xr.Variable]:
    """A variable for each field. Nothing is computed."""
    groups: dict[tuple[int, bool], dict[str, Field]] = defaultdict(dict)
    for name, field in found.items():
        # A large variable, such as X, gets smaller tiles or blocks of its own.
        # The status reads the outputs, so those share its tiles, and a point is solved once.
        points = block_points(max(solver.cost, found["status"].cost, field.cost))
        grows = layout.block_count(layout.chunks(points)) >= 2 * _FEWEST_BLOCKS
        groups[points, grows and name == "coefficients"][name] = field
    arrays: dict[str, da.Array] = {}
    for (points, _), group in groups.items():
        tile = layout.chunks(points)
        sizes = layout.joined(tile, _tiles_per_block(layout, tile, group.values()))
        arrays |= _arrays((solver, layout.axes, tuple(tile.values())), Blocks(layout, sizes), group)
    return {
        name: xr.Variable((*layout.sizes, *field.dims), arrays[name], dict(field.attrs))
        for name, field in found.items()
    }


def is_lazy(variable: xr.Variable) -> bool:
    """Whether a variable's values come from solving, rather than from a store or from memory."""
    layers = getattr(variable.__dask_graph__(), "layers", {})
    return any(isinstance(layer, _Solves) for layer in layers.values())


def recipe(variable: xr.Variable) -> tuple[OnlineSolver, Field] | None:
    """What computes a variable of a lazy sweep, if nothing has been done to it since."""
    if not isinstance(graph := variable.__dask_graph__(), HighLevelGraph):
        return None
    if not isinstance(own := graph.layers.get(variable.data.name), _Variable):
        return None
    (solves,) = graph.dependencies[own.name]
    return graph.layers[solves][solves].value[0], graph.layers[solves][own.solved].value


def _tiles_per_block(layout: Layout, tile: Mapping[Hashable, int], group: Collection[Field]) -> int:
    tiles, points = layout.block_count(tile), math.prod(tile.values())
    if tiles < 2 * _FEWEST_BLOCKS:
        return 1
    widths = [field.width for field in group]
    chunk, fewest = parse_bytes(dask.config.get("array.chunk-size")), _FEWEST_BLOCKS
    if active_client() is not None:
        chunk, fewest = chunk * _CLUSTER_CHUNKS, fewest // 4
    room = min(
        chunk // max(*widths, 1), worker_memory() // 4 // (sum(widths) + layout.streamed_bytes)
    )
    # A user's operations add a task or two to each block, so aim at twice a stored block's time.
    most = Sizing.now().count(tiles, TILE_SECONDS / 2)
    return max(1, min(tiles // fewest, most, room // points))


def _arrays(source: _Source, blocks: Blocks, group: Mapping[str, Field]) -> dict[str, da.Array]:
    solves = _Solves(source, blocks, {token(f"solve-{name}"): f for name, f in group.items()})
    # Dask's arrays are collections, though not by the letter of its own protocol.
    streamed = cast("list[DaskCollection]", blocks.streamed)
    below = HighLevelGraph.from_collections(solves.name, solves, streamed)
    arrays = {}
    for name, (solved, field) in zip(group, solves.fields.items(), strict=True):
        own = _Variable(token(name), solved, blocks.counts, len(field.dims))
        graph = HighLevelGraph(
            {**below.layers, own.name: own}, {**below.dependencies, own.name: {solves.name}}
        )
        chunks = (*blocks.chunks, *((size,) for size in field.dims.values()))
        meta = np.empty((0,) * len(chunks), field.dtype)
        arrays[name] = da.Array(graph, own.name, chunks, meta=meta)
    return arrays


def _solve(source: _Source, wanted: list[Field], region: Region, *streamed: Array) -> list[Array]:
    solver, axes, tile = source
    return evaluate(solver, wanted, tile, block_columns(axes, region, streamed))


def _solve_one(source: _Source, wanted: list[Field], region: Region, *streamed: Array) -> Array:
    return _solve(source, wanted, region, *streamed)[0]


class _OnDemand(Layer):
    """A layer whose tasks are made only once they are needed."""

    has_legacy_tasks = False

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> set[Key]:
        return set(self)

    def _needed(self, keys: list[Any]) -> dict[Key, Any]:
        return {key: self[key] for key in keys}

    def cull(
        self, keys: set[Key], all_hlg_keys: Collection[Key]
    ) -> tuple[Layer, Mapping[Key, set[Key]]]:
        tasks = self._needed([key for key in keys if key in self])
        needs = {key: set(task.dependencies).difference(tasks) for key, task in tasks.items()}
        return MaterializedLayer(tasks, annotations=self.annotations), needs


class _Variable(_OnDemand):
    """A variable's chunks, which are other names for some of the keys of `_Solves`."""

    def __init__(self, name: str, solved: str, counts: Sequence[int], own_axes: int) -> None:
        super().__init__()
        self.name, self.solved, self._counts, self._own = name, solved, counts, (1,) * own_axes

    def __contains__(self, key: object) -> bool:
        return isinstance(key, tuple) and key[0] == self.name

    def __getitem__(self, key: Any) -> Alias:
        if key not in self:
            raise KeyError(key)
        return Alias(key, (self.solved, *key[1 : 1 + len(self._counts)]))

    def __iter__(self) -> Iterator[Key]:
        return ((self.name, *index) for index in np.ndindex(*self._counts, *self._own))

    def __len__(self) -> int:
        return math.prod(self._counts)


class _Solves(_OnDemand):
    """A task for each field in each block. Culling joins those of a block that are wanted together.

    A block is too large to keep its solutions for later tasks, and only culling tells what is used.
    """

    def __init__(self, source: _Source, blocks: Blocks, fields: Mapping[str, Field]) -> None:
        super().__init__()
        self.name, self.fields, self._blocks = token("sweep"), fields, blocks
        self._shared = {self.name: source, **fields}

    def __contains__(self, key: object) -> bool:
        return key[0] in self.fields if isinstance(key, tuple) else key in self._shared

    def __getitem__(self, key: Any) -> Any:
        if key not in self:
            raise KeyError(key)
        if isinstance(key, str):
            return DataNode(key, self._shared[key])
        return self._task(key, [key[0]])

    def __iter__(self) -> Iterator[Key]:
        yield from self._shared
        for name in self.fields:
            yield from ((name, *index) for index in np.ndindex(*self._blocks.counts))

    def __len__(self) -> int:
        return len(self._shared) + len(self.fields) * math.prod(self._blocks.counts)

    def _task(self, key: Any, names: list[str]) -> Task:
        function = _solve if len(names) > 1 else _solve_one
        arguments = TaskRef(self.name), List(*map(TaskRef, names)), *self._blocks.arguments(key[1:])
        # Without this mark, the scheduler puts all tasks on the worker that holds the model.
        return Task(key, function, *arguments, _data_producer=not self._blocks.streamed)

    def _needed(self, keys: list[Any]) -> dict[Key, Any]:
        tasks: dict[Key, Any] = {}
        wanted = defaultdict(list)
        for key in sorted(key for key in keys if isinstance(key, tuple)):
            wanted[key[1:]].append(key[0])
        for index, names in wanted.items():
            shared = (self.name, *names)
            tasks |= {key: self[key] for key in shared if key not in tasks}
            if len(names) == 1:
                tasks[names[0], *index] = self[names[0], *index]
                continue
            joint = (f"solve-{dask.base.tokenize(names)}", *index)
            tasks[joint] = self._task(joint, names)
            for i, key in enumerate((name, *index) for name in names):
                tasks[key] = Task(key, operator.getitem, TaskRef(joint), i)
        return tasks
