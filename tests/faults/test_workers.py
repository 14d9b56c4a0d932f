"""Workers that die under a driver that lives."""

import os
import signal

import numpy as np
import pytest

import opinf_dask as od
from tests.faults.study import STUDY, Study
from tests.slurm import LOOPBACK_SLURM, jobs_under, run
from tests.studies.commands import exact, invoke


def lose_a_worker(study, uninterrupted, options, end):
    (study.folder / "hold").touch()
    with study.started(*options) as driver:
        driver.wait_until((study.folder / "held").exists)
        pid, job, point = (study.folder / "held").read_text().split()
        end(int(pid), job)
        assert "Warning" not in driver.finish()
    study.assert_same(uninterrupted)
    assert study.solves() - uninterrupted.solves() == {float(point): 1}


@pytest.mark.slow
def test_a_worker_that_is_killed_in_a_solve_costs_only_that_solve(study, uninterrupted):
    options = ["--set=cluster.workers=1"]
    lose_a_worker(study, uninterrupted, options, lambda pid, _: os.kill(pid, signal.SIGKILL))


@pytest.mark.slurm
@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
def test_a_job_that_is_cancelled_in_a_solve_costs_only_that_solve(study, uninterrupted):
    options = [f"--set=cluster.{key}={value}" for key, value in LOOPBACK_SLURM.items()]
    lose_a_worker(study, uninterrupted, options, lambda _, job: run("scancel", job))
    assert not jobs_under(study.out)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("training", "status"),
    [("grid.mu.count = 10", 0), ("tol = 1e-7", 3)],
    ids=["grid", "tol"],
)
def test_a_point_that_always_crashes_is_named_and_the_rest_finish(
    tmp_path, joined, monkeypatch, training, status
):
    # Dask's own patience, of four deaths, only makes this slower.
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    study = Study(tmp_path, STUDY.replace("tol = 1e-7", training))
    (tmp_path / "crash at 2.0").touch()
    with study.started("--set=cluster.workers=1") as driver:
        printed = driver.finish(status)
    for text in (printed, invoke("status", study.out)):
        assert "At mu=2: The worker died each time" in text
    others = study.solves()
    assert others.pop(2.0) > 1
    assert study.finished() == others.keys()
    assert set(others.values()) == {1}
    some = od.open_results(study.out / "results.zarr").isel(mu=slice(None, None, 9973))
    expected = [np.trace(exact(mu)) for mu in some["mu"].values]
    np.testing.assert_allclose(some["trace"], expected, rtol=1e-6)

    (tmp_path / "crash at 2.0").unlink()
    with study.keeping_its_solves():
        assert "died" not in study.run(*joined)
    assert 2.0 in study.finished()
