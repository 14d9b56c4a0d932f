"""The options that say how a file is written, and the questions that ask for them."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral

from opinf_dask.errors import InputError

LAYOUTS = ("dense", "triplets", "triplets0")
_LEAST = {"skip_rows": 0, "skip_columns": 0, "max_rows": 1, "max_columns": 1}


@dataclass(frozen=True)
class Options:
    """The keywords of `read_matrix` and `read_points`. None leaves a choice to the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    skip_columns: int | None = None
    max_rows: int | None = None
    max_columns: int | None = None
    layout: str | None = None
    comments: bool | None = None
    columns: Sequence[str] | None = None

    def __post_init__(self) -> None:
        self._require("encoding", isinstance(self.encoding, str), "a name such as 'cp1252'")
        self._require("decimal", self.decimal in (".", ","), "'.' or ','")
        single = isinstance(self.delimiter, str) and re.fullmatch(r'[^\w\n\r".+-]', self.delimiter)
        self._require("delimiter", bool(single), r"one character such as ',', ';' or '\t'")
        self._require("layout", self.layout in LAYOUTS, "'dense', 'triplets' or 'triplets0'")
        self._require("comments", isinstance(self.comments, bool), "true or false")
        listed = isinstance(self.columns, list | tuple) and len(self.columns) > 0
        named = listed and all(isinstance(c, str) and c.strip() for c in self.columns or ())
        self._require("columns", named, "a list of names")
        for name, least in _LEAST.items():
            count = getattr(self, name)
            whole = isinstance(count, Integral) and int(count) >= least
            self._require(name, whole, f"a whole number from {least} up")

    def _require(self, name: str, holds: bool, expected: str) -> None:
        if getattr(self, name) is not None and not holds:
            raise InputError(f"{name} must be {expected}, but got {getattr(self, name)!r}.")


def question(doubt: str, readings: Mapping[str, Mapping[str, object]]) -> InputError:
    """The error for a file with several readings, which names the options that choose each."""
    choices = (
        f"{meaning} with " + ", ".join(f"{name}={value!r}" for name, value in options.items())
        for meaning, options in readings.items()
    )
    return InputError(f"{doubt} Read {'; or '.join(choices)}.")


_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_OPTION = re.compile(
    rf"\b({'|'.join(field.name for field in fields(Options))})="
    rf"(\d+|True|False|{_TEXT}|\[(?:(?:{_TEXT})(?:, )?)+\]|)"
)


def in_toml(message: str) -> str:
    """Reword the advice in a reader's message for the author of a study file."""

    def text(match: re.Match[str]) -> str:
        return json.dumps(match[0][1:-1], ensure_ascii=False).replace("\\\\", "\\")

    def option(match: re.Match[str]) -> str:
        value = match[2].lower() if match[2].isalpha() else re.sub(_TEXT, text, match[2])
        return f"{match[1]} = {value}" if value else f"the key {match[1]}"

    return _OPTION.sub(option, message)


def summary_question(where: str, line: int, label: str, above: int, count: int) -> InputError:
    """The error for a row that may sum up the rows `above` it."""
    return question(
        f"{where}, row {line} is labeled {label[:40]!r} and seems to be a summary.",
        {f"the {above} rows above it": {"max_rows": above}, "all rows": {"max_rows": count}},
    )
