"""Complex equations against SciPy, in every form of matrix and for every output."""

import cmath

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import xarray as xr

import opinf_dask as od
from opinf_dask.parameters.complex_parts import complex_parts
from opinf_dask.parameters.expressions import parse
from tests.support import relative

out = od.outputs
rng = np.random.default_rng(2)


def noise(*shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def H(matrix):
    return matrix.conj().T


A0, A1, E = (
    np.triu(noise(3, 3)) / 6 - 0.5 * np.eye(3),
    noise(3, 3) / 20,
    np.eye(3) + noise(3, 3) / 20,
)
B, M, R = noise(3, 2), noise(3, 3), np.array([[2, 0.5j], [-0.5j, 1]])
Q, S, TERMS = H(M) @ M, H(M) @ noise(3, 2) / 10, {"1": A0, "exp(1j*k)": A1}
POINTS = od.grid(k=[0.7, 2.0])


def A(k):
    return A0 + np.exp(1j * k) * A1


def lyapunov(F, Q):
    return scipy.linalg.solve_continuous_lyapunov(F, -Q)


@pytest.mark.parametrize(
    "text",
    [
        "2.5j*k - 3i",
        "exp((1 - 2j)*k)/(1j + k)^2",
        "sqrt(k + 1j)*log(1j*k - 1) + (2j)^k",
        "sin(k + 1j) + cos(2j*k) - tan(1j + k)",
        "sinh(k + 1j)/cosh(k - 1j) + tanh(1j*k) + abs(3 + 1j*k)",
    ],
)
def test_an_expression_splits_into_two_real_ones(text):
    names = {name: getattr(cmath, name) for name in dir(cmath) if name.isalpha()}
    truth = eval(text.replace("^", "**").replace("3i", "3j"), names | {"k": 0.7})
    parts = sum(unit * parse(part)({"k": 0.7}) for part, unit in complex_parts(text))
    assert parts == pytest.approx(truth, rel=1e-14)


@pytest.mark.parametrize("discrete", [False, True])
def test_every_equation_agrees_with_scipy(discrete):
    linear, quadratic = (
        (od.DiscreteLyapunov, od.DiscreteRiccati) if discrete else (od.Lyapunov, od.Riccati)
    )
    gramian = scipy.linalg.solve_discrete_lyapunov if discrete else lyapunov
    are = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    F, back = A(0.7), np.linalg.inv(E)
    for problem, truth in [
        (linear(TERMS, M=M, E=E), gramian(H(F @ back), H(back) @ Q @ back)),
        (linear.controllability(TERMS, B), gramian(F, B @ H(B))),
        (quadratic(TERMS, B=B, R=R, S=S, Q=Q, E=E), are(F, B, Q, R, E, S)),
        (quadratic.kalman(TERMS, H(B), G=M, R=R), are(H(F), B, M @ H(M), R)),
    ]:
        X = problem.solve(k=0.7)
        assert X.shape == problem.shape == (3, 3)
        assert relative(X, truth) < 1e-12
        assert np.array_equal(X, H(np.asarray(X)))
        assert relative(od.sweep(problem, POINTS, {"X": out.Matrix()}).X.values[0], truth) < 1e-12
        assert "ᴴ" in problem.posed


@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize("discrete", [False, True])
def test_an_equation_is_solved_where_only_its_embedding_is_singular(discrete, n):
    """At k = 0, λ₁ + λ₂ = 0 or λ₁λ₂ = 1. At k = 1 the complex equation is singular too."""
    poles = [1 + 1j, 0.5 - 0.5j if discrete else -1 - 1j, *np.linspace(-0.5, -0.1, n - 2)]
    F, N = np.diag(poles) + np.eye(n, k=1) / 4, np.zeros((n, n), complex)
    N[1, 1], mass = 1j if discrete else 2j, np.eye(n) + 0.25j * np.eye(n, k=-1)
    kind = od.DiscreteLyapunov if discrete else od.Lyapunov
    problem = kind({"1": F @ mass, "k": N @ mass}, E=mass, M=mass)

    def truth(k):
        solve = scipy.linalg.solve_discrete_lyapunov if discrete else lyapunov
        return solve(H(F + k * N), np.eye(n))

    wanted = {"X": out.Matrix(), "x": out.Entry(0, 1)}
    ds = od.sweep(problem, od.grid(k=[0, 1e-13, 1e-9, 1]), wanted, gradients=True).compute()
    assert ds.status.values.astype(bool).tolist() == [False, False, False, True]
    for i, k in enumerate(ds.k.values[:3]):
        assert relative(ds.X.values[i], truth(k)) < 1e-11
        assert relative(problem.solve(k=k), truth(k)) < 1e-11
        assert abs(ds.x.values[i] - truth(k)[0, 1]) - 1e-14 <= ds.x_error.values[i] < 1e-9
    slope = (truth(1e-5) - truth(-1e-5))[0, 1] / 2e-5
    assert ds.x_gradient.values[:3, 0] == pytest.approx(slope, rel=1e-7)


ROWS = [
    [
        f"({a.real} + {a.imag}*1j) + ({b.real} + {b.imag}*1j)*exp(1j*k)"
        for a, b in zip(*r, strict=True)
    ]
    for r in zip(A0, A1, strict=True)
]
TABLE = xr.DataArray([A(0.7), A(2.0)], {"k": [0.7, 2.0]}, ["k", "row", "column"])


@pytest.mark.parametrize("form", [A, ROWS, TABLE, {c: sp.csr_array(m) for c, m in TERMS.items()}])
def test_every_form_sweeps_stores_and_saves(form, tmp_path):
    problem = od.Lyapunov.controllability(form, B, parameters={"k": (0.7, 2)})
    model = od.train(problem, tol=1e-8, outputs={"x": out.Entry(0, 1)})
    assert (model.method, "complex" in model.reason) == ("exact", True)
    model.save(tmp_path / "model")
    model = od.load_model(tmp_path / "model", coefficients=[A])
    od.sweep(model, POINTS, store=tmp_path / "results")
    truth = lyapunov(A(2.0), B @ H(B))
    assert od.open_results(tmp_path / "results").x.values[1] == pytest.approx(truth[0, 1])
    assert relative(model.predict(k=2.0), truth) < 1e-12


def assert_outputs(problem, cases):
    ds = od.sweep(problem, POINTS, {name: output for name, (output, _) in cases.items()}).compute()
    X = problem.solve(k=0.7)
    for name, (output, truth) in cases.items():
        value, error = ds[name].values[0], ds[f"{name}_error"].values[0]
        assert np.iscomplexobj(value) == np.iscomplexobj(truth), name
        assert np.all(abs(value - truth) <= error + 2e-14 * np.abs(truth).max()), name
        assert np.all(error < 1e-9 * np.abs(truth).max()), name
        assert output(X) == pytest.approx(truth), name


def test_outputs_of_a_gramian():
    X, v, C = lyapunov(A(0.7), B @ H(B)), noise(3), noise(2, 3)
    poles, other = np.linalg.eigvals(A(0.7)), lyapunov(H(A(0.7)), H(C) @ C)
    cases = {
        "trace": (out.Trace(), np.trace(X).real),
        "hermitian": (out.Trace(Q), np.trace(Q @ X).real),
        "weighted": (out.Trace(M), np.trace(M @ X)),
        "quadratic": (out.Quadratic(v), (v.conj() @ X @ v).real),
        "diagonal": (out.Entry(-1, 2), X[2, 2].real),
        "entry": (out.Entry(2, 0), X[2, 0]),
        "norm": (out.Norm(), np.linalg.norm(X)),
        "largest": (out.Eigenvalues(2), np.linalg.eigvalsh(X)[:0:-1]),
        "h2": (out.H2Norm(C), np.trace(C @ X @ H(C)).real ** 0.5),
        "rms": (out.RMS(C), np.diag(C @ X @ H(C)).real ** 0.5),
        "volume": (out.LogDet(), np.linalg.slogdet(X)[1]),
        "hsv": (
            out.HankelValues(1, C),
            np.linalg.eigvals(X @ other).real.max(keepdims=True) ** 0.5,
        ),
        "poles": (out.Poles(), poles[np.argsort(-poles.real)]),
        "margin": (out.StabilityMargin(), -poles.real.max()),
        "linear": (out.Linear(lambda X: X @ v), X @ v),
        "custom": (out.Custom(lambda X: abs(X[0, 1])), abs(X[0, 1])),
        "many": (out.Custom(lambda X, A: (A @ X)[:, 0, 1], vectorized=True), (A(0.7) @ X)[0, 1]),
    }
    assert_outputs(od.Lyapunov.controllability(TERMS, B), cases)


def test_outputs_with_complex_weights_are_emulated_and_saved(tmp_path):
    X, v, C = lyapunov(A(0.7), B @ H(B)), noise(3), noise(2, 3)
    turned = np.array([1, np.exp(0.7j), 0])
    cases = {
        "h2": (out.H2Norm(C), np.trace(C @ X @ H(C)).real ** 0.5),
        "quadratic": (out.Quadratic(v), (v.conj() @ X @ v).real),
        "turned": (out.Quadratic([1, "exp(1j*k)", 0]), (turned.conj() @ X @ turned).real),
        "hermitian": (out.Trace(Q), np.trace(Q @ X).real),
        "weighted": (out.Trace(M), np.trace(M @ X)),
    }
    problem = od.Lyapunov.controllability(TERMS, B, parameters={"k": (0.6, 0.8)})
    wanted = {name: output for name, (output, _) in cases.items()}
    for model in od.train(problem, outputs=wanted), od.emulate(problem, wanted, 1e-6):
        model.save(tmp_path / "model.zarr", overwrite=True)
        ds = od.sweep(od.load_model(tmp_path / "model.zarr"), od.points(k=[0.7]))
        for name, (_, truth) in cases.items():
            assert ds[name].values[0] == pytest.approx(truth, rel=1e-5), name


def test_gains_closed_loops_and_gradients():
    def gain(k):
        return np.linalg.solve(R, H(B) @ scipy.linalg.solve_continuous_are(A(k), B, Q, R))

    problem = od.Riccati(TERMS, B=B, Q=Q, R=R, states=list("abc"))
    poles = np.linalg.eigvals(A(0.7) - B @ gain(0.7))
    cases = {"K": (out.Gain(), gain(0.7)), "poles": (out.Poles(), poles[np.argsort(-poles.real)])}
    assert_outputs(problem, cases)
    ds = od.sweep(problem, POINTS, {"K": out.Gain()}, gradients=True)
    assert ds.state.values.tolist() == list("abc")
    assert relative(ds.K_gradient.values[0, ..., 0], (gain(0.70001) - gain(0.69999)) / 2e-5) < 1e-6
    assert relative(problem.closed_loop(ds.K).solve(k=2), np.asarray(problem.solve(k=2))) < 1e-12


def test_a_complex_horizon_and_a_large_sparse_equation():
    flow, X = scipy.linalg.expm(2 * A(0.7)), lyapunov(A(0.7), B @ H(B))
    problem = od.Lyapunov.controllability(TERMS, B, horizon=2, X0=Q)
    assert relative(problem.solve(k=0.7), X + flow @ (Q - X) @ H(flow)) < 1e-12
    F, b = sp.diags([1, -3 + 1j, 0.5j], [-1, 0, 1], shape=(80, 80)), noise(80, 1)
    thin = od.Lyapunov.controllability(F, b, solver="low-rank").solve()
    assert relative(thin, truth := lyapunov(F.toarray(), b @ H(b))) < 1e-10
    assert out.Entry(0, 1)(thin) == pytest.approx(truth[0, 1]) == thin[0, 1]


def test_instability_and_bad_input_are_named():
    ds = od.sweep(od.Lyapunov.controllability([["k - 1 + 5j"]], [[1]]), POINTS, out.Trace())
    assert ds.status.values.tolist() == [0, 16]
    hermitian = {"1": 9 * np.eye(3), "exp(1j*k)": M, "exp(-1j*k)": H(M)}
    assert od.Lyapunov(A0, Q=hermitian).solve(k=1).trace() > 0
    for make, message in [
        (lambda: od.Lyapunov(A0, Q=M + M.T), "must be Hermitian"),
        (lambda: od.Lyapunov(A0, Q=lambda k: k * M), "must be Hermitian"),
        (lambda: od.Lyapunov([["max(1j, k)"]], Q=1), "no complex argument"),
        (lambda: od.Lyapunov({lambda k: 1j * k: A0}, Q=Q).solve(k=1), "must be real"),
        (lambda: od.StochasticLyapunov(A0, N=[A1], Q=Q), "only real"),
        (lambda: od.solve_snapshots(od.Lyapunov(TERMS, Q=Q), POINTS), "no snapshots"),
        (lambda: out.H2Norm(M)(od.Lyapunov(A0.real, Q=Q.real).solve()), "equation is real"),
    ]:
        with pytest.raises(od.InputError, match=message):
            make()
