"""Modes on the stability border, against the equation on the remaining states."""

import numpy as np
import pytest
import scipy.linalg as sl
import scipy.sparse as sp
from numpy.testing import assert_allclose

import opinf_dask as od
from opinf_dask.common.status import UNSTABLE
from opinf_dask.solvers.border import BorderModes
from workflows.field_problems import build, swing

MATRIX = {"X": od.outputs.Matrix()}
ROTATION = [[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]]


def lyapunov(A, Q, discrete):
    return sl.solve_discrete_lyapunov(A.T, Q) if discrete else sl.solve_continuous_lyapunov(A.T, -Q)


@pytest.mark.parametrize(
    ("discrete", "border", "turning"),
    [
        (False, [[0]], True),
        (False, [[0, 1], [0, 0]], False),
        (False, [[0, 2, 0], [-2, 0, 0], [0, 0, 0]], False),
        (True, [[1, 1], [0, 1]], True),
        (True, sl.block_diag(ROTATION, -1), False),
    ],
)
def test_the_least_solution_in_mixed_and_scaled_states(discrete, border, turning):
    rng, k = np.random.default_rng(0), len(border)
    stable = 0.15 * rng.standard_normal((4, 4)) - (not discrete) * np.eye(4)
    A = np.block([[np.array(border), rng.standard_normal((k, 4))], [np.zeros((4, k)), stable]])
    C = np.hstack([np.zeros((2, k)), rng.standard_normal((2, 4))])
    left, right, turn = rng.standard_normal((3, k + 4, k + 4)) / 4 + np.eye(k + 4)
    units = 10.0 ** rng.uniform(-5, 5, k + 4)
    states = {"1": right * units} | ({"t": turn * units} if turning else {})
    problem = (od.DiscreteLyapunov if discrete else od.Lyapunov).observability(
        {c: left @ A @ T for c, T in states.items()},
        {c: C @ T for c, T in states.items()} | {"a": np.ones((2, k + 4)) * units},
        E={c: left @ T for c, T in states.items()},
        parameters={"t": (0, 1), "a": (0, 1)},
    )
    points = {"t": [0.1, 0.5, 0.9, 0.5], "a": [0, 0, 0, 1e-6]}
    found = od.sweep(problem, points, outputs=MATRIX).compute()
    inverse = np.linalg.inv(left)[k:]
    truth = inverse.T @ lyapunov(stable, C[:, k:].T @ C[:, k:], discrete) @ inverse
    assert found.status.values.tolist() == [0, 0, 0, UNSTABLE]
    errors = np.linalg.norm(found.X[:3] - truth, axis=(1, 2)) / np.linalg.norm(truth)
    assert np.all(errors <= found.error_estimate[:3])
    assert found.error_estimate[:3].max() < 1e-8
    assert_allclose(np.asarray(problem.solve(t=0.5, a=0)), truth, atol=1e-11)
    with pytest.raises(od.UnstableError):
        problem.solve(t=0.5, a=1e-6)


def test_a_mode_that_reaches_the_border_at_one_point():
    problem = od.Lyapunov.observability([["-k", 1], [0, -1]], [[0, 1]], parameters={"k": (-1, 1)})
    found = od.sweep(problem, {"k": [1.0, 0.0, -1e-9, -1.0]}, outputs=MATRIX).compute()
    assert found.status.values.tolist() == [0, 0, UNSTABLE, UNSTABLE]
    assert_allclose(found.X[:2], [np.diag([0, 0.5])] * 2, atol=1e-15)


def test_a_grid_without_a_reference_bus():
    posed = swing(12)
    A, C = posed[1]["A"], posed[1]["C"]
    found = od.sweep(build(posed), {"m": [3.0, 5.0], "d": [1.0, 1.0]}, outputs=MATRIX).compute()
    # Angles are taken from the first bus.
    keep, relative = np.eye(24)[:, 1:], np.eye(24)[1:] - np.outer(np.arange(23) < 11, np.eye(24)[0])
    F = relative @ (A["1"] + (A["1/m"] + A["d/m"]) / 5) @ keep
    truth = relative.T @ lyapunov(F, (C @ keep).T @ C @ keep, False) @ relative
    assert_allclose(found.X[1], truth, atol=1e-11 * abs(truth).max())
    # The other Gramian of a force on a bus does not exist, but the Hankel values do.
    B = np.eye(24)[:, [14]]
    reached = lyapunov(F.T, relative @ B @ B.T @ relative.T, False)
    squares = np.sort(np.linalg.eigvals(reached @ keep.T @ truth @ keep).real)[::-1]
    found = od.outputs.HankelValues(2, B=B)(build(posed).solve(m=5, d=1))
    assert_allclose(found**2, squares[:2], rtol=1e-8)


@pytest.mark.parametrize("discrete", [False, True])
def test_consensus_on_a_large_directed_graph(discrete):
    rng, n = np.random.default_rng(0), 40
    links = sp.coo_array(
        (rng.uniform(0.5, 1, 3 * n), (np.repeat(np.arange(n), 3), rng.integers(n, size=3 * n))),
        (n, n),
    )
    A = (links - sp.diags(links.sum(axis=1))) / 4 + discrete * sp.eye(n)
    C, kind = np.eye(n)[[3]] - np.eye(n)[[17]], od.DiscreteLyapunov if discrete else od.Lyapunov
    problem = kind.observability(
        {"1": A, "g": sp.eye(n)}, {"1": C, "a": np.eye(1, n)}, solver="low-rank"
    )
    truth = lyapunov(A.toarray() - 1 / n, C.T @ C, discrete)
    assert_allclose(np.asarray(problem.solve(a=0, g=0)), truth, atol=1e-10)
    for point in ({"a": 1e-5, "g": 0}, {"a": 0, "g": 1e-6}):
        with pytest.raises(od.UnstableError):
            problem.solve(**point)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("chain", [0, 2])
def test_units_neither_make_nor_hide_a_border_mode(discrete, chain):
    for seed in range(12):
        rng, n = np.random.default_rng(seed), 8
        poles = np.append(np.full(chain, float(discrete)), -rng.uniform(0.2, 0.8, n - chain))
        A = np.diag(poles) + np.diag(rng.uniform(0.5, 1, n - 1), 1)
        units = 10.0 ** rng.uniform(-12, 12, n)
        modes = BorderModes.of(A * units / units[:, None], None, discrete)
        assert (0 if modes is None else modes.vectors.shape[1]) == chain


@pytest.mark.parametrize(("chain", "decades", "link"), [(0, 0, 0.3), (0, 9, 4.0), (1, 0, 0.3)])
def test_a_long_cascade_has_only_its_own_border_modes(chain, decades, link):
    rng, n = np.random.default_rng(0), 70
    poles = np.append(np.zeros(chain), -rng.uniform(1, 3, n - chain))
    A = np.diag(poles) + link * np.eye(n, k=1)
    units = 10.0 ** rng.uniform(-decades, decades, n)
    modes = BorderModes.of(A * units / units[:, None], None, False)
    assert (0 if modes is None else modes.vectors.shape[1]) == chain
