"""Matrices as DataArrays, and loops that are closed by given gains."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import opinf_dask as od
from opinf_dask.outputs import Gain, H2Norm, Matrix, Trace
from opinf_dask.parameters.lookup import LookupTable
from tests.support import relative
from workflows import aircraft

AXES = {"u": [0.0, 0.3, 1.0, 2.5], "w": [4.0, 1.0, -1.0]}
EYE = np.eye(3)


def table(shape, seed, shift=0.0, axes=AXES):
    sizes = [len(axis) for axis in axes.values()]
    values = 0.3 * np.random.default_rng(seed).standard_normal((*sizes, *shape))
    return xr.DataArray(values + shift * np.eye(*shape), axes, [*axes, "row", "column"])


def at(array, *point):
    axes = [array[dim].values for dim in array.dims[:-2]]
    return RegularGridInterpolator(axes, array.values)([point])[0]


A, B = table((3, 3), 0, -1.5), table((3, 2), 1, 1.0)
POINTS = od.points(u=[0, 0.1, 0.3, 1.7, 2.5], w=[4, 2.2, 0, -0.4, -1], r=[1, 0.1, 3, 2, 1])
ROWS = np.column_stack([POINTS[name] for name in "uwr"])


def test_gains_are_those_of_the_interpolated_matrices():
    problem = od.Riccati(A, B=B, Q=lambda u: (1 + u) * EYE, R="r", parameters={"r": (0.1, 3)})
    assert repr(problem.parameters) == "r in [0.1, 3], u in [0, 2.5], w in [-1, 4]"
    found = od.sweep(problem, POINTS, {"K": Gain()}).K.values
    for (u, w, r), K in zip(ROWS, found, strict=True):
        X = scipy.linalg.solve_continuous_are(
            at(A, u, w), at(B, u, w), (1 + u) * EYE, r * np.eye(2)
        )
        assert relative(K, at(B, u, w).T @ X / r) < 1e-11
        assert relative(np.asarray(problem.solve(u=u, w=w, r=r)), X) < 1e-11
    assert np.array_equal(problem.at("A", np.array([1, 0.3, 1])), A.sel(u=0.3, w=1))


@pytest.mark.parametrize("form", [lambda A: A, lambda A: {"1": A}])
def test_points_outside_the_table_or_beside_a_missing_node_are_flagged(form):
    holed = A.copy()
    holed[2, 1, 0, 2] = np.nan  # u = 1 and w = 1, in the middle
    problem = od.Lyapunov(form(holed), Q=EYE)
    points = od.points(u=[-0.1, 0, 0.5, 1, 2, 0.3, 2, 2.5], w=[0, 4.1, 2, 1, 0, 2, 4, -1])
    found = od.sweep(problem, points, Trace()).compute()
    assert list(found.status > 0) == list(found.trace.isnull()) == [True] * 5 + [False] * 3
    whole = od.Lyapunov(A, Q=EYE).solve(u=0.3, w=2).trace()
    assert found.trace[5] == pytest.approx(whole) == problem.solve(u=0.3, w=2).trace()
    with pytest.raises(od.SolverError, match="has no value here"):
        problem.solve(u=0.5, w=2)


@pytest.mark.parametrize("cases", [["hover", "cruise", "climb"], [7, 2, 3]])
def test_cases_are_not_interpolated(cases, tmp_path):
    stack = table((3, 3), 2, -1.5, {"case": cases, "u": AXES["u"]})
    problem, points = od.Lyapunov(stack, Q=EYE), od.grid(case=cases[::-1], u=[0.3, 2.5])
    for store in (None, tmp_path / "r"):
        found = od.sweep(problem, points, {"X": Matrix()}, store).X
        for case in cases:
            X = scipy.linalg.solve_continuous_lyapunov(stack.sel(case=case, u=2.5).values.T, -EYE)
            assert relative(found.sel(case=case, u=2.5).values, X) < 1e-12
            assert relative(np.asarray(problem.solve(case=case, u=2.5)), X) < 1e-12
    assert od.sweep(problem, od.points(case=[0.5, 2.5], u=1)).status.all()
    assert not od.sweep(problem, problem.parameters.sample(20)).status.any()


def test_a_table_is_a_weight_of_an_output():
    C = table((2, 3), 3)
    found = od.sweep(od.Lyapunov.controllability(A, B), POINTS, {"y": H2Norm(C)}).y.values
    for (u, w, _), y in zip(ROWS, found, strict=True):
        X = scipy.linalg.solve_continuous_lyapunov(at(A, u, w), -at(B, u, w) @ at(B, u, w).T)
        assert y**2 == pytest.approx(np.trace(at(C, u, w) @ X @ at(C, u, w).T), rel=1e-11)


def test_the_derivative_is_the_slope_of_the_cell():
    holed = A.copy()
    holed[3] = np.nan
    lookup, columns = LookupTable.of(holed, "A"), {"u": np.array([0, 0.5, 1]), "w": np.full(3, 2.0)}
    slopes = [(at(A, b, 2) - at(A, a, 2)) / (b - a) for a, b in ((0, 0.3), (0.3, 1), (0.3, 1))]
    np.testing.assert_allclose(lookup.derivative(columns, "u"), slopes, rtol=1e-12)
    assert not lookup.derivative(columns, "r").any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": A.drop_vars("w")}, "'w' of the table A has no coordinate"),
        ({"A": A.assign_coords(w=[1, 1, 2])}, "a value twice"),
        ({"A": A.assign_coords(w=list("abc"))}, "rename it to 'case'"),
        ({"A": A * np.nan}, "Every node"),
        ({"Q": A}, "Q must be symmetric, but its value at u="),
        ({"parameters": {"u": (3, 4)}}, "covers u from 0 to 2.5"),
    ],
)
def test_bad_tables_name_their_cause(arguments, message):
    with pytest.raises(od.InputError, match=message):
        od.Lyapunov(**{"A": A, "Q": EYE} | arguments)


@pytest.mark.parametrize("method", ["galerkin", "frame"])
def test_a_table_trains_and_is_stored(tmp_path, method):
    n, u = 12, np.array([0.0, 0.3, 1.0, 1.5])
    T = np.eye(n, k=1) + 0.5 * np.eye(n, k=-1) - 2 * np.eye(n)
    values = np.array([T - np.sin(2 * x) * np.diag(np.linspace(0, 1, n)) for x in u])
    plant = xr.DataArray(values, {"u": u}, ["u", "row", "column"])
    problem, outputs = od.Lyapunov(plant, M=np.ones(n)), {"y": H2Norm(plant[:, :1])}
    assert len(problem.matrices["A"].terms) == 2
    for count in (6, 12):
        points = problem.parameters.sample(count, "halton")
        od.solve_snapshots(problem, points, tmp_path / "s")
    od.fit(od.open_snapshots(tmp_path / "s"), method=method).save(tmp_path / "m")
    points = od.grid(u=[0.1, 0.3, 1.4, 1.6])
    found = od.sweep(od.load_model(tmp_path / "m"), points, outputs).compute()
    np.testing.assert_allclose(found.y, od.sweep(problem, points, outputs).y, rtol=1e-5)
    assert list(found.status > 0) == [False, False, False, True]
    edited = plant.copy()
    edited[1, 3, 3] += 1e-9
    with pytest.raises(od.InputError, match="another"):
        od.solve_snapshots(od.Lyapunov(edited, M=np.ones(n)), od.grid(u=[1]), tmp_path / "s")


@pytest.mark.parametrize("kind", [od.Riccati, od.DiscreteRiccati])
@pytest.mark.parametrize("is_filter", [False, True])
def test_the_optimal_gain_closes_a_loop_with_the_riccati_solution(kind, is_filter):
    E, S = EYE + 0.2 * np.eye(3, k=1), 0.1 * np.arange(6).reshape(3, 2)
    shared = {"E": E, "S": S, "R": [["r", 0.1], [0.1, 2]], "states": list("abc")}
    if is_filter:
        problem = kind.kalman(A, B.transpose(..., "column", "row"), G=E.T, Q=2, **shared)
    else:
        problem = kind(A, B=B, M=2 * E, **shared)
    points = od.grid(u=[0.2, 2], w=[3, 0], r=[1, 2])
    design = od.sweep(problem, points, {"K": Gain(), "X": Matrix()})
    for K in (design.K, design.K.sel(state=list("cab")).T):
        found = od.sweep(problem.closed_loop(K), points, {"X": Matrix()})
        xr.testing.assert_allclose(found.X, design.X, rtol=1e-10)


def test_other_gains_are_interpolated_and_keep_the_other_parameters(tmp_path):
    problem = od.Riccati(A + 1.5 * EYE, B=B, Q=EYE, R="r")
    K = od.sweep(problem, od.grid(u=[0, 1, 2.5, 3], w=AXES["w"], r=0.1), {"K": Gain()}).K
    loop = problem.closed_loop({"g": K})
    assert repr(loop.parameters) == "u in [0, 2.5], w in [-1, 4], r, g"
    points = od.points(u=[0.1, 2.4, 0.1, 2.7], w=[3.9, -1, 3.9, 0], r=2, g=[1, 1.2, -1, 1])
    found = od.sweep(loop, points, {"X": Matrix()}, tmp_path / "r").compute()
    assert list(found.status) == [0, 0, 16, 4]
    for i, (u, w, g) in enumerate([(0.1, 3.9, 1), (2.4, -1, 1.2)]):
        gain = g * at(K[:3], u, w)
        closed = at(A, u, w) + 1.5 * EYE - at(B, u, w) @ gain
        X = scipy.linalg.solve_continuous_lyapunov(closed.T, -EYE - 2 * gain.T @ gain)
        assert relative(found.X[i].values, X) < 1e-10


def test_only_a_riccati_problem_closes_a_loop_and_only_with_a_gain_of_its_shape():
    with pytest.raises(od.InputError, match="no loop to close"):
        od.Lyapunov(A, Q=EYE).closed_loop(np.ones((2, 3)))
    with pytest.raises(od.InputError, match=r"K has shape \(3, 2\).*transpose"):
        od.Riccati(A, B=B, Q=EYE).closed_loop(np.ones((3, 2)))


def test_the_aircrafts_gains_agree_with_scipy(data):
    A, B = aircraft.trim_tables(data / "aircraft" / "trim_table_Poly_ConcatVer4p0.mat")
    problem = od.Riccati(A, B=B, Q=np.eye(4))
    points = problem.parameters.sample(30)
    found = od.sweep(problem, points, {"K": Gain()}).K.values
    for u, w, K in zip(points.u.values, points.w.values, found, strict=True):
        b = at(B, u, w)
        X = scipy.linalg.solve_continuous_are(at(A, u, w), b, np.eye(4), np.eye(b.shape[1]))
        assert relative(K, b.T @ X) < 1e-9


def test_errors_count_what_cancels_in_a_table_and_in_a_loop():
    crossing = xr.DataArray([[[-0.3]], [[0.7]]], {"u": [0, 1]}, ["u", "row", "column"])
    loop = od.Riccati(0 * crossing + 0.1, B=[[3]], Q=[[1]]).closed_loop([["u"]])
    for problem, u, truth in (
        (
            od.Lyapunov(crossing, Q=[[1]]),
            0.3 - 1e-11,
            lambda u: 1 / (2 * (Fraction(0.3) * (1 - u) - Fraction(0.7) * u)),
        ),
        (loop, 0.1 / 3 + 1e-11, lambda u: (1 + u * u) / (2 * (3 * u - Fraction(0.1)))),
    ):
        found = od.sweep(problem, od.grid(u=u), Trace()).compute()
        error = abs(float(found.trace) - truth(Fraction(u)))
        assert 1e-9 * found.trace < error < found.trace_error < 1e-3 * found.trace


def test_a_named_case_of_a_result_is_taken_back_and_a_gain_may_lack_cases():
    cases = {"case": ["slow", "fair", "fast"]}
    A = xr.DataArray(np.reshape([-1.0, -2, -4], (3, 1, 1)), cases, ["case", "row", "column"])
    problem, trace = od.Lyapunov(A, Q=[["q"]], parameters={"q": (1, 3)}), od.outputs.Trace()
    best = od.extremum(problem, trace, "min", samples=32)
    assert best.case == "fast"
    assert problem.solve(q=best.q, case=best.case).trace() == pytest.approx(1 / 8)
    for points in od.grid, od.points:
        found = od.sweep(problem, points(q=[1, 3], case=best.case), {"t": trace})
        np.testing.assert_allclose(found.t, [1 / 8, 3 / 8])
    held = od.extremum(problem, trace, "max", samples=32, fixed={"case": best.case})
    assert held.value == pytest.approx(3 / 8)

    plant = od.Riccati(A, B=[[1]], Q=[[1]])
    design = od.sweep(plant, od.grid(case=["fast", "slow"]), {"K": od.outputs.Gain()})
    loop = od.sweep(plant.closed_loop(design.K), od.grid(**cases), {"t": trace})
    np.testing.assert_allclose(loop.t, [2**0.5 - 1, np.nan, 17**0.5 - 4])
