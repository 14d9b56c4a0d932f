"""A finished set of snapshots."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import dask
import numpy as np
import xarray as xr

from opinf_dask.clusters.execution import compute, share
from opinf_dask.common.arrays import Array
from opinf_dask.common.display import Described
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import InputError, StoreError
from opinf_dask.problems.solution import Solution
from opinf_dask.snapshots.arrays import FAILED, PENDING, REPAIR, SOLVED, Record, SnapshotArrays
from opinf_dask.snapshots.encoded import Encoded, encode_snapshots
from opinf_dask.snapshots.encoding import Encoding
from opinf_dask.snapshots.frame import Frame, build_frame
from opinf_dask.snapshots.store import SnapshotStore
from opinf_dask.storage.stores import StoreLike, locate

T = TypeVar("T")


class Snapshots(Described):
    """Full-order solutions in a store, read on demand.

    ``len(snapshots)`` and ``snapshots[i]`` count and give the solved points. A slice or a list of
    numbers gives a subset.

    Attributes
    ----------
    store
        The path or URL of the store.
    problem
        The problem, or None for imported solutions.
    parameters
        The parameters by name.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k", 1], [0, -2]], M=[[1, 1]], parameters={"k": (1, 4)})
    >>> snapshots = od.solve_snapshots(problem, problem.parameters.sample(6))
    >>> len(snapshots), snapshots[0].shape, len(snapshots[:2])
    (6, (2, 2), 2)
    """

    def __init__(
        self, store: SnapshotStore, indices: Sequence[int] | None = None, keep: Any = None
    ) -> None:
        self._store, self._keep = store, keep
        indices = range(len(store.records)) if indices is None else indices
        self._records = [(i, store.records[i]) for i in indices]
        if pending := sum(record.status == PENDING for _, record in self._records):
            raise StoreError(
                f"{store.location} is unfinished: {pending} of {len(self._records)} points are not "
                f"solved, or their records are damaged. {REPAIR}"
            )
        self.store = store.location
        self.origin = store.origin
        self.problem, self.parameters = store.origin.problem, store.origin.parameters
        self.arrays = store.arrays()
        #: The sample number and the record of each solved point.
        self.samples = [(i, record) for i, record in self._records if record.status == SOLVED]
        self.table = store.table[[i for i, _ in self.samples]]
        #: How many points failed.
        self.failed = len(self._records) - len(self.samples)
        self.frame: Frame | None = None

    def __len__(self) -> int:
        return len(self.samples)

    def __iter__(self) -> Iterator[Solution]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        chosen = np.arange(len(self))[key]
        if chosen.ndim:
            return Snapshots(self._store, [self.samples[i][0] for i in chosen], self._keep)
        index, record = self.samples[chosen]
        point = dict(zip(self.parameters, self.table[chosen].tolist(), strict=True))
        return self.arrays.read(
            index, record, point=point, method=self.arrays.notes([index])[0], problem=self.problem
        )

    def _map(self, function: Callable[..., T], *columns: Iterable[object]) -> list[T]:
        """``function(X, *row)`` on the workers, for each solution and its row of the `columns`."""
        shared, tasks = (share(function), share(self.arrays)), []
        for sample, values, *row in zip(self.samples, self.table.tolist(), *columns, strict=True):
            point = dict(zip(self.parameters, values, strict=True))
            tasks.append(dask.delayed(_applied)(*shared, share((sample, point, row))))
        return list(compute(*tasks))

    @property
    def layout(self) -> str:
        """``"dense"`` or ``"low-rank"``."""
        return "dense" if self.arrays.dense else "low-rank"

    @property
    def points(self) -> xr.Dataset:
        """The solved points, along the dimension ``sample``."""
        return self.parameters.dataset(self.table)

    @property
    def failures(self) -> xr.Dataset:
        """The points that failed, each with its ``cause``."""
        failed = [i for i, record in self._records if record.status == FAILED]
        causes = np.array(self.arrays.notes(failed), dtype=object)
        return self.parameters.dataset(self._store.table[failed]).assign(cause=("sample", causes))

    @property
    def unstable(self) -> Array:
        """The points that failed because the system is not stable there, one a row."""
        return self._store.table[[i for i, record in self._records if record.is_unstable]]

    @property
    def definiteness(self) -> int:
        """1 or -1 if all solutions are semidefinite of that sign, else 0."""
        signs = {int(record.definiteness) for _, record in self.samples if record.norm}
        return signs.pop() if len(signs) == 1 else 0

    @property
    def residual(self) -> float:
        """The largest relative residual."""
        return float(np.nanmax([0, *(record.residual for _, record in self.samples)]))

    @property
    def bias(self) -> float:
        """The relative error that may vary smoothly, so that no comparison of snapshots shows it.

        It is that of interpolated matrices, plus the `residual` if a user's solver left it.
        """
        if self.problem is None:
            return 0.0
        foreign = not isinstance(self.problem.solver, str)
        return self.problem.approximation_error + (self.residual if foreign else 0.0)

    @property
    def fingerprint(self) -> str:
        """A hash of the problem and the solved points."""
        return hashlib.sha256(self.origin.fingerprint.encode() + self.table.tobytes()).hexdigest()

    def to_xarray(self) -> xr.Dataset:
        """What is recorded of every point, failed ones included, without the solutions."""
        indices, records = [i for i, _ in self._records], [record for _, record in self._records]
        columns = dict(zip(Record._fields, np.reshape(records, (-1, 6)).T, strict=True))
        solved, notes = columns["status"] == SOLVED, np.array(self.arrays.notes(indices), object)
        columns["solved"] = solved
        columns |= {"solver": np.where(solved, notes, ""), "cause": np.where(solved, "", notes)}
        meanings = {
            "solved": "whether the point was solved",
            "solver": "algorithm that was used",
            "cause": "why the point failed",
            "residual": "relative residual",
            "norm": "Frobenius norm",
            "rank": "columns of the low-rank factor",
            "definiteness": "1 or -1 if semidefinite of that sign, else 0",
            "seconds": "time of the solve",
        }
        variables = {
            f"{n}_" if n in self.parameters else n: ("sample", columns[n], {"long_name": meaning})
            for n, meaning in meanings.items()
        }
        return xr.Dataset(
            variables,
            coords=self.parameters.dataset(self._store.table[indices]).data_vars,
            attrs={"equation": self.origin.equation, "layout": self.layout},
        )

    def encoded(self, cut: float = 1e-12, balanced: bool = False) -> Encoded:
        """The snapshots as columns. Low-rank ones are put in a frame that drops less than `cut`."""
        if not self.arrays.dense:
            self.require_some()
            self.frame = build_frame(self.arrays, self.samples, cut, self.frame, balanced)
        frame = None if self.frame is None else self.frame.U
        return self.encoded_as(
            Encoding(self.origin.shape, frame, self.arrays.scales if balanced else None)
        )

    def encoded_as(self, encoding: Encoding) -> Encoded:
        """The snapshots as columns in another set's encoding."""
        self.require_some()
        if encoding.shape != self.origin.shape:
            raise InputError(
                f"These snapshots have shape {self.origin.shape}, and the basis {encoding.shape}. "
                "They come from different problems."
            )
        return encode_snapshots(self.arrays, self.samples, encoding)

    def require_some(self) -> None:
        """Refuse a set in which nothing is solved."""
        if not self.samples:
            raise InputError(f"No snapshot from {self.store} is solved. See snapshots.failures.")

    def _facts(self) -> tuple[str, dict[str, str]]:
        ranks = [record.rank for _, record in self.samples]
        form = (
            "dense" if self.arrays.dense else f"low-rank, up to {max(ranks, default=0):.0f} columns"
        )
        return "Snapshots", {
            "equation": self.origin.equation,
            "size": f"{' × '.join(map(str, self.origin.shape))}, {form}",
            "points": f"{len(self)} solved" + (f", {self.failed} failed" if self.failed else ""),
            "parameters": repr(self.parameters),
            "store": self.store,
        }


def _applied(function: Callable[..., T], arrays: SnapshotArrays, given: tuple[Any, ...]) -> T:
    sample, point, row = given
    with serial_blas():
        return function(arrays.read(*sample, point=point), *row)


def open_snapshots(store: StoreLike, *, coefficients: Any = None) -> Snapshots:
    """Open a finished snapshot store.

    Parameters
    ----------
    store
        A path or an fsspec URL.
    coefficients
        The Python functions among the problem's coefficients, if it had any, in any order.

    Raises
    ------
    StoreError
        If the store is unfinished or damaged.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k"]], Q=[[2]], parameters={"k": (1, 4)})  # X = 1/k
    >>> _ = od.solve_snapshots(problem, od.grid(k=[1, 2]), "snapshots.zarr")
    >>> len(od.open_snapshots("snapshots.zarr"))
    2
    """
    return Snapshots(SnapshotStore.open(locate(store), coefficients))
