"""A small study with every stage, whose solver keeps a log, and ways to run it and to judge it."""

import contextlib
import io
import json
import multiprocessing
import os
import sys
from collections import Counter
from dataclasses import asdict

import dask
import numpy as np
import psutil
import xarray as xr
import zarr

import opinf_dask as od
from opinf_dask.cli.commands import app
from tests.clusters.support import alive, eventually
from tests.faults import tripwire
from tests.studies.commands import PROBLEM, invoke, write

STUDY = f"""{PROBLEM}solver = "solver.py:solve"

[training]
tol = 1e-7

[validation]
samples = 3

[outputs]
trace = "Trace"

[sweep]
grid.mu.count = 600000  # three blocks
coefficients = false

[propagate]
samples = 64
export = "moments.csv"
"""
# Files beside it make a solve wait, or make one point end its process.
SOLVER = """
import os, pathlib, signal, time, scipy.linalg
HERE = pathlib.Path(__file__).parent

def solve(A, Q, point):
    with open(HERE / "solves", "a") as log:
        print(point["mu"], file=log)
    if (HERE / f"crash at {point['mu']}").exists():
        os.kill(os.getpid(), signal.SIGKILL)
    if (HERE / "hold").exists() and len((HERE / "solves").read_text().split()) > 3:
        (HERE / "hold").write_text(f"{os.getpid()} {os.getenv('SLURM_JOB_ID')} {point['mu']}")
        (HERE / "hold").rename(HERE / "held")
        time.sleep(600)
    return scipy.linalg.solve_continuous_lyapunov(A.T, -Q)
"""

# Each driver is forked from a process that has imported the package, which saves seconds a run.
_DRIVERS = multiprocessing.get_context("forkserver")
_DRIVERS.set_forkserver_preload(["opinf_dask.studies.running", "scipy.stats", "pytest"])


def _drive(command, wire, environment, sender):
    os.environ.update(environment)
    dask.config.update(dask.config.config, dask.config.collect_env())
    if wire is not None:
        os.environ[tripwire.VARIABLE] = json.dumps(asdict(wire))
        wire.arm()

    sys.modules["jinja2"] = None  # no report, which would take longer than the study
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(out):
        status = app(command, standalone_mode=False)
    sender.send((status or 0, out.getvalue()))


class Driver:
    """``opinf-dask run`` as a process of its own."""

    def __init__(self, command, wire):
        self._receiver, sender = _DRIVERS.Pipe(duplex=False)
        arguments = list(map(str, command)), wire, dict(os.environ), sender
        self._process = _DRIVERS.Process(target=_drive, args=arguments)
        self._process.start()
        sender.close()

    def wait_until(self, condition):
        eventually(lambda: condition() or self._receiver.poll(), timeout=240)
        assert condition(), self._receiver.recv()[1]

    def finish(self, status=0):
        assert self._receiver.poll(240)
        code, printed = self._receiver.recv()
        assert code == status, printed
        assert "Traceback" not in printed
        self._process.join(60)
        return printed

    def kill(self):
        """SIGKILL the driver and all of its workers."""
        if self._process.is_alive():
            family = []
            with contextlib.suppress(psutil.NoSuchProcess):
                family = psutil.Process(self._process.pid).children(recursive=True)
            self._process.kill()
            for process in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            eventually(lambda: not any(map(alive, family)))
        self._process.join()


class Study:
    """The study in a folder of its own, with its output in `out`."""

    def __init__(self, folder, text=STUDY):
        self.folder, self.out = folder, folder / "out"
        self.file = write(folder, text)
        write(folder, SOLVER, "solver.py")
        write(folder, "", "solves")

    def run(self, *options, status=0):
        return invoke("run", self.file, "--out", self.out, *options, status=status)

    @contextlib.contextmanager
    def started(self, *options, wire=None):
        driver = Driver(["run", self.file, "--out", self.out, *options], wire)
        try:
            yield driver
        finally:
            driver.kill()

    def solves(self):
        """How often the solver has been called at each point, by its own log."""
        return Counter(map(float, (self.folder / "solves").read_text().split()))

    def finished(self):
        """The points that the stores hold as solved, read with Zarr alone."""
        points = set()
        for store in self.out.glob("*snapshots.zarr"):
            for chunk in store.glob("record/c.*.0"):
                index = int(chunk.name.split(".")[1])
                if zarr.open_array(store / "record", mode="r")[index, 0] == 1:
                    points.add(float(zarr.open_array(store / "points", mode="r")[index, 0]))
        return points

    @contextlib.contextmanager
    def keeping_its_solves(self):
        """What is finished before the block is not solved in it, and is still there after it."""
        finished, before = self.finished(), self.solves()
        yield
        assert not finished & set(self.solves() - before)
        assert finished <= self.finished()

    def assert_same(self, other):
        """The outputs are those of the other run, to rounding, and nothing else is left."""
        assert self.solves().keys() == other.solves().keys()
        assert _names(self.out) == _names(other.out)
        ours, theirs = (od.load_model(study.out / "model.zarr") for study in (self, other))
        assert ours.converged
        np.testing.assert_array_equal(ours.data.table, theirs.data.table)
        assert_close(ours.history, theirs.history)
        assert_close(*(od.open_results(study.out / "results.zarr") for study in (self, other)))
        for name in ("results.zarr", "validation.zarr", "propagate.zarr"):
            ours, theirs = (xr.open_zarr(s.out / name, consolidated=True) for s in (self, other))
            assert ours.attrs["complete"]
            assert_close(ours, theirs)
        ours, theirs = ((study.out / "moments.csv").read_text() for study in (self, other))
        assert ours.count("\n") == theirs.count("\n")


def assert_close(ours, theirs):
    xr.testing.assert_allclose(ours.compute(), theirs.compute(), rtol=1e-10, atol=1e-12)


def _names(out):
    """Every file, but for the cluster's."""
    names = (str(path.relative_to(out)) for path in out.rglob("*"))
    return {name for name in names if not name.startswith(("logs", "private-"))}
