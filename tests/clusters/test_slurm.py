import json
import os
import re
import signal
import sys
import time

import psutil
import pytest

from opinf_dask.clusters.batch import submit
from opinf_dask.clusters.queues import cancel_jobs, still_queued, waiting_reason
from opinf_dask.clusters.settings import load_settings
from opinf_dask.clusters.start import cluster
from opinf_dask.errors import ClusterError
from tests.clusters.support import AWKWARD, alive, busy_driver, eventually, listening_hosts
from tests.slurm import LOOPBACK_SLURM, jobs_under, run

pytestmark = [pytest.mark.slurm, pytest.mark.usefixtures("slurm")]


def job_ids(client):
    return set(client.run(os.getenv, "SLURM_JOB_ID", on_error="ignore").values())


def test_a_cancelled_worker_job_is_replaced(tmp_path):
    folder = tmp_path / AWKWARD
    with cluster(**LOOPBACK_SLURM, workers=2, min_workers=2, folder=folder) as client:
        assert all(address.startswith("tls://") for address in client.nthreads())
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        assert listening_hosts([*workers, workers[0].parent()]) == {"127.0.0.1"}
        cancelled, kept = job_ids(client)
        assert jobs_under(folder) == {cancelled, kept}
        futures = client.map(lambda i: time.sleep(0.1) or i, range(20))
        run("scancel", cancelled)
        assert client.gather(futures) == list(range(20))
        eventually(lambda: len(job_ids(client) - {cancelled, kept}) == 1)
        assert len(jobs_under(folder)) == 2
    assert not jobs_under(folder)
    assert (folder / "logs" / f"opinf-worker-{kept}.log").is_file()
    assert not list(folder.glob("private-*"))


def test_a_retiring_job_finishes_its_task_and_hands_over_the_result(tmp_path):
    def outlast_lifetime():
        with open(tmp_path / "runs", "a") as file:
            file.write("x")
        while len(jobs_under(tmp_path)) < 2:  # until the replacement has been submitted
            time.sleep(0.2)
        time.sleep(0.5)
        return os.environ["SLURM_JOB_ID"]

    with cluster(**LOOPBACK_SLURM, lifetime="8s", folder=tmp_path) as client:
        future = client.submit(outlast_lifetime)
        first = future.result()
        eventually(lambda: first not in jobs_under(tmp_path))
        assert future.result() == first
    assert (tmp_path / "runs").read_text() == "x"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"directives": ["--hold"], "wait_timeout": "1s"},
            "0 of 1 workers arrived.* reason is: JobHeld",
        ),
        ({"prologue": ["exit 1"]}, "end before their workers connect"),
        ({"queue": "absent"}, "sbatch failed: .*partition"),
    ],
)
def test_workers_that_never_arrive(settings, message, tmp_path):
    with (
        pytest.raises(ClusterError, match=f"(?s){message}.*{re.escape(str(tmp_path / 'logs'))}"),
        cluster(**LOOPBACK_SLURM, **settings, folder=tmp_path),
    ):
        pytest.fail("the block must not run")
    assert not jobs_under(tmp_path)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_jobs_end_with_their_driver(number, tmp_path):
    with busy_driver(tmp_path, **LOOPBACK_SLURM) as (driver, worker):
        assert jobs_under(tmp_path)
        driver.send_signal(number)
        assert driver.communicate(timeout=60)[1] == ""
    assert driver.returncode != 0
    eventually(lambda: not alive(worker) and not jobs_under(tmp_path))


STUDY = """
import json, os, pathlib
from opinf_dask.clusters.start import cluster

with cluster(folder=".", **{table!r}) as client:
    found = [list(client.run(os.getenv, f"SLURM_{{n}}").values()) for n in ("JOB_ID", "PROCID")]
pathlib.Path("jobs.json").write_text(json.dumps(found))
"""


@pytest.mark.parametrize("mode", ["jobs", "allocation"])
def test_submitted_driver(mode, tmp_path, monkeypatch):
    folder = tmp_path / AWKWARD
    folder.mkdir()
    monkeypatch.chdir(folder)
    table = LOOPBACK_SLURM | {"mode": mode, "workers": 2, "min_workers": 2, "wait_timeout": "1m"}
    (folder / "study.py").write_text(STUDY.format(table=table))
    job = submit(load_settings(table), [sys.executable, "study.py"], folder)
    eventually(lambda: not jobs_under(folder), timeout=120)
    assert (folder / "logs" / f"opinf-driver-{job}.log").read_text() == ""
    jobs, tasks = json.loads((folder / "jobs.json").read_text())
    if mode == "allocation":
        assert jobs == [job, job]
        assert sorted(tasks) == ["1", "2"]  # the first is the driver's
    else:
        assert len({job, *jobs}) == 3


def test_a_waiting_job_is_found_and_explained(tmp_path, monkeypatch):
    settings = load_settings(
        LOOPBACK_SLURM | {"queue": "debug", "directives": ["--begin=now+1hour"]}
    )
    with monkeypatch.context() as patch:
        patch.setenv("SBATCH_PARTITION", "absent")
        patch.setenv("SQUEUE_STATES", "RUNNING")
        patch.setenv("SCANCEL_PARTITION", "absent")
        job = submit(settings, ["true"], tmp_path)
        assert still_queued("slurm", [job, "999999"]) == {job}
        eventually(lambda: waiting_reason("slurm", job) == "BeginTime")
        cancel_jobs("slurm", [job])
    assert not jobs_under(tmp_path)
    assert waiting_reason("slurm", job) == ""
