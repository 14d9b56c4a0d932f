"""What a second worker gains, what tasks cost, and how many workers one scheduler keeps busy.

    python -m workflows.benchmarks.scaling WORKERS SECONDS

runs the simulated jobs alone, at any size, and a lazy sweep too.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import dask
import numpy as np
from threadpoolctl import threadpool_limits

import opinf_dask as od
from opinf_dask.clusters.execution import compute
from workflows import paper_problems
from workflows.benchmarks import simulated
from workflows.benchmarks.harness import Row, print_rows, timed


def rows(quick: bool = False) -> Iterator[Row]:
    yield _two_workers(*((100, 8) if quick else (600, 40)))
    with od.cluster("local", workers=2) as client:
        yield _many_snapshots(200 if quick else 10**4)
        yield _many_points(client, 10**6 if quick else 10**10)
    yield from _simulated(*((20, 4) if quick else (1000, 60)), cases=2)


def _two_workers(n: int, count: int) -> Row:
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((2, n, n)) / np.sqrt(n)
    problem = od.Lyapunov({"1": A, "mu": B}, Q=np.eye(n), parameters={"mu": (0.1, 1)})
    seconds = {}
    for workers in (1, 2):
        with od.cluster("local", workers=workers):
            od.solve_snapshots(problem, problem.parameters.sample(4))  # the workers' imports
            seconds[workers] = float(
                timed(od.solve_snapshots, problem, problem.parameters.sample(count))[1]
            )
    return Row(
        f"{count} dense solves, n = {n}, two workers", seconds[2], "one worker", seconds[1], 1.7
    )


def _many_snapshots(count: int) -> Row:
    problem = paper_problems.lyapunov(8)
    points = problem.parameters.sample(count)
    od.solve_snapshots(problem, problem.parameters.sample(16))  # the workers' imports
    with tempfile.TemporaryDirectory() as store:
        _, seconds = timed(od.solve_snapshots, problem, points, store)
        files = sum(path.is_file() for path in Path(store).rglob("*"))
    _, loop = timed(lambda: [problem.solve(mu=mu) for mu in points["mu"].values])
    note = f"{files:,} files, of at most 2,000"
    return Row(f"{count:,} snapshots, n = 8, two workers", seconds, "a loop", loop, 0.5, note)


def _scheduler_spent(client) -> np.ndarray:
    """The processor seconds of the thread that scheduler and client share, and the tasks so far."""
    tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    return np.array([client.run_on_scheduler(time.thread_time), tasks])


def _swept_model() -> od.Model:
    problem = paper_problems.discrete_lyapunov(16)
    return od.fit(od.solve_snapshots(problem, problem.parameters.sample(30)), 8)


def _square(count: float):
    axis = np.linspace(2, 6, round(count**0.5))
    return od.grid(mu1=axis, mu2=axis)


def _many_points(client, count: int) -> Row:
    trace = od.sweep(_swept_model(), _square(count), od.outputs.Trace()).trace
    # The whole takes twenty minutes on two cores, and its blocks are all alike.
    part = trace.isel(mu1=slice(sum(trace.chunksizes["mu1"][:1])))
    trace[0, 0].compute()  # the workers' kernels
    workers = -sum(client.run(time.process_time).values())
    before = _scheduler_spent(client)
    _, seconds = timed(part.min().compute)
    scheduler, tasks = _scheduler_spent(client) - before
    workers += sum(client.run(time.process_time).values())
    note = f"{scheduler / workers:.3%} of the workers' time; {tasks:,.0f} tasks in {seconds:.0f} s"
    case = f"the scheduler's time: least trace in {part.size / count:.0%} of {count:.0e} points"
    return Row(case, scheduler, "the workers", workers, 1000, note)


def _processor_seconds(work) -> float:
    work()
    start = time.process_time()
    work()
    return time.process_time() - start


def _simulated(workers: int, seconds: float, cases: int = 3) -> Iterator[Row]:
    """Whole jobs of about `seconds` for each worker, from the call to its return."""
    problem, model, trace = (
        paper_problems.lyapunov(2048, "dense"),
        _swept_model(),
        od.outputs.Trace(),
    )
    some = od.sweep(model, _square(1e6), trace, coefficients=False)
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        solve = _processor_seconds(lambda: problem.solve(mu=1.0))
        stored, lazy = (_processor_seconds(x.compute) / some.trace.size for x in (some, some.trace))

    def snapshots(count, store):
        od.solve_snapshots(problem, problem.parameters.sample(count), store)

    def to_zarr(count, store):
        od.sweep(model, _square(count), trace, store, coefficients=False)

    def least(count, _):
        compute(od.sweep(model, _square(count), trace).trace.min())

    jobs = {
        f"snapshots of {solve:.2g} s": (snapshots, solve),
        f"points of {stored * 1e9:.0f} ns to Zarr": (to_zarr, stored),
        f"points of {lazy * 1e9:.0f} ns, their least trace": (least, lazy),
    }
    with simulated.cluster(workers, solve, stored, lazy) as client:
        for case, (job, each) in list(jobs.items())[:cases]:
            count = round(workers * seconds / each)
            with tempfile.TemporaryDirectory() as store:
                before = _scheduler_spent(client)
                _, took = timed(job, count, store)
                scheduler, tasks = _scheduler_spent(client) - before
            note = (
                f"busy {seconds / took:.0%} of the time; {tasks:,.0f} tasks; the scheduler works "
                f"{scheduler:.1f} s, {scheduler / (workers * seconds):.3%} of the workers' time"
            )
            case = f"SIMULATED, {workers:,} workers: {count:.2g} {case}"
            yield Row(case, took, "the work alone", seconds, 0.8, note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Simulated workers on loopback.")
    parser.add_argument("workers", type=int)
    parser.add_argument("seconds", type=float, help="of work in a job, for each worker")
    options = parser.parse_args()
    print_rows(_simulated(options.workers, options.seconds))
