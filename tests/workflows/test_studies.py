"""The studies in workflows/, through the command line."""

import csv
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import xarray as xr

import opinf_dask as od
from opinf_dask.studies.plan import StudyFile
from opinf_dask.studies.running import prepare
from tests.studies.commands import invoke, no_plots, scheduler  # noqa: F401
from workflows import aircraft
from workflows.field_problems import bicycle, build, cavity
from workflows.gallery import pictures
from workflows.reference_models import RAIL_SENSORS

WORKFLOWS = Path(__file__).parents[2] / "workflows"


@pytest.fixture
def run(tmp_path, monkeypatch, scheduler):  # noqa: F811
    monkeypatch.setattr(sys, "path", list(sys.path))

    def command(name, *overrides, warnings=()):
        options = [f"--set={entry}" for entry in overrides]
        printed = invoke("run", WORKFLOWS / f"{name}.toml", "--out", tmp_path, *scheduler, *options)
        warned = [line for line in printed.splitlines() if "Warning" in line]
        assert warned == [f"Warning: {text}" for text in warnings]
        return od.load_model(tmp_path / "model.zarr")

    return command


@pytest.mark.usefixtures("no_plots")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n"),
    [("lyapunov", 1024), ("discrete_lyapunov", 512), ("coupled_lyapunov", 128), ("riccati", 512)],
)
def test_the_papers_problems_meet_their_tolerance(run, tmp_path, name, n):
    assert run(name).shape[-1] == n
    assert xr.open_zarr(tmp_path / "validation.zarr")["error"].max() < 1e-6
    assert not od.open_results(tmp_path / "results.zarr")["status"].any()


@pytest.mark.slow
@pytest.mark.usefixtures("no_plots")
def test_convection_diffusion_takes_any_size(run):
    smaller = "problem.arguments.n=25", "training.tol=1e-2", "validation.samples=2"
    assert run("convection_diffusion", *smaller).shape == (25, 25)


@pytest.mark.slow
def test_the_uncertainty_study_and_its_report(run, tmp_path):
    run("uncertainty", "problem.arguments.n=64")
    report = tmp_path / "report.html"
    for _ in ("from run", "from report"):
        page = report.read_text(encoding="utf-8")
        assert "An uncertain flow" in page
        assert "Sobol" in page
        report.unlink()
        invoke("report", tmp_path)
    assert 0 < xr.open_zarr(tmp_path / "exceedance.zarr")["probability"] < 0.5
    assert all(ax.has_data() for ax in pictures.uncertainty(tmp_path).axes)


def rail_system(path, conductivity, transfer):
    """The rail in standard form, assembled without the study file."""
    stored, heat = scipy.io.loadmat(path), 7620 * 654
    E = stored["M"].toarray()
    A = -(conductivity * stored["S"] + transfer * stored["M_GAMMA"]).toarray() / heat
    B = transfer / heat * np.vstack([stored[f"B_{i}"] for i in range(7)]).T
    C = np.zeros((6, len(E)))
    for row, entries in zip(C, RAIL_SENSORS, strict=True):
        row[np.array(list(entries)) - 1] = list(entries.values())
    return E, np.linalg.solve(E, A), np.linalg.solve(E, B), C


@pytest.mark.slow
@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("name", ["rail", "rail_riccati"])
def test_the_rail_runs_from_its_file(run, data, tmp_path, name):
    path = data / "rail" / "ODE_unit_matrices_371.mat"
    model = run(name, f"problem.file={path}", "validation.samples=6")
    assert xr.open_zarr(tmp_path / "validation.zarr")["error"].mean() < 1e-6

    swept = od.open_results(tmp_path / "results.zarr").isel({"lambda": 7, "gamma": 17})
    point = {key: float(swept[key]) for key in ("lambda", "gamma")}
    E, A, B, C = rail_system(path, *point.values())
    if name == "rail":
        Y = scipy.linalg.solve_continuous_lyapunov(A.T, -C.T @ C)
        assert float(swept["h2"]) == pytest.approx(np.sqrt(np.trace(B.T @ Y @ B)), rel=1e-4)
    else:
        Y = scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(7))
        assert np.linalg.norm(swept["gain"] - B.T @ Y) < 1e-4 * np.linalg.norm(B.T @ Y)
    X = np.linalg.solve(E.T, np.linalg.solve(E.T, Y).T)
    assert np.linalg.norm(model.predict(**point) - X) < 1e-6 * np.linalg.norm(X)


def test_the_thermal_study_reads_the_published_file(data):
    overrides = [f"problem.file={data / 'thermal_bci' / 'T2DAL_BCI.mat'}"]
    training, _ = prepare(StudyFile.read(WORKFLOWS / "thermal.toml", overrides))
    flat = scipy.io.loadmat(data / "thermal_bci" / "T2DAL_BCI_flat.mat")
    A = flat["A4"] - 2 * flat["A1"] - 30 * flat["A2"] - 400 * flat["A3"]
    X, v = training.problem.solve(h1=2, h2=30, h3=400), flat["B"].toarray()
    constant = flat["B"] @ (flat["B"].T @ v)
    residual = A @ (X @ (flat["E"].T @ v)) + flat["E"] @ (X @ (A.T @ v)) + constant
    assert np.linalg.norm(residual) < 1e-8 * np.linalg.norm(constant)


@pytest.mark.parametrize("name", ["rail", "rail_riccati", "thermal", "aircraft"])
def test_a_study_without_its_data_points_at_the_key_to_edit(name, tmp_path):
    absent = f"--set=problem.file={tmp_path / 'absent.mat'}"
    printed = invoke("run", WORKFLOWS / f"{name}.toml", "--out", tmp_path / "out", absent, status=2)
    assert "(problem.file)" in printed
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("no_plots")
def test_the_gain_schedule_is_a_table_of_scipys_gains(run, tmp_path):
    run("gain_schedule")
    with (tmp_path / "gains.csv").open() as file:
        row = list(csv.DictReader(file))[200]
    problem, point = build(bicycle()), [float(row["v"]), float(row["m"]), 1e5, 1e5]
    A, B, M = (problem.at(name, np.array(point)) for name in "ABM")
    gain = [float(row[f"K[steering,{x}]"]) for x in ("offset", "drift", "heading", "yaw_rate")]
    expected = B.T @ scipy.linalg.solve_continuous_are(A, B, M.T @ M, 1)
    np.testing.assert_allclose(gain, expected[0], rtol=1e-9)
    assert len(pictures.gain_schedule(tmp_path).axes[0].lines) == len(gain)


@pytest.mark.usefixtures("no_plots")
def test_the_covariance_map_flags_its_unstable_region(run, tmp_path):
    run("covariance_map", "sweep.grid={ delta.count = 12, g.count = 12 }")
    swept = od.open_results(tmp_path / "results.zarr").stack(point=["delta", "g"]).load()
    problem = build(cavity())
    for row, status, variance in zip(
        swept["point"].values, swept["status"].values, swept["variance"].values, strict=True
    ):
        A, M = problem.at("A", np.array(row)).T, problem.at("M", np.array(row))
        stable = np.linalg.eigvals(A).real.max() < 0
        expected = scipy.linalg.solve_continuous_lyapunov(A, -M.T @ M)[2, 2] if stable else np.nan
        assert status == 16 * (not stable)
        np.testing.assert_allclose(variance, expected, rtol=2e-3)  # the study rounds B
    assert 0 < np.count_nonzero(swept["status"]) < 72
    assert pictures.covariance_map(tmp_path).axes[0].has_data()


@pytest.mark.usefixtures("no_plots")
def test_the_aircrafts_study_goes_from_tables_to_a_header_and_the_least_damping(run, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "trim.mat"
    u, w = np.array([0.0, 2, 5, 9]), np.array([-1.0, 1])
    A, B = (rng.normal(size=(4, m, 1, 1)) + 0.1 * rng.normal(size=(4, m, 4, 2)) for m in (4, 2))
    scipy.io.savemat(path, {"Ap_lon_interp": A, "Bp_lon_interp": B, "UH": u, "WH": w})
    grids = "sweep.grid={ u = [0, 9], w = [-1, 1] }", "closed_loop.grid={ u = [2, 10], w = 1 }"
    beyond_the_table = "The closed loop has no value at 1 of its 2 points."
    run("aircraft", f"problem.file={path}", *grids, warnings=[beyond_the_table])
    assert "int schedule_K(double u, double w" in (tmp_path / "schedule.h").read_text()

    first, last = (
        b.T @ scipy.linalg.solve_continuous_are(a, b, np.eye(4), np.eye(2))
        for a, b in ((A[..., i, 1], B[..., i, 1]) for i in (0, 3))
    )
    poles = np.linalg.eigvals(A[..., 1, 1] - 0.8 * B[..., 1, 1] @ (7 * first + 2 * last) / 9)
    found = od.open_results(tmp_path / "closed_loop.zarr")
    np.testing.assert_allclose(found.damping, [min(-poles.real / abs(poles)), np.nan], rtol=1e-9)
    assert list(found.status > 0) == [False, True]


@pytest.mark.slow
def test_the_aircrafts_schedule_keeps_its_loop_stable(data, tmp_path):
    check = aircraft.main(data / "aircraft" / "trim_table_Poly_ConcatVer4p0.mat", tmp_path / "k.h")
    assert not check.status.any()
    assert 0 < check.damping.min() < 1
    assert pictures.aircraft(check).axes[0].has_data()
