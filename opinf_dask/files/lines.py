"""What a line or a label in a text file is: values, a title, a comment or a summary."""

import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.files.numerals import is_number

# Spreadsheets write failed cells as #N/A or #DIV/0!, in the user's language.
_FAILED = re.compile(
    r"#(?:[^\s,;|#a-z]?[^\W\da-z][^\s,;|a-z]{0,30}?(?:[!?]|/[^\W\da-z]\.?)(?![^\s,;|])"
    r"|(?:NV|YOK|BRAK|HIÁNYZIK|NEDOSTUPNÝ|NENÍ_K_DISPOZICI|GETTING_DATA)\b"
    r"|[^\W\da-z]{2,}+[,;\t|]\s*+[-+−#\d]|[nN]/[a-z]\b|#++\s*+(?:[,;]|[-\d](?!.*[a-df-z])))"
)
_MISSING = re.compile(
    r"[-+]?(?:nan?|n/a|n\.a\.|<na>|inf|infinity|null|none|missing|true|false|wahr|falsch|tbd|pi)"
    r"|err:\d+|[-–—?.*]{1,2}|\*+",
    re.IGNORECASE,
)
_NUMBER_FIRST = re.compile(
    r"""\s*+["']?(?:[-+−]?[.,]?\d++-?(?:[.．,;|\s"]|[eEdD][-+]?\d|$)|\([\d.,]++\)(?! *[^\W\d]))"""
)
_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:[\d:.]++Z?)?|\d\d?[./]\d\d?[./]\d{4}|\d\d?:\d\d(?::\d\d)?"
# Digits that belong to a name, an index, a unit or a date are no values.
_NAMED_DIGITS = re.compile(
    rf"{_DATE}|Unnamed: \d++|(?<!\d)\d++ ?[x×] ?\d++|[(\[]1/[^\W\d][^)\]]{{0,30}}+[)\]]"
    r"|(?!sqrt|exp|log|sin|cos)[^\W\d]\w*+(?:[.^-]-?\d++| ?[(\[][\d,: ]++[)\]])*+|[^\W\d]++"
)
_SCALING = re.compile(
    r"scal|factor|faktor|times|multipl|divid|units? of|10\^|\*|[(\[][x×] ?1", re.IGNORECASE
)
_RULER = re.compile(r"[\s|:+]*+(?:(?:-{3,}+|={3,}+|_{3,}+)[\s|:+]*+)++")
_SUMMARY = re.compile(
    r"(?:grand |sub-?)?totale?s?|sum|summ[ae]|somm[ae]|suma|gesamt|mean|average|avg|mittelwert"
    r"|moyenne|promedio|gemiddelde|totaal|std|sd|(?:std?|standard)[. _]*dev(?:iation)?|variance"
    r"|count|[Σ∑]|итого|合计|合計",
    re.IGNORECASE,
)
_REMARKS = re.compile(
    r"(?:remark|note|comment|description|remarque|commentaire|comentario|nota)s?|kommentare?"
    r"|(?:bemerkung|anmerkung|notiz|opmerking)(?:en)?|примечание|备注|備考",
    re.IGNORECASE,
)
_SYMBOL = re.compile(r"[^\W\d]{1,2}(?:_?\d+)?")
_FORMULA = re.compile(r"[-+−]\(?[^\W\d][\w*/^()+−-]*|\(?[^\W\d]\w*[+*][\w(][\w*/^()+−-]*")
_ORDER_STATISTICS = {"min": 0, "minimum": 0, "median": 0.5, "max": 1, "maximum": 1}


def is_blank(line: str) -> bool:
    """Whether a line holds no more than empty cells or a ruler."""
    if line[-1:].isdigit():
        return False
    return not line.strip(' \t\u00a0,;">') or bool(_RULER.fullmatch(line))


def is_comment(line: str) -> bool:
    """Whether a line begins with % or #, and not with a spreadsheet's failed cell."""
    line = line.lstrip()
    return line.startswith(("%", "#")) and not _FAILED.match(line)


def is_missing(cell: str) -> bool:
    """Whether a cell stands where a number should be."""
    return bool(_MISSING.fullmatch(cell) or _FAILED.match(cell))


def is_label(cell: str) -> bool:
    """Whether a cell may name a row."""
    return bool(re.match(r"[^\W\d]|\d{4}-\d\d|#\d", cell)) and not (
        is_missing(cell) or re.search(r"=|^(?:sqrt|exp|log|sin|cos)\(|^[OlI]\.\d", cell)
    )


def _tokens(line: str) -> list[str]:
    line = line.strip(" \t,;|")
    cells = re.split(r"[,;|\t]" if re.search(r"[,;|\t]", line) else r"\s", line)
    return [cell for cell in (cell.strip(" \"'") for cell in cells) if cell]


def begins_with_number(line: str) -> bool:
    """Whether the first cell of a line is a number."""
    return bool(_NUMBER_FIRST.match(line))


def holds_values(line: str) -> bool:
    """Whether a line has numbers, or what stands for them, and so cannot pass for mere words."""
    if begins_with_number(line):
        return True
    tokens = _tokens(line)
    worded = [token for token in tokens if not is_missing(token)]
    # Spreadsheets turn some numbers into dates.
    if not worded or re.match(rf"[OlI]\.\d|{_DATE}", worded[0]):
        return True
    if worded[0].isnumeric() or re.search(r"[(\[][x×] ?1[0e]", line):  # ½, or a factor as (x1000)
        return True
    if len(tokens) > 1 and all(re.fullmatch(r"[^\W\d]++ \d++", token) for token in tokens):
        return False  # such as "Mode 1,Mode 2"
    return bool(re.search(r"\d", _NAMED_DIGITS.sub("", line)))


def is_title(line: str, below: str) -> bool:
    """Whether a line with numbers, such as "Run 7, March", cannot be a row like the one below."""
    cells, row = _tokens(line), _tokens(below)
    if not (cells and row and is_number(row[0])) or _SCALING.search(line):
        return False
    if re.match(_DATE, line):
        return len(cells) != len(row) and not any(map(is_number, cells))
    words = re.split(r"[\s,;|=:]+", line.strip(' \t,;|"'))
    if len(words) < 2 or not is_label(words[0]) or is_missing(cells[-1]):
        return False
    numbers = sum(map(is_number, words))
    if "=" in line:
        return numbers < len(row) or numbers < len(words) - 1
    if len(cells) >= len(row) and all(map(is_number, cells[-max(len(row) - 1, 1) :])):
        return False
    return numbers < len(row) or not is_number(words[-1])


def is_symbolic_row(line: str, below: str) -> bool:
    """Whether a line such as "-k k" or "k 0 k" may be a row of formulas, like the one below."""
    cells = _tokens(line)
    if len(cells) != len(_tokens(below)):
        return False
    plain = all(is_number(cell) or _SYMBOL.fullmatch(cell) for cell in cells)
    return any(map(_FORMULA.fullmatch, cells)) or (plain and any(map(is_number, cells)))


def is_remark_column(heading: str, cells: Iterable[str]) -> bool:
    """Whether a column has a heading such as "Notes", and no number."""
    return bool(_REMARKS.fullmatch(heading)) and not any(map(is_number, cells))


def first_summary(labels: Sequence[str], values: Array) -> int | None:
    """The first of the rows that seem to sum up those above, judging by labels and numbers."""

    def agrees(row: int, statistic: Array) -> bool:
        return np.allclose(values[row], statistic, rtol=1e-2, atol=0)  # rounded to three digits

    def sums_up(row: int) -> bool:
        return agrees(row, values[:row].sum(0)) or agrees(row, values[:row].mean(0))

    words = [label.rstrip(":.").casefold() for label in labels]
    start = len(words)
    while start and (
        _SUMMARY.fullmatch(word := words[start - 1])
        or word in _ORDER_STATISTICS
        or re.fullmatch(r"\d\d%|var", word)
    ):
        start -= 1
    with np.errstate(all="ignore"):
        # A label such as "mean" among other rows may well name a case, unless the numbers fit.
        inner = (k for k in range(2, start) if _SUMMARY.fullmatch(words[k].partition(" ")[0]))
        for row in itertools.islice(inner, 100):
            if sums_up(row):
                return row
        if start < len(words):
            if any(map(_SUMMARY.fullmatch, words[start:])):
                return start or None
            q = _ORDER_STATISTICS.get(words[start])
            fits = start > 1 and q is not None and agrees(start, np.quantile(values[:start], q, 0))
            return start if fits else None
        last = len(words) - 1
        unlabeled = last > 1 and not words[last] and all(words[:last])
        return last if unlabeled and sums_up(last) else None
