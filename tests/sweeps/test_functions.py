"""Sweeps of problems that hold Python functions, whose insides no hash can see."""

import numpy as np
import pytest

import opinf_dask as od

SPEEDS = np.linspace(0, 100, 21)


def scheduled(edited, as_matrix, **options):
    """A damping from a look-up table, of which one entry may be edited."""
    table = np.where(np.arange(len(SPEEDS)) == edited, 5.0, 0.5)

    def damping(v):
        return -np.interp(v, SPEEDS, table)

    terms = {damping: np.eye(2), "k": [[0, 1], [-1, 0]]}
    A = (lambda v, k: [[damping(v), k], [-k, damping(v)]]) if as_matrix else terms
    return od.Lyapunov(A, Q=np.eye(2), **options)


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize("count", [2, 300])
def test_an_edited_table_is_another_sweep(tmp_path, as_matrix, count):
    points, store = od.grid(v=SPEEDS, k=np.linspace(1, 2, count)), tmp_path / "r.zarr"
    for _ in range(2):
        found = od.sweep(scheduled(None, as_matrix), points, od.outputs.Trace(), store)
        np.testing.assert_allclose(found.trace, 2)
    for entry in (3, 11, 19):
        with pytest.raises(od.InputError, match="holds another sweep"):
            od.sweep(scheduled(entry, as_matrix), points, od.outputs.Trace(), store)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_snapshots_know_an_edited_table(tmp_path, as_matrix):
    ranges, points = {"v": (0, 100), "k": (1, 2)}, od.points(v=[0, 100], k=[1, 2])
    od.solve_snapshots(scheduled(None, as_matrix, parameters=ranges), points, tmp_path / "s")
    for entry in range(1, 20):
        with pytest.raises(od.InputError, match="function"):
            od.solve_snapshots(
                scheduled(entry, as_matrix, parameters=ranges), points, tmp_path / "s"
            )


@pytest.mark.parametrize("A", [lambda k, c=1: [[-k * c]], {lambda k, c=1: -k * c: [[1]]}])
def test_a_column_that_a_default_hides_is_named(A):
    with pytest.warns(od.OpInfWarning, match="'c' is ignored.*parameters="):
        od.sweep(od.Lyapunov(A, Q=[[1]]), od.points(k=[1, 1], c=[1, 2]))
