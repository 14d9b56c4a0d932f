import csv
import importlib.util
import json
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from python_calamine import CalamineWorkbook
from xarray.backends.file_manager import FILE_CACHE

from opinf_dask.common.status import STATUS_ATTRS
from opinf_dask.errors import InputError, StoreError
from opinf_dask.files import export as module
from opinf_dask.files import table_export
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
    monkeypatch.setattr(table_export, "_COMPUTED_CELLS", cells)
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


def test_an_output_picked_from_a_sweep_keeps_its_columns(tmp_path, sweep):
    sweep.coefficients.attrs["ancillary_variables"] = "status"
    header, *rows = table(export(sweep[["coefficients"]], tmp_path / "a.csv"))
    assert header == ["mu", "k", "coefficients[0]", "coefficients[1]"]
    np.testing.assert_array_equal(
        np.array(rows, float)[:, 2:], sweep.coefficients.values.reshape(15, 2)
    )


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


def test_netcdf_lets_others_export_while_it_waits_for_the_cluster(tmp_path, sweep):
    def exporting(block):
        other = ThreadPoolExecutor(1)
        other.submit(export, sweep, tmp_path / "inner.nc").result(timeout=60)
        other.shutdown()
        return block

    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None):
        persisted = da.ones(3).persist().map_blocks(exporting, meta=np.zeros(0))
        export(xr.Dataset({"y": ("x", persisted)}), tmp_path / "outer.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "inner.nc"), sweep)
    assert xr.load_dataset(tmp_path / "outer.nc").y.values.tolist() == [1, 1, 1]


def test_netcdf_from_several_threads_leaves_the_choice_of_scheduler_alone(tmp_path, sweep):
    paths = [tmp_path / f"{i}.nc" for i in range(12)]
    with dask.config.set(scheduler="synchronous"), ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda path: export(sweep.chunk(mu=2), path), paths))
        assert dask.config.get("scheduler") == "synchronous"
    for path in paths:
        xr.testing.assert_equal(xr.load_dataset(path), sweep)


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.nc", "a.mat", "a.npz", "a.h"])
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
    with pytest.raises(InputError, match=r"\.csv, \.tsv, \.xlsx or \.nc"):
        export(sweep, tmp_path / "a.ods")
    with pytest.raises(InputError, match="a sheet holds 1,048,575"):
        export(xr.DataArray(da.zeros(2**20), dims="sample"), tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="columns"):
        export(sweep.assign(X=(("i", "j"), da.zeros((4000, 4000)))), tmp_path / "a.csv")
    (tmp_path / "file").touch()
    with pytest.raises(StoreError, match="Could not write"):
        export(sweep, tmp_path / "file" / "a.csv")


def test_netcdf_of_stored_and_computed_data_is_closed_and_draws_no_warning(tmp_path, sweep):
    pytest.importorskip("netCDF4")
    sweep[["trace"]].to_zarr(tmp_path / "a.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "a.zarr", consolidated=False).compute().chunk()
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


@pytest.fixture
def labeled():
    """A sweep with units, errors, poles and named states, whose second point is unstable."""
    gain = np.array([[[0.1 + 0.2, 1 / 3]], [[np.nan, np.nan]]])
    return xr.Dataset(
        {
            "K": (
                ("sample", "input", "state"),
                gain,
                {"units": "N", "ancillary_variables": "K_error"},
            ),
            "K_error": ("sample", [1e-9, np.inf], {"units": "N"}),
            "poles": (
                ("sample", "pole"),
                [[-1 + 2j], [np.nan]],
                {"units": "1/s", "long_name": "poles"},
            ),
            "status": ("sample", np.uint8([0, 16]), STATUS_ATTRS),
        },
        {
            "k": ("sample", [0.1 + 0.2, 2], {"units": "N/m"}),
            "input": ["force"],
            "state": ["θ", "=v"],
        },
    )


HEADER = ["k", "K[force,θ]", "K[force,=v]", "K_error", "poles_real[0]", "poles_imag[0]", "status"]


def test_a_csv_holds_plain_numbers_and_its_companion_the_rest(tmp_path, labeled):
    path = export(labeled.chunk(sample=1), tmp_path / "a.csv")
    frame = pd.read_csv(path)
    assert list(frame) == HEADER
    expected = [
        [0.1 + 0.2, 0.1 + 0.2, 1 / 3, 1e-9, -1, 2, 0],
        [2, np.nan, np.nan, np.inf, np.nan, np.nan, 16],
    ]
    np.testing.assert_allclose(frame.to_numpy(), expected, rtol=1e-15)
    columns = json.loads((tmp_path / "a.csv-metadata.json").read_bytes())["tableSchema"]["columns"]
    assert [column["titles"] for column in columns] == HEADER
    assert "16 unstable" in columns[6]["dc:description"]
    assert columns[5]["schema:unitText"] == "1/s"


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.xlsx"])
def test_values_and_units_are_read_back(tmp_path, labeled, name):
    path = export(labeled.isel(sample=[0]), tmp_path / name)
    points = read_points(path, ["k", "K[force,θ]", "poles_imag[0]", "status"])
    assert [(v.item(), v.attrs.get("units")) for v in points.values()] == [
        (0.1 + 0.2, "N/m"),
        (0.1 + 0.2, "N"),
        (2, "1/s"),
        (0, None),
    ]
    export(xr.Dataset({"k": ("sample", [5.0])}), path, overwrite=True)
    assert read_points(path).k.attrs == {}


def test_the_description_of_someone_else_is_kept(tmp_path, labeled):
    (tmp_path / "a.csv-metadata.json").write_text("{}")
    with pytest.raises(InputError, match=r"metadata\.json exists"):
        export(labeled, tmp_path / "a.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["{}"]


def test_a_workbook_keeps_text_as_text_and_explains_status(tmp_path, labeled):
    notes = ["=1+1", "<r>007</r>"]
    book = CalamineWorkbook.from_path(
        export(labeled.assign(note=("sample", notes)), tmp_path / "a.xlsx")
    )
    results, legend = (
        book.get_sheet_by_index(k, load_merged_cells=False).to_python() for k in range(2)
    )
    assert results[0][:2] == ["k [N/m]", "K[force,θ] [N]"]
    assert results[2] == [2, "", "", "inf", "", "", 16, notes[1]]
    assert results[1][7] == notes[0]
    assert "16 unstable" in {row[0]: row[2] for row in legend}["status"]


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_holds_labels_and_both_parts(tmp_path, monkeypatch, labeled, engine):
    monkeypatch.setattr(module, "_netcdf_engine", lambda: engine)
    saved = xr.load_dataset(export(labeled.chunk(sample=1), tmp_path / "a.nc"), engine=engine)
    assert saved.K.sel(input="force", state="θ")[0] == 0.1 + 0.2
    np.testing.assert_array_equal(saved.poles_real + 1j * saved.poles_imag, labeled.poles)
    assert saved.poles_imag.attrs == {"units": "1/s", "long_name": "poles, imaginary part"}


@pytest.mark.parametrize("prefix", ["", "file://", "memory://"])
@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".nc"])
def test_a_name_is_taken_literally(tmp_path, labeled, prefix, suffix):
    system, folder = fsspec.core.url_to_fs(f"{prefix}{tmp_path}")
    system.pipe_file(f"{folder}/t1{suffix}", b"mine")
    for name in ("t[1]", "t*", "t?"):
        target = f"{prefix}{tmp_path}/{name}{suffix}"
        assert str(export(labeled, target)) == target
        with pytest.raises(InputError, match="exists"):
            export(labeled, target)
        export(labeled, target, overwrite=True)
        assert system.size(f"{folder}/{name}{suffix}") > 100
    assert system.cat_file(f"{folder}/t1{suffix}") == b"mine"


def test_a_netcdf_writer_that_fails_on_import_is_passed_over(tmp_path, monkeypatch, sweep):
    (tmp_path / "netCDF4.py").write_text("raise OSError('libhdf5.so is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "netCDF4", raising=False)
    saved = xr.load_dataset(export(sweep, tmp_path / "a.nc"), engine="h5netcdf")
    xr.testing.assert_equal(saved, sweep)
