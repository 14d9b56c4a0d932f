"""Matrices as a study file gives them: from files, inline, or stacked from others."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Self

import numpy as np
import scipy.sparse as sparse
import xarray as xr
from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from opinf_dask.common.arrays import Matrix
from opinf_dask.common.matrices import as_array, as_matrix
from opinf_dask.errors import InputError
from opinf_dask.files.advice import LAYOUTS
from opinf_dask.files.checks import MAX_DIMENSION
from opinf_dask.files.gridded import read_gridded
from opinf_dask.files.matrices import read_matrix
from opinf_dask.files.tables import read_table
from opinf_dask.files.text import locate, split_source
from opinf_dask.parameters.coefficients import Factor
from opinf_dask.parameters.complex_parts import complex_parts
from opinf_dask.parameters.expressions import parse
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.points import parameter_variables
from opinf_dask.parameters.syntax import normalize_name
from opinf_dask.problems.complex_forms import has_complex_entries
from opinf_dask.studies.spec.document import Document, Keys, dotted
from opinf_dask.studies.spec.user_code import UserCode
from opinf_dask.studies.spec.values import (
    Count,
    File,
    Function,
    Label,
    Number,
    Table,
    Whole,
    anchored,
    choice,
    listed,
)

_ORIGINS = ("file", "values", "entries", "identity", "stack", "function")
_TEXT_OPTIONS = ("encoding", "delimiter", "decimal", "skip_rows", "max_rows")
_MATRIX_OPTIONS = (*_TEXT_OPTIONS, "skip_columns", "max_columns", "layout")

Size = Annotated[Count, Field(le=MAX_DIMENSION)]


class TextFile(Table):
    """A file, with the options that settle how its text is read."""

    file: File
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: Whole | None = None
    max_rows: Count | None = None

    @classmethod
    def expand(cls, given: object) -> object:
        return {"file": given} if isinstance(given, str) else given


class TableFile(TextFile):
    """A file of points."""

    comments: bool | None = None
    columns: list[Label] | None = None

    def read(self, parameters: Parameters, text: Sequence[str] = ()) -> xr.Dataset:
        """The parameters' columns as numbers in their units, and those in `text` as they are."""
        options = self.chosen(*_TEXT_OPTIONS, "comments", "columns")
        table = read_table(self.file, list(parameters), text=text, **options)
        parameter_variables(table, parameters)
        return table


def _rows(given: object) -> object:
    rows = listed(given)
    return rows if any(isinstance(row, list) for row in rows) else [rows]


def _real_parts(text: str) -> list[str]:
    return [part for part, _ in complex_parts(text)]


def _is_expression(given: object, info: ValidationInfo) -> bool:
    """Whether text is a number or a formula of the parameters, unless it is the name of a file."""
    if isinstance(given, str) and given.strip() and not os.path.lexists(anchored(given, info)):
        with contextlib.suppress(InputError):
            known = set(map(normalize_name, (info.context or {})["parameters"]))
            return all(parse(part).names <= known for part in _real_parts(given))
    return False


def _entry(given: object) -> object:
    if isinstance(given, str) and _real_parts(given) == [given]:
        with np.errstate(all="ignore"):
            given = str(given) if (found := parse(given)).names else float(found({}))
    number = isinstance(given, int | float) and not isinstance(given, bool) and abs(given) < np.inf
    if not (number or isinstance(given, str)):
        raise InputError(f"must be a finite number, or an expression in quotes, not {given!r}.")
    return given


Entry = Annotated[float | str, BeforeValidator(_entry)]
#: A matrix as the equations take it: a sum of terms, rows with expressions, a table or a function.
Given = dict[str, Matrix] | list[list[float | str]] | xr.DataArray | Callable[..., object]


def _axis(given: object, info: ValidationInfo) -> object:
    """A path starts from the study's folder, whereas the name of a variable stays as it is."""
    is_path = isinstance(given, str) and (":" in given or os.path.isfile(anchored(given, info)))
    return anchored(given, info) if is_path else given


Axis = Annotated[str | list[Number], BeforeValidator(_axis)]


class Source(TextFile):
    """One matrix. Parts are stacked first, then it is transposed and scaled."""

    file: File | None = None  # type: ignore[assignment]
    skip_columns: Whole | None = None
    max_columns: Count | None = None
    layout: Annotated[str, choice(*LAYOUTS)] | None = None
    dims: list[Label] | None = None
    axes: dict[str, Axis] | None = None
    values: Annotated[list[list[Entry]], BeforeValidator(_rows)] | None = None
    entries: list[Annotated[list[Number], Field(min_length=3, max_length=3)]] | None = None
    shape: Annotated[list[Size], Field(min_length=2, max_length=2)] | None = None
    identity: Size | None = None
    stack: Annotated[list[Source], Field(min_length=1)] | None = None
    function: Function | None = None
    along: Annotated[str, choice("rows", "columns")] = "rows"
    transpose: bool = False
    scale: Number = 1.0

    @model_validator(mode="before")
    @classmethod
    def _read_text(cls, given: object, info: ValidationInfo) -> object:
        if isinstance(given, list) and not _is_inline(given, info):
            raise InputError(
                "a list here must hold numbers, or expressions of [parameters]. To join matrices, "
                "use { stack = […] }."
            )
        if isinstance(given, str) and re.search(r"\.py\s*:", given):
            return {"function": given}
        return [given] if _is_expression(given, info) else given

    @classmethod
    def expand(cls, given: object) -> object:
        if isinstance(given, dict) and any(key[:1].isdigit() for key in given):
            raise InputError('put a coefficient that has a decimal point in quotes: "0.5" = ….')
        return {"values": given} if isinstance(given, list | int | float) else super().expand(given)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.given(*_ORIGINS)) != 1:
            raise InputError(f"a matrix needs exactly one of: {', '.join(_ORIGINS)}.")
        for key, options in (
            ("file", [*_MATRIX_OPTIONS, "dims", "axes"]),
            ("entries", ["shape"]),
            ("stack", ["along"]),
        ):
            if not self.given(key):
                self.forbid(options, f"without {key}")
        if self.function:
            self.forbid(["transpose", "scale"], "on a function")
        if self.tabulated:
            self.forbid(_MATRIX_OPTIONS, "on a table of matrices")
        return self

    @property
    def tabulated(self) -> bool:
        """Whether it is a table of matrices over parameters. A netCDF file names its own axes."""
        netcdf = re.search(r"\.(?:nc4?|cdf)\s*(?::|$)", self.file or "", re.IGNORECASE)
        return bool(netcdf or self.given("dims", "axes"))

    @property
    def varies(self) -> bool:
        """Whether it depends on the parameters by itself, without a coefficient."""
        entries = (entry for row in self.values or () for entry in row)
        return bool(self.function) or self.tabulated or any(isinstance(e, str) for e in entries)


def _is_inline(given: list[object], info: ValidationInfo) -> bool:
    """Whether a list is one matrix, as rows or as a single row, and not a list of matrices."""
    if all(isinstance(row, list) for row in given):
        return not any(isinstance(entry, list | dict) for row in given for entry in listed(row))
    return all(not isinstance(e, str | list | dict) or _is_expression(e, info) for e in given)


def _terms(given: object, info: ValidationInfo) -> object:
    """A table is a sum of terms, unless it has a key of `Source` that is no parameter's name."""
    assert info.context is not None
    own_keys = Source.model_fields.keys() - info.context["parameters"]
    return given if isinstance(given, dict) and not own_keys & given.keys() else {"1": given}


def _per_equation(given: object, info: ValidationInfo) -> object:
    return given if isinstance(given, list) and not _is_inline(given, info) else [given]


#: Σ coefficient · matrix.
Terms = Annotated[dict[str, Source], Field(min_length=1), BeforeValidator(_terms)]
#: A sum for each of the coupled equations, or a single one.
PerEquation = Annotated[list[Terms], BeforeValidator(_per_equation)]


@dataclass(frozen=True)
class MatrixReader:
    """Reads the matrices of one study. `shared` finds those that are written as ``":name"``.

    `shapes` notes the shape of each as it was read, so that a misread file shows in the summary.
    """

    document: Document
    shared: Callable[[str], object]
    code: UserCode
    #: The file of those that are written so, unless a function returns them.
    shared_file: str | None = None
    shapes: dict[str, tuple[int, int]] = field(default_factory=dict)

    def terms(
        self, terms: Mapping[str, Source], keys: Keys, parameters: Parameters, n: int | None = None
    ) -> Given:
        """A matrix. Entries without a shape give `n` columns, or in B and S `n` rows."""
        found = {}
        for coefficient, source in terms.items():
            with self.document.at(*keys, coefficient):
                parts = _real_parts(coefficient)
                factors = [Factor.of(part, "The coefficient", list(parameters)) for part in parts]
                if source.varies and list(terms) == ["1"]:
                    return self._varying(source, keys, parameters)
                for factor in factors if parameters else ():
                    factor.check(parameters)
                found[coefficient] = self.matrix(source, n, tall=keys[-1] in ("B", "S", "G"))
                self.shapes[dotted(keys[1:])] = found[coefficient].shape
        return found

    def _varying(self, source: Source, keys: Keys, parameters: Parameters) -> Given:
        if source.function:
            return self.code.function(source.function)
        if source.tabulated:
            file = source.file or ""
            if file.startswith(":") and self.shared_file is None:
                raise InputError(f"The table {file!r} needs problem.file. Or name its own file.")
            if file.startswith(":"):
                with self.document.at("problem", "file"):
                    file = f"{locate(str(self.shared_file))}{file}"
            table = read_gridded(file, source.dims, source.axes)
            if source.transpose:
                table = table.transpose(..., table.dims[-1], table.dims[-2])
            self.shapes[dotted(keys[1:])] = table.shape[-2], table.shape[-1]
            return table.copy(data=source.scale * table.values)
        rows = source.values or []
        if len(lengths := {len(row) for row in rows}) > 1:
            raise InputError(f"The rows have from {min(lengths)} to {max(lengths)} entries.")
        for text in {e for row in rows for e in row if isinstance(e, str) and parameters}:
            for part in _real_parts(text):
                Factor.of(part, text).check(parameters)
        if source.transpose:
            rows = [list(column) for column in zip(*rows, strict=True)]
        if source.scale != 1:
            rows = [[f"{source.scale!r} * ({entry})" for entry in row] for row in rows]
        self.shapes[dotted(keys[1:])] = len(rows), len(rows[0])
        return rows

    def matrix(self, source: Source, n: int | None = None, *, tall: bool = False) -> Matrix:
        """One constant matrix, which is to have `n` columns, or if it is `tall`, `n` rows."""
        if source.varies:
            raise InputError(
                "Only a constant matrix can stand here. One with expressions, a table or a "
                "function must be the whole of A, B or the like, with no coefficient."
            )
        matrix = self._origin(source, n, tall != source.transpose)
        matrix = matrix.T if source.transpose else matrix
        return matrix if source.scale == 1 else source.scale * matrix

    def _origin(self, source: Source, n: int | None, tall: bool) -> Matrix:
        if source.file is not None:
            _refuse_formula(source.file, f"{self.document.path.absolute().parent}{os.sep}")
        if source.file is not None and source.file.startswith(":"):
            source.forbid(_MATRIX_OPTIONS, "on a variable")
            name = source.file[1:].strip()
            if not has_complex_entries(found := self.shared(name)):
                return as_matrix(found, name, vector="column")
            real, imag = (
                as_matrix(part(as_array(found)), name, vector="column")
                for part in (np.real, np.imag)
            )
            return real + 1j * imag
        if source.file is not None:
            return read_matrix(source.file, **source.chosen(*_MATRIX_OPTIONS))
        if source.identity is not None:
            return sparse.eye_array(source.identity, format="csr")
        if source.entries is not None:
            return _from_entries(source.entries, source.shape, n, tall)
        if source.stack is not None:
            return _stacked(
                [self.matrix(part, n, tall=tall) for part in source.stack], source.along
            )
        return as_matrix(source.values, "This")


def _refuse_formula(file: str, folder: str) -> None:
    """Catch formulas and MATLAB's notation, for which the nearest file name is the wrong advice."""
    path, selector = split_source(file)
    if not (file.startswith(":") or path.exists()):
        text = file.removeprefix(folder)
        if re.search(r"^I$|\b(sp)?eye\(", text):
            raise InputError("Write the identity with its size, as in { identity = 4, scale = 2 }.")
        if re.match(r"\[|diag\(", text):
            raise InputError(
                'Write a matrix without quotes around it, and with commas: [[0, 1], ["-k/m", 0]].'
            )
        if _is_formula(text):
            raise InputError(
                f"{text!r} is neither a file nor an expression of the names in [parameters]. "
                "Check the spelling, or declare the parameter."
            )
        selector = path.name
    if (file[1:] if file.startswith(":") else selector or "").startswith(("-", "−")):
        raise InputError('Put the minus sign in the coefficient, as in { "-1" = "K.mtx" }.')


def _is_formula(text: str) -> bool:
    with contextlib.suppress(InputError):
        return bool(parse(text).names)
    return False


def _from_entries(
    entries: list[list[float]], shape: list[int] | None, n: int | None, tall: bool
) -> Matrix:
    table = np.array(entries).reshape(-1, 3)
    places = table[:, :2]
    if shape is None:
        if n is None or not entries:
            raise InputError("These entries need shape = [rows, columns].")
        rows, columns = map(int, places.max(axis=0).clip(1, MAX_DIMENSION))
        shape = [n, columns] if tall else [rows, n]
    for row, column in places[((places < 1) | (places > shape) | (places % 1 > 0)).any(axis=1)]:
        raise InputError(
            f"There is no row {row:g}, column {column:g} in a {shape[0]} × {shape[1]} matrix. "
            "An entry is [row, column, value], counting from 1."
        )
    unique, repeats = np.unique(places, axis=0, return_counts=True)
    for row, column in unique[repeats > 1]:
        raise InputError(f"Row {row:g}, column {column:g} has two entries. Keep one.")
    return sparse.csr_array((table[:, 2], tuple(places.T.astype(int) - 1)), shape=tuple(shape))


def _stacked(parts: list[Matrix], along: str) -> Matrix:
    axis = ("rows", "columns").index(along)
    if len({part.shape[1 - axis] for part in parts}) > 1:
        shapes = ", ".join("{} × {}".format(*part.shape) for part in parts)
        raise InputError(
            f"Matrices of sizes {shapes} cannot be stacked along their {along}. "
            'Transpose some, or choose along = "rows" or "columns".'
        )
    if not any(map(sparse.issparse, parts)):
        return np.concatenate(parts, axis)
    return (sparse.vstack, sparse.hstack)[axis](list(map(sparse.csr_array, parts)), format="csr")
