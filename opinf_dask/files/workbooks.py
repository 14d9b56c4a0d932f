"""A sheet of a workbook, or a range in it, as the text that the readers of tables take."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from opinf_dask.common.checks import suggestion
from opinf_dask.errors import InputError, require, warn
from opinf_dask.files.advice import Options
from opinf_dask.files.numerals import is_number, read_numbers
from opinf_dask.files.sheet_marks import (
    UNCOMPUTED,
    Marks,
    column_number,
    ods_marks,
    xls_marks,
    xlsx_marks,
)
from opinf_dask.files.text import read_start, reading

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

# Both bound the memory, since a workbook is unpacked whole and a sheet is read as one rectangle.
MAX_WORKBOOK_BYTES, MAX_CELLS = 2**28, 2 * 10**7

_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_CORNER = r"\$?([A-Za-z]{1,3})\$?([1-9]\d{0,6})?"
_RANGE = re.compile(rf"{_CORNER}(?:\s*:\s*{_CORNER})?")
_DIMENSION = re.compile(rb"<(?:\w++:)?dimension\s[^<>]*/>")
_DATE = re.compile(r"\d{4}-\d\d-\d\d(?: [\d:.]+)?")

#: The filled cells of a sheet, by row and column.
Cells = dict[tuple[int, int], str | float]


class _Range(NamedTuple):
    """Rows and columns that count from 1, with both ends included."""

    top: int
    left: int
    bottom: int | None
    right: int


@dataclass(frozen=True)
class Excerpt:
    """Cells as tab-separated text, in which each line has the number of its row."""

    text: str
    where: str
    #: The number of columns to the left of the text.
    margin: int
    #: Whether the filled cells reach every edge that the user gave.
    full: bool
    #: Whether the user gave all four edges, and nothing but numbers lies within.
    numeric: bool
    #: Whether the user gave a range.
    ranged: bool
    cells: Cells

    def column_name(self, number: int) -> str:
        """The letters of a column of the text, which counts from 1."""
        return _letters(self.margin + number)

    def options(self, given: Options) -> Options:
        """The options with which to read the text."""
        return replace(given, delimiter="\t", decimal=".")

    def leading_date(self) -> tuple[int, int] | None:
        """The row and column of a date that has numbers to its right and none to its left."""
        starts: dict[int, int] = {}
        for (row, column), cell in self.cells.items():
            if isinstance(cell, float):
                starts[row] = min(column, starts.get(row, column))
        dates = (place for place, cell in self.cells.items() if _DATE.fullmatch(str(cell)))
        return next(((row, column) for row, column in dates if column < starts.get(row, 0)), None)

    @contextmanager
    def naming_formulas(self) -> Iterator[None]:
        """Name a formula without a result as the likely cause of whatever a reader refuses."""
        try:
            yield
        except InputError as error:
            if UNCOMPUTED not in self.text:
                raise
            row, column = min(place for place, cell in self.cells.items() if cell == UNCOMPUTED)
            raise InputError(
                f"{self.where}!{_letters(column)}{row} holds a formula that was never computed. "
                f"Open the workbook in a spreadsheet program, recalculate it and save it. {error}"
            ) from None


def is_workbook(path: Path) -> bool:
    """Whether a file is an Excel or OpenDocument workbook, judging by its content."""
    if read_start(path, 4) != b"PK\x03\x04":
        return _is_xls(path)
    with reading(path), zipfile.ZipFile(path) as archive:
        return not _PARTS.isdisjoint(archive.namelist())


def _letters(column: int) -> str:
    return _letters((column - 1) // 26) + chr(65 + (column - 1) % 26) if column else ""


def read_workbook(path: Path, selector: str | None, decimal: str | None) -> Excerpt:
    """Read ``Sheet``, ``Sheet!B2:D4`` or ``B2:D4``. The only sheet with numbers needs no name."""
    with reading(path):
        content = _unpacked(path)
        calamine = require("python_calamine", "excel", f"Reading the workbook {path}")
        try:
            book = calamine.CalamineWorkbook.from_filelike(content)
            name, area = _parse(selector, book.sheet_names, path)
            sheet = _read_sheet(book, name, path) if name else _only_sheet(book, path)
        except calamine.PasswordError:
            raise InputError(f"{path} is protected by a password. Save a copy without.") from None
        except calamine.CalamineError as error:
            raise ValueError(error) from error
    excerpt = _excerpt(sheet.cells, area, sheet.where, decimal)
    rows, columns = map(set, zip(*excerpt.cells, strict=True))
    hidden = [f"row {row}" for row in _among(rows, sheet.marks.hidden_rows)]
    hidden += [f"column {_letters(k)}" for k in _among(columns, sheet.marks.hidden_columns)]
    if hidden:
        warn(
            f"{sheet.where} has hidden cells, which were read like the others: "
            f"{', '.join(hidden[:5])}{', ...' * (len(hidden) > 5)}. Unhide or delete them."
        )
    return excerpt


def _among(numbers: set[int], spans: Sequence[range]) -> list[int]:
    end = max(numbers) + 1  # a span may reach to the end of the sheet
    return sorted({k for span in spans for k in range(span.start, min(span.stop, end))} & numbers)


def _unpacked(path: Path) -> io.BytesIO:
    """The workbook in memory, without the sizes that its sheets state, which may be wrong."""
    _check_bytes(path.stat().st_size, path)
    if _is_xls(path):
        return io.BytesIO(path.read_bytes())
    content = io.BytesIO()
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(content, "w") as copy:
        _check_bytes(sum(member.file_size for member in archive.infolist()), path)
        for member in archive.infolist():
            # zipfile stops at the size that a member claims, where a false one fails its checksum.
            with archive.open(member) as file:
                data = file.read(member.file_size + 1)
            is_xml = member.filename.endswith(".xml")
            copy.writestr(member.filename, _DIMENSION.sub(b"", data, 1) if is_xml else data)
    content.seek(0)
    return content


def _is_xls(path: Path) -> bool:
    return read_start(path, 4) == b"\xd0\xcf\x11\xe0"


def _check_bytes(size: int, path: Path) -> None:
    if size > MAX_WORKBOOK_BYTES:
        raise InputError(
            f"{path} unpacks to {size:,} bytes, and the limit for a workbook is "
            f"{MAX_WORKBOOK_BYTES:,}. Save the sheet that you need as CSV."
        )


def _parse(selector: str | None, sheets: list[str], path: Path) -> tuple[str | None, _Range | None]:
    if selector is None:
        return None, None

    def sheet(name: str) -> str | None:
        spellings = name.casefold(), name.strip("'").replace("''", "'").casefold()
        return next((known for known in sheets if known.strip().casefold() in spellings), None)

    if whole := sheet(selector):
        return whole, None
    name, _, cells = (part.strip() for part in selector.rpartition("!"))
    corners = _RANGE.fullmatch(cells)
    # Letters alone are more likely a mistyped sheet than a column.
    if corners is None or not (corners[2] or corners[3]) or (name and not sheet(name)):
        raise InputError(
            f"{path} has no {selector}.{suggestion(name or selector, sheets)} Its sheets are: "
            f"{', '.join(sheets)}. Select as in {f'{path.name}:{sheets[0]}!B2:D4'!r}."
        )
    left, right = sorted(map(column_number, (corners[1], corners[3] or corners[1])))
    top, last = int(corners[2] or 1), corners[4] if corners[3] else corners[2]
    top, bottom = sorted([top, int(last)]) if last else (top, None)
    return sheet(name) if name else None, _Range(top, left, bottom, right)


class _Sheet(NamedTuple):
    where: str
    cells: Cells
    marks: Marks


def _only_sheet(book: "CalamineWorkbook", path: Path) -> _Sheet:
    sheets = [sheet for sheet in book.sheets_metadata if str(sheet.typ).endswith("WorkSheet")]
    visible = [sheet for sheet in sheets if str(sheet.visible).endswith(".Visible")]
    found = []
    for name in (sheet.name for sheet in visible or sheets):
        sheet = _read_sheet(book, name, path)
        if any(cell == UNCOMPUTED or is_number(str(cell)) for cell in sheet.cells.values()):
            found.append(sheet)
        if len(found) > 1:
            raise InputError(
                f"{path} has several sheets with numbers, so name one, as in "
                f"{f'{path.name}:{name}'!r}. Its sheets are: {', '.join(book.sheet_names)}."
            )
    if not found:
        raise InputError(f"{path} holds no numbers. Check that it is the right file.")
    return found[0]


def _read_sheet(book: "CalamineWorkbook", name: str, path: Path) -> _Sheet:
    where, marks = f"{path}:{name}", _marks(path, name)
    sheet = book.get_sheet_by_name(name, load_merged_cells=False)
    (top, left), (bottom, right) = sheet.start or (0, 0), sheet.end or (0, 0)
    _check_extent([top + 1, bottom + 1], [left + 1, right + 1], where)
    cells: Cells = {
        (row, column): _cell(value)
        for row, values in enumerate(sheet.to_python(), top + 1)
        for column, value in enumerate(values, left + 1)
        if value != ""
    }
    if cells and marks is None:
        # An edge of calamine's rectangle is empty only where it has blanked a failed cell.
        rows, columns = map(set, zip(*cells, strict=True))
        for row, column in ((top + 1, left + 1), (bottom + 1, right + 1)):
            if row not in rows or column not in columns:
                cells[row, column] = "#FAILED!"
    marks = marks or Marks()
    for spans, text in marks.failed.items():
        _check_extent([top + 1, spans[0][-1]], [left + 1, spans[1][-1]], where)
        cells.update(dict.fromkeys(itertools.product(*spans), text))
    return _Sheet(where, {place: cell for place, cell in cells.items() if cell != ""}, marks)


def _marks(path: Path, name: str) -> Marks | None:
    """The marks of a sheet, or None for .xlsb, which only calamine reads."""
    if _is_xls(path):
        return xls_marks(path, name)
    with zipfile.ZipFile(path) as archive:
        if "content.xml" in archive.namelist():
            return ods_marks(archive, name)
        if "xl/workbook.xml" not in archive.namelist():
            return None
        marks, rows, columns = xlsx_marks(archive, name)
    # calamine would allocate the whole rectangle around cells that are far apart.
    _check_extent(rows or [1], columns or [1], f"{path}:{name}")
    return marks


def _cell(value: object) -> str | float:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value).strip()


def _check_extent(rows: Collection[int], columns: Collection[int], where: str) -> None:
    if (max(rows) - min(rows) + 1) * (max(columns) - min(columns) + 1) > MAX_CELLS:
        raise InputError(
            f"{where} reaches to {_letters(max(columns))}{max(rows)}, and the limit is "
            f"{MAX_CELLS:,} cells. Delete stray cells, or save the sheet as CSV."
        )


def _excerpt(cells: Cells, area: _Range | None, where: str, decimal: str | None) -> Excerpt:
    if area is not None:
        cells = {
            (row, column): cell
            for (row, column), cell in cells.items()
            if area.top <= row <= (area.bottom or row) and area.left <= column <= area.right
        }
    if not cells:
        raise InputError(f"{where} is empty{' in that range' if area else ''}. Check the selector.")
    rows, columns = (sorted(set(axis)) for axis in zip(*cells, strict=True))
    cells = cells | _numbers_in_text(cells, where, decimal)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for previous, row in itertools.pairwise([0, *rows]):
        text.write("\n" * (row - previous - 1))
        writer.writerow(_text(cells.get((row, k), "")) for k in range(columns[0], columns[-1] + 1))
    bounded = area is not None and area.bottom is not None
    full = not bounded or area == (rows[0], columns[0], rows[-1], columns[-1])
    numeric = bounded and all(isinstance(cell, float) for cell in cells.values())
    return Excerpt(text.getvalue(), where, columns[0] - 1, full, numeric, bool(area), cells)


def _numbers_in_text(cells: Cells, where: str, decimal: str | None) -> Cells:
    """The numbers that were typed as text with a point or a comma."""
    typed = {
        place: cell
        for place, cell in cells.items()
        if isinstance(cell, str) and re.search("[.,]", cell) and is_number(cell, decimal or ".,")
    }
    names = [f"{where}!{_letters(column)}{row}" for row, column in typed]
    # No delimiter hints at the decimal mark here, so the cells must be clear under either hint.
    for hint in ",;":
        values = read_numbers([*typed.values()], names.__getitem__, decimal, hint, accounting=True)
    return dict(zip(typed, values.tolist(), strict=True))


def _text(cell: str | float) -> str:
    return " ".join(cell.split()) if isinstance(cell, str) else repr(cell).removesuffix(".0")
