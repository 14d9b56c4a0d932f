import os
import re
import resource
import signal
import stat

import dask
import psutil
import pytest
from distributed import as_completed, default_client, wait

from opinf_dask.clusters import execution
from opinf_dask.clusters.scheduler import start_scheduler
from opinf_dask.clusters.start import cluster
from opinf_dask.errors import ClusterError
from tests.clusters.support import (
    AWKWARD,
    alive,
    blas_threads,
    eventually,
    hold_gil,
    listening_hosts,
)
from tests.slurm import LOOPBACK_SLURM


def test_local_cluster_is_private_and_leaves_no_trace(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "7")
    before = dict(os.environ), signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT)
    others = listening_hosts([psutil.Process()])
    with cluster(workers=2, folder=tmp_path / AWKWARD, environment={"A": "b c"}) as client:
        assert default_client() is client
        assert list(client.nthreads().values()) == [1, 1]
        assert list(client.run(blas_threads).values()) == [{1}, {1}]
        assert dask.delayed(os.getenv)("A").compute() == "b c"
        assert client.cluster.scheduler.worker_ttl is None
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        processes = [*workers, workers[0].parent()]
        assert listening_hosts(processes) == {"127.0.0.1"}
        assert listening_hosts([psutil.Process()]) == others | {"127.0.0.1"}
        running = client.submit(hold_gil, 120)
    assert running.cancelled()
    eventually(lambda: not any(map(alive, processes)))
    after = dict(os.environ), signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT)
    assert after == before
    assert capfd.readouterr() == ("", "")
    assert [path.name for path in (tmp_path / AWKWARD).iterdir()] == ["logs"]
    for log in (tmp_path / AWKWARD / "logs").iterdir():
        assert "Traceback" not in log.read_text()


WINDOWS = """
import asyncio, signal
del asyncio.SelectorEventLoop.add_signal_handler, asyncio.SelectorEventLoop.remove_signal_handler
del signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU
"""


def test_workers_start_and_clean_up_without_the_calls_of_unix(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(WINDOWS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delattr(os, "killpg")
    with cluster(workers=1, folder=tmp_path, scratch=tmp_path / "scratch") as client:
        assert not client.submit(lambda: hasattr(signal, "SIGHUP")).result()
        worker = psutil.Process(client.submit(os.getpid).result())
    eventually(lambda: not alive(worker))
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.slow
@pytest.mark.skipif(dask.system.CPU_COUNT < 2, reason="BLAS takes no more threads than cores")
def test_killed_workers_return_with_their_threads_and_keys(tmp_path):
    with cluster(workers=1, threads=2, tls=True, folder=tmp_path) as client:
        (private,) = tmp_path.glob("private-*")
        modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in private.iterdir()}
        assert modes == {"key.pem": 0o600, "certificate.pem": 0o600, "plan.json": 0o600}
        assert stat.S_IMODE(private.stat().st_mode) == 0o700
        for with_supervisor in (False, True):
            worker = psutil.Process(client.submit(os.getpid, pure=False).result())
            if with_supervisor:
                worker.parent().kill()
            else:
                worker.kill()
            eventually(lambda worker=worker: not alive(worker))
            assert client.submit(blas_threads, pure=False).result() == {2}
        assert all(address.startswith("tls://127.0.0.1:") for address in client.nthreads())
    assert not private.exists()


def test_a_job_sent_in_parts_runs_each_task_once_with_one_shared_object(tmp_path, monkeypatch):
    monkeypatch.setattr(execution, "_PART_TASKS", 3)
    found = []
    with cluster(workers=1, folder=tmp_path) as client:
        execution.run_tasks(
            lambda seen, i: seen.append(i) or len(seen),
            [],
            [(i,) for i in range(10)],
            lambda i, count: found.append((i, count)),
        )
        eventually(lambda: not client.cluster.scheduler.tasks)
    assert [sorted(column) for column in zip(*found, strict=True)] == [
        list(range(10)),
        list(range(1, 11)),
    ]


def test_the_driver_may_open_connections_to_many_workers():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 1024), hard))
    try:
        with start_scheduler("127.0.0.1", {}, None):
            assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] >= min(hard, 10_000)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def test_workers_that_cannot_start(tmp_path):
    (tmp_path / "file").touch()
    message = f"end before their workers connect.*{re.escape(str(tmp_path / 'logs'))}"
    with (
        pytest.raises(ClusterError, match=message),
        cluster(workers=1, folder=tmp_path, scratch=tmp_path / "file" / "scratch"),
    ):
        pytest.fail("the block must not run")
    assert "NotADirectoryError" in (tmp_path / "logs" / "workers.log").read_text()


@pytest.mark.slow
def test_losing_all_workers_interrupts_every_kind_of_wait(tmp_path):
    scratch = tmp_path / "disk" / "scratch"
    message = f"no workers.*{re.escape(str(tmp_path / 'logs'))}"

    def lose_workers():
        with cluster(workers=1, folder=tmp_path, scratch=scratch, wait_timeout="10s") as client:
            supervisor = psutil.Process(client.submit(os.getppid).result())
            running = client.submit(hold_gil, 120)
            # With a file in the place of the scratch disk, no replacement can start.
            scratch.parent.rename(tmp_path / "gone")
            scratch.parent.touch()
            supervisor.terminate()
            with pytest.raises(ClusterError, match=message):
                client.gather([running])
            with pytest.raises(ClusterError, match=message):
                dask.compute(dask.delayed(abs)(-1))
            assert [f.status for f in as_completed(client.map(abs, [1, 2]))] == ["error"] * 2
            assert not wait(client.submit(abs, 3)).not_done

    with pytest.raises(ClusterError, match=message):
        lose_workers()


def test_allocation_mode_outside_a_job(tmp_path, monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    with (
        pytest.raises(ClusterError, match="not in one"),
        cluster(**LOOPBACK_SLURM, mode="allocation", folder=tmp_path),
    ):
        pytest.fail("the block must not run")
