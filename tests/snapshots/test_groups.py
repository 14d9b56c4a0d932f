"""Cheap solves, which go many to a task and many to a chunk."""

import heapq
import os
import signal

import dask
import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import opinf_dask as od
from opinf_dask.clusters import sizing
from opinf_dask.clusters.sizing import Sizing
from opinf_dask.snapshots import filling, store
from tests.support import DAMAGES

A = np.array([[-2.0, 1.0, 0.0], [0.0, -3.0, 2.0], [-1.0, 0.0, -1.0]])
X = scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(3))


def problem(solver="auto"):
    return od.Lyapunov({"mu": A}, Q=np.eye(3), solver=solver)


def points(start, stop):
    return od.grid(mu=np.arange(start, stop) + 1.0)


def assert_right(path, count):
    """By xarray alone, and by the closed form X / mu."""
    found = xr.open_zarr(path)
    np.testing.assert_array_equal(found["points"][:, 0], np.arange(count) + 1)
    np.testing.assert_allclose(found["vectors"][:, 0] * found["points"][:, 0], X[0, 0])
    np.testing.assert_allclose(od.open_snapshots(path)[-1], X / count)


@pytest.fixture
def small_groups(monkeypatch):
    """Groups of four for any solver, and tasks of several groups in a job of fifty."""
    monkeypatch.setattr(store, "group_size", lambda *_: 4)
    monkeypatch.setattr(sizing, "_FEWEST_TASKS", 1)
    monkeypatch.setattr(sizing, "_TASKS_PER_WORKER", 4)


@given(st.integers(0, 3000), st.integers(1, 2000), st.floats(1e-4, 1e4))
def test_tasks_hold_each_item_once_and_reach_every_worker(count, workers, seconds):
    tasks = Sizing(workers).split(range(count), seconds)
    assert [item for task in tasks for item in task] == list(range(count))
    assert len(tasks) >= min(count, 4 * workers)
    assert all(len(task) == 1 or 0 < len(task) * seconds <= 60 for task in tasks)


@pytest.mark.parametrize("count", [20_000, 38_123, 99_999])
def test_a_thousand_workers_get_few_tasks_and_end_together(count):
    tasks, ends = Sizing(1000).split(range(count), 0.5), [0] * 1000
    for task in tasks:  # each goes to the first worker that is free
        heapq.heappush(ends, heapq.heappop(ends) + len(task))
    assert len(tasks) <= 6000
    assert max(ends) <= 1.05 * count / 1000


def test_a_store_that_began_small_takes_many_snapshots_in_few_files(tmp_path):
    od.solve_snapshots(problem(), points(0, 3), tmp_path / "s")
    before = len(list(tmp_path.rglob("*")))
    od.solve_snapshots(problem(), points(0, 200), tmp_path / "s")
    assert len(list(tmp_path.rglob("*"))) - before < 200 / 10
    assert_right(tmp_path / "s", 200)


@pytest.mark.usefixtures("small_groups")
def test_the_store_does_not_depend_on_the_workers(tmp_path):
    def stored(workers):
        with dask.config.set(num_workers=workers):
            od.solve_snapshots(problem(), points(0, 42), path := tmp_path / str(workers))
        files = (file for file in path.glob("*/c.*") if file.parent.name != "record")  # has times
        return {file.relative_to(path): file.read_bytes() for file in files}

    assert stored(1) == stored(3) == stored(40)
    assert_right(tmp_path / "3", 42)


@pytest.mark.usefixtures("small_groups")
@pytest.mark.parametrize("workers", [1, 8], ids=["workers write", "the driver writes"])
def test_failures_and_interruptions_spare_the_rest_of_a_group(tmp_path, workers):
    calls, troubles = [], {6: RuntimeError, 39: KeyboardInterrupt}

    def solver(point):
        calls.append(point["mu"])
        if point["mu"] in troubles:
            raise troubles[point["mu"]]
        return X / point["mu"]

    def run():
        calls.clear()
        with dask.config.set(num_workers=workers):
            return od.solve_snapshots(problem(solver), points(0, 42), tmp_path / "s")

    with pytest.raises(KeyboardInterrupt):
        run()
    done = np.flatnonzero(xr.open_zarr(tmp_path / "s")["record"][:, 0] == 1) + 1
    assert len(done) >= len(calls) - 2 * workers - 4  # all but those under way
    del troubles[39]
    with pytest.warns(od.OpInfWarning, match="1 of 42 points failed. At mu=6"):
        run()
    assert not set(done) & set(calls)
    troubles.clear()
    run()
    assert calls == [6]
    assert_right(tmp_path / "s", 42)


@pytest.mark.usefixtures("small_groups")
def test_a_task_that_overruns_gives_its_samples_back(tmp_path, monkeypatch):
    monkeypatch.setattr(filling, "_OVERRUN", 0)
    with dask.config.set(num_workers=1):
        od.solve_snapshots(problem(), points(0, 33), tmp_path / "s")
    assert_right(tmp_path / "s", 33)


@pytest.mark.usefixtures("small_groups")
@pytest.mark.filterwarnings("ignore:Snapshots .* were damaged")
@pytest.mark.parametrize("damage", DAMAGES)
def test_damage_costs_one_group(tmp_path, damage):
    calls = []
    counted = problem(lambda point: calls.append(point["mu"]) or X / point["mu"])
    od.solve_snapshots(counted, points(0, 6), tmp_path / "s")
    for chunks in (["vectors/c.1.0"], ["record/c.1.0", "vectors/c.1.0", "note/c.1"]):
        calls.clear()
        for chunk in chunks:
            damage(tmp_path / "s" / chunk)
        od.solve_snapshots(counted, points(0, 6), tmp_path / "s")
        assert sorted(calls) == [5, 6]
        assert_right(tmp_path / "s", 6)


def test_many_imported_solutions_share_files(tmp_path):
    solutions = [dask.delayed(X / mu) if mu % 2 else X / mu for mu in range(1, 257)]
    structure = od.Structure(linear=["mu"], constant=["1"])
    od.import_snapshots(solutions, points(0, 256), structure, tmp_path / "s")
    assert len(list(tmp_path.glob("s/vectors/c.*"))) == 128
    assert_right(tmp_path / "s", 256)


@pytest.mark.slow
@pytest.mark.usefixtures("small_groups")
def test_a_point_that_crashes_its_task_fails_alone(tmp_path):
    def solver(A, Q, point):
        if point["mu"] == 6:
            os.kill(os.getpid(), signal.SIGKILL)
        return scipy.linalg.solve_continuous_lyapunov(A.T, -Q)

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        od.cluster(workers=1),
        pytest.warns(od.OpInfWarning, match="1 of 32 points failed. At mu=6: The worker died"),
    ):
        found = od.solve_snapshots(problem(solver), points(0, 32), tmp_path / "s")
    np.testing.assert_allclose([Y[0, 0] * Y.point["mu"] for Y in found], X[0, 0])
