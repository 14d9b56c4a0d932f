"""A snapshot store as its one driver manages it: creating, recognising, extending and repairing."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import zarr

from opinf_dask.common.arrays import Array, Json
from opinf_dask.errors import InputError, StoreError
from opinf_dask.parameters.coefficients import factors_of
from opinf_dask.parameters.functions import (
    describe_functions,
    is_same_function,
    recognise_functions,
)
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import hash_matrices
from opinf_dask.snapshots.arrays import REPAIR, Record, SnapshotArrays, create_arrays, sample_arrays
from opinf_dask.snapshots.encoding import Encoding
from opinf_dask.snapshots.origin import Origin
from opinf_dask.storage import backup, stores
from opinf_dask.storage.filesystems import remove_drafts
from opinf_dask.storage.matrix_io import read_matrices, write_matrices

FORMAT = stores.Format("snapshots", 2)

# Every solve is worthless without its point, so the points are kept twice.
_POINTS = ("points", "points_copy")
# A group's solutions take at most 512 kB, since reading one of them reads them all. The other two
# limits trade the number of files against the solves that a damaged chunk loses.
_GROUP_NUMBERS, _MOST_IN_GROUP, _FEWEST_GROUPS = 2**16, 64, 128


def group_size(origin: Origin, layout: str, expected: int) -> int:
    """How many samples share their chunks, in a new store for `expected` of them.

    A damaged chunk costs its whole group. The built-in solvers redo that in a moment. Other
    solutions may have been costly, and share chunks only where they would make many files.
    """
    if layout != "dense":
        return 1
    size = min(_MOST_IN_GROUP, _GROUP_NUMBERS // Encoding(origin.shape).length)
    if origin.problem is None or not isinstance(origin.problem.solver, str):
        size = min(size, expected // _FEWEST_GROUPS)
    return max(1, size)


@dataclass
class SnapshotStore:
    """An open store. `table` and `records` mirror it, in the origin's parameter order."""

    location: str
    root: zarr.Group
    origin: Origin
    table: Array
    records: list[Record]
    #: Whether nobody will open it again, so that its metadata needs no copies.
    temporary: bool = False
    _arrays: SnapshotArrays | None = field(default=None, init=False)

    @property
    def attrs(self) -> dict[str, Json]:
        """The root's attributes."""
        return dict(self.root.attrs)

    def arrays(self) -> SnapshotArrays:
        """Handles for reading and writing the snapshots."""
        if self._arrays is None:
            with stores.reading(self.location, REPAIR):
                scales = None if self.origin.problem is None else self.origin.problem.scales
                self._arrays = SnapshotArrays.of(
                    self.location, self.root, self.origin.shape, scales
                )
        return self._arrays

    def note(self, **attrs: Json) -> None:
        """Keep plain values in the root's attributes, and renew the copies of the metadata."""
        with stores.writing(self.location):
            if not self.temporary:
                backup.publish(self.location, self.root, **attrs)
            elif attrs:
                self.root.update_attributes(attrs)

    @classmethod
    def open(cls, location: str, functions: object = None) -> SnapshotStore:
        """Open a store for reading, with the problem that it holds."""
        root = FORMAT.open(location)
        attrs: dict[str, Json] = dict(root.attrs)
        if not attrs["count"]:
            raise StoreError(f"{location} is unfinished: it holds no snapshot yet. {REPAIR}")
        parameters = Parameters.from_json(attrs["parameters"])
        factors = recognise_functions(attrs["functions"], parameters, functions)
        with stores.reading(f"The problem in {location}", REPAIR):
            origin = Origin.from_json(attrs, read_matrices(root, factors), factors)
            if origin.fingerprint != attrs["content_hash"]:
                raise ValueError("its matrices do not match their hash")
        return cls._load(location, root, origin)

    @classmethod
    def _load(cls, location: str, root: zarr.Group, origin: Origin) -> SnapshotStore:
        store = cls(location, root, origin, np.empty((0, len(origin.parameters))), [])
        if count := store.attrs["count"]:
            store.table = _read_points(location, root, count)[:, store._stored_order()]
            store.records = store.arrays().records(range(count))
        return store

    @classmethod
    @contextlib.contextmanager
    def writable(
        cls, location: str, origin: Origin, layout: str, table: Array
    ) -> Iterator[SnapshotStore]:
        """Lock a store, create it or check that it is this origin's, and repair its own tables."""
        with stores.exclusive(location):
            backup.restore(location)
            root = FORMAT.find(location, write=True)
            if root is not None:
                _require_same(location, dict(root.attrs), origin)
                remove_drafts(location)
            with stores.writing(location):
                if root is None:
                    functions = describe_functions(origin.coefficients, origin.parameters, table)
                    attrs = {**origin.to_json(), "layout": layout, "functions": functions}
                    root = FORMAT.create(location, origin.fingerprint, attrs | {"count": 0})
                if not root.attrs["count"]:
                    backup.discard(location)
                    layout = str(root.attrs["layout"])
                    group = group_size(origin, layout, len(table))
                    create_arrays(root, origin.shape, layout, len(table), group)
                store = cls._load(location, root, origin)
                store._write_description()
            yield store

    def _stored_order(self) -> list[int]:
        """For each of the origin's parameters, its column in the store."""
        stored = Parameters.from_json(self.attrs["parameters"]).symbols
        return [stored.index(symbol) for symbol in self.origin.parameters.symbols]

    def _write_description(self) -> None:
        """Write the labels and the matrices, unless they are there and intact."""
        declared = self.origin.parameters.to_json()
        parameters = [declared[i] for i in np.argsort(self._stored_order())]
        labels = {"field": list(Record._fields), "parameter": [p["name"] for p in parameters]}
        functions = {f.label: f for f in factors_of(self.origin.coefficients) if f.is_function}
        try:
            with stores.reading(self.location, REPAIR):
                intact = all(
                    np.array_equal(stores.member(self.root, name)[...], values)
                    for name, values in labels.items()
                )
                stored = hash_matrices("", read_matrices(self.root, functions))
                intact &= stored == hash_matrices("", self.origin.matrices)
        except stores.DamageError:
            intact = False
        if not intact:
            backup.discard(self.location)
            for name, values in labels.items():
                stores.write_array(self.root, name, [name], values)
            write_matrices(self.root, self.origin.matrices)
        if parameters != self.attrs["parameters"]:
            self.note(parameters=parameters)

    def register(self, table: Array) -> list[int]:
        """Append the points that are new, and return the sample number of every given point."""
        numbers = {row.tobytes(): i for i, row in enumerate(self.table)}
        indices = [numbers.setdefault(row.tobytes(), len(numbers)) for row in table]
        count, before = len(numbers), len(self.table)
        grown = np.empty((count, table.shape[1]))
        grown[:before], grown[indices] = self.table, table
        stored = grown[:, np.argsort(self._stored_order())]
        with stores.writing(self.location):
            backup.discard(self.location)
            for name in _POINTS:
                self._write_points(name, stored)
            for array in sample_arrays(self.root).values():
                if array.shape[0] != count:
                    array.resize((count, *array.shape[1:]))
            # The count comes last: until then a reader sees the store as it was.
            self.note(count=count, format_version=FORMAT.version)
        self.table, self._arrays = grown, None
        self.records += [Record()] * (count - before)
        return indices

    def _write_points(self, name: str, table: Array) -> None:
        with contextlib.suppress(ValueError, KeyError):
            array = stores.member(self.root, name)
            if np.array_equal(array[: len(self.table)], table[: len(self.table)]):
                array.resize(table.shape)
                array[...] = table
                return
        dims, chunks = ("sample", "parameter"), (1024, table.shape[1])
        stores.create_array(self.root, name, dims, table.shape, chunks)[...] = table

    def widen(self) -> None:
        """Make the stored shape of the factors cover the highest rank."""
        rank = int(np.nanmax([0, *(record.rank for record in self.records)]))
        _, _, *factors = sample_arrays(self.root).values()
        narrow = [array for array in factors if rank and array.shape[1] < rank]
        if not narrow:
            return
        with stores.writing(self.location):
            backup.discard(self.location)
            for array in narrow:
                array.resize((array.shape[0], rank, *array.shape[2:]))
            self.note()


def _read_points(location: str, root: zarr.Group, count: int) -> Array:
    for name in _POINTS:
        with contextlib.suppress(ValueError, KeyError):
            table = np.asarray(stores.member(root, name)[:count])
            if len(table) == count and np.isfinite(table).all():
                return table
    raise stores.DamageError(
        f"Both copies of the points in {location} are damaged, so its snapshots cannot be placed. "
        "Restore the store from a backup, or choose another path."
    )


def _require_same(location: str, attrs: dict[str, Json], origin: Origin) -> None:
    difference = None
    if attrs["equation"] != origin.equation or tuple(attrs["shape"]) != origin.shape:
        difference = f"it holds {attrs['equation']} solutions of shape {tuple(attrs['shape'])}"
    elif attrs["content_hash"] != origin.fingerprint:
        difference = "the matrices, the coefficients or the parameters' names differ"
    else:
        stored = Parameters.from_json(attrs["parameters"])
        for factor in factors_of(origin.coefficients):
            if factor.is_function and not is_same_function(factor, attrs["functions"], stored):
                difference = f"the function {factor.label} takes other values"
    if difference:
        raise InputError(
            f"{location} is the store of another problem: {difference}. "
            "It is left untouched; choose another path."
        )
