"""Names that a file system might read as patterns, or fail to tell apart, or hide for a while."""

import os

import fsspec
import numpy as np
import pytest
from fsspec.implementations.local import LocalFileSystem

import opinf_dask as od
from opinf_dask.outputs import Quadratic, Trace
from opinf_dask.storage import filesystems, stores
from opinf_dask.storage.filesystems import filesystem
from tests.support import model

FORMAT = stores.Format("test", 1)
GRID = od.grid(a=[0.6, 1.5], b=[0.5])


def files(location):
    system, path = filesystem(location)
    system.invalidate_cache()
    return {name: system.cat_file(name) for name in system.find(path)}


def write(location, **arrays):
    with stores.exclusive(location), stores.replacing(location) as target:
        root = FORMAT.create(target, "", {})
        for name, value in arrays.items():
            stores.write_array(root, name, [], value)


def test_a_name_is_no_pattern(folder):
    write(f"{folder}/r1.zarr", x1=1.0)
    before = files(f"{folder}/r1.zarr")
    for name in ("r[1].zarr", "r*.zarr", "r?.zarr"):
        write(f"{folder}/{name}", x1=2.0, old=0.0)
        write(f"{folder}/{name}", **{"x1": 3.0, "x[1]": 4.0})
        root = FORMAT.open(f"{folder}/{name}")
        assert (root["x1"][...], root["x[1]"][...], "old" in root) == (3, 4, False)
        filesystems.remove(*filesystem(f"{folder}/{name}"))
    assert files(folder) == before


def test_a_local_name_is_no_chain_of_urls(tmp_path):
    write(str(tmp_path / "a::b.zarr"), x=1.0)
    assert FORMAT.open(str(tmp_path / "a::b.zarr"))["x"][...] == 1
    assert os.listdir(tmp_path) == ["a::b.zarr"]


class Folding(LocalFileSystem):
    """A disk that takes k and K for one name."""

    protocol = "folding"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(str(path).removeprefix("folding://")).lower()


class Forgetful(LocalFileSystem):
    """As NFS: a chunk that was once absent stays so until its folder has been listed twice."""

    protocol = "forgetful"
    absent: dict[str, int] = {}  # noqa: RUF012

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(str(path).removeprefix("forgetful://"))

    def cat_file(self, path, *args, **options):
        if "/c." in path and "backup" not in path and not os.path.exists(path):
            self.absent[path] = 2
        if self.absent.get(path, 0) > 0:
            raise FileNotFoundError(path)
        return super().cat_file(path, *args, **options)

    def ls(self, path, *args, **options):
        for name in list(self.absent):
            self.absent[name] -= name.rpartition("/")[0] == path
        return super().ls(path, *args, **options)


fsspec.register_implementation("folding", Folding, clobber=True)
fsspec.register_implementation("forgetful", Forgetful, clobber=True)


@pytest.mark.parametrize("name", ["A", "Trace", "STATUS"])
def test_names_that_differ_in_case_are_refused_only_where_they_collide(tmp_path, name):
    outputs = {"trace": Trace(), name: Quadratic(np.eye(10)[:1])}
    url = f"folding://{tmp_path}/r.zarr"
    od.sweep(model("lyapunov"), GRID, {"trace": Trace()}, url)
    before = files(url)
    with pytest.raises(od.InputError, match=f"'{name}'.* one file"):
        od.sweep(model("lyapunov"), GRID, outputs, url, overwrite=True)
    assert files(url) == before
    (tmp_path / "probe").touch()
    if not (tmp_path / "PROBE").exists():
        found = od.sweep(model("lyapunov"), GRID, outputs, tmp_path / "linux.zarr")
        assert list(found["a"]) == [0.6, 1.5]
        assert np.all(found[name] < found["trace"])


def test_files_whose_absence_is_cached_are_waited_for(tmp_path):
    problem = od.Lyapunov(A={"k": -np.eye(2)}, Q=np.eye(2), parameters={"k": (1, 2)})
    url = f"forgetful://{tmp_path}/s.zarr"
    snapshots = od.solve_snapshots(problem, od.grid(k=[1.0, 2.0]), url)
    np.testing.assert_allclose([X.trace() for X in snapshots], [1, 0.5])

    url = f"forgetful://{tmp_path}/r.zarr"
    expected = od.sweep(model("lyapunov"), GRID, {"trace": Trace()}, url)["trace"].values
    os.remove(tmp_path / "r.zarr/status/c.0.0")
    resumed = od.sweep(model("lyapunov"), GRID, {"trace": Trace()}, url)
    np.testing.assert_array_equal(resumed["trace"], expected)
    assert not resumed["status"].any()


def test_files_that_never_appear_are_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(filesystems, "RETRY_PAUSES", (0.01,))
    with pytest.raises(od.StoreError, match="does not appear"):
        filesystems.await_workers(str(tmp_path), ["x"], (tmp_path / "x").exists)
