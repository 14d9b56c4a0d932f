"""Storing solutions that were computed elsewhere."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import DataNode, TaskRef

from opinf_dask.clusters.execution import compute, run_tasks
from opinf_dask.common.arrays import Array
from opinf_dask.common.checks import instance
from opinf_dask.errors import InputError
from opinf_dask.files.tables import read_points
from opinf_dask.parameters.coefficients import evaluate, factors_of
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.points import as_points, as_table
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.coupled_lyapunov import per_equation
from opinf_dask.problems.reading import Declared, read_source
from opinf_dask.problems.solution import Solution
from opinf_dask.problems.structure import Structure
from opinf_dask.problems.user_solver import read_solution
from opinf_dask.snapshots.arrays import SOLVED, Record, SnapshotArrays
from opinf_dask.snapshots.failures import report_failures
from opinf_dask.snapshots.filling import fill, forget_damaged, locate_or_scratch
from opinf_dask.snapshots.import_sources import solution_items
from opinf_dask.snapshots.origin import Origin
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.snapshots.store import SnapshotStore
from opinf_dask.storage.stores import StoreLike


def _load(shape: tuple[int, ...], item: Any) -> Solution:
    given = item() if callable(item) else item
    return Solution(*read_solution(given, shape, "The solution"), method="imported")


def _matches(arrays: SnapshotArrays, index: int, record: Record, item: Any) -> bool:
    stored, given = arrays.read(index, record), _load(arrays.shape, item)
    probes = np.random.default_rng(0).standard_normal((arrays.shape[-1], 4))
    expected = stored @ probes
    return bool(np.linalg.norm(given @ probes - expected) <= 1e-9 * np.linalg.norm(expected))


def solution_form(item: Any) -> tuple[tuple[int, ...], str]:
    """The shape and the layout of the solutions, from the first."""
    given = item() if callable(item) else item
    if isinstance(given, Solution):
        return given.shape, "dense" if given.frame is None else "low-rank"
    if isinstance(given, tuple) and len(given) == 2:
        return (np.shape(given[0])[0],) * 2, "low-rank"
    shape = tuple(map(int, np.shape(given)))
    if len(shape) not in (2, 3) or shape[-1] != shape[-2]:
        raise InputError(
            f"The first solution has shape {shape}. Each must be n × n, s × n × n if coupled, "
            "or a tuple (U, Y) with X = U Y Uᵀ."
        )
    return shape, "dense"


def _sources(M: Any, Q: Any, shape: tuple[int, ...], declared: Declared) -> dict[str, Affine]:
    if M is None and Q is None:
        return {}
    given = {"": (M, Q)}
    if len(shape) == 3:
        pairs = zip(per_equation(M, "M", shape[0]), per_equation(Q, "Q", shape[0]), strict=True)
        given = {f"[{i}]": pair for i, pair in enumerate(pairs)}
    sources = [read_source(*pair, shape[-1], declared, suffix) for suffix, pair in given.items()]
    # Only the terms are kept, since an import has no problem that could call a function.
    return {name: m.map(lambda term: term) for source in sources for name, m in source.items()}


def _origin(
    shape: tuple[int, ...],
    structure: Structure,
    points: Any,
    parameters: Mapping[str, Any] | None,
    M: Any,
    Q: Any,
) -> Origin:
    matrices = _sources(M, Q, shape, parameters)
    if matrices:
        terms = Origin(shape, Parameters({}), structure, matrices).terms
        constant = list(dict.fromkeys(term.coefficient for term in terms))
        structure = Structure(structure.linear, constant, structure.quadratic)
    factors = factors_of(structure.coefficients)
    if parameters is None:
        used = Parameters.unbounded(sorted({s for factor in factors for s in factor.symbols}))
        spelled = set(used.match(points.variables, extra=True))
        parameters = {
            name: {key: variable.attrs.get(key) for key in ("units", "long_name")}
            for name, variable in points.variables.items()
            if name in spelled
        }
    declared = Parameters(parameters)
    for factor in factors:
        factor.check(declared)
    return Origin(shape, declared, structure, matrices)


def _check_points(origin: Origin, table: Array, count: int) -> None:
    if count != len(table):
        raise InputError(f"There are {count} solutions and {len(table)} points. Give one for each.")
    rows, repeats = np.unique(table, axis=0, return_counts=True)
    if repeats.max() > 1:
        raise InputError(
            f"Several solutions are given at {origin.parameters.label(rows[repeats.argmax()])}. "
            "Keep one, or add the parameter that tells them apart to the structure."
        )
    coefficients = origin.structure.coefficients
    for which, row in np.argwhere(~np.isfinite(evaluate(coefficients, origin.parameters, table))):
        raise InputError(
            f"The coefficient {str(coefficients[which])!r} is infinite or undefined at "
            f"{origin.parameters.label(table[row])}. Leave that point out."
        )


def import_snapshots(
    solutions: Any,
    points: Any,
    structure: Structure,
    store: StoreLike | None = None,
    *,
    M: Any = None,
    Q: Any = None,
    parameters: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Snapshots:
    """Store solutions that were computed elsewhere, so that `fit` can learn a model from them.

    Parameters
    ----------
    solutions
        A NumPy, Dask or xarray stack, or a file that holds one, with the points along its first
        axis (or its last, as MATLAB stacks them). Or a list with one entry per point: a matrix,
        factors (U, Y) with X = U Y Uᵀ, or a file such as ``"run7.mat:X"``. Each is read by the task
        that stores it.
    points
        One point per solution, as a Dataset or a CSV file. None takes them from the coordinates of
        an xarray stack.
    structure
        The coefficients of the equation's terms.
    store, progress
        As in `solve_snapshots`.
    M, Q
        The constant term, if it is known, as in `Lyapunov`. It replaces ``structure.constant``, and
        makes the fit more reliable.
    parameters
        Ranges, scales and units, as in `Lyapunov`. By default the domain is the points' own box.

    Examples
    --------
    >>> import opinf_dask as od
    >>> k = [1.0, 2.0, 4.0]
    >>> solutions = [[[1 / value]] for value in k]
    >>> len(od.import_snapshots(solutions, od.points(k=k), od.Structure(linear=["k"])))
    3
    """
    if isinstance(points, str | os.PathLike):
        points = read_points(points, None if parameters is None else list(parameters))
    if points is None and isinstance(solutions, xr.DataArray):
        matrix_dims = [d for d in ("equation", "row", "column") if d in solutions.dims]
        labels = solutions.isel(dict.fromkeys(matrix_dims or solutions.dims[-2:], 0), drop=True)
        points = labels.coords.to_dataset()
    points = as_points(points)
    items = solution_items(solutions, points)
    instance(structure, Structure, "structure", "Structure(linear=[...], constant=[...])")
    if not len(items):
        raise InputError("There are no solutions to import.")
    lazy = [item for item in items if hasattr(item, "dask")]
    shape, layout = solution_form(compute(items[0])[0] if hasattr(items[0], "dask") else items[0])
    origin = _origin(shape, structure, points, parameters, M, Q)
    table = as_table(points, origin.parameters)
    _check_points(origin, table, len(items))

    graphs = {id(item.dask): item.dask for item in lazy}.values()
    inputs = {key: task for graph in graphs for key, task in graph.items()}
    nodes = [TaskRef(x.key) if hasattr(x, "dask") else DataNode(None, x) for x in items]
    location, scratch = locate_or_scratch(store)
    with SnapshotStore.writable(location, origin, layout, table) as opened:
        forget_damaged(opened)
        _require_unchanged(opened, table, nodes, inputs)
        given = dict(zip(opened.register(table), nodes, strict=True))
        todo = {i: node for i, node in given.items() if opened.records[i].status != SOLVED}
        load = functools.partial(_load, shape)
        fill(opened, load, todo, stage="importing snapshots", progress=progress, inputs=inputs)
        snapshots = Snapshots(opened, keep=scratch)
    report_failures(snapshots, InputError)
    return snapshots


def _require_unchanged(
    store: SnapshotStore, table: Array, nodes: list[Any], inputs: dict[Any, Any]
) -> None:
    """Refuse other solutions at points that are stored: the store's hash cannot see those."""
    given = {row.tobytes(): node for row, node in zip(table, nodes, strict=True)}
    again = [
        (i, record, given[row.tobytes()])
        for i, (row, record) in enumerate(zip(store.table, store.records, strict=True))
        if record.status == SOLVED and row.tobytes() in given
    ]

    def finished(position: int, same: bool) -> None:
        if not same:
            point = store.origin.parameters.label(store.table[again[position][0]])
            raise InputError(
                f"{store.location} is the store of another problem: it holds another solution at "
                f"{point}. It is left untouched; choose another path."
            )

    run_tasks(_matches, store.arrays(), again, finished, inputs=inputs)
