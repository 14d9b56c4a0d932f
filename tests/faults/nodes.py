"""A Slurm of several hosts in network namespaces, and a study whose solves wait at a gate."""

import contextlib
import fcntl
import json
import os
import subprocess
import sys
import time

from tests.clusters.support import ROOT, eventually
from tests.faults.study import SOLVER, STUDY, Study
from tests.studies.commands import write

#: Short, to keep the tests short. ``NODE_TIMEOUT=40`` runs them with the product's default.
NODE_TIMEOUT = int(os.environ.get("NODE_TIMEOUT", "8"))

ONE_THREAD = '{ OMP_NUM_THREADS = "1", OPENBLAS_NUM_THREADS = "1" }'

# Each solve signs in, and once all have, waits for the gate's lock as LAPACK would: with the GIL.
GATED = f"""{SOLVER}
import ctypes, fcntl, json, socket
ungated = solve

def solve(A, Q, point):
    X = ungated(A, Q, point)
    if not (HERE / "open").exists():
        from distributed import get_worker
        facts = {{"pid": os.getpid(), "mu": point["mu"], "address": get_worker().address}}
        (HERE / f"{{os.getpid()}}.draft").write_text(json.dumps(facts))
        (HERE / f"{{os.getpid()}}.draft").rename(HERE / f"{{socket.gethostname()}}.waiting")
        while not (HERE / "open").exists():
            time.sleep(0.05)
        with open(HERE / "gate") as gate:
            ctypes.PyDLL(None).flock(gate.fileno(), fcntl.LOCK_SH)
    return X
"""


class Hosts:
    """The commands of ``.ci/slurm``, for the Slurm in one folder."""

    def __init__(self, folder):
        self.folder = folder

    def __call__(self, verb, *arguments):
        command = [ROOT / ".ci" / "slurm", verb, self.folder, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def kill(self, host):
        """As a loss of power does, which tells no peer."""
        self("cut", host)
        self("signal", host, "KILL")

    def jobs(self, name):
        """The hosts of each running or waiting job of this name."""
        options = "--noheader", "--states=PD,R", f"--name={name}", "--format=%N"
        return self("on", "head", "squeue", *options).splitlines()


class GatedStudy(Study):
    """The study, submitted from the head with a worker for each of `workers` nodes."""

    def __init__(self, folder, hosts, workers, **settings):
        table = {"kind": "slurm", "walltime": "20m", "memory": "1GiB", "threads": 2}
        table |= {"workers": workers, "min_workers": workers, "node_timeout": f"{NODE_TIMEOUT}s"}
        table |= {"driver.cores": 2, "driver.memory": "1GiB", **settings}
        lines = "\n".join(f"{key} = {value!r}" for key, value in table.items())
        # Two cores of a node are asked for, and one is used.
        super().__init__(folder, f"{STUDY}[cluster]\n{lines}\nenvironment = {ONE_THREAD}")
        write(folder, GATED, "solver.py")
        write(folder, "raise ImportError", "jinja2.py")  # no report, which takes long
        self.hosts, self.workers = hosts, workers

    def submit(self, *options):
        path = os.pathsep.join(filter(None, [str(self.folder), os.getenv("PYTHONPATH")]))
        command = sys.executable, "-m", "opinf_dask", "submit", self.file, "--out", self.out
        self.hosts("on", "head", "env", f"PYTHONPATH={path}", *command, *options)

    def record(self):
        return json.loads((self.out / "run.json").read_text())

    def log(self, pattern="scheduler.log"):
        return "".join(path.read_text() for path in (self.out / "logs").glob(pattern))

    def wait_until(self, condition):
        def ended():
            return self.record()["state"] not in ("submitted", "running")

        eventually(lambda: condition() or ended(), timeout=180 + 2 * NODE_TIMEOUT)
        assert condition(), self.log("*.log")

    def finish(self, state="finished"):
        self.wait_until(lambda: self.record()["state"] == state)
        eventually(lambda: not self.hosts.jobs("opinf-driver"))
        assert "Traceback" not in self.log("opinf-driver-*.log")

    @contextlib.contextmanager
    def held(self):
        """Submit, and hold every worker in its first solve. Yields what each host's worker told."""
        with open(self.folder / "gate", "w") as gate:
            fcntl.flock(gate, fcntl.LOCK_EX)
            self.submit()
            self.wait_until(lambda: len(list(self.folder.glob("*.waiting"))) == self.workers)
            (self.folder / "open").touch()
            time.sleep(0.5)
            yield {p.stem: json.loads(p.read_text()) for p in sorted(self.folder.glob("*.waiting"))}

    def was_removed(self, worker):
        return f"Remove worker addr: {worker['address']} " in self.log()

    def arrivals(self, host):
        """How many workers have joined from a host."""
        lines = self.log().splitlines()
        return sum("Register worker" in line and f"name: {host}-" in line for line in lines)
