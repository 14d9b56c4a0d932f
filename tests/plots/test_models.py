import subprocess
import sys

import matplotlib
import numpy as np
import pytest
import scipy.linalg

import opinf_dask as od
from opinf_dask import plots
from tests.plots import plotted
from tests.plots.plotted import drawn, exact, legend, line, model, snapshots, stack
from workflows import paper_problems


def test_singular_values_and_energy_match_numpy():
    values = np.linalg.svd(stack(snapshots()), compute_uv=False)
    ax = drawn(plots.singular_values, model())
    assert ax.lines[0].get_ydata() == pytest.approx(values / values[0], abs=1e-13)
    assert line(ax, "8 kept")[0].tolist() == list(range(1, 9))
    left = [np.sum(values[r:] ** 2) / np.sum(values**2) for r in range(1, 9)]
    ax = drawn(plots.singular_values, model().basis, energy=True, label="POD")
    np.testing.assert_allclose(line(ax, "POD, 8 kept")[1], left, rtol=1e-6)


def test_errors_on_test_snapshots_match_scipy():
    test, ranks = snapshots(7, seed=3), [1, 3, 5]
    ax = drawn(plots.error_by_rank, model(), test, ranks=ranks)
    assert legend(ax) == ["opinf", "opinf-plain", "galerkin", "projection error"]
    X, U = stack(test), np.linalg.svd(stack(snapshots()))[0]
    norms = np.linalg.norm(X, axis=0)
    floors = [np.mean(np.linalg.norm(U[:, r:].T @ X, axis=0) / norms) for r in ranks]
    np.testing.assert_allclose(line(ax, "projection error"), [ranks, floors], rtol=1e-6)
    for method in ("opinf", "galerkin"):
        errors = []
        for rank in ranks:
            small = model(method=method).truncate(rank)
            guesses = [np.ravel(small.predict(k=k, v=v)) for k, v in test.table]
            errors.append(np.mean(np.linalg.norm(np.transpose(guesses) - X, axis=0) / norms))
        np.testing.assert_allclose(line(ax, method)[1], errors, rtol=1e-5)


def test_held_out_projection_error_leaves_each_snapshot_out():
    X = stack(snapshots())
    errors = []
    for i, x in enumerate(X.T):
        U = np.linalg.svd(np.delete(X, i, axis=1))[0]
        errors.append(np.linalg.norm(U[:, 3:].T @ x) / np.linalg.norm(x))
    ax = drawn(plots.error_by_rank, model(), methods="galerkin")
    assert line(ax, "projection error")[1][2] == pytest.approx(np.mean(errors), rel=1e-5)
    assert (line(ax, "galerkin")[1] >= line(ax, "projection error")[1]).all()


def test_bases_are_compared_by_label():
    models = {"$POD": model(), "_greedy": model(basis="greedy")}
    test = snapshots(7, seed=3)
    ax = drawn(plots.error_by_rank, models, test, ranks=[4])
    assert len(legend(ax)) == 4
    Q = scipy.linalg.qr(stack(snapshots()), pivoting=True)[0]
    X = stack(test)
    floor = np.mean(np.linalg.norm(Q[:, 4:].T @ X, axis=0) / np.linalg.norm(X, axis=0))
    assert ax.lines[3].get_ydata() == pytest.approx([floor], rel=1e-6)


def test_error_by_point_shows_true_errors_and_failures():
    test = snapshots(7, seed=3)
    found = od.validate(model(4), test)
    ax = drawn(plots.error_by_point, found, "v")
    rows = test.table[np.argsort(test.table[:, 1])]
    errors = [
        np.linalg.norm(model(4).predict(k=k, v=v) - exact(k, v)) / np.linalg.norm(exact(k, v))
        for k, v in rows
    ]
    np.testing.assert_allclose(line(ax, "error"), [rows[:, 1], errors], rtol=1e-6)
    found["error"][2] = np.inf
    assert line(drawn(plots.error_by_point, found, "v"), "1 failed")[0] == test.table[2, 1]
    assert drawn(plots.error_by_point, model(), "k").get_xscale() == "log"


def test_the_chosen_weight_lies_on_its_search():
    ax = drawn(plots.regularization, model())
    weights, errors = line(ax, "anchored at Q")
    (weight,), (error,) = line(ax, "chosen")
    assert errors[weights == weight] == pytest.approx(error)
    assert error < 1.5 * errors.min() < errors[-1]


def test_history_shows_the_tolerance_and_a_failure_to_reach_it():
    with pytest.warns(od.OpInfWarning, match="not converged"):
        short = od.train(plotted.problem(), tol=1e-11, max_snapshots=10)
    ax = drawn(plots.history, short)
    assert ax.get_title() == "not converged"
    assert line(ax, "tolerance")[1].tolist() == [1e-11, 1e-11]
    counts, estimates = line(ax, "largest estimate")
    assert counts[-1] == 10
    assert estimates[0] > 1e-11


def test_training_points_of_two_parameters():
    points = plotted.problem().parameters.sample(20)
    ax = drawn(plots.training_points, model(), "v", "k")
    np.testing.assert_array_equal(ax.collections[0].get_offsets().T, [points.v, points.k])
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    assert ax.get_ylabel() == r"price in \$\bad{ [\$/h]"


def test_training_points_of_one_parameter_show_failures():
    problem = od.Lyapunov.controllability(A={"a": np.eye(2)}, B=np.ones((2, 1)))
    with pytest.warns(od.OpInfWarning):
        solved = od.solve_snapshots(problem, od.points(a=[-1, 3, -2]))
    ax = drawn(plots.training_points, solved)
    assert ax.collections[0].get_offsets().tolist() == [[-1, 0], [-2, 1]]
    assert line(ax, "1 unstable")[0] == 3
    problem = od.Lyapunov(A={"a": np.eye(2)}, Q=np.eye(2))
    with pytest.warns(od.OpInfWarning):
        solved = od.solve_snapshots(problem, od.points(a=[-1, 0, -2]))
    assert line(drawn(plots.training_points, solved), "1 failed")[0] == 0


def test_training_points_of_three_parameters_are_parallel_lines():
    ranges = {"a": (1, 100, "log"), "b": (0, 4), "c": (1, 2)}
    problem = od.Lyapunov(A={"a + b + c": -np.eye(2)}, Q=np.eye(2), parameters=ranges)
    solved = od.solve_snapshots(problem, od.points(a=[10, 1], b=[1, 4], c=[2, 1.5]))
    heights = [line.get_ydata() for line in drawn(plots.training_points, solved).lines]
    np.testing.assert_allclose(heights, [[0.5, 0.25, 1], [0, 1, 0.5]])


def test_images_of_snapshots_predictions_and_modes():
    X = exact(*snapshots().table[3])
    np.testing.assert_allclose(drawn(plots.matrix, snapshots()[3]).images[0].get_array(), X)
    ax = drawn(plots.matrix, model().predict(k=1, v=0.5), log=True)
    np.testing.assert_allclose(ax.images[0].get_array(), abs(exact(1, 0.5)), atol=1e-3)
    assert ax.get_title() == "k = 1, v = 0.5"
    pixels = drawn(plots.mode, model(), 1).images[0].get_array()
    assert abs(pixels.ravel() @ np.linalg.svd(stack(snapshots()))[0][:, 1]) == pytest.approx(1)


@pytest.mark.parametrize("n", [256, 257, 700])
def test_large_images_are_block_means_in_either_form(n):
    rng = np.random.default_rng(n)
    U, Y = np.linalg.qr(rng.standard_normal((n, 3)))[0], np.diag([3.0, -2, 1])
    X, step = U @ Y @ U.T, -(-n // 256)
    starts = range(0, n, step)
    means = [[X[i : i + step, j : j + step].mean() for j in starts[-3:]] for i in starts]
    for given in (X, od.Solution(Y, U)):
        pixels = drawn(plots.matrix, given).images[0].get_array()
        np.testing.assert_allclose(pixels[:, -3:], means, atol=1e-14)


def test_an_image_of_a_million_states_is_never_formed():
    n = 2**20
    ax = drawn(plots.matrix, od.Solution(np.array([[2.0 * n]]), np.full((n, 1), n**-0.5)))
    np.testing.assert_allclose(ax.images[0].get_array(), np.full((256, 256), 2.0))


def test_coupled_matrices_stand_side_by_side():
    X = paper_problems.coupled_lyapunov(6).solve(mu=1.5)
    pixels = drawn(plots.matrix, X).images[0].get_array()
    np.testing.assert_array_equal(pixels, np.hstack([X.core[0], X.core[1]]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.singular_values(snapshots()), "must come from pod"),
        (lambda: plots.singular_values(model(), ax=np.empty(2)), "one Matplotlib Axes"),
        (lambda: plots.history(model()), "Only a model from train"),
        (lambda: plots.regularization(model(method="galerkin")), "no regularization"),
        (lambda: plots.error_by_rank(model(), ranks=[9]), "above the model's 8"),
        (lambda: plots.error_by_rank(model(), ranks=3), "must list"),
        (lambda: plots.error_by_rank(model(), methods="galerkn"), "Did you mean 'galerkin'"),
        (lambda: plots.error_by_rank({}), "must come from fit"),
        (lambda: plots.error_by_point(snapshots().points), "validate"),
        (lambda: plots.training_points(model(), "k", "k"), "two different"),
        (lambda: plots.training_points(model(), "w"), "Unknown parameter"),
        (lambda: plots.mode(model(), 8), "from 0 to 7"),
        (lambda: plots.matrix(np.ones((2, 3))), r"shape \(2, 3\)"),
        (lambda: plots.matrix(snapshots()), r"snapshots\[0\]"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(od.InputError, match=message):
        call()


def test_a_new_figure_leaves_the_settings_alone():
    import matplotlib.pyplot as plt

    plt.close(plt.figure())  # settles the backend
    before = dict(matplotlib.rcParams)
    figure = plots.singular_values(model()).figure
    assert figure.number in plt.get_fignums()
    plt.close(figure)
    assert dict(matplotlib.rcParams) == before


def test_without_matplotlib_the_error_names_the_extra():
    code = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "import numpy, opinf_dask as od; od.plots.matrix(numpy.eye(2))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "MissingExtraError" in run.stderr
    assert "opinf-dask[plot]" in run.stderr
