"""The statistics of outputs under uncertain parameters."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from opinf_dask.common.arrays import Array
from opinf_dask.common.checks import fraction
from opinf_dask.errors import InputError
from opinf_dask.models.interface import Answerer, Answers, Reading
from opinf_dask.models.model import Model
from opinf_dask.outputs.base import named_outputs
from opinf_dask.outputs.kinds import Matrix
from opinf_dask.statistics import study
from opinf_dask.statistics.folding import Job, fold
from opinf_dask.statistics.inputs import Inputs
from opinf_dask.statistics.matrix_moments import (
    MatrixOfAnySize,
    matrix_statistics,
    square_root,
)
from opinf_dask.statistics.sampling import Sampler
from opinf_dask.statistics.summaries import (
    BINS,
    Greatest,
    Moments,
    Sketch,
    bin_counts,
    bin_edges,
    scatter,
    sketch_size,
    standard_error,
)

# An output of more entries gets no quantiles, which take 300 kB for each.
_WIDEST = 1024
_PILOT = 4096


@dataclass(frozen=True, eq=False)
class _Coordinates(Reading):
    """What stands in for X. No entry of X is further off than X is in the Frobenius norm."""

    modes: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.modes,)

    @property
    def cost(self) -> int:
        return self.modes

    def values(self, answers: Answers) -> Array:
        return answers.x

    def assess(self, answers: Answers) -> tuple[Array, Array]:
        errors = answers.estimate() * np.linalg.norm(answers.x, axis=1)
        return answers.x, errors[:, None] * np.ones(answers.x.shape)


@dataclass(frozen=True, eq=False)
class _Propagation:
    """What a worker needs. Outputs that have histogram `edges` get quantiles too."""

    answerer: Answerer
    sampler: Sampler
    readings: Mapping[str, Reading]
    levels: tuple[float, ...]
    edges: Mapping[str, Array]

    def __call__(self, start: int, stop: int) -> dict[str, Any]:
        state = self.answerer.answer(self.sampler.table(start, stop))
        outputs = {}
        for name, reading in self.readings.items():
            values, errors = study.assess(reading, state)
            outputs[name] = {
                k: self._summary(name, values[:, part], errors[:, part])
                for k, part in study.finite_parts(values, self.sampler.replicates(start, stop))
            }
        return {"tally": study.tally(state.status), "outputs": outputs}

    def _summary(self, name: str, values: Array, errors: Array) -> dict[str, Any]:
        summary = {
            "moments": Moments.of(values, isinstance(self.readings[name], _Coordinates)),
            "greatest": Greatest(np.array([-values.min(1), values.max(1), errors.max(1)])),
            "error": errors.sum(axis=1),
        }
        if name in self.edges:
            ordered = np.sort(values, axis=1)
            summary["histogram"] = np.array(list(map(bin_counts, ordered, self.edges[name])))
            if self.levels:
                summary["sketches"] = [Sketch.of(row, self.levels) for row in ordered]
        return summary

    def pilot(self, names: Iterable[str], start: int, stop: int) -> dict[str, Any]:
        """The values themselves, as tuples, which merge by joining."""
        state = self.answerer.answer(self.sampler.table(start, stop))
        return {name: (study.rows(self.readings[name].values(state)),) for name in names}


def propagate(
    model: Model,
    distributions: Mapping[str, Any],
    outputs: Any = None,
    samples: int = 2**16,
    seed: int = 0,
    *,
    method: str = "sobol",
    correlation: Any = None,
    quantiles: Iterable[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    progress: bool | None = None,
) -> xr.Dataset:
    """The statistics of each output under uncertain parameters, in bounded memory.

    Parameters
    ----------
    model
        From `fit`, `train` or `load_model`.
    distributions, samples, seed, method, correlation
        As for `draw`. The samples form 32 independent designs, which give the standard errors.
    outputs
        As for `sweep`. ``Matrix()`` is never formed at a point. It has no quantiles, and is lazy
        if it is large.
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
        ``failed`` and ``outside`` count samples, beside ``outside_probability``.

    Warns
    -----
    OpInfWarning
        If samples fail, or the distributions reach outside the trained domain.
    """
    study.require_model(model)
    inputs = Inputs.of(distributions, correlation, model.parameters)
    sampler, levels = Sampler.of(inputs, samples, method, seed), _levels(quantiles)
    named = {
        name: MatrixOfAnySize(units=o.units, long_name=o.long_name) if type(o) is Matrix else o
        for name, o in named_outputs(outputs).items()
    }
    bound = study.bind_many(model, named, ("statistic", "bin"), ("histogram", "bin"))
    work, summary = _run(model.answerer, sampler, bound, levels, progress)

    percents = list(map(_percent, levels))
    names = ["mean", "std", "min", *percents, "max"]
    names += [f"{name}_se" for name in ("mean", "std", *percents)]
    names += ["surrogate_error", "surrogate_error_max"]
    variables, coords = {}, {"statistic": study.labels("statistic", names)}
    counters = study.account(model, sampler, *summary["tally"])
    for name, reading in bound.items():
        replicates = list(summary["outputs"][name].values())
        count = sum(part["moments"].count for part in replicates)
        study.require_values(name, count, sampler.samples)
        total = fold(replicates)
        if reading.is_whole:
            recipes = _matrix_recipes(replicates, total, sampler.independent)
            data = matrix_statistics(reading.evaluator, recipes, names)
        else:
            found = _statistics(replicates, total, sampler.independent)
            missing = np.full(reading.shape, np.nan)
            data = np.array([found.get(n, missing).reshape(reading.shape) for n in names])
        attrs = {**reading.attrs, "samples": count}
        variables[name] = xr.Variable(("statistic", *reading.dims), data, attrs)
        coords |= {dim: xr.Variable(dim, np.arange(size)) for dim, size in reading.dims.items()}
        if name in work.edges:
            pair = _histogram(reading, total["histogram"], work.edges[name])
            variables[f"{name}_histogram"], coords[f"{name}_bin"] = pair
    return xr.Dataset(variables | counters, coords, model.provenance | sampler.attrs)


def _percent(level: float) -> str:
    return f"{100 * level:.12g}%"


def _levels(quantiles: Any) -> tuple[float, ...]:
    if isinstance(quantiles, Real):
        quantiles = [quantiles]
    if not isinstance(quantiles, Iterable):
        raise InputError(f"quantiles must be a list such as [0.05, 0.95], not {quantiles!r}.")
    levels = sorted(fraction(level, "Each quantile") for level in quantiles)
    return tuple({_percent(level): level for level in levels}.values())


def _run(
    answerer: Answerer,
    sampler: Sampler,
    bound: Mapping[str, Reading],
    levels: tuple[float, ...],
    progress: bool | None,
) -> tuple[_Propagation, dict[str, Any]]:
    """A short pass that places the histograms' bins, and then the pass over all samples."""
    readings, narrow, kept = dict(bound), [], 0
    for name, reading in bound.items():
        if reading.is_whole:
            readings[name] = _Coordinates(reading.evaluator, answerer.modes)
        elif (width := math.prod(reading.shape)) <= _WIDEST:
            narrow.append(name)
            kept += width * (2 * sketch_size(levels) + BINS)
        elif levels:
            study.warn(
                f"The output {name!r} has over {_WIDEST} entries, so it gets no quantiles and no "
                "histogram. Pick entries with outputs.Linear, or pass quantiles=().",
                depth=1,
            )
    kept += 6 * sum(math.prod(reading.shape) for reading in readings.values())
    work = _Propagation(answerer, sampler, readings, levels, {})
    cost, edges = study.point_cost(answerer, readings.values()), {}
    if narrow:
        pilot = Job(partial(work.pilot, narrow), min(_PILOT, sampler.samples), cost)
        for name, parts in pilot.run("placing bins", False).items():
            values = np.concatenate(parts, axis=1)
            good = np.isfinite(values).all(axis=0)
            edges[name] = bin_edges(values[:, good] if good.any() else np.zeros_like(values))
    work = replace(work, edges=edges)
    return work, Job(work, sampler.samples, cost, kept).run("propagating", progress)


def _statistics(replicates: list[Any], total: Any, independent: bool) -> dict[str, Array]:
    whole, parts = total["moments"], [replicate["moments"] for replicate in replicates]
    counts, means = [part.count for part in parts], np.array([part.mean for part in parts])
    if independent:
        mean_se = np.sqrt(whole.squares / (whole.count * (whole.count - 1.0)))
    else:
        mean_se = standard_error(counts, means)
    # Unbiased for any design. For independent points it is the usual division by N − 1.
    std = np.sqrt(whole.squares / whole.count + np.nan_to_num(mean_se) ** 2)
    variances = np.array([part.squares / part.count for part in parts]) + (means - whole.mean) ** 2
    scale = np.where(std > 0, std, 1)
    least, greatest, worst = total["greatest"].value
    found = {
        "mean": whole.mean,
        "std": std,
        "min": -least,
        "max": greatest,
        "mean_se": mean_se,
        "std_se": standard_error(counts, variances / scale) / 2,
        "surrogate_error": total["error"] / whole.count,
        "surrogate_error_max": worst,
    }
    if sketches := total.get("sketches"):
        by_entry = zip(*(replicate["sketches"] for replicate in replicates), strict=True)
        values, errors = np.array(list(map(_quantiles, sketches, by_entry))).transpose(1, 2, 0)
        for level, value, error in zip(sketches[0].levels, values, errors, strict=True):
            found |= {_percent(level): value, f"{_percent(level)}_se": error}
    return found


def _quantiles(whole: Sketch, parts: Iterable[Sketch]) -> tuple[Array, Array]:
    """Woodruff's method: the error of the probability below a quantile, mapped back to values."""
    levels = np.array(whole.levels)
    values = whole.quantile(levels)
    counts, shares = zip(*((p.count, p.below(values) / p.count) for p in parts), strict=True)
    reach = 2 * np.hypot(standard_error(counts, np.array(shares)), 1 / whole.count)
    errors = (whole.quantile(levels + reach) - whole.quantile(levels - reach)) / 4
    # A quantile this near the last sample may lie anywhere beyond it.
    return values, np.where(reach < np.minimum(levels, 1 - levels), errors, np.inf)


def _matrix_recipes(replicates: list[Any], total: Any, independent: bool) -> dict[str, Any]:
    whole, parts = total["moments"], [replicate["moments"] for replicate in replicates]
    spread = square_root(whole.squares / whole.count)
    if independent:
        noise = spread / math.sqrt(whole.count - 1)
    else:
        noise = scatter([part.count for part in parts], np.array([part.mean for part in parts]))
    return {
        "mean": whole.mean,
        "std": np.linalg.qr(np.vstack([spread, np.nan_to_num(noise)]), mode="r"),
        "mean_se": np.linalg.qr(noise, mode="r"),
        "surrogate_error": total["error"][0] / whole.count,
        "surrogate_error_max": total["greatest"].value[2, 0],
    }


def _histogram(reading: Reading, counts: Any, edges: Array) -> tuple[xr.Variable, xr.Variable]:
    dims, shape = ("bin", *reading.dims), (BINS, *reading.shape)
    attrs = {
        "long_name": "samples",
        "units": "1",
        "comment": "The first and the last bin hold everything beyond them.",
    }
    centres = (edges[:, :-1] + edges[:, 1:]) / 2
    return (
        xr.Variable(dims, counts.T.reshape(shape), attrs),
        xr.Variable(dims, centres.T.reshape(shape), dict(reading.attrs)),
    )
