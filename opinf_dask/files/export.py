"""Results as CSV, TSV, a workbook, netCDF, MATLAB or NumPy arrays, or a C header."""

import importlib
import json
import os
import tempfile
import threading
import urllib.parse
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Literal

import dask
import numpy as np
import xarray as xr

from opinf_dask.common.checks import readable_bytes
from opinf_dask.errors import InputError, MissingExtraError, require, silenced
from opinf_dask.files.array_export import write_mat, write_npz
from opinf_dask.files.c_header import write_header
from opinf_dask.files.table_export import (
    Table,
    escape,
    require_table_size,
    write_text,
    write_workbook,
)
from opinf_dask.files.units import companion, describe, is_ours
from opinf_dask.storage.filesystems import drafting, filesystem, is_url, make_parent, writing

SUFFIXES = (".h", ".mat", ".npz", ".csv", ".tsv", ".xlsx", ".nc")
#: For the formats that are assembled in memory. netCDF-3 and MATLAB count bytes in 31 bits, of
#: which a megabyte is left for their headers.
MAX_ASSEMBLED_BYTES = 2**31 - 2**20

_ASSEMBLED = (".mat", ".npz", ".h")
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_INSTALL = "Export to .csv, or install a netCDF-4 writer with: pip install netCDF4"


def export(
    dataset: xr.Dataset | xr.DataArray, path: str | os.PathLike[str], *, overwrite: bool = False
) -> Path | str:
    """Write a sweep or its statistics in the format that the suffix names, and return the path.

    A table (.csv, .tsv or .xlsx) has a row for each point, with the parameters first and every
    number in full precision. Further dimensions become columns such as ``K[force,angle]``. A .nc,
    .mat or .npz file holds the arrays and their axes. ``NAME.h`` is a C99 header in which
    ``int NAME_K(double u, double w, double *out)`` interpolates the output ``K`` over a grid of
    ``u`` and ``w``, and returns 0 if the result is good. Except in .mat and .npz, a complex
    variable becomes ``NAME_real`` and ``NAME_imag``. The file appears only once it is complete.

    The header of a .csv or .tsv file holds names alone. Units and the meaning of ``status`` go to
    a second file, whose name has ``-metadata.json`` added, and where `read_points` finds them.
    `path` is taken literally. It may be a URL of fsspec, which is returned as text.

    Raises
    ------
    InputError
        If the suffix is unknown, or the file exists and `overwrite` is not set.
    StoreError
        If the file cannot be written.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k"]], Q=[[2]], parameters={"k": (1, 4)})  # X = 1/k
    >>> results = od.sweep(problem, od.grid(k=[1, 2]), od.outputs.Trace())
    >>> od.export(results, "traces.csv").name
    'traces.csv'
    """
    if isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset(name="value" if dataset.name is None else dataset.name)
    if not isinstance(dataset, xr.Dataset) or not dataset.variables:
        raise InputError("export needs an xarray Dataset with variables, such as sweep returns.")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, but got a {type(path).__name__}.")
    target = os.fspath(path)
    target = target if is_url(target) else str(Path(os.path.expanduser(target)).absolute())
    if (suffix := format_of(target)) in _ASSEMBLED:
        _require_memory(suffix, dataset.nbytes)
    # No format holds a stacked index, whose levels therefore become plain coordinates.
    stacked = [
        dim for dim in {*dataset.dims} & {*dataset.xindexes} if dataset.xindexes.is_multi(dim)
    ]
    dataset = dataset.reset_index(stacked).drop_encoding()
    dataset = dataset if suffix in (".mat", ".npz") else _real(dataset)
    if suffix in _DELIMITERS:
        _export_text(Table.of(dataset, suffix), target, _DELIMITERS[suffix], overwrite)
    else:
        writers: dict[str, Callable[[xr.Dataset, Path], None]] = {
            ".xlsx": write_workbook,
            ".nc": _write_netcdf,
            ".mat": write_mat,
            ".npz": write_npz,
            ".h": partial(write_header, stem=Path(target).stem),
        }
        with _publishing(target, overwrite) as draft:
            writers[suffix](dataset, draft)
    return target if is_url(target) else Path(target)


def format_of(name: str) -> str:
    """The suffix of a file's name in lower case, if it is one of `SUFFIXES`."""
    if (suffix := os.path.splitext(name)[1].lower()) not in SUFFIXES:
        listed = f"{', '.join(SUFFIXES[:-1])} or {SUFFIXES[-1]}"
        raise InputError(f"Cannot tell the format of {name}. End it in {listed}.")
    return suffix


def require_exportable(name: str, variables: Iterable[str], rows: int, columns: int) -> None:
    """Refuse, before any work is done, a file that could not hold such a table of doubles."""
    if (suffix := format_of(name)) == ".nc":
        _require_netcdf_names(variables)
    elif suffix in _ASSEMBLED:
        _require_memory(suffix, 8 * rows * columns)
    else:
        require_table_size(suffix, rows, columns)
    if suffix == ".xlsx":
        require("xlsxwriter", "excel", "Exporting a workbook")


def _require_memory(suffix: str, size: int) -> None:
    if size > MAX_ASSEMBLED_BYTES:
        raise InputError(
            f"The data has {readable_bytes(size)}, and the limit for {suffix} is 2 GiB. "
            "Export to .nc, or select fewer points or variables."
        )


def _check_free(target: str, overwrite: bool) -> None:
    system, name = filesystem(target)
    with writing(target):
        if not overwrite and system.lexists(name):
            raise InputError(f"{target} exists. Choose another name, or pass overwrite=True.")


@contextmanager
def _publishing(target: str, overwrite: bool) -> Iterator[Path]:
    """A local path to write to, which becomes `target` once the block has ended well."""
    _check_free(target, overwrite)
    if not is_url(target):
        with drafting(Path(target)) as draft:
            yield draft
            _check_free(target, overwrite)  # another run may have finished meanwhile
        return
    system, name = filesystem(target)
    with writing(target), tempfile.TemporaryDirectory() as folder:
        yield (draft := Path(folder, "draft"))
        _check_free(target, overwrite)
        make_parent(system, name)
        system.put_file(str(draft), name)  # put would expand brackets and stars


def _export_text(table: Table, target: str, delimiter: str, overwrite: bool) -> None:
    notes = table.notes()
    beside = companion(target)
    system, name = filesystem(beside)
    with writing(beside):
        ours = system.isfile(name) and is_ours(system.cat_file(name, start=0, end=4096))
    # A description that is left from an earlier table would give this one its units.
    described = ours or any(map(any, notes.values()))
    if described:
        _check_free(beside, overwrite or ours)
    with _publishing(target, overwrite) as draft:
        write_text(table, draft, delimiter)
    if described:
        columns = {escape(heading): notes[name] for heading, name in table.columns()}
        url = urllib.parse.quote(os.path.basename(target))
        with _publishing(beside, overwrite=True) as draft:
            draft.write_bytes(describe(url, delimiter, columns))


def _real(dataset: xr.Dataset) -> xr.Dataset:
    """Replace each complex variable by its real and imaginary parts."""
    variables, coordinates = {}, set(dataset.coords)
    for name, variable in dataset.variables.items():
        if variable.dtype.kind != "c":
            variables[name] = variable
            continue
        # A missing number is NaN + 0j, of which neither part is known.
        imaginary = variable.imag.where(variable.notnull())
        for kind, part in ("real", variable.real), ("imaginary", imaginary):
            if (key := f"{name}_{kind[:4]}") in dataset.variables:
                raise InputError(f"The complex {name} needs the name {key}. Rename either.")
            variables[key] = xr.Variable(part.dims, part.data, variable.attrs)
            if "long_name" in variable.attrs:
                variables[key].attrs["long_name"] = f"{variable.attrs['long_name']}, {kind} part"
            if name in coordinates:
                coordinates.add(key)
    return xr.Dataset(variables, attrs=dataset.attrs).set_coords(coordinates & variables.keys())


def _attribute(value: object) -> object:
    """An attribute as netCDF can hold it: text, numbers, or else JSON."""
    items = value if isinstance(value, list | tuple) else [value]
    numeric = all(isinstance(x, int | float | np.number) and not isinstance(x, bool) for x in items)
    if isinstance(value, np.ndarray):
        numeric = value.ndim < 2 and value.dtype.kind in "iuf"
    return value if isinstance(value, str) or numeric else json.dumps(value, default=str)


def _netcdf_engine() -> Literal["netcdf4", "h5netcdf", "scipy"]:
    # A broken installation raises OSError or ValueError, among others.
    with suppress(Exception):
        importlib.import_module("netCDF4")
        return "netcdf4"
    with suppress(Exception):
        importlib.import_module("h5py")
        importlib.import_module("h5netcdf")
        return "h5netcdf"
    return "scipy"


def _require_netcdf_names(names: Iterable[object]) -> None:
    if _netcdf_engine() == "scipy" and not all(str(name).isascii() for name in names):
        raise MissingExtraError(f"SciPy writes netCDF names in ASCII only. {_INSTALL}")


# xarray chooses its locks by Dask's scheduler, which is set for the whole process.
_NETCDF_TURN = threading.Lock()


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    from distributed import futures_of

    dataset = dataset.copy()
    holders: list[xr.Dataset | xr.Variable] = [dataset, *dataset.variables.values()]
    for holder in holders:
        holder.attrs = {str(key): _attribute(value) for key, value in holder.attrs.items()}
    engine = _netcdf_engine()
    _require_netcdf_names([*dataset.variables, *dataset.dims])
    if engine == "scipy" and dataset.nbytes > MAX_ASSEMBLED_BYTES:
        raise MissingExtraError(f"netCDF-3 holds no more than 2 GiB. {_INSTALL}")
    lazy = [variable.data for variable in dataset.variables.values() if variable.chunks]
    # SciPy assembles the file in memory, and only a cluster can read what it has persisted.
    if (persisted := futures_of(lazy)) or engine == "scipy":
        dataset, lazy = dataset.compute(scheduler=persisted[0].client if persisted else None), []
    # netCDF4 warns of lazy data that names its byte order, as Zarr's may, even if native.
    with _NETCDF_TURN, silenced("endian-ness of dtype", UserWarning):
        try:
            # HDF5 allows one writing process, and workers need not see this folder.
            with dask.config.set(scheduler="threads"):
                # Deferring data that is in memory leaves the file open.
                pending = dataset.to_netcdf(path, engine=engine, compute=not lazy)
        except (ValueError, TypeError, RuntimeError) as error:
            remedy = _INSTALL if engine == "scipy" else "Rename or drop that part, or use .csv."
            raise InputError(f"netCDF cannot hold this dataset ({error}). {remedy}") from error
        dask.compute(pending, scheduler="threads")
