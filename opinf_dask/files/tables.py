"""Tables of parameter values from CSV and TSV files."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from opinf_dask.errors import InputError
from opinf_dask.files.numerals import check_marks, is_number, read_numbers
from opinf_dask.files.sheets import Row, Sheet, column_key, read_sheet
from opinf_dask.files.text import locate, read_text
from opinf_dask.parameters.expressions import normalize_name


def read_points(
    path: str | os.PathLike[str],
    names: Sequence[str] | None = None,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> xr.Dataset:
    """Read parameter points from a table with a header and one point in each row.

    Parameters
    ----------
    path
        A CSV or TSV file, or one with columns aligned by spaces.
    names
        The parameters to read. Their columns may come in any order and letter case, and other
        columns are ignored. By default every column is a parameter.
    encoding, delimiter, decimal
        The code page, the character between columns and the decimal mark. They are detected,
        and needed only when an error asks for one.

    Returns
    -------
    xarray.Dataset
        One float64 variable for each parameter, along the dimension ``sample``.

    Raises
    ------
    InputError
        If a column is missing, or a cell is empty, ambiguous or not a finite number.
    """
    return read_table(path, names, encoding=encoding, delimiter=delimiter, decimal=decimal)


def read_table(
    path: str | os.PathLike[str],
    names: Sequence[str] | None = None,
    *,
    text: Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> xr.Dataset:
    """Read a table as `read_points` does, and the columns named in `text` as strings."""
    check_marks(delimiter, decimal)
    file, text = locate(path), _as_names(text, "text")
    wanted = [*text, *([] if names is None else _as_names(names, "names"))]
    content = read_text(file, encoding, warn=names is None or bool(text))
    sheet = read_sheet(content, file, wanted, delimiter)
    columns = _match_columns(sheet.header, wanted, file)
    if names is None:
        columns |= _other_columns(sheet, set(columns.values()), file)
    if not columns or "sample" in columns:
        raise InputError(f"Name at least one column of {file} to read, and none called 'sample'.")

    def place(row: Row, name: str) -> str:
        return f"{file}, row {row.number}, column {sheet.header.cells[columns[name]]!r}"

    numeric = [name for name in columns if name not in text]
    values = read_numbers(
        [_cell(row, columns[name]) for row in sheet.rows for name in numeric],
        lambda index: place(sheet.rows[index // len(numeric)], numeric[index % len(numeric)]),
        decimal=decimal,
        delimiter=sheet.delimiter,
    ).reshape(len(sheet.rows), len(numeric))
    variables = {name: values[:, index].copy() for index, name in enumerate(numeric)}
    for name in text:
        cells = [_cell(row, columns[name]) for row in sheet.rows]
        if "" in cells:
            row = sheet.rows[cells.index("")]
            raise InputError(f"{place(row, name)} is empty. Fill it in or delete the row.")
        variables[name] = np.array(cells, dtype=object)
    return xr.Dataset({name: ("sample", column) for name, column in variables.items()})


def _as_names(names: Sequence[str], argument: str) -> list[str]:
    if isinstance(names, str):
        return [names]
    listed = list(names) if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str) and name.strip() for name in listed):
        raise InputError(f"{argument} must list column names, as in ['mu'], but got {names!r}.")
    return listed


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _match_columns(header: Row, names: Sequence[str], path: Path) -> dict[str, int]:
    """Find each name's column. Letter case matters only where it tells two names apart."""
    labels, keys = list(map(column_key, header.cells)), list(map(column_key, names))
    columns = {}
    for name, key in zip(names, keys, strict=True):
        found = [index for index, label in enumerate(labels) if label == key]
        if not found and sum(other.casefold() == key.casefold() for other in keys) == 1:
            found = [k for k, label in enumerate(labels) if label.casefold() == key.casefold()]
        if len(found) != 1:
            present = ", ".join(repr(cell[:40]) for cell in header.cells[:50] if cell)
            raise InputError(
                f"{path} has {len(found) or 'no'} columns for {name!r}. Its header in row "
                f"{header.number} holds {present}. Give exactly one column that name, without "
                "units, or if letters look wrong name the code page with encoding=."
            )
        columns[name] = found[0]
    return columns


def _other_columns(sheet: Sheet, taken: set[int], path: Path) -> dict[str, int]:
    """Take every remaining column for a parameter, except one that numbers the rows."""
    columns: dict[str, int] = {}
    filled = {column for row in sheet.rows for column, cell in enumerate(row.cells) if cell}
    for column, label in enumerate(sheet.header.cells):
        unused = not label and (column == 0 or column not in filled)
        if column in taken or unused or label in ("sample", "#"):
            continue
        where = f"{path}, row {sheet.header.number}, column {column + 1}"
        remedy = "To read only some columns, list them in names=."
        try:
            name = normalize_name(label)
        except InputError as error:
            raise InputError(f"{where}: {error} {remedy}") from None
        if name in columns:
            raise InputError(f"{where} repeats the name {label!r}. Rename or delete one column.")
        if column in filled and not any(is_number(_cell(row, column)) for row in sheet.rows):
            first = sheet.rows[0]
            raise InputError(
                f"{path}, row {first.number}, column {label!r} holds "
                f"{_cell(first, column)[:40]!r}, and the column has no number at all. {remedy}"
            )
        columns[name] = column
    return columns
