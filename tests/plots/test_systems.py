"""Gains, poles, unstable regions and errors, on systems whose answers are known."""

import numpy as np
import pytest
import scipy.linalg
from matplotlib.figure import Figure
from scipy import stats

import opinf_dask as od
from opinf_dask import outputs, plots
from tests.plots.plotted import drawn, legend, line, model

B, K_VALUES = np.array([[0.0], [1]]), np.linspace(1, 9, 9)
NAMES = {"states": ["x", "$v"], "inputs": ["force"]}
SPRING = od.Riccati(A=[[0, 1], ["-k", -0.1]], B=B, Q=np.eye(2), **NAMES)


def closed_loop(k):
    A = np.array([[0, 1], [-k, -0.1]])
    K = B.T @ scipy.linalg.solve_continuous_are(A, B, np.eye(2), 1)
    return K[0], max(np.linalg.eigvals(A - B @ K), key=np.imag)


@pytest.fixture(scope="module")
def spring():
    named = {"K": outputs.Gain(), "p": outputs.Poles()}
    return od.sweep(SPRING, od.grid(k=K_VALUES), named).compute()


@pytest.fixture(scope="module")
def autoregression():
    problem = od.DiscreteLyapunov.controllability(A=[["a*b"]], B=[[1]])
    named = {"X": outputs.Trace(), "margin": outputs.StabilityMargin(), "p": outputs.Poles()}
    grid = od.grid(a=np.linspace(0.11, 1.31, 13), b=np.linspace(0.5, 1.5, 11))
    return od.sweep(problem, grid, named).compute()


def test_names_label_a_gain(spring):
    gains = np.array([closed_loop(k)[0] for k in K_VALUES])
    ax = drawn(plots.response_curve, spring, "K")
    np.testing.assert_allclose(line(ax, r"K[force, \$v]")[1], gains[:, 1])
    ax = drawn(plots.response_curve, spring, "K", at={"state": "x"})
    np.testing.assert_allclose(ax.lines[0].get_ydata(), gains[:, 0])
    assert ax.get_title() == "K[force, x]"
    with pytest.raises(od.InputError, match="Unknown state 'y'"):
        plots.response_curve(spring, "K", at={"state": "y"})
    for matrix, rows in ((spring.K.sel(k=2), ["force"]), (SPRING.solve(k=2), ["x", r"\$v"])):
        ax = drawn(plots.matrix, matrix)
        assert [label.get_text() for label in ax.get_yticklabels()] == rows
        assert ax.get_title() == "k = 2"


def test_panels_show_every_entry(spring):
    figure = plots.panels(plots.response_curve, spring, "K", figure=Figure())
    found = [ax.lines[0].get_ydata()[2] for ax in figure.axes]
    np.testing.assert_allclose(found, closed_loop(3)[0])
    spread = od.propagate(SPRING, {"k": stats.uniform(2.99, 0.02)}, {"K": outputs.Gain()}, 64)
    figure = plots.panels(plots.histogram, spread, "K", figure=Figure())
    figure.draw_without_rendering()
    assert [ax.get_title() for ax in figure.axes] == ["K[force, x]", r"K[force, \$v]"]
    assert [line(ax, "mean")[0][0] for ax in figure.axes] == pytest.approx(found, rel=1e-3)


def test_poles_lie_in_the_plane(spring, autoregression):
    upper = np.array([closed_loop(k)[1] for k in K_VALUES])
    ax = drawn(plots.poles, spring, "p")
    np.testing.assert_allclose(ax.collections[0].get_offsets()[::2], np.c_[upper.real, upper.imag])
    assert line(ax, "border of stability")[0].tolist() == [0, 0]
    np.testing.assert_allclose(
        line(drawn(plots.response_curve, spring, "p"), "p[0]")[1], upper.real
    )
    ax = drawn(plots.poles, autoregression, "p")
    np.testing.assert_allclose(np.hypot(*line(ax, "border of stability")), 1)
    assert drawn(plots.response_curve, autoregression, "p").get_ylabel() == "modulus of the poles"
    with pytest.raises(od.InputError, match="is not complex"):
        plots.poles(spring, "K")


def test_unstable_regions_are_drawn_as_such(autoregression):
    a, b = np.meshgrid(autoregression.a, autoregression.b)
    for name in ("X", "margin"):
        ax = drawn(plots.response_map, autoregression, name)
        (region,) = ax.collections[-1].get_paths()
        inside = region.contains_points(np.c_[a[1:-1, 1:-1].ravel(), b[1:-1, 1:-1].ravel()])
        assert inside.tolist() == (a * b > 1)[1:-1, 1:-1].ravel().tolist()
        assert legend(ax) == ["unstable"]
    np.testing.assert_allclose(ax.collections[0].get_array(), 1 - a * b)
    assert ax.collections[0].norm(0) == 0.5
    (span,) = drawn(plots.response_curve, autoregression, "X").patches
    assert (span.get_label(), span.get_x()) == ("unstable", pytest.approx(0.96))


def test_errors_are_drawn_where_they_can_be_seen():
    grid = od.grid(k=np.linspace(0.5, 5, 20), v=[0, 1])
    results = od.sweep(model(), grid, outputs.Trace()).compute()
    assert legend(drawn(plots.response_curve, results, "trace")) == []
    results["trace_error"][:] = results.trace * np.where(results.k > 4, 0.9, 0.1)[:, None]
    ax = drawn(plots.response_curve, results, "trace")
    assert legend(ax) == ["estimated error", "no correct digit"]
    x, y = ax.collections[0].get_paths()[0].vertices.T
    middle = results.trace.isel(k=5, v=1)
    assert sorted(y[x == middle.k.item()]) == pytest.approx(middle.item() * np.array([0.9, 1.1]))
    assert line(drawn(plots.response_map, results, "trace"), "no correct digit")[0].min() > 4
    assert drawn(plots.response_curve, results, "trace_error").get_yscale() == "log"


def test_neither_an_outlier_nor_rounding_sets_the_scale(spring):
    results = spring.isel(input=0, state=1).copy(deep=True)
    results["K"][4] = 1e9
    ax = drawn(plots.response_curve, results, "K")
    assert ax.get_yscale() == "linear"
    assert ax.get_ylim()[1] < 1.1 * closed_loop(1)[0][1]
    assert line(ax, "off scale, to 1e+09")[0] == 5
    results["K"][:] = 1 + 1e-16 * K_VALUES
    assert drawn(plots.response_curve, results, "K").get_ylim() == pytest.approx((0.9, 1.1))
    heavy = od.propagate(
        od.Lyapunov(A=[["-a**4"]], Q=[[1]]), {"a": stats.uniform()}, outputs.Trace()
    )
    ax = drawn(plots.histogram, heavy, "trace")
    assert ax.get_xlim()[1] < heavy.trace.sel(statistic="mean") / 10


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_legend_covers_nothing_and_stays_in_the_figure(layout):
    figure = Figure(layout=layout)
    ax = plots.error_by_rank(model(), ranks=[1, 2], ax=figure.subplots())
    figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert 0 <= box.y0 < box.y1 <= ax.xaxis.label.get_window_extent().y0
    assert 0 <= box.x0 < box.x1 <= figure.bbox.x1


def test_an_exact_model_has_no_training_to_plot():
    exact = od.train(SPRING.with_parameters({"k": (1, 9)}), method="exact")
    for plot in (plots.history, plots.error_by_rank, plots.error_by_point, plots.training_points):
        with pytest.raises(od.InputError, match="no training to plot"):
            plot(exact)


def test_a_complex_matrix_is_drawn_by_its_modulus():
    A = np.array([[-1 + 2j, 1j], [0, -2]])
    truth = scipy.linalg.solve_continuous_lyapunov(A, -np.eye(2))
    X = od.Lyapunov.controllability(A, np.eye(2)).solve()
    for given in (X, X.to_xarray(), truth):
        image = plots.matrix(given, ax=Figure().subplots()).images[0]
        assert np.allclose(image.get_array(), np.abs(truth))
        assert image.colorbar.ax.get_ylabel().startswith("|")
