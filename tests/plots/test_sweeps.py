import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import opinf_dask as od
from opinf_dask import plots
from opinf_dask.plots import thinning
from tests.plots.plotted import drawn, exact, legend, line, model

OUTSIDE = "outside the trained domain"
TRACE = {"trace": od.outputs.Trace(units="$", long_name="cost in $^")}
traces = np.vectorize(lambda k, v: np.trace(exact(k, v)))


def sweep(points, outputs=TRACE, **options):
    return od.sweep(model(), points, outputs, **options)


def test_a_curve_cuts_a_grid_where_asked():
    k = np.array([4, 0.6, 2, 1])
    ax = drawn(plots.response_curve, sweep(od.grid(k=k, v=[0, 0.3, 1])), "trace", at={"v": 0.9})
    np.testing.assert_allclose(ax.lines[0].get_data(), [sorted(k), traces(sorted(k), 1)], rtol=2e-3)
    assert (ax.get_title(), ax.get_xscale()) == ("v = 1", "log")
    assert ax.get_ylabel() == r"cost in \$^ [\$]"
    assert legend(ax) == []


def test_a_curve_has_a_line_per_component():
    v = [0.1, 0.5, 0.9]
    results = sweep(od.grid(k=2, v=v), {"e": od.outputs.Eigenvalues(2)})
    ax = drawn(plots.response_curve, results, "e")
    second = [np.linalg.eigvalsh(exact(2, value))[-2] for value in v]
    np.testing.assert_allclose(line(ax, "e[1]")[1], second, rtol=2e-3)
    assert (ax.get_title(), ax.get_xscale()) == ("k = 2", "linear")


def test_a_curve_marks_failed_and_outside_points():
    results = sweep(od.grid(k=[0, 1, 2, 4, 6, 8], v=0))  # at k = 0 the equation is singular
    ax = drawn(plots.response_curve, results, "trace")
    assert line(ax, "failed")[0].tolist() == [0]
    spans = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in ax.patches]
    assert spans == [(0, 0.5), (5, 8)]
    assert legend(ax) == [OUTSIDE, "failed"]


def test_a_map_puts_each_value_in_its_cell():
    k, v = np.array([4, 1, 0.25]), np.array([0.0, 0.2, 0.6, 1.0])
    ax = drawn(plots.response_map, sweep(od.grid(v=v, k=k)), "trace")
    image, veil = ax.collections
    np.testing.assert_allclose(image.get_array()[:, 1:], traces([1, 4], v[:, None]), rtol=5e-3)
    np.testing.assert_allclose(image.get_coordinates()[0, :, 0], [0.25, 0.5, 2, 4])
    np.testing.assert_allclose(image.get_coordinates()[:, 0, 1], [0, 0.1, 0.4, 0.8, 1])
    assert (~veil.get_array().mask).tolist() == [[True, False, False]] * 4
    assert legend(ax) == [OUTSIDE]


def test_scattered_points_are_dots():
    k, v = np.array([1, 3, 0, 7, 2]), np.array([0.1, 0.9, 0, 0.5, 0.4])
    results = sweep(od.points(k=k, v=v))
    ax = drawn(plots.response_map, results, "trace", "v", "k")
    dots, rings = ax.collections
    good = [0, 1, 4]
    np.testing.assert_array_equal(dots.get_offsets()[good], np.c_[v, k][good])
    np.testing.assert_allclose(dots.get_array()[good], traces(k[good], v[good]), rtol=2e-3)
    assert rings.get_offsets().tolist() == [[0, 0], [0.5, 7]]
    assert np.ravel(line(ax, "failed")).tolist() == [0, 0]
    ax = drawn(plots.response_curve, results, "error_estimate", "v")
    assert (ax.lines[0].get_linestyle(), ax.get_title()) == ("None", "also varying: k")
    assert ax.get_yscale() == "log"


def test_a_sweep_in_which_everything_failed_is_still_drawn():
    results = sweep(od.grid(k=[1, 2], v=[0, 1])).compute()
    results["error_estimate"][:], results["status"][:] = np.nan, 4
    assert len(line(drawn(plots.response_map, results, "error_estimate"), "failed")[0]) == 4
    assert len(line(drawn(plots.response_curve, results, "error_estimate"), "failed")[0]) == 2


def test_a_huge_lazy_grid_is_thinned_before_it_is_solved():
    results = sweep(od.grid(k=np.geomspace(0.5, 5, 30_000), v=np.linspace(0, 1, 30_000)))
    tasks = []
    with Callback(pretask=lambda key, *_: tasks.append(key)):
        ax = drawn(plots.response_map, results, "trace")
    assert 0 < len(tasks) < 20 < results.trace.data.npartitions
    assert ax.get_title() == "subsample: 160,000 of 900,000,000 points"
    k, v = np.geomspace(0.5, 5, 400)[::133], np.linspace(0, 1, 400)[::133, None]
    np.testing.assert_allclose(ax.collections[0].get_array()[::133, ::133], traces(k, v), rtol=0.02)


def test_a_lazy_sweep_that_was_changed_is_shown_as_changed():
    v = np.linspace(0, 1, 2**20 + 1)
    results = sweep(od.grid(k=2, v=v))
    x, y = (
        drawn(plots.response_curve, results.assign_coords(v=100 * v), "trace").lines[0].get_data()
    )
    np.testing.assert_allclose(y[::2000], traces(2, x[::2000] / 100), rtol=2e-3)
    results["trace"] = results.trace.clip(max=traces(2, 0.1).item())
    _, y = drawn(plots.response_curve, results, "trace").lines[0].get_data()
    assert y.max() == traces(2, 0.1)


def test_a_stored_sweep_is_thinned_evenly_along_a_log_axis(tmp_path):
    results = sweep(od.grid(k=np.linspace(0.5, 5, 10**5), v=0.5), store=tmp_path / "r.zarr")
    k, y = drawn(plots.response_curve, results, "trace").lines[0].get_data()
    np.testing.assert_allclose(k, np.geomspace(0.5, 5, 10_000), rtol=1e-4)
    np.testing.assert_allclose(y[1000::2000], traces(k[1000::2000], 0.5), rtol=2e-3)


def test_thinning_a_sobol_sequence_keeps_its_spread():
    unit = stats.qmc.Sobol(2, rng=0).random(2**14 * 4)[: 16 * 4000]
    ax = drawn(plots.response_map, sweep(od.points(k=1 + unit[:, 0], v=unit[:, 1])), "trace")
    counts = np.histogram2d(*np.array(ax.collections[0].get_offsets()).T, 4, [(1, 2), (0, 1)])[0]
    assert counts.sum() == 4000
    assert counts.min() > 190


@pytest.mark.parametrize("shape", [(10**9,), (10**5, 10**5)])
def test_few_chunks_of_a_huge_array_are_read(shape):
    read = set()

    def chunk(block_id=None):
        read.add(block_id)
        return np.broadcast_to(1.0, side)

    side = (250_000,) if len(shape) == 1 else (1000, 1000)
    chunks = da.core.normalize_chunks(side, shape)
    data = da.map_blocks(chunk, chunks=chunks, meta=np.empty((0,) * len(shape)))
    dims = ("sample",) if len(shape) == 1 else ("a", "b")
    coords = {} if len(shape) == 1 else dict.fromkeys(dims, np.arange(10.0**5))
    part = thinning.thin(xr.Dataset({"y": (dims, data)}, coords), ["y"], {}, 4000)
    assert part.y.size > 100
    assert 50 < len(read) <= 2**30 / (8 * np.prod(side))


@settings(max_examples=25)
@given(st.lists(st.integers(1, 40), min_size=1, max_size=3), st.integers(1, 9), st.integers(8, 99))
def test_thinning_keeps_values_with_their_points(shape, chunk, points):
    rng = np.random.default_rng(chunk)
    axes = {f"p{i}": rng.permutation(size) + 1.0 for i, size in enumerate(shape)}
    grid = od.grid(**axes)
    full = xr.Dataset({"y": sum(100**i * grid[name] for i, name in enumerate(axes))}).chunk(chunk)
    part = thinning.thin(full, ["y"], {}, points)
    assert part.y.size <= 2 * points
    np.testing.assert_array_equal(part.y, sum(100**i * part[name] for i, name in enumerate(axes)))
    for name, values in axes.items():
        assert (part[name].min(), part[name].max()) == (1, len(values))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: plots.response_curve(r.trace, "trace"), "not a DataArray"),
        (lambda r: plots.response_curve(r, "trase"), "Did you mean 'trace'"),
        (lambda r: plots.response_curve(r, "trace", "w"), "Use one of: k, v"),
        (lambda r: plots.response_curve(r, "trace", at={"v": 3}), "from 0 to 1"),
        (lambda r: plots.response_curve(r, "trace", at={"k": 1}), "Use one of: v"),
        (lambda r: plots.response_curve(r, "trace", at=0.5), "must map axes"),
        (lambda r: plots.response_map(r, "trace", "k", "k"), "two different"),
        (lambda r: plots.response_map(r.isel(v=0), "trace"), "Use response_curve"),
        (lambda r: plots.histogram(r, "trace"), "propagate"),
        (lambda r: plots.sobol_indices(r, "trace"), "sobol"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(od.InputError, match=message):
        call(sweep(od.grid(k=[1, 2], v=[0, 1])))
