"""A few points of a huge sweep, at a cost that does not grow with it."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import xarray as xr

from opinf_dask.clusters.execution import compute
from opinf_dask.common.arrays import Indices
from opinf_dask.common.datasets import sweep_dims
from opinf_dask.errors import InputError
from opinf_dask.models.interface import OnlineSolver
from opinf_dask.parameters.parameters import CASE
from opinf_dask.parameters.syntax import symbol_of
from opinf_dask.sweeps.fields import Field, evaluate
from opinf_dask.sweeps.lazy import recipe

# What is read of one variable: about a second from a local disk.
_GRID_BYTES, _SCATTERED_BYTES, _CHUNKS = 2**30, 2**27, 1024
# Up to this many points, computing all of a lazy sweep is quick.
FEW_POINTS = 2**20
# The most numbers that solving anew may hold, since it is done in one piece.
_NUMBERS = 2**25

Positions: TypeAlias = Mapping[Hashable, Indices | int]

#: The variables that are relative errors.
RELATIVE = ("error_estimate", "residual")


def _scales(results: xr.Dataset) -> dict[str, bool]:
    """Whether each parameter is logarithmic, from the ranges that a sweep records."""
    domain = str(results.attrs.get("trained_domain", ""))
    ranges = re.findall(r"(\w+)(?: in \[.*?\]( \(log\))?)?", domain)
    return {symbol_of(name): bool(log) for name, log in ranges}


def point_dims(results: xr.Dataset) -> tuple[Hashable, ...]:
    """The dimensions along which the points lie, as against those of one output."""
    dims = sweep_dims(results)
    return tuple(results.dims if dims is None else dims)


def parameter_names(results: xr.Dataset) -> list[str]:
    """The coordinates that are parameters, in the model's order if the sweep records it."""
    dims, known = set(point_dims(results)), list(_scales(results))
    names = [
        str(n) for n, v in results.coords.items() if set(v.dims) <= dims and v.dtype.kind in "fiu"
    ]
    ordered = [name for symbol in known for name in names if symbol_of(name) == symbol]
    return ordered if known and len(ordered) == len(known) else names


def named_cases(results: xr.Dataset) -> list[str]:
    """The parameter ``case`` if it has names for values, and so is not among `parameter_names`."""
    return [CASE] * (CASE in results.coords and results[CASE].dtype.kind not in "fiu")


def error_name(results: xr.Dataset, name: Hashable) -> str | None:
    """The variable that holds an output's own error, if there is one."""
    own = f"{name}_error"
    linked = str(results[name].attrs.get("ancillary_variables", "")).startswith(f"{own} ")
    return own if linked and own in results and results[own].dims == results[name].dims else None


def output_names(results: xr.Dataset) -> list[str]:
    """The variables that the user asked for."""
    others = {"status", "coefficients", *RELATIVE, *(error_name(results, n) for n in results)}
    return [str(name) for name in results.data_vars if name not in others]


def is_logarithmic(results: xr.Dataset, name: Hashable) -> bool:
    """Whether a parameter was declared so, or its axis is a geometric series over a decade."""
    if _scales(results).get(symbol_of(name)):
        return True
    if name not in results.indexes or results[name].dtype.kind not in "fiu":
        return False
    values = results[name].values
    values = values[:: max(1, len(values) // 100)]
    if len(values) < 3 or not 0 < 9 * values.min() < values.max():
        return False
    return bool(np.allclose(values[1:] / values[:-1], values[1] / values[0], rtol=1e-6))


def _spread(results: xr.Dataset, dim: Hashable, count: int) -> Indices:
    """At most `count` positions along an axis, spread as evenly as the plot will show them."""
    size, index = results.sizes[dim], results.indexes.get(dim)
    if size <= count or index is None or index.dtype.kind not in "fiu":
        return evenly(size, count)
    values = index.values
    rising = slice(None) if index.is_monotonic_increasing else np.argsort(values, kind="stable")
    values = values[rising]
    space = np.geomspace if values[0] > 0 and is_logarithmic(results, dim) else np.linspace
    found = np.searchsorted(values, space(values[0], values[-1], count)).clip(max=size - 1)
    return np.unique(found if isinstance(rising, slice) else rising[found])


def evenly(size: int, count: int) -> Indices:
    """At most `count` positions of ``range(size)``, equally spaced from the first to the last."""
    return np.linspace(0, size - 1, min(size, count)).round().astype(int)


def _scattered(chunks: tuple[int, ...], count: int, most_chunks: int) -> Indices:
    """Random positions in some chunks. A stride would pick a stripe of a Sobol sequence."""
    kept = evenly(len(chunks), most_chunks)
    sizes, starts = np.array(chunks)[kept], np.cumsum([0, *chunks])[kept]
    ends = np.cumsum(sizes)
    drawn = np.sort(np.random.default_rng(0).choice(ends[-1], min(count, ends[-1]), replace=False))
    owner = np.searchsorted(ends, drawn, side="right")
    return drawn + (starts - (ends - sizes))[owner]


def _positions(
    results: xr.Dataset, variable: xr.Variable, counts: Mapping[Hashable, int], free: bool
) -> dict[Hashable, Indices]:
    """Positions along each axis of `counts`. Unless reading is `free`, they lie in few chunks."""
    chunks = {d: variable.chunksizes.get(d, (results.sizes[d],)) for d in counts}
    each = variable.dtype.itemsize * math.prod(map(max, variable.chunks or ()))
    positions = {}
    room = float(min(_CHUNKS, max(4, _GRID_BYTES // each)))
    for done, dim in enumerate(sorted(counts, key=lambda d: len(chunks[d]))):
        most = max(2, int(room ** (1 / (len(counts) - done))))
        if len(counts) == 1 and dim not in parameter_names(results):
            few = results.sizes[dim] <= FEW_POINTS and most >= len(chunks[dim])
            most = most if few else min(most, max(4, _SCATTERED_BYTES // each))
            positions[dim] = _scattered(chunks[dim], counts[dim], most)
            continue
        wanted = _spread(results, dim, counts[dim])
        owners = np.searchsorted(np.cumsum(chunks[dim]), wanted, side="right")
        kept = np.unique(owners)
        kept = kept if free else kept[evenly(len(kept), most)]
        positions[dim], room = wanted[np.isin(owners, kept)], room / len(kept)
    return positions


def _solve_at(
    results: xr.Dataset,
    solver: OnlineSolver,
    fields: Mapping[str, Field],
    positions: Positions,
) -> dict[str, xr.Variable]:
    name, field = next(iter(fields.items()))
    dims = results[name].dims[: results[name].ndim - len(field.dims)]
    spans = {dim: np.atleast_1d(positions[dim]) for dim in dims}
    sizes = {dim: len(span) for dim, span in spans.items()}
    parts = (
        results.variables[own].to_base_variable().isel(spans, missing_dims="ignore")
        for own in solver.parameters.match(results.coords, extra=True)
    )
    columns = compute(*(part.set_dims(sizes).data for part in parts))
    found = evaluate(solver, fields.values(), list(sizes.values()), columns)
    rest = {d: 0 if d in dims else i for d, i in positions.items() if not np.ndim(i)}
    return {
        name: xr.Variable(results[name].dims, values, results[name].attrs).isel(
            rest, missing_dims="ignore"
        )
        for name, values in zip(fields, found, strict=True)
    }


def _solved_anew(
    results: xr.Dataset, names: list[str], positions: Positions
) -> dict[str, xr.Variable] | None:
    """Lazy variables at some positions. Selecting them would solve every block that they touch."""
    count = math.prod(map(np.size, positions.values()))
    recipes = {name: found for name in names if (found := recipe(results.variables[name]))}
    fields = {name: field for name, (_, field) in recipes.items()}
    if len(fields) < len(names) or any(f.cost * count > _NUMBERS for f in fields.values()):
        return None
    first, solver = names[0], recipes[names[0]][0]
    # A user may have replaced the coordinates, so one point is compared with the sweep's own value.
    probe = {d: int(np.ravel(i)[np.size(i) // 2]) for d, i in positions.items()}
    try:
        ours = _solve_at(results, solver, {first: fields[first]}, probe)[first].values
    except InputError:
        return None
    (theirs,) = compute(results.variables[first].isel(probe).data)
    if not np.allclose(ours, theirs, 1e-6, 1e-13 * (first in RELATIVE), equal_nan=True):
        return None
    # In slabs, since an exact solve holds whole matrices at each point.
    dim = max(positions, key=lambda d: np.size(positions[d]))
    slabs = min(-(-count * solver.cost // _NUMBERS), np.size(positions[dim]))
    if slabs <= 1:
        return _solve_at(results, solver, fields, positions)
    pieces = [
        _solve_at(results, solver, fields, {**positions, dim: slab})
        for slab in np.array_split(np.asarray(positions[dim]), slabs)
    ]
    return {name: xr.Variable.concat([piece[name] for piece in pieces], dim) for name in names}


def thin(
    results: xr.Dataset, names: list[str], fixed: Mapping[Hashable, int], points: int
) -> xr.Dataset:
    """`select`, in memory."""
    return compute(select(results, names, fixed, points))[0]


def select(
    results: xr.Dataset, names: list[str], fixed: Mapping[Hashable, int], points: int
) -> xr.Dataset:
    """Some variables, cut at the `fixed` positions and thinned to about `points` points.

    The first variable has all the dimensions of the others. Its own axes are kept whole.
    """
    first = results.variables[names[0]]
    dims = [dim for dim in first.dims if dim in point_dims(results) and dim not in fixed]
    counts, room = {}, float(points)
    for done, dim in enumerate(sorted(dims, key=results.sizes.__getitem__)):
        counts[dim] = min(results.sizes[dim], max(2, round(room ** (1 / (len(dims) - done)))))
        room /= counts[dim]
    part = results[names]
    if first.size > FEW_POINTS and recipe(first):
        positions: Positions = {**fixed, **_positions(results, first, counts, free=True)}
        if (solved := _solved_anew(results, names, positions)) is not None:
            return part.isel(positions).assign(solved)
    return part.isel({**fixed, **_positions(results, first, counts, free=False)})
