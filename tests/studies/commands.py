"""What the tests of the command line share: a small study, and two ways to run a command."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.linalg
from typer.testing import CliRunner

import opinf_dask as od
from opinf_dask.cli.commands import app

A0 = np.array([[-3.0, 1.0, 0.0], [0.0, -2.0, 0.5], [0.25, 0.0, -4.0]])
A1 = np.array([[-1.0, 0.0, 0.5], [0.0, -2.0, 0.0], [0.0, 1.0, -1.0]])
M = np.array([[1.0, 2.0, 3.0]])

PROBLEM = f"""
[parameters]
mu = [0.5, 2]

[problem]
equation = "lyapunov"
A = {{ 1 = {A0.tolist()}, mu = {A1.tolist()} }}
M = {M.tolist()}
"""
STUDY = f"""{PROBLEM}
[training]
samples = 10

[outputs]
trace = "Trace"

[sweep]
grid = {{ mu = {{ count = 7 }} }}
"""


def exact(mu):
    return scipy.linalg.solve_continuous_lyapunov((A0 + mu * A1).T, -M.T @ M)


def assert_traces(folder, rtol=1e-6):
    results = od.open_results(f"{folder}/results.zarr")
    expected = [np.trace(exact(mu)) for mu in results["mu"].values]
    np.testing.assert_allclose(results["trace"], expected, rtol=rtol)


def write(folder, text, name="study.toml"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def invoke(*arguments, status=0):
    """Run a command in this process, and return all that it printed."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def spawn(*arguments, prelude="", **options):
    """Start a command as a process of its own."""
    code = f"{prelude}\nfrom opinf_dask.cli.commands import main\nmain()"
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"PYTHONIOENCODING": "utf-8"},
        **options,
    )


def wait_until(condition, process):
    deadline = time.monotonic() + 180
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """The options that make a study join one cluster, which saves starting one for each run."""
    with od.cluster(workers=1, folder=tmp_path_factory.mktemp("cluster")) as client:
        yield "--set=cluster.kind=scheduler", f"--set=cluster.address={client.scheduler.address}"


@pytest.fixture
def no_plots(monkeypatch):
    """As without the plot extra, since a report takes longer than a small study."""
    monkeypatch.setitem(sys.modules, "jinja2", None)
