"""RMS values, log det X, Hankel values and balanced truncation."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import opinf_dask as od
from opinf_dask.common.matrices import dense
from opinf_dask.outputs import RMS, HankelValues, LogDet, Quadratic
from tests.studies.commands import invoke, write

RANGES = {"k": (1, 2)}


def plant(discrete=False, n=7):
    """Nonsymmetric, with E and D, and with states in very different units."""
    rng = np.random.default_rng(0)
    A, E = rng.standard_normal((2, n, n)) / n**0.5 / 4
    B, C, units = rng.standard_normal((n, 2)), rng.standard_normal((3, n)), np.logspace(-5, 5, n)
    A, E = A - np.eye(n) * (not discrete), E / 2 + np.eye(n)
    even = SimpleNamespace(A=A, E=E, B=B, C=C, D=np.ones((3, 2)))
    return even, SimpleNamespace(A={"k": A * units}, E=E * units, B=B, C=C * units, D=even.D)


def hankel_values(system, k, discrete):
    A, B = (np.linalg.solve(dense(system.E), dense(m)) for m in (k * system.A, system.B))
    solve = scipy.linalg.solve_discrete_lyapunov if discrete else _continuous
    product = solve(A, B @ B.T) @ solve(A.T, system.C.T @ system.C)
    return np.sqrt(np.sort(np.abs(np.linalg.eigvals(product)))[::-1])


def _continuous(A, Q):
    return scipy.linalg.solve_continuous_lyapunov(A, -Q)


def largest_gap(system, k, small):
    def response(s, E, A, B, C, D):
        return dense(C) @ np.linalg.solve(dense(s * E - A), dense(B)) + D

    places = np.exp(1j * np.linspace(0, np.pi, 30)) if small.dt else 1j * np.logspace(-3, 5, 30)
    full = system.E, k * system.A, system.B, system.C, system.D
    own = np.eye(len(small.A)), small.A, small.B, small.C, small.D
    return max(np.linalg.norm(response(s, *full) - response(s, *own), 2) for s in places)


@pytest.mark.parametrize("equation", [od.Lyapunov, od.DiscreteLyapunov])
@pytest.mark.parametrize("gramian", ["controllability", "observability"])
def test_hankel_values_and_the_bound_of_a_truncation(equation, gramian):
    even, system = plant(equation.discrete)
    problem = getattr(equation, gramian)(system=system, parameters=RANGES)
    truth = hankel_values(even, 1.5, equation.discrete)
    found = od.sweep(problem, od.grid(k=[1.5]), {"h": HankelValues(4)}).isel(k=0).compute()
    assert (abs(found.h - truth[:4]) <= found.h_error).all()
    assert found.h_error.max() < 1e-8
    small = od.balanced_truncation(problem, {"k": 1.5}, order=3)
    assert small.error_bound == pytest.approx(2 * truth[3:].sum())
    assert truth[3] / 2 < largest_gap(even, 1.5, small) <= small.error_bound
    again = od.balanced_truncation(problem, {"k": 1.5}, tol=1.001 * small.error_bound)
    assert len(again.A) == 3
    equation.controllability(system=small).solve()


def test_a_low_rank_gramian_and_its_models():
    n = 80
    A = n * sp.diags_array([1.2, -2.1, 0.8], offsets=[-1, 0, 1], shape=(n, n))
    E = sp.diags_array([0.1, 1, 0.2], offsets=[-1, 0, 1], shape=(n, n))
    plain = SimpleNamespace(A=A, E=E, B=np.eye(n, 1, -20), C=np.eye(2, n, 24), D=0)
    system = SimpleNamespace(A={"k": A}, E=E, B=plain.B, C=plain.C)
    problem = od.Lyapunov.controllability(system=system, parameters=RANGES, solver="low-rank")
    snapshots = od.solve_snapshots(problem, od.grid(k=np.linspace(1, 2, 6)))
    F, B = (np.linalg.solve(dense(E), dense(m)) for m in (1.5 * A, plain.B))
    X = _continuous(F, B @ B.T)
    truths = {
        "h": hankel_values(plain, 1.5, False)[:3],
        "rms": np.sqrt(np.diag(plain.C @ X @ plain.C.T)),
        "own": np.sqrt(np.diag(plain.C @ X @ plain.C.T)) * 2.5,
    }
    asked = {"h": HankelValues(3), "rms": RMS(), "own": RMS({"1": plain.C, "k": plain.C})}
    for source in (problem, *(od.fit(snapshots, method=m) for m in ("galerkin", "frame"))):
        found = od.sweep(source, od.grid(k=[1.5]), asked | {"d": LogDet()}).isel(k=0).compute()
        for name, truth in truths.items():
            assert (abs(found[name] - truth) <= found[f"{name}_error"]).all(), name
            assert found[f"{name}_error"].max() < 1e-4 * truth.max(), name
        assert np.isinf(found.d_error)
    small = od.balanced_truncation(source, {"k": 1.5}, tol=1e-6)
    assert largest_gap(plain, 1.5, small) <= small.error_bound <= 1e-6


@pytest.mark.parametrize("name", ["build", "pde", "CDplayer", "heat-cont", "heat-disc"])
def test_the_slicot_models_have_their_published_hankel_values(name, data):
    file = scipy.io.loadmat(data / "slicot_mor" / f"{name}.mat")
    system = SimpleNamespace(**{k: file[k].astype(float) for k in "ABCE" if k in file})
    problem = (od.DiscreteLyapunov if "disc" in name else od.Lyapunov).controllability(
        system=system
    )
    truth = np.sort(file["hsv"].ravel())[::-1]
    found = HankelValues(problem.n)(problem.solve())
    np.testing.assert_allclose(found, truth, rtol=0, atol=1e-8 * truth[0])


def test_rms_values_carry_the_names_of_the_states():
    problem = od.Lyapunov.controllability([[0, 1], ["-k", -1]], [0, 2], states=["q", "v"])
    found = od.sweep(problem, od.grid(k=[-1, 4]), {"rms": RMS(), "v": Quadratic([1, "k"])})
    np.testing.assert_allclose(found.rms.sel(output="q"), [np.nan, 0.5**0.5])
    np.testing.assert_allclose(found.v, [np.nan, 0.5 + 16 * 2])


def test_log_det_is_accurate_in_any_units_and_admits_a_singular_x():
    def gramian(n, decades):
        units = np.logspace(-decades, decades, n)
        return od.Lyapunov.controllability({"k": -np.diag(np.arange(1.0, n + 1))}, units)

    i, j = np.indices((5, 5)) + 1
    cauchy = np.log(abs(i - j) + np.eye(5)).sum() - np.log(i + j).sum()
    found = od.sweep(gramian(5, 12), od.grid(k=[1, -1]), {"d": LogDet()}).compute()
    assert abs(found.d[0] - cauchy) <= found.d_error[0] < 1e-6
    assert np.isnan(found.d[1])
    assert np.isinf(od.sweep(gramian(30, 0), od.grid(k=[1]), {"d": LogDet()}).d_error)
    with pytest.warns(od.OpInfWarning, match="no digit"):
        LogDet()(gramian(30, 0).solve(k=1))
    negative = od.sweep(od.Lyapunov([["k"]], Q=[[1]]), od.grid(k=[-0.5, 1]), {"d": LogDet()})
    np.testing.assert_allclose(negative.d, [0, np.nan])
    assert negative.status.values.tolist() == [0, 32]


def test_a_saved_model_remembers_these_outputs(tmp_path):
    even, _ = plant(n=3)
    problem = od.Lyapunov.controllability({"k": even.A, "1": -np.eye(3)}, even.B, parameters=RANGES)
    asked = {
        "rms": RMS({"k": even.C}),
        "d": LogDet(),
        "h": HankelValues(2, even.C),
        "v": Quadratic({"k": [1, 0, 0], "1": [0, 1, 1]}),
        "z": od.outputs.Damping(),
    }
    od.train(problem, tol=1e-5, outputs=asked, method="galerkin").save(tmp_path / "m.zarr")
    points = od.grid(k=[1.1, 1.7])
    found, exact = (
        od.sweep(od.load_model(tmp_path / "m.zarr"), points),
        od.sweep(problem, points, asked),
    )
    for name in asked:
        assert (abs(found[name] - exact[name]) <= found[f"{name}_error"]).all(), name
        np.testing.assert_allclose(found[name], exact[name], rtol=1e-5)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (od.Lyapunov([[-1]], Q=[[1]]), {}, "needs a Gramian"),
        (od.Lyapunov.controllability([[-1]], [[1]]), {}, "needs C as well"),
        (od.Lyapunov.controllability([[-1]], Q=[[1]]), {"C": [[1]]}, "not by Q"),
        (od.Lyapunov.controllability([[-1]], [[1]]), {"C": [[1]], "tol": -1}, "positive"),
    ],
)
def test_a_truncation_that_cannot_be_made_is_refused(problem, options, message):
    with pytest.raises(od.InputError, match=message):
        od.balanced_truncation(problem, {}, **options)


def test_a_study_file_takes_the_arguments_of_each_output(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "jinja2", None)  # a report takes longer than the study
    (tmp_path / "own.py").write_text("def twice(X, k):\n    return 2 * k * X[:, 0, 0]\n")
    study = """
[parameters]
k = [1, 2]

[problem]
equation = "lyapunov"
gramian = "controllability"
A = [["-k", 0], [0, -1]]
B = [[1, 0], [0, 1]]

[training]
method = "exact"

[outputs]
rms = { kind = "RMS", C = [[2, 0]] }
d = "LogDet"
z = "Damping"
h = { kind = "HankelValues", k = 1, C = [[2, 0]] }
v = { kind = "Quadratic", v = { k = [1, 0] } }
w = { kind = "Quadratic", v = [0, 1] }
own = { kind = "Custom", function = "own.py:twice", vectorized = true }

[sweep]
grid = { k = [2] }
"""
    invoke("run", write(tmp_path, study), "--out", tmp_path / "out")
    found = od.open_results(tmp_path / "out" / "results.zarr")
    truths = {"rms": 1, "d": np.log(1 / 8), "z": 1, "h": 0.5, "v": 1, "w": 0.5, "own": 1}
    assert {name: found[name].values.item() for name in truths} == pytest.approx(truths)


def test_a_mode_on_the_border_that_is_neither_reached_nor_seen_has_no_hankel_value():
    consensus = SimpleNamespace(A={"k": [[-1, 1], [1, -1]]}, B=[[1], [-1]], C=[[1, -1]])
    problem = od.Lyapunov.controllability(system=consensus)
    found = od.sweep(problem, od.grid(k=[2]), {"h": HankelValues(2)})
    np.testing.assert_allclose(found.h, [[0.25, 0]], atol=1e-12)
    np.testing.assert_allclose(od.balanced_truncation(problem, {"k": 2}).A, [[-4]])


def test_the_feedthrough_of_a_system_counts_only_for_its_own_gramians():
    rng = np.random.default_rng(4)
    A, B, C, D = (rng.standard_normal(shape) / 4 for shape in [(3, 3), (3, 2), (2, 3), (2, 2)])
    system = SimpleNamespace(A=A, B=B, C=C, D={"d": D}, dt=1)
    wanted = {"rms": RMS(), "h2": od.outputs.H2Norm()}
    gramian = od.DiscreteLyapunov.controllability(system=system, parameters={"d": (1, 3)})
    ds = od.sweep(gramian, od.points(d=[2.0]), wanted, gradients=True)
    squares = np.diag(C @ scipy.linalg.solve_discrete_lyapunov(A, B @ B.T) @ C.T + 4 * D @ D.T)
    np.testing.assert_allclose(ds.rms[0], squares**0.5)
    np.testing.assert_allclose(ds.h2, squares.sum() ** 0.5)
    np.testing.assert_allclose(ds.rms_gradient[0, :, 0], 2 * np.diag(D @ D.T) / squares**0.5)

    system.D, Q = D, 1e-4 * np.eye(3)
    filtered = od.DiscreteRiccati.kalman(system=system, Q=1e-4, R=1e-4)
    for problem, M in [
        (od.DiscreteRiccati(system=system, Q=Q, R=1e-4), B.T),
        (filtered, C),
    ]:
        X = problem.solve()
        assert wanted["h2"](X) == pytest.approx(np.trace(M @ np.asarray(X) @ M.T) ** 0.5)

    for problem, M in [
        (od.DiscreteLyapunov.controllability(system=system, Q=Q), C),
        (od.DiscreteLyapunov(system=system, M=2 * C), B.T),
        (filtered.closed_loop(np.zeros((3, 2))), C),
    ]:
        with pytest.warns(od.OpInfWarning, match="D is left out"):
            found = wanted["h2"](X := problem.solve())
        assert found == pytest.approx(np.trace(M @ np.asarray(X) @ M.T) ** 0.5)
    own = wanted["h2"](od.DiscreteLyapunov(system=system).solve())
    assert own == pytest.approx((squares.sum() - 3 * np.sum(D**2)) ** 0.5)

    flat = SimpleNamespace(A=np.zeros((2, 2)), B=[1, 2], C=np.eye(2), D=[3, 0], dt=1)
    found = RMS()(od.DiscreteLyapunov.controllability(system=flat).solve())
    np.testing.assert_allclose(found, [10**0.5, 2])

    continuous = SimpleNamespace(A=A - np.eye(3), B=B, C=C, D=D)
    with pytest.raises(od.InputError, match="infinite unless D is zero"):
        RMS()(od.Lyapunov.controllability(system=continuous).solve())


def test_a_low_rank_solution_that_is_zero_has_outputs():
    n = 400
    A, B = sp.diags([1.0, -3, 0.5], [-1, 0, 1], shape=(n, n)), np.ones((n, 1))
    kinds = od.outputs
    wanted = {"t": kinds.Trace(), "e": kinds.Entry(0, 1), "h": kinds.H2Norm(B.T), "r": RMS(B.T)}
    wanted |= {"q": Quadratic(B), "n": kinds.Norm(), "l": kinds.Eigenvalues(1)}
    problem = od.Lyapunov.controllability(A, {"s": B}, solver="low-rank")
    ds = od.sweep(problem, od.points(s=[0.0, 1.0]), wanted, gradients=True).compute()
    assert not ds.status.any()
    for name in wanted:
        assert ds[name][0] == 0 < ds[name][1], name
    np.testing.assert_allclose(ds.t_gradient[:, 0], [0, 2 * ds.t[1]], atol=1e-6 * float(ds.t[1]))
