"""Matrices written as rows of numbers."""

import csv
import re
from pathlib import Path

import numpy as np

from opinf_dask.errors import InputError
from opinf_dask.files.numerals import read_numbers, read_plain, split_fields
from opinf_dask.files.text import read_text

# Spreadsheets write failed cells as #N/A or #DIV/0!, and their rows must not pass for comments.
_COMMENT = re.compile(r"%|#(?![A-Z/0]++[!?]|N/A|NV\b|#++\s*+(?:[,;]|[-\d]))")
_VALUE = re.compile(
    r"""(?:^|[\s,;|])["']?(?:[-+−–(\[]?[.,]?\d|[#*]|[-+]?(?:nan?|n/a|inf|infinity|null|true|false)\b)""",
    re.IGNORECASE,
)
_DECIMAL_COMMA = re.compile(r"[-+−]?\d++(?:,\d++)?(?:[eEdD][-+]?\d++)?")


def _data_lines(text: str, skip_rows: int | None) -> dict[int, str]:
    """The lines that hold values, by their number."""
    lines: dict[int, str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if (
            number <= (skip_rows or 0)
            or not line.strip(" \t\u00a0,;")
            or _COMMENT.match(line.lstrip())
        ):
            continue
        if lines or skip_rows is not None or _VALUE.search(line):
            lines[number] = line.strip(" ")
    return lines


def _resembles_matlab_rows(line: str) -> bool:
    """Whether a line such as ``1,2;3,4`` has several equally long rows, as MATLAB would read it."""
    widths = [len(row.replace(",", " ").split()) for row in line.split(";")]
    return len(widths) > 1 and min(widths) == max(widths) > 1


def _detect_delimiter(lines: list[str], decimal: str | None, path: Path) -> str:
    if all(line.endswith(";") for line in lines):
        lines = [line.rstrip(";") for line in lines]
    text = "\n".join(lines)
    if len(lines) == 1 and decimal is None and _resembles_matlab_rows(text):
        raise InputError(
            f"{path} holds {text[:40]!r}, in which ';' may separate rows or columns. Write each "
            "row on a line of its own, or for a single row pass delimiter=';'."
        )
    for delimiter in ";|":
        if delimiter in text:
            return delimiter
    if "," in text and '"' in text and not re.search(r'"\s', text.replace("\n", ",")):
        return ","
    if "," not in text or decimal == "," or re.search(r"\d[ \t]++[-+−]?\d", text):
        # Tabs alone keep empty cells in place, whereas tabs among spaces only align.
        return "\t" if "\t" in text and not re.search(r"\d ++[-+−.\d]", text) else " "
    if decimal is None and all(map(_DECIMAL_COMMA.fullmatch, lines)):
        example = next(line for line in lines if "," in line)
        raise InputError(
            f"{path} has lines such as {example[:40]!r}, which may be two numbers or one with a "
            "decimal comma. Say which with delimiter=',' or decimal=','."
        )
    return ","


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter != ";":
        line = line.removesuffix(";")
    if delimiter == " ":
        return [field.strip('"') for field in split_fields(line)]
    if '"' not in line:
        return line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _read_rows(
    lines: dict[int, str], delimiter: str, decimal: str | None, path: Path
) -> np.ndarray:
    if decimal == "." or (decimal is None and delimiter != ";"):
        values = read_plain(list(lines.values()), None if delimiter == " " else delimiter)
        if values is not None:
            return values
    numbers = list(lines)
    rows = [_split(line, delimiter) for line in lines.values()]
    for row in rows:
        while row and not row[-1].strip():
            row.pop()
    width = len(rows[0])
    for number, row in zip(numbers, rows, strict=True):
        if len(row) != width:
            raise InputError(
                f"{path}, row {number} has {len(row)} values, but row {numbers[0]} has {width}. "
                "Fill in every entry, and leave out lines above the matrix with skip_rows=."
            )
    return read_numbers(
        [cell for row in rows for cell in row],
        lambda index: f"{path}, row {numbers[index // width]}, column {index % width + 1}",
        decimal=decimal,
        delimiter=delimiter,
        fortran=True,
    ).reshape(len(rows), width)


def _resembles_triplets(values: np.ndarray) -> bool:
    rows, columns = values.shape
    indices = values[:, :2]
    if columns != 3 or rows < 3 or np.any(indices < 0) or np.any(indices % 1):
        return False
    if indices.max() < 2 or 2 * len(np.unique(indices, axis=0)) <= rows:
        return False
    compact, fractional = indices.max() <= rows, bool(np.any(values[:, 2] % 1))
    return compact or fractional if rows > 3 else compact and fractional and indices.min() > 0


def _counts(cells: list[str], start: int) -> bool:
    return all(cell.strip(' "') == str(k) for k, cell in enumerate(cells, start))


def _doubtful_heading(lines: list[str], delimiter: str) -> str | None:
    """What a first line of integers may be, if the rows below are written with decimals."""
    if len(lines) < 2 or not all(re.search("[.,eEdD]", c) for c in _split(lines[1], delimiter)):
        return None
    first = [cell.strip() for cell in _split(lines[0], delimiter)]
    if len(first) > 1 and _counts(first, 0):
        return "column numbers"
    rows = str(len(lines) - 1)
    return "the size of the matrix" if first in ([rows], [rows, "2"]) else None


def _without_index(lines: dict[int, str], text: str, delimiter: str) -> dict[int, str]:
    """Drop the row numbers that pandas and R write under a heading with an empty first cell."""
    top = text.lstrip("\n").partition("\n")[0].strip(" ")
    corner, _, labels = top.partition(delimiter)
    if corner not in ("", '""') or not labels.strip(delimiter + " "):
        return lines
    rows = list(lines.items())
    if rows[0][1] == top:
        if not any(_counts(labels.split(delimiter), start) for start in (0, 1)):
            return lines
        del rows[0]
    index = [line.partition(delimiter)[0] for _, line in rows]
    if not rows or not any(_counts(index, start) for start in (0, 1)):
        return lines
    # A title may be indented by an empty cell too, but has no label for every column.
    if not all(labels.split(delimiter)) or top.count(delimiter) != rows[0][1].count(delimiter):
        return lines
    return {number: line.partition(delimiter)[2] for number, line in rows}


def read_delimited(
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    skip_rows: int | None,
    layout: str | None,
) -> np.ndarray:
    """Read a matrix from text. The options are those of `read_matrix`."""
    text = read_text(path, encoding, warn=False)
    if re.search(r"^# (?:type|name): ", text[:4096], re.MULTILINE) and "\n# rows: " in text:
        raise InputError(f"{path} is in Octave's own text format. Save it with save -v7.")
    lines = _data_lines(text, skip_rows)
    if not lines:
        raise InputError(f"{path} holds no numbers. Check that it is the right file.")
    delimiter = delimiter or _detect_delimiter(list(lines.values()), decimal, path)
    lines = _without_index(lines, text, delimiter)
    values = _read_rows(lines, delimiter, decimal, path)
    if skip_rows is None and (heading := _doubtful_heading(list(lines.values()), delimiter)):
        first = min(lines)
        raise InputError(
            f"{path} begins with {lines[first][:40]!r}, which may be {heading}. Leave that line "
            f"out with skip_rows={first}, or keep it with skip_rows={first - 1}."
        )
    if layout is None and _resembles_triplets(values):
        raise InputError(
            f"{path} may be a matrix with three columns or a list of row, column and value. "
            "Say which with layout='dense' or layout='triplets'."
        )
    return values
