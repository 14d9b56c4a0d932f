"""The layout of a table in text: its delimiter, its header and the rows below."""

import contextlib
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from opinf_dask.errors import InputError
from opinf_dask.files.numerals import is_number
from opinf_dask.parameters.expressions import normalize_name

_SAMPLE_ROWS = 200
_ONE_COLUMN = "\0"  # a delimiter that no text contains
# The space sets a comment apart from a failed cell such as #N/A.
_COMMENT = re.compile(r" *+#++(?: |$)")
_SUMMARY = re.compile(r"(?:grand )?totals?|sum|summe|gesamt|mean|average|mittelwert", re.IGNORECASE)


class Row(NamedTuple):
    """The stripped cells of a row that is not empty, with its line in the file."""

    number: int
    cells: list[str]
    comment: bool = False

    @property
    def width(self) -> int:
        """The number of cells up to the last one that is filled."""
        return next(len(self.cells) - k for k, cell in enumerate(reversed(self.cells)) if cell)


class Sheet(NamedTuple):
    """A header and the rows of values below it."""

    header: Row
    rows: list[Row]
    delimiter: str


def column_key(label: str) -> str:
    """The spelling by which a column is matched: that of a parameter, if it can be one."""
    try:
        return normalize_name(label)
    except InputError:
        return label.strip()


def _rows(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    def split(source: Iterable[str]) -> Iterator[list[str]]:
        if delimiter == " ":
            source = (" ".join(line.split()) + "\n" for line in source)
        return csv.reader(source, delimiter=delimiter, skipinitialspace=True)

    # Comments bypass the main reader, where a quote in one would swallow the next lines.
    reader = split("\n" if _COMMENT.match(line) else line + "\n" for line in lines)
    position = 0
    for cells in reader:
        first, position = position, reader.line_num  # type: ignore[attr-defined]
        comment = _COMMENT.match(lines[first])
        if comment:
            cells = next(split([lines[first][comment.end() :]]), [])
        for line in lines[first + 1 : position]:
            fields = line.split(delimiter)
            if len(fields) >= len(cells) and any(map(is_number, fields)):
                raise csv.Error(f"a quotation mark in row {first + 1} is not closed there")
        cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
        if any(cells):
            yield Row(first + 1, cells, bool(comment))


def _labels(row: Row) -> Row:
    return row._replace(cells=[row.cells[0].removeprefix("#") or row.cells[0], *row.cells[1:]])


def _find_header(rows: Sequence[Row], names: Sequence[str]) -> Row | None:
    """The first row that has all the names, or else the first text that spans the table."""
    data = [row for row in rows if not row.comment and any(map(is_number, row.cells))]
    # numpy.savetxt writes the header as the last comment.
    above = [row for row in rows if row.comment and data and row.number < data[0].number]
    candidates = [_labels(row) for row in [*(row for row in rows if not row.comment), *above[-1:]]]
    if names:
        wanted = {column_key(name).casefold() for name in names}
        holding = (
            row for row in candidates if wanted <= {column_key(c).casefold() for c in row.cells}
        )
        return next(holding, None)
    width = Counter(row.width for row in reversed(data or rows)).most_common(1)[0][0] if rows else 0
    texts = [
        row
        for row in candidates
        if row.width >= width
        and not any(map(is_number, row.cells))
        and (not data or row.number < data[-1].number)
    ]
    if width == 1:  # a title is as wide as the table, but is seldom a single word
        texts.sort(key=lambda row: " " in row.cells[0])
    return texts[0] if texts else None


def _fit(rows: Sequence[Row], names: Sequence[str]) -> float | None:
    """The share of numbers below the header, if these rows form a table of several columns."""
    header = _find_header(rows, names)
    if header is None or len(header.cells) < 2:
        return None
    below = [row for row in rows if row.number > header.number and not row.comment]
    if below and all(len(row.cells) < 2 for row in below):
        return None
    filled = [cell for row in below for cell in row.cells if cell]
    return sum(map(is_number, filled)) / max(len(filled), 1)


def _sample(lines: Sequence[str], delimiter: str) -> list[Row]:
    rows: list[Row] = []
    # A fault is reported when the file is read with the delimiter that was chosen.
    with contextlib.suppress(csv.Error):
        rows.extend(itertools.islice(_rows(lines, delimiter), _SAMPLE_ROWS))
    return rows


def _detect_delimiter(lines: Sequence[str], names: Sequence[str]) -> str:
    samples = {delimiter: _sample(lines, delimiter) for delimiter in "\t;|, "}
    fits = {mark: fit for mark in "\t;|," if (fit := _fit(samples[mark], names)) is not None}
    if fits:
        return max(fits, key=fits.__getitem__)
    if len(names) == 1 and _find_header(_sample(lines, _ONE_COLUMN), names):
        return _ONE_COLUMN
    if _fit(samples[" "], names) is not None:
        return " "
    return _detect_delimiter(lines, ()) if names else _ONE_COLUMN


def read_sheet(text: str, path: Path, names: Sequence[str], delimiter: str | None) -> Sheet:
    """Find the table in a text. Its header is the row with `names`, if there is one."""
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=([,;|\t ])"?[,;\s]*', lines[0], re.IGNORECASE):
        lines[0], delimiter = "", delimiter or declared[1]
    delimiter = delimiter or _detect_delimiter(lines, names)
    try:
        rows = list(_rows(lines, delimiter))
    except csv.Error as error:
        raise InputError(f"{path} cannot be split into cells: {error}. Check its quotes.") from None
    header = _find_header(rows[:_SAMPLE_ROWS], names) or _find_header(rows[:_SAMPLE_ROWS], ())
    if header is None:
        raise InputError(
            f"{path} has no header that names every column. Add a row with the parameter names "
            "above the values, or say how the columns are separated with delimiter=."
        )
    rows = [row for row in rows if not row.comment]
    for row in rows[:_SAMPLE_ROWS]:
        values = row.cells[: row.width]
        if row.number < header.number and row.width >= header.width and all(map(is_number, values)):
            raise InputError(
                f"{path}, row {row.number} holds values above the header in row {header.number}. "
                "Move the header to the top."
            )
    sheet = Sheet(header, [row for row in rows if row.number > header.number], delimiter)
    _check_rows(sheet, path)
    return sheet


def _check_rows(sheet: Sheet, path: Path) -> None:
    """Refuse rows whose values may have slipped into other columns, and a row of totals."""
    header, rows, delimiter = sheet
    if not rows:
        raise InputError(f"{path} has no values below its header in row {header.number}. Add some.")
    # Spreadsheets leave out empty cells at the end of a row, which is harmless for remarks.
    needed = header.width if delimiter == " " else 0
    for row in rows:
        for column in range(needed, min(len(row.cells), header.width)):
            if is_number(row.cells[column]):
                needed = column + 1
    # In a comma-separated file, a value under no heading may be half of a decimal number.
    room = header.width if delimiter == "," else len(header.cells)
    for row in rows:
        if len(row.cells) < needed:
            raise InputError(
                f"{path}, row {row.number}, column {header.cells[needed - 1]!r} is empty: the row "
                f"has only {len(row.cells)} of {header.width} cells. Fill it in or delete the row."
            )
        surplus = row.cells[room:]
        if any(surplus) and (len(row.cells) > len(header.cells) or any(map(is_number, surplus))):
            raise InputError(
                f"{path}, row {row.number} has {row.width} cells, but the header has "
                f"{header.width}. Name every column, and with decimal commas separate the "
                "columns by semicolons."
            )
    for cell in rows[-1].cells:
        if _SUMMARY.fullmatch(cell.rstrip(":")):
            raise InputError(
                f"{path}, row {rows[-1].number} is labeled {cell!r} and seems to be a summary, "
                "not a point. Delete the row, or label it otherwise."
            )
