import numpy as np
import pytest
import scipy.linalg

import opinf_dask as od
from tests.support import case, label
from workflows import accuracy, paper_problems, reference_models

pytestmark = pytest.mark.filterwarnings("error::opinf_dask.OpInfWarning")


def oscillator(n=8):
    """A lightly damped chain of masses, whose projections have spurious poles."""
    K, zero, eye = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), np.zeros((n, n)), np.eye(n)
    A = {
        "1": np.block([[zero, eye], [zero, zero]]),
        "k": np.block([[zero, zero], [-K, zero]]),
        "c": np.block([[zero, zero], [zero, -eye - K]]),
    }
    ranges = {"k": (0.5, 2), "c": (0.05, 1, "log")}
    return od.Lyapunov.controllability(A, np.eye(2 * n)[n], parameters=ranges)


def crossing(coefficient, **source):
    """One eigenvalue of A is the coefficient."""
    T = np.eye(6) + 0.1 * np.random.default_rng(0).standard_normal((6, 6))
    parts = (T @ np.diag(d) @ np.linalg.inv(T) for d in (-np.arange(6), np.eye(6)[0]))
    return od.Lyapunov(
        dict(zip(["1", coefficient], parts, strict=True)), **source, parameters={"mu": (0, 1)}
    )


@pytest.mark.parametrize(
    ("build", "tol", "most_solves"),
    [
        (lambda: paper_problems.lyapunov(500), 1e-6, 30),
        (lambda: paper_problems.discrete_lyapunov(24), 1e-6, 40),
        (lambda: paper_problems.coupled_lyapunov(16), 1e-6, 30),
        (lambda: paper_problems.riccati(24), 1e-6, 30),
        (lambda: reference_models.conductivity_blocks(6), 1e-2, 100),
        (oscillator, 1e-4, 80),
    ],
    ids=["lyapunov", "discrete", "coupled", "riccati", "blocks", "oscillator"],
)
def test_the_tolerance_is_met_and_the_estimate_is_honest(build, tol, most_solves):
    problem = build()
    found = accuracy.trial(problem, tol, 0, accuracy.unseen(problem))
    assert found.model.converged
    assert found.error.max() <= tol
    assert np.mean(found.estimate >= found.error) >= 0.95
    assert np.median(found.estimate) <= 10 * np.median(found.error)
    assert found.model.method != "exact"
    assert found.model.history.snapshots[-1] < found.solves <= most_solves


def test_a_lower_rank_would_not_do():
    problem = case("lyapunov").problem
    model = od.train(problem, 1e-4)
    assert (
        od.validate(model.truncate(model.rank - 2), accuracy.unseen(problem, 30)).error.max() > 1e-4
    )


class Interrupt(BaseException):
    pass


def counted(calls, stop=None):
    def solver(A, E, Q, point):
        if len(calls) == stop:
            raise Interrupt
        calls.append(tuple(point.values()))
        inverse = np.linalg.inv(E)
        return scipy.linalg.solve_continuous_lyapunov((A @ inverse).T, -inverse.T @ Q @ inverse)

    problem = case("lyapunov").problem
    return od.Lyapunov(**problem.matrices, parameters=problem.parameters, solver=solver)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [3, 9, -2])
def test_an_interrupted_run_ends_as_the_uninterrupted_one(tmp_path, monkeypatch, stop):
    # Left to itself, a process moves to the compiled kernels, whose last bits differ.
    monkeypatch.setenv("OPINF_DASK_KERNEL", "numpy")
    whole, calls = [], []
    expected = od.train(counted(whole), 1e-4)
    with pytest.raises(Interrupt):
        od.train(counted(calls, stop % len(whole)), 1e-4, tmp_path / "s")
    for _ in range(2):
        model = od.train(counted(calls), 1e-4, tmp_path / "s")
        assert sorted(calls) == sorted(whole)
        assert model.history.identical(expected.history)


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [("riccati",), ("lyapunov", 120, "low-rank")], ids=label)
def test_a_tighter_tolerance_reuses_the_store(tmp_path, arguments):
    problem = case(*arguments).problem
    loose = od.train(problem, 1e-2, tmp_path / "s")
    tight = od.train(problem, 1e-5, tmp_path / "s")
    assert tight.history.snapshots[0] == loose.history.attrs["solves"]
    assert od.validate(tight, accuracy.unseen(problem, 10)).error.max() <= 1e-5


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (crossing("mu - 0.7137", M=np.ones(6)), {}, "singular near mu=0.7137"),
        (crossing("mu - 0.7137", Q=np.eye(6)), {"tol": 1e-2}, "singular near mu=0.7137"),
        (crossing("-(mu - 0.7137)**2", Q=np.eye(6)), {}, "near mu=0.713|At mu=0.713"),
        (od.Lyapunov({"mu - 0.3": 1}, Q=1, parameters={"mu": (0, 1)}), {}, "mu=0.3"),
        (case("lyapunov").problem, {"tol": 1e-10, "max_snapshots": 12}, "Raise max_snapshots"),
        (paper_problems.coupled_lyapunov(4), {"tol": 1e-15}, "solver's own accuracy"),
    ],
    ids=["crossing", "loose crossing", "touching", "scalar", "budget", "rounding"],
)
def test_what_cannot_converge_says_so_and_why(problem, options, cause):
    with pytest.warns(od.OpInfWarning, match=f"not converged: the error reached is .*({cause})"):
        model = od.train(problem, **options)
    assert model.converged is False
    assert model.history.attrs["solves"] <= options.get("max_snapshots", 300)
    assert "NOT CONVERGED" in repr(model)


def test_slow_decay_is_not_converged():
    w, turn = np.linspace(1, 2, 30), np.array([[0, 1.0], [-1, 0]])
    A = {
        "1": np.kron(np.diag(w), turn) - 1e-3 * np.eye(60),
        "mu": np.kron(np.diag(w[::-1] ** 2), turn),
    }
    problem = od.Lyapunov(A, M=np.ones(60), parameters={"mu": (0, 1)})
    with pytest.warns(od.OpInfWarning, match="not converged"):
        model = od.train(problem, 1e-3, max_snapshots=20, method="opinf")
    assert model.history.attrs["error"] > 0.1
    assert od.train(problem, 1e-3, max_snapshots=20).method == "exact"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "between 0 and 1"),
        ({"max_snapshots": 1}, "at least 2"),
        ({"seed": -1}, "seed"),
        ({"seed": None}, "seed"),
    ],
)
def test_bad_arguments_leave_no_store(tmp_path, options, message):
    with pytest.raises(od.InputError, match=message):
        od.train(case("lyapunov").problem, store=tmp_path / "s", **options)
    with pytest.raises(od.InputError, match="no range"):
        od.train(od.Lyapunov({"-mu": 1}, Q=1), store=tmp_path / "s")
    assert not (tmp_path / "s").exists()


def test_a_smoothly_biased_solver_is_not_taken_for_the_truth():
    def solver(A, Q):
        return scipy.linalg.solve_continuous_lyapunov(A.T, -(1 + 5e-6) * Q)

    A = {"1": [[-2, 1], [0, -3]], "mu": [[0, 0], [1, -1]]}
    problem = od.Lyapunov(A, Q=np.eye(2), parameters={"mu": (0, 1)}, solver=solver)
    with pytest.warns(od.OpInfWarning, match="solver's own residuals reach 5.0e-06"):
        model = od.train(problem, 1e-6)
    assert not model.converged
    assert model.history.attrs["solves"] < 10
    assert model.predict(mu=0.5).error_estimate >= 5e-6


@pytest.mark.parametrize("feature", ["dip", "bump"])
def test_a_feature_between_the_candidates_is_found(feature):
    A, M = {"1": np.array([[-2, 1, 0], [0, -3, 1], [1, 0, -1]])}, {"1e-4": np.eye(3)[:1]}
    if feature == "dip":
        M |= {"a": np.eye(3)[1:2], "b": np.eye(3)[2:]}
        expected = A["1"]
    else:
        A["exp(-(a**2 + b**2 + c**2) / 1e-4)"] = -np.eye(3)
        M["1"] = np.ones((1, 3))
        expected = A["1"] - np.eye(3)
    problem = od.Lyapunov(A, M=M, parameters={"a": (-1, 1.3), "b": (-0.7, 1), "c": (-2, 1)})
    model = od.train(problem, 1e-2)
    row = 1e-4 * M["1e-4"] + M.get("1", 0)
    truth = scipy.linalg.solve_continuous_lyapunov(expected.T, -row.T @ row)
    assert model.converged
    assert np.linalg.norm(model.predict(a=0, b=0, c=0) - truth) <= 1e-2 * np.linalg.norm(truth)
