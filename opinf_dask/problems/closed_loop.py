"""The Lyapunov equation of a Riccati problem's loop, closed by gains that the user gives."""

from __future__ import annotations

from collections.abc import Mapping

from opinf_dask.parameters.coefficients import factors_of
from opinf_dask.parameters.parameters import CASE, Parameter, Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.composed import added, multiplied, negated
from opinf_dask.problems.discrete_lyapunov import DiscreteLyapunov
from opinf_dask.problems.lyapunov import Lyapunov
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.reading import read


def close_loop(problem: Problem, gain: object, sizes: Mapping[str, int]) -> Problem:
    """See `Problem.closed_loop`. A filter holds its dual regulator, whose gain is Lᵀ."""
    held, is_filter = problem.original, problem.role == "kalman"
    name, vector = ("L", "column") if is_filter else ("K", "row")
    K = read(_in_order(gain, problem, sizes), name, problem.parameters, vector=vector)
    rows, columns = sizes.values()
    K.require_shape(rows, columns, "for its {}s and {}s".format(*sizes))
    K = K.transposed() if is_filter else K

    cost = [_constant_term(held), multiplied("KᵀRK", K.transposed(), held["R"], K)]
    if "S" in held:
        cross = negated(multiplied("SK", held["S"], K))
        cost += [cross, cross.transposed()]
    matrices = {
        "A": added("A", held["A"], negated(multiplied("BK", held["B"], K))),
        "Q": added("Q", *cost).symmetrized(),
    }
    matrices |= {name: held[name] for name in ("E", "horizon", "X0") if name in held}

    own = {symbol for factor in factors_of(K.given) for symbol in factor.symbols}
    new = dict.fromkeys(sorted(own - set(problem.parameters.symbols)), Parameter())
    return (DiscreteLyapunov if problem.discrete else Lyapunov).holding(
        matrices,
        Parameters({**problem.parameters, **new}),
        "dense" if problem.solver == "dense" else "auto",
        role="controllability" if is_filter else "observability",
        labels=problem.labels,
        system=problem.system,
        translate=True,
    )


def _constant_term(held: Mapping[str, Affine]) -> Affine:
    if "M" not in held:
        return held["Q"]
    return multiplied("Q", held["M"].transposed(), *(held[k] for k in "WM" if k in held))


def _in_order(gain: object, problem: Problem, sizes: Mapping[str, int]) -> object:
    """A DataArray's rows and columns in the problem's order, where it has the problem's names."""
    import xarray as xr  # only here, since it is slow to import

    if not isinstance(gain, xr.DataArray):
        return gain
    if CASE in gain.indexes and (case := problem.parameters.get(CASE)) is not None:
        known = case.names or case.levels
        if set(gain[CASE].values) < set(known):  # the other cases have no gain, and are flagged
            gain = gain.reindex({CASE: known})
    if set(sizes) <= set(gain.dims):
        gain = gain.transpose(..., *sizes)
    for dim, kind in zip(gain.dims[::-1], reversed(list(sizes)), strict=False):
        names = list(problem.labels.get(kind, ()))
        if names and set(gain[dim].values) == set(names):
            gain = gain.sel({dim: names})
    return gain
