"""Whole sweeps beside NumPy assembling and batch-solving the same systems, and latencies."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import opinf_dask as od
from workflows import paper_problems, reference_models
from workflows.benchmarks.harness import Row, Seconds, isolated, median_seconds, timed

OUTPUTS = {"trace": od.outputs.Trace()}


def rows(quick: bool = False) -> Iterator[Row]:
    count = 10**5 if quick else 10**7
    linear = _model(paper_problems.lyapunov(), 40, 8)
    ours = yield from _beside_numpy("Lyapunov", linear, count, 3)
    riccati = _model(paper_problems.riccati(), 40, 6)
    seconds = _sweep_seconds(riccati, _grid(riccati, count))
    yield Row(f"sweep, Riccati, r = 6, {count:.0e} points", seconds, "8 linear sweeps", 8 * ours, 1)
    blocks = reference_models.conductivity_blocks(10)
    for rank in (20, 40):
        yield from _beside_numpy("conductivity blocks", _model(blocks, 200, rank), count // 10, 1)

    two = _model(paper_problems.discrete_lyapunov(), 60, 8)
    with tempfile.TemporaryDirectory() as folder:
        two.save(Path(folder, "model"))
        for points in (count, 10 * count):
            seconds = isolated(_stream, folder, points)
            note = f"{1e9 * seconds / points:.0f} ns a point, all variables"
            yield Row(f"sweep to Zarr, r = 8, {points:.0e} points", seconds, note=note)
    huge = _grid(two, 10**9)
    yield Row(
        "build a lazy sweep, 1e+09 points", median_seconds(lambda: od.sweep(two, huge, OUTPUTS))
    )
    for name, model in (("Lyapunov, r = 8", linear), ("Riccati, r = 6", riccati)):
        seconds = median_seconds(lambda m=model: [m.predict(mu=0.7) for _ in range(1000)], 5)
        yield Row(f"one predict, {name}", seconds / 1000)
    yield from _start_up()


def _model(problem, snapshots: int, rank: int) -> od.Model:
    solved = od.solve_snapshots(problem, problem.parameters.sample(snapshots))
    return od.fit(solved, rank, method="opinf")


def _grid(model: od.Model, count: int):
    side = round(count ** (1 / len(model.parameters)))
    return od.grid(
        **{name: np.linspace(p.low, p.high, side) for name, p in model.parameters.items()}
    )


def _sweep_seconds(model: od.Model, grid) -> Seconds:
    wanted = ["trace", "trace_error", "status"]
    return median_seconds(lambda: od.sweep(model, grid, OUTPUTS)[wanted].compute())


def _beside_numpy(name: str, model: od.Model, count: int, target: float):
    grid, operators = _grid(model, count), model.surrogate.operators
    ours = _sweep_seconds(model, grid)
    axes = np.meshgrid(*(grid[name].values for name in model.parameters))
    # NumPy is handed its coefficients, and works in batches that stay in the cache.
    theta = model.surrogate.theta(np.reshape(axes, (len(axes), -1)).T)
    L, step = operators.L.reshape(len(operators.L), -1), 2**18 // model.rank**2

    def by_numpy() -> None:
        for start in range(0, theta.linear.shape[1], step):
            t0, t1, _ = theta.take(slice(start, start + step))
            A = (t1.T @ L).reshape(-1, model.rank, model.rank)
            np.linalg.solve(A, -(t0.T @ operators.c)[:, :, None])

    peer = median_seconds(by_numpy, 1, warm=False)
    case = f"sweep, {name}, r = {model.rank}, {count:.0e} points"
    yield Row(case, ours, "NumPy's solves alone", peer, target, "an output, its error and status")
    return ours


def _stream(folder: str, count: int) -> Seconds:
    model = od.load_model(Path(folder, "model"))
    od.sweep(model, _grid(model, 10**6), OUTPUTS).compute()  # loads the compiled kernels
    with tempfile.TemporaryDirectory(dir=folder) as store:
        return timed(od.sweep, model, _grid(model, count), OUTPUTS, store)[1]


def _start_up() -> Iterator[Row]:
    def seconds(*arguments: str) -> float:
        command = [sys.executable, *arguments]
        return float(
            median_seconds(lambda: subprocess.run(command, check=True, capture_output=True), 5)
        )

    yield Row("python -c 'import opinf_dask'", seconds("-c", "import opinf_dask"))
    yield Row("opinf-dask --help", seconds("-m", "opinf_dask", "--help"))
