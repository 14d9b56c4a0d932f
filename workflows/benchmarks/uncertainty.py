"""Uncertainty studies on two threads, beside SALib and NumPy, and the memory of a long one.

The peers get their values from our own sweep, so the ratios compare only the statistics around it.
"""

import multiprocessing
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
from scipy import stats

import opinf_dask as od
from workflows.benchmarks.harness import Row, median_seconds, print_rows

RANGES = {"diffusion": (0.5, 2.0), "drift": (0.0, 3.0), "decay": (0.1, 1.0)}
INPUTS = {name: stats.uniform(low, high - low) for name, (low, high) in RANGES.items()}
TRACE = {"trace": od.outputs.Trace()}


def rows(quick: bool = False) -> Iterator[Row]:
    model = _model()
    with dask.config.set(num_workers=2):
        count = 2**14 if quick else 2**22
        ours = median_seconds(partial(od.propagate, model, INPUTS, TRACE, count))
        peer = median_seconds(partial(_in_memory, model, count))
        yield Row(
            f"propagate, {count:,} samples",
            ours,
            "SciPy, sweep and NumPy",
            peer,
            None if quick else 1,
        )

        count = 2**13 if quick else 2**16
        run = partial(od.sobol, model, INPUTS, TRACE, count)
        case = f"Sobol indices, {count:,} base samples"
        try:
            gap = np.abs(run().trace.values - _salib(model, count)).max()
        except ImportError:
            yield Row(case, median_seconds(run), note="SALib is not installed")
        else:
            peer = median_seconds(partial(_salib, model, count), warm=False)
            note = f"the indices differ by {gap:.1e} at most"
            yield Row(
                case, median_seconds(run), "SALib and sweep", peer, None if quick else 2, note
            )

    for method in "sobol", "lhs":
        ours = median_seconds(partial(_last_points, method))
        yield Row(f"draw 10⁹ points by {method}, and compute the last block", ours)

    count = 10**5 if quick else 10**8
    for study in "propagate", "exceedance":
        # A process of its own, whose peak memory is that of this study alone.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, peak = pool.submit(_long_study, study, model, count).result()
        verdict = "under" if peak < 1e9 else "OVER"
        note = f"peak memory {peak / 1e6:.0f} MB, {verdict} 1 GB"
        yield Row(f"{study}, r = {model.rank}, {count:,} samples", seconds, note=note)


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


def _long_study(study: str, model: od.Model, count: int) -> tuple[float, int]:
    start = time.perf_counter()
    with dask.config.set(num_workers=2):
        if study == "propagate":
            od.propagate(model, INPUTS, TRACE, count)
        else:
            od.exceedance(model, INPUTS, TRACE, 15.0, samples=count)
    return time.perf_counter() - start, _peak_bytes()


def _peak_bytes() -> int:
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    print_rows(rows())
