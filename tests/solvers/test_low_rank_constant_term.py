"""Factoring a constant term that was given in full."""

import numpy as np
import pytest
import scipy.sparse as sp

from opinf_dask.solvers.low_rank import symmetric_factor


def indefinite(n, rank, decades=3):
    V = np.random.default_rng(rank).standard_normal((n, rank))
    return (V * np.logspace(0, -decades, rank) * (-1) ** np.arange(rank)) @ V.T


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, sp.coo_array])
@pytest.mark.parametrize(("n", "rank"), [(1, 1), (5, 5), (200, 1), (200, 9), (200, 70), (20, 18)])
def test_rank_and_inertia_are_found_exactly(kind, n, rank):
    Q = indefinite(n, rank)
    W, signs = symmetric_factor(kind(Q), rank)
    assert W.shape == (n, rank)
    assert np.count_nonzero(signs == -1) == rank // 2
    assert np.linalg.norm((W * signs) @ W.T - Q) < 1e-14 * np.linalg.norm(Q)
    assert symmetric_factor(kind(Q), rank - 1) is None


def test_eigenvalues_that_decay_through_rounding():
    Q = indefinite(300, 100, decades=30)
    W, signs = symmetric_factor(Q, 100)
    assert np.linalg.norm((W * signs) @ W.T - Q) < 2e-14 * np.linalg.norm(Q)


def test_a_small_full_rank_part_is_not_dropped():
    assert symmetric_factor(indefinite(200, 2) + 1e-11 * np.eye(200), 50) is None


def test_rows_in_small_units_are_kept():
    W, signs = symmetric_factor(np.diag([1.0, 0.0, -1e-20]), 3)
    assert np.diag((W * signs) @ W.T) == pytest.approx([1, 0, -1e-20], rel=1e-14, abs=0)


@pytest.mark.parametrize("Q", [np.zeros((7, 7)), sp.csr_array((7, 7))])
def test_zero_matrix(Q):
    W, signs = symmetric_factor(Q, 0)
    assert (W.shape, signs.shape) == ((7, 0), (0,))


def test_sparse_matrices_too_large_to_hold_densely():
    n = 200_000
    C = sp.csr_array(([1.0, -2.0, 3.0], ([0, 0, 1], [5, n - 1, 77])), shape=(2, n))
    W, signs = symmetric_factor(C.T @ C, 10)
    x = np.random.default_rng(0).standard_normal(n)
    assert W @ (signs * (W.T @ x)) == pytest.approx(C.T @ (C @ x), abs=1e-13)
    assert symmetric_factor(sp.eye_array(n), 500) is None
