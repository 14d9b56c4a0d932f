import pickle
import shutil
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import opinf_dask as od
from opinf_dask.outputs import Matrix, Quadratic, Trace
from tests.support import DAMAGES, case, contents, model

GRID = od.grid(a=np.linspace(0.5, 2, 9), b=np.linspace(0.2, 1, 7))
OUTPUTS = {"trace": Trace(units="J")}
BIG = od.grid(b=np.linspace(0.2, 1, 500), a=np.linspace(0.5, 2, 1100))


def refuse(*_, **__):
    raise AssertionError("computed too early")


@pytest.mark.parametrize("kind", ["lyapunov", "riccati"])
def test_every_block_lands_where_it_belongs(kind):
    found = od.sweep(model(kind), BIG, OUTPUTS)
    assert found.trace.dims == ("b", "a")
    assert found.trace.data.npartitions > 1
    found = found.compute()
    for i, j in [(0, 0), (499, 3), (17, 1099), (400, 700)]:
        at = found.isel(b=i, a=j)
        X = model(kind).predict(a=at.a.item(), b=at.b.item())
        assert np.allclose(
            [at.trace, at.error_estimate, at.residual],
            [X.trace(), X.error_estimate, X.residual],
            rtol=1e-7,
        )
    assert not found.status.any()


def test_a_billion_points_are_lazy_and_a_selection_computes_its_chunk_alone():
    seen, fitted = [], model("lyapunov")
    axes = od.grid(a=np.linspace(0.5, 2, 10**5), b=np.linspace(0.2, 1, 10**4))
    with dask.config.set(scheduler=refuse):
        found = od.sweep(fitted, axes, {"trace": Trace(), "X": Matrix()})
        chosen = found.trace.sel(a=1, b=0.5, method="nearest")
    with dask.callbacks.Callback(pretask=lambda key, *_: seen.append(key)):
        value = chosen.compute()
    assert len(seen) < 8
    assert value == pytest.approx(
        case("lyapunov").truth(value.a.item(), value.b.item()).trace(), 1e-4
    )


@pytest.mark.parametrize("stored", [False, True])
def test_lazy_points_with_dimensions_of_their_own(tmp_path, stored):
    a = da.linspace(0.5, 2, 12, chunks=5).reshape(3, 4)
    points = xr.Dataset(
        {"a": (("x", "y"), a), "b": ("y", [0.2, 0.4, 0.6, 0.8])}, {"x": list("pqr")}
    )
    found = od.sweep(model("lyapunov"), points, OUTPUTS, tmp_path / "r" if stored else None)
    assert found.trace.sel(x="r")[3] == pytest.approx(model("lyapunov").predict(a=2, b=0.8).trace())
    assert np.array_equal(found.a.values, a.compute())


@pytest.mark.parametrize("kind", ["lyapunov", "riccati"])
def test_a_bad_point_is_flagged_and_spares_its_neighbours(kind):
    points = xr.Dataset({"a": ("sample", [1, 3, np.nan, 1.5]), "b": 0.5})
    found = od.sweep(model(kind), points, [Trace(), od.outputs.Eigenvalues(1)]).compute()
    assert list(found.status) == [0, 1, 5, 0]
    for name in ("trace", "eigenvalues", "error_estimate", "residual"):
        assert list(np.isnan(found[name].values.ravel())) == [False, False, True, False]
    meanings = dict(zip(found.status.flag_masks, found.status.flag_meanings.split(), strict=True))
    assert (meanings[1], meanings[4]) == ("outside_trained_domain", "singular")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("stored", [False, True])
def test_datasets_feel_native(tmp_path, stored):
    points = GRID.assign_coords(a=GRID.a.assign_attrs(units="m"))
    found = od.sweep(model("coupled"), points, OUTPUTS, tmp_path / "r" if stored else None)
    assert (found.trace.units, found.a.units, found.attrs["rank"]) == ("J", "m", 8)
    found.to_netcdf(tmp_path / "r.nc", engine="h5netcdf")
    found.to_zarr(tmp_path / "copy")
    for copy in (xr.load_dataset(tmp_path / "r.nc"), xr.open_zarr(tmp_path / "copy")):
        xr.testing.assert_equal(copy, found)
    assert len(found[["trace"]].sel(equation=1).to_dataframe()) == 63


def test_a_stored_sweep_equals_the_lazy_one_and_opens_in_plain_xarray(tmp_path):
    points = case("lyapunov").problem.parameters.sample(50)
    days = np.datetime64("2020-01-01", "ns") + np.arange(50) * np.timedelta64(1, "D")
    points = points.assign_coords(day=("sample", days), odd=("sample", np.arange(50) % 2 == 1))
    stored = od.sweep(model("lyapunov"), points, OUTPUTS, tmp_path / "r")
    xr.testing.assert_identical(stored, od.sweep(model("lyapunov"), points, OUTPUTS))
    with warnings.catch_warnings(action="error"):
        xr.testing.assert_equal(xr.open_zarr(tmp_path / "r"), stored)


def test_an_interrupted_sweep_is_unfinished_and_resumes(tmp_path):
    calls, limit = [], [10000]

    def costly(X):
        calls.append(None)
        if len(calls) > limit[0]:
            raise RuntimeError("walltime")
        return X.point["a"]

    def run():
        with dask.config.set(num_workers=1):
            return od.sweep(
                model("lyapunov"), od.grid(a=np.linspace(1, 2, 8000), b=1), [costly], tmp_path / "r"
            )

    with pytest.raises(RuntimeError, match="walltime"):
        run()
    with pytest.raises(od.StoreError, match="unfinished"):
        od.open_results(tmp_path / "r")
    partial = xr.open_zarr(tmp_path / "r").compute()
    assert (partial.costly.isnull() == (partial.status == 8)).all()
    assert partial.costly.count() == 4000
    calls.clear()
    found = run()
    assert np.array_equal(found.costly, found.a)
    assert len(calls) < 2 * 4050  # once for the value, and once for its error


@pytest.mark.parametrize("damage", DAMAGES)
def test_damage_is_named_and_a_rerun_repairs_it(tmp_path, damage):
    points = case("lyapunov").problem.parameters.sample(50)
    before = od.sweep(model("lyapunov"), points, OUTPUTS, tmp_path / "r").compute()
    for name in ("trace", "a", "status", "mode"):
        damage(next((tmp_path / "r" / name).glob("c*")))
        with pytest.raises(od.StoreError, match=f"'{name}' in .* is damaged"):
            od.open_results(tmp_path / "r").compute()
        with warnings.catch_warnings(action="ignore"):
            assert od.sweep(model("lyapunov"), points, OUTPUTS, tmp_path / "r").identical(before)


@pytest.mark.parametrize("change", ["matrix", "points", "function", "output"])
def test_a_dataset_never_shows_the_sweep_that_replaced_it(tmp_path, change):
    def run(other):
        q, scale, factor = (2 if other == key else 1 for key in ("matrix", "function", "output"))
        problem = od.Lyapunov(lambda k: [[-scale * k]], Q=[[2 * q]], parameters={"k": (1, 4)})
        points = od.grid(k=[1, 4 if other == "points" else 2])
        outputs = {"y": Quadratic([factor])}
        return od.sweep(problem, points, outputs, tmp_path / "r", overwrite=True)

    first = run(None)
    run(None)
    assert first.y.values == pytest.approx([1, 0.5])
    second = run(change)
    assert second.y.values != pytest.approx([1, 0.5])
    with pytest.raises(od.StoreError, match="replaced by another sweep"):
        first.y.compute()


def test_results_in_an_archive_are_read_without_opening_it_again(tmp_path):
    problem = od.Lyapunov([["-k"]], Q=[[2]], parameters={"k": (1, 4)})
    od.sweep(problem, od.grid(k=[1, 2]), OUTPUTS, tmp_path / "r")
    archive = shutil.make_archive(tmp_path / "all", "zip", tmp_path, "r")
    found = od.open_results(f"zip://r::{archive}")
    shutil.move(archive, tmp_path / "moved.zip")
    assert found.trace.values == pytest.approx([1, 0.5])


def test_another_sweep_is_replaced_only_on_request(tmp_path):
    first = {"model": model("lyapunov"), "points": GRID, "outputs": Quadratic(np.ones(10))}
    od.sweep(**first, store=tmp_path / "r")
    before = contents(tmp_path / "r")
    for change in (
        {"model": model("lyapunov").truncate(7)},
        {"points": GRID.assign_coords(a=GRID.a * 0.999)},
        {"outputs": Quadratic(np.arange(10))},
    ):
        with pytest.raises(od.InputError, match="another sweep"):
            od.sweep(**first | change, store=tmp_path / "r")
    assert contents(tmp_path / "r") == before
    found = od.sweep(
        model("lyapunov"), GRID, OUTPUTS, tmp_path / "r", coefficients=False, overwrite=True
    )
    assert (
        set(found)
        == set(xr.open_zarr(tmp_path / "r"))
        == {"trace", "trace_error", "error_estimate", "residual", "status"}
    )


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (od.grid(a=[1]), "No value for the parameter 'b'"),
        (od.grid(a=[1], b=[1], c=[1, 2]), "not a parameter"),
        (np.ones((3, 2)), "must be an xarray Dataset"),
    ],
)
def test_bad_points(points, message):
    with pytest.raises(od.InputError, match=message):
        od.sweep(model("lyapunov"), points)


def test_a_stacked_grid_and_an_earlier_sweep_are_points():
    expected = od.sweep(model("lyapunov"), GRID, OUTPUTS).compute()
    stacked = od.sweep(model("lyapunov"), GRID.stack(point=("a", "b")), OUTPUTS)
    np.testing.assert_allclose(stacked.trace.unstack(), expected.trace)
    np.testing.assert_allclose(od.sweep(model("lyapunov"), expected, OUTPUTS).trace, expected.trace)


def test_a_lazy_column_of_unknown_length_is_refused():
    column = da.arange(5)
    with pytest.raises(od.InputError, match="compute_chunk_sizes"):
        od.points(a=column[column > 1], b=1)


def test_a_prediction_can_be_sent_to_another_process():
    X = model("lyapunov").predict(a=1, b=0.5)
    copy = pickle.loads(pickle.dumps(X))
    np.testing.assert_array_equal(copy, X)
    assert (copy.residual, copy.error_estimate) == (X.residual, X.error_estimate)
