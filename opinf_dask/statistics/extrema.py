"""The worst or the best case of an output over the trained domain."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize

from opinf_dask.common.arrays import Array
from opinf_dask.common.checks import one_of, positive_integer
from opinf_dask.common.status import OUTSIDE
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import SolverError
from opinf_dask.models.interface import Answerer, Reading
from opinf_dask.models.model import Model
from opinf_dask.problems.problem import Problem
from opinf_dask.statistics import study
from opinf_dask.statistics.designs import Design
from opinf_dask.statistics.exact import FullOrder
from opinf_dask.statistics.folding import Job
from opinf_dask.statistics.sampling import checked_seed
from opinf_dask.statistics.summaries import Greatest, Shortlist

_CORNER_BITS, _SHORTLIST, _STARTS = 14, 2048, 8
# In the unit cube: the distance between starts, and the step of a difference quotient.
_APART, _STEP = 0.1, 1e-6


@dataclass(frozen=True, eq=False)
class _Search:
    """Minimizes `sign` times an output over the unit cube, at `landmarks` and then a `design`."""

    answerer: Answerer
    reading: Reading
    sign: int
    landmarks: Array
    design: Design

    def costs(self, unit: Array) -> tuple[Array, Any]:
        """Infinite where the model has no value, or was not trained. Also returns the latter."""
        state = self.answerer.answer(self.answerer.parameters.from_unit(unit))
        costs = self.sign * self.reading.values(state).ravel()
        outside = (state.status & OUTSIDE) > 0
        return np.where(np.isfinite(costs) & ~outside, costs, np.inf), outside

    def __call__(self, start: int, stop: int) -> dict[str, Any]:
        unit, first = self.landmarks[start:stop], len(self.landmarks)
        if stop > first:
            unit = np.vstack([unit, self.design(max(start - first, 0), stop - first).T])
        costs, outside = self.costs(unit)
        good = np.isfinite(costs)
        return {
            "best": Shortlist.of(_SHORTLIST, costs[good], unit[good]),
            "worst": Greatest(costs.max(initial=-np.inf, where=good)),
            "tally": np.array([np.count_nonzero(~good & ~outside), np.count_nonzero(outside)]),
        }

    def polish(self, start: Array, cost: float, spread: float) -> tuple[float, Array]:
        """The least cost that a local descent meets, and its place."""
        best, steps = (cost, start), _STEP * np.eye(len(start))

        def objective(unit: Array) -> tuple[float, Array]:
            nonlocal best
            ahead, behind = np.minimum(unit + steps, 1), np.maximum(unit - steps, 0)
            costs, _ = self.costs(np.vstack([unit, ahead, behind]))
            if costs[0] < best[0]:
                best = costs[0], unit.copy()
            slopes = np.subtract(*np.split(costs[1:], 2)) / np.diagonal(ahead - behind)
            # The optimizer's tolerances suit values of order 1, and it cannot take infinite ones.
            slopes[~np.isfinite(slopes)] = 0
            return min((costs[0] - cost) / spread, 2.0), slopes / spread

        options = {"ftol": 1e-14, "gtol": 1e-9, "maxfun": 200}
        bounds = [(0, 1)] * len(start)
        optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return best


def extremum(
    model: Model,
    output: Any,
    kind: str = "max",
    *,
    problem: Problem | None = None,
    samples: int = 2**14,
    seed: int = 0,
    progress: bool | None = None,
) -> xr.Dataset:
    """The largest or the smallest value of an output over the trained domain.

    It sweeps the corners, the training points and a Sobol sample, and polishes the best few by a
    local search. A peak narrower than the gaps between the samples can be missed.

    Parameters
    ----------
    model
        From `fit`, `train` or `load_model`.
    output
        An output that is one number.
    kind
        ``"max"`` or ``"min"``.
    problem
        The model's own problem, to confirm the result by one full solve.
    samples, seed
        The size and the seed of the Sobol sample.
    progress
        Whether to draw a bar. By default it is drawn in a terminal or a notebook.

    Returns
    -------
    xarray.Dataset
        The model's ``value``, its estimated ``surrogate_error``, and the ``point`` along
        ``parameter``. ``failed`` and ``outside`` count the points that were left out. With
        `problem`: the ``exact`` value, and ``confirmed``, 1 if the two agree within the estimate.

    Warns
    -----
    OpInfWarning
        If points had to be left out, or the full solve does not confirm the value.
    """
    study.require_model(model)
    sign = -1 if one_of(kind, ("max", "min"), "kind") == "max" else 1
    samples, seed = positive_integer(samples, "samples"), checked_seed(seed)
    output, reading = study.bind_one(model, output)
    full = None if problem is None else FullOrder.of(problem, model, output)
    answerer, domain = model.answerer, model.parameters

    landmarks = np.vstack([_corners(len(domain), seed), np.clip(domain.to_unit(model.table), 0, 1)])
    design = Design("sobol", len(domain), samples, seed)
    search = _Search(answerer, reading, sign, landmarks, design)
    points, kept = len(landmarks) + samples, _SHORTLIST * (len(domain) + 1)
    job = Job(search, points, study.point_cost(answerer, [reading]), kept)
    summary = job.run("searching", progress)
    best, (failed, outside) = summary["best"], summary["tally"]
    if not len(best.keys):
        raise SolverError(
            "The output has no finite value anywhere in the domain. Check it with model.predict."
        )
    if failed or outside:
        study.warn(
            f"Of {points:,} points, {failed:,} have no finite value and {outside:,} are off the "
            f"training points' curve. The {kind}imum is that of the others, and may be exceeded."
        )
    spread = float(summary["worst"].value - best.keys[0]) or 1.0
    with serial_blas(), np.errstate(all="ignore"):
        found = [search.polish(best.rows[i], best.keys[i], spread) for i in _starts(best.rows)]
        table = domain.from_unit(min(found, key=lambda pair: pair[0])[1][None])
        state = answerer.answer(table)
        value, error = (a.item() for a in study.assess(reading, state))

    def like_output(number: float, long_name: str) -> xr.Variable:
        return xr.Variable((), number, {**reading.attrs, "long_name": long_name})

    what = reading.attrs["long_name"]
    variables = {
        "value": like_output(value, f"{kind}imum of the {what}"),
        "surrogate_error": like_output(error, "estimated error of the model there"),
        "point": xr.Variable("parameter", table[0], {"long_name": f"place of the {kind}imum"}),
        "failed": study.scalar(failed, "points without a finite value"),
        "outside": study.scalar(outside, "points off the training points' curve"),
    }
    if full is not None:
        (exact,), causes = full(table, progress)
        if not (confirmed := abs(exact - value) <= error):
            verdict = f"failed. {causes[0]}" if causes else f"gives {exact:.9g}. Train it further."
            study.warn(
                f"The model gives {value:.9g} ± {error:.2g} at {domain.label(table[0])}, "
                f"but the full solve {verdict}"
            )
        variables["exact"] = like_output(exact, f"{what} there, at full order")
        variables["confirmed"] = study.scalar(int(confirmed), "1 if the full solve agrees")
    coords = {"parameter": study.labels("parameter", domain)}
    for (name, parameter), number in zip(domain.items(), table[0], strict=True):
        if name not in (*variables, *coords):
            coords[name] = xr.Variable((), number, {"long_name": name} | parameter.attrs)
    attrs = {"kind": kind, "samples": samples, "seed": seed}
    return xr.Dataset(variables, coords, model.provenance | attrs)


def _corners(dimension: int, seed: int) -> Array:
    """Every corner of the unit cube, or a random choice where there are too many."""
    if dimension > _CORNER_BITS:
        return np.random.default_rng(seed).integers(2, size=(2**_CORNER_BITS, dimension)) * 1.0
    return (np.arange(2**dimension)[:, None] >> np.arange(dimension) & 1) * 1.0


def _starts(ranked: Array) -> list[int]:
    """The best points that have no better one nearby, so that they lie on different peaks."""
    starts = []
    for i, point in enumerate(ranked):
        if not (np.abs(ranked[:i] - point).max(axis=1) < _APART).any():
            starts.append(i)
            if len(starts) == _STARTS:
                break
    return starts
