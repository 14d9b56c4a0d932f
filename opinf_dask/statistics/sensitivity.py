"""Sobol indices: the share of an output's variance that each parameter explains."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import stats

from opinf_dask.common.arrays import Array
from opinf_dask.common.checks import fraction, readable_bytes
from opinf_dask.common.memory import memory_limit
from opinf_dask.common.status import with_undefined
from opinf_dask.errors import InputError, warn
from opinf_dask.models.advice import suggest_emulator
from opinf_dask.models.interface import OnlineSolver, OutputFunctional
from opinf_dask.models.kinds import as_model
from opinf_dask.models.model import Model
from opinf_dask.problems.problem import Problem
from opinf_dask.statistics import accounts, study
from opinf_dask.statistics.accounts import FlagCounts, MissingValues
from opinf_dask.statistics.digits import RETRAIN
from opinf_dask.statistics.folding import Job, Summary
from opinf_dask.statistics.inputs import Inputs
from opinf_dask.statistics.sampling import REPLICATES, Sampler
from opinf_dask.sweeps.fields import own_axes

#: An error of this share of the standard deviation can make up 1% of the variance, and warns.
DOUBTFUL = 0.1
_CONSTANT = 1e-6  # an output that varies by more than this share of its mean is never constant
# In twice the dimensions, a few long Sobol designs are much more accurate than many short ones.
_SOBOL_REPLICATES = 8


@dataclass(frozen=True, eq=False)
class _Sums:
    """Sums over pairs of points, with an entry of the output along each last axis.

    The output is a and b at the two points, measured from `centre`, and changes by Δᵢ where the
    first point takes parameter i from the second.

    Attributes
    ----------
    plain
        Of (a + b)/2, of (a² + b²)/2 and of the model's squared error.
    changes
        Of Δᵢ, of b Δᵢ and of Δᵢ²/2.
    """

    count: int
    centre: Array
    plain: Array
    changes: Array

    @classmethod
    def of(cls, values: Array, errors: Array) -> _Sums:
        centre = values[0].mean(axis=-1)
        a, b = values[:2] - centre[:, None]
        steps = values[2:] - values[0]
        plain = [(a + b).sum(-1) / 2, (np.vecdot(a, a) + np.vecdot(b, b)) / 2, (errors**2).sum(-1)]
        changes = [steps.sum(-1), np.vecdot(steps, b), np.vecdot(steps, steps) / 2]
        return cls(a.shape[-1], centre, np.array(plain), np.array(changes))

    def around(self, centre: Array) -> _Sums:
        step, plain, changes = self.centre - centre, self.plain.copy(), self.changes.copy()
        plain[1] += step * (2 * plain[0] + self.count * step)
        plain[0] += self.count * step
        changes[1] += step * changes[0]
        return _Sums(self.count, centre, plain, changes)

    def __add__(self, other: _Sums) -> _Sums:
        other = other.around(self.centre)
        plain, changes = self.plain + other.plain, self.changes + other.changes
        return _Sums(self.count + other.count, self.centre, plain, changes)

    def __neg__(self) -> _Sums:
        return _Sums(-self.count, self.centre, -self.plain, -self.changes)

    @property
    def variance(self) -> Array:
        return self.plain[1] / self.count - (self.plain[0] / self.count) ** 2

    @property
    def indices(self) -> Array:
        """First order, mean((b − m) Δᵢ) / V, and total, mean(Δᵢ²) / 2V, for mean m and variance V.

        The estimators are those of Saltelli et al. (Comput. Phys. Commun., 2010) and Jansen (1999).
        """
        centred = self.around(self.centre + self.plain[0] / self.count)
        return centred.changes[1:] / centred.plain[1]


@dataclass(frozen=True, eq=False)
class _PickFreeze:
    """Evaluates pairs of points, and the first of each with one parameter from the second."""

    solver: OnlineSolver
    sampler: Sampler
    functionals: Mapping[str, OutputFunctional]

    def __call__(self, start: int, stop: int) -> Summary:
        inputs = self.sampler.inputs
        first, second = map(inputs, np.split(self.sampler.unit(start, stop), 2))
        answers = self.solver.answer(first.T)
        status = answers.status.copy()
        values, errors = {}, {}
        for name, functional in self.functionals.items():
            own, errors[name] = study.assess(functional, answers)
            values[name] = [own]
        picks = np.eye(len(first), dtype=bool)[list(inputs.varying), :, None]
        for pick in [True, *picks]:
            answers = self.solver.answer(np.where(pick, second, first).T)
            status |= answers.status
            for name, functional in self.functionals.items():
                values[name].append(study.rows(functional.values(answers)))
        outputs = {}
        for name in self.functionals:
            stacked = np.array(values.pop(name))
            good, status = study.finite(stacked), with_undefined(status, [stacked.T])
            parts = study.narrowed(good, self.sampler.replicates(start, stop))
            outputs[name] = {
                "sums": {k: _Sums.of(stacked[..., i], errors[name][:, i]) for k, i in parts},
                "missing": MissingValues.of(good, status, stacked[0], errors[name]),
            }
        return {"flags": FlagCounts.of(status), "outputs": outputs}


def sobol(
    model: Model | Problem,
    distributions: Mapping[str, object],
    outputs: object = None,
    samples: int = 2**16,
    seed: int = 0,
    *,
    method: str = "sobol",
    correlation: object = None,
    confidence: float = 0.95,
    progress: bool | None = None,
) -> xr.Dataset:
    """First-order and total Sobol indices of each output, in bounded memory.

    The estimators are Saltelli's, taken about the mean, and Jansen's, and can fall slightly outside
    0 to 1. The intervals are a jackknife over 32 independent designs, or 8 of Sobol points. A fixed
    parameter has the indices 0, and an output that does not vary has NaN.

    Parameters
    ----------
    model
        From `fit`, `train` or `load_model`. Or a problem, which is then solved at each point.
    distributions, outputs, seed, method
        As for `propagate`.
    samples
        The number of base samples. With d uncertain parameters, each takes d + 2 evaluations.
    correlation
        Refused if it correlates any parameters: the indices are defined for independent ones.
    confidence
        The level of the intervals.
    progress
        Whether to draw a bar. By default it is drawn in a terminal or a notebook.

    Returns
    -------
    xarray.Dataset
        Each output's indices along ``order`` (``first``, ``total``) and ``parameter``, and their
        ``NAME_interval``, also along ``bound`` (``low``, ``high``). ``NAME_surrogate_error`` is the
        model's estimated error over the output's standard deviation. ``failed``, ``unstable`` and
        ``outside`` count base samples, beside ``outside_probability``. A base sample is left out
        if the output has no value at any of its evaluations.

    Warns
    -----
    OpInfWarning
        As `propagate` does, and if an output varies little more than the model's error.

    Examples
    --------
    >>> from scipy import stats
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-a", 0], [0, "-b"]], Q=[[2, 0], [0, 4]])  # trace X = 1/a + 2/b
    >>> inputs = {"a": stats.uniform(1, 1), "b": stats.uniform(1, 1)}
    >>> indices = od.sobol(problem, inputs, od.outputs.Trace(), samples=1024)
    >>> indices.trace.sel(order="total").values.round(1)
    array([0.2, 0.8])
    """
    model = as_model(model)
    inputs = Inputs.of(distributions, correlation, model.parameters)
    if inputs.correlation is not None:
        raise InputError(
            "Sobol indices need independent parameters. Where they are correlated, the variance "
            "does not split into a share for each, and the estimators would mix values that never "
            "occur together. Rewrite the problem in independent parameters, or use propagate."
        )
    designs = _SOBOL_REPLICATES if method == "sobol" else REPLICATES
    sampler = Sampler.of(inputs, samples, method, seed, designs, copies=2)
    confidence = fraction(confidence, "confidence")
    dims = ("order", "parameter", "bound")
    bound = study.bind_many(
        model, study.chosen(model, outputs), dims, ("interval", "surrogate_error")
    )
    held = (len(inputs.varying) + 2) * sum(math.prod(e.shape) for e in bound.values())
    if (needed := 8 * 3 * held * 4 * REPLICATES) > memory_limit() / 2:
        raise InputError(
            f"The indices of every entry of these outputs need about {readable_bytes(needed)}. "
            "Pick entries with outputs.Entry or outputs.Linear."
        )
    suggest_emulator(model, evaluations := sampler.samples * (len(inputs.varying) + 2))
    cost = max(study.point_cost(model.solver, bound.values()), held)
    solver = model.solver.for_points(evaluations)
    job = Job(_PickFreeze(solver, sampler, bound), sampler.samples, cost, 3 * held)
    summary = job.run("sampling", progress)

    variables: dict[str, xr.Variable] = {}
    coords = {
        "order": study.labels("order", ("first", "total")),
        "parameter": study.labels("parameter", model.parameters),
        "bound": study.labels("bound", ("low", "high")),
    } | own_axes(bound.values())
    counters = accounts.counters(model, sampler, summary["flags"], [*bound, *coords])
    caveats = accounts.report(model, bound, summary["outputs"], sampler.samples)
    for name, functional in bound.items():
        own = summary["outputs"][name]
        with np.errstate(all="ignore"):
            variables |= _variables(
                name, functional, list(own["sums"].values()), inputs, confidence, model.trained
            )
        variables[name].attrs |= caveats[name]
    return xr.Dataset(variables | counters, coords, model.provenance | sampler.attrs)


def _variables(
    name: str,
    functional: OutputFunctional,
    replicates: list[_Sums],
    inputs: Inputs,
    confidence: float,
    trained: bool,
) -> dict[str, xr.Variable]:
    whole, count = sum(replicates[1:], replicates[0]), len(replicates)
    jackknife = np.array([(whole + -part).indices for part in replicates])
    quantile = stats.t.isf((1 - confidence) / 2, count - 1)
    # The indices of a fixed parameter stay exactly 0.
    indices, radius = np.zeros((2, 2, len(inputs.marginals), len(whole.centre)))
    indices[:, inputs.varying] = whole.indices
    radius[:, inputs.varying] = quantile * np.sqrt((count - 1) * jackknife.var(axis=0))
    # What varies only by rounding has no indices. The error of exact solves is rounding too,
    # but a trained model's may hide a true variation.
    noise = np.minimum(np.sqrt(whole.plain[2] / whole.count) * 2, _CONSTANT * np.abs(whole.centre))
    noise = np.maximum(0 if trained else noise, 4 * np.spacing(np.abs(whole.centre)))
    constant = ~(whole.variance > noise**2)
    indices[..., constant] = np.nan
    error_ratio = np.where(constant, np.inf, np.sqrt(whole.plain[2] / whole.count / whole.variance))
    if constant.all():
        warn(f"The output {name!r} does not vary, so its indices are NaN.")
    elif doubtful := np.count_nonzero(error_ratio[~constant] > DOUBTFUL):
        advice = f" {RETRAIN}" * trained
        where = f" in {doubtful} of its {len(error_ratio)} entries" if functional.dims else ""
        warn(
            f"The model's estimated error is over {DOUBTFUL:.0%} of the standard deviation of "
            f"{name!r}{where}, so the indices may describe that error.{advice}"
        )
    what, dims = functional.attrs["long_name"], ("order", "parameter", *functional.dims)
    indices, radius = (a.reshape(*a.shape[:2], *functional.shape) for a in (indices, radius))
    return {
        name: xr.Variable(dims, indices, {"long_name": f"Sobol index of the {what}", "units": "1"}),
        f"{name}_interval": xr.Variable(
            ("bound", *dims),
            np.array([indices - radius, indices + radius]),
            {"long_name": "confidence interval", "units": "1", "confidence": confidence},
        ),
        f"{name}_surrogate_error": xr.Variable(
            dims[2:],
            error_ratio.reshape(functional.shape),
            {"long_name": "estimated error over the standard deviation", "units": "1"},
        ),
    }
