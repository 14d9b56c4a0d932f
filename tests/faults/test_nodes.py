"""Whole studies on several nodes, which die, freeze, and lose the network for a while."""

import os
import shutil
import tempfile
import time

import psutil
import pytest

from tests.clusters.support import alive, eventually
from tests.faults.nodes import NODE_TIMEOUT, GatedStudy, Hosts

pytestmark = pytest.mark.slurm


@pytest.fixture
def hosts():
    """A head and five nodes."""
    found = shutil.which("slurmctld", path=f"{os.environ['PATH']}:/usr/sbin")
    if not found or os.geteuid() != 0:
        pytest.skip("a Slurm of several nodes needs root, and what .ci/slurm start installs")
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        os.chmod(folder, 0o755)
        hosts = Hosts(folder)
        hosts("start", 5)
        try:
            yield hosts
        finally:
            hosts("stop")


@pytest.mark.parametrize("mode", ["jobs", "allocation"])
def test_nodes_are_killed_cut_off_and_frozen(mode, hosts, tmp_path, uninterrupted):
    study = GatedStudy(tmp_path, hosts, 4, mode=mode)
    with study.held() as workers:
        assert len({worker["address"].rpartition(":")[0] for worker in workers.values()}) == 4
        assert all(w["address"].startswith("tls://10.77.0.") for w in workers.values())
        assert study.record()["host"] not in workers
        assert all(os.listdir(f"{hosts.folder}/tmp-{host}") for host in workers)
        sockets = hosts("on", study.record()["host"], "ss", "-Hltnp").splitlines()
        own = [line.split()[3] for line in sockets if f"pid={study.record()['pid']}," in line]
        assert sorted(address.split(".")[0] for address in own) == ["10", "127"]  # TLS, and HTTP
        killed, cut, frozen, busy = workers
        stranded, late = (psutil.Process(workers[host]["pid"]) for host in (cut, frozen))
        hosts.kill(killed)
        hosts("cut", cut)
        hosts("signal", frozen, "STOP")
        study.wait_until(lambda: all(study.was_removed(workers[h]) for h in (killed, cut, frozen)))
        # Dask has heard as little of this one, whose solve holds the GIL.
        assert not study.was_removed(workers[busy])
        eventually(lambda: not alive(stranded))

        hosts("on", "head", "scontrol", "update", f"node={killed}", "state=down", "reason=killed")
        hosts("mend", cut)
        study.wait_until(lambda: study.arrivals(cut) == 2)
    study.wait_until(lambda: workers[frozen]["mu"] in study.finished())
    late.resume()  # before its supervisor, which would kill it before it could write
    time.sleep(1)
    hosts("signal", frozen, "CONT")
    study.finish()
    eventually(lambda: not alive(late) and not hosts.jobs("opinf-worker"))
    study.assert_same(uninterrupted)
    repeated = {workers[host]["mu"]: 1 for host in (killed, cut, frozen)}
    assert study.solves() - uninterrupted.solves() == repeated


@pytest.mark.parametrize("mode", ["jobs", "allocation"])
def test_a_driver_that_is_cut_off_goes_on_when_it_returns(mode, hosts, tmp_path, uninterrupted):
    study = GatedStudy(tmp_path, hosts, 1, mode=mode)
    with study.held() as workers:
        (worker,) = workers.values()
        process, driver = psutil.Process(worker["pid"]), study.record()["host"]
        hosts("cut", driver)
        study.wait_until(lambda: study.was_removed(worker) and not alive(process))
    hosts("mend", driver)
    study.finish()
    study.assert_same(uninterrupted)


def test_a_driver_that_stays_cut_off_stops_and_is_resumed(hosts, tmp_path, uninterrupted):
    study = GatedStudy(tmp_path, hosts, 1, wait_timeout=f"{NODE_TIMEOUT + 12}s")
    with study.held():
        driver = study.record()["host"]
        hosts("cut", driver)
        study.wait_until(lambda: study.record()["state"] == "failed")
    assert "no workers for its wait_timeout" in study.record()["error"]
    assert "network" in study.record()["error"]
    eventually(lambda: not hosts.jobs("opinf-worker"))
    hosts("on", "head", "scancel", "--name=opinf-driver")
    hosts("on", "head", "scontrol", "update", f"node={driver}", "state=down", "reason=cut")
    study.submit("--set=cluster.wait_timeout=5m")
    study.finish()
    assert study.record()["host"] != driver
    study.assert_same(uninterrupted)
