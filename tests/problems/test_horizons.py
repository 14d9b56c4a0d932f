"""Finite horizons against closed forms, an ODE solver and the plain recursion."""

import mpmath
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse as sp

import opinf_dask as od
from tests.support import relative

out = od.outputs
rng = np.random.default_rng(1)
A, B, M = rng.standard_normal((4, 4)), rng.standard_normal((4, 2)), rng.standard_normal((3, 4))
E, R = np.eye(4) + rng.standard_normal((4, 4)) / 6, np.array([[2.0, 0.5], [0.5, 1.0]])
S, Q, X0 = M.T @ rng.uniform(-0.3, 0.3, (3, 2)), M.T @ M, np.cov(rng.standard_normal((4, 9)))
PLAIN = {"B": 0 * B, "R": R, "S": 0 * S}


def by_ode(T, A, Q, B, R, S, E, X0):
    back = np.linalg.inv(E)

    def rate(t, x):
        X = x.reshape(A.shape)
        N = B.T @ X @ E + S.T
        left = A.T @ X @ E + E.T @ X @ A - N.T @ np.linalg.solve(R, N) + Q
        return (back.T @ left @ back).ravel()

    found = scipy.integrate.solve_ivp(rate, (0, T), X0.ravel(), "DOP853", rtol=1e-13, atol=1e-14)
    return found.y[:, -1].reshape(A.shape)


def by_recursion(steps, A, Q, B, R, S, E, X0):
    """X and the last step's gain."""
    X, K, back = X0, None, np.linalg.inv(E)
    for _ in range(steps):
        K = np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A + S.T)
        X = back.T @ (A.T @ X @ A - (A.T @ X @ B + S) @ K + Q) @ back
        X = (X + X.T) / 2
    return X, K


def swept(problem, horizons, **outputs):
    return od.sweep(problem, od.grid(T=horizons), {"X": out.Matrix(), **outputs}).compute()


@pytest.mark.parametrize("inputs", [{}, {"B": B, "R": R, "S": S}])
def test_continuous_equations_agree_with_an_ode_solver(inputs):
    problem = (od.Riccati if inputs else od.Lyapunov)(A, Q=Q, E=E, **inputs, horizon="T", X0=X0)
    ds = swept(problem, [0, 1e-6, 0.3, 4], x=out.Entry(0, 1))
    for i, T in enumerate(ds["T"].values):
        truth = by_ode(T, A, Q, **(inputs or PLAIN), E=E, X0=X0) if T else X0
        assert relative(ds.X.values[i], truth) < 1e-10
        assert relative(problem.solve(T=T), truth) < 1e-10
    assert (ds.x_error < 1e-8 * abs(ds.X).max(["row", "column"])).all()


@pytest.mark.parametrize("inputs", [{}, {"B": B, "R": R, "S": S}, {"B": B, "R": 0, "S": 0 * S}])
def test_discrete_equations_agree_with_their_recursion(inputs):
    kind = od.DiscreteRiccati if inputs else od.DiscreteLyapunov
    problem = kind(A / 2, Q=Q, E=E, **inputs, horizon="T", X0=X0)
    ds = swept(problem, [1, 2, 9, 37, 64], **({"K": out.Gain()} if inputs else {}))
    inputs = inputs and inputs | {"R": inputs["R"] * np.ones((2, 2))}
    for i, steps in enumerate(ds["T"].values.astype(int)):
        X, K = by_recursion(steps, A / 2, Q, **(inputs or PLAIN), E=E, X0=X0)
        assert relative(ds.X.values[i], X) < 1e-10
        if inputs:
            assert relative(ds.K.values[i], K) < 1e-9
            assert relative(out.Gain()(problem.solve(T=steps)), K) < 1e-9


@pytest.mark.parametrize("kind", [od.Lyapunov, od.DiscreteLyapunov, od.Riccati, od.DiscreteRiccati])
def test_a_long_horizon_gives_the_algebraic_solution(kind):
    make = getattr(kind, "kalman", None) or kind.controllability
    given = A / 8 - 0.5 * np.eye(4), (M if hasattr(kind, "kalman") else B)
    assert relative(make(*given, horizon=1e6).solve(), make(*given).solve()) < 1e-11
    assert isinstance(make(*given, horizon=5), kind)


@pytest.mark.parametrize("kernel", ["numpy", "numba"])
def test_scalar_gramians_keep_every_digit_at_any_rate(kernel, monkeypatch):
    monkeypatch.setenv("OPINF_DASK_KERNEL", kernel)
    rates = np.array([-1e9, -3, -1e-12, 0, 1e-12, 2, 40])
    problem = od.Lyapunov.controllability(np.diag(rates), np.eye(7), horizon="T")
    ds = swept(problem, [0.5, 3], x=out.Entry(6, 6))
    for i, T in enumerate(ds["T"].values):
        truth = [np.expm1(2 * a * T) / (2 * a) if a else T for a in rates]
        assert ds.X.values[i].diagonal() == pytest.approx(truth, rel=1e-13)
        assert abs(ds.x.values[i] - truth[6]) <= ds.x_error.values[i]
    decay = od.Lyapunov([["a"]], Q=[[0]], X0=1, horizon=1).solve(a=-100)
    assert decay[0, 0] == pytest.approx(np.exp(-200), rel=1e-12, abs=0)
    assert np.asarray(od.Lyapunov(0 * A, Q=Q, horizon=3).solve()) == pytest.approx(3 * Q)


@pytest.mark.parametrize("start", [0, 1])
def test_horizons_that_share_their_steps_agree_with_the_exponential(start):
    F = np.triu(np.random.default_rng(0).standard_normal((14, 14))) / 6 + np.diag([0.2, -1] * 7) / 2
    given = {"Q": np.ones((14, 14)), "X0": start, "horizon": "T"}
    horizons = [0, 1e-300, 0.01, 1, 2.7, 3, 11]
    for T, X in zip(horizons, swept(od.Lyapunov(F, **given), horizons).X.values, strict=True):
        flow = scipy.linalg.expm(np.block([[-F.T, given["Q"]], [0 * F, F]]) * T)
        truth = flow[14:, 14:].T @ (flow[:14, 14:] + start * flow[14:, 14:])
        assert np.linalg.norm(X - truth, 1) <= 1e-10 * np.linalg.norm(truth, 1)
    ds, X = swept(od.DiscreteLyapunov(F, **given), range(12)), start * np.eye(14)
    for found in ds.X.values:
        assert found == pytest.approx(X, rel=1e-12)
        X = F.T @ X @ F + 1


def in_many_digits(A, G, Q, X0, T):
    with mpmath.workdps(120):
        n = len(A)
        flow = mpmath.expm(mpmath.matrix(np.block([[-A, G], [Q, A.T]]).tolist()) * T)
        sides = flow * mpmath.matrix(np.vstack([np.eye(n), X0]).tolist())
        return np.array((sides[n:, :] * sides[:n, :] ** -1).tolist(), float)


@pytest.mark.parametrize("seed", range(12))
def test_errors_cover_the_truth_of_hard_equations(seed):
    """Defective, badly scaled, weakly observed or started far away, and unstable."""
    rng = np.random.default_rng(seed)
    d, V = 2.0 ** rng.integers(-20, 20, 3), rng.standard_normal((3, 3))
    F = V @ (np.diag(rng.choice([-3.0, 0, 1], 3)) + 5 * np.eye(3, k=1)) @ np.linalg.inv(V)
    b, c = rng.standard_normal((2, 3))
    F, G = F * d / d[:, None], np.outer(b / d, b / d) * (seed % 3 > 0)
    Q, X0 = np.outer(c * d, c * d) * 1e-9 ** (seed % 2), np.diag(d * d) * 1e6 * (seed % 4 > 1)
    problem = od.Riccati(F, G=G, Q=Q, X0=X0, horizon="T") if G.any() else None
    problem = problem or od.Lyapunov(F, Q=Q, X0=X0, horizon="T")
    ds = swept(problem, [1e-3, 1, 8], **{f"x{j}": out.Entry(0, j) for j in range(3)})
    for i, T in enumerate(ds["T"].values):
        truth = in_many_digits(F, G, Q, X0, T)
        assert relative(ds.X.values[i] / np.outer(d, d), truth / np.outer(d, d)) < 1e-7
        for j in range(3):
            assert abs(ds[f"x{j}"].values[i] - truth[0, j]) <= ds[f"x{j}_error"].values[i]


def test_a_terminal_cost_holds_unstable_modes_that_q_does_not_see():
    F = np.array([[3.0, 1], [0, 1]])
    X = od.Riccati(F, B=[[0], [1]], Q=np.zeros((2, 2)), X0=1, horizon=1000).solve()
    assert (
        relative(X, scipy.linalg.solve_continuous_are(F, [[0], [1]], np.zeros((2, 2)), 1)) < 1e-10
    )


def test_escape_overflow_and_bad_horizons_are_flagged():
    tangent = od.Riccati([[0]], G=[[-1]], Q=[[1]], horizon="T")
    ds = swept(tangent, [1.5, 1.6, 3.3, 100, -1])
    assert ds.X.values[0, 0, 0] == pytest.approx(np.tan(1.5))
    assert (ds.status.values != 0).tolist() == [False, True, True, True, True]
    with pytest.raises(od.SolverError, match="escapes"):
        tangent.solve(T=3.3)
    later = od.Riccati([[0]], G=[[-1]], Q=[[1]], X0=-100, horizon=3)
    assert later.solve()[0, 0] == pytest.approx(np.tan(3 + np.arctan(-100)))
    assert swept(od.Lyapunov([[1]], Q=[[1]], horizon="T"), [300, 400]).status.values.tolist() == [
        0,
        4,
    ]
    with pytest.raises(od.SolverError, match="whole number"):
        od.DiscreteLyapunov([[1]], Q=[[1]], horizon="T").solve(T=2.5)
    for bad, message in [({"horizon": -1}, "horizon"), ({"X0": 1}, "horizon=")]:
        with pytest.raises(od.InputError, match=message):
            od.Lyapunov([[1]], Q=[[1]], **bad)


def heat(n, kind, **keywords):
    D = sp.diags([1.1, -2, 0.9], [-1, 0, 1], shape=(n, n)) * 0.2
    F = sp.eye(n) + D if kind.discrete else 1e3 * D + sp.eye(n)
    inputs = {"B": np.eye(n, 1, -5)} if hasattr(kind, "kalman") else {}
    start = sp.csr_array(([1.0], ([9], [9])), shape=(n, n))
    return kind({"k": F}, M=np.eye(1, n, 7), X0=start, **inputs, **keywords)


@pytest.mark.parametrize("kind", [od.Lyapunov, od.Riccati, od.DiscreteRiccati])
def test_a_sparse_equation_is_solved_in_low_rank(kind):
    thin, full = (heat(100, kind, horizon=30, solver=s).solve(k=1) for s in ("low-rank", "dense"))
    assert thin.frame.shape[1] < 50
    assert relative(thin, np.asarray(full)) <= thin.error_estimate + full.error_estimate < 1e-7


def test_a_horizon_trains_in_a_frame_and_is_stored(tmp_path):
    ranges = {"k": (0.5, 1), "T": (0.01, 0.04)}
    problem = heat(40, od.Lyapunov, horizon="T", parameters=ranges)
    od.train(problem, tol=1e-4, method="frame").save(tmp_path / "model")
    X = od.load_model(tmp_path / "model").predict(k=0.7, T=0.02)
    assert relative(X, np.asarray(problem.solve(k=0.7, T=0.02))) < 1e-4


def test_a_closed_loop_keeps_its_horizon_and_terminal_cost():
    design = od.Riccati(A=[[1.0]], B=[[1.0]], Q=[[2.0]], horizon=0.5, X0=[[5.0]])
    cost = design.closed_loop([[2.0]]).solve()
    # dX/dt = 2 (1 − 2) X + 2 + 2², from X = 5.
    assert np.asarray(cost)[0, 0] == pytest.approx(3 + 2 / np.e)
    assert cost.residual is None


@pytest.mark.parametrize(("A", "options"), [([[-1.0]], {"horizon": 1.0}), ([[-1.0 + 1j]], {})])
def test_balanced_truncation_refuses_where_its_bound_fails(A, options):
    problem = od.Lyapunov.controllability(A, [[1.0]], **options)
    with pytest.raises(od.InputError, match="steady Gramians of a real"):
        od.balanced_truncation(problem, order=1, C=[[1.0]])
