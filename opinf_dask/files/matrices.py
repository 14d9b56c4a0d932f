"""Matrices from files of any supported format, which is recognized by content."""

import os
import re
from pathlib import Path
from typing import Literal

import numpy as np
import scipy.sparse as sp

from opinf_dask.errors import InputError
from opinf_dask.files.checks import Matrix, check_size, describe_shape
from opinf_dask.files.contents import select
from opinf_dask.files.delimited import read_delimited
from opinf_dask.files.market import BANNER, from_triplets, read_market
from opinf_dask.files.matlab import is_version4, open_version4, open_version5
from opinf_dask.files.matlab_hdf5 import open_version73
from opinf_dask.files.numerals import check_marks
from opinf_dask.files.numpy_files import open_npz, read_npy
from opinf_dask.files.text import as_path, detect_encoding, locate, read_start, reading

_SUFFIX = re.compile(r"\.(?:mat|npz|npy|mtx|gz|csv|tsv|txt|dat)\s*$", re.IGNORECASE)


def split_source(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split ``"model.mat:sys.A{1}"`` into the path and the selector, if there is one.

    A colon begins a selector only after a known suffix or the name of an existing file, so drive
    letters and colons in names are safe. Backslashes separate folders on every system.
    """
    whole = as_path(source)
    if not os.path.exists(whole):
        text = os.fspath(source)
        start = max(text.rfind("/"), text.rfind("\\"), 1) + 1
        for colon in re.compile(":").finditer(text, start):
            path = text[: colon.start()].rstrip()
            if _SUFFIX.search(path) or os.path.isfile(as_path(path)):
                return as_path(path), text[colon.end() :].strip() or None
    return whole, None


def read_matrix(
    source: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
    layout: Literal["dense", "triplets"] | None = None,
) -> Matrix:
    """Read one real matrix from a MATLAB, Matrix Market, NumPy or text file.

    Except for `layout`, the options concern text files, and are needed only when an error asks
    for one.

    Parameters
    ----------
    source
        A path, followed by a colon and a name if the file holds several matrices:
        ``"model.npz:A"``, or ``"model.mat:sys.A{1}"`` as in MATLAB.
    encoding
        The code page, such as ``"cp1250"``.
    delimiter
        The character between columns. A space stands for any white space.
    decimal
        The decimal mark, ``"."`` or ``","``.
    skip_rows
        The number of lines above the matrix.
    layout
        ``"triplets"`` if each row of the table is a row, a column and a value, counting from 1.

    Returns
    -------
    numpy.ndarray or scipy.sparse.csr_array
        A finite float64 matrix, sparse if it was stored so. A vector becomes one column.

    Raises
    ------
    InputError
        If the file is missing, damaged or ambiguous, or the matrix is not real and finite.
    """
    check_marks(delimiter, decimal)
    if layout not in (None, "dense", "triplets"):
        raise InputError(f"layout must be 'dense' or 'triplets', but got {layout!r}.")
    if skip_rows is not None and not (isinstance(skip_rows, int) and skip_rows >= 0):
        raise InputError(f"skip_rows must be a number of lines, but got {skip_rows!r}.")
    matrix = _read(source, encoding, delimiter, decimal, skip_rows, layout)
    if matrix.ndim > 2 or 0 in matrix.shape:
        raise InputError(
            f"{source} has the size {describe_shape(matrix.shape)}. "
            "Save a matrix with two dimensions and at least one entry."
        )
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1))
    if layout == "triplets" and isinstance(matrix, np.ndarray):
        matrix = _assembled(matrix, split_source(source)[0])
    if sp.issparse(matrix):
        matrix = sp.csr_array(matrix)
    else:
        check_size(matrix.shape, str(source))
        matrix = np.array(matrix, order="C", copy=isinstance(matrix, np.memmap) or None)
    _check_finite(matrix, str(source))
    return matrix


def read_array(source: str | os.PathLike[str]) -> np.ndarray:
    """Read a dense float64 array of any dimension, such as a stack of solutions.

    The axes are in the order that the writing program shows, and a list of MATLAB cells runs along
    the first. A float64 .npy file is mapped into memory read-only, so the values are not checked
    for being finite.
    """
    array = _read(source, cells=True)
    if isinstance(array, np.ndarray):
        return array
    check_size(array.shape, f"{source}, as a dense array,")
    return array.toarray()


def _assembled(triplets: np.ndarray, path: Path) -> Matrix:
    if triplets.shape[1] != 3:
        raise InputError(
            f"{path} has {triplets.shape[1]} columns, but layout='triplets' needs three: "
            "row, column and value."
        )
    _check_finite(triplets, str(path))
    shape = int(triplets[:, 0].max()), int(triplets[:, 1].max())
    check_size(shape, str(path), len(triplets))
    return from_triplets(triplets[:, :2], triplets[:, 2], shape, path)


def _check_finite(matrix: Matrix, where: str) -> None:
    if np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        return
    entries = sp.coo_array(matrix)
    first = np.isfinite(entries.data).argmin()
    raise InputError(
        f"{where} holds {entries.data[first]} in row {entries.row[first] + 1}, column "
        f"{entries.col[first] + 1}. Every entry must be finite, so check the program that wrote it."
    )


def _read(
    source: str | os.PathLike[str],
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
    layout: str | None = None,
    *,
    cells: bool = False,
) -> Matrix:
    path, selector = split_source(source)
    path = locate(path)
    with reading(path):
        with path.open("rb") as file:
            start = file.read(128)
        if start[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
            return select(open_version5(path), selector, path, cells)
        if start[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
            with open_version73(path) as contents:
                return select(contents, selector, path, cells)
        if start.startswith(b"PK"):
            with open_npz(path) as contents:
                return select(contents, selector, path)
        if is_version4(start):
            return select(open_version4(path), selector, path)
        if start.startswith(b"MATLAB ") and path.suffix.lower() == ".mat":
            raise ValueError("its MATLAB header is incomplete")
        if start.startswith(b"\x89HDF"):
            raise InputError(
                f"{path} is HDF5 without MATLAB's header, so its rows cannot be told from its "
                "columns. Save it as .npz, or as .mat with save -v7."
            )
        if selector is not None:
            raise InputError(
                f"{path} is not a binary .mat or .npz file, so it has no variable {selector}. "
                "Give the path alone, or in Octave save the file with save -v7."
            )
        if start.startswith(b"\x93NUMPY"):
            return read_npy(path)
        start = read_start(path, 4096)
        if BANNER.match(start.decode(detect_encoding(start) or "utf-8", errors="replace")):
            return read_market(path, encoding, decimal)
        if layout is None and path.name.lower().endswith((".mtx", ".mtx.gz")):
            raise InputError(
                f"{path} does not begin with %%MatrixMarket. Add that header, or pass "
                "layout='triplets' if each line is a row, a column and a value."
            )
        return read_delimited(path, encoding, delimiter, decimal, skip_rows, layout)
