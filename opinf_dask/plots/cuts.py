"""The part of a sweep that a plot shows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from opinf_dask.common.checks import one_of
from opinf_dask.common.datasets import as_flags
from opinf_dask.errors import InputError
from opinf_dask.plots import thinning
from opinf_dask.plots.entries import At, entry_name, nearest, own_dims, positions

# The most points that are drawn: about what a figure can resolve.
_CURVE_POINTS, _MAP_POINTS, _SCATTERED_POINTS = 10_000, 400**2, 4000
_MOST_LINES = 10  # the colours in Matplotlib's default cycle


@dataclass(frozen=True, eq=False)
class Cut:
    """A variable along some parameters, in memory.

    Attributes
    ----------
    errors
        Zero where the sweep holds none.
    entries
        The name of each entry, if there are several.
    remarks
        What a title must say.
    others
        The parameters that vary unseen.
    """

    values: xr.DataArray
    errors: xr.DataArray
    status: xr.DataArray
    entries: list[str]
    remarks: tuple[str, ...]
    others: list[str]

    @classmethod
    def of(cls, results: xr.Dataset, name: str, shown: list[str], at: At | None) -> Cut:
        """Real numbers: one entry for a map, and a few for a curve."""
        most = _MOST_LINES if len(shown) == 1 else 1
        cut = cls.whole(results, name, shown, at, points_shown(results, shown), most)
        if cut.values.dtype.kind != "c":
            return cut
        word, part = ("modulus", np.abs) if is_discrete(results) else ("real part", np.real)
        values = cut.values.copy(data=part(cut.values.values))
        values.attrs["long_name"] = f"{word} of the {values.attrs.get('long_name', name)}"
        return replace(cut, values=values)

    @classmethod
    def whole(
        cls,
        results: xr.Dataset,
        name: str,
        shown: list[str],
        at: At | None,
        points: int,
        most: float = math.inf,
    ) -> Cut:
        """The values as they are. Of more than `most` entries, the first stands for all."""
        own, kept = own_dims(results, name), {dim for n in shown for dim in results[n].dims}
        free = [dim for dim in results[name].dims if dim not in kept]
        fixed = nearest(results, free, at)
        if math.prod(results.sizes[dim] for dim in own if dim not in fixed) > most or most == 1:
            fixed = dict.fromkeys(own, 0) | fixed
        fixed = {dim: results.sizes[dim] // 2 for dim in free if dim not in own} | fixed
        error = thinning.error_name(results, name)
        names = [n for n in dict.fromkeys([name, error, "status"]) if n and n in results]
        part = thinning.thin(results, names, fixed, points)
        if "status" not in part:
            first = part[name].isel({d: 0 for d in part[name].dims if d not in kept}, drop=True)
            part["status"] = xr.zeros_like(first, "uint8")
        entries = [
            entry_name(results, name, {dim: (fixed | position)[dim] for dim in own})
            for position in positions(results, [dim for dim in own if dim not in fixed])
        ]
        others = _others(results, shown)
        constant = [n for n in thinning.parameter_names(results) if n not in (*shown, *others)]
        place = [f"{n} = {part[n].values.flat[0]:.4g}" for n in constant if n in part.coords]
        for case in thinning.named_cases(part):
            if len(cases := np.unique(part[case].values)) == 1:
                place.insert(0, f"{case} = {cases[0]}")
            else:
                others = [case, *others]
        place += [f"also varying: {', '.join(others)}"] * bool(others)
        drawn, total = (math.prod(ds.sizes[dim] for dim in kept) for ds in (part, results))
        remarks: tuple[str, ...] = (", ".join(place), subsample(drawn, total))
        if len(entries) == 1:
            entries, remarks = [""], (entries[0] * bool(own), *remarks)
        errors = part[error] if error else xr.zeros_like(part[name], float)
        status = part["status"].copy(data=as_flags(part["status"].values))
        return cls(part[name], errors, status, entries, remarks, others)


def is_discrete(results: xr.Dataset) -> bool:
    """Whether a sweep's system is in discrete time."""
    return results.attrs.get("time_domain") == "discrete"


def varying(results: xr.Dataset) -> list[str]:
    """The parameters that take more than one value. Those too large to look at count too."""
    coords = {name: results.variables[name] for name in thinning.parameter_names(results)}
    return [n for n, v in coords.items() if v.size > thinning.FEW_POINTS or np.ptp(v.values) > 0]


def points_shown(results: xr.Dataset, shown: list[str]) -> int:
    """How many points a plot over these parameters has room for."""
    if len({results[n].dims for n in shown}) < len(shown) or _others(results, shown):
        return _SCATTERED_POINTS
    return _CURVE_POINTS if len(shown) == 1 else _MAP_POINTS


def _others(results: xr.Dataset, shown: list[str]) -> list[str]:
    kept = {dim for n in shown for dim in results[n].dims}
    return [n for n in varying(results) if n not in shown and set(results[n].dims) & kept]


def subsample(drawn: int, total: int) -> str:
    """What a title says of thinning."""
    return f"subsample: {drawn:,} of {total:,} points" if drawn < total else ""


def chosen_parameters(results: object, name: str, given: list[str | None]) -> list[str]:
    """The parameters to plot `name` over. None stands for the next that varies."""
    if not isinstance(results, xr.Dataset):
        raise InputError(
            f"results must be the Dataset from sweep or open_results, not a "
            f"{type(results).__name__}. Pass all of it and a name, as in (results, 'trace')."
        )
    one_of(name, [str(variable) for variable in results.data_vars], "variable")
    known = [n for n in varying(results) if set(results[n].dims) <= set(results[name].dims)]
    if len(known) < len(given):
        raise InputError(
            f"This plot needs {len(given)} of the parameters to vary, and {name!r} varies along "
            f"{', '.join(known) or 'none'}. " + ("Use response_curve." if known else "Sweep more.")
        )
    chosen = [one_of(n, known, "varying parameter") for n in given if n is not None]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"x and y are both {chosen[0]!r}. Choose two different parameters.")
    spare = (n for n in known if n not in chosen)
    return [next(spare) if n is None else n for n in given]
