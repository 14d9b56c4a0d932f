import shutil
import sys

import numpy as np
import pytest

import opinf_dask as od
from tests.faults.study import Study
from tests.slurm import slurm  # noqa: F401
from tests.studies.commands import exact


@pytest.fixture(scope="package", autouse=True)
def _surroundings():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "jinja2", None)  # a report takes longer than the study
        patch.setattr(sys, "path", list(sys.path))
        yield


@pytest.fixture(scope="package")
def client(tmp_path_factory):
    with od.cluster(workers=1, folder=tmp_path_factory.mktemp("cluster")) as client:
        yield client


@pytest.fixture(scope="package")
def joined(client):
    """The options by which a study joins one cluster, which saves starting one for each run."""
    return "--set=cluster.kind=scheduler", f"--set=cluster.address={client.scheduler.address}"


@pytest.fixture(scope="package")
def uninterrupted(tmp_path_factory, joined):
    """The run that every other is compared with, itself compared with SciPy."""
    study = Study(tmp_path_factory.mktemp("uninterrupted"))
    study.run(*joined)
    some = od.open_results(study.out / "results.zarr").isel(mu=slice(None, None, 9973))
    expected = [np.trace(exact(mu)) for mu in some["mu"].values]
    np.testing.assert_allclose(some["trace"], expected, rtol=1e-7)
    assert set(study.solves().values()) == {1}
    assert study.finished() == study.solves().keys()
    return study


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


@pytest.fixture
def finished(study, uninterrupted):
    """A copy of the uninterrupted run."""
    shutil.copytree(uninterrupted.folder, study.folder, dirs_exist_ok=True)
    return study
