"""Tables of parameter values from text files and workbooks."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from opinf_dask.common.arrays import Array, Json
from opinf_dask.errors import InputError
from opinf_dask.files.advice import Options, summary_question
from opinf_dask.files.headers import Row
from opinf_dask.files.lines import first_summary, is_remark_column
from opinf_dask.files.numerals import check_bracketed_row, is_number, read_numbers
from opinf_dask.files.sheets import Sheet, read_sheet
from opinf_dask.files.text import locate, read_text, split_source, visible
from opinf_dask.files.units import described_units, split_unit
from opinf_dask.files.workbooks import is_workbook, read_workbook
from opinf_dask.parameters.syntax import normalize_name, symbol_of


def read_points(
    path: str | os.PathLike[str],
    names: Sequence[str] | None = None,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
    max_rows: int | None = None,
    comments: bool | None = None,
    columns: Sequence[str] | None = None,
) -> xr.Dataset:
    """Read parameter points from a table with a header and one point in each row.

    Parameters
    ----------
    path
        A CSV or TSV file, one with columns aligned by spaces, or a workbook. That may be followed
        by a sheet or a range, as in ``"cases.xlsx:Winter!A3:D20"``.
    names
        The parameters to read. Their columns may come in any order and letter case, and other
        columns are ignored. By default every column but one of remarks is a parameter.
    encoding, delimiter, decimal
        The code page, the character between columns and the decimal mark. They are detected,
        and needed only when an error asks for one. So are the remaining options.
    skip_rows, max_rows
        The number of lines above the header, and of points to read.
    comments
        Whether rows below the header that begin with ``#`` or ``%`` are comments.
    columns
        The names of all columns from left to right, in place of the file's header if it has one.

    Returns
    -------
    xarray.Dataset
        One float64 variable for each parameter, along the dimension ``sample``. A unit, as in
        ``k [N/m]``, ``k (N/m)`` or a row below the header, becomes the attribute ``units``.

    Raises
    ------
    InputError
        If a column is missing, or a cell is empty, ambiguous or not a finite number.

    Examples
    --------
    >>> from pathlib import Path
    >>> import opinf_dask as od
    >>> _ = Path("cases.csv").write_text("k [N/m],c\\n10,0.5\\n20,0.7")
    >>> cases = od.read_points("cases.csv")
    >>> cases.k.values, cases.k.units
    (array([10., 20.]), 'N/m')
    """
    style = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    rows = {"skip_rows": skip_rows, "max_rows": max_rows, "comments": comments}
    return read_table(path, names, text=(), columns=columns, **style, **rows)


def read_table(
    path: str | os.PathLike[str],
    names: Sequence[str] | None = None,
    *,
    text: Sequence[str] = (),
    **given: Json,
) -> xr.Dataset:
    """Read a table as `read_points` does, and the columns named in `text` as strings."""
    text, options = _as_names(text, "text"), Options(**given)
    file, selector = split_source(path)
    file = locate(file)
    names = None if names is None else _as_names(names, "names")
    if is_workbook(file):
        excerpt = read_workbook(file, selector, options.decimal)
        with excerpt.naming_formulas():
            return _parse(excerpt.text, excerpt.where, file, names, text, excerpt.options(options))
    if selector is not None:
        raise InputError(f"{file} is not a workbook, so it has no {selector}. Give the path alone.")
    content = read_text(file, options.encoding, announce=names is None or bool(text))
    return _parse(content, str(file), file, names, text, options)


def _parse(
    content: str, where: str, file: Path, names: list[str] | None, text: list[str], options: Options
) -> xr.Dataset:
    wanted = [*text, *(names or ())]
    sheet = read_sheet(visible(content), where, wanted, options)
    columns = _match_columns(sheet.header, wanted, where)
    if names is None:
        columns |= _other_columns(sheet, set(columns.values()), where)
    if not columns or "sample" in columns:
        raise InputError(f"Name at least one column of {where} to read, and none called 'sample'.")
    numeric = {name: column for name, column in columns.items() if name not in text}
    values = _numbers(sheet, list(numeric.values()), where, options)
    units = _units(sheet, numeric, file)
    variables = {
        name: xr.Variable("sample", column.copy(), {"units": units[name]} if name in units else {})
        for name, column in zip(numeric, values.T, strict=True)
    }
    for name in text:
        cells = [row.cell(columns[name]) for row in sheet.rows]
        if "" in cells:
            place = _place(sheet, cells.index(""), columns[name], where)
            raise InputError(f"{place} is empty. Fill it in or delete the row.")
        variables[name] = xr.Variable("sample", np.array(cells, dtype=object))
    return xr.Dataset(variables)


def _place(sheet: Sheet, row: int, column: int, where: str) -> str:
    return f"{where}, row {sheet.rows[row].number}, column {sheet.header.cells[column]!r}"


def _numbers(sheet: Sheet, columns: Sequence[int], where: str, options: Options) -> Array:
    """The values in some columns, with a row for each point."""
    width = len(columns)
    values = np.full((len(sheet.rows), width), np.nan)
    cells = [row.cell(column) for row in sheet.rows for column in columns]

    def place(index: int) -> str:
        return _place(sheet, index // width, columns[index % width], where)

    check_bracketed_row(cells, width, place)
    try:
        numbers = read_numbers(cells, place, options.decimal, sheet.delimiter, accounting=True)
        values = numbers.reshape(values.shape)
    finally:  # a summary is the likelier cause of a cell that is no number
        if options.max_rows is None:
            _check_summaries(sheet, values, where)
    return values


def _check_summaries(sheet: Sheet, values: Array, where: str) -> None:
    last = sheet.rows[-1]
    for column in range(sheet.header.width):
        if not is_number(last.cell(column)) and (last.cell(column) or not column):
            labels = [row.cell(column) for row in sheet.rows]
            if (row := first_summary(labels, values)) is not None:
                raise summary_question(where, sheet.rows[row].number, labels[row], row, len(labels))


def _units(sheet: Sheet, columns: Mapping[str, int], file: Path) -> dict[str, str]:
    described, units = described_units(file), {}
    for name, column in columns.items():
        label = sheet.header.cells[column]
        # In a heading that was asked for in full, such as y[angle], the brackets are no unit.
        own = "" if symbol_of(label) == symbol_of(name) else split_unit(label)[1]
        below = sheet.units.get(column)
        if own and below and own != below:
            raise InputError(f"{file}, column {label!r} has the unit {below!r} too. Keep one.")
        if unit := own or below or described.get(label):
            units[name] = unit
    return units


def _as_names(names: Sequence[str], argument: str) -> list[str]:
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) and name.strip() for name in listed):
        raise InputError(f"{argument} must list column names, as in ['mu'], but got {names!r}.")
    return listed


def _match_columns(header: Row, names: Sequence[str], where: str) -> dict[str, int]:
    """Find each name's column. Letter case matters only where it tells two names apart."""
    keys, whole = list(map(symbol_of, names)), list(map(symbol_of, header.cells))
    bare = (symbol_of(split_unit(label)[0]) for label in header.cells)
    labels = [label if label in keys else name for label, name in zip(whole, bare, strict=True)]
    columns = {}
    for name, key in zip(names, keys, strict=True):
        found = [index for index, label in enumerate(labels) if label == key]
        if not found and sum(other.casefold() == key.casefold() for other in keys) == 1:
            found = [k for k, label in enumerate(labels) if label.casefold() == key.casefold()]
        if len(found) != 1:
            present = ", ".join(repr(cell[:40]) for cell in header.cells[:50] if cell)
            raise InputError(
                f"{where} has {len(found) or 'no'} columns for {name!r}. Its header in row "
                f"{header.number} holds {present}. Give exactly one column that name, or "
                "if letters look wrong name the code page with encoding=."
            )
        columns[name] = found[0]
    return columns


def _other_columns(sheet: Sheet, taken: set[int], where: str) -> dict[str, int]:
    """Take every remaining column for a parameter, except row numbers and remarks."""
    columns: dict[str, int] = {}
    filled = {column for row in sheet.rows for column, cell in enumerate(row.cells) if cell}
    for column, label in enumerate(sheet.header.cells):
        unused = not label and (column == 0 or column not in filled)
        if column in taken or unused or label in ("sample", "#", "Unnamed: 0"):
            continue
        if is_remark_column(label, (row.cell(column) for row in sheet.rows)):
            continue
        place = f"{where}, row {sheet.header.number}, column {column + 1}"
        remedy = "To read only some columns, list them in names=."
        try:
            name = normalize_name(split_unit(label)[0])
        except InputError as error:
            raise InputError(f"{place}: {error} {remedy}") from None
        if name in columns:
            raise InputError(f"{place} repeats the name {label!r}. Rename or delete one column.")
        if column in filled and not any(is_number(row.cell(column)) for row in sheet.rows):
            first = sheet.rows[0]
            raise InputError(
                f"{where}, row {first.number}, column {label!r} holds "
                f"{first.cell(column)[:40]!r}, and the column has no number at all. {remedy}"
            )
        columns[name] = column
    return columns
