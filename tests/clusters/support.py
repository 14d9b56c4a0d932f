import ctypes
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[2]
AWKWARD = "études à l'été $HOME; (1)"


def eventually(condition, timeout=60):
    """Wait for a true value; the limit only keeps a failure from hanging."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return value


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def listening_hosts(processes):
    return {
        connection.laddr.ip
        for process in processes
        for connection in process.net_connections()
        if connection.status == psutil.CONN_LISTEN
    }


def blas_threads():
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_info

    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def hold_gil(seconds):
    """Block the whole interpreter, as a LAPACK call does, without using a core."""
    ctypes.PyDLL(None).sleep(seconds)
    return seconds


DRIVER = """
import ctypes, os, pathlib
from opinf_dask.clusters.start import cluster

def solve():
    pathlib.Path("pid.tmp").write_text(str(os.getpid()))
    os.rename("pid.tmp", "pid")
    ctypes.PyDLL(None).sleep(120)

with cluster(folder=".", **{settings!r}) as client:
    client.submit(solve).result()
"""


@contextmanager
def busy_driver(folder, **settings):
    """A script without a __main__ guard, and its worker, which holds the GIL in a long task."""
    (folder / "script.py").write_text(DRIVER.format(settings=settings))
    command = [sys.executable, "script.py"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as driver:
        try:
            eventually(lambda: (folder / "pid").exists() or driver.poll() is not None)
            assert driver.poll() is None, driver.stderr.read()
            yield driver, psutil.Process(int((folder / "pid").read_text()))
        finally:
            driver.kill()
