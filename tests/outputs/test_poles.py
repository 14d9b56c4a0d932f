"""Poles, margins, damping ratios and their errors, against mpmath."""

from importlib.util import find_spec

import mpmath
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment
from scipy.stats import uniform

import opinf_dask as od
from opinf_dask.outputs import Damping, Eigenvalues, Poles, StabilityMargin
from opinf_dask.solvers.eigenvalues import eigensystem

ALL = {"poles": Poles(), "margin": StabilityMargin(), "damping": Damping()}
KERNELS = ["numpy", "numba"] if find_spec("numba") else ["numpy"]
KINDS = ["plain", "defective", "repeated", "scaled", "stiff", "mass", "defective mass", "cycle"]


def hard_pencil(kind, seed):
    rng = np.random.default_rng(seed)
    n = 2 + seed % 5
    A, E = rng.standard_normal((n, n)), None
    # An integer matrix with an integer inverse keeps a Jordan form exact.
    V = (np.tril(rng.integers(-1, 2, (n, n)), -1) + np.eye(n)) @ np.triu(np.ones((n, n)))
    if "defective" in kind or kind == "repeated":
        J = np.diag(rng.choice([-1.0, -1.0, -1.0, -3.0], n)) + np.eye(n, k=1) * (kind != "repeated")
        A = V @ J @ np.linalg.inv(V).round()
    if kind == "scaled":
        units = 10 ** rng.uniform(-8, 8, n)
        A = A * units / units[:, None] * 10.0 ** rng.integers(-100, 100)
    if kind == "stiff":
        A = V * -np.logspace(-5, 5, n) @ np.linalg.inv(V)
    if kind == "cycle":
        A = np.roll(np.eye(n), 1, axis=0)
    if kind == "mass":
        left, right = np.linalg.qr(rng.standard_normal((2, n, n))).Q
        E = left * np.logspace(0, -rng.uniform(1, 12), n) @ right
    if kind == "defective mass":
        E = V.T * 2.0 ** -rng.integers(0, 30, n) @ V
        A = E @ A
    return A, E


def true_poles(A, E):
    with mpmath.workdps(100):
        F = mpmath.matrix(A) if E is None else mpmath.inverse(mpmath.matrix(E)) * mpmath.matrix(A)
        # mpmath's own iteration stalls on an exact Jordan form.
        F += mpmath.matrix(np.cos(np.arange(A.size) ** 2).reshape(A.shape) * 1e-90 * abs(A).min())
        return np.array(mpmath.eig(F, left=False, right=False), complex)


def shortfall(values, errors, truth):
    """The largest true error over its estimate, with the poles matched one to one."""
    ratios = np.abs(values[:, None] - truth) / errors[:, None]
    return ratios[linear_sum_assignment(ratios**2)].max()


@pytest.mark.parametrize("kind", KINDS)
def test_errors_cover_the_poles_of_hard_pencils(kind, monkeypatch):
    for seed in range(5):
        A, E = hard_pencil(kind, seed)
        truth = true_poles(A, E)
        for kernel in KERNELS:
            monkeypatch.setenv("OPINF_DASK_KERNEL", kernel)
            (values,), (errors,) = eigensystem(A[None], E, np.zeros((1, *A.shape)))
            assert shortfall(values, errors, truth) <= 1
            assert np.array_equal(np.sort_complex(values), np.sort_complex(values.conj())) or (
                kind == "defective mass"
            )
            if kind in ("plain", "repeated", "scaled", "cycle"):
                assert errors.max() < 1e-11 * np.abs(truth).max()


def test_a_critically_damped_oscillator_has_its_margin_to_half_the_digits():
    problem = od.Lyapunov.controllability([[0, 1], [-1, "-2*z"]], [[0], [1]])
    found = od.sweep(problem, od.grid(z=[-0.5, 0.25, 1.0]), ALL).compute()
    np.testing.assert_allclose(found.margin, [-0.5, 0.25, 1], atol=1e-7)
    np.testing.assert_allclose(found.damping, [-0.5, 0.25, 1], atol=1e-7)
    assert found.status.values.tolist() == [16, 0, 0]
    assert found.margin_error[1] < 1e-13
    assert 1e-8 < found.margin_error[2] < 1e-6
    assert found.damping_error.max() < 1e-12


def test_a_chain_of_equal_lags_keeps_its_digits():
    problem = od.Lyapunov.controllability({"k": np.eye(12, k=-1) - np.eye(12)}, np.eye(12, 1))
    found = od.sweep(problem, od.grid(k=[2.0]), ALL)
    assert found.margin == 2
    assert found.margin_error < 1e-12


def test_an_ill_conditioned_mass_leaves_the_slow_poles_accurate():
    left, right = np.linalg.qr(np.random.default_rng(1).standard_normal((2, 4, 4))).Q
    A, E = left * [-1, -2, -3, -4] @ right, left * [1, 1e-3, 1e-6, 1e-10] @ right
    found = od.sweep(od.Lyapunov({"k": A}, E=E, Q=np.eye(4)), od.grid(k=[1.0]), ALL).isel(k=0)
    truth = true_poles(A, E)
    assert shortfall(found.poles.values, found.poles_error.values, truth) <= 1
    assert abs(found.margin + truth.real.max()) <= found.margin_error < 1e-12


def test_a_singular_mass_has_infinite_poles():
    values, errors = eigensystem(-np.eye(2)[None], np.ones((2, 2)), np.zeros((1, 2, 2)))
    np.testing.assert_allclose(np.sort(values.real), [[-0.5, np.inf]])
    assert errors.max() < 1e-13


def test_closed_loop_poles_are_the_stable_ones_of_the_hamiltonian():
    A, B = np.eye(4, k=1), np.array([[0], [0], [1.0], [-1]])
    found = od.sweep(od.Riccati(A, B=B, Q=np.eye(4), R="r"), od.grid(r=[2.0**-24, 1, 2.0**24]), ALL)
    for r in found.r.values:
        point = found.sel(r=r).compute()
        truth = true_poles(np.block([[A, -B @ B.T / r], [-np.eye(4), -A.T]]), None)
        truth = truth[truth.real < 0]
        assert shortfall(point.poles.values, point.poles_error.values, truth) <= 1
        assert abs(point.damping - (-truth.real / abs(truth)).min()) <= point.damping_error < 1e-4


def test_damping_in_discrete_time_is_that_of_the_logarithms():
    turn = np.exp(-0.3) * np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])
    A = {"1": block_diag(turn, 0), "a": np.diag([0, 0, 1])}
    found = od.sweep(od.DiscreteLyapunov(A, Q=np.eye(3)), od.grid(a=[0, 0.5, -0.5, 2]), ALL)
    truth = [0.6, 0.6, np.log(2) / np.hypot(np.log(2), np.pi), -1]
    assert (abs(found.damping - truth) <= found.damping_error).all()
    assert found.damping_error.max() < 1e-13


def test_errors_cover_the_small_eigenvalues_of_a_gramian():
    rates = np.arange(1, 13)
    problem = od.Lyapunov.controllability({"k": -np.diag(rates)}, np.ones(12))
    found = od.sweep(problem, od.grid(k=[1.0]), {"e": Eigenvalues(12)}).isel(k=0)
    with mpmath.workdps(40):
        X = mpmath.matrix([[mpmath.mpf(1) / int(i + j) for i in rates] for j in rates])
        truth = np.array(list(mpmath.eigsy(X, eigvals_only=True)), float)[::-1]
    assert (abs(found.e - truth) <= found.e_error).all()
    assert found.e_error.max() < 1e-12


def test_the_margin_of_a_jump_system_is_that_of_the_mean_square():
    rng, eye = np.random.default_rng(5), np.eye(3)
    A = rng.standard_normal((2, 3, 3)) / 4 + np.multiply.outer([-1.5, 0.5], eye)
    failure, repair = np.array([[-1.0, 1], [0, 0]]), np.array([[0.0, 0], [1, -1]])
    problem = od.CoupledLyapunov(list(A), coupling={"1": failure, "r": repair}, Q=[eye, eye])
    ds = od.sweep(problem, od.grid(r=[0.1, 20]), {"m": StabilityMargin()}).compute()
    own = block_diag(*(np.kron(a, eye) + np.kron(eye, a) for a in A))
    for r, margin, error in zip(ds.r.values, ds.m.values, ds.m_error.values, strict=True):
        poles = np.linalg.eigvals(own + np.kron(failure + r * repair, np.eye(9)))
        assert abs(margin + poles.real.max() / 2) < error + 1e-13 < 1e-10
    assert ds.m[0] < 0 < ds.m[1]
    with pytest.warns(od.OpInfWarning, match="unstable at .* StabilityMargin is negative"):
        od.exceedance(problem, {"r": uniform(0.1, 20)}, od.outputs.Norm(), 5.0, samples=64)
