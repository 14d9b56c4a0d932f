"""Emulators against closed forms, SciPy and the exact sweep."""

import dataclasses
import json

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import xarray as xr
from numpy.polynomial import chebyshev

import opinf_dask as od
from opinf_dask import outputs
from opinf_dask.clusters.progress import listen
from opinf_dask.emulation.samples import Sampler
from opinf_dask.models.polynomial.series import Series
from opinf_dask.storage import stores

SQUARE = {"p": (0, 1), "q": (0, 1)}
TRACE = {"trace": outputs.Trace()}
P, Q = np.hstack([[[0, 0, 1, 1], [0, 1, 0, 1]], np.random.default_rng(0).random((2, 2000))])


def gramian(A, B=((1.0,), (1.0,)), parameters=SQUARE):
    return od.Lyapunov.controllability(A=A, B=np.array(B), parameters=parameters)


def swept(model, wanted=None, **columns):
    return od.sweep(model, od.points(**(columns or {"p": P, "q": Q})), wanted).compute()


def assert_honest(found, name, truth, tol):
    error = np.abs(found[name].values - truth).reshape(len(truth), -1)
    size = np.linalg.norm(truth.reshape(len(truth), -1), axis=1)
    assert (np.linalg.norm(error, axis=1) <= tol * size).all()
    assert np.mean(error <= found[f"{name}_error"].values.reshape(error.shape)) > 0.99


@pytest.fixture(scope="module")
def problem():
    ranges = {"p": (0, 1), "q": (0.1, 10, "log")}
    return gramian([["-1-p", 1e3], ["-1e-3*q", -2]], [[1e3], [1]], ranges)


@pytest.fixture(scope="module")
def fast(problem):
    return od.emulate(problem, TRACE | {"row": outputs.Linear(lambda X: X @ np.ones(2))}, 1e-4)


def solution(p, q):
    A, B = np.array([[-1 - p, 1e3], [-1e-3 * q, -2]]), np.array([[1e3], [1]])
    return scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)


def test_a_smooth_problem_is_within_tol_of_scipy(fast):
    q = 0.1 * 100**Q
    X, found = np.array(list(map(solution, P, q))), swept(fast, p=P, q=q)
    assert fast.method == "polynomial"
    assert fast.evaluations < 1000
    assert fast.deferred_share == 0
    assert "0% of the ranges is deferred" in fast.reason
    assert not found["status"].any()
    assert_honest(found, "trace", np.trace(X, axis1=1, axis2=2), 1e-4)
    assert_honest(found, "row", X.sum(axis=2), 1e-4)


def test_the_source_answers_outside_the_ranges_and_for_other_outputs(problem, fast):
    wanted = TRACE | {"other": outputs.Trace(np.diag([1.0, 2])), "X": outputs.Matrix()}
    points = {"p": [0.5, 1.5, -4, 0.5], "q": [1, 1, 1, -0.5]}
    found, exact = (swept(model, wanted, **points) for model in (fast, problem))
    assert found["status"].values.tolist() == [0, 0, 16, 0]
    np.testing.assert_array_equal(found["trace"][1:], exact["trace"][1:])
    xr.testing.assert_equal(
        found[["other", "other_error", "X"]], exact[["other", "other_error", "X"]]
    )
    np.testing.assert_allclose(fast.predict(p=0.5, q=1), solution(0.5, 1), rtol=1e-9)


def test_gradients_are_in_the_users_units_also_where_the_source_answers(fast):
    table, steps = np.array([[0.3, 4.0], [2, 1], [0.9, 0.2]]), 1e-5 * np.eye(2)
    dX = np.array([[solution(*x + h) - solution(*x - h) for h in steps] for x in table]) / 2e-5
    wanted = {**fast.outputs, "other": outputs.Entry(0, 1)}
    found = od.sweep(fast, od.points(p=table[:, 0], q=table[:, 1]), wanted, gradients=True)
    expected = np.trace(dX, axis1=2, axis2=3)
    np.testing.assert_allclose(found["trace_gradient"], expected, rtol=1e-4)
    np.testing.assert_allclose(found["row_gradient"], dX.sum(axis=3).swapaxes(1, 2), rtol=1e-3)
    np.testing.assert_allclose(found["other_gradient"], dX[..., 0, 1], rtol=1e-6)
    _, slope = od.as_function(fast, outputs.Trace()).value_and_gradient(table[0])
    np.testing.assert_allclose(slope, expected[0], rtol=1e-4)


@pytest.mark.parametrize("kernel", ["numpy", "numba"])
def test_the_series_is_numpys(kernel, monkeypatch):
    pytest.importorskip(kernel)
    monkeypatch.setenv("OPINF_DASK_KERNEL", kernel)
    rng = np.random.default_rng(1)
    z, dense = rng.uniform(-1, 1, (3, 150)), rng.normal(size=(4, 1, 6, 2))
    series = Series(np.array(list(np.ndindex(4, 1, 6))), dense.reshape(-1, 2).T)
    np.testing.assert_allclose(series(z), chebyshev.chebval3d(*z, dense), atol=1e-12)
    constant = Series(np.zeros((1, 3), int), np.array([[2.0]]))
    np.testing.assert_array_equal(constant(z), np.full((1, 150), 2.0))


def near(p, q):
    rng = np.random.default_rng(2)
    offsets = rng.normal(size=(2, 2000)) * 10 ** rng.uniform(-4, -0.5, 2000)
    return np.clip(np.array([[p], [q]]) + offsets, 0, 1)


def test_a_tiny_unstable_island_that_no_output_sees_keeps_its_flags():
    island = "1e-6 - 0.509 + 0.74*p - p^2 + 1.22*q - q^2"  # of radius 0.001, around (0.37, 0.61)
    fast = od.emulate(gramian([["-1-p", 0], [0, island]], [[1], [1e-4]]), outputs.Entry(0, 0))
    p, q = near(0.37, 0.61)
    found, unstable = swept(fast, p=p, q=q), (p - 0.37) ** 2 + (q - 0.61) ** 2 < 1e-6
    np.testing.assert_array_equal(found["status"], 16 * unstable)
    assert_honest(found.isel(sample=~unstable), "entry", 0.5 / (1 + p[~unstable]), 1e-3)
    assert 0 < fast.deferred_share < 0.05


@pytest.mark.parametrize(
    ("damping", "formula"),
    [
        ("1e-6 + (p-0.8)^2 + (q-0.3)^2", lambda r2: 1e-6 + r2),
        (
            "1e-2 - 0.99999e-2*exp(-1e5*((p-0.8)^2 + (q-0.3)^2))",
            lambda r2: 1e-2 - 0.99999e-2 * np.exp(-1e5 * r2),
        ),
    ],
)
def test_a_narrow_peak_is_right(damping, formula):
    fast = od.emulate(gramian([["-1-p", 0], [0, f"-({damping})"]], [[1], [1e-3]]), TRACE)
    p, q = near(0.8, 0.3)
    truth = 0.5 / (1 + p) + 0.5e-6 / formula((p - 0.8) ** 2 + (q - 0.3) ** 2)
    np.testing.assert_allclose(swept(fast, p=p, q=q)["trace"], truth, rtol=1e-3)
    assert fast.deferred_share < 0.05


def test_a_kink_is_right_or_deferred():
    problem = gramian([["-1-p", 0], [0, "-1.2-0.7*q*q"]])
    fast = od.emulate(problem, {"margin": outputs.StabilityMargin()}, max_evaluations=2000)
    assert_honest(swept(fast), "margin", np.minimum(1 + P, 1.2 + 0.7 * Q**2), 1e-3)
    assert fast.evaluations <= 2000
    assert 0 < fast.deferred_share < 0.6


def test_outputs_that_cross_zero_vanish_or_are_complex():
    problem = gramian([[-1, "p-0.5*q"], [0, "-2-q"]], np.eye(2))
    wanted = {"cross": outputs.Entry(0, 1), "zero": outputs.Quadratic(np.zeros(2))}
    fast = od.emulate(problem, wanted)
    found = swept(fast, p=P[1:], q=Q[1:])
    assert_honest(found, "cross", ((P - 0.5 * Q) / (2 * (2 + Q) * (3 + Q)))[1:], 1e-3)
    assert not found["zero"].any()
    fast = od.emulate(gramian([["-1-p", "2+q"], ["-2-q", "-1-p"]]), {"poles": outputs.Poles()})
    poles = swept(fast)["poles"].values
    np.testing.assert_allclose(poles.real.T, [-1 - P] * 2, rtol=1e-3)
    np.testing.assert_allclose(np.sort(poles.imag).T, [-2 - Q, 2 + Q], rtol=1e-3)
    assert fast.deferred_share < 0.01


def test_each_case_of_a_table_has_its_own_polynomials():
    rates = np.array([1.0, 7, 2])
    A = xr.DataArray(-rates[:, None, None], {"case": ["a", "b", "c"]}, ("case", "row", "column"))
    problem = od.Lyapunov(A=A, Q=[["2 + p"]], parameters={"p": (0, 1)})
    fast = od.emulate(problem, TRACE)
    found = od.sweep(fast, od.grid(case=["a", "b", "c"], p=P[4:50]))["trace"]
    np.testing.assert_allclose(found, (1 + P[4:50] / 2) / rates[:, None], rtol=1e-6)
    assert (len(fast.pieces), fast.deferred_share) == (3, 0)


def test_it_gives_up_early_on_noise_and_answers_as_its_source(tmp_path):
    names = [f"k{i}" for i in range(6)]
    A = [[f"-2 - sin(40*({'+'.join(names)}))"]]
    problem = gramian(A, [[1.0]], dict.fromkeys(names, (0, 1)))
    od.emulate(problem, TRACE).save(tmp_path / "model.zarr")
    fast, points = od.load_model(tmp_path / "model.zarr"), problem.parameters.sample(50)
    assert fast.evaluations < 1000
    assert "nothing is gained" in fast.reason
    xr.testing.assert_equal(od.sweep(fast, points), od.sweep(problem, points, TRACE))


@pytest.fixture(scope="module")
def coarse():
    problem = gramian([["-3-p", 1], ["-0.1*q", -2]], parameters={"p": (0, 1), "q": (1, 10)})
    return od.fit(od.solve_snapshots(problem, problem.parameters.sample(12)), 2, method="galerkin")


def test_a_trained_source_adds_its_error_and_is_saved_too(coarse, tmp_path):
    wanted = {"mine": lambda X: X[0, 0], **TRACE}
    fast, points = od.emulate(coarse, wanted), {"p": [*P[:200], 9], "q": [*10 ** Q[:200], 1]}
    own, source = (swept(model, wanted, **points) for model in (fast, coarse))
    assert (own["trace_error"] >= source["trace_error"]).mean() > 0.95
    np.testing.assert_array_equal(own["status"], source["status"])
    fast.save(path := tmp_path / "fast.zarr")
    loaded = od.load_model(path)
    assert (loaded.evaluations, loaded.forgotten) == (fast.evaluations, ("mine",))
    again = swept(loaded, wanted, **points)
    np.testing.assert_allclose(again["trace"], own["trace"], rtol=1e-12)
    np.testing.assert_array_equal(again["mine"], source["mine"])
    assert "source" in xr.open_datatree(path, engine="zarr")
    with pytest.raises(od.InputError, match="Upgrade"):
        stores.Format("model", 2).open(str(path))


def test_statistics_and_exceedance_agree_with_the_source(problem):
    fast = od.emulate(problem, TRACE, 0.1, max_evaluations=96)
    inputs = {"p": scipy.stats.uniform(0, 1), "q": scipy.stats.loguniform(0.1, 10)}
    own, exact = (od.propagate(m, inputs, TRACE, 1024)["trace"] for m in (fast, problem))
    gap = abs(own - exact).sel(statistic="mean")
    assert 0 < gap < own.sel(statistic="surrogate_error")
    threshold = float(exact.sel(statistic="50%"))
    own, exact = (od.exceedance(m, inputs, TRACE, threshold, samples=4096) for m in (fast, problem))
    assert own["settled"] > 0
    assert own["undecided"] == 0
    assert own["hits"] == exact["hits"]


def test_it_resumes_from_a_store_and_repairs_it(problem, tmp_path, monkeypatch):
    store, counts, evaluate = tmp_path / "evaluations.zarr", [], Sampler.__call__

    def interrupt(event):
        if event.done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), listen(interrupt):
        od.emulate(problem, TRACE, store=store)
    monkeypatch.setattr(
        Sampler, "__call__", lambda s, u: counts.append(u.shape[1]) or evaluate(s, u)
    )
    first = od.emulate(problem, TRACE, store=store)
    assert sum(counts) == first.evaluations - 256 + 4  # four stored points are checked
    counts.clear()
    (store / "evaluations" / "c.0.0").write_bytes(b"damaged")
    assert od.emulate(problem, TRACE, store=store).fingerprint == first.fingerprint
    assert sum(counts) == 128 + 4
    assert json.loads((store / "zarr.json").read_text())["attributes"]["count"] > first.evaluations
    with pytest.raises(od.InputError, match="other outputs"):
        od.emulate(problem, outputs.Norm(), store=store)


def test_a_store_of_another_function_is_refused(problem, tmp_path):
    options = {"store": tmp_path / "evaluations.zarr", "max_evaluations": 96}
    od.emulate(problem, {"f": lambda X: X[0, 0]}, **options)
    with pytest.raises(od.InputError, match="other outputs"):
        od.emulate(problem, {"f": lambda X: X[1, 1]}, **options)


def test_a_long_call_hints_once(coarse, monkeypatch):
    model, points = dataclasses.replace(coarse), od.grid(p=P, q=1 + Q)
    od.sweep(model, points, TRACE)
    monkeypatch.setattr(type(model.solver), "work", 3e7)
    with pytest.warns(od.OpInfWarning, match="emulate") as caught:
        od.sweep(model, points, TRACE), od.sweep(model, points, TRACE)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": None}, "Name what"),
        ({"outputs": outputs.Matrix()}, "Neither X itself"),
        ({"tol": 0}, "tol must lie"),
        ({"atol": {"trase": 1}}, "Did you mean 'trace'"),
        ({"atol": -1}, "atol must be"),
        ({"max_evaluations": 10}, "at least 96"),
        ({"source": od.Lyapunov(A=[["-k"]], Q=[[1.0]])}, "has no range"),
    ],
)
def test_bad_input_is_refused(problem, options, message):
    with pytest.raises(od.InputError, match=message):
        od.emulate(**{"source": problem, "outputs": TRACE} | options)


def test_a_tuned_mass_damper_is_not_cut_into_crumbs():
    link = np.array([[1.0, -1], [-1, 1]])
    K = {"s": np.diag([1.0, 0]), "0.02*w^2": link}
    D = {"1": np.diag([0.02, 0]), "0.04*z*w": link}
    system = od.SecondOrder(np.diag([1, 0.02]), D, K, B=[1, 0.02], Cp=[1, 0])
    ranges = {"s": (0.7, 1.3), "w": (0.8, 1.2), "z": (0.07, 0.25)}
    problem = od.Lyapunov.controllability(system=system, parameters=ranges)
    fast = od.emulate(problem, outputs.H2Norm())
    assert fast.deferred_share < 0.3
    assert "a larger max_evaluations" in fast.reason
