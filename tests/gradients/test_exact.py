"""Gradients of exact sweeps, against central differences of SciPy's solutions."""

from typing import ClassVar

import numpy as np
import pytest
import scipy.linalg as sl
import xarray as xr

import opinf_dask as od
from opinf_dask import outputs
from opinf_dask.parameters.coefficients import Coefficient, evaluate
from opinf_dask.parameters.derivatives import Jacobian
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.syntax import FUNCTIONS
from opinf_dask.problems.products import Product
from opinf_dask.problems.single import SingleEquation
from opinf_dask.problems.transforms import INPUT, OPERATOR
from tests.gradients.support import POINTS, assert_close, central, swept
from tests.support import KINDS, RANGES, case


def test_every_function_of_an_expression_has_its_derivative():
    texts = [f"{name}(a*b/3)" for name, f in FUNCTIONS.items() if f.nin == 1 and name != "acosh"]
    texts += [
        "acosh(1 + a*b)",
        "min(a, 2*b)",
        "max(a, 2*b)",
        "a^b - 2^a/b^3",
        "-abs(b - a)/(a + b)",
    ]
    coefficients = [Coefficient.of(text, text) for text in texts]
    coefficients.append(coefficients[0] * coefficients[0] * coefficients[1].inverse())
    known = Parameters(RANGES)
    found = Jacobian(coefficients, known)(POINTS).T
    for own, row in zip(found, POINTS, strict=True):
        expected = central(lambda *x: evaluate(coefficients, known, np.array(x)), row)
        np.testing.assert_allclose(own, expected, rtol=1e-8)


def test_a_power_of_zero_has_a_derivative():
    slopes = Jacobian([Coefficient.of("a^b", "")], Parameters.unbounded("ab"))(np.array([[0, 2.0]]))
    assert slopes.ravel().tolist() == [0, 0]


@pytest.fixture(params=["plain", "refined"])
def _both_precisions(request, monkeypatch):
    """The second run treats every point as ill conditioned."""
    if request.param == "refined":
        monkeypatch.setattr("opinf_dask.models.exact.batched.LOOSE", -1.0)


@pytest.mark.usefixtures("_both_precisions")
@pytest.mark.parametrize(("kind", "n"), [*((kind, 5) for kind in KINDS), ("riccati", 20)])
def test_outputs_of_x_for_every_equation(kind, n):
    posed, rng = case(kind, n), np.random.default_rng(0)
    W, C0, C1 = rng.standard_normal((n, n)), *rng.standard_normal((2, 3, n))

    def squares(X, a, b):
        return np.diagonal((C0 + a * b * C1) @ X @ (C0 + a * b * C1).T, 0, -2, -1)

    C, function = {"1": C0, "a*b": C1}, lambda a, b: C0 + a * b * C1
    wanted = {
        "X": (outputs.Matrix(), lambda X, a, b: X),
        "norm": (outputs.Norm(), lambda X, a, b: np.linalg.norm(X)),
        "entry": (outputs.Entry(0, 1), lambda X, a, b: X[..., 0, 1]),
        "trace": (outputs.Trace({"1/a": W}), lambda X, a, b: np.sum(W * X, axis=(-2, -1)) / a),
        "top": (outputs.Eigenvalues(2), lambda X, a, b: np.linalg.eigvalsh(X)[..., :-3:-1]),
        "rms": (outputs.RMS(C), lambda *point: squares(*point) ** 0.5),
        "h2": (outputs.H2Norm(C), lambda *point: squares(*point).sum(axis=-1) ** 0.5),
        "called": (outputs.H2Norm(function), lambda *point: squares(*point).sum(axis=-1) ** 0.5),
        "own": (lambda X: np.sin(X.point["a"] * np.sum(X)), lambda X, a, b: np.sin(a * X.sum())),
    }
    ds = swept(posed.problem, {name: output for name, (output, _) in wanted.items()})
    for name, (_, truth) in wanted.items():
        assert_close(ds[f"{name}_gradient"], lambda a, b, f=truth: f(posed.truth(a, b), a, b))
    assert ds.X_gradient.dims[-3:] == ("row", "column", "parameter")
    assert ds.parameter.values.tolist() == ["a", "b"]
    assert ds.h2_gradient.differentiation == "analytic"
    assert ds.own_gradient.differentiation == "central differences of the output"
    assert ds.called_gradient.differentiation == "central differences of the output's matrices"


def regulator(form):
    """Matrices that all depend on a and b, as terms or as functions, and their values."""
    rng, n = np.random.default_rng(1), 4
    first = {"A": np.eye(n) / 3, "E": np.eye(n), "B": np.ones((n, 2)), "S": np.zeros((n, 2))}
    first |= {"Q": 3 * np.eye(n), "R": np.eye(2)}
    terms = {}
    for name, matrix in first.items():
        one, other = rng.standard_normal((2, *matrix.shape)) / (1 if name in "AB" else 12)
        one, other = (one + one.T, other + other.T) if name in "QR" else (one, other)
        terms[name] = {"1": matrix, "a": one, "sin(a*b)": other}
    at = {
        name: lambda a, b, t=t: t["1"] + a * t["a"] + np.sin(a * b) * t["sin(a*b)"]
        for name, t in terms.items()
    }
    return at if form == "functions" else terms, at


@pytest.mark.usefixtures("_both_precisions")
@pytest.mark.parametrize("form", ["terms", "functions"])
@pytest.mark.parametrize("discrete", [False, True])
def test_regulators_with_parameters_in_every_matrix(discrete, form):
    given, at = regulator(form)
    problem = (od.DiscreteRiccati if discrete else od.Riccati)(**given, parameters=RANGES)

    def truth(a, b):
        A, E, B, S, Q, R = (matrix(a, b) for matrix in at.values())
        X = (sl.solve_discrete_are if discrete else sl.solve_continuous_are)(A, B, Q, R, E, S)
        K = np.linalg.solve(R + discrete * B.T @ X @ B, B.T @ X @ (A if discrete else E) + S.T)
        poles = sl.eigvals(A - B @ K, E)
        margins, s = (1 - abs(poles), np.log(poles)) if discrete else (-poles.real, poles)
        ordered = poles[np.argsort(margins.round(10) - 1j * poles.imag)]
        logdet, damping = np.linalg.slogdet(X)[1], min(-s.real / abs(s))
        return np.trace(X), K, logdet, ordered, min(margins), damping

    kinds = "Trace", "Gain", "LogDet", "Poles", "StabilityMargin", "Damping"
    ds = swept(problem, {kind: getattr(outputs, kind)() for kind in kinds})
    for i, kind in enumerate(kinds):
        assert_close(ds[f"{kind}_gradient"], lambda a, b, i=i: truth(a, b)[i], atol=1e-9)


@pytest.mark.usefixtures("_both_precisions")
def test_a_filter_and_a_whole_quadratic_term():
    (terms, at), wanted = regulator("terms"), {"L": outputs.Gain(), "t": outputs.Trace()}
    C = {key: matrix.T for key, matrix in terms["B"].items()}
    kalman = od.Riccati.kalman(terms["A"], C, G=terms["E"], Q=terms["Q"], R=terms["R"])

    def covariance(a, b):
        A, G, B, _, Q, R = (matrix(a, b) for matrix in at.values())
        return sl.solve_continuous_are(A.T, B, G @ Q @ G.T, R)

    ds = swept(kalman, wanted)
    assert_close(ds.t_gradient, lambda a, b: np.trace(covariance(a, b)))
    assert_close(ds.L_gradient, lambda *x: covariance(*x) @ at["B"](*x) @ sl.inv(at["R"](*x)))

    def cost(a, b):
        A, E, *_, G, _ = (matrix(a, b) for matrix in at.values())
        return sl.solve_continuous_are(A, np.eye(4), np.eye(4), sl.inv(G), E)

    whole = od.Riccati(terms["A"], E=terms["E"], G=terms["Q"], Q=np.eye(4))
    ds = swept(whole, {"X": outputs.Matrix(), "t": outputs.Trace()})
    assert_close(ds.X_gradient, cost)
    assert_close(ds.t_gradient, lambda a, b: np.trace(cost(a, b)))


def test_outputs_of_a_discrete_system_in_bad_units():
    rng, units = np.random.default_rng(2), np.array([1e-6, 1.0, 1e7])
    A0, A1, B, C, D = (rng.standard_normal(s) for s in [(3, 3), (3, 3), (3, 2), (2, 3), (2, 2)])
    T = units[:, None] / units
    A, sensors = {"1": T * A0 / 6, "a": T * A1 / 12}, {"a": C / units}
    problem = od.DiscreteLyapunov.controllability(A, {"b": units[:, None] * B}, parameters=RANGES)
    wanted = {"h2": outputs.H2Norm(sensors, D={"a/b": D}), "s": outputs.HankelValues(2, sensors)}

    def gramians(a, b):
        A = A0 / 6 + a * A1 / 12
        pairs = (A, b**2 * B @ B.T), (A.T, a**2 * C.T @ C)
        return [sl.solve_discrete_lyapunov(*pair) for pair in pairs]

    def h2(a, b):
        return np.sqrt(a**2 * np.trace(C @ gramians(a, b)[0] @ C.T) + np.sum((a / b * D) ** 2))

    ds = swept(problem, wanted | {"volume": outputs.LogDet()})
    assert_close(ds.h2_gradient, h2)
    assert_close(
        ds.s_gradient, lambda *x: np.sort(sl.eigvals(np.dot(*gramians(*x))).real)[:0:-1] ** 0.5
    )
    assert_close(ds.volume_gradient, lambda *x: np.linalg.slogdet(gramians(*x)[0])[1])


@pytest.mark.parametrize("kind", ["lyapunov", "discrete", "riccati"])
def test_low_rank_solutions(kind):
    posed, C = case(kind, 120, "low-rank"), np.cos(np.arange(120.0))[None]
    wanted = {"h2": outputs.H2Norm(B={"a": C.T}), "t": outputs.Trace()}
    ds, dense = (swept(p, wanted, POINTS[:1]) for p in (posed.problem, case(kind, 120).problem))
    xr.testing.assert_allclose(ds.h2_gradient, dense.h2_gradient, rtol=1e-6)
    xr.testing.assert_allclose(ds.t_gradient, dense.t_gradient, rtol=1e-6)
    assert (ds.h2_gradient.differentiation == "analytic") == (kind != "riccati")
    assert ds.t_gradient.differentiation.startswith("central differences")


def test_large_dense_solutions_of_a_users_solver():
    posed = case("lyapunov", 70)

    def solver(point):
        return posed.truth(**point)

    problem = od.Lyapunov.holding(posed.problem.matrices, RANGES, solver)
    ds = swept(problem, {"t": outputs.Trace(), "X": outputs.Matrix()})
    assert_close(ds.X_gradient, posed.truth)
    assert_close(ds.t_gradient, lambda a, b: np.trace(posed.truth(a, b)))


def test_gradients_are_nan_just_where_values_are():
    problem = od.Lyapunov.controllability([["-k"]], [[1.0]])
    wanted = {"t": outputs.Trace(), "X": outputs.Matrix(), "margin": outputs.StabilityMargin()}
    wanted |= {"own": lambda X: np.sqrt(X.trace() - 0.3), "top": outputs.Eigenvalues(1)}
    ds = od.sweep(problem, od.grid(k=[-1.0, 1.0, 2.0]), wanted, gradients=True).squeeze().compute()
    for name in ("t", "X", "top"):
        np.testing.assert_allclose(ds[f"{name}_gradient"], [np.nan, -0.5, -0.125])
    np.testing.assert_allclose(ds.own_gradient, [np.nan, -0.25 / 0.2**0.5, np.nan])
    np.testing.assert_allclose(ds.margin_gradient, 1.0)
    nothing = od.sweep(problem, od.grid(k=[-1.0, -2.0]), wanted, gradients=True).compute()
    assert nothing.X_gradient.isnull().all()
    assert nothing.t_gradient.isnull().all()


def test_a_repeated_pole_has_a_derivative_only_if_its_copies_stay_together():
    A = [[0, 1, 0], [-1, "-c", 0], [0, 0, "-5*c"]]
    wanted = {"poles": outputs.Poles(), "margin": outputs.StabilityMargin()}
    ds = od.sweep(od.Lyapunov(A, Q=np.eye(3)), od.grid(c=[1.0, 2.0]), wanted, gradients=True)
    np.testing.assert_allclose(ds.margin_gradient.squeeze(), [0.5, np.nan])
    np.testing.assert_allclose(ds.poles_gradient.sel(c=2).squeeze(), [np.nan, np.nan, -5])
    twins = od.Lyapunov([["-a*b", 0], [0, "-a"]], Q=np.eye(2))
    ds = od.sweep(twins, od.grid(a=[3.0], b=[1.0]), wanted, gradients=True)
    np.testing.assert_allclose(ds.margin_gradient.squeeze(), [1, np.nan])


@pytest.mark.parametrize("ranges", [{"k": (0, 1)}, None])
def test_a_function_is_differenced_within_its_range_and_near_zero(ranges):
    def A(k):
        assert ranges is None or 0 <= k <= 1
        return [[-np.exp(k)]]

    k = np.array([0.0, 1e-17, 1e-7, 1.0])
    problem = od.Lyapunov(A, Q={lambda k: 2 + k: [[1.0]]}, parameters=ranges)
    ds = od.sweep(problem, od.grid(k=k), {"t": outputs.Trace()}, gradients=True)
    np.testing.assert_allclose(ds.t_gradient.squeeze(), -(1 + k) * np.exp(-k) / 2, rtol=1e-7)
    assert ds.t_gradient.differentiation == "central differences of A, Q"


def test_a_table_has_the_slope_of_its_cell():
    A = xr.DataArray([[[-1.0]], [[-2.0]], [[-6.0]]], {"u": [0.0, 1, 2]}, ("u", "row", "column"))
    problem = od.Lyapunov.controllability(A, [[2**0.5]])
    ds = od.sweep(problem, od.grid(u=[0.5, 1.5, 3]), {"t": outputs.Trace()}, gradients=True)
    np.testing.assert_allclose(ds.t_gradient.squeeze(), [-1 / 1.5**2, -4 / 4**2, np.nan])


def test_gradients_are_stored_resumed_and_exported(tmp_path):
    problem, points = case("riccati", 5).problem, od.grid(a=[0.6, 1.0, 1.7], b=[0.3, 0.9])
    wanted, store = {"t": outputs.Trace(), "K": outputs.Gain()}, tmp_path / "results.zarr"
    lazy = od.sweep(problem, points, wanted, gradients=True).compute()
    od.sweep(problem, points, wanted, store, gradients=True)
    next(
        p for p in (store / "K_gradient").rglob("*") if p.is_file() and p.suffix != ".json"
    ).unlink()
    with pytest.warns(od.OpInfWarning):
        stored = od.sweep(problem, points, wanted, store, gradients=True)
    xr.testing.assert_allclose(stored.compute(), lazy)
    with pytest.raises(od.InputError, match="another sweep"):
        od.sweep(problem, points, wanted, store)
    od.export(stored, tmp_path / "out.csv")
    assert "t_gradient[b]" in (tmp_path / "out.csv").read_text()


def test_gradients_refuse_names_in_use_and_no_outputs():
    problem, points = case("lyapunov", 5).problem, od.grid(a=[1.0], b=[0.5])
    with pytest.raises(od.InputError, match="'t_gradient', which is in use"):
        od.sweep(
            problem, points, dict.fromkeys(["t", "t_gradient"], outputs.Trace()), gradients=True
        )
    with pytest.raises(od.InputError, match="no outputs"):
        od.sweep(problem, points, gradients=True)


class Bilinear(SingleEquation):
    """A user's equation with every form of product."""

    equation = "AᵀXE + EᵀXA + NᵀXN − EᵀXFFᵀXE + Q = 0, for gradients"
    transforms: ClassVar = {**SingleEquation.transforms, "N": OPERATOR, "F": INPUT}
    products = (Product("A", "E"), Product("N", "N"), Product("E", "E", -1, between=("F", "F")))


@pytest.mark.parametrize("n", [5, 16])
def test_an_equation_that_only_declares_its_terms(n):
    posed, rng = case("riccati", n), np.random.default_rng(n)
    given = posed.problem.matrices
    N = rng.standard_normal((n, n)) / n**0.5 / 2
    problem = Bilinear(
        **{k: given[k] for k in "AEM"}, N={"a*b": N}, F=given["B"], parameters=RANGES
    )

    def truth(a, b):
        A, E, M, F, _ = (part(a, b) for part in posed.parts.values())
        X = np.zeros((n, n))
        for _ in range(9):
            Q = M.T @ M + (a * b) ** 2 * N.T @ X @ N
            # With E, SciPy's balancing leaves this solution only two digits.
            X = sl.solve_continuous_are(A, F, Q, np.eye(2), E, balanced=False)
        return X

    ds = swept(problem, {"X": outputs.Matrix(), "t": outputs.Trace()}, POINTS[:1])
    expected = central(truth, POINTS[0])
    np.testing.assert_allclose(ds.X_gradient[0], expected, atol=1e-7)
    np.testing.assert_allclose(ds.t_gradient[0], np.trace(expected), rtol=1e-7)
    assert ds.t_gradient.differentiation == "analytic"


@pytest.mark.usefixtures("_both_precisions")
def test_a_singular_mass_and_an_unexcited_border_mode():
    # The algebraic state is x / b, so that x decays at the rate a + 1/b.
    A, B = [["-a", -1], [1, "-b"]], [[1.0], [0.0]]
    descriptor = od.Lyapunov.controllability(A, B, E=np.diag([1.0, 0]), parameters=RANGES)
    ds = swept(descriptor, {"t": outputs.Trace(), "margin": outputs.StabilityMargin()})
    assert_close(ds.t_gradient, lambda a, b: (1 + b**-2) / (2 * (a + 1 / b)))
    assert_close(ds.margin_gradient, lambda a, b: a + 1 / b)
    # In discrete time, the input b reaches the algebraic state at once.
    A, B = [["a/3", 0], [0, 1]], [[1.0], ["b"]]
    descriptor = od.DiscreteLyapunov.controllability(A, B, E=np.diag([1.0, 0]), parameters=RANGES)
    ds = swept(descriptor, {"rms": outputs.RMS()})
    assert_close(ds.rms_gradient, lambda a, b: np.array([(1 - a * a / 9) ** -0.5, b]))
    for ranges in (RANGES, None):
        A, B = [["-a", "a"], ["b", "-b"]], [["a"], ["-b"]]
        ds = swept(od.Lyapunov.controllability(A, B, parameters=ranges), {"t": outputs.Trace()})
        assert_close(ds.t_gradient, lambda a, b: (a * a + b * b) / (2 * (a + b)))


def test_a_finite_horizon_that_is_a_parameter():
    problem = od.Lyapunov([["-a"]], Q=[[1.0]], horizon="b", parameters=RANGES)
    ds = swept(problem, {"t": outputs.Trace()})
    assert_close(ds.t_gradient, lambda a, b: -np.expm1(-2 * a * b) / (2 * a))
    assert ds.t_gradient.differentiation == "central differences of the solution"


@pytest.mark.usefixtures("_both_precisions")
def test_a_complex_equation():
    A0, A1 = np.array([[-2 + 1j, 0.5], [0.3j, -1]]), np.array([[0.2j, 1j], [0.1, -0.5]])
    B = np.array([[1], [1j]])
    problem = od.Lyapunov.controllability({"1": A0, "a": A1}, {"b": B}, parameters=RANGES)

    def truth(a, b):
        X = sl.solve_continuous_lyapunov(A0 + a * A1, -(b**2) * B @ B.conj().T)
        poles = -np.sort_complex(-sl.eigvals(A0 + a * A1))
        return X, X[0, 1], np.trace(X).real, sl.eigvalsh(X)[::-1], poles, -poles[0].real

    wanted = [outputs.Matrix(), outputs.Entry(0, 1), outputs.Trace(), outputs.Eigenvalues(2)]
    wanted += [outputs.Poles(), outputs.StabilityMargin()]
    ds = swept(problem, {f"y{i}": output for i, output in enumerate(wanted)})
    for i in range(len(wanted)):
        assert_close(ds[f"y{i}_gradient"], lambda a, b, i=i: truth(a, b)[i])
        assert ds[f"y{i}_gradient"].differentiation == "analytic"
