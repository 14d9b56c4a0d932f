"""A sheet of a workbook, or a range in it, as the text that the readers of tables take."""

import csv
import io
import itertools
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

from opinf_dask.common.checks import suggestion
from opinf_dask.errors import InputError, require
from opinf_dask.files.advice import Options
from opinf_dask.files.numerals import UNCOMPUTED, is_number, is_written_with, read_numbers
from opinf_dask.files.text import reading

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

MAX_WORKBOOK_BYTES = 2**28
MAX_CELLS = 2 * 10**7

_OLE = b"\xd0\xcf\x11\xe0"
_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_CORNER = r"\$?([A-Za-z]{1,3})\$?([1-9]\d{0,6})?"
_RANGE = re.compile(rf"{_CORNER}(?:\s*:\s*{_CORNER})?")
# A cell with content. Empty ones that are merely formatted close themselves.
_CELL = re.compile(rb"<(?:\w++:)?c\s([^<>]*+)(?<!/)>((?:[^<]++|<(?!/?(?:\w++:)?c[\s>]))*+)")
_ADDRESS = re.compile(rb"""\br=["']([A-Z]{1,3})(\d{1,9})["']""")
_VALUE = re.compile(rb"<(?:\w++:)?v>([^<]++)<")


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

    def column_name(self, number: int) -> str:
        """The letters of a column of the text, which counts from 1."""
        return _letters(self.margin + number)

    def options(self, given: Options) -> Options:
        """The options with which to read the text."""
        return replace(given, delimiter="\t", decimal=".")


def is_workbook(path: Path) -> bool:
    """Whether a file is an Excel or OpenDocument workbook, judging by its content."""
    with reading(path), path.open("rb") as file:
        start = file.read(4)
        if start != b"PK\x03\x04":
            return start == _OLE
        with zipfile.ZipFile(file) as archive:
            return not _PARTS.isdisjoint(archive.namelist())


def _letters(column: int) -> str:
    return _letters((column - 1) // 26) + chr(65 + (column - 1) % 26) if column else ""


def _column(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**k for k, letter in enumerate(letters.upper()[::-1]))


def read_workbook(path: Path, selector: str | None, decimal: str | None) -> Excerpt:
    """Read ``Sheet``, ``Sheet!B2:D4`` or ``B2:D4``. The only sheet with numbers needs no name."""
    with reading(path):
        _check_unpacked_size(path)
        calamine = require("python_calamine", "excel", f"Reading the workbook {path}")
        try:
            with path.open("rb") as file:
                book = calamine.CalamineWorkbook.from_filelike(file)
            name, area = _parse(selector, book.sheet_names, path)
            name, cells = (name, _cells(book, name, path)) if name else _only_sheet(book, path)
        except calamine.PasswordError:
            raise InputError(f"{path} is protected by a password. Save a copy without.") from None
        except (calamine.CalamineError, ElementTree.ParseError) as error:
            raise ValueError(error) from error
    return _excerpt(cells, area, f"{path}:{name}", decimal)


def _check_unpacked_size(path: Path) -> None:
    size = path.stat().st_size
    if size <= MAX_WORKBOOK_BYTES and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            # zipfile stops at the size that a member claims, where a false one fails its checksum.
            if size <= MAX_WORKBOOK_BYTES and (damaged := archive.testzip()):
                raise ValueError(f"{damaged} does not match its checksum")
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
    left, right = sorted([_column(corners[1]), _column(corners[3] or corners[1])])
    top, last = int(corners[2] or 1), corners[4] if corners[3] else corners[2]
    top, bottom = sorted([top, int(last)]) if last else (top, None)
    return sheet(name) if name else None, _Range(top, left, bottom, right)


Cells = dict[tuple[int, int], str | float]


def _only_sheet(book: "CalamineWorkbook", path: Path) -> tuple[str, Cells]:
    sheets = [sheet for sheet in book.sheets_metadata if str(sheet.typ).endswith("WorkSheet")]
    visible = [sheet for sheet in sheets if str(sheet.visible).endswith(".Visible")]
    found: dict[str, Cells] = {}
    for sheet in visible or sheets:
        cells = _cells(book, sheet.name, path)
        if any(isinstance(cell, float) or is_number(cell) for cell in cells.values()):
            found[sheet.name] = cells
        if len(found) > 1:
            raise InputError(
                f"{path} has several sheets with numbers, so name one, as in "
                f"{f'{path.name}:{sheet.name}'!r}. Its sheets are: {', '.join(book.sheet_names)}."
            )
    if not found:
        raise InputError(f"{path} holds no numbers. Check that it is the right file.")
    return found.popitem()


def _cells(book: "CalamineWorkbook", name: str, path: Path) -> Cells:
    """The filled cells of a sheet, by row and column."""
    failed = dict(_failed_cells(path, name))
    sheet = book.get_sheet_by_name(name)
    (top, left), (bottom, right) = sheet.start or (0, 0), sheet.end or (0, 0)
    _check_extent(_Range(top + 1, left + 1, bottom + 1, right + 1), f"{path}:{name}")
    cells: Cells = {
        (row, column): _cell(value)
        for row, values in enumerate(sheet.to_python(), top + 1)
        for column, value in enumerate(values, left + 1)
        if value != ""
    }
    if cells and not _is_xml(path):
        # An edge of calamine's rectangle is empty only where it has blanked a failed cell.
        rows, columns = map(set, zip(*cells, strict=True))
        for row, column in ((top + 1, left + 1), (bottom + 1, right + 1)):
            if row not in rows or column not in columns:
                failed[row, column] = "#FAILED!"
    return {place: cell for place, cell in cells.items() if cell != ""} | failed


def _cell(value: object) -> str | float:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value).strip()


def _is_xml(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _check_extent(area: _Range, where: str) -> None:
    if ((area.bottom or 0) - area.top + 1) * (area.right - area.left + 1) > MAX_CELLS:
        raise InputError(
            f"{where} reaches to {_letters(area.right)}{area.bottom}, and the limit is "
            f"{MAX_CELLS:,} cells. Delete stray cells, or save the sheet as CSV."
        )


def _failed_cells(path: Path, name: str) -> Iterator[tuple[tuple[int, int], str]]:
    """The errors and uncomputed formulas of an .xlsx sheet, which calamine reads as empty.

    This also refuses cells so far apart that calamine could not allocate the rectangle around them.
    """
    if not _is_xml(path):
        return
    with zipfile.ZipFile(path) as archive:
        content = archive.read(_sheet_part(archive, name))
    rows, columns = set(), set()
    for cell in _CELL.finditer(content):
        if address := _ADDRESS.search(cell[1]):
            rows.add(int(address[2]))
            columns.add(address[1])
            failed = b't="e"' in cell[1]
            formula = b"f" in cell[2] and re.match(rb"\s*<(?:\w+:)?f\b", cell[2])
            if failed or (formula and b't="str"' not in cell[1] and not _VALUE.search(cell[2])):
                value = _VALUE.search(cell[2])
                text = value[1].decode() if value else UNCOMPUTED
                yield (int(address[2]), _column(address[1].decode())), text
    numbers = [_column(letters.decode()) for letters in columns]
    if rows:
        _check_extent(_Range(min(rows), min(numbers), max(rows), max(numbers)), f"{path}:{name}")


def _sheet_part(archive: zipfile.ZipFile, name: str) -> str:
    """The member of an .xlsx archive that holds a sheet."""
    book, links = (
        ElementTree.fromstring(archive.read(part))
        for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    sheet = {sheet.get("name"): sheet for sheet in book.findall(".//{*}sheet")}[name]
    keys = [value for key, value in sheet.items() if key.endswith("}id")]
    target = {link.get("Id"): link.get("Target", "") for link in links}[keys[0]]
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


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
    return Excerpt(text.getvalue(), where, columns[0] - 1, full, numeric)


def _numbers_in_text(cells: Cells, where: str, decimal: str | None) -> Cells:
    """The numbers that were typed as text with a point or a comma."""
    typed = {
        place: cell
        for place, cell in cells.items()
        if isinstance(cell, str)
        and ("." in cell or "," in cell)
        and any(is_written_with(cell, mark) for mark in decimal or ".,")
    }
    names = [f"{where}!{_letters(column)}{row}" for row, column in typed]
    # No delimiter hints at the decimal mark here, so the cells must be clear under either hint.
    for hint in ",;":
        values = read_numbers([*typed.values()], names.__getitem__, decimal=decimal, delimiter=hint)
    return dict(zip(typed, values.tolist(), strict=True))


def _text(cell: str | float) -> str:
    return " ".join(cell.split()) if isinstance(cell, str) else repr(cell).removesuffix(".0")
