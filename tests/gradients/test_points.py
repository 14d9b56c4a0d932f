"""One point after another: the recorded calls, the kept inverses and the updates of low rank."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg

import opinf_dask as od
from opinf_dask import outputs
from opinf_dask.common import compiling
from opinf_dask.common.tapes import Replayed
from opinf_dask.parameters.expressions import OPERATIONS
from opinf_dask.solvers.batched import entries, inverses
from tests.gradients.support import POINTS, central
from tests.support import case

TRACE = outputs.Trace()


@pytest.fixture
def compiled(monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setenv(compiling.VARIABLE, "numba")


def assert_agrees(f, truth, rtol=1e-7):
    for row in POINTS:
        value, slope = f.value_and_gradient(row)
        np.testing.assert_allclose([value, f(row)], [truth(*row)] * 2, rtol=1e-9, atol=1e-12)
        expected = central(truth, row)
        assert np.linalg.norm(slope - expected) < rtol * np.linalg.norm(expected)


def test_a_tape_has_every_operation_of_an_expression(compiled):
    def all_of_them(x):
        two = ("+", "-", "*", "/", "**", "min", "max", "xlogy")
        return [f(*x) if name in two else f(x) for name, f in OPERATIONS.items() if name != "acosh"]

    seen = []
    f = Replayed(lambda x: seen.append(x) or [*all_of_them(x), np.arccosh(1 + x)], lambda: True)
    f(np.array([0.3, 0.6]))
    for x in np.array([[0.9, 0.2], [-0.4, 3.0], [np.nan, 0.0]]):
        with np.errstate(all="ignore"):
            expected = [*all_of_them(x), np.arccosh(1 + x)]
        np.testing.assert_allclose(np.hstack(f(x)), np.hstack(expected), rtol=1e-14)
    assert len(seen) == 2


def test_a_replay_leaves_other_branches_and_unknown_functions_to_numpy(compiled):
    def solved(x):
        return [np.linalg.solve(x.reshape(2, 2), np.ones((2, 1))) if x[1] > 0 else -x]

    for function in solved, lambda x: [np.cumsum(x)]:
        f = Replayed(function, lambda: True)
        for x in np.array([[4, 1, 2, 3], [0, 1, 5, 3], [4, -1, 2, 3.0]]):
            np.testing.assert_allclose(f(x)[0], function(x)[0], rtol=1e-14)


@pytest.mark.parametrize("discrete", [False, True])
def test_recorded_regulators_with_parameters_in_every_matrix(compiled, discrete):
    rng = np.random.default_rng(0)
    A, E, M = rng.standard_normal((3, 4, 4)) / 3
    B, S = rng.standard_normal((2, 4, 2))
    I, R = np.eye(4), np.array([[2.0, 1], [1, 3]])
    problem = (od.DiscreteRiccati if discrete else od.Riccati)(
        {"sin(a) - b": A},
        B={"1/b": B},
        E={"1": I, "b": E},
        M={"1": I, "a*b": M},
        R={"a^2": R},
        S={"a/20": S},
    )

    def solved(a, b):
        given = (np.sin(a) - b) * A, B / b, (I + a * b * M).T @ (I + a * b * M), a * a * R
        solve = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
        X = solve(*given, I + b * E, a / 20 * S, balanced=False)
        weight = given[3] + discrete * given[1].T @ X @ given[1]
        right = given[1].T @ X @ (given[0] if discrete else I + b * E)
        return X, np.linalg.solve(weight, right + a / 20 * S.T)

    truths = [
        (outputs.Trace({"1/a": I}), lambda a, b: np.trace(solved(a, b)[0]) / a),
        (outputs.H2Norm(B={"b": B}), lambda a, b: b * np.trace(B.T @ solved(a, b)[0] @ B) ** 0.5),
        (outputs.Gain(), lambda a, b: solved(a, b)[1]),
        (outputs.RMS(), lambda a, b: solved(a, b)[0].diagonal() ** 0.5),
        (outputs.Norm(), lambda a, b: np.linalg.norm(solved(a, b)[0])),
        (outputs.LogDet(), lambda a, b: np.linalg.slogdet(solved(a, b)[0])[1]),
        (outputs.Eigenvalues(2), lambda a, b: np.linalg.eigvalsh(solved(a, b)[0])[:1:-1]),
    ]
    for output, truth in truths:
        assert_agrees(f := od.as_function(problem, output), truth)
        assert f._value._recording, output
        assert f._both._recording, output


@pytest.mark.parametrize("kind", ["lyapunov", "discrete", "coupled", "riccati"])
def test_the_kernel_serves_threads_copies_and_any_output(compiled, kind):
    posed = case(kind, 3)
    f = od.as_function(posed.problem, outputs.Matrix())
    assert_agrees(f, posed.truth)
    table = np.tile(POINTS, (20, 1))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(pickle.loads(pickle.dumps(f)), table))
    np.testing.assert_allclose(found, f(table), rtol=1e-10, atol=1e-14)
    squares = od.as_function(posed.problem, lambda X: np.sum(np.asarray(X) ** 2))
    assert_agrees(squares, lambda a, b: np.sum(posed.truth(a, b) ** 2), 1e-6)


def test_a_recording_keeps_the_verdict_of_a_sweep(compiled):
    # Beyond the first value: no Gramian, an indefinite X, a game without a value, or no matrix.
    cases = [
        (od.Lyapunov.controllability([["-1/k"]], [[1.0]]), TRACE),
        (od.Lyapunov([["-k", 0], [0, -0.01]], Q=np.eye(2)), outputs.H2Norm(B=np.eye(2))),
        (od.Riccati([[1.0]], B=[[1.0]], R=[["k"]], Q=[[0.1]]), TRACE),
        (od.Lyapunov([["-sqrt(k)"]], M=[["k - 3"]]), TRACE),
    ]
    k = [-1.0, 2.0, 3.0, -1.0, 0.0, 0.5]
    for problem, output in cases:
        f, ds = od.as_function(problem, output), od.sweep(problem, od.points(k=k), {"y": output})
        assert np.isnan(ds.y[0])
        np.testing.assert_allclose([f(own) for own in k], ds.y, rtol=1e-12)
        np.testing.assert_allclose([f.value_and_gradient(own)[0] for own in k], ds.y, rtol=1e-12)


def test_a_few_calls_do_not_wait_for_the_compiler(monkeypatch):
    asked = []
    monkeypatch.setattr(entries, "_first_load", iter([compiling.PATIENCE_SECONDS]))
    monkeypatch.setattr(compiling, "select", lambda _, twin, *times: asked.append(times) or twin)
    posed = case("riccati", 3)
    assert_agrees(f := od.as_function(posed.problem, TRACE), lambda *x: np.trace(posed.truth(*x)))
    for _ in range(300):
        f(POINTS[0])
    (first, cold), (later, _) = asked
    assert compiling.PATIENCE_SECONDS <= first < first + later < cold


@pytest.mark.parametrize("kind", ["lyapunov", "discrete", "riccati", "discrete-riccati"])
def test_a_larger_equation_is_inverted_once_for_its_gradient(monkeypatch, kind):
    monkeypatch.setenv(compiling.VARIABLE, "numpy")
    posed, smith, calls = case(kind, 14), inverses.smith, []
    assert_agrees(od.as_function(posed.problem, outputs.Matrix()), posed.truth)
    assert_agrees(f := od.as_function(posed.problem, TRACE), lambda *x: np.trace(posed.truth(*x)))
    monkeypatch.setattr(inverses, "smith", lambda *a, **k: calls.append(a) or smith(*a, **k))
    f.value_and_gradient(POINTS[0])
    assert len(calls) <= 1


@pytest.mark.parametrize("form", ["dense", "mass", "undamped", "modal"])
def test_updates_of_low_rank(monkeypatch, form):
    rng, d = np.random.default_rng(1), 40 if form == "modal" else 17
    W, Z, I = np.diag(np.linspace(1, 5, d)), np.zeros((d, d)), np.eye(2 * d)
    A = np.block([[Z, W], [-W, -(form != "undamped") * 0.3 * W**2]])
    u, v, w = np.hstack([np.zeros((3, d)), rng.standard_normal((3, d)) / d**0.5])
    terms = np.array([A, -np.outer(u, u), -np.outer(v, v + w / 10)])
    E = I + (form == "mass") * rng.standard_normal(I.shape) / 20
    if form != "modal":
        T = (I + rng.standard_normal(I.shape) / 20) * 10 ** rng.uniform(-1, 1, 2 * d)
        terms = E @ np.linalg.solve(T, terms @ T)
    given = {"E": E} if form == "mass" else {}
    problem = od.Lyapunov.observability(dict(zip(["1", "a", "b"], terms, strict=True)), I, **given)

    def truth(a, b):
        back = np.linalg.inv(E)
        F = np.tensordot([1, a, b], terms, 1) @ back
        return scipy.linalg.solve_continuous_lyapunov(F.T, -back.T @ back)

    with monkeypatch.context() as patch:
        patch.setattr(inverses, "smith", None)
        assert_agrees(od.as_function(problem, TRACE), lambda a, b: np.trace(truth(a, b)), 1e-6)
        assert_agrees(
            od.as_function(problem, outputs.Norm()), lambda *x: np.linalg.norm(truth(*x)), 1e-6
        )
        assert_agrees(
            od.as_function(problem, outputs.RMS()), lambda *x: truth(*x).diagonal() ** 0.5, 1e-6
        )
    assert np.isnan(od.as_function(problem, TRACE)([-50.0, 1.0]))
