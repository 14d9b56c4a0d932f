"""Uncertainty studies on two threads, beside SALib and NumPy, and the memory of a long one.

The peers get their values from our own sweep, so the ratios compare only the statistics around it.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import dask
import numpy as np
from scipy import stats

import opinf_dask as od
from workflows.benchmarks.harness import Row, Seconds, isolated, median_seconds, timed

RANGES = {"diffusion": (0.5, 2.0), "drift": (0.0, 3.0), "decay": (0.1, 1.0)}
INPUTS = {name: stats.uniform(low, high - low) for name, (low, high) in RANGES.items()}
TRACE = {"trace": od.outputs.Trace()}


def rows(quick: bool = False) -> Iterator[Row]:
    model = _model()
    with dask.config.set(num_workers=2):
        count = 2**14 if quick else 2**22
        ours = median_seconds(partial(od.propagate, model, INPUTS, TRACE, count))
        peer = median_seconds(partial(_in_memory, model, count))
        yield Row(f"propagate, {count:,} samples", ours, "SciPy, sweep and NumPy", peer)

        count = 2**13 if quick else 2**16
        run = partial(od.sobol, model, INPUTS, TRACE, count)
        case = f"Sobol indices, {count:,} base samples"
        gap = np.abs(run().trace.values - _salib(model, count)).max()
        peer = median_seconds(partial(_salib, model, count), warm=False)
        note = f"the indices differ by {gap:.1e} at most"
        yield Row(case, median_seconds(run), "SALib and sweep", peer, note=note)

    for method in "sobol", "lhs":
        ours = median_seconds(partial(_last_points, method))
        yield Row(f"draw 10⁹ points by {method}, and compute the last block", ours)

    count = 10**5 if quick else 10**8
    for study in "propagate", "exceedance":
        seconds = isolated(_long_study, study, model, count)
        yield Row(f"{study}, r = {model.rank}, {count:,} samples", seconds)


def _model(n: int = 12) -> od.Model:
    below, identity = np.eye(n, k=-1), np.eye(n)
    A = {"diffusion": below + below.T - 2 * identity, "drift": below - identity, "decay": -identity}
    problem = od.Lyapunov(A=A, M=np.ones((1, n)), parameters=RANGES)
    return od.fit(od.solve_snapshots(problem, problem.parameters.sample(60)), rank=8)


def _swept(model: od.Model, table: Any) -> Any:
    return od.sweep(model, dict(zip(RANGES, table.T, strict=True)), TRACE)


def _in_memory(model: od.Model, count: int) -> Any:
    unit = stats.qmc.Sobol(len(RANGES), rng=0).random(count)
    table = np.column_stack([d.ppf(u) for d, u in zip(INPUTS.values(), unit.T, strict=True)])
    swept = _swept(model, table)[["trace", "error_estimate"]].compute()
    values = swept.trace.values
    quantiles = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95])
    return values.mean(), values.std(), quantiles, np.histogram(values, 64)


def _salib(model: od.Model, count: int) -> Any:
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    spec = {"num_vars": 3, "names": list(RANGES), "bounds": list(map(list, RANGES.values()))}
    values = _swept(model, sample(spec, count, calc_second_order=False, seed=0)).trace.values
    found = analyze(spec, values, calc_second_order=False, seed=0)
    return np.array([found["S1"], found["ST"]])


def _last_points(method: str) -> Any:
    return od.draw(INPUTS, 10**9, method=method).isel(sample=slice(-10, None)).compute()


def _long_study(study: str, model: od.Model, count: int) -> Seconds:
    with dask.config.set(num_workers=2):
        if study == "propagate":
            return timed(od.propagate, model, INPUTS, TRACE, count)[1]
        return timed(od.exceedance, model, INPUTS, TRACE, 15.0, samples=count)[1]
