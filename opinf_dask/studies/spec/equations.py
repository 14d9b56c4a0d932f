"""The tables ``[problem]`` and ``[import]``, and the equations that they describe."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import xarray as xr
from pydantic import BeforeValidator, Field, create_model, model_validator

from opinf_dask.common.checks import suggestion
from opinf_dask.errors import InputError
from opinf_dask.files.matrices import read_matrix
from opinf_dask.files.text import locate, split_source
from opinf_dask.parameters.coefficients import factors_of
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.description import EQUATIONS
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.second_order import SecondOrder
from opinf_dask.problems.structure import Structure
from opinf_dask.snapshots.import_sources import solution_items
from opinf_dask.snapshots.importing import import_snapshots, solution_form
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.studies.spec.document import Document, Keys
from opinf_dask.studies.spec.sources import (
    Given,
    MatrixReader,
    PerEquation,
    TableFile,
    Terms,
)
from opinf_dask.studies.spec.user_code import UserCode
from opinf_dask.studies.spec.values import (
    Expression,
    File,
    Function,
    Label,
    Solver,
    Table,
    choice,
    listed,
)

_SECOND_ORDER = ("M", "D", "K", "B", "Cp", "Cv")
_NAMES = ("states", "inputs", "outputs")
_GRAMIANS = ("controllability", "observability")
# Each equation's constructor. DiscreteRiccati is "discrete-riccati", its filter "discrete-kalman".
_EQUATIONS: dict[str, Callable[..., Problem]] = {
    re.sub(r"(?<=.)(?=[A-Z])", "-", kind.__name__).lower(): kind for kind in EQUATIONS
}
_EQUATIONS |= {
    name.replace("riccati", "kalman"): kind.kalman
    for name, kind in _EQUATIONS.items()
    if hasattr(kind, "kalman") and "riccati" in name
}


def _matrices_of(constructor: Callable[..., Problem]) -> dict[str, bool]:
    """The matrices in a constructor's signature, and whether it needs each or a system for it."""
    return {
        name: argument.default is argument.empty or argument.kind is not argument.KEYWORD_ONLY
        for name, argument in inspect.signature(constructor).parameters.items()
        if name not in ("system", "parameters", "solver", *_NAMES)
    }


_MATRICES = list(dict.fromkeys(name for make in _EQUATIONS.values() for name in _matrices_of(make)))
_LISTS = {name for kind in EQUATIONS for name in kind.lists}
_FIELDS: dict[str, Any] = {
    name: ((PerEquation if name in _LISTS else Terms) | None, None) for name in _MATRICES
}

Names = Annotated[list[Label], BeforeValidator(listed)]
Expressions = Annotated[list[Expression], BeforeValidator(listed)]


class SystemTable(Table):
    """A function that returns the system, or the matrices of a `SecondOrder` one."""

    function: Function | None = None
    M: Terms | None = None
    D: Terms | None = None
    K: Terms | None = None
    B: Terms | None = None
    Cp: Terms | None = None
    Cv: Terms | None = None

    @classmethod
    def expand(cls, given: object) -> object:
        return {"function": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.function:
            self.forbid(_SECOND_ORDER, "beside function")
        elif len(self.given("M", "K")) < 2:
            raise InputError("a second-order system needs its mass M and its stiffness K.")
        return self


class ProblemTable(create_model("Matrices", __base__=Table, **_FIELDS)):  # type: ignore[misc]
    """An equation and its matrices, or a function that returns the whole problem."""

    equation: Annotated[str, choice(*_EQUATIONS)] | None = None
    gramian: Annotated[str, choice(*_GRAMIANS)] | None = None
    solver: Solver = "auto"
    file: File | None = None
    function: Function | None = None
    arguments: dict[str, object] = {}
    system: SystemTable | None = None
    states: Names | None = None
    inputs: Names | None = None
    outputs: Names | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.function:
            self.forbid(["file"], "beside function")
        else:
            self.forbid(["arguments"], "without function")
        if self.equation is None:
            if not self.function or self.given(*_MATRICES):
                raise InputError(f"the key equation is missing. Use: {', '.join(_EQUATIONS)}.")
            self.forbid(
                ["gramian", "solver", "system", *_NAMES], "when the function returns the problem"
            )
            return self
        kind, what = _EQUATIONS[self.equation], f"the {self.equation} equation"
        if self.gramian and not hasattr(kind, self.gramian):
            self.forbid(["gramian"], f"on {what}")
        taken = _matrices_of(self.constructor)
        needed = [name for name, required in taken.items() if required]
        if self.gramian:
            what, needed = f"the {self.gramian} Gramian", ["A"] if self.Q else needed
        accepted = inspect.signature(self.constructor).parameters
        self.forbid([key for key in ("system", *_NAMES) if key not in accepted], f"on {what}")
        if self.C and "M" in taken and not self.given("M", "Q"):
            raise InputError(f"C has no effect on {what}. For Q = CᵀC, rename it to M.")
        unused = self.B and "B" not in taken and not self.given("C", "M", "Q")
        if unused and hasattr(kind, "controllability"):
            raise InputError(
                f'B has no effect on {what}. For that Gramian, set gramian = "controllability".'
            )
        self.forbid(
            [name for name in _MATRICES if name not in taken],
            f"on {what}, whose matrices are {', '.join(taken)}",
        )
        for name in needed:
            if not self.given(name, "system"):
                raise InputError(f"{what} needs the matrix {name}.")
        for name in self.given(*_LISTS):
            if name not in self.lists and len(getattr(self, name)) > 1:
                raise InputError(
                    f"{name} is a list, as for coupled equations. Write a sum as "
                    '{ "coefficient" = matrix, … }, and joined matrices as { stack = […] }.'
                )
        return self

    @property
    def constructor(self) -> Callable[..., Problem]:
        """What makes the problem from the matrices."""
        make = _EQUATIONS[str(self.equation)]
        return getattr(make, self.gramian) if self.gramian else make

    @property
    def lists(self) -> tuple[str, ...]:
        """The matrices that the equation takes as lists."""
        return getattr(self.constructor, "lists", ())


class ImportTable(Table):
    """Solutions that were computed elsewhere, and the form of their equation."""

    points: TableFile
    solutions: Annotated[list[File], Field(min_length=1), BeforeValidator(listed)] | None = None
    column: str | None = None
    linear: Expressions
    constant: Expressions = ["1"]
    quadratic: Expressions = []
    M: PerEquation | None = None
    Q: PerEquation | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.given("solutions", "column")) != 1:
            raise InputError("give either solutions, or the column of points that names them.")
        if self.given("M", "Q"):
            self.forbid(["constant"], "beside M or Q, which replace it")
        return self


@dataclass(frozen=True)
class Imported:
    """The arguments of `import_snapshots`."""

    solutions: str | list[str]
    points: xr.Dataset
    structure: Structure
    matrices: dict[str, Given | list[Given]]
    parameters: Parameters
    shape: tuple[int, ...]

    def store(self, location: str | None) -> Snapshots:
        """Import the solutions, or those that the store lacks."""
        arguments = self.solutions, self.points, self.structure, location
        M, Q = map(self.matrices.get, "MQ")
        return import_snapshots(*arguments, M=M, Q=Q, parameters=self.parameters)


@dataclass(frozen=True)
class Builder:
    """Makes library objects from a study's tables, reading each file only when it is needed."""

    document: Document
    table: ProblemTable | None
    declared: Parameters

    @cached_property
    def code(self) -> UserCode:
        """The study's Python modules."""
        return UserCode(self.document.path.absolute().parent)

    @cached_property
    def reader(self) -> MatrixReader:
        """The reader of the study's matrices."""
        file = None if self.table is None else self.table.file
        return MatrixReader(self.document, self._shared, self.code, file)

    @cached_property
    def _returned(self) -> object:
        assert self.table is not None
        assert self.table.function is not None
        with self.document.at("problem", "function"):
            return self.code.call(self.table.function, self.table.arguments)

    def _shared(self, name: str) -> object:
        if self.table and self.table.file:
            with self.document.at("problem", "file"):
                file = locate(self.table.file)
            return read_matrix(f"{file}:{name}")
        if not (self.table and self.table.function and isinstance(self._returned, Mapping)):
            raise InputError(
                f"':{name}' names a matrix of problem.file, or of the dictionary that "
                "problem.function returns, and this study has neither."
            )
        if name not in self._returned:
            known = list(map(str, self._returned))
            raise InputError(
                f"The function returns no {name!r}.{suggestion(name, known)} "
                f"It returns: {', '.join(known)}."
            )
        return self._returned[name]

    def problem(
        self, declared: Parameters | None = None, places: Mapping[str, str] | None = None
    ) -> Problem:
        """The problem of ``[problem]``, by default over the study's own parameters.

        `places` names the table that gave a matrix, where that is another.
        """
        table, declared = self.table, declared or self.declared
        assert table is not None
        if table.equation is None:
            return self._returned_problem(declared)
        arguments = table.chosen(*_NAMES)
        for name in table.given(*_MATRICES):
            sums = self._sums(
                listed(getattr(table, name)), ((places or {}).get(name, "problem"), name), declared
            )
            arguments[name] = sums if name in table.lists else sums[0]
        if table.given("solver"):
            with self.document.at("problem", "solver"):
                solver = table.solver
                arguments["solver"] = self.code.function(solver) if ":" in solver else solver
        if table.system is not None:
            arguments["system"] = self._system(table.system, declared)
        with self.document.at("problem"):
            return table.constructor(**arguments, parameters=declared or None)

    def _system(self, table: SystemTable, declared: Parameters) -> object:
        if table.function:
            with self.document.at("problem", "system"):
                return self.code.function(table.function)
        matrices: dict[str, Given | None] = {"D": None}
        for name in table.given(*_SECOND_ORDER):
            size = self.reader.shapes.get("system.M", (None,))[0]
            keys = "problem", "system", name
            matrices[name] = self.reader.terms(getattr(table, name), keys, declared, size)
        return SecondOrder(**matrices)

    def _sums(self, given: list[Terms], keys: Keys, declared: Parameters) -> list[Given]:
        """A matrix for each of the coupled equations, or a single one."""
        n = next((shape[0] for name, shape in self.reader.shapes.items() if name[0] == "A"), None)
        places = [(*keys, i) for i in range(len(given))] if len(given) > 1 else [keys]
        pairs = zip(given, places, strict=True)
        return [self.reader.terms(terms, place, declared, n) for terms, place in pairs]

    def _returned_problem(self, declared: Parameters) -> Problem:
        if not isinstance(self._returned, Problem):
            raise self.document.error(
                ("problem", "function"),
                f"The function returns a {type(self._returned).__name__}. Return a problem such as "
                "od.Lyapunov(...), or set equation and return a dictionary of matrices.",
            )
        if not declared:
            return self._returned
        with self.document.at("parameters"):
            names = self._returned.parameters.match(declared)
            return self._returned.with_parameters({name: declared[name] for name in names})

    def imported(self, table: ImportTable) -> Imported:
        """What ``[import]`` describes. Of the solutions, only the first file is read."""
        given = {
            name: self._sums(getattr(table, name), ("import", name), self.declared)
            for name in table.given("M", "Q")
        }
        with self.document.at("import", *given):
            known = list(self.declared)
            read = [Affine.of(s, name, known) for name, sums in given.items() for s in sums]
        used = [str(coefficient) for matrix in read for coefficient in matrix.coefficients]
        with self.document.at("import"):
            structure = Structure(table.linear, used or table.constant, table.quadratic)
            factors = factors_of(structure.coefficients)
            symbols = sorted({symbol for factor in factors for symbol in factor.symbols})
            parameters = self.declared or Parameters.unbounded(symbols)
            for factor in factors:
                factor.check(parameters)
        with self.document.at("import", "points"):
            file, columns = split_source(table.points.file)[0], listed(table.column or [])
            points = table.points.read(parameters, columns)
        sources = table.solutions or [
            str(file.parent / cell.replace("\\", "/")) for cell in points[table.column].values
        ]
        solutions, points = sources[0] if len(sources) == 1 else sources, points.drop_vars(columns)
        with self.document.at("import", "column" if columns else "solutions"):
            items = solution_items(solutions, points)
            if len(items) != (count := points.sizes["sample"]):
                raise InputError(f"There are {len(items)} solutions, and {count} points in {file}.")
            shape, _ = solution_form(items[0])
        for matrix in read:
            if set(matrix.shape if matrix.name == "Q" else matrix.shape[1:]) != {shape[-1]}:
                raise self.document.error(
                    ("import", matrix.name),
                    f"has shape {matrix.shape}, which does not fit solutions of shape {shape}.",
                )
        matrices = {name: sums if len(sums) > 1 else sums[0] for name, sums in given.items()}
        return Imported(solutions, points, structure, matrices, parameters, shape)
