"""The tables of a study file. docs/studies.md describes every key."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import ErrorDetails

from opinf_dask.clusters.settings import PATHS, ClusterSettings
from opinf_dask.common.checks import fraction
from opinf_dask.emulation.emulate import FEWEST_EVALUATIONS
from opinf_dask.errors import InputError
from opinf_dask.models.fitting.cross_validation import METHODS
from opinf_dask.studies.spec.analyses import (
    ExceedanceTable,
    ExtremumTable,
    PropagateTable,
    SobolTable,
)
from opinf_dask.studies.spec.distributions import Distribution
from opinf_dask.studies.spec.document import Document, Typed, read_document
from opinf_dask.studies.spec.equations import ImportTable, ProblemTable
from opinf_dask.studies.spec.output_tables import OutputTable
from opinf_dask.studies.spec.point_tables import PointsTable, Sampling
from opinf_dask.studies.spec.sources import PerEquation, Terms
from opinf_dask.studies.spec.values import (
    Count,
    Exports,
    Fraction,
    Label,
    Number,
    Range,
    Table,
    Whole,
    anchored,
    choice,
    listed,
    unescaped,
)

_MOST_ERRORS = 5  # shown at once, to keep the message short
# Where a key lands if its own heading is left out.
_STRAY_PLACES = ((), ("problem",), ("training",), ("validation",), ("sweep",), ("cluster",))


class ParameterTable(Table):
    """A parameter. ``[low, high]`` and ``[low, high, "log"]`` are short for its table."""

    range: Range | None = None
    log: bool = False
    units: Label | None = None
    long_name: Label | None = None

    @classmethod
    def expand(cls, given: object) -> object:
        if isinstance(given, list) and given[2:] in ([], ["log"], ["linear"]):
            return {"range": given[:2], "log": given[2:] == ["log"]}
        if not isinstance(given, dict):
            raise InputError('write a range as [low, high] or [low, high, "log"].')
        return given


def _atol(given: object) -> object:
    for value in given.values() if isinstance(given, dict) else [given]:
        if type(value) is bool or not (isinstance(value, int | float) and 0 <= value < math.inf):
            raise InputError("must be a number from 0 up, or a table of them by output.")
    return given


Atol = Annotated[float | dict[str, float], BeforeValidator(_atol)]
Method = Annotated[str, choice("auto", *METHODS, "frame", "exact")]


def _trained_outputs(given: object) -> object:
    if not isinstance(given, bool) and not all(isinstance(name, str) for name in listed(given)):
        raise InputError("must be true, false, or a list of names from [outputs].")
    return given if isinstance(given, bool) else listed(given)


def _matrix_tol(given: object) -> float:
    return math.inf if given == math.inf else fraction(given, "This")


class TrainingTable(PointsTable):
    """A tolerance, or else the points to solve at and the size of the model."""

    tol: Fraction = 1e-6
    matrix_tol: Annotated[float, BeforeValidator(_matrix_tol)] | None = None
    outputs: Annotated[bool | list[str], BeforeValidator(_trained_outputs)] | None = None
    atol: Atol | None = None
    max_snapshots: Count | None = None
    batch_size: Count | None = None
    method: Method = "auto"
    rank: Count | None = None
    energy: Fraction | None = None
    basis: Annotated[str, choice("pod", "greedy", "randomized")] = "pod"
    normalize: bool | None = None


class EmulateTable(Table):
    """When polynomials stand in for the model. ``emulate = true`` or ``false`` is short for it."""

    when: Annotated[str, choice("auto", "always", "never")] = "always"
    tol: Fraction | None = None
    atol: Atol | None = None
    max_evaluations: Annotated[Count, Field(ge=FEWEST_EVALUATIONS)] | None = None

    @classmethod
    def expand(cls, given: object) -> object:
        return {"when": "always" if given else "never"} if isinstance(given, bool) else given


class ValidationTable(PointsTable):
    """Points to solve afresh. They are random by default, so that training has not seen them."""

    sampling: Sampling = "random"
    seed: Whole = 1


class SweepTable(PointsTable):
    """The points to evaluate the model at, and what to keep of them."""

    coefficients: bool = True
    gradients: bool = False
    from_distributions: bool = False
    export: Exports = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.samples is None:
            self.forbid(["from_distributions"], "without samples")
        return self


class ClosedLoopTable(PointsTable):
    """Where to try the gains, on a plant whose matrices may differ from those of ``[problem]``."""

    gain: Terms | None = None
    A: PerEquation | None = None
    B: Terms | None = None
    C: Terms | None = None
    E: Terms | None = None
    outputs: dict[str, OutputTable] = {}
    export: Exports = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.names_points:
            raise InputError("give its points by samples, grid or table.")
        return self


def _cluster(given: object, info: ValidationInfo) -> object:
    """Settle the spelling of paths, which `ClusterSettings` then looks for."""
    if not isinstance(given, dict):
        raise InputError("must be a table.")
    paths = {key: given[key] for key in ("profile", *PATHS) if isinstance(given.get(key), str)}
    for key, path in paths.items():
        paths[key] = unescaped(path).replace("\\", "/")
        if isinstance(path, Typed) and "/" in paths[key] and not path.startswith("$"):
            paths[key] = anchored(path, info)
    return ClusterSettings.model_validate(given | paths, context=info.context)


class Study(Table):
    """A whole study file."""

    title: Label | None = None
    parameters: dict[str, ParameterTable] = {}
    problem: ProblemTable | None = None
    imported: ImportTable | None = Field(default=None, alias="import")
    training: TrainingTable = TrainingTable()
    validation: ValidationTable | None = None
    outputs: dict[str, OutputTable] = {}
    emulate: EmulateTable = EmulateTable(when="auto")
    sweep: SweepTable = SweepTable()
    closed_loop: ClosedLoopTable | None = None
    distributions: dict[str, Distribution] = {}
    correlation: dict[str, dict[str, Number]] = {}
    propagate: PropagateTable | None = None
    sobol: SobolTable | None = None
    exceedance: Annotated[list[ExceedanceTable], BeforeValidator(listed)] = []
    extremum: Annotated[list[ExtremumTable], BeforeValidator(listed)] = []
    cluster: Annotated[ClusterSettings, BeforeValidator(_cluster)] = ClusterSettings()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.problem and self.imported:
            raise InputError("a study has [problem] or [import], not both. Remove one.")
        return self


def read_study(path: str | Path, overrides: Sequence[str] = ()) -> tuple[Study, Document]:
    """Read and validate a study file. No other file is read, and no code is run."""
    document = read_document(path, overrides)
    declared = document.tables.get("parameters")
    context = {
        "base": document.path.absolute().parent,
        "parameters": set(declared) if isinstance(declared, dict) else set(),
    }
    try:
        return Study.model_validate(document.tables, context=context), document
    except ValidationError as error:
        messages = (_explain(document, problem) for problem in error.errors()[:_MOST_ERRORS])
        raise InputError("\n".join(dict.fromkeys(messages))) from None


def _explain(document: Document, problem: ErrorDetails) -> str:
    keys, message = problem["loc"], problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "missing":
        keys, message = keys[:-1], f"the key {keys[-1]} is missing."
    elif problem["type"] in ("too_short", "too_long"):
        length = problem["ctx"].get("max_length") or f"at least {problem['ctx']['min_length']}"
        message = f"needs {length} entries here, and has {problem['ctx']['actual_length']}."
    elif problem["type"] in ("dict_type", "model_type"):
        message = f"must be a table, not {_shown(problem['input'])}."
    elif problem["type"].startswith("byte_size"):
        message = f'must be a size such as "8GiB", not {_shown(problem["input"])}.'
    elif problem["type"] != "value_error":
        message = re.sub(r"^Input should be( a(?= valid))?( valid)?", r"must be\1", message)
        message = f"{message.replace('a integer', 'an integer')}, not {_shown(problem['input'])}."
    elif about := re.match(r"unknown key '(.*?)';|(\w+) has no effect", message):
        if about[1] and keys in _STRAY_PLACES and (home := _home(about[1])):
            message = f"unknown key {about[1]!r}; it belongs {home}."
        keys = (*keys, about[1] or about[2])
    if message.startswith(("This must", "must be a number")) and isinstance(problem["input"], str):
        message += " Write a number without quotes."
    return str(document.error(keys, message.replace("This must", "must")))


def _home(key: str) -> str:
    """Where a key is valid that was written under the wrong heading."""
    tables: dict[str, type[BaseModel]] = {
        "problem": ProblemTable,
        "training": TrainingTable,
        "sweep": SweepTable,
        "cluster": ClusterSettings,
    }
    if key == "file":  # beside points, it more likely stands for a table
        return ""
    if key in ("title", "emulate"):
        return "above the first table"
    homes = [f"in [{name}]" for name, table in tables.items() if key in table.model_fields]
    return homes[0] if len(homes) == 1 else ""


def _shown(value: object) -> str:
    return f"the text {str(value)[:60]!r}" if isinstance(value, str) else repr(value)[:60]
