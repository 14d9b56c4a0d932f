"""The kinds of value that the tables of a study file hold."""

import os
import re
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator

from opinf_dask.common.checks import fraction, nearest_word, one_of, positive_integer
from opinf_dask.errors import InputError
from opinf_dask.files.export import format_of
from opinf_dask.studies.spec.document import Typed

_Item = TypeVar("_Item")

# TOML has read "data\new\table.csv" with a line break and a tab, which no path or label means.
_UNESCAPED = str.maketrans({"\b": r"\b", "\t": r"\t", "\n": r"\n", "\f": r"\f", "\r": r"\r"})

# Keys of other tools, which the nearest spelling would misdirect: a key of the table, and advice.
_REMEDIES = {
    key: (own, advice)
    for keys, own, advice in (
        ("mean mu std sd sigma", "loc", "SciPy's keys are loc and scale: for norm, mean and std."),
        ("min max low high", "loc", "SciPy's keys are loc and scale: for uniform, low and width."),
        ("variable var name key", "transpose", 'name a variable as in file = "model.mat:A".'),
        ("file csv points", "table", "for the rows of a file, use 'table'."),
        ("start stop num step", "count", "write { range = [low, high], count = 100 }."),
    )
    for key in keys.split()
}


class Table(BaseModel):
    """A table that refuses unknown keys, and offers the nearest known one."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)

    @classmethod
    def expand(cls, given: object) -> object:
        """The table that a short form stands for."""
        return given

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: object) -> object:
        if isinstance(table := cls.expand(given), dict):
            refuse_unknown(table, [f.alias or name for name, f in cls.model_fields.items()])
        return table

    def given(self, *keys: str) -> list[str]:
        """Those of `keys` that the file sets."""
        return [key for key in keys if key in self.model_fields_set]

    def chosen(self, *keys: str) -> dict[str, Any]:
        """The values that the file sets, as keywords that leave the library's defaults alone."""
        return {key: getattr(self, key) for key in self.given(*keys)}

    def forbid(self, keys: Iterable[str], reason: str) -> None:
        """Refuse keys that would be ignored."""
        for key in self.given(*keys):
            raise InputError(f"{key} has no effect {reason}. Remove it.")


def refuse_unknown(keys: Iterable[str], known: Iterable[str]) -> None:
    """Name the first unknown key, and the known one that is nearest to it."""
    known = list(known)
    for key in keys:
        if key not in known:
            if (remedy := _REMEDIES.get(key)) and remedy[0] in known:
                raise InputError(f"unknown key {key!r}; {remedy[1]}")
            near = nearest_word(key, known, cutoff=0.5)
            advice = f"did you mean {near!r}?" if near else f"use {', '.join(known)}."
            raise InputError(f"unknown key {key!r}; {advice}")


def _pick(options: tuple[str, ...], given: object) -> str:
    def plain(text: object) -> str:
        return re.sub(r"[-_ ]", "", str(text)).lower()

    return one_of(next((o for o in options if plain(o) == plain(given)), given), options, "value")


def choice(*options: str) -> BeforeValidator:
    """One of `options`, in any letter case and with any separator between words."""
    return BeforeValidator(lambda given: _pick(options, given))


def listed(given: _Item | list[_Item]) -> list[_Item]:
    """A list, of which a single item may be written alone."""
    return given if isinstance(given, list) else [given]


def unescaped(given: _Item) -> _Item | str:
    """Text with its backslashes as they were typed."""
    return given.translate(_UNESCAPED) if isinstance(given, str) else given


def anchored(given: object, info: ValidationInfo) -> str:
    """An absolute path, with any selector kept. A bare ``:selector`` stays as it is."""
    if not isinstance(given, str) or not given.strip():
        raise InputError(f"must be a path in quotes, not {given!r}.")
    assert info.context is not None
    base = Path.cwd() if isinstance(given, Typed) else info.context["base"]
    text = os.path.expanduser(unescaped(given).strip().replace("\\", "/"))
    return text if re.match(r"[A-Za-z]:/|:", text) else os.path.join(base, text)


def _reference(given: object, info: ValidationInfo) -> str:
    if not isinstance(given, str) or not re.fullmatch(r"(?s).+:\s*\w+\s*", given):
        raise InputError(f'name a function as "file.py:name" or "module:name", not {given!r}.')
    return anchored(given, info) if re.search(r"\.py\s*:", given) else str(given)


def _solver(given: object, info: ValidationInfo) -> str:
    if isinstance(given, str) and ":" in given:
        return _reference(given, info)
    return _pick(("auto", "dense", "low-rank"), given)


def _export(given: object) -> str:
    path = PurePosixPath(unescaped(str(given)).strip().replace("\\", "/"))
    format_of(str(path))
    if re.search(r"^[/~]|:|(^|/)\.\./|\.zarr/|[\x00-\x1f]", str(path)):
        raise InputError(f"'{path}' is not a name inside the output folder, such as 'sweep.csv'.")
    return str(path)


def _expression(given: object) -> object:
    return repr(given) if type(given) in (int, float) else given


Count = Annotated[int, BeforeValidator(lambda given: positive_integer(given, "This"))]
Exports = Annotated[list[Annotated[str, BeforeValidator(_export)]], BeforeValidator(listed)]
Expression = Annotated[str, BeforeValidator(_expression)]
File = Annotated[str, BeforeValidator(anchored)]
Fraction = Annotated[float, BeforeValidator(lambda given: fraction(given, "This"))]
Function = Annotated[str, BeforeValidator(_reference)]
Label = Annotated[str, BeforeValidator(unescaped)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Range = Annotated[list[Number], Field(min_length=2, max_length=2)]
Solver = Annotated[str, BeforeValidator(_solver)]
Whole = Annotated[int, Field(ge=0)]
