"""On X = diag(a + 2b, ab), whose statistics are known."""

import numpy as np
import pytest
from scipy import stats

import opinf_dask as od
from opinf_dask import plots
from tests.plots.plotted import drawn, line

UNIFORM = {"a": stats.uniform(1, 1), "b": stats.uniform(1, 1)}
FIRST = {"x": od.outputs.Entry(0, 0, units="$", long_name="$1")}


@pytest.fixture(scope="module")
def model():
    Q = {"a + 2*b": np.diag([1.0, 0]), "a*b": np.diag([0, 1.0])}
    problem = od.Lyapunov(A=-np.eye(2) / 2, Q=Q, parameters={"a": (1, 2), "b": (1, 2)})
    return od.fit(od.solve_snapshots(problem, problem.parameters.sample(10)), 2, method="galerkin")


def test_histogram_matches_the_trapezoid_distribution(model):
    ax = drawn(plots.histogram, od.propagate(model, UNIFORM, FIRST), "x")
    exact = stats.trapezoid(1 / 3, 2 / 3, loc=3, scale=3)
    for bar in ax.patches:
        mass = exact.cdf(bar.get_x() + bar.get_width()) - exact.cdf(bar.get_x())
        assert bar.get_height() == pytest.approx(100 * mass, abs=0.1)
    assert line(ax, "mean")[0] == pytest.approx(4.5, abs=1e-4)
    assert line(ax, "5% and 95%")[0] == pytest.approx(exact.ppf(0.05), abs=5e-3)
    assert ax.get_xlabel() == r"\$1 [\$]"


def test_histogram_marks_a_tail_and_samples_outside(model):
    with pytest.warns(od.OpInfWarning, match="outside"):
        found = od.propagate(model, {"a": stats.pareto(2), "b": 1.5}, FIRST, 4096)
    ax = drawn(plots.histogram, found, "x")
    assert ax.patches[-1].get_label() == f"tail, to {found.x.sel(statistic='max').item():.3g}"
    assert ax.get_title() == "samples: 1,024 outside the trained domain"


def test_sobol_bars_and_intervals_hold_the_exact_indices(model):
    diagonal = od.outputs.Linear(lambda X: np.diag(np.asarray(X)))
    found = od.sobol(model, UNIFORM, {"d": diagonal}, 4096, confidence=0.999)
    # Var(ab) = 55/144, of which each factor alone explains 27/144.
    for component, exact in enumerate([[0.2, 0.8, 0.2, 0.8], np.array([27, 27, 28, 28]) / 55]):
        ax = drawn(plots.sobol_indices, found, "d", at={"component": component})
        assert [bar.get_width() for bar in ax.patches] == pytest.approx(exact, abs=0.01)
        low, high = np.vstack([c.get_segments() for c in ax.collections])[:, :, 0].T
        assert ((low < exact) & (exact < high) & (high - low < 0.1)).all()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    assert ax.get_legend().get_title().get_text() == "99.9% intervals"
