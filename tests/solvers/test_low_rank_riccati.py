"""The low-rank Riccati solver returns the stabilizing solution, or none."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from opinf_dask.errors import SolverError
from opinf_dask.solvers.low_rank import solve_riccati
from workflows.convection_diffusion import matrices

N = 60
#: Diffusion with a drift. Its slowest eigenvalues are near −19 and −48.
ROD = N**2 * sp.diags_array([1.05, -2.0, 0.95], offsets=[-1, 0, 1], shape=(N, N), format="csr")


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


def full(solved):
    return solved.frame @ solved.core @ solved.frame.T


def relative_residual(X, A, B, W, E):
    K = E.T @ X @ B
    return la.norm(A.T @ X @ E + E.T @ X @ A - K @ K.T + W @ W.T) / la.norm(W.T @ W)


def assert_stabilizing(A, B, W, E=None):
    """A small residual and a stable closed loop identify the solution."""
    X = full(solve_riccati(A, B, W, E))
    A = sp.csr_array(A).toarray()
    E = np.eye(len(A)) if E is None else sp.csr_array(E).toarray()
    assert relative_residual(X, A, B, W, E) < 1e-10
    assert la.eigvals(A - B @ B.T @ X @ E, E).real.max() < 0
    return X


def beside_the_rod(block):
    """A with extra modes, a matrix that reaches all modes, and one that misses the extra ones."""
    A = sp.block_diag([ROD, np.array(block, dtype=float)], format="csr")
    blind = noise(1, A.shape[0], 1)
    blind[N:] = 0
    return A, noise(2, A.shape[0], 2), blind


@settings(max_examples=40)
@given(st.integers(1, 40), st.integers(1, 3), st.integers(1, 3), st.integers(0, 2**32 - 1))
def test_nonsymmetric_pencils_agree_with_scipy(n, m, p, seed):
    rng = np.random.default_rng(seed)
    G, H = (M / la.norm(M, 2) for M in rng.standard_normal((2, n, n)))
    E = np.eye(n) + H / 2
    A, B, W = (G - 0.9 * np.eye(n)) @ E, rng.standard_normal((n, m)), rng.standard_normal((n, p))
    X = la.solve_continuous_are(A, B, W @ W.T, np.eye(m), e=E, balanced=False)
    assert la.norm(assert_stabilizing(A, B, W, E) - X) < 1e-10 * la.norm(X)


@pytest.mark.parametrize("mu", [0.1, 1.0, 5.0])
def test_banded_matrix_with_complex_spectrum(mu):
    diagonals = [2 / mu**2, 2 / mu + 2 / mu**2, -30 / mu, -3 / mu - 3 / mu**2, -4 / mu**2]
    A = sp.diags_array(diagonals, offsets=range(-2, 3), shape=(128, 128))
    assert_stabilizing(A, np.full((128, 1), 0.2 * mu), np.full((128, 1), 0.1 / mu))


@pytest.mark.parametrize("gain", [0, 1e-4, 1, 1e4])
def test_cheap_and_expensive_control(gain):
    assert_stabilizing(ROD, gain * noise(0, N, 2), noise(1, N, 2))


@pytest.mark.parametrize("growth", [25, 60])
def test_unstable_modes_that_the_cost_sees(growth):
    assert_stabilizing(ROD + growth * sp.eye_array(N), noise(0, N, 2), noise(1, N, 1))


@pytest.mark.parametrize("block", [[[2]], [[1e-2]], [[1, 3], [-3, 1]]])
def test_unstable_modes_that_the_cost_misses(block):
    A, reaching, blind = beside_the_rod(block)
    assert_stabilizing(A, reaching, blind)


@pytest.mark.parametrize("block", [[[0]], [[0, 3], [-3, 0]]])
def test_undamped_modes_have_to_be_seen(block):
    A, reaching, blind = beside_the_rod(block)
    assert_stabilizing(A, reaching, reaching)
    with pytest.raises(SolverError):
        solve_riccati(A, reaching, blind)


@pytest.mark.parametrize("seen", [True, False])
def test_unstable_mode_out_of_reach(seen):
    A, reaching, blind = beside_the_rod([[2]])
    with pytest.raises(SolverError, match="no stabilizing solution"):
        solve_riccati(A, blind, reaching if seen else blind)


def test_negative_definite_matrix_with_indefinite_mass():
    A, reaching, blind = beside_the_rod([[-2]])
    assert_stabilizing(A, reaching, blind, sp.diags_array(np.append(np.ones(N), -1)))


def test_zero_cost():
    B, W = noise(0, N, 1), np.zeros((N, 1))
    assert solve_riccati(ROD, B, W).frame.shape == (N, 0)
    with pytest.raises(SolverError, match="no stabilizing solution"):
        solve_riccati(ROD + 25 * sp.eye_array(N), B, W)


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_scale_of_the_cost_is_immaterial(factor):
    B, W = noise(0, N, 2), noise(1, N, 2)
    X, scaled = full(solve_riccati(ROD, B, W)), full(solve_riccati(ROD, B / factor, W * factor))
    assert la.norm(scaled / factor**2 - X) < 1e-11 * la.norm(X)


def test_reported_residual_is_the_true_one_on_a_mesh():
    parts = matrices(900)
    A = 0.02 * parts["diffusion"] + 2 * parts["convection_x"] + parts["convection_y"]
    B, W, E = 100 * parts["B"], parts["C"].T, sp.eye_array(900) + 0.1 * sp.eye_array(900, k=1)
    solved = solve_riccati(A, B, W, E, tol=1e-7)
    assert solved.residual == pytest.approx(relative_residual(full(solved), A, B, W, E), rel=1e-3)
    assert solved.residual <= 1e-7
