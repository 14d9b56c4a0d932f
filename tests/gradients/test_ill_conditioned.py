"""Gradients where rounding swamps the residual of X, against differences in mpmath."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal

import opinf_dask as od
from workflows.hard_equations import Case, truth

STEP = 2.0**-50


def regulator(kind, poles):
    """One input for several unstable modes that lie close together."""
    rng, n = np.random.default_rng(0), len(poles)
    T = np.eye(n) + rng.standard_normal((n, n)) / 3
    A, B = T @ np.diag(poles) @ np.linalg.inv(T), T.sum(axis=1, keepdims=True)
    matrices = {"A": A, "B": B, "Q": np.eye(n), "R": np.eye(1)}
    return Case(kind, "", matrices, rng.standard_normal((n, n)) / 8)


def butterworth(order, cutoff):
    A = np.eye(order, k=1)
    A[:, 0] = -scipy.signal.butter(order, cutoff)[1][1:]
    return Case("DiscreteLyapunov", "", {"A": A, "Q": np.diag(np.eye(order)[0])}, A)


CASES = {
    "regulator": regulator("Riccati", 1 + np.arange(6) / 5),
    "discrete regulator": regulator("DiscreteRiccati", 1.5 + np.arange(6) / 4),
    "filter": butterworth(6, 0.02),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_gradient_keeps_the_digits_that_the_matrices_determine(case):
    problem = case.problem()
    X = np.asarray(problem.solve(p=1))
    assert np.linalg.cond(X) > 1e10
    ahead, behind = (truth(replace(case, p=1 + step), X) for step in (STEP, -STEP))
    exact = ((ahead - behind) / (2 * STEP)).astype(float)

    wanted = {"X": od.outputs.Matrix(), "t": od.outputs.Trace()}
    ds = od.sweep(problem, od.points(p=[0.9, 1, np.sqrt(2)]), wanted, gradients=True).compute()
    np.testing.assert_allclose(
        ds.X_gradient[1, ..., 0], exact, atol=1e-6 * abs(exact).max(), rtol=0
    )
    single = od.as_function(problem, wanted["t"]).value_and_gradient(p=1)[1]
    np.testing.assert_allclose([ds.t_gradient[1], single], np.trace(exact), rtol=1e-6)
    assert (ds.t_gradient[:, 0].notnull() == ds.t.notnull()).all()


@pytest.mark.parametrize("n", [4, 5, 6])
def test_a_noisy_horizon_is_differenced_with_a_longer_step(n):
    case = regulator("Riccati", 1 + np.arange(n) / 5)
    X = np.asarray(case.problem().solve(p=1))
    ahead, behind = (truth(replace(case, p=1 + step), X) for step in (STEP, -STEP))
    given = case.matrices | {"A": {"1": case.matrices["A"], "p": 2 * case.drift}}
    settled = od.Riccati(**given, horizon=200, parameters={"p": (-0.1, 0.1)})
    found = od.as_function(settled, od.outputs.Trace()).value_and_gradient(p=0)[1]
    np.testing.assert_allclose(found, float(np.trace(ahead - behind) / (2 * STEP)), rtol=2e-2)
