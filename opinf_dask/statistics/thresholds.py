"""The probability that an output exceeds a threshold."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from opinf_dask.common.arrays import Array
from opinf_dask.common.checks import fraction, positive_integer
from opinf_dask.errors import InputError
from opinf_dask.models.interface import Answerer, Reading
from opinf_dask.models.model import Model
from opinf_dask.problems.problem import Problem
from opinf_dask.statistics import study
from opinf_dask.statistics.exact import FullOrder
from opinf_dask.statistics.folding import Job
from opinf_dask.statistics.inputs import Inputs
from opinf_dask.statistics.sampling import REPLICATES, Sampler
from opinf_dask.statistics.summaries import Shortlist, standard_error

# The verdicts on a sample. The last three are undecided.
_BELOW, _ABOVE, _JUST_BELOW, _JUST_ABOVE, _NO_VALUE = _VERDICTS = range(5)
# With fewer hits than this, the scatter between replicates says little.
_ENOUGH_HITS = 5 * REPLICATES


@dataclass(frozen=True, eq=False)
class _Comparison:
    answerer: Answerer
    sampler: Sampler
    reading: Reading
    threshold: float
    budget: int

    def __call__(self, start: int, stop: int) -> dict[str, Any]:
        state = self.answerer.answer(self.sampler.table(start, stop))
        (values,), (errors,) = study.assess(self.reading, state)
        distance = np.abs(values - self.threshold)
        verdicts = (values > self.threshold) + _JUST_BELOW * (distance < errors)
        verdicts[np.isnan(values)] = _NO_VALUE
        counts, replicate = np.zeros((REPLICATES, len(_VERDICTS)), int), np.empty(len(values))
        for k, part in self.sampler.replicates(start, stop):
            counts[k], replicate[part] = np.bincount(verdicts[part], minlength=len(_VERDICTS)), k
        undecided = np.flatnonzero(verdicts >= _JUST_BELOW) if self.budget else slice(0)
        columns = replicate, verdicts, values, errors, state.table
        rows = np.column_stack([column[undecided] for column in columns])
        # A sample without a value has a key of NaN, which sorts last.
        closest = Shortlist.of(self.budget, distance[undecided] / errors[undecided], rows)
        return {"counts": counts, "closest": closest, "tally": study.tally(state.status)}


def exceedance(
    model: Model,
    distributions: Mapping[str, Any],
    output: Any,
    threshold: float,
    *,
    samples: int = 2**16,
    seed: int = 0,
    method: str = "sobol",
    correlation: Any = None,
    confidence: float = 0.95,
    problem: Problem | None = None,
    max_solves: int = 0,
    progress: bool | None = None,
) -> xr.Dataset:
    """The probability that an output is above a threshold, with a confidence interval.

    A sample is undecided if it is nearer the threshold than the model's estimated error, or if the
    model fails there. The interval allows for all of those falling on either side.

    Parameters
    ----------
    model
        From `fit`, `train` or `load_model`.
    distributions, samples, seed, method, correlation
        As for `propagate`.
    output
        An output that is one number.
    threshold
        The value to exceed.
    confidence
        The level of the intervals.
    problem, max_solves
        The model's own problem, and how many undecided samples to solve with it, closest first.
    progress
        Whether to draw a bar. By default it is drawn in a terminal or a notebook.

    Returns
    -------
    xarray.Dataset
        ``probability``, and its ``interval`` along ``bound`` (``low``, ``high``).
        ``sampling_interval`` is what that would be if the model were exact. ``hits``,
        ``undecided``, ``solved``, ``overturned``, ``failed`` and ``outside`` count samples, beside
        ``outside_probability``.

    Warns
    -----
    OpInfWarning
        If samples fail, the distributions reach outside the trained domain, or the full solves
        show that the error estimate is too small.
    """
    study.require_model(model)
    inputs = Inputs.of(distributions, correlation, model.parameters)
    sampler, confidence = (
        Sampler.of(inputs, samples, method, seed),
        fraction(confidence, "confidence"),
    )
    if not isinstance(threshold, Real) or not math.isfinite(threshold):
        raise InputError(f"threshold must be one finite number, not {threshold!r}.")
    budget = 0 if max_solves == 0 else positive_integer(max_solves, "max_solves, unless 0,")
    if budget and problem is None:
        raise InputError("max_solves needs the equation to solve. Pass problem= as well.")
    output, reading = study.bind_one(model, output)
    full = None if problem is None else FullOrder.of(problem, model, output)

    work = _Comparison(model.answerer, sampler, reading, float(threshold), budget)
    cost = study.point_cost(model.answerer, [reading])
    kept = budget * (len(model.parameters) + 5) + REPLICATES * len(_VERDICTS)
    summary = Job(work, sampler.samples, cost, kept).run("sampling", progress)
    counts, closest = summary["counts"], summary["closest"].rows
    solved = overturned = 0
    if full is not None and len(closest):
        solved, overturned = _settle(counts, closest, full, work.threshold, progress)

    counters = study.account(model, sampler, *summary["tally"])
    hits, valued = counts[:, [_ABOVE, _JUST_ABOVE]].sum(axis=1), counts[:, :_NO_VALUE].sum(axis=1)
    study.require_values(reading.attrs["long_name"], valued.sum(), sampler.samples)
    sizes, undecided = counts.sum(axis=1), counts[:, _JUST_BELOW:].sum(axis=1)
    low, _ = _interval(counts[:, _ABOVE], sizes, confidence, sampler.independent)
    _, high = _interval(counts[:, _ABOVE] + undecided, sizes, confidence, sampler.independent)
    sampling = _interval(hits, valued, confidence, sampler.independent)
    level = {"units": "1", "confidence": confidence}
    variables = {
        "probability": study.scalar(
            hits.sum() / valued.sum(),
            f"probability that the {reading.attrs['long_name']} exceeds {threshold:g}",
        ),
        "interval": xr.Variable(
            "bound",
            [min(low, sampling[0]), max(high, sampling[1])],
            {"long_name": "confidence interval, allowing for undecided samples"} | level,
        ),
        "sampling_interval": xr.Variable(
            "bound", list(sampling), {"long_name": "confidence interval of sampling alone"} | level
        ),
        "hits": study.scalar(hits.sum(), "samples above the threshold"),
        "undecided": study.scalar(undecided.sum(), "samples too close to call, or failed"),
        "solved": study.scalar(solved, "samples decided by a full solve"),
        "overturned": study.scalar(overturned, "samples that a full solve put on the other side"),
    }
    coords = {
        "bound": study.labels("bound", ("low", "high")),
        "threshold": xr.Variable((), work.threshold, dict(reading.attrs)),
    }
    return xr.Dataset(variables | counters, coords, model.provenance | sampler.attrs)


def _settle(
    counts: Any, closest: Array, full: FullOrder, threshold: float, progress: bool | None
) -> tuple[int, int]:
    """Solve at full order and correct `counts`. Returns how many were solved, and overturned."""
    exact, causes = full(closest[:, 4:], progress)
    if causes:
        study.warn(
            f"{len(causes)} of the full solves failed, and leave their samples undecided. "
            f"The first: {causes[0]}",
            depth=1,
        )
    solved = ~np.isnan(exact)
    (replicates, before), (values, errors) = (
        closest[solved, :2].T.astype(int),
        closest[solved, 2:4].T,
    )
    above = exact[solved] > threshold
    np.subtract.at(counts, (replicates, before), 1)
    np.add.at(counts, (replicates, np.where(above, _ABOVE, _BELOW)), 1)
    if beyond := np.count_nonzero(np.abs(exact[solved] - values) > errors):
        study.warn(
            f"At {beyond} of {len(values)} full solves the model is further off than it estimates, "
            "so the interval may be too narrow. Train it to a smaller tolerance.",
            depth=1,
        )
    return len(values), int(np.count_nonzero(before == np.where(above, _JUST_BELOW, _JUST_ABOVE)))


def _interval(hits: Any, sizes: Any, confidence: float, independent: bool) -> tuple[float, float]:
    """Clopper and Pearson's interval, or Student's over the replicates of a stratified design."""
    k, n, tail = int(hits.sum()), int(sizes.sum()), (1 - confidence) / 2
    hits, sizes = hits[sizes > 0], sizes[sizes > 0]
    if independent or min(k, n - k) < _ENOUGH_HITS or len(sizes) < 2:
        low = stats.beta.ppf(tail, k, n - k + 1) if k else 0.0
        return low, stats.beta.isf(tail, k + 1, n - k) if k < n else 1.0
    error = standard_error(sizes, (hits / sizes)[:, None]).item()
    # Replicates that all agree can still miss a few hits between them.
    reach = math.hypot(stats.t.isf(tail, len(sizes) - 1) * error, math.log(tail) / n)
    return max(k / n - reach, 0.0), min(k / n + reach, 1.0)
