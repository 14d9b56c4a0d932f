"""The statistics of outputs under uncertain parameters."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import numpy as np
import xarray as xr

from opinf_dask.common.arrays import Array
from opinf_dask.common.checks import fraction, readable_bytes
from opinf_dask.common.memory import memory_limit
from opinf_dask.common.status import with_undefined
from opinf_dask.errors import InputError, warn
from opinf_dask.models.advice import suggest_emulator
from opinf_dask.models.interface import OnlineSolver, OutputFunctional
from opinf_dask.models.kinds import as_model
from opinf_dask.models.model import Model
from opinf_dask.outputs.kinds import Matrix
from opinf_dask.problems.problem import Problem
from opinf_dask.statistics import accounts, study
from opinf_dask.statistics.accounts import FlagCounts, MissingValues
from opinf_dask.statistics.folding import Job, Summary, fold
from opinf_dask.statistics.inputs import Inputs
from opinf_dask.statistics.matrix_moments import Coordinates, MatrixOfAnySize
from opinf_dask.statistics.sampling import REPLICATES, Sampler
from opinf_dask.statistics.summaries import (
    BINS,
    Covariance,
    Maximum,
    Moments,
    QuantileSketch,
    bin_counts,
    bin_edges,
    error_factor,
    sketch_size,
    standard_error,
)
from opinf_dask.sweeps.fields import own_axes

# An output of more entries gets no quantiles, which take 300 kB for each.
_WIDEST = 1024
# The pilot sample, which places the bins, is cut short after about two seconds of one core.
_PILOT, _PILOT_WORK = 4096, 2e10


@dataclass(frozen=True, eq=False)
class _Propagation:
    """What a worker needs. Outputs that have histogram `edges` get quantiles too."""

    solver: OnlineSolver
    sampler: Sampler
    functionals: Mapping[str, OutputFunctional]
    levels: tuple[float, ...]
    edges: Mapping[str, Array]

    def __call__(self, start: int, stop: int) -> Summary:
        answers = self.solver.answer(self.sampler.table(start, stop))
        outputs: dict[str, Summary] = {}
        status = answers.status
        for name, functional in self.functionals.items():
            values, errors = study.assess(functional, answers)
            status = with_undefined(status, [values.T])
            good, shown = study.finite(values), (values, errors)
            parts = study.narrowed(good, self.sampler.replicates(start, stop))
            own = {k: self._summary(name, values[:, part], errors[:, part]) for k, part in parts}
            outputs[name] = {"replicates": own}
            if isinstance(functional, Coordinates):
                shown = np.ones((1, len(good))), answers.estimate()[None]
                if functional.directions and good.any():
                    outputs[name]["spread"] = Covariance.of(values[:, good], functional.directions)
            outputs[name]["missing"] = MissingValues.of(good, answers.status, *shown)
        return {"flags": FlagCounts.of(status), "outputs": outputs}

    def _summary(self, name: str, values: Array, errors: Array) -> Summary:
        summary = {
            "moments": Moments.of(values),
            "worst": Maximum(errors.max(axis=1)),
            "error": errors.sum(axis=1),
        }
        if not isinstance(self.functionals[name], Coordinates):
            summary["range"] = Maximum(np.array([-values.min(axis=1), values.max(axis=1)]))
        if name in self.edges:
            ordered = np.sort(values, axis=1)
            summary["histogram"] = np.array(list(map(bin_counts, ordered, self.edges[name])))
            if self.levels:
                summary["sketches"] = [QuantileSketch.of(row, self.levels) for row in ordered]
        return summary

    def pilot(self, names: Iterable[str], start: int, stop: int) -> Summary:
        """The values themselves, as tuples, which merge by joining."""
        answers = self.solver.answer(self.sampler.table(start, stop))
        return {name: (study.rows(self.functionals[name].values(answers)),) for name in names}


def propagate(
    model: Model | Problem,
    distributions: Mapping[str, object],
    outputs: object = None,
    samples: int = 2**16,
    seed: int = 0,
    *,
    method: str = "sobol",
    correlation: object = None,
    quantiles: Iterable[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    progress: bool | None = None,
) -> xr.Dataset:
    """The statistics of each output under uncertain parameters, in bounded memory.

    Parameters
    ----------
    model
        From `fit`, `train` or `load_model`. Or a problem, which is then solved at each point.
    distributions, samples, seed, method, correlation
        As for `draw`. The samples form 32 independent designs, which give the standard errors.
    outputs
        As for `sweep`. A complex one gets an axis ``part``. ``Matrix()`` has only a mean and a
        standard deviation, and is lazy above 256 MiB. A trained model never forms it at a point,
        but keeps the covariance of its coordinates. Its errors are those of the whole matrix, in
        the Frobenius norm.
    quantiles
        The probabilities of the quantiles to report.
    progress
        Whether to draw a bar. By default it is drawn in a terminal or a notebook.

    Returns
    -------
    xarray.Dataset
        Each output along ``statistic``: ``mean``, ``std``, ``min``, quantiles such as ``5%``,
        ``max``, the standard errors ``mean_se``, ``std_se``, ``5%_se`` and so on, and the model's
        estimated error on average and at worst, ``surrogate_error`` and ``surrogate_error_max``.
        ``NAME_histogram`` counts samples along ``bin``, with the centres in ``NAME_bin``.
        ``failed``, ``unstable`` and ``outside`` count samples, beside ``outside_probability``. An
        output's attribute ``samples`` counts those that have a value, and so enter its figures.

    Notes
    -----
    The standard errors of ``mean`` and ``std`` assume a finite second and fourth moment. That of a
    quantile with hardly any samples beyond it is infinite. Quantiles come from a few hundred order
    statistics, so heavy tails and tiny spreads cost no accuracy. At a gap in the distribution, a
    level can be missed by a twelfth of the standard error of one block of up to 32,768 samples.

    Up to 4,096 samples place the bins, and the two end bins take in everything beyond them. An
    output of more than 1,024 entries gets neither quantiles nor a histogram. With a correlation,
    ``outside_probability`` is an upper bound. With ``"random"`` the points are those of `draw`.

    Warns
    -----
    OpInfWarning
        If samples fail or are unstable, an output has no correct digit at some, or the
        distributions reach outside the trained domain.

    Examples
    --------
    >>> from scipy import stats
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k"]], Q=[[2]], parameters={"k": (1, 4)})  # X = 1/k
    >>> inputs = {"k": stats.uniform(1, 1)}
    >>> result = od.propagate(problem, inputs, od.outputs.Trace(), samples=1024)
    >>> round(float(result.trace.sel(statistic="mean")), 2)  # log 2
    0.69
    """
    model = as_model(model)
    inputs = Inputs.of(distributions, correlation, model.parameters)
    sampler, levels = Sampler.of(inputs, samples, method, seed), _levels(quantiles)
    named = study.chosen(model, outputs)
    if any(isinstance(output, Matrix) for output in named.values()):
        model = model.source  # an emulator would ask it at every point
    else:
        suggest_emulator(model, sampler.samples)
    for name, o in named.items():
        if type(o) is Matrix and model.decoder is not None:
            named[name] = MatrixOfAnySize(units=o.units, long_name=o.long_name)
    bound = study.bind_many(model, named, ("statistic", "bin"), ("histogram", "bin"))
    functionals = {n: Coordinates.of(model, r) if r.is_whole else r for n, r in bound.items()}
    solver = model.solver.for_points(sampler.samples)
    work, summary = _run(solver, sampler, functionals, levels, progress)

    percents = list(map(_percent, levels))
    names = ["mean", "std", "min", *percents, "max"]
    names += [f"{name}_se" for name in ("mean", "std", *percents)]
    names += ["surrogate_error", "surrogate_error_max"]
    variables = {}
    coords = {"statistic": study.labels("statistic", names)} | own_axes(bound.values())
    counters = accounts.counters(model, sampler, summary["flags"], [*named, *coords])
    caveats = accounts.report(model, bound, summary["outputs"], sampler.samples)
    for name, functional in bound.items():
        own = summary["outputs"][name]
        attrs = {**functional.attrs, **caveats[name]}
        total = fold(replicates := list(own["replicates"].values()))
        found = _statistics(replicates, total, sampler.independent)
        if isinstance(matrix := functionals[name], Coordinates):
            recipes = _recipes(matrix, found, replicates, own.get("spread"), sampler.independent)
            data = matrix.statistics(recipes, names)
        else:
            absent = np.full(functional.shape, np.nan)
            data = np.array([found.get(n, absent).reshape(functional.shape) for n in names])
        variables[name] = xr.Variable(("statistic", *functional.dims), data, attrs)
        if name in work.edges:
            pair = _histogram(functional, total["histogram"], work.edges[name])
            variables[f"{name}_histogram"], coords[f"{name}_bin"] = pair
    return xr.Dataset(variables | counters, coords, model.provenance | sampler.attrs)


def _percent(level: float) -> str:
    return f"{100 * level:.12g}%"


def _levels(quantiles: object) -> tuple[float, ...]:
    if isinstance(quantiles, Real):
        quantiles = [quantiles]
    if not isinstance(quantiles, Iterable):
        raise InputError(f"quantiles must be a list such as [0.05, 0.95], not {quantiles!r}.")
    levels = sorted(fraction(level, "Each quantile") for level in quantiles)
    return tuple({_percent(level): level for level in levels}.values())


def _run(
    solver: OnlineSolver,
    sampler: Sampler,
    functionals: Mapping[str, OutputFunctional],
    levels: tuple[float, ...],
    progress: bool | None,
) -> tuple[_Propagation, Summary]:
    """A short pass that places the histograms' bins, and then the pass over all samples."""
    narrow, kept, held = [], 0, 0
    for name, functional in functionals.items():
        width = math.prod(functional.shape)
        held += 2 * width if isinstance(functional, Coordinates) else 6 * width
        if isinstance(functional, Coordinates):
            kept += width * functional.directions
        elif width <= _WIDEST:
            narrow.append(name)
            kept += width * (2 * sketch_size(levels) + BINS)
        elif levels:
            warn(
                f"The output {name!r} has over {_WIDEST} entries, so it gets no quantiles and no "
                "histogram. Pick entries with outputs.Linear, or pass quantiles=()."
            )
    if (needed := 8 * held * 2 * REPLICATES) > memory_limit() / 2:
        raise InputError(
            f"The statistics of every entry of these outputs need about {readable_bytes(needed)}. "
            "Pick entries with outputs.Entry or outputs.Linear, or train a model for Matrix()."
        )
    work = _Propagation(solver, sampler, functionals, levels, {})
    cost, edges = study.point_cost(solver, functionals.values()), {}
    if narrow:
        count = min(sampler.samples, int(np.clip(_PILOT_WORK / solver.work, 32, _PILOT)))
        pilot = Job(partial(work.pilot, narrow), count, cost).run("placing bins", False)
        for name, parts in pilot.items():
            good = study.finite(values := np.concatenate(parts, axis=1))
            values = values[:, good] if good.any() else np.zeros_like(values)
            edges[name] = bin_edges(values, functionals[name].grows and not good.all())
    work = replace(work, edges=edges)
    return work, Job(work, sampler.samples, cost, kept + held).run("propagating", progress)


def _means(replicates: list[Summary]) -> tuple[list[int], Array]:
    parts = [replicate["moments"] for replicate in replicates]
    return [part.count for part in parts], np.array([part.mean for part in parts])


def _statistics(replicates: list[Summary], total: Summary, independent: bool) -> dict[str, Array]:
    whole, parts = total["moments"], [replicate["moments"] for replicate in replicates]
    counts, means = _means(replicates)
    if independent:
        mean_se = np.sqrt(whole.squares / (whole.count * (whole.count - 1.0)))
    else:
        mean_se = standard_error(counts, means)
    # Unbiased for any design. For independent points it is the usual division by N − 1.
    std = np.sqrt(whole.squares / whole.count + np.nan_to_num(mean_se) ** 2)
    variances = np.array([part.squares / part.count for part in parts]) + (means - whole.mean) ** 2
    scale = np.where(std > 0, std, 1)
    found = {
        "mean": whole.mean,
        "std": std,
        "mean_se": mean_se,
        "std_se": standard_error(counts, variances / scale) / 2,
        "surrogate_error": total["error"] / whole.count,
        "surrogate_error_max": total["worst"].value,
    }
    if "range" in total:
        found |= {"min": -total["range"].value[0], "max": total["range"].value[1]}
    if sketches := total.get("sketches"):
        by_entry = zip(*(replicate["sketches"] for replicate in replicates), strict=True)
        values, errors = np.array(list(map(_quantiles, sketches, by_entry))).transpose(1, 2, 0)
        for level, value, error in zip(sketches[0].levels, values, errors, strict=True):
            found |= {_percent(level): value, f"{_percent(level)}_se": error}
    return found


def _quantiles(whole: QuantileSketch, parts: Iterable[QuantileSketch]) -> tuple[Array, Array]:
    """Quantiles F⁻¹(q) and their errors (F⁻¹(q + 2s) − F⁻¹(q − 2s)) / 4 (Woodruff, JASA, 1952).

    s is the standard error of the share of samples below the quantile.
    """
    levels = np.array(whole.levels)
    values = whole.quantile(levels)
    counts, shares = zip(*((p.count, p.below(values) / p.count) for p in parts), strict=True)
    reach = 2 * np.hypot(standard_error(counts, np.array(shares)), 1 / whole.count)
    errors = (whole.quantile(levels + reach) - whole.quantile(levels - reach)) / 4
    # A quantile this near the last sample may lie anywhere beyond it.
    return values, np.where(reach < np.minimum(levels, 1 - levels), errors, np.inf)


def _recipes(
    matrix: Coordinates,
    found: Mapping[str, Array],
    replicates: list[Summary],
    spread: Covariance | None,
    independent: bool,
) -> dict[str, Array]:
    """See `Coordinates.statistics`. Without a `spread`, the coordinates are entries of X."""
    recipes = {name: found[name] for name in ("mean", "std", "mean_se")}
    recipes |= {name: found[name][0] for name in ("surrogate_error", "surrogate_error_max")}
    if spread is None:
        return recipes
    rows = spread.rows / math.sqrt(spread.count)
    noise = rows / math.sqrt(spread.count - 1) if independent else error_factor(*_means(replicates))
    recipes["std"] = np.asarray(np.linalg.qr(np.vstack([rows, np.nan_to_num(noise)]), mode="r"))
    recipes["mean_se"] = np.asarray(np.linalg.qr(noise, mode="r"))
    # The directions that were not kept can lower an entry's deviation by this much.
    recipes["surrogate_error_max"] += matrix.stretch() * math.sqrt(spread.lost / spread.count)
    return recipes


def _histogram(
    functional: OutputFunctional, counts: Array, edges: Array
) -> tuple[xr.Variable, xr.Variable]:
    dims, shape = ("bin", *functional.dims), (BINS, *functional.shape)
    attrs = {
        "long_name": "samples",
        "units": "1",
        "comment": "The first and the last bin hold everything beyond them.",
    }
    centres = (edges[:, :-1] + edges[:, 1:]) / 2
    return (
        xr.Variable(dims, counts.T.reshape(shape), attrs),
        xr.Variable(dims, centres.T.reshape(shape), dict(functional.attrs)),
    )
