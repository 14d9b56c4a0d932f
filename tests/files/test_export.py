import csv
import importlib.util
import warnings

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from xarray.backends.file_manager import FILE_CACHE

from opinf_dask.errors import InputError, StoreError
from opinf_dask.files import export as module
from opinf_dask.files.export import export
from opinf_dask.files.tables import read_points


@pytest.fixture
def sweep():
    rng = np.random.default_rng(0)
    flags = {"flag_masks": np.uint8([1, 2, 4]), "flag_meanings": "outside stalled singular"}
    return xr.Dataset(
        {
            "trace": (("k", "mu"), rng.normal(size=(5, 3))),
            "coefficients": (("mu", "k", "mode"), rng.normal(size=(3, 5, 2))),
            "status": (("mu", "k"), rng.integers(0, 8, (3, 5), np.uint8), flags),
        },
        coords={"mu": rng.random(3), "k": rng.random(5)},
        attrs={"model": {"rank": 2}, "complete": True},
    )


def table(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file, delimiter="\t" if path.suffix == ".tsv" else ","))


@pytest.mark.parametrize("cells", [1, 20, 70, 10**6])
@pytest.mark.parametrize("name", ["a.csv", "a.tsv"])
def test_a_grid_is_exact_for_any_block_size(tmp_path, monkeypatch, sweep, cells, name):
    monkeypatch.setattr(module, "_COMPUTED_CELLS", cells)
    header, *rows = table(export(sweep.chunk(mu=2, k=3), tmp_path / name))
    assert header == ["mu", "k", "trace", "coefficients[0]", "coefficients[1]", "status"]
    points = [sweep.isel(mu=i, k=j) for i in range(3) for j in range(5)]
    expected = [[p.mu, p.k, p.trace, *p.coefficients, p.status] for p in points]
    np.testing.assert_array_equal(np.array(rows, float), np.array(expected, float))


def test_scattered_points_can_be_read_back(tmp_path, sweep):
    scattered = sweep.stack(sample=["mu", "k"])
    path = export(scattered, tmp_path / "new folder" / "a.csv")
    assert table(path)[0][:2] == ["mu", "k"]
    for name, column in read_points(path, ["mu", "k", "trace"]).items():
        np.testing.assert_array_equal(column, scattered[name])


def test_statistics_and_formulas(tmp_path):
    statistics = xr.Dataset(
        {"=μ": ("statistic", [-1.5, np.nan]), "z": ("statistic", [1j, 2])},
        coords={"statistic": ["mean", "@SUM(1,2)"]},
    )
    assert table(export(statistics, tmp_path / "a.csv")) == [
        ["statistic", "'=μ", "z_real", "z_imag"],
        ["mean", "-1.5", "0.0", "1.0"],
        ["'@SUM(1,2)", "nan", "2.0", "0.0"],
    ]


def test_a_single_point(tmp_path, sweep):
    point = sweep.trace.isel(mu=0, k=1)
    values = [repr(float(value)) for value in (point.mu, point.k, point)]
    assert table(export(point, tmp_path / "a.csv")) == [["mu", "k", "trace"], values]


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf", "scipy"])
def test_netcdf_round_trip_on_a_cluster(tmp_path, monkeypatch, sweep, engine):
    if not importlib.util.find_spec(engine.replace("netcdf4", "netCDF4")):
        pytest.skip(f"{engine} is not installed")
    monkeypatch.setattr(module, "_netcdf_engine", lambda: engine)
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None):
        export(sweep.chunk(mu=2), tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc", engine=engine) as saved:
        xr.testing.assert_equal(saved, sweep)
        assert saved.status.flag_masks.tolist() == [1, 2, 4]
        assert saved.attrs["model"] == '{"rank": 2}'
    assert sweep.attrs["model"] == {"rank": 2}


@pytest.mark.parametrize("name", ["a.csv", "a.nc"])
def test_an_existing_file_is_replaced_only_on_request_and_success(tmp_path, sweep, name):
    path = tmp_path / name
    path.write_text("old")
    with pytest.raises(InputError, match="overwrite=True"):
        export(sweep, path)
    failing = da.zeros(3).map_blocks(lambda block: 1 / 0, meta=np.zeros(0))
    with pytest.raises(ZeroDivisionError):
        export(sweep.assign(bad=("mu", failing)), path, overwrite=True)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]
    assert export(sweep, path, overwrite=True).stat().st_size > 100


def test_refusals(tmp_path, sweep):
    with pytest.raises(InputError, match=r"\.csv, \.tsv or \.nc"):
        export(sweep, tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="columns"):
        export(sweep.assign(X=(("i", "j"), da.zeros((4000, 4000)))), tmp_path / "a.csv")
    (tmp_path / "file").touch()
    with pytest.raises(StoreError, match="Could not write"):
        export(sweep, tmp_path / "file" / "a.csv")


def test_netcdf_of_stored_and_computed_data_is_closed_and_draws_no_warning(tmp_path, sweep):
    pytest.importorskip("netCDF4")
    sweep[["trace"]].to_zarr(tmp_path / "a.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "a.zarr", consolidated=False)
    before = set(FILE_CACHE)
    with (
        Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None),
        warnings.catch_warnings(action="error", category=UserWarning),
    ):
        paths = export(stored, tmp_path / "a.nc"), export(sweep, tmp_path / "b.nc")
        assert set(FILE_CACHE) <= before
    for path in paths:
        xr.testing.assert_equal(xr.load_dataset(path).trace, sweep.trace)


def test_a_table_of_statistics_has_a_row_for_each(tmp_path):
    statistics = xr.Dataset(
        {"y": ("statistic", [1.5, 0.5]), "y_histogram": ("bin", [3, 4, 5]), "failed": 0},
        {"statistic": ["mean", "std"], "y_bin": ("bin", [1.0, 1.5, 2.0])},
    )
    assert table(export(statistics, tmp_path / "a.csv")) == [
        ["statistic", "y", "failed"],
        ["mean", "1.5", "0"],
        ["std", "0.5", "0"],
    ]
