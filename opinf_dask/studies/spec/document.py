"""A study file as TOML: reading it as people save it, overriding keys, and finding their lines."""

import contextlib
import os
import re
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from opinf_dask.common.arrays import Json
from opinf_dask.errors import InputError
from opinf_dask.files.advice import in_toml
from opinf_dask.files.text import locate, read_text
from opinf_dask.studies.spec.dialect import hint, is_value, mended

Keys = tuple[str | int, ...]

_MOST_BYTES = 2**24  # far more than a study file holds, against a wrong path
_MARKER = "opinf-dask-marker"


class Typed(str):
    """Text from the command line. As a path it is relative to the working directory."""


class PlacedError(InputError):
    """An error that already names its place in the study file."""


@dataclass(frozen=True)
class Document:
    """The `tables` of a study file, with the `overridden` keys replaced."""

    path: Path
    text: str
    tables: dict[str, Json]
    overridden: tuple[Keys, ...]

    def error(self, keys: Keys, message: str) -> PlacedError:
        """An error that names a key and its line. Keys that the file does not have are skipped."""
        present = []
        value: Json = self.tables
        for key in keys:
            if _has(value, key):
                present.append(key)
                value = value[key]
        path = tuple(present)
        if any(path[: len(typed)] == typed for typed in self.overridden):
            place = "--set"
        else:
            lines = (self._line(path[:end]) for end in range(len(path), 0, -1))
            line = next(filter(None, lines), None)
            place = f"{self.path}, line {line}" if line else str(self.path)
        return PlacedError(f"{place}{f' ({dotted(path)})' if path else ''}: {message}")

    @contextlib.contextmanager
    def at(self, *keys: str | int) -> Iterator[None]:
        """Blame bad input on a key."""
        try:
            yield
        except PlacedError:
            raise
        except InputError as error:
            if (advice := in_toml(str(error))) != str(error):
                advice += ' Such keys go beside the name, in { file = "…", … }.'
            raise self.error(keys, advice) from error

    def _line(self, keys: Keys) -> int | None:
        """tomllib keeps no positions, so each likely word is renamed to see where it lands."""
        if not isinstance(keys[-1], str):
            return None
        pattern = rf"(?<![\w-]){re.escape(keys[-1])}(?=[\"']?\s*[=.\]])"
        for found in islice(re.finditer(pattern, self.text), 50):
            with contextlib.suppress(tomllib.TOMLDecodeError, LookupError, TypeError):
                value = tomllib.loads(
                    self.text[: found.start()] + _MARKER + self.text[found.end() :]
                )
                for key in (*keys[:-1], _MARKER):
                    value = value[key]  # type: ignore[index]
                return self.text.count("\n", 0, found.start()) + 1
        return None


def read_document(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Document:
    """Read a study file, and apply overrides of the form ``key=value``."""
    file = locate(path)
    original = read_text(file, limit=_MOST_BYTES)
    text = mended(original)
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(file, original, str(error)) from None
    except (RecursionError, ValueError):
        raise InputError(f"{file} has a value too long or too deeply nested to read.") from None
    return Document(file, text, tables, tuple(_override(tables, entry) for entry in overrides))


def _syntax_error(file: Path, text: str, message: str) -> InputError:
    cause, _, position = message.rpartition(" (at ")
    lines = text.rstrip("\n").split("\n")
    found = re.match(r"line (\d+)", position)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    return InputError(
        f"{file}, line {number} is not valid TOML: {cause or message}.{hint(line)}\n"
        f"    {line[:200]}"
    )


def _override(tables: dict[str, Json], entry: str) -> Keys:
    """Set one key. A value that is not TOML is text, and an empty one removes the key."""
    name, equals, text = entry.partition("=")
    try:
        nested = tomllib.loads(mended(f"{name}{equals} 0"))
    except tomllib.TOMLDecodeError:
        nested = {}
    if not nested:
        raise InputError(f"--set takes key=value, as in --set training.tol=1e-4, not {entry!r}.")
    keys = []
    while isinstance(nested, dict):
        key, nested = nested.popitem()
        keys.append(key)
    for depth, key in enumerate(keys[:-1], start=1):
        tables = tables.setdefault(key, {})
        if not isinstance(tables, dict):
            raise InputError(
                f"--set {name}: {dotted(tuple(keys[:depth]))} is not a table. Set all of it."
            )
    if text := text.strip():
        toml = mended(f"={text}")[1:]
        value = tomllib.loads(f"value = {toml}")["value"] if is_value(toml) else text
        tables[keys[-1]] = _typed(value)
    elif tables.pop(keys[-1], None) is None:
        raise InputError(f"--set {entry} removes a key that the study does not have.")
    return tuple(keys)


def _typed(value: object) -> object:
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    return Typed(value) if isinstance(value, str) else value


def _has(value: object, key: str | int) -> bool:
    if isinstance(value, list):
        return isinstance(key, int) and key < len(value)
    return isinstance(value, dict) and key in value


def dotted(keys: Keys) -> str:
    """Keys as they are written in TOML, with positions counted from 1."""

    def part(key: str | int) -> str:
        if isinstance(key, int):
            return f"[{key + 1}]"
        return f".{key}" if re.fullmatch(r"[\w-]+", key) else f'."{key}"'

    return "".join(map(part, keys)).removeprefix(".")
