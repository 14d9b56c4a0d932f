"""The low-rank Lyapunov solvers against SciPy, closed forms and recomputed residuals."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from opinf_dask.errors import SolverError
from opinf_dask.solvers.low_rank import adi, pencil, solve_discrete_lyapunov, solve_lyapunov
from workflows.convection_diffusion import matrices


def band(n, diagonals):
    values = [float(value) for value in diagonals.values()]
    return sp.diags_array(values, offsets=list(diagonals), shape=(n, n), format="csr")


def flow(n, kappa):
    parts = matrices(n)
    A = kappa * parts["diffusion"] + 2 * parts["convection_x"] + parts["convection_y"]
    return A, parts["B"]


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def full(solved):
    return solved.frame @ solved.core @ solved.frame.T


def error(solved, X):
    return la.norm(full(solved) - X) / la.norm(X)


def factored_residual(solved, A, W, E):
    U, k = solved.frame, len(solved.core)
    AU, EU, w = np.hsplit(np.linalg.qr(np.hstack([A.T @ U, E.T @ U, W]), mode="r"), [k, 2 * k])
    half = AU @ solved.core @ EU.T
    return la.norm(half + half.T + w @ w.T) / la.norm(W.T @ W)


@settings(max_examples=60)
@given(
    n=st.integers(1, 50),
    p=st.integers(1, 4),
    discrete=st.booleans(),
    stable=st.booleans(),
    seed=st.integers(0, 2**32 - 1),
)
def test_nonsymmetric_pencils_with_indefinite_constant_term(n, p, discrete, stable, seed):
    rng = np.random.default_rng(seed)
    G, H = (M / la.norm(M, 2) for M in rng.standard_normal((2, n, n)))
    if discrete:
        standard = 0.9 * G if stable else G + 2.1 * np.eye(n)
    else:
        standard = G + (-1.1 if stable else 1.1) * np.eye(n)
    E = np.eye(n) + H / 2
    W, signs = rng.standard_normal((n, p)), rng.choice([-1.0, 1.0], p)
    V = la.solve(E.T, W)
    if discrete:
        solved = solve_discrete_lyapunov(standard @ E, W, signs, E)
        X = la.solve_discrete_lyapunov(standard.T, (V * signs) @ V.T)
    else:
        solved = solve_lyapunov(standard @ E, W, signs, E)
        X = la.solve_continuous_lyapunov(standard.T, -(V * signs) @ V.T)
    assert error(solved, X) < 1e-11
    values = np.diag(solved.core)
    assert np.array_equal(solved.core, np.diag(values))
    assert np.all(np.diff(np.abs(values)) <= 0)
    assert np.abs(solved.frame.T @ solved.frame - np.eye(len(values))).max() < 1e-12


@pytest.mark.parametrize("mu", [0.1, 2.0])
def test_spectrum_in_the_right_half_plane(mu):
    A = band(128, {0: 5, 1: 0.3, 2: 0.3}) / mu + band(128, {-1: 0.2, -2: 0.2}) / mu**2
    W = np.full((128, 1), 0.2)
    W[[0, -1]] /= mu
    solved = solve_lyapunov(A, W)
    assert error(solved, la.solve_continuous_lyapunov(A.toarray().T, -W @ W.T)) < 1e-12
    assert np.all(np.diag(solved.core) < 0)
    assert len(solved.core) < 16


def test_spectrum_outside_the_unit_circle():
    A, W = band(128, {0: 30, 1: 0.5, -1: 0.25, 2: 6, -2: 3}), noise(128, 1)
    X = la.solve_discrete_lyapunov(A.toarray().T, W @ W.T)
    assert error(solve_discrete_lyapunov(A, W), X) < 1e-12


def test_stable_matrix_whose_rayleigh_quotient_is_positive():
    A, W = band(8, {0: -1, 1: 3}), np.ones((8, 1))
    X = la.solve_continuous_lyapunov(A.toarray().T, -W @ W.T)
    assert error(solve_lyapunov(A, W), X) < 1e-11


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize("discrete", [False, True])
def test_reported_residual_is_the_true_one(discrete, tol):
    A, W = flow(400, 0.01)
    E = band(400, {0: 1, 1: 0.1})
    if discrete:
        A, E = E + A / 50, E - A / 50
    solved = (solve_discrete_lyapunov if discrete else solve_lyapunov)(A, W, None, E, tol=tol)
    X = full(solved)
    linear = A.T @ X @ A - E.T @ X @ E if discrete else A.T @ X @ E + E.T @ X @ A
    residual = la.norm(linear + W @ W.T) / la.norm(W.T @ W)
    assert solved.residual == pytest.approx(residual, rel=1e-3)
    assert residual <= tol


@pytest.mark.parametrize("kappa", [1.0, 0.003])
def test_wide_mesh_in_far_less_memory_than_a_dense_matrix(kappa):
    A, W = flow(10_000, kappa)
    tracemalloc.start()
    try:
        solved = solve_lyapunov(A, W)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert factored_residual(solved, A, W, sp.eye_array(10_000)) < 2e-12
    assert peak < 8 * 10_000**2 / 10


def test_result_survives_the_eviction_of_factorizations(monkeypatch):
    A, W = flow(900, 0.05)
    X = full(solve_lyapunov(A, W))
    monkeypatch.setattr(pencil, "CACHE_BYTES", 1)
    assert error(solve_lyapunov(A, W), X) < 1e-11


@pytest.mark.parametrize(("left", "right"), [(1, 0), (0, 1), (1, 1), (1, -1)])
def test_units_that_span_eight_decades(left, right):
    A, E = band(100, {0: -2, 1: 1.1, -1: 0.9}), band(100, {0: 1, 1: 0.3})
    W, signs = noise(100, 2), np.array([1.0, -1.0])
    V = la.solve(E.toarray().T, W)
    X = la.solve_continuous_lyapunov(la.solve(E.toarray().T, A.toarray().T), -(V * signs) @ V.T)
    units = 10 ** np.random.default_rng(1).uniform(-8, 0, 100)
    L, R = sp.diags_array(units**left), sp.diags_array(units**right)
    solved = solve_lyapunov(L @ A @ R, R @ W, signs, L @ E @ R)
    assert error(solved, X / np.outer(units**left, units**left)) < 1e-11
    assert solved.residual < 1e-10


def test_slow_mode_that_the_residual_barely_sees():
    rates, W = np.geomspace(1e-8, 1, 200), np.ones((200, 1))
    W[:20] = 1e-5
    solved = solve_lyapunov(sp.diags_array(-rates), W)
    assert error(solved, W @ W.T / np.add.outer(rates, rates)) < 1e-11


@pytest.mark.parametrize("factor", [1e-100, 1e-4, 1e4, 1e100])
def test_scale_of_the_constant_term_is_immaterial(factor):
    A, W = flow(400, 0.1)
    solved, scaled = solve_lyapunov(A, W), solve_lyapunov(A, factor * W)
    assert error(solved, full(scaled) / factor**2) < 1e-11


def test_threads_reproduce_the_serial_result():
    cases = [flow(900, kappa) for kappa in (0.01, 0.1, 1.0)]
    serial = [solve_lyapunov(*case) for case in cases]
    with ThreadPoolExecutor(3) as pool:
        threaded = list(pool.map(lambda case: solve_lyapunov(*case), cases))
    for one, other in zip(serial, threaded, strict=True):
        assert np.array_equal(one.frame, other.frame)
        assert np.array_equal(one.core, other.core)


def test_dependent_and_zero_columns():
    A, w = flow(100, 0.1)
    W = np.hstack([w, 0 * w, 2 * w, noise(100, 1), w])
    signs = np.array([1.0, 1, 1, 1, -1])
    X = la.solve_continuous_lyapunov(A.toarray().T, -(W * signs) @ W.T)
    assert error(solve_lyapunov(A, W, signs), X) < 1e-11


def test_many_columns_are_compressed_along_the_way():
    A, W = flow(144, 0.1)[0], noise(144, 60)
    X = la.solve_continuous_lyapunov(A.toarray().T, -W @ W.T)
    assert error(solve_lyapunov(A, W), X) < 1e-11


@pytest.mark.parametrize(
    ("W", "signs"),
    [(np.zeros((9, 2)), None), (np.zeros((9, 0)), None), (np.ones((9, 2)), np.array([1.0, -1]))],
)
def test_zero_constant_term_gives_rank_zero(W, signs):
    solved = solve_lyapunov(band(9, {0: -2, 1: 1}), W, signs)
    assert (solved.frame.shape, solved.core.shape, solved.residual) == ((9, 0), (0, 0), 0)


def insulated_rod(n):
    difference = band(n, {0: -1, 1: 1})[:-1]
    return -difference.T @ difference


@pytest.mark.parametrize(
    ("A", "cause"),
    [
        (band(300, {0: -1.9, 1: 1, -1: 1}), "stable and unstable"),
        (band(300, {0: -1e-5, 1: 1, -1: -1}), "decay slowly"),
        (band(300, {1: 1, -1: -1}), "singular"),
        (band(300, {0: 0}), "singular"),
        (insulated_rod(300), "singular"),
    ],
)
def test_hopeless_equations_name_the_cause(A, cause):
    with pytest.raises(SolverError, match=cause):
        solve_lyapunov(A, noise(300, 1))


@pytest.mark.parametrize("eigenvalue", [1, -1])
def test_eigenvalue_on_the_unit_circle(eigenvalue):
    A = sp.diags_array(np.append(np.linspace(-0.5, 0.5, 49), eigenvalue))
    with pytest.raises(SolverError, match="singular"):
        solve_discrete_lyapunov(A, np.ones((50, 1)))


def test_rank_above_the_limit(monkeypatch):
    monkeypatch.setattr(adi, "MAX_RANK", 100)
    with pytest.raises(SolverError, match="rank is above 100"):
        solve_lyapunov(flow(400, 0.1)[0], noise(400, 60))


@pytest.mark.parametrize(("h", "floor"), [(1, 2e-8), (1e4, 1e-10)])
def test_stiff_thermal_model_reaches_the_rounding_floor(data, h, floor):
    file = scipy.io.loadmat(data / "thermal_bci" / "T2DAL_BCI_flat.mat")
    A = file["A4"] - h * (file["A1"] + file["A2"] + file["A3"])
    solved = solve_lyapunov(A, file["B"].toarray(), None, file["E"])
    residual = factored_residual(solved, A, file["B"].toarray(), file["E"])
    assert residual < floor
    assert solved.residual == pytest.approx(residual, rel=0.1)
    assert np.abs(solved.frame.T @ solved.frame - np.eye(len(solved.core))).max() < 1e-12
