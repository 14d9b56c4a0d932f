"""The short cuts for projected equations."""

import numpy as np
import pytest

from opinf_dask.common import compiling
from opinf_dask.common.status import SINGULAR, UNSTABLE
from opinf_dask.solvers import batched
from opinf_dask.solvers.batched import cores, hierarchy, thin
from tests.solvers.batched.cases import KINDS, at, by_scipy, exact, random_stack

N = cores.LARGE + 4


def solve(kind, matrices, factor=None, stable=True):
    return batched.solve_cores(matrices, factor, discrete="discrete" in kind, stable=stable)


def gap(X, truth):
    return np.linalg.norm((X - truth).astype(float)) / np.linalg.norm(truth.astype(float))


def transport(winds, mass=False, rank=1):
    """Convection and diffusion on a line, in coordinates that fill the matrices."""
    rng = np.random.default_rng(0)
    U = np.linalg.qr(rng.standard_normal((N, N))).Q
    up, down = np.eye(N, k=1), np.eye(N, k=-1)
    A = up + down - 2 * np.eye(N) + np.multiply.outer(winds, up - down)
    M = rng.standard_normal((rank, N))
    matrices = {"A": U.T @ A @ U, "Q": M.T @ M}
    return matrices | ({"E": U.T @ (np.eye(N) + (up + down) / 4) @ U} if mass else {}), M


def refuse(*arguments):
    raise AssertionError("a slower method was needed")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize("n", [7, N])
def test_every_kind_agrees_with_scipy(kind, mass, n):
    matrices = random_stack(kind, n, 2, mass, cross=True)
    X, status = solve(kind, matrices)
    assert not status.any()
    assert gap(X[1], by_scipy(kind, **at(matrices, 1))) < 1e-9


@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize(("rank", "factored"), [(1, True), (3, True), (2, False)])
def test_transport_needs_no_slower_method(mass, rank, factored, monkeypatch):
    matrices, M = transport(np.array([0, 0.02, 0.3]), mass, rank)
    monkeypatch.setattr(compiling, "select", refuse)
    X, status = solve("lyapunov", matrices, M if factored else None)
    assert not status.any()
    assert max(map(gap, X, exact("lyapunov", matrices))) < 1e-10


@pytest.mark.parametrize("accuracy", [1e-4, 1e-7])
@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize(("wind", "stiffness"), [(0, 1), (0, 300), (0.1, 1)])
def test_a_short_cut_keeps_to_the_accuracy_asked(accuracy, mass, wind, stiffness):
    matrices, M = transport(np.array([wind]), mass, 2)
    rates = np.geomspace(1, stiffness, N)
    matrices["A"] = 1e-9 * np.outer(rates, rates) * matrices["A"]
    method = thin.Dissipative(N) if wind else thin.symmetric
    Z = method(matrices["A"][0], M, matrices.get("E"), accuracy)
    assert gap(Z.T @ Z, exact("lyapunov", matrices)[0]) < accuracy
    assert method(-matrices["A"][0], M, matrices.get("E"), accuracy) is None


def test_a_change_of_the_dissipation_between_points_is_noticed():
    matrices, M = transport(np.array([0.1, 0.2, 0.2]))
    A, method = matrices["A"], thin.Dissipative(N)
    A[2] += 0.01 * np.eye(N)  # its slowest modes then grow in the Euclidean norm
    for own, truth in zip(A[:2], exact("lyapunov", matrices | {"A": A[:2]}), strict=True):
        Z = method(own, M, None, 1e-7)
        assert gap(Z.T @ Z, truth) < 1e-7
    assert method(A[2], M, None, 1e-7) is None


def test_light_damping_goes_on_to_the_series():
    matrices, M = transport(np.array([3.0, 30, 3000]))
    assert max(map(gap, solve("lyapunov", matrices, M)[0], exact("lyapunov", matrices))) < 1e-10


def test_a_stiff_symmetric_pencil_is_refined(monkeypatch):
    matrices, M = transport(np.zeros(1), mass=True)
    rates = np.geomspace(1, 3e3, N)  # the first solve is then far from enough
    A = -np.outer(rates, rates) * matrices["E"]
    matrices["A"] = (A + A.T)[None]
    monkeypatch.setattr(hierarchy, "complete", refuse)
    assert gap(solve("lyapunov", matrices, M)[0], exact("lyapunov", matrices)) < 1e-11


@pytest.mark.parametrize("wind", [0, 0.1])
def test_an_unstable_mode_that_q_does_not_see_is_noticed(wind):
    matrices, M = transport(np.full(3, wind))
    A = matrices["A"]
    A[:, -1] = A[:, :, -1] = M[:, -1] = 0
    A[:, -1, -1] = -0.01, 0.01, np.nan
    matrices["Q"] = M.T @ M
    X, status = solve("lyapunov", matrices, M)
    assert status.tolist() == [0, UNSTABLE, SINGULAR]
    assert np.isnan(X[1:]).all()
    X, status = solve("lyapunov", matrices, M, stable=False)
    assert status.tolist() == [0, 0, SINGULAR]
    assert max(map(gap, X[:2], exact("lyapunov", matrices | {"A": A[:2]}))) < 1e-10


def test_a_riccati_root_must_stabilize():
    A, Q = np.diag([-1.0, 1]), np.diag([1.0, 0])
    B, R = np.array([[1.0, 1], [1, 0], [1, 1]])[..., None], np.array([1.0, 1, -9])[:, None, None]
    X, status = solve("riccati", {"A": A, "Q": Q, "B": B, "R": R})
    assert status.tolist() == [0, UNSTABLE, UNSTABLE]
    assert gap(X[0], by_scipy("riccati", A, Q, B=B[0], R=R[0])) < 1e-12


def test_the_cores_of_a_training_never_load_the_compiler(monkeypatch):
    monkeypatch.delenv("OPINF_DASK_KERNEL")
    monkeypatch.setattr(compiling, "_numpy_seconds", type(compiling._numpy_seconds)(float))
    monkeypatch.setattr(compiling, "_load", refuse)
    A = np.broadcast_to(-np.eye(4), (5000, 4, 4))
    for _ in range(8):
        assert np.allclose(solve("lyapunov", {"A": A, "Q": np.eye(4)})[0], np.eye(4) / 2)


@pytest.mark.parametrize("mass", [False, True])
def test_rates_over_twelve_decades_keep_the_short_cut(mass):
    matrices, M = transport(np.zeros(1), mass)
    rates = np.geomspace(1, 1e6, N)
    matrices["A"] = -np.outer(rates, rates) * transport(np.zeros(1), True)[0]["E"][None]
    Z = thin.symmetric(matrices["A"][0], M, matrices.get("E"), 1e-7)
    assert gap(Z.T @ Z, exact("lyapunov", matrices)[0]) < 1e-7


def test_the_share_of_short_cuts_is_counted():
    matrices, M = transport(np.array([0, 0.02, 300, 3000]))
    assert batched.thin_share(matrices, M, discrete=False, accuracy=1e-7) == 0.5
    assert batched.thin_share(matrices, M, discrete=True, accuracy=1e-7) == 0
