"""Differences of steep and of noisy functions, for which the usual step does not do."""

import math

import numpy as np
import pytest

import opinf_dask as od
from opinf_dask import outputs


def slope_of(function, k, **options):
    """The derivative of a coefficient, as that of X = 1 + function(k)."""
    problem = od.Lyapunov([[-0.5]], Q={"1": [[1.0]], function: [[1.0]]}, **options)
    ds = od.sweep(problem, od.points(k=np.atleast_1d(k)), {"t": outputs.Trace()}, gradients=True)
    return ds.t_gradient.values[:, 0]


@pytest.mark.parametrize("steps", [10**4, 10**6])
def test_a_long_horizon_is_differenced_with_a_step_that_resolves_it(steps):
    a, k = np.array([0.5, 1 - 2 / steps, 1.0]), np.arange(steps)
    problem = od.DiscreteLyapunov([["a"]], Q=[[1.0]], horizon=steps)
    ds = od.sweep(problem, od.grid(a=a), {"t": outputs.Trace()}, gradients=True)
    exact = [np.sum(2 * k * own ** (2.0 * k - 1)) for own in a]
    np.testing.assert_allclose(ds.t_gradient.squeeze(), exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda k: np.tanh(3e5 * (k - 1)), 3e5),
        (lambda k: k - 1, 1),
        (lambda k: (k - 1) ** 3, 0),
        (lambda k: np.sin(7 * k) ** 2 + np.cos(7 * k) ** 2, 0),
    ],
)
def test_a_function_that_is_steep_or_passes_zero(function, slope):
    np.testing.assert_allclose(slope_of(function, 1), slope, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("other", [1e-30, 1, 1e30])
@pytest.mark.parametrize("T", [1e5, 1e7])
def test_the_units_of_another_state_hide_no_steep_entry(T, other):
    problem = od.Lyapunov([["a - 1", 0], [0, -1]], Q=np.diag([1, other]), horizon=T)
    found = od.as_function(problem, outputs.Entry(0, 0)).value_and_gradient(a=1)[1]
    np.testing.assert_allclose(found, T**2, rtol=1e-4)


def test_a_steep_entry_of_a_function_is_found_beside_a_large_one():
    problem = od.Lyapunov(lambda k: np.diag([-2 - np.tanh(1e5 * (k - 1)), -1e6]), Q=np.eye(2))
    found = od.as_function(problem, outputs.Entry(0, 0)).value_and_gradient(k=1)[1]
    np.testing.assert_allclose(found, -1e5 / 8, rtol=1e-5)


@pytest.mark.parametrize("width", [1e-2, 1e-4, 1e-6, 1e-8])
def test_a_narrow_peak_is_resolved_at_every_point(width):
    k = 1 + width * np.append(np.random.default_rng(0).uniform(-3, 3, 40), 0)
    found, u = slope_of(lambda k: 1 / (1 + ((k - 1) / width) ** 2), k), (k - 1) / width
    np.testing.assert_allclose(found * width, -2 * u / (1 + u**2) ** 2, atol=1e-4)


@pytest.mark.parametrize("ranges", [None, {"k": (1, 3)}])
@pytest.mark.parametrize(
    "rounded",
    [lambda y: float(np.float32(y)), lambda y: round(y, 8), lambda y: (1e9 + y) - 1e9],
)
def test_a_function_of_few_digits_keeps_its_slope_near_its_zero(rounded, ranges):
    k = np.append(2 + 0.01 * np.random.default_rng(0).standard_normal(40), 2)
    found = slope_of(lambda k: rounded(np.sin(k)) - np.sin(2), k, parameters=ranges)
    np.testing.assert_allclose(found, np.cos(k), rtol=2e-2)
    assert np.median(abs(found / np.cos(k) - 1)) < 1e-3


def test_a_constraint_of_few_digits_is_met():
    lag = od.Lyapunov([["-k"]], Q=[[1.0]], parameters={"k": (1, 3)})
    excess = outputs.Custom(lambda X: float(np.float32(X[0, 0])) - 0.25)
    best = od.extremum(lag, outputs.Trace(), "max", constraints=[(excess, None, 0)], samples=16)
    assert best.k.item() == pytest.approx(2, rel=1e-6)


def test_a_jump_has_no_slope_and_a_kink_has_its_own_on_each_side():
    k = 1 + np.array([-1e-3, -1e-7, 0, 1e-7])
    np.testing.assert_allclose(slope_of(lambda k: abs(k - 1), k), [-1, -1, 0, 1], atol=1e-6)
    jump = slope_of(lambda k: k + (k > 1), k)
    assert np.isnan(slope_of(lambda k: k + np.exp(-((1e13 * (k - 1) - 1) ** 2)), 1))
    assert np.isnan(slope_of(lambda k: np.hypot(k - 1, 1e-11), 1 + 3e-11))
    np.testing.assert_allclose(jump, [1, 1, np.nan, 1], rtol=1e-5)


@pytest.mark.parametrize("ranges", [None, {"k": (0, 2)}, {"k": (-1, 1)}])
@pytest.mark.parametrize(
    "function",
    [lambda k: k * k, lambda k: 1 - np.cos(k), lambda k: k * abs(k), lambda k: k**2 + k**3],
)
def test_a_double_zero_has_no_slope(function, ranges):
    np.testing.assert_allclose(slope_of(function, [0, 1e-12], parameters=ranges), 0, atol=1e-4)


def test_a_horizon_has_its_slope_where_a_state_is_hardly_reached():
    problem = od.Lyapunov.controllability([["e - 1", 0], ["e", -3]], [[1], [0]], horizon=2.0)
    points = od.points(e=[-2.2e-16, 0, 1e-13, 1e-10, 1e-8])
    ds = od.sweep(problem, points, {"t": outputs.Trace()}, gradients=True)
    np.testing.assert_allclose(ds.t_gradient, (1 - 5 * np.exp(-4)) / 2, rtol=1e-5)


def test_a_count_of_steps_has_no_slope():
    problem = od.DiscreteLyapunov([[0.9]], Q=[[1.0]], horizon="N")
    ds = od.sweep(problem, od.grid(N=[1, 5, 20]), {"t": outputs.Trace()}, gradients=True)
    assert ds.t.notnull().all()
    assert ds.t_gradient.isnull().all()


def test_longer_steps_stop_at_the_end_of_a_functions_domain():
    k = np.linspace(0.5, 0.99, 20)
    found = slope_of(lambda k: float(np.float32(1 + math.sqrt(1 - k * k))), k)
    np.testing.assert_allclose(found, -k / np.sqrt(1 - k * k), rtol=0.1)
