"""When compiled code is loaded, and where it is kept. Each case needs a fresh process."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import opinf_dask
from opinf_dask.errors import InputError
from opinf_dask.models import kernels

PRELUDE = """
import sys
import numpy as np
from opinf_dask.common import compiling
from opinf_dask.models import kernels

def distances(count):
    y = np.broadcast_to([3.0, 4.0], (count, 2))
    assert np.allclose(kernels.relative_distance(y[:, :1], y), 0.8)

def solves(count):
    t = np.ones((1, count))
    x, _ = kernels.solve_linear(np.ones((1, 20)), 2 * np.eye(20)[None], t, t)
    assert np.allclose(x, -0.5)
"""


def start(script, folder=None, **variables):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "OPINF_"))}
    return subprocess.Popen(
        [sys.executable, "-c", PRELUDE + script],
        env=inherited | {name: str(value) for name, value in variables.items()},
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    output, messages = process.communicate()
    assert (process.returncode, messages) == (0, "")
    return output


@pytest.fixture
def install(tmp_path):
    """A copy of the package beside which Numba cannot write, even as root."""
    pytest.importorskip("numba")
    package = tmp_path / "opinf_dask"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(opinf_dask.__file__).parent, package, ignore=ignored)
    (package / "models/kernels/compiled/__pycache__").touch()
    return tmp_path


def test_an_unknown_back_end_is_refused(monkeypatch):
    monkeypatch.setenv("OPINF_DASK_KERNEL", "cuda")
    with pytest.raises(InputError, match="OPINF_DASK_KERNEL is 'cuda'"):
        kernels.relative_distance(np.ones((1, 1)), np.ones((1, 1)))


def test_small_jobs_leave_numba_alone_and_many_middling_ones_load_it():
    pytest.importorskip("numba")
    script = """
for count in [1, 30] * 200 + [2000]:
    solves(count)
assert "numba" not in sys.modules
for _ in range(60):
    solves(2000)
assert "numba" in sys.modules
"""
    finish(start(script))


@pytest.mark.parametrize(
    ("obstacle", "remedy"),
    [
        ("sys.modules['numba'] = None", "opinf-dask[fast]"),
        ("os.environ['NUMBA_DISABLE_JIT'] = '1'", "NUMBA_DISABLE_JIT"),
    ],
)
def test_without_a_compiler_numpy_takes_over_unless_numba_is_forced(obstacle, remedy):
    pytest.importorskip("numba")
    script = f"""
import os
{obstacle}
compiling.PATIENCE_SECONDS = 0
solves(100)
os.environ["OPINF_DASK_KERNEL"] = "numba"
try:
    solves(100)
except Exception as error:
    print(error)
"""
    assert remedy in finish(start(script))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is set by XDG")
def test_the_cache_survives_a_read_only_install_a_race_an_edit_and_damage(install):
    script = """
from concurrent.futures import ThreadPoolExecutor
list(ThreadPoolExecutor(4).map(distances, [100] * 4))
"""
    settings = {"OPINF_DASK_KERNEL": "numba", "NUMBA_DEBUG_CACHE": 1}

    def launch():
        return start(script, install, XDG_CACHE_HOME=install / "cache", **settings)

    assert "data saved" in "".join(map(finish, [launch(), launch()]))
    assert "data loaded" in finish(launch())

    with (install / "opinf_dask/models/kernels/rules.py").open("a") as source:
        source.write("# An edit outside the file that defines the kernel.\n")
    assert "data saved" in finish(launch())

    for entry in (install / "cache").rglob("*.nbc"):
        entry.write_bytes(b"damaged")
    assert "data saved" in finish(launch())
    assert "data loaded" in finish(launch())


def test_kernels_compile_where_nothing_is_writable(install):
    blocked = install / "opinf_dask/errors.py/home"
    settings = {"OPINF_DASK_KERNEL": "numba", "HOME": blocked, "XDG_CACHE_HOME": blocked}
    finish(start("distances(100)", install, **settings))
    assert not list(install.rglob("*.nbc"))


@pytest.mark.slow
def test_a_processor_without_wide_vectors():
    pytest.importorskip("numba")
    script = """
rng = np.random.default_rng(0)
L, t = rng.normal(size=(2, 9, 9)), rng.normal(size=(2, 11))
x, _ = kernels.solve_linear(L[:, :, 0], L, t, t)
assert np.allclose(x, -np.eye(9)[0], atol=1e-11)
print(kernels.compiled.solves.WIDTH)
"""
    assert finish(start(script, OPINF_DASK_KERNEL="numba", NUMBA_CPU_NAME="generic")) == "4\n"
