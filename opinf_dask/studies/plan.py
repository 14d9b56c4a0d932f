"""A study's training as library objects, with everything checked that needs no solve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr

from opinf_dask.errors import InputError
from opinf_dask.models.fitting.cross_validation import PROJECTIONS
from opinf_dask.outputs.span import Subject
from opinf_dask.parameters.coefficients import PoleError, factors_of
from opinf_dask.parameters.parameters import Parameter, Parameters
from opinf_dask.parameters.points import as_table
from opinf_dask.parameters.sampled.calls import Digest
from opinf_dask.problems.problem import Problem
from opinf_dask.studies.spec.document import Document
from opinf_dask.studies.spec.equations import Builder, Imported
from opinf_dask.studies.spec.point_tables import extent, point_count, require_ranges
from opinf_dask.studies.spec.schema import Study, read_study

_ADAPTIVE_KEYS = ("tol", "matrix_tol", "outputs", "atol", "max_snapshots", "batch_size")
_FIT_KEYS = ("rank", "energy", "basis", "normalize")
_POINT_KEYS = ("samples", "grid", "table", "seed")
_MOST_SOLVES = 10**6  # a round limit, against a slip in the study file


@dataclass(frozen=True)
class StudyFile:
    """A validated study file, whose other files have not been read yet."""

    study: Study
    document: Document
    builder: Builder

    @classmethod
    def read(cls, path: str | Path, overrides: Sequence[str] = ()) -> StudyFile:
        """Read a study file, with overrides of the form ``key=value``."""
        study, document = read_study(path, overrides)
        declared, parameters = {}, Parameters({})
        for name, table in study.parameters.items():
            low, high = table.range or (None, None)
            scale = "log" if table.log else "linear"
            declared[name] = Parameter(low, high, scale, table.units, table.long_name)
            with document.at("parameters", name):
                parameters = Parameters(declared)
        return cls(study, document, Builder(document, study.problem, parameters))

    @property
    def title(self) -> str:
        """The study's title, or else the file's name."""
        return self.study.title or self.document.path.stem

    @property
    def shapes(self) -> str:
        """The shape of each matrix that has been read so far."""
        shapes = self.builder.reader.shapes.items()
        return ", ".join(f"{name} {rows} × {columns}" for name, (rows, columns) in shapes)


@dataclass(frozen=True)
class Training:
    """Where the snapshots come from. Without `points`, training chooses them.

    Attributes
    ----------
    domain
        The parameters, with the declared ranges or else those that the points cover.
    """

    source: Problem | Imported
    domain: Parameters
    points: xr.Dataset | None
    validation_points: xr.Dataset | None

    @classmethod
    def of(cls, file: StudyFile) -> Training:
        """Read the matrices and the points, and check that they fit together."""
        study, document = file.study, file.document
        source: Problem | Imported
        if study.imported is not None:
            _check_import(file)
            source = file.builder.imported(study.imported)
            points: xr.Dataset | None = source.points
            domain = source.parameters
        elif study.problem is not None:
            source, domain = _problem(file)
            _check_problem(file, source, domain)
            points = _solved_points(file, "training", domain)
        else:
            raise document.error((), "a study needs a [problem] table, or an [import] table.")
        if points is not None:
            _check_fit(file, point_count(points))
            domain = domain if domain.bounded else domain.covered_by(as_table(points, domain))
        elif not domain.bounded:  # an exact sweep, whose own points will do for the ranges
            swept = study.sweep.points(domain, document, "sweep")
            domain = domain.covered_by(extent(swept, domain))
        return cls(source, domain, points, _solved_points(file, "validation", domain))

    @property
    def problem(self) -> Problem | None:
        """The problem, unless its solutions are imported."""
        return self.source if isinstance(self.source, Problem) else None

    @property
    def subject(self) -> Subject:
        """What outputs may know of the equation before there is a model."""
        return Subject(self.source.shape, self.domain, self.problem)

    @property
    def functions(self) -> list[Callable[..., object]]:
        """The Python functions among the coefficients and matrices. A store asks for them."""
        if self.problem is None:
            return []
        matrices = [*self.problem.matrices.values(), *self.problem.system.values()]
        factors = factors_of(coefficient for matrix in matrices for coefficient in matrix.given)
        callers: list[object] = [factor.evaluate for factor in factors if factor.is_function]
        callers = [c.source.call if isinstance(c, Digest) else c for c in callers]
        return [caller.function for caller in callers if hasattr(caller, "function")]


def _check_import(file: StudyFile) -> None:
    study, reason = file.study, "on imported solutions"
    with file.document.at("training"):
        study.training.forbid([*_ADAPTIVE_KEYS, *_POINT_KEYS], reason)
        if (method := study.training.method) in (*PROJECTIONS, "frame", "exact"):
            raise InputError(f"The method {method} needs the matrices, which an import lacks.")
    with file.document.at("validation"):
        study.forbid(["validation"], f"{reason}, as there is no equation to solve")


def _problem(file: StudyFile) -> tuple[Problem, Parameters]:
    """The problem and its ranges. An exact sweep may cross a pole, but a problem's ranges not."""
    try:
        problem = file.builder.problem()
    except InputError as error:
        if file.study.training.method != "exact" or not isinstance(error.__cause__, PoleError):
            raise
        declared = file.builder.declared
        free = {n: replace(p, low=None, high=None, scale="linear") for n, p in declared.items()}
        problem = file.builder.problem(Parameters(free))
        return problem, declared or problem.parameters
    return problem, problem.parameters


def _check_problem(file: StudyFile, problem: Problem, domain: Parameters) -> None:
    training, document = file.study.training, file.document
    if not problem.parameters:
        raise document.error(("problem",), "No matrix depends on a parameter. Add a coefficient.")
    if memory := file.study.cluster.worker_memory:
        with document.at("cluster", "memory"):
            problem.require_memory(memory)
    if training.method == "exact":
        for key in training.given(*_POINT_KEYS[:3], *_FIT_KEYS):
            with document.at("training", key):
                training.forbid([key], 'with method = "exact", which solves the points of [sweep]')
    named = training.names_points
    for key in training.given(*(_ADAPTIVE_KEYS if named else _FIT_KEYS)):
        with document.at("training", key):
            reason = "when the points are given" if named else "without samples, grid or table"
            training.forbid([key], reason)
    sweep = file.study.sweep
    if not (named or (training.method == "exact" and (sweep.grid or sweep.table))):
        with document.at("parameters"):
            require_ranges(domain)
    if training.max_snapshots == 1:
        raise document.error(("training", "max_snapshots"), "must be at least 2.")


def _check_fit(file: StudyFile, count: int) -> None:
    training, document = file.study.training, file.document
    if count < 2:
        raise document.error(("training",), "A model needs at least two points.")
    if training.rank and training.energy:
        raise document.error(("training", "energy"), "give rank or energy, not both.")
    if training.rank and training.rank > count:
        raise document.error(
            ("training", "rank"), f"is above the {count} snapshots. Lower it, or add points."
        )


def _solved_points(file: StudyFile, key: str, domain: Parameters) -> xr.Dataset | None:
    table = getattr(file.study, key)
    if key == "validation" and table is not None and not table.names_points:
        table = table.model_copy(update={"samples": 20})
    if table is None or not table.names_points:
        return None
    count = table.samples or 0
    if count <= _MOST_SOLVES:
        points = table.points(domain, file.document, key)
        count = point_count(points)
    if count > _MOST_SOLVES:
        raise file.document.error(
            (key,), f"{count:,} full-order solves are too many. Many points belong in [sweep]."
        )
    return points
