"""The probability that an output exceeds a threshold."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr
from scipy import stats

from opinf_dask.common.arrays import Array, slices
from opinf_dask.common.checks import fraction, positive_integer
from opinf_dask.common.status import MISSING, UNSTABLE, with_undefined
from opinf_dask.errors import InputError, warn
from opinf_dask.models.advice import suggest_emulator
from opinf_dask.models.exact import solve_work
from opinf_dask.models.interface import OnlineSolver, OutputFunctional
from opinf_dask.models.kinds import as_model
from opinf_dask.models.model import Model
from opinf_dask.outputs.poles import LARGEST, SecondMoments
from opinf_dask.problems.coupled_lyapunov import CoupledLyapunov
from opinf_dask.problems.problem import Problem
from opinf_dask.statistics import accounts, study
from opinf_dask.statistics.accounts import FlagCounts
from opinf_dask.statistics.digits import Digits
from opinf_dask.statistics.folding import Job, Summary
from opinf_dask.statistics.full_order import FullOrder
from opinf_dask.statistics.inputs import Inputs
from opinf_dask.statistics.sampling import REPLICATES, Sampler
from opinf_dask.statistics.summaries import SmallestRows, standard_error
from opinf_dask.sweeps.blocks import block_points

# The verdicts on a sample. The last four are undecided, and the last two have no value.
_BELOW, _ABOVE, _JUST_BELOW, _JUST_ABOVE, _FAILED, _UNSTABLE = _VERDICTS = range(6)
# Student's interval needs nearly normal counts, for which the usual rule is five hits each.
_ENOUGH_HITS = 5 * REPLICATES
# The operations that a test of stability may take: a few tenths of a second.
_CHECKING_WORK = 2e9


@dataclass(frozen=True, eq=False)
class _Comparison:
    solver: OnlineSolver
    sampler: Sampler
    functional: OutputFunctional
    threshold: float
    budget: int
    #: For an emulator, the solver and the functional of its source.
    source: tuple[OnlineSolver, OutputFunctional] | None

    def _ask_source(self, table: Array, values: Array, errors: Array) -> int:
        """Replace the undecided values and errors by the source's, and count them."""
        if self.source is None:
            return 0
        solver, functional = self.source
        close = np.flatnonzero(np.abs(values - self.threshold) < errors)
        size = block_points(study.point_cost(solver, [functional]))
        for rows in (close[part] for part in slices(len(close), size)):
            (values[rows],), (errors[rows],) = study.assess(functional, solver.answer(table[rows]))
        return len(close)

    def __call__(self, start: int, stop: int) -> Summary:
        answers = self.solver.answer(self.sampler.table(start, stop))
        (values,), (errors,) = study.assess(self.functional, answers)
        settled = self._ask_source(answers.table, values, errors)
        distance = np.abs(values - self.threshold)
        verdicts = (values > self.threshold) + _JUST_BELOW * (distance < errors)
        unstable, missing = answers.status & UNSTABLE > 0, np.isnan(values)
        verdicts[missing] = _FAILED
        verdicts[missing & unstable] = _ABOVE if self.functional.grows else _UNSTABLE
        counts, replicate = np.zeros((REPLICATES, len(_VERDICTS)), int), np.empty(len(values))
        for k, part in self.sampler.replicates(start, stop):
            counts[k], replicate[part] = np.bincount(verdicts[part], minlength=len(_VERDICTS)), k
        undecided = np.flatnonzero((verdicts >= _JUST_BELOW) & (verdicts <= _FAILED))
        columns = replicate, verdicts, values, errors, unstable, answers.table
        rows = np.column_stack([column[undecided] for column in columns])
        # A sample without a value has a key of NaN, which sorts last.
        closest = SmallestRows.of(self.budget, distance[undecided] / errors[undecided], rows)
        return {
            "counts": counts,
            "closest": closest,
            "flags": FlagCounts.of(with_undefined(answers.status, [values])),
            "settled": settled,
            "digits": Digits.of(values, errors, answers.status),
        }


def exceedance(
    model: Model | Problem,
    distributions: Mapping[str, object],
    output: object = None,
    threshold: float | None = None,
    *,
    samples: int = 2**16,
    seed: int = 0,
    method: str = "sobol",
    correlation: object = None,
    confidence: float = 0.95,
    problem: Problem | None = None,
    max_solves: int = 0,
    progress: bool | None = None,
) -> xr.Dataset:
    """The probability that an output is above a threshold, with a confidence interval.

    A sample is undecided if it is nearer the threshold than the output's estimated error, or if
    the model fails there. The interval allows for all of those falling on either side. It is
    Clopper and Pearson's for ``"random"``, and with fewer than 160 hits or misses. Otherwise it is
    Student's over the 32 designs. An emulator first hands its undecided samples to its source,
    and counts them in ``settled``.

    Where the system is unstable, an output that grows without bound toward instability exceeds
    every threshold. A margin of stability is compared as usual, and any other output is undecided.

    Parameters
    ----------
    model
        From `fit`, `train` or `load_model`. Or a problem, which is then solved at each point.
    distributions, samples, seed, method, correlation
        As for `propagate`.
    output
        An output that is one number, or the name of one that the model was trained for. By default
        the only such one.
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
        ``undecided``, ``solved``, ``overturned``, ``failed``, ``unstable`` and ``outside`` count
        samples, beside ``outside_probability``.

    Warns
    -----
    OpInfWarning
        As `propagate` does, and if the full solves show that the error estimate is too small.

    Examples
    --------
    >>> from scipy import stats
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k"]], Q=[[2]], parameters={"k": (1, 4)})  # X = 1/k
    >>> inputs = {"k": stats.uniform(1, 1)}
    >>> risk = od.exceedance(problem, inputs, od.outputs.Trace(), 0.8, samples=1024)
    >>> round(float(risk.probability), 2)
    0.25
    """
    model = as_model(model)
    inputs = Inputs.of(distributions, correlation, model.parameters)
    sampler = Sampler.of(inputs, samples, method, seed)
    confidence = fraction(confidence, "confidence")
    if not isinstance(threshold, Real) or not math.isfinite(threshold):
        raise InputError(f"threshold must be one finite number, not {threshold!r}.")
    budget = 0 if max_solves == 0 else positive_integer(max_solves, "max_solves, unless 0,")
    if budget and problem is None and model.trained:
        raise InputError("max_solves needs the equation to solve. Pass problem= as well.")
    what, output, functional = study.bind_one(model, output)
    full = None if problem is None else FullOrder.of(problem, model, output, functional.grows)

    suggest_emulator(model, sampler.samples)
    source = None
    if model.source is not model:
        source = model.source.solver, model.source.functional(output)
    solver = model.solver.for_points(sampler.samples)
    work = _Comparison(solver, sampler, functional, float(threshold), budget, source)
    cost = study.point_cost(model.solver, [functional])
    kept = budget * (len(model.parameters) + 6) + REPLICATES * len(_VERDICTS)
    summary = Job(work, sampler.samples, cost, kept).run("sampling", progress)
    counts, closest = summary["counts"], summary["closest"].rows
    flags, solved, overturned = summary["flags"], 0, 0
    if full is not None and len(closest):
        solved, overturned, more = _settle(counts, closest, full, work.threshold, progress)
        flags = flags._replace(unstable=flags.unstable + more)

    counters = accounts.counters(model, sampler, flags)
    hits, valued = counts[:, [_ABOVE, _JUST_ABOVE]].sum(axis=1), counts[:, :_FAILED].sum(axis=1)
    failed, lost = counts[:, _FAILED:].sum(axis=0)
    accounts.require_values(what, valued.sum(), sampler.samples, lost)
    if failed:
        warn(accounts.failure([what], failed, sampler.samples))
    if lost:
        warn(
            f"The system is unstable at {lost:,} of {sampler.samples:,} samples, where {what!r} "
            "does not exist. They are undecided: the probability describes the stable samples "
            "only, and the interval allows for the others on either side."
        )
    _warn_if_unstable(model, sampler)
    attrs = accounts.digit_attrs(model, what, summary["digits"], sampler.samples)
    if flags.unstable:
        attrs |= {"unstable": int(lost), "unbounded": int(functional.grows)}
    sizes, undecided = counts.sum(axis=1), counts[:, _JUST_BELOW:].sum(axis=1)
    low, _ = _interval(counts[:, _ABOVE], sizes, confidence, sampler.independent)
    _, high = _interval(counts[:, _ABOVE] + undecided, sizes, confidence, sampler.independent)
    sampling = _interval(hits, valued, confidence, sampler.independent)
    level = {"units": "1", "confidence": confidence}
    variables = {
        "probability": study.scalar(
            hits.sum() / valued.sum(),
            f"probability that the {functional.attrs['long_name']} exceeds {threshold:g}",
            **attrs,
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
        "undecided": study.scalar(undecided.sum(), "samples too close to call, or without a value"),
        "solved": study.scalar(solved, "samples decided by a full solve"),
        "overturned": study.scalar(overturned, "samples that a full solve put on the other side"),
    }
    if model.source is not model:
        variables["settled"] = study.scalar(summary["settled"], "samples compared by the source")
    coords = {
        "bound": study.labels("bound", ("low", "high")),
        "threshold": xr.Variable((), work.threshold, dict(functional.attrs)),
    }
    return xr.Dataset(variables | counters, coords, model.provenance | sampler.attrs)


def _warn_if_unstable(model: Model, sampler: Sampler) -> None:
    """Test some samples for stability, if the equation has a solution at unstable points too."""
    problem = model.problem
    if problem is None or problem.flags_instability:
        return
    count = int(np.clip(_CHECKING_WORK / solve_work(problem), 2, sampler.samples))
    if isinstance(problem, CoupledLyapunov):
        if (moments := SecondMoments({}, problem, None)).size > LARGEST:
            return
        count = min(count, max(2, int(_CHECKING_WORK / 25 / moments.size**3)))
        table = sampler.table(0, count)
        table = table[moments.raw(table, table)[:, 0].real > 0]
        remedy = "StabilityMargin is negative at those samples."
    else:
        gramian = problem.holding(problem.matrices, model.parameters, gramian=True)
        table = sampler.table(0, count)
        table = table[gramian.unstable(table)]
        remedy = (
            "To count those samples as exceeding, pose a Gramian with controllability(A, Q=...) or "
            "observability(A, Q=...)."
        )
    if not len(table):
        return
    if unstable := np.count_nonzero(model.solver.answer(table).status & MISSING == 0):
        warn(
            f"The system is unstable at {unstable:,} of the {count:,} samples that were checked. "
            f"{type(problem).__name__}(...) has a solution there, which was compared as it is, but "
            f"it is no covariance. {remedy}"
        )


def _settle(
    counts: Array, closest: Array, full: FullOrder, threshold: float, progress: bool | None
) -> tuple[int, int, int]:
    """Solve at full order and correct `counts`.

    Returns how many samples were decided, were overturned, and proved unstable after all.
    """
    exact, unstable, causes = full(closest[:, 5:], progress)
    if causes:
        warn(
            f"{len(causes)} of the full solves failed, and leave their samples undecided. "
            f"The first: {causes[0]}"
        )
    solved = ~np.isnan(exact)
    replicates, before = closest[:, :2].T.astype(int)
    after = np.where(solved, np.where(exact > threshold, _ABOVE, _BELOW), before)
    after[unstable & ~solved] = _UNSTABLE
    np.subtract.at(counts, (replicates, before), 1)
    np.add.at(counts, (replicates, after), 1)
    values, errors = closest[solved, 2:4].T
    if beyond := np.count_nonzero(np.abs(exact[solved] - values) > errors):
        warn(
            f"At {beyond} of {len(values)} full solves the model is further off than it estimates, "
            "so the interval may be too narrow. Train it to a smaller tolerance."
        )
    overturned = solved & (before == np.where(after == _ABOVE, _JUST_BELOW, _JUST_ABOVE))
    return len(values), int(overturned.sum()), int(unstable.sum() - closest[solved, 4].sum())


def _interval(
    hits: Array, sizes: Array, confidence: float, independent: bool
) -> tuple[float, float]:
    """Student's interval over the replicates, or Clopper and Pearson's (Biometrika, 1934)."""
    k, n, tail = int(hits.sum()), int(sizes.sum()), (1 - confidence) / 2
    hits, sizes = hits[sizes > 0], sizes[sizes > 0]
    if independent or min(k, n - k) < _ENOUGH_HITS or len(sizes) < 2:
        low = stats.beta.ppf(tail, k, n - k + 1) if k else 0.0
        return low, stats.beta.isf(tail, k + 1, n - k) if k < n else 1.0
    error = standard_error(sizes, (hits / sizes)[:, None]).item()
    # Equal counts give a standard error of 0. The second term, as in the rule of three, keeps
    # the interval a few samples wide.
    radius = math.hypot(stats.t.isf(tail, len(sizes) - 1) * error, math.log(tail) / n)
    return max(k / n - radius, 0.0), min(k / n + radius, 1.0)
