"""What a second worker gains, and what the scheduler spends on each task."""

import tempfile
import time
from collections.abc import Iterator

import numpy as np

import opinf_dask as od
from workflows import paper_problems
from workflows.benchmarks.harness import Row, timed


def rows(quick: bool = False) -> Iterator[Row]:
    yield _two_workers(*((100, 8) if quick else (600, 40)))
    with od.cluster("local", workers=2) as client:
        yield _many_snapshots(client, 200 if quick else 10**4)
        yield _many_points(client, 10**6 if quick else 10**9)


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


def _scheduler_seconds(client) -> float:
    """The processor time of the scheduler's own thread."""
    return client.run_on_scheduler(time.thread_time)


def _measured(client, case: str, work) -> Row:
    def tasks(dask_scheduler) -> int:
        return dask_scheduler.n_tasks

    before = _scheduler_seconds(client), client.run_on_scheduler(tasks)
    _, seconds = timed(work)
    spent, count = (
        _scheduler_seconds(client) - before[0],
        client.run_on_scheduler(tasks) - before[1],
    )
    note = f"{count:,} tasks; scheduler {spent:.1f} s, {1e3 * spent / count:.2f} ms a task"
    return Row(case, seconds, note=note)


def _many_snapshots(client, count: int) -> Row:
    problem = paper_problems.lyapunov(8)
    with tempfile.TemporaryDirectory() as store:
        points = problem.parameters.sample(count)
        return _measured(
            client, f"{count:,} tiny snapshots", lambda: od.solve_snapshots(problem, points, store)
        )


def _many_points(client, count: int) -> Row:
    problem = paper_problems.discrete_lyapunov(16)
    model = od.fit(od.solve_snapshots(problem, problem.parameters.sample(30)), 8)
    axis = np.linspace(2, 6, round(count**0.5))
    trace = od.sweep(model, od.grid(mu1=axis, mu2=axis), od.outputs.Trace()).trace
    return _measured(client, f"least trace over {count:.0e} points", trace.min().compute)
