"""For tests that need a running Slurm: import the `slurm` fixture and mark them ``slurm``."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

# Settings that keep the scheduler and its workers on loopback.
LOOPBACK_SLURM = {"kind": "slurm", "walltime": "5m", "memory": "1GiB", "interface": "lo"}


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=30, check=True).stdout


def jobs_under(folder):
    """Ids of the waiting and running jobs that were submitted for a cluster in this folder."""
    lines = run("squeue", "--noheader", "--states=PD,R", "--format=%i %Z").splitlines()
    return {line.split()[0] for line in lines if f" {folder}/" in line}


@pytest.fixture(scope="session")
def slurm():
    """Skip unless a one-node Slurm on this machine answers."""
    remedy = "start one with: export SLURM_CONF=$(.ci/slurm start DIR)"
    if shutil.which("sinfo") is None:
        pytest.skip(f"Slurm is not installed; {remedy}")
    # Without a configuration file, sinfo would search the network for a controller.
    if not Path(os.environ.get("SLURM_CONF") or "/etc/slurm/slurm.conf").is_file():
        pytest.skip(f"no Slurm is configured; {remedy}")
    try:
        nodes = set(run("sinfo", "--noheader", "--format=%N").split())
    except subprocess.SubprocessError:
        pytest.skip(f"sinfo finds no running Slurm; {remedy}")
    if nodes != {"localhost"}:
        pytest.skip(f"these tests use loopback, so they need a one-node Slurm; {remedy}")
