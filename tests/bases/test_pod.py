import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import opinf_dask as od
from tests.support import LAYOUTS, label, snapshots

VALUES = np.logspace(0, -13, 27)


def graded(rows=3000):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((size, 27)))[0] for size in (rows, 27))
    return (U * VALUES) @ V.T, U


def test_small_singular_values_are_right_and_all_modes_orthonormal():
    X, U = graded()
    basis = od.pod(da.from_array(X, chunks=(200, 27)), rank=27)
    assert np.abs(basis.singular_values - VALUES).max() < 2e-15
    assert np.abs(basis.modes.T @ basis.modes - np.eye(27)).max() < 1e-13
    assert np.allclose(np.abs(np.sum(basis.modes * U, axis=0))[:20], 1)


@settings(max_examples=10)
@given(st.integers(5, 400), st.integers(1, 27))
def test_modes_and_signs_do_not_depend_on_the_chunks(rows, columns):
    X, _ = graded(400)
    modes = od.pod(da.from_array(X, chunks=(rows, columns)), rank=6).modes
    assert np.allclose(modes, od.pod(X, rank=6).modes, atol=1e-11)
    assert (modes.max(axis=0) >= 0.999 * np.abs(modes).max(axis=0)).all()


@pytest.mark.parametrize(("energy", "rank"), [(0.5, 1), (0.995, 3), (1 - 3e-12, 12), (1.0, 27)])
def test_energy_takes_the_fewest_modes_that_hold_it(energy, rank):
    assert od.pod(graded()[0], energy=energy).rank == rank


@pytest.mark.parametrize("arguments", LAYOUTS, ids=label)
def test_snapshots_have_the_singular_values_of_their_matrices(arguments):
    solved = snapshots(*arguments)
    X = np.array([np.asarray(X).ravel() for X in solved]).T
    U, values, _ = np.linalg.svd(X, full_matrices=False)
    basis = od.pod(solved, rank=5)
    assert np.allclose(basis.singular_values[:6], values[:6], rtol=1e-6)
    assert abs(np.asarray(basis.mode(4)).ravel() @ U[:, 4]) == pytest.approx(1)


def test_greedy_takes_the_worst_snapshot_next():
    X = np.random.default_rng(1).standard_normal((50, 9))
    modes = od.pod(X, rank=4, kind="greedy").modes
    for mode in modes.T:
        worst = X[:, np.argmax(np.linalg.norm(X, axis=0))]
        assert abs(mode @ worst) == pytest.approx(np.linalg.norm(worst))
        X = X - np.outer(mode, mode @ X)


def test_randomized_is_nearly_optimal():
    X, _ = graded()
    V = od.pod(X, rank=5, kind="randomized").modes
    assert np.linalg.norm(X - V @ (V.T @ X), 2) < 1.01 * VALUES[5]


def test_normalizing_makes_small_snapshots_count():
    X = np.array([[1e6, 0, 0], [0, 1, 1.0], [0, 0, 0]])
    assert od.pod(X, rank=1).modes[0, 0] == 1
    assert od.pod(X, rank=1, normalize=True).modes[1, 0] == 1


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (np.eye(4), {"rank": 5}, "above the number of snapshots"),
        (np.eye(4), {"rank": 2, "energy": 0.9}, "not both"),
        (np.eye(4), {"energy": 99}, "fraction"),
        (np.eye(4) * np.nan, {"rank": 1}, "NaN"),
        (np.eye(4) * 1j, {"rank": 1}, "real"),
        ("snapshots.zarr", {"rank": 1}, "open_snapshots"),
    ],
)
def test_bad_input(matrix, options, message):
    with pytest.raises(od.InputError, match=message):
        od.pod(matrix, **options)
