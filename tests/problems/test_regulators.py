"""Both Riccati equations, with cross terms and as filters, against SciPy and python-control."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import opinf_dask as od
from opinf_dask.parameters.coefficients import evaluate
from tests.support import relative

KINDS = {
    od.Riccati: scipy.linalg.solve_continuous_are,
    od.DiscreteRiccati: scipy.linalg.solve_discrete_are,
}
R = np.array([[2.0, 0.5], [0.5, 1.0]])


def plant(n, seed):
    """A singular, nonsymmetric A, with B, S and M of a convex cost."""
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((n, n)) / np.sqrt(n), rng.standard_normal((n, 2))
    A[:, 0] = 0
    M = rng.standard_normal((3, n))
    return A, B, M.T @ rng.uniform(-0.3, 0.3, (3, 2)), M


def both_ways(problem, **point):
    """X and the gain from a single solve, checked against those from a stack."""
    X, matrices = problem.solve(**point), problem.matrices_at(problem.parameters.row(point)[None])
    assert relative(problem.solve_stack(matrices).X[0], np.asarray(X)) < 1e-8
    return X, np.squeeze(problem.gain(matrices, np.asarray(X)[None]), 0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_a_regulator_with_cross_term_and_mass_matrix(kind, seed):
    A, B, S, M = plant(5, seed)
    E = np.eye(5) + 0.2 * np.eye(5, k=1)
    X, K = both_ways(kind(A, B=B, M=M, R={"r": R}, S=S, E=E), r=1.5)
    truth = KINDS[kind](A, B, M.T @ M, 1.5 * R, E, S, balanced=False)
    assert relative(X, truth) < 1e-8
    H, F = (1.5 * R + B.T @ truth @ B, A) if kind.discrete else (1.5 * R, E)
    assert relative(H @ K, B.T @ truth @ F + S.T) < 1e-8


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("noise", ["G", "whole", "system"])
def test_filters_agree_with_python_control(kind, noise):
    control = pytest.importorskip("control")
    A, G, Ct, _ = plant(4, 7)
    # Short binary fractions, since python-control wants GQGᵀ symmetric to the bit.
    G, W = np.round(8 * G) / 8, np.array([[1.0, 0.25], [0.25, 2.0]])
    arguments = {
        "G": {"A": A, "C": Ct.T, "G": G, "Q": {"q": W}},
        "whole": {"A": A, "C": Ct.T, "Q": {"q": G @ W @ G.T}},
        "system": {"system": control.ss(A, G, Ct.T, 0, kind.discrete), "Q": lambda q: q * W},
    }[noise]
    X, L = both_ways(kind.kalman(**arguments, R=R), q=3)
    gain, covariance, _ = (control.dlqe if kind.discrete else control.lqe)(A, G, Ct.T, 3 * W, R)
    assert relative(X, covariance) < 1e-8
    assert relative(L, gain) < 1e-8


@pytest.mark.parametrize("kind", KINDS)
def test_low_rank_solvers_take_cross_terms_and_filters(kind):
    n = 120
    _, B, S, M = plant(n, 1)
    A = sp.diags_array([0.1, -0.5, 0.2], offsets=[-1, 0, 1], shape=(n, n))
    X = kind(A, B=B, M=M, R=R, S=S, solver="low-rank").solve()
    truth = KINDS[kind](A.toarray(), B, M.T @ M, R, s=S)
    assert X.frame.shape[1] < n
    assert relative(X, truth) < 1e-8
    X = kind.kalman(A.T, B.T, G=M.T / 2, Q=4, R=R, S=S, solver="low-rank").solve()
    assert relative(X, truth) < 1e-8


@pytest.mark.parametrize("role", ["regulator", "filter"])
def test_the_terms_add_up_to_the_equation(role):
    A, B, S, M = plant(4, 2)
    varying = {"R": [["r", 0], [0, "1 + a"]], "S": {"1": S, "a": B}, "E": np.eye(4) + A / 9}
    problem = (
        od.Riccati({"a": A}, B={"1": B, "r": S}, M=M, **varying)
        if role == "regulator"
        else od.Riccati.kalman(A, B.T, G={"1": S, "a": B}, Q={"r": R}, **varying)
    )
    X, row = M.T @ M, np.array([0.7, 1.9])
    values = evaluate([term.coefficient for term in problem.terms], problem.parameters, row)
    images = [term.images(X[None, None], slice(0, 4))[0] for term in problem.terms]
    left = problem.left_side(problem.matrices_at(row[None]), X[None])[0]
    assert relative(np.tensordot(values, images, 1), left) < 1e-13


def test_weights_may_overlap_but_must_be_invertible():
    A, B, _, M = plant(4, 3)
    weight = {"R": [["r", "c"], ["c", 1]], "B": B, "M": M}
    problem = od.Riccati(A, **weight, parameters={"r": (1, 2), "c": (0, 0.5)})
    assert relative(both_ways(problem, r=2, c=0.5)[0], KINDS[od.Riccati](A, B, M.T @ M, R)) < 1e-9
    assert problem.without_terms
    with pytest.raises(od.SolverError, match="At r=1, c=1: R is singular"):
        problem.solve(r=1, c=1)
    with pytest.raises(od.InputError, match="R must be invertible"):
        od.Riccati(A, B=B, M=M, R=0)
    deadbeat = od.DiscreteRiccati(A, B=B, M=M, R=0).solve()
    assert relative(deadbeat, KINDS[od.DiscreteRiccati](A, B, M.T @ M, 0 * R)) < 1e-8


def test_a_users_discrete_solver_must_stabilize():
    def root(sign):
        return lambda A: np.array([[2 + sign * np.sqrt(5)]])

    assert od.DiscreteRiccati(2, B=1, Q=1, solver=root(1)).solve().residual < 1e-14
    with pytest.raises(od.SolverError, match="not stabilizing"):
        od.DiscreteRiccati(2, B=1, Q=1, solver=root(-1)).solve()


def test_snapshots_of_a_discrete_filter_reopen(tmp_path):
    A, G, Ct, _ = plant(4, 5)
    problem = od.DiscreteRiccati.kalman(A, Ct.T, G=G, R="r", outputs=["range", "bearing"])
    od.solve_snapshots(problem, od.points(r=[1, 2]), tmp_path / "s.zarr")
    again = od.open_snapshots(tmp_path / "s.zarr")
    assert (
        relative(again[1], scipy.linalg.solve_discrete_are(A.T, Ct, G @ G.T, 2 * np.eye(2))) < 1e-9
    )
    assert again.problem.posed == "AXAᵀ − X − AXCᵀ(R + CXCᵀ)⁻¹CXAᵀ + GQGᵀ = 0"
    assert again.problem.gain_sizes == {"state": 4, "output": 2}
    assert again.problem.labels == {"output": ("range", "bearing")}
