"""The stochastic Lyapunov equation against its Kronecker form."""

import warnings

import numpy as np
import pytest
import scipy.stats

import opinf_dask as od
from tests.support import relative

out = od.outputs


def kronecker(A, N):
    eye = np.eye(len(A))
    return np.kron(A.T, eye) + np.kron(eye, A.T) + sum(np.kron(M.T, M.T) for M in N)


def system(n, seed=0):
    """A stable A, and noise whose strength s reaches the mean-square border at s = 1."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n)) / np.sqrt(n) - 2 * np.eye(n)
    N = rng.standard_normal((2, n, n))
    noise = kronecker(0 * A, N)
    N /= np.sqrt(abs(np.linalg.eigvals(np.linalg.solve(kronecker(A, []), noise))).max())
    return A, N, rng.standard_normal((2, n))


def truth(A, N, M):
    return np.linalg.solve(kronecker(A, N), -(M.T @ M).ravel()).reshape(A.shape)


@pytest.mark.parametrize("n", [1, 4, 15])
@pytest.mark.parametrize("decades", [0, 8])
def test_values_errors_and_flags_in_any_units(n, decades):
    A, N, M = system(n)
    d = np.logspace(0, decades, n)
    similar = d / d[:, None]
    problem = od.StochasticLyapunov(A * similar, N=[{"s": m * similar} for m in N], M=M * d)
    strengths = [0, 0.5, 0.999, 1.001, 3]
    ds = od.sweep(problem, od.grid(s=strengths), {"X": out.Matrix(), "x": out.Entry(0, 0)})
    assert ds.status.values.tolist() == [0, 0, 0, 16, 16]
    for i, s in enumerate(strengths[:3]):
        X = truth(A, s * N, M)
        assert relative(ds.X.values[i] / np.outer(d, d), X) < 1e-10
        assert abs(ds.x.values[i] - X[0, 0]) <= ds.x_error.values[i] < 1e-8 * X[0, 0]
        assert relative(problem.solve(s=s), ds.X.values[i]) < 1e-10
    with pytest.raises(od.UnstableError, match="mean square"):
        problem.solve(s=1.001)


@pytest.mark.parametrize("n", [1, 16])
def test_an_unstable_or_undefined_drift_is_flagged(n):
    problem = od.StochasticLyapunov({"a/b": np.eye(n)}, N=[np.eye(n)], Q=np.eye(n))
    points = od.points(a=[-1, -0.5, 0, 1, 1], b=[1, 1, 1, 1, 0])
    ds = od.sweep(problem, points, out.Trace())
    assert ds.trace.values[0] == pytest.approx(n)
    assert ds.status.values[[0, 2, 3, 4]].tolist() == [0, 16, 16, 4]
    assert ds.status.values[1]


@pytest.mark.parametrize("method", ["opinf", "frame"])
def test_a_model_flags_noise_that_a_stable_drift_cannot_hold(method, tmp_path):
    A, N, M = system(5)
    problem = od.StochasticLyapunov(
        A, N=[{"s": N[0]}, {"s": N[1]}], M=M, parameters={"s": (0, 0.8)}
    )
    od.train(problem, tol=1e-5, method=method).save(tmp_path / "model")
    ds = od.sweep(od.load_model(tmp_path / "model"), od.grid(s=[0.37, 1.2]), {"X": out.Matrix()})
    assert relative(ds.X.values[0], truth(A, 0.37 * N, M)) < 1e-5
    assert ds.status.values.tolist() == [0, 17]


@pytest.mark.parametrize(
    ("N", "message"),
    [(np.eye(2), "list of matrices"), ([], "list of matrices"), ([np.eye(3)], r"N\[0\] has shape")],
)
def test_bad_noise_is_named(N, message):
    with pytest.raises(od.InputError, match=message):
        od.StochasticLyapunov(-np.eye(2), N=N, Q=np.eye(2))


@pytest.mark.parametrize(("n", "mass"), [(1, False), (4, False), (4, True), (15, False)])
def test_the_margin_is_that_of_the_mean_square(n, mass):
    A, N, M = system(n)
    E = np.diag(np.logspace(0, 6 * mass, n)) @ (np.eye(n) + mass * np.eye(n, k=1))
    given = {"N": [{"s": E @ m} for m in N], "M": M, "E": E if mass else None}
    strengths, wanted = np.array([0, 0.9, 1.1]), {"m": out.StabilityMargin()}
    problem = od.StochasticLyapunov(E @ A, **given)
    ds = od.sweep(problem, od.grid(s=strengths), wanted, gradients=True).compute()

    def margins(step):
        return np.array([-np.linalg.eigvals(kronecker(A, s * N)).real.max() / 2 for s in step])

    assert np.all(abs(ds.m - margins(strengths)) <= ds.m_error + 1e-13)
    assert ds.m_error.max() < 1e-9
    assert ds.m[0] == pytest.approx(-np.linalg.eigvals(A).real.max())
    assert (ds.m < 0).values.tolist() == (ds.status == 16).values.tolist() == [False, False, True]
    slopes = (margins(strengths + 1e-5) - margins(strengths - 1e-5)) / 2e-5
    np.testing.assert_allclose(ds.m_gradient[1:, 0], slopes[1:], rtol=1e-5)


def test_the_probability_of_stability_counts_the_noise():
    problem = od.StochasticLyapunov([[-1.0]], N=[[["s"]]], Q=[[1.0]])
    noise = {"s": scipy.stats.uniform(0, 3)}
    risk = od.exceedance(problem, noise, out.StabilityMargin(), 0, samples=1024)
    assert risk.probability == pytest.approx(2**0.5 / 3, abs=0.01)


def test_a_margin_that_is_too_dear_is_refused():
    problem = od.StochasticLyapunov(-np.eye(32), N=[{"s": np.eye(32)}], Q=np.eye(32))
    with pytest.raises(od.InputError, match=r"mean square.*positive definite"):
        od.sweep(problem, od.grid(s=[1]), out.StabilityMargin())


@pytest.mark.parametrize("n", [4, 24])
def test_a_pole_on_the_border_is_unstable_for_a_model_too(n):
    W = np.random.default_rng(2).random((n, n))
    W /= W.sum(axis=1, keepdims=True)
    A = {"1": np.eye(n, k=1) - np.eye(n), "b": np.diag(np.eye(n)[0])}
    problem = od.StochasticLyapunov(A, N=[0.1 * W], Q=np.eye(n), parameters={"b": (0.1, 0.6)})
    model = od.train(problem, 1e-3, method="galerkin")
    points = od.points(b=1 + 2.0**-52 * np.arange(-3, 4))
    for source in (problem, model):
        with warnings.catch_warnings(action="ignore", category=od.OpInfWarning):
            assert np.all(od.sweep(source, points).status.values & 16)
