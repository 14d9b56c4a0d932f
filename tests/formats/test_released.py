"""Stores that a release wrote open whole, and their work goes on without a new solve."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import xarray as xr

import opinf_dask as od
from opinf_dask.emulation import evaluations
from opinf_dask.models import storage
from opinf_dask.snapshots import store
from opinf_dask.studies import datasets
from opinf_dask.sweeps import results
from tests.formats.make import MU, B, chain, riccati, sweep_with_gradients
from tests.formats.posed import POSED, hermitian
from tests.studies.commands import A0, A1, M, assert_traces, exact, invoke, no_plots  # noqa: F401

ARCHIVES = sorted(Path(__file__).parent.glob("v*.zip"))
EMULATOR = Path(__file__).with_name("emulator.zip")
OF_POSED = Path(__file__).with_name("posed.zip")


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.stem)
def old(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def regulator(mu):
    return scipy.linalg.solve_continuous_are(A0 + mu * A1, B, M.T @ M, [[2.0]])


def test_every_format_that_is_written_has_a_fixture(tmp_path):
    for archive in [*ARCHIVES, EMULATOR]:
        shutil.unpack_archive(archive, tmp_path / archive.stem)
    roots = [json.loads(p.read_text())["attributes"] for p in tmp_path.rglob("*.zarr/zarr.json")]
    kept = {(root["format"], root["format_version"]) for root in roots}
    formats = (module.FORMAT for module in (store, storage, results, datasets, evaluations))
    assert {(format.name, format.version) for format in formats} <= kept


def test_an_emulator_opens_and_its_evaluations_are_recognised(tmp_path):
    shutil.unpack_archive(EMULATOR, tmp_path)
    fast = od.load_model(tmp_path / "emulator.zarr")
    expected = [np.trace(exact(mu)) for mu in [*MU, 3]]
    np.testing.assert_allclose(od.sweep(fast, od.points(mu=[*MU, 3]))["trace"], expected, 1e-6)
    path = tmp_path / "evaluations.zarr"
    assert xr.open_zarr(path).sizes["sample"] == fast.evaluations
    od.emulate(fast, tol=1e-6, store=path, max_evaluations=100)


@pytest.mark.parametrize("pose", POSED)
def test_each_way_to_pose_a_problem_is_read_and_recognised(pose, tmp_path):
    shutil.unpack_archive(OF_POSED, tmp_path)
    (problem, truth), path = pose(), tmp_path / f"{pose.__name__}.zarr"
    model = od.load_model(tmp_path / f"{pose.__name__}-model.zarr")
    assert model.method == POSED[pose]
    np.testing.assert_allclose(model.predict(mu=0.9), truth(0.9), atol=1e-5)
    np.testing.assert_allclose(model.problem.solve(mu=0.9), truth(0.9), atol=1e-10)
    if model.method != "exact":
        snapshots = od.solve_snapshots(problem, od.points(mu=[*MU, 0.9]), path)
        for X, mu in zip(snapshots, [*MU, 0.9], strict=True):
            np.testing.assert_allclose(X, truth(mu), atol=1e-10)


def test_complex_results_with_gradients_are_read_and_recognised(tmp_path):
    shutil.unpack_archive(OF_POSED, tmp_path)
    (problem, truth), path = hermitian(), tmp_path / "results.zarr"
    slopes = [(truth(mu + 1e-5) - truth(mu - 1e-5))[0, 1] / 2e-5 for mu in MU]
    for found in od.open_results(path), sweep_with_gradients(problem, path):
        np.testing.assert_allclose(found.x, [truth(mu)[0, 1] for mu in MU], 1e-10)
        np.testing.assert_allclose(found.x_gradient.sel(parameter="mu"), slopes, 1e-6)


def test_xarray_alone_opens_every_store(old):
    stores = list(old.rglob("*.zarr"))
    assert stores
    with warnings.catch_warnings(action="error"):
        for path in stores:
            xr.open_zarr(path).load()
            assert xr.open_datatree(path, engine="zarr").load().nbytes


@pytest.mark.parametrize(
    ("name", "truth"),
    [("study/snapshots.zarr", exact), ("imported.zarr", exact), ("factors.zarr", regulator)],
)
def test_snapshots_are_read_and_fitted(old, name, truth):
    snapshots = od.open_snapshots(old / name)
    for X, mu in zip(snapshots, snapshots.points["mu"].values, strict=True):
        np.testing.assert_allclose(X, truth(mu), atol=1e-10)
    np.testing.assert_allclose(od.fit(snapshots, rank=5).predict(mu=0.9), truth(0.9), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "truth", "error"),
    [
        ("study/model.zarr", exact, 1e-6),
        ("galerkin.zarr", regulator, 1e-6),
        ("least-squares.zarr", regulator, 1e-6),
        ("opinf-plain.zarr", exact, 1e-3),
    ],
)
def test_models_predict_and_truncate(old, name, truth, error):
    model = od.load_model(old / name)
    for fitted, most in ((model, error), (model.truncate(2), 1e-2)):
        X = fitted.predict(mu=0.9)
        assert np.linalg.norm(X - truth(0.9)) < most * np.linalg.norm(truth(0.9))
        assert 0 < X.error_estimate < 10 * most


def test_every_model_gives_an_error_that_covers_its_output(old):
    points, wanted = od.points(mu=np.linspace(0.5, 2, 9)), {"t": od.outputs.Trace()}
    for name, truth in (("study/model", exact), ("galerkin", regulator), ("opinf-plain", exact)):
        found = od.sweep(od.load_model(old / f"{name}.zarr"), points, wanted).compute()
        error = abs(found.t - [np.trace(truth(mu)) for mu in points.mu.values])
        assert (error <= found.t_error).all()
        assert (found.t_error < 0.1 * found.t).all()


@pytest.mark.parametrize("old", ARCHIVES[1:], ids=lambda path: path.stem, indirect=True)
def test_frames_exact_models_and_duals_are_read(old):
    for name in ("frame", "exact"):
        model = od.load_model(old / f"{name}.zarr")
        assert model.method == name
        np.testing.assert_allclose(model.predict(mu=0.9), regulator(0.9), atol=1e-9)
    found = od.sweep(od.load_model(old / "dual.zarr"), od.points(mu=[0.9])).compute()
    assert found.far.item() == pytest.approx(chain().solve(mu=0.9)[5, 5] ** 0.5, rel=1e-2)


def test_a_model_still_knows_its_feedback(old):
    model = od.load_model(old / "galerkin.zarr")
    gain = od.sweep(model, od.points(mu=[0.9]), {"K": od.outputs.Gain()})["K"][0]
    np.testing.assert_allclose(gain, B.T @ regulator(0.9) / 2, atol=1e-6)


def test_results_and_statistics_are_read(old):
    assert_traces(old / "study")
    assert od.open_results(old / "study/results.zarr")["trace"].attrs["units"] == "J"
    mean = scipy.integrate.quad(lambda mu: np.trace(exact(mu)), 0.5, 2)[0] / 1.5
    stored = datasets.load_dataset(str(old / "study/propagate.zarr"))
    assert stored["trace"].sel(statistic="mean") == pytest.approx(mean, rel=1e-3)


def test_a_store_is_extended(old):
    before = (old / "factors.zarr/eigenvalues/c.0.0").stat().st_ino
    snapshots = od.solve_snapshots(riccati(), od.points(mu=[*MU, 0.9]), old / "factors.zarr")
    np.testing.assert_allclose(snapshots[len(MU)], regulator(0.9), atol=1e-10)
    assert (old / "factors.zarr/eigenvalues/c.0.0").stat().st_ino == before


@pytest.mark.usefixtures("no_plots")
def test_a_study_resumes_with_nothing_to_solve(old):
    def chunks():
        return {path: path.stat().st_ino for path in old.glob("study/snapshots.zarr/vectors/c.*")}

    before = chunks()
    assert before
    printed = invoke("run", old / "study.toml", "--out", old / "study", "--set=cluster.workers=1")
    assert "Warning" not in printed
    assert chunks() == before
    assert_traces(old / "study")
