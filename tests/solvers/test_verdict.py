"""One verdict from `solve` and from a sweep, against closed forms and mpmath."""

import pickle

import mpmath
import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import opinf_dask as od
from opinf_dask.common.status import SINGULAR, UNSTABLE
from opinf_dask.errors import Cause
from opinf_dask.parameters.coefficients import Coefficient, evaluate
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.rounding import CoefficientRounding
from opinf_dask.solvers.batched.wide import Wide
from tests.solvers.batched import cases
from workflows import hard_equations

I4 = np.eye(4)


def first_entry(problem, **point):
    """The status, X₁₁ and its error from a sweep."""
    points = od.points(**{name: [value] * 2 for name, value in point.items()})
    found = od.sweep(problem, points, {"x": od.outputs.Entry(0, 0)}).isel(sample=0).compute()
    return int(found.status), float(found.x), float(found.x_error)


def game(kind=od.Riccati, a=1.0):
    return kind(A=[[a]], B=[[1, 1]], Q=[[1]], R=[[1, 0], [0, "-p^2"]])


def two_sensors(r):
    half = (1 + (0.81 - 1) * r / 2) / 2
    return half + np.sqrt(half**2 + r / 2)


KNOWN = {
    "deadbeat": (lambda: od.DiscreteRiccati(A=[[2]], B=[[1]], Q=[[1]], R="p"), 0, 1, 1e-14),
    "game": (game, 2, (1 + 1.75**0.5) / 0.75, 1e-14),
    # X = 1 + 4X / (1 + 8X/9)
    "discrete game": (lambda: game(od.DiscreteRiccati, 2), 3, (35 + 1513**0.5) / 16, 1e-13),
    "finely sampled chain": (
        lambda: od.DiscreteRiccati(
            A={"1": I4, "p": np.eye(4, k=1)}, B={"p": I4[3]}, Q=np.diag(I4[0]), R=1
        ),
        1e-4,
        26133.25933019,
        1e-9,
    ),
    "finely sampled filter": (
        lambda: od.DiscreteRiccati.kalman([[1, "p"], [0, 1]], [[1, 0]], Q=[[0, 0], [0, "p^2"]]),
        2e-10,
        2**0.5 * 2e-10,
        1e-4,
    ),
    "two good sensors": (
        lambda: od.DiscreteRiccati.kalman([[0.9]], [[1], [1]], Q=1, R="p"),
        1e-13,
        two_sensors(1e-13),
        1e-14,
    ),
    "cheap control": (
        lambda: od.Riccati(A=[[1]], B=[[1]], Q=1, R="p"),
        1e-30,
        1e-15 + 1e-30,
        1e-14,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_solve_and_a_sweep_find_the_known_value(name):
    make, p, truth, width = KNOWN[name]
    X, (status, x, error) = make().solve(p=p), first_entry(make(), p=p)
    assert status == 0
    assert abs(x - truth) <= error < width * truth
    assert abs(X[0, 0] - truth) <= X.error_estimate * X.norm()
    assert X.error_estimate < width


def drifting(n, **options):
    """One pole is g − 0.3, and the others are −1."""
    slow = scipy.sparse.diags_array(np.eye(n)[0])
    A = {"g": slow, "-0.3": slow, "-1": scipy.sparse.eye_array(n) - slow}
    return od.Lyapunov.controllability(A, np.ones(n), **options)


REFUSED = {
    "noise": (lambda: od.Lyapunov.controllability([["g-0.3"]], [[1]]), 0.7 - 0.4, Cause.SINGULAR),
    "noise in a sum": (lambda: od.Lyapunov({"g": 1, "-0.3": 1}, Q=1), 0.7 - 0.4, Cause.SINGULAR),
    "noise in a function": (lambda: od.Lyapunov([["sin(g)"]], Q=1), np.pi, Cause.SINGULAR),
    "no input": (lambda: od.Riccati([[1]], B=[["g"]], Q=1), 0, Cause.NOT_STABILIZABLE),
    "no weight": (lambda: od.Riccati([[0]], B=[[1]], Q="g"), 0, Cause.ON_BOUNDARY),
    "free input": (lambda: od.Riccati([[1]], B=[[1]], Q=1, R="g"), 0, Cause.SINGULAR_WEIGHT),
    "twin sensors": (
        lambda: od.DiscreteRiccati.kalman([[0.9]], [[1], [1]], R="g"),
        0,
        Cause.SINGULAR_WEIGHT,
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_solve_raises_where_a_sweep_flags(name):
    make, g, cause = REFUSED[name]
    with pytest.raises(od.SolverError) as caught:
        make().solve(g=g)
    status, x, _ = first_entry(make(), g=g)
    assert caught.value.cause is cause
    assert status == (UNSTABLE if isinstance(caught.value, od.UnstableError) else SINGULAR)
    assert np.isnan(x)


@pytest.mark.parametrize(("n", "solver"), [(70, "dense"), (70, "low-rank"), (1, "dense")])
def test_the_error_of_any_solver_counts_cancellation(n, solver):
    X = drifting(n, solver=solver).solve(g=0.3 - 1e-9)
    assert 1e-8 < X.error_estimate < 1e-3
    assert drifting(n, solver=solver).solve(g=-1).error_estimate < 1e-9
    with pytest.raises(od.SolverError):
        drifting(n, solver=solver).solve(g=0.7 - 0.4)


@pytest.mark.parametrize(("kind", "a"), [(od.Riccati, 1), (od.DiscreteRiccati, 2)])
def test_an_h_infinity_design_is_flagged_below_its_least_gamma(kind, a):
    gamma = np.array([0.1, 0.5, 0.8, 0.999, 1.001, 10])
    found = od.sweep(game(kind, a), od.grid(p=gamma), od.outputs.Trace()).compute()
    assert found.status.values.tolist() == [UNSTABLE] * 4 + [0] * 2
    with pytest.raises(od.UnstableError, match="γ"):
        game(kind, a).solve(p=0.999)


def test_an_undetectable_filter_lacks_a_sensor():
    with pytest.raises(od.UnstableError, match=r"no sensor sees.*not detectable"):
        od.Riccati.kalman(np.diag([1.0, -1]), [[0, 1]]).solve()


@pytest.mark.parametrize(("order", "cutoff", "width"), [(6, 0.02, 1e-7), (10, 0.05, 1e-5)])
def test_the_h2_norm_of_a_narrow_filter_in_companion_form(order, cutoff, width):
    A, B, C, D = scipy.signal.tf2ss(*scipy.signal.butter(order, cutoff))
    sections = scipy.signal.butter(order, cutoff, output="sos")
    truth = np.linalg.norm(scipy.signal.sosfilt(sections, np.eye(1, 4000)[0]))
    problem = od.DiscreteLyapunov.controllability({"p": A}, B)
    found = od.sweep(problem, od.grid(p=[1.0]), {"y": od.outputs.H2Norm(C, D=D)}).compute()
    assert abs(found.y - truth) <= found.y_error < width
    assert problem.solve(p=1).error_estimate < 100 * width


def test_both_kernels_see_the_conditioning_of_a_loop_with_two_inputs():
    matrices = {"A": np.array([[1.5, -1], [1, 0]]), "B": np.eye(2), "R": np.eye(2)}
    case = hard_equations.Case(
        "DiscreteRiccati", "", matrices | {"Q": 1e-14 * np.eye(2)}, np.zeros((2, 2))
    )
    for _, X, error in hard_equations.outcomes(case).values():
        assert np.all(abs(X - hard_equations.truth(case, X)) <= error)
        assert np.all(error > 1e-10 * X.max())


@pytest.mark.parametrize("seed", [*range(35), 1063, 2162])
def test_every_way_agrees_with_mpmath_on_hard_equations(seed):
    assert hard_equations.examine(seed)[0] == []


@pytest.mark.parametrize(
    ("variant", "seed"),
    [("horizon", seed) for seed in (*range(0, 28, 3), 101, 134, 264, 1143)]
    + [("complex", seed) for seed in range(1, 28, 5)],
)
def test_horizons_and_complex_equations_agree_with_mpmath(variant, seed):
    assert hard_equations.examine(seed, variant)[0] == []


@pytest.mark.parametrize(
    "text",
    ["a*b/3.1", "a - b", "exp(40*a) - exp(40*b)", "(a - b)^2/a", "1 - cos(a - b)", "a^b - 1"],
)
def test_the_rounding_of_a_coefficient_is_covered(text):
    rng, parameters, coefficient = (
        np.random.default_rng(0),
        Parameters.unbounded("ab"),
        Coefficient.of(text, "A"),
    )
    table = 1 + 10 ** rng.uniform(-12, 0, (50, 1)) * rng.random((50, 2))
    values = evaluate([coefficient], parameters, table)
    bounds = CoefficientRounding([coefficient], 0.0).bounds(values, parameters.columns(table))
    exact = {
        "a*b/3.1": lambda a, b: a * b * 10 / 31,
        "a - b": lambda a, b: a - b,
        "exp(40*a) - exp(40*b)": lambda a, b: mpmath.exp(40 * a) - mpmath.exp(40 * b),
        "(a - b)^2/a": lambda a, b: (a - b) ** 2 / a,
        "1 - cos(a - b)": lambda a, b: 1 - mpmath.cos(a - b),
        "a^b - 1": lambda a, b: a**b - 1,
    }[text]
    with mpmath.workdps(50):
        wrong = [
            abs(exact(*map(mpmath.mpf, row)) - x) for row, x in zip(table, values[0], strict=True)
        ]
    assert np.all(np.array(wrong, float) <= bounds[0])
    assert np.all(bounds[0] < 1e-12 * (np.exp(40 * table.max(axis=1)) if "exp" in text else 1))


def test_wide_products_have_twice_the_digits_in_any_units():
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-20, 20, (6, 1))
    A, X = rng.standard_normal((2, 6, 6)) * [units / units.T, units * units.T]
    product = A @ Wide.of(X)
    with mpmath.workdps(60):
        exact = np.vectorize(mpmath.mpf, otypes=[object])
        wrong = exact(A) @ exact(X) - exact(product.high) - exact(product.low)
    assert np.all(abs(wrong.astype(float)) < 1e-28 * abs(A) @ abs(X))


@pytest.mark.parametrize("kind", cases.KINDS)
@pytest.mark.parametrize("repeated", [False, True])
def test_single_points_take_a_short_cut_that_agrees_with_scipy(kind, repeated):
    given = cases.at(cases.random_stack(kind, 4, 1, mass=True, cross=True), 0)
    make = getattr(od, kind.title().replace("_", ""))
    problem = make(**given | {"A": {"p - 1": given["A"]}})
    solve = pickle.loads(pickle.dumps(problem.point_solver(repeated)))
    for p in 1.5, 2.0:
        batch = solve(np.array([p])).solution.batch
        truth = cases.by_scipy(kind, **given | {"A": (p - 1) * given["A"]})
        assert np.linalg.norm(batch.X[0] - truth) < 1e-11 * np.linalg.norm(truth)
        assert 0 < batch.error.max() < 1e-11 * truth.max()
    assert solve(np.array([np.nan])) is None
