"""A dataset as a table with a row for each point, in text or in a workbook."""

import csv
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr

from opinf_dask.common.arrays import regions, slab
from opinf_dask.common.datasets import sweep_dims
from opinf_dask.errors import InputError, require

if TYPE_CHECKING:
    from xlsxwriter.worksheet import Worksheet

MAX_COLUMNS = 100_000  # a wider table is most likely a whole solution, which belongs in .nc
MAX_SHEET_ROWS, MAX_SHEET_COLUMNS = 2**20 - 1, 2**14  # Excel's limits, less the header
# Cells that are in memory at once: 32 MB of floats, and a few MB of Python objects.
_COMPUTED_CELLS, _FORMATTED_CELLS = 2**22, 2**16


def require_table_size(suffix: str, rows: int, columns: int) -> None:
    """Refuse a table that is too large for its format."""
    if not 0 < columns <= (most := MAX_SHEET_COLUMNS if suffix == ".xlsx" else MAX_COLUMNS):
        raise InputError(
            f"The table would have {columns:,} columns, and the limit is {most:,}. "
            "Export to .nc, or select fewer variables."
        )
    if suffix == ".xlsx" and rows > MAX_SHEET_ROWS:
        raise InputError(
            f"The table would have {rows:,} rows, and a sheet holds {MAX_SHEET_ROWS:,}. "
            "Export to .csv or .nc, or select fewer points."
        )


@dataclass(frozen=True)
class Table:
    """The layout of a dataset in rows and columns."""

    dataset: xr.Dataset
    #: The dimensions that run down the rows.
    dims: list[Hashable]
    #: The variables from left to right, each with the dimensions that run across.
    across: dict[Hashable, list[Hashable]]

    @classmethod
    def of(cls, dataset: xr.Dataset, suffix: str) -> Self:
        """Lay out the points' coordinates first, and then the variables."""
        if "statistic" in dataset.dims:  # a histogram shares no rows with the statistics
            dataset = dataset.drop_dims("bin", errors="ignore")
        # An output that was picked from a sweep keeps the layout that it has in the whole.
        linked = (str(v.attrs.get("ancillary_variables")).split() for v in dataset.values())
        swept = any("status" in names for names in linked)
        dims = leading_dims(dataset) if swept else _point_dims(dataset)
        coordinates = [name for name in dataset.coords if set(dataset[name].dims) <= set(dims)]
        # Without labels, the rows of a grid could not be told apart.
        unlabeled = [dim for dim in dims if dim not in dataset.variables and dim != "sample"]
        names = [
            *unlabeled,
            *(dim for dim in dims if dim in coordinates),
            *(name for name in coordinates if name not in dims),
            *dataset.data_vars,
        ]
        across = {name: [dim for dim in dataset[name].dims if dim not in dims] for name in names}
        count = sum(math.prod(dataset.sizes[dim] for dim in extra) for extra in across.values())
        require_table_size(suffix, math.prod(dataset.sizes[dim] for dim in dims), count)
        counters = {dim: np.arange(dataset.sizes[dim]) for dim in unlabeled}
        return cls(dataset.assign_coords(counters), dims, across)

    def columns(self) -> list[tuple[str, Hashable]]:
        """The heading of each column, such as ``K[force,angle]``, and its variable."""
        return [
            (f"{name}[{','.join(map(_text, labels))}]" if labels else str(name), name)
            for name, extra in self.across.items()
            for labels in itertools.product(*(self.dataset[dim].values for dim in extra))
        ]

    def notes(self) -> dict[Hashable, tuple[str, str]]:
        """The unit and the meaning of each variable."""
        variables = {name: self.dataset.variables[name] for name in self.across}
        return {n: (str(v.attrs.get("units") or ""), meaning(v)) for n, v in variables.items()}

    def rows(self, as_text: Callable[[object], str]) -> Iterator[tuple[object, ...]]:
        """The cells of each point, as numbers or text. Lazy data is computed block by block."""
        count, sizes = len(self.columns()), [self.dataset.sizes[dim] for dim in self.dims]
        step = max(_FORMATTED_CELLS // count, 1)
        for block in regions(sizes, slab(sizes, _COMPUTED_CELLS // count)):
            part = self.dataset.isel(dict(zip(self.dims, block, strict=True))).compute()
            rows = math.prod(part.sizes[dim] for dim in self.dims)
            tables = [
                part.variables[name]
                .set_dims({dim: part.sizes[dim] for dim in (*self.dims, *extra)})
                .values.reshape(rows, -1)
                for name, extra in self.across.items()
            ]
            for start in range(0, rows, step):
                columns = (column for table in tables for column in table[start : start + step].T)
                cells = (c.tolist() if c.dtype.kind in "biuf" else map(as_text, c) for c in columns)
                yield from zip(*cells, strict=True)


def meaning(variable: xr.Variable) -> str:
    """The long name of a variable, and what its flags stand for."""
    attrs = variable.attrs
    masks, words = np.ravel(attrs.get("flag_masks", [])), str(attrs.get("flag_meanings", ""))
    flags = [f"{m} {w.replace('_', ' ')}" for m, w in zip(masks, words.split(), strict=False)]
    parts = [attrs.get("long_name"), flags and f"the sum of: {', '.join(flags)}"]
    return "; ".join(str(part) for part in parts if part)


def _point_dims(dataset: xr.Dataset) -> list[Hashable]:
    if (dims := sweep_dims(dataset)) is not None:
        return dims
    if "sample" in dataset.dims:
        return ["sample"]
    arrays = [variable.dims for variable in dataset.data_vars.values() if variable.ndim]
    shared = arrays[0] if arrays else dataset.dims
    return [dim for dim in shared if all(dim in dims for dims in arrays)]


def leading_dims(dataset: xr.Dataset) -> list[Hashable]:
    """The dimensions of the points, as against those of an output such as ``input`` and ``state``.

    Where no sweep has marked them, an output's own are the last ones that only count or name.
    """
    dims = _point_dims(dataset)
    while dims and sweep_dims(dataset) is None and dims[-1] not in ("sample", "case"):
        labels = dataset[dims[-1]]
        counting = labels.dtype.kind == "i" and np.array_equal(labels, np.arange(labels.size))
        if not (counting or labels.dtype.kind in "OUT") or "long_name" in labels.attrs:
            break
        dims.pop()
    return dims


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def escape(value: object) -> str:
    """Keep a spreadsheet from running text in a CSV file as a formula."""
    text = _text(value)
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if risky else text


def write_text(table: Table, path: Path, delimiter: str) -> None:
    """Write a header of names alone, so that any program reads the rest as numbers."""
    header = [escape(heading) for heading, _ in table.columns()]
    indexes = (index for index in table.dataset.indexes.values() if index.dtype.kind in "OUT")
    labels = itertools.chain(header, *indexes)
    # Excel takes a file without a byte-order mark for a legacy code page.
    encoding = "utf-8" if all(_text(label).isascii() for label in labels) else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerow(header)
        writer.writerows(table.rows(escape))


class _Exact(float):
    """XlsxWriter formats numbers with 16 digits, which is one too few to read them back."""

    def __format__(self, specification: str) -> str:
        return repr(self)


def write_workbook(dataset: xr.Dataset, path: Path) -> None:
    """Write the table with units in its header, and a second sheet that explains the columns."""
    xlsxwriter = require("xlsxwriter", "excel", "Exporting a workbook")
    table = Table.of(dataset, ".xlsx")
    notes = table.notes()
    header = [f"{h} [{unit}]" if (unit := notes[name][0]) else h for h, name in table.columns()]
    # A legend without numbers leaves `read_points` one sheet to choose.
    legend = [(name, "-" if unit == "1" else unit, text) for name, (unit, text) in notes.items()]
    settings = {"constant_memory": True, "use_zip64": True}
    try:
        with path.open("wb") as file, xlsxwriter.Workbook(file, settings) as book:
            _write_sheet(book.add_worksheet("results"), header, table.rows(_text))
            _write_sheet(book.add_worksheet("columns"), ["column", "unit", "meaning"], legend)
    except xlsxwriter.exceptions.FileCreateError as error:
        raise OSError(*error.args) from error


def _write_sheet(sheet: "Worksheet", header: list[str], rows: Iterable[Iterable[object]]) -> None:
    sheet.freeze_panes(1, 0)
    sheet.set_column(0, len(header) - 1, min(max(14, *map(len, header)) + 2, 40))
    for number, row in enumerate(itertools.chain([header], rows)):
        for column, value in enumerate(row):
            _write_cell(sheet, number, column, value)


def _write_cell(sheet: "Worksheet", row: int, column: int, value: object) -> None:
    if isinstance(value, bool):
        sheet.write_boolean(row, column, value)
    elif isinstance(value, int | float) and not math.isinf(value):
        if not math.isnan(value):
            sheet.write_number(row, column, _Exact(value))
    elif len(text := _text(value)) > 32_767:
        raise InputError(f"{text[:40]!r}... is too long for a cell. Export to .csv or .nc.")
    elif text.startswith("<r>"):  # XlsxWriter would take it for markup of its own
        sheet.write_rich_string(row, column, text[0], text[1], text[2:])
    elif text:
        sheet.write_string(row, column, text)
