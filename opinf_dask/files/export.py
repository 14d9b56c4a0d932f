"""Results as CSV, TSV or netCDF."""

import csv
import importlib.util
import itertools
import json
import math
import os
import warnings
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import dask
import numpy as np
import xarray as xr

from opinf_dask.clusters.execution import active_client
from opinf_dask.errors import InputError, MissingExtraError
from opinf_dask.storage.filesystems import drafting

MAX_COLUMNS = 100_000
MAX_NETCDF3_BYTES = 2**31 - 2**20

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_INSTALL = "Export to .csv, or install a netCDF-4 writer with: pip install netCDF4"
_COMPUTED_CELLS = 2**22
_FORMATTED_CELLS = 2**16


def export(
    dataset: xr.Dataset | xr.DataArray, path: str | os.PathLike[str], *, overwrite: bool = False
) -> Path:
    """Write a sweep or its statistics to a .csv, .tsv or .nc file, and return the path.

    A table has a row for each point, with the parameters first and every number in full
    precision. Further dimensions become columns such as ``coefficients[0]``. Lazy data is
    computed block by block, and the file appears only once it is complete.

    Raises
    ------
    InputError
        If the suffix is unknown, or the file exists and `overwrite` is not set.
    StoreError
        If the file cannot be written.
    """
    if isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset(name="value" if dataset.name is None else dataset.name)
    if not isinstance(dataset, xr.Dataset) or not dataset.variables:
        raise InputError("export needs an xarray Dataset with variables, such as sweep returns.")
    target = Path(path).expanduser().absolute()
    suffix = target.suffix.lower()
    if suffix not in (*_DELIMITERS, ".nc"):
        raise InputError(f"Cannot tell the format of {target}. End it in .csv, .tsv or .nc.")
    if os.path.lexists(target) and not overwrite:
        raise _exists(target)
    dataset = _plain(dataset)
    with drafting(target) as draft:
        if suffix == ".nc":
            _write_netcdf(dataset, draft)
        else:
            _write_table(dataset, draft, _DELIMITERS[suffix])
        # Another run may have finished during a long export.
        if os.path.lexists(target) and not overwrite:
            raise _exists(target)
    return target


def _exists(target: Path) -> InputError:
    return InputError(f"{target} exists. Choose another name, or pass overwrite=True.")


def _plain(dataset: xr.Dataset) -> xr.Dataset:
    """Replace what neither format holds: stacked indexes and complex numbers."""
    stacked = [
        dim for dim in dataset.dims if dim in dataset.xindexes and dataset.xindexes.is_multi(dim)
    ]
    dataset = dataset.reset_index(stacked).drop_encoding()
    for name, variable in dataset.data_vars.items():
        if variable.dtype.kind == "c":
            parts = {f"{name}_real": variable.real, f"{name}_imag": variable.imag}
            if taken := parts.keys() & dataset.variables.keys():
                raise InputError(f"The complex {name} needs the name {min(taken)}. Rename either.")
            dataset = dataset.drop_vars([name]).assign(parts)
    return dataset


def _point_dims(dataset: xr.Dataset) -> list[Hashable]:
    """The dimensions that run down the rows."""
    if "status" in dataset.variables:
        return list(dataset["status"].dims)
    if "sample" in dataset.dims:
        return ["sample"]
    arrays = [variable.dims for variable in dataset.data_vars.values() if variable.ndim]
    return [
        dim
        for dim in (arrays[0] if arrays else dataset.dims)
        if all(dim in dims for dims in arrays)
    ]


def _escape(value: object) -> str:
    """Keep a spreadsheet from running text as a formula."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if risky else text


def _blocks(sizes: Mapping[Hashable, int], rows: int) -> Iterator[dict[Hashable, slice]]:
    """Cut a grid into blocks of at most `rows` points that follow each other in C order."""
    steps = {}
    for dim in reversed(list(sizes)):
        steps[dim] = max(min(rows, sizes[dim]), 1)
        rows //= max(sizes[dim], 1)
    for starts in itertools.product(*(range(0, sizes[dim], steps[dim]) for dim in sizes)):
        yield {dim: slice(i, i + steps[dim]) for dim, i in zip(sizes, starts, strict=True)}


def _write_table(dataset: xr.Dataset, path: Path, delimiter: str) -> None:
    if "statistic" in dataset.dims:  # a histogram shares no rows with the statistics
        dataset = dataset.drop_dims("bin", errors="ignore")
    dims = _point_dims(dataset)
    coordinates = [name for name in dataset.coords if set(dataset[name].dims) <= set(dims)]
    names = [
        *(dim for dim in dims if dim in coordinates),
        *(name for name in coordinates if name not in dims),
        *dataset.data_vars,
    ]
    extra = {name: [dim for dim in dataset[name].dims if dim not in dims] for name in names}
    count = sum(math.prod(dataset.sizes[dim] for dim in extra[name]) for name in names)
    if not 0 < count <= MAX_COLUMNS:
        raise InputError(
            f"The table would have {count:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Export to .nc, or select fewer variables."
        )
    # Without labels, the rows of a grid could not be told apart.
    unlabeled = [dim for dim in dims if dim not in dataset.variables and dim != "sample"]
    dataset = dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in unlabeled})
    names, extra = [*unlabeled, *names], {dim: [] for dim in unlabeled} | extra
    header = [
        _escape(f"{name}[{','.join(map(str, labels))}]" if labels else name)
        for name in names
        for labels in itertools.product(*(dataset[dim].values for dim in extra[name]))
    ]
    # Excel takes a file without a byte-order mark for a legacy code page.
    encoding = "utf-8" if all(map(str.isascii, header)) else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerow(header)
        for block in _blocks({dim: dataset.sizes[dim] for dim in dims}, _COMPUTED_CELLS // count):
            part = dataset.isel(block).compute()
            rows = math.prod(part.sizes[dim] for dim in dims)
            tables = [
                part.variables[name]
                .set_dims({dim: part.sizes[dim] for dim in (*dims, *extra[name])})
                .values.reshape(rows, -1)
                for name in names
            ]
            step = max(_FORMATTED_CELLS // count, 1)
            for start in range(0, rows, step):
                columns = [c for table in tables for c in _cells(table[start : start + step].T)]
                writer.writerows(zip(*columns, strict=True))


def _cells(columns: np.ndarray) -> list[list[Any]]:
    if columns.dtype.kind in "biuf":
        return list(columns.tolist())
    return [[_escape(value) for value in column] for column in columns]


def _attribute(value: Any) -> Any:
    """An attribute as netCDF can hold it: text, numbers, or else JSON."""
    items = value if isinstance(value, list | tuple) else [value]
    numeric = all(isinstance(x, int | float | np.number) and not isinstance(x, bool) for x in items)
    if isinstance(value, np.ndarray):
        numeric = value.ndim < 2 and value.dtype.kind in "iuf"
    return value if isinstance(value, str) or numeric else json.dumps(value, default=str)


def _netcdf_engine() -> Literal["netcdf4", "h5netcdf", "scipy"]:
    if importlib.util.find_spec("netCDF4"):
        return "netcdf4"
    return "h5netcdf" if all(map(importlib.util.find_spec, ("h5netcdf", "h5py"))) else "scipy"


def require_netcdf_names(names: list[Any]) -> None:
    """Refuse names that the installed netCDF writer cannot hold."""
    if _netcdf_engine() == "scipy" and not all(str(name).isascii() for name in names):
        raise MissingExtraError(f"SciPy writes netCDF names in ASCII only. {_INSTALL}")


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    dataset = dataset.copy()
    holders: list[xr.Dataset | xr.Variable] = [dataset, *dataset.variables.values()]
    for holder in holders:
        holder.attrs = {str(key): _attribute(value) for key, value in holder.attrs.items()}
    engine = _netcdf_engine()
    require_netcdf_names([*dataset.variables, *dataset.dims])
    if engine == "scipy" and dataset.nbytes > MAX_NETCDF3_BYTES:
        raise MissingExtraError(f"netCDF-3 holds no more than 2 GiB. {_INSTALL}")
    # SciPy assembles the file in memory, and only a cluster can read what it has persisted.
    if engine == "scipy" or (active_client() and _is_persisted(dataset)):
        dataset = dataset.compute()
    lazy = any(variable.chunks for variable in dataset.variables.values())
    # HDF5 allows one writing process, and workers need not see this folder.
    with dask.config.set(scheduler="threads"):
        if (pending := _begin_netcdf(dataset, path, engine, lazy)) is not None:
            pending.compute()


def _is_persisted(dataset: xr.Dataset) -> bool:
    from distributed import futures_of

    return bool(futures_of([v.data for v in dataset.variables.values() if v.chunks]))


def _begin_netcdf(dataset: xr.Dataset, path: Path, engine: Any, lazy: bool) -> Any:
    try:
        with warnings.catch_warnings():
            # Zarr's arrays name their byte order, which netCDF4 warns of even if it is native.
            warnings.filterwarnings("ignore", "endian-ness of dtype", UserWarning)
            # Deferring data that is in memory leaves the file open.
            return dataset.to_netcdf(path, engine=engine, compute=not lazy)
    except (ValueError, TypeError, RuntimeError) as error:
        remedy = _INSTALL if engine == "scipy" else "Rename or drop that part, or export to .csv."
        raise InputError(f"netCDF cannot hold this dataset ({error}). {remedy}") from error
