"""Balancing leaves good units alone, and undoes bad ones."""

import numpy as np
import pytest
import scipy.sparse as sp

from opinf_dask.solvers.balancing import balance
from opinf_dask.solvers.balancing.graph import longest_paths
from opinf_dask.solvers.low_rank.pencil import Pencil
from tests.solvers import exact
from workflows import field_problems, paper_problems, reference_models
from workflows.paper_problems import band

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PAPER = ["lyapunov", "discrete_lyapunov", "coupled_lyapunov", "riccati"]
CHANGES = {
    "random": lambda n: 10 ** np.random.default_rng(n).uniform(-6, 6, n),
    "graded": lambda n: np.logspace(-6, 6, n),
    "two parts": lambda n: np.where(np.arange(n) < n // 2, 1, 1e9),
}


def sizes(problem):
    """A, E, outputs and inputs, averaged over a few points."""
    rows = problem.parameters.from_unit(
        np.random.default_rng(0).random((4, len(problem.parameters)))
    )
    total = {}
    for name, matrix in problem.matrices.items():
        for row in rows:
            size = abs(sp.csr_array(matrix.at(problem.parameters, row))) / len(rows)
            total[name[0]] = total[name[0]] + size if name[0] in total else size
    inputs = total["B"].sum(axis=1) if "B" in total else None
    return total["A"], total.get("E"), total["M"].sum(axis=0), inputs


def scaled(A, left, right):
    return None if A is None else sp.diags_array(left) @ sp.csr_array(A) @ sp.diags_array(right)


def after_change(model, left, right, discrete=False):
    """The net factors, after a change of units and balancing."""
    A, E, outputs, inputs = model
    inputs = None if inputs is None else inputs * left
    found = balance(
        scaled(A, left, right), scaled(E, left, right), outputs * right, inputs, discrete=discrete
    )
    return left * found[0], right * found[1]


def span(values):
    return values.max() / values.min()


def grid(side, *directions):
    first, second = (band(side, dict(zip((-1, 0, 1), d, strict=True))) for d in directions)
    return sp.kron(first, sp.eye_array(side)) + sp.kron(sp.eye_array(side), second)


@pytest.mark.parametrize("name", PAPER)
@pytest.mark.parametrize("n", [12, 300])
def test_the_papers_problems(name, n):
    model, discrete = sizes(getattr(paper_problems, name)(n)), "discrete" in name
    assert balance(*model, discrete=discrete) is None
    for change in CHANGES.values():
        left, right = after_change(model, 1 / change(n), change(n), discrete)
        assert span(left) < 10
        np.testing.assert_allclose(left * right, 1)


@pytest.mark.parametrize(
    ("name", "size"),
    [("rod", {}), ("plume", {"side": 20}), ("random_field", {"side": 12}), ("dampers", {})],
)
def test_field_problems(name, size):
    model = sizes(field_problems.build(getattr(field_problems, name)(**size)))
    assert balance(*model) is None
    T = CHANGES["random"](len(model[2]))
    assert span(after_change(model, 1 / T, T)[0]) < 100


@pytest.mark.parametrize("powers", [(-1, 1), (1, 1), (1, 0), (0, 1)])
@pytest.mark.parametrize("change", CHANGES)
def test_a_finite_element_pencil_is_symmetric_again(data, powers, change):
    model = sizes(reference_models.rail(data, riccati=True))
    assert balance(*model) is None
    left, right = after_change(model, *(CHANGES[change](371) ** power for power in powers))
    assert max(span(left), span(right)) < 3
    assert Pencil(scaled(model[0], left, right), scaled(model[1], left, right)).symmetric


def test_a_graded_mesh_is_not_a_change_of_units(data):
    assert balance(*sizes(reference_models.thermal(data))) is None


CONVECTION = {
    "central": band(300, {-1: 1.5, 0: 2, 1: 0.5}),
    "short": band(6, {-1: 3, 0: 4, 1: 1}),
    "upwind": band(100, {-1: 101, 0: 102, 1: 1}),
    "one way, with loss": band(100, {0: 5, 1: 0.3}),
    "plane": grid(30, (1.5, 2, 0.5), (0.8, 2, 1.2)),
    "plane, one way": grid(30, (0, 1, 1), (0, 1, 1)),
}


@pytest.mark.parametrize("name", CONVECTION)
def test_convection_is_not_a_change_of_units(name):
    n = (A := CONVECTION[name]).shape[0]
    for outputs in (np.eye(n)[n // 3], np.ones(n)):
        assert balance(A, None, outputs) is None
        if "one way" not in name or outputs.all():
            T = CHANGES["random"](n)
            assert span(after_change((A, None, outputs, None), 1 / T, T)[0]) < 30


def companion(w, n):
    A = np.eye(n, k=-1)
    A[:, -1] = -np.poly(np.full(n, -w))[:0:-1]
    return A, np.eye(n)[-1]


@pytest.mark.parametrize(
    ("A", "outputs", "discrete"),
    [
        (*companion(300, 4), False),
        (*companion(1e-3, 5), False),
        ([[-1e16, 1e16], [0, -1]], [1, 0], False),
        (np.diag([-1, -2, -3]), [1e-6, 1, 1e6], False),
        ([[-1, 1e-7, 0], [0, -2, 1e5], [0, 0, -1]], [1, 0, 0], False),
        ([[-1, 1e-6], [1e-20, -1]], [1, 0], False),
        ([[0, 1], [-1e12, -1e5]], [1, 0], False),
        ([[1e-12, 1e-5, 0], [0, 0, 1e-5], [0, 0, 0.5]], [1, 0, 0], True),
    ],
)
def test_the_solution_is_level(A, outputs, discrete):
    A, outputs = np.array(A, dtype=float), np.array(outputs, dtype=float)
    X = exact.lyapunov(A, np.outer(outputs, outputs), None, discrete)
    left, _ = balance(A, None, outputs, discrete=discrete)
    assert span(X.diagonal()) > 1e10
    assert span(np.sqrt(X.diagonal()) / left) < 30


def test_integrators_take_their_units_from_the_loop():
    left, _ = balance(np.eye(2, k=1), None, np.array([1.0, 0]), np.array([0, 1e-12]))
    # X has the diagonal √2 (1/w, 1/w³) for the closed loop's rate w = 1e-6.
    assert 1e6 / 3 < left[1] / left[0] < 3e6


def test_a_mass_matrix_without_a_diagonal():
    A, E = np.array([[0.0, 2, 1], [1, 1, 3], [2, 1, 0]]), np.eye(3)[[1, 2, 0]]
    assert balance(A, E, np.ones(3)) is None
    left, right = after_change(
        (A, E, np.ones(3), None), np.array([1e9, 1, 1e-4]), np.array([1, 1e7, 1e-3])
    )
    assert max(span(left), span(right)) < 4


@pytest.mark.parametrize(
    "model",
    [
        (np.zeros((3, 3)), None, np.zeros(3)),
        (np.ones((1, 1)), None, np.ones(1)),
        (np.eye(2), np.diag([1.0, 0]), np.array([1, 1e9])),
        (np.array([[np.inf, 1], [1e9, 1]]), None, np.ones(2)),
    ],
)
def test_nothing_to_go_by(model):
    assert balance(*model) is None


def test_a_long_chain_costs_no_sweep_for_each_state():
    n = 100_000
    T = CHANGES["random"](n)
    model = band(n, {-1: 1, 0: 2, 1: 1}), None, np.eye(1, n)[0], None
    assert span(after_change(model, 1 / T, T)[0]) < 1 + 1e-9


@pytest.mark.parametrize("seed", range(5))
def test_longest_paths(seed):
    rng = np.random.default_rng(seed)
    tails, heads = rng.permutation(30)[np.array(np.nonzero(np.triu(rng.random((30, 30)) < 0.1, 1)))]
    gains, seeds = (
        rng.normal(0, 5, len(tails)),
        np.where(rng.random(30) < 0.3, rng.normal(size=30), -np.inf),
    )
    expected = seeds.copy()
    for _ in range(30):
        np.maximum.at(expected, heads, expected[tails] + gains)
    np.testing.assert_allclose(longest_paths(tails, heads, gains, seeds), expected, atol=1e-10)


def test_a_full_matrix_is_balanced_only_if_it_needs_it():
    rng = np.random.default_rng(0)
    A, units = rng.standard_normal((80, 80)) - 12 * np.eye(80), np.ones(80)
    assert balance(A, None, np.ones(80)) is None
    units[:3] = 1e6
    left, _ = balance(A * np.outer(units, 1 / units), None, 1 / units)
    assert np.ptp(np.log10(left * units)) < 1
