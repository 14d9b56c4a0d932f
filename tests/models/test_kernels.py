"""Every back end against independent truth."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from opinf_dask.common.status import NOT_CONVERGED, SINGULAR
from opinf_dask.errors import InputError
from opinf_dask.models import kernels
from opinf_dask.models.kernels import batched

pytestmark = pytest.mark.filterwarnings("error")

EPS = np.finfo(float).eps


@pytest.fixture(params=["numpy", "numba"], autouse=True)
def backend(request, monkeypatch):
    if request.param == "numba":
        pytest.importorskip("numba")
    monkeypatch.setenv("OPINF_DASK_KERNEL", request.param)


@pytest.fixture(params=["together", "one by one"])
def solve(request):
    """Solve the linear or the quadratic equation, in one call or in one call a point."""

    def together(*arrays, **options):
        kernel = kernels.solve_linear if len(arrays) == 4 else kernels.solve_quadratic
        return kernel(*arrays, **options)

    def one_by_one(*arrays, **options):
        degrees = len(arrays) // 2
        operators, t, start = arrays[:degrees], arrays[degrees : 2 * degrees], arrays[2 * degrees :]
        results = [
            together(*operators, *(a[:, [n]] for a in t), *(x[[n]] for x in start), **options)
            for n in range(t[0].shape[1])
        ]
        return tuple(np.concatenate(parts) for parts in zip(*results, strict=True))

    return together if request.param == "together" else one_by_one


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def norms(rows):
    return np.linalg.norm(rows, axis=1)


def errors(x, truth):
    return norms(x - truth) / norms(truth)


def squares(x):
    return np.stack([x[:, a] * x[:, b] for a in range(x.shape[1]) for b in range(a + 1)], axis=1)


def orthogonal(rng, r):
    return np.linalg.qr(rng.normal(size=(r, r)))[0]


def linear_equation(rng, r, count, n0=2, n1=3):
    """Matrices with no structure, whose pivots differ from point to point."""
    return [rng.normal(size=s) for s in [(n0, r), (n1, r, r), (n0, count), (n1, count)]]


def quadratic_equation(rng, r, count, n2=2, condition=1.0):
    """An equation built around known roots, and those roots."""
    mixing = orthogonal(rng, r) * np.geomspace(1, 1 / condition, r) @ orthogonal(rng, r)
    L = mixing @ (np.eye(r) + rng.normal(size=(2, r, r)) / (8 * r**0.5))
    H = mixing @ rng.normal(size=(n2, r, r * (r + 1) // 2)) / (10 * r**0.5)
    t1, t2 = rng.uniform(1, 2, (2, count)), rng.uniform(-1, 1, (n2, count))
    roots = rng.normal(size=(count, r))
    roots /= norms(roots)[:, None]
    t0 = np.einsum("jn,jab,nb->an", t1, L, roots) + np.einsum(
        "jn,jab,nb->an", t2, H, squares(roots)
    )
    return [-np.eye(r), L, H, t0, t1, t2], roots


def scalar_equation(constant, linear, start):
    """``x² + linear x + constant = 0``."""
    t0, t1, x = np.atleast_2d(*np.broadcast_arrays(constant, linear, start))
    return np.ones((1, 1)), np.ones((1, 1, 1)), np.ones((1, 1, 1)), t0, t1, np.ones_like(t0), x.T


def test_products_are_ordered_by_their_larger_index(rng):
    assert_array_equal(kernels.products(np.array([2.0, 3, 5])), [4, 6, 9, 10, 15, 25])
    x = rng.normal(size=(2, 3, 6))
    assert_array_equal(kernels.products(x)[1], squares(x[1]))


@pytest.mark.parametrize("r", [1, 2, 3, 4, 5, 6, 7, 8, 9, 14, 20, 31, 32, 62])
def test_linear_solves_are_backward_stable(solve, rng, r):
    c, L, t0, t1 = linear_equation(rng, r, 43, n0=1 + r % 6, n1=1 + r % 5)
    x, status = solve(c, L, t0, t1)
    assert x.flags.c_contiguous
    assert status.dtype == np.uint8
    assert not status.any()
    A = np.einsum("jn,jab->nab", t1, L)
    residual = np.einsum("nab,nb->na", A, x) + t0.T @ c
    scale = np.linalg.norm(L, axis=(1, 2)) @ abs(t1) * norms(x) + norms(c) @ abs(t0)
    assert (norms(residual) < 4 * EPS * scale).all()


@pytest.mark.parametrize("diagonal", [0.0, 1e-18, 1e-6])
def test_each_point_gets_its_own_pivots(solve, rng, diagonal):
    r = 11
    L = np.array([np.roll(np.eye(r), k, axis=0) + diagonal * np.eye(r) for k in range(r)])
    c = rng.normal(size=(1, r))
    x, status = solve(c, L, np.ones((1, r)), np.eye(r))
    assert not status.any()
    assert_allclose(x, [scipy.linalg.solve(A, -c[0]) for A in L], rtol=1e-14)


@pytest.mark.parametrize("condition", [1e8, 1e11])
def test_ill_conditioned_systems_are_solved(solve, rng, condition):
    (c, L, _, t0, t1, _), roots = quadratic_equation(rng, 10, 20, n2=0, condition=condition)
    x, status = solve(c, L, t0, t1)
    assert not status.any()
    assert errors(x, roots).max() < 5 * EPS * condition


@pytest.mark.parametrize("r", [2, 7, 20])
@pytest.mark.parametrize("consistent", [False, True])
def test_numerically_singular_systems_are_refused(solve, rng, r, consistent):
    L = rng.normal(size=(16, r, r - 1)) @ rng.normal(size=(16, r - 1, r))
    c = L.sum(axis=2) if consistent else rng.normal(size=(16, r))
    x, status = solve(c, L, np.eye(16), np.eye(16))
    assert (status == SINGULAR).all()
    assert np.isnan(x).all()


def test_singularity_with_no_small_pivot_is_found(solve):
    L = np.eye(60) - np.triu(np.ones((60, 60)), 1)
    assert (solve(np.eye(60)[:1], L[None], np.ones((1, 2)), np.ones((1, 2)))[1] == SINGULAR).all()


def test_terms_that_cancel_to_rounding_are_singular(solve):
    L = np.array([0.1 + 0.2, 0.3])[:, None, None] * np.eye(3)
    _, status = solve(np.ones((1, 3)), L, np.ones((1, 2)), np.array([[1.0, 1], [-1, 1]]))
    assert_array_equal(status, [SINGULAR, 0])


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(("degree", "spoiled"), [(1, 2), (1, 3), (2, 3), (2, 4), (2, 5), (2, 6)])
def test_a_bad_number_spoils_only_its_own_point(solve, rng, degree, spoiled, bad):
    equation, roots = quadratic_equation(rng, 5, 27)
    arrays = linear_equation(rng, 5, 27) if degree == 1 else [*equation, 1.1 * roots]
    clean, _ = solve(*arrays)
    failed = np.isin(np.arange(27), [0, 11, 26])
    (arrays[spoiled].T if spoiled == 6 else arrays[spoiled])[1, failed] = bad
    x, status = solve(*arrays)
    assert_array_equal(status, SINGULAR * failed)
    assert np.isnan(x[failed]).all()
    assert errors(x[~failed], clean[~failed]).max() < 1e-14


def test_a_zero_matrix_fails_and_a_zero_right_hand_side_does_not(solve, rng):
    c, L, t0, t1 = linear_equation(rng, 6, 20)
    t1[:, 3] = t0[:, 4] = 0
    x, status = solve(c, L, t0, t1)
    assert_array_equal(status, SINGULAR * (np.arange(20) == 3))
    assert_array_equal(x[4], 0)


@pytest.mark.parametrize("whole", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_scale_does_not_matter(solve, rng, whole, unit):
    (c, L, H, t0, t1, t2), roots = quadratic_equation(rng, 6, 10)
    t1[:, 0] = t2[:, 0] = 0
    scaled = whole * c, whole / unit * L, whole / unit**2 * H
    x, status = solve(*scaled, t0, t1, t2, 1.3 * unit * roots)
    assert_array_equal(status, [SINGULAR] + 9 * [0])
    assert errors(x / unit, roots)[1:].max() < 1e-14
    x, status = solve(*scaled[:2], t0, t1)
    assert_array_equal(status, [SINGULAR] + 9 * [0])
    assert errors(x / unit, solve(c, L, t0, t1)[0])[1:].max() < 1e-14


@pytest.mark.parametrize(("r", "n2"), [(1, 1), (3, 0), (4, 3), (6, 1), (11, 2), (32, 1)])
@pytest.mark.parametrize("offset", [0, 1e-5, 0.05, None])
def test_newton_finds_the_root_to_rounding(solve, rng, r, n2, offset):
    equation, roots = quadratic_equation(rng, r, 19, n2)
    start = 0 * roots if offset is None else roots * (1 + offset * rng.normal(size=roots.shape))
    before = start.copy()
    x, status = solve(*equation, start)
    assert not status.any()
    assert errors(x, roots).max() < 1e-14
    assert_array_equal(start, before)


def test_newton_converges_on_ill_conditioned_equations(solve, rng):
    equation, roots = quadratic_equation(rng, 8, 40, condition=1e8)
    x, status = solve(*equation, 1.05 * roots)
    assert not status.any()
    assert errors(x, roots).max() < 1e-7


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_newton_meets_its_tolerance(solve, rng, rtol):
    equation, roots = quadratic_equation(rng, 6, 60)
    start = roots + np.geomspace(1e-7, 0.3, 60)[:, None] * rng.normal(size=roots.shape)
    x, status = solve(*equation, start, rtol=rtol)
    assert not status.any()
    assert errors(x, roots).max() < rtol


def test_a_close_start_needs_one_step_and_a_far_one_reports_running_out(solve, rng):
    equation, roots = quadratic_equation(rng, 6, 2)
    x, status = solve(*equation, roots * [[1 + 1e-5], [1.5]], rtol=1e-10, max_steps=1)
    assert_array_equal(status, [0, NOT_CONVERGED])
    assert errors(x, roots)[0] < 1e-10
    assert np.isnan(x[1]).all()


def test_the_start_decides_the_root_even_next_to_a_fold(solve):

    start = np.array([1e-3, -1e-3, 1.0, -50, 1e-9])
    x, status = solve(*scalar_equation(-4.0, 0.0, start))
    assert not status.any()
    assert_allclose(x[:, 0], 2 * np.sign(start), rtol=1e-14)


def test_roots_that_are_missing_double_or_zero(solve):
    constant, linear = [1.0, 1e-10, 1, 0, 0, -1], [0.0, 0, -2, 1, 1, 0]
    x, status = solve(*scalar_equation(constant, linear, [0.7, 0.7, 3, 0.3, 0, 0]))
    assert_array_equal(status, [NOT_CONVERGED, NOT_CONVERGED, 0, 0, 0, SINGULAR])
    assert np.isnan(x[status != 0]).all()
    assert abs(x[2, 0] - 1) < 1e-7
    assert abs(x[3:5]).max() < 1e-16


def test_whatever_newton_accepts_is_a_root(solve, rng):
    c, L, t0, t1 = linear_equation(rng, 3, 150)
    H, t2 = rng.normal(size=(1, 3, 6)), rng.normal(size=(1, 150))
    x, status = solve(c, L, H, t0, t1, t2, rng.normal(size=(150, 3)))
    assert set(status) == {0, NOT_CONVERGED}
    f = t0.T @ c + np.einsum("jn,jab,nb->na", t1, L, x) + t2.T * (squares(x) @ H[0].T)
    assert (norms(f) / (1 + norms(x)) ** 2)[status == 0].max() < 1e-14


def test_the_same_roots_are_found_from_far_away(solve, rng, monkeypatch):
    (c, L, H, *t), roots = quadratic_equation(rng, 4, 60)
    arrays = c, L, 8 * H, *t, 0 * roots
    x, status = solve(*arrays)
    monkeypatch.setenv("OPINF_DASK_KERNEL", "numpy")
    expected, expected_status = kernels.solve_quadratic(*arrays)
    assert_array_equal(status, expected_status)
    assert 30 < np.count_nonzero(status == 0) < 60
    assert_allclose(x, expected, atol=1e-12)


def test_results_do_not_depend_on_the_batch(rng, monkeypatch):
    (c, L, H, t0, t1, t2), roots = quadratic_equation(rng, 7, 101)
    F, anchors = np.triu(rng.normal(size=(20, 77))), rng.normal(size=(9, 7))

    def run(n):
        t, x = (t0[:, n], t1[:, n], t2[:, n]), roots[n]
        return np.column_stack(
            [
                kernels.solve_linear(c, L, *t[:2])[0],
                kernels.solve_quadratic(c, L, H, *t, 1.2 * x)[0],
                kernels.feature_norms(F, *t, x),
                kernels.relative_distance(x[:, :3], x),
                kernels.nearest(t[0], anchors),
            ]
        )

    whole = run(slice(None))
    monkeypatch.setattr(batched, "WORKSPACE", 1)
    for part in slice(0), slice(3, 5), slice(None, None, -2), rng.permutation(101):
        assert_allclose(run(part), whole[part], rtol=1e-14, atol=1e-14)


@pytest.mark.parametrize(
    ("r", "n2", "rows"), [(1, 0, 5), (8, 0, 26), (14, 0, 9), (6, 2, 62), (25, 1, 48), (25, 1, 402)]
)
@pytest.mark.parametrize("shape", [np.triu, np.asarray])
def test_feature_norms(rng, r, n2, rows, shape):
    t0, t1, t2 = (rng.normal(size=(n, 21)) for n in (2, 3, n2))
    x = rng.normal(size=(21, r))
    x[4, 0] = np.nan
    f = np.vstack([t0, *(t * x.T for t in t1), *(t * squares(x).T for t in t2)])
    F = shape(rng.normal(size=(rows, len(f))))
    assert_allclose(kernels.feature_norms(F, t0, t1, t2, x), norms((F @ f).T), rtol=1e-13)


def test_feature_norms_resolve_a_tiny_residual(rng):
    x = 1 + 1e-14 * rng.normal(size=(20, 1))
    t = np.ones((1, 20))
    result = kernels.feature_norms(np.array([[1.0, -1.0]]), t, t, t[:0], x)
    assert_allclose(result, abs(1 - x[:, 0]), rtol=1e-15)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_relative_distance(rng, scale):
    x, y = rng.normal(size=(13, 3)), rng.normal(size=(13, 7))
    expected = errors(np.pad(x, [(0, 0), (0, 4)]), y)
    x[0], y[:2], x[2, 1], y[3, 6] = 0, 0, np.nan, np.nan
    expected[:4] = 0, np.inf, np.nan, np.nan
    assert_allclose(kernels.relative_distance(scale * x, scale * y), expected, rtol=1e-14)


@pytest.mark.parametrize(("d", "k"), [(1, 1), (1, 10), (3, 50), (8, 500)])
def test_nearest(rng, d, k):
    # Far from the origin, where expanding the squares would lose the distances.
    points, anchors = 1e8 + rng.normal(size=(d, 77)), 1e8 + rng.normal(size=(k, d))
    expected = cdist(points.T, anchors).argmin(axis=1)
    points[0, :2], expected[:2] = [np.nan, np.inf], 0
    index = kernels.nearest(points, np.vstack([anchors, anchors]))
    assert index.dtype == np.intp
    assert_array_equal(index, expected)


def test_read_only_broadcast_and_integer_coefficients(rng):
    c, L, _, t1 = linear_equation(rng, 4, 10)
    x, _ = kernels.solve_linear(c, L, np.broadcast_to(1, (2, 10)), np.asfortranarray(t1))
    assert errors(x, kernels.solve_linear(c, L, np.ones((2, 10)), t1)[0]).max() < 1e-13


def test_mismatched_shapes_are_refused(rng):
    (c, L, H, t0, t1, t2), x = quadratic_equation(rng, 4, 10)
    for kernel, *arrays in [
        (kernels.solve_linear, c, L, t0, t1[:, :9]),
        (kernels.solve_quadratic, c, L, H, t0, t1, t2, x[:, :3]),
        (kernels.feature_norms, np.eye(31), t0, t1, t2, x),
        (kernels.relative_distance, x, x[:, :3]),
        (kernels.nearest, t0, x[:, :3]),
        (kernels.nearest, t0, x[:0]),
    ]:
        with pytest.raises(InputError, match="shapes"):
            kernel(*arrays)


@pytest.mark.parametrize("r", [1, 3, 6])
def test_a_root_of_the_other_orientation_is_rejected(solve, rng, r):
    c, L, t0, t1 = linear_equation(rng, r, 40)
    H, t2 = np.zeros((1, r, r * (r + 1) // 2)), np.ones((1, 40))
    signs = np.sign(np.linalg.det(np.tensordot(t1.T, L, 1)))
    for orientation in 1, -1:
        x, status = solve(c, L, H, t0, t1, t2, np.zeros((40, r)), orientation=orientation)
        assert_array_equal(status, np.where(signs == orientation, 0, NOT_CONVERGED))
        assert_array_equal(np.isnan(x[:, 0]), signs != orientation)
