"""What a user reads from a trained model is right, or flagged."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import opinf_dask as od
from opinf_dask import outputs
from tests.support import case
from workflows import accuracy, field_problems, output_accuracy, paper_problems

pytestmark = pytest.mark.filterwarnings("error::opinf_dask.OpInfWarning")
UNSTABLE = 16


@pytest.mark.parametrize("kernel", ["numpy", "numba"])
@pytest.mark.parametrize("highest", [1000, 1000.001, 1100])
def test_a_companion_form_in_awkward_units_gives_its_norm(kernel, highest, monkeypatch):
    # These data leave the operators open, so that the prior can give them a spurious pole.
    monkeypatch.setenv("OPINF_DASK_KERNEL", kernel)
    A = {"1": np.eye(4, k=1)}
    for j, (name, factor) in enumerate({"w**4": 1, "w**3": 4, "w**2": 6, "w": 4}.items()):
        A[name] = -factor * field_problems.unit(4, 3, j)
    problem = od.Lyapunov.controllability(
        A, {"w**4": np.eye(4)[:, 3:]}, parameters={"w": (100, highest)}
    )
    model, w = od.train(problem, 1e-6, method="opinf"), np.array([100, 200, 500, 1000])
    found = od.sweep(model, od.points(w=w), {"h2": outputs.H2Norm(np.eye(1, 4))})
    np.testing.assert_allclose(found.h2, np.sqrt(5 * w / 32), rtol=1e-4)


@pytest.fixture(scope="module")
def rod():
    problem = field_problems.build(field_problems.rod(loss=30))
    points = problem.parameters.dataset(problem.parameters.probes(100))
    truth = np.array(list(map(output_accuracy.rod_norm, points.k.values, points.h.values)))
    return problem, points, truth, {"h2": outputs.H2Norm(output_accuracy.SENSOR)}


def test_an_output_far_smaller_than_x_carries_its_own_error(rod):
    problem, points, truth, wanted = rod
    found = od.sweep(od.train(problem, 1e-4), points, wanted).compute()
    assert np.mean(abs(found.h2 - truth) <= found.h2_error) >= 0.95
    assert found.h2_error[truth.argmin()] > truth.min()


def test_an_output_far_smaller_than_x_meets_the_tolerance_when_named(rod, tmp_path):
    problem, points, truth, wanted = rod
    model = od.train(problem, 1e-4, outputs=wanted)
    assert model.history.attrs["solves"] <= 150
    model.save(tmp_path / "m")
    found = od.sweep(od.load_model(tmp_path / "m"), points).compute()
    np.testing.assert_allclose(found.h2, truth, rtol=1e-4)
    assert np.mean(abs(found.h2 - truth) <= found.h2_error) >= 0.95


def test_no_variance_is_given_where_none_exists():
    problem = od.DiscreteLyapunov.controllability({"a": [[1]]}, [[1]], parameters={"a": (0, 1.1)})
    model, wanted = od.train(problem, 1e-6, method="opinf"), {"v": outputs.Trace()}
    found = od.sweep(model, od.points(a=[0.5, 1.05, 3.0]), wanted).compute()
    np.testing.assert_allclose(found.v, [4 / 3, np.nan, np.nan], rtol=1e-6)
    np.testing.assert_array_equal(found.status & UNSTABLE, [0, UNSTABLE, UNSTABLE])
    assert model.history.attrs["unstable_share"] == pytest.approx(1 / 11, abs=0.01)
    with pytest.raises(od.SolverError, match="not stable"):
        model.predict(a=1.05)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "solver"), [("auto", "low-rank"), ("frame", "dense")])
def test_training_converges_on_the_stable_part_of_a_box(method, solver):
    n = 80
    T = scipy.sparse.diags_array([1.1, -2.0, 0.9], offsets=[-1, 0, 1], shape=(n, n)) * 100
    A, ranges = {"k": T, "g": scipy.sparse.eye_array(n)}, {"k": (0.5, 2), "g": (-2, 1.5)}
    problem = od.Lyapunov.controllability(A, np.ones(n), parameters=ranges, solver=solver)
    model, points = od.train(problem, 1e-3, method=method), problem.parameters.sample(60)
    assert model.trained
    found = od.sweep(model, points, {"v": outputs.Trace()}).compute()
    margin = -(points.k.values * np.linalg.eigvals(T.toarray()).real.max() + points.g.values)
    assert (margin < 0).any()
    np.testing.assert_array_equal(found.status & UNSTABLE > 0, margin < 0)
    for i in np.flatnonzero(margin > 0):
        at = points.k.values[i] * T.toarray() + points.g.values[i] * np.eye(n)
        truth = np.trace(scipy.linalg.solve_continuous_lyapunov(at, -np.ones((n, n))))
        assert abs(found.v[i] - truth) <= max(found.v_error[i], 1e-3 * truth)


def test_a_riccati_root_that_does_not_stabilize_is_flagged():
    problem = od.Riccati({"a": [[1.0]]}, B=[[1.0]], Q=[[1.0]], parameters={"a": (-3, -1)})
    a = np.linspace(-3, 60, 64)
    found = od.sweep(
        od.train(problem, 1e-6, method="opinf"), od.points(a=a), {"x": outputs.Trace()}
    )
    right = np.isclose(found.x, a + np.hypot(a, 1), rtol=1e-5)
    assert (right | np.isnan(found.x.values)).all()
    assert right[:3].all()


def test_a_root_that_is_only_as_indefinite_as_it_is_inexact_is_kept():
    problem = paper_problems.riccati(96)
    model = od.fit(od.solve_snapshots(problem, problem.parameters.sample(40)), 6, method="opinf")
    found = od.sweep(model, od.points(mu=np.linspace(0.1, 0.2, 5)), {"t": outputs.Trace()})
    truth = [np.trace(np.asarray(problem.solve(mu=mu))) for mu in found.mu.values]
    assert not found.status.any()
    np.testing.assert_allclose(found.t, truth, rtol=0.02)  # far below the lowest snapshot
    assert not model.surrogate.guard.everywhere


@pytest.mark.parametrize("build", [paper_problems.discrete_lyapunov, paper_problems.riccati])
def test_each_error_covers_its_output_and_is_not_far_above(build):
    problem = build(32)
    model, wanted = od.train(problem, 1e-5), output_accuracy.usual_outputs(problem)
    found = output_accuracy.measured(model, wanted, accuracy.unseen(problem, 60))
    for name, (error, estimate, size) in found.items():
        assert np.mean(estimate >= error) >= 0.95, name
        assert np.median(estimate) <= 10 * np.median(error) + 1e-12 * np.median(size), name


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [("riccati",), ("lyapunov", 120, "low-rank")], ids=str)
def test_the_units_of_the_states_do_not_matter(arguments):
    problem = case(*arguments).problem
    test, (other, units) = accuracy.unseen(problem, 10), output_accuracy.rescaled(problem)
    plain = output_accuracy.usual_outputs(problem, np.ones(problem.n))
    truth, worst = output_accuracy.true_values(plain, test), []
    for posed, wanted in ((problem, plain), (other, output_accuracy.usual_outputs(problem, units))):
        found = output_accuracy.measured(od.train(posed, 1e-3), wanted, test, truth)
        worst.append([error.max() for error, _, _ in found.values()])
    assert (np.array(worst[1]) <= 10 * np.array(worst[0])).all()


@pytest.mark.slow
def test_few_imported_solutions_give_an_honest_estimate():
    problem = paper_problems.riccati(24)
    test, covered = accuracy.unseen(problem, 40), []
    for seed in range(3):
        solved = od.solve_snapshots(problem, problem.parameters.sample(16, "random", seed))
        found = od.validate(output_accuracy.imported_model(solved), test)
        covered += list((found.error_estimate >= found.error)[found.status == 0].values)
    assert np.mean(covered) >= 0.95


def test_an_output_that_crosses_zero_meets_its_atol():
    A = {"1": [[-1.0, 0], [0, -2]], "c": [[0, 0], [1.0, 0]], "c**2": [[0, 0], [0, -1.0]]}
    problem = od.Lyapunov.controllability(A, [[1.0], [0.1]], parameters={"c": (-1, 1)})
    wanted = {"x": outputs.Entry(0, 1)}
    model = od.train(problem, 1e-3, outputs=wanted, atol={"x": 1e-5})
    c = np.linspace(-1, 1, 21)
    found = od.sweep(model, od.points(c=c))
    np.testing.assert_allclose(found.x, (0.1 + c / 2) / (3 + c**2), rtol=1e-3, atol=1e-5)


def test_a_margin_is_held_to_the_tolerance_by_few_eigenproblems(monkeypatch):
    n, counts, eig = 40, [], np.linalg.eig
    I, S = np.eye(n), np.eye(n, k=-1)
    A, ranges = {"k": S + S.T - 2.1 * I, "v": S - I}, {"k": (1, 3), "v": (0, 0.5)}
    problem = od.Riccati(A=A, B=np.ones((n, 1)), M=np.ones(n), parameters=ranges)
    wanted = {"margin": od.outputs.StabilityMargin()}
    monkeypatch.setattr(np.linalg, "eig", lambda F: (counts.append(F.size // n**2), eig(F))[1])
    model = od.train(problem, 1e-4, outputs=wanted, method="galerkin")
    assert model.converged
    assert sum(counts) < 2500
    points = problem.parameters.sample(30, seed=1)
    found, truth = (od.sweep(own, points, wanted).margin.values for own in (model, problem))
    np.testing.assert_allclose(found, truth, rtol=1e-4)


@pytest.mark.parametrize("method", ["galerkin", "frame"])
def test_x_has_a_tolerance_of_its_own(method):
    problem, wanted = case("lyapunov", 40).problem, {"t": outputs.Trace()}
    test = accuracy.unseen(problem, 10)
    free, tight = (
        od.train(problem, 1e-3, outputs=wanted, matrix_tol=own, method=method)
        for own in (np.inf, 1e-5)
    )
    ((error, _, size),) = output_accuracy.measured(free, wanted, test).values()
    assert (error <= 1e-3 * size).all()
    assert od.validate(tight, test).error.max() <= 1e-5 < od.validate(free, test).error.max()
    with pytest.raises(od.InputError, match="Name some in outputs"):
        od.train(problem, matrix_tol=np.inf)
