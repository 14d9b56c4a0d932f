"""The scheduler's address and the memory limit, on machines made up for the purpose."""

import subprocess
import sys

import pytest

from opinf_dask.common.memory import _group_limits

# Both ends of the link are in the new namespace, so nothing can leave it.
NETWORK = """
set -e
ip link set lo up
ip link add docker0 type veth peer name eth0
ip addr add 172.17.0.1/16 dev docker0
ip addr add 10.77.0.2/24 dev eth0
ip link set docker0 up
ip link set eth0 up
hostname localhost
"""
ADDRESS = "from opinf_dask.clusters.network import reachable_address as a; print(a())"
CLUSTER = """
import opinf_dask as od
with od.cluster("slurm", walltime="5m", wait_timeout="1m") as client:
    print(client.scheduler.address, *client.nthreads())
"""


def in_namespace(commands, *arguments, folder=None):
    isolated = ["unshare", "--net", "--uts", "bash", "-c"]
    if sys.platform != "linux" or subprocess.run([*isolated, NETWORK]).returncode:
        pytest.skip("making a network namespace needs Linux, root and ip")
    command = [*isolated, NETWORK + commands, sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_the_address_follows_the_default_route_and_does_without_one():
    steps = ["true", "ip route add default dev docker0", "ip link del eth0"]
    done = in_namespace("".join(f'{step}; "$0" -c "$1"\n' for step in steps), ADDRESS)
    assert (done.stdout.split(), done.stderr) == (["10.77.0.2", "172.17.0.1", "127.0.0.1"], "")


@pytest.mark.slow
def test_a_cluster_starts_quietly_without_a_default_route(tmp_path):
    queue = {
        "sbatch": "cat >job; bash job >job.log 2>&1 & echo 1",
        "squeue": "echo 1",
        "scancel": "",
    }
    for name, body in queue.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    done = in_namespace('PATH=$PWD:$PATH "$0" -c "$1"', CLUSTER, folder=tmp_path)
    assert done.stderr == ""
    assert [word.rpartition(":")[0] for word in done.stdout.split()] == ["tls://10.77.0.2"] * 2
    assert "Warning" not in (tmp_path / "opinf-dask-cluster/logs/job.log").read_text()


@pytest.mark.parametrize(
    ("entry", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_batch_job_is_found_above_its_step(entry, file, tmp_path):
    files = {"proc/self/cgroup": entry, f"sys/fs/cgroup/{file}": "1000\n"}
    for name, text in (files | {"sys/fs/cgroup/job/step/memory.max": "max\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(_group_limits(tmp_path)) == [1000]
