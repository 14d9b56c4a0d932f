"""The errors and warnings that the package raises."""

import contextlib
import importlib
import inspect
import re
import warnings
from collections.abc import Iterator
from enum import IntEnum
from types import ModuleType
from typing import cast


class OpInfError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(OpInfError, ValueError):
    """An argument, a file or a store cannot be used as given."""


class Cause(IntEnum):
    """Why an equation has no solution to give at a point. Arrays of causes hold 0 for none."""

    #: A solution may exist, but no solver reached it.
    NOT_CONVERGED = 1
    #: The equation has no unique solution, or rounding leaves no digit of it.
    SINGULAR = 2
    #: A matrix or the solution is not finite.
    NOT_FINITE = 3
    #: A Gramian was asked of a system that is not stable.
    UNSTABLE = 4
    #: The inputs of a Riccati equation miss a mode that is not stable.
    NOT_STABILIZABLE = 5
    #: Each solution of a Riccati equation leaves a pole on the stability boundary, if any is real.
    ON_BOUNDARY = 6
    #: The stabilizing solution of a game is not its value, as below the least γ of an H∞ design.
    NO_SADDLE_POINT = 7
    #: E is singular.
    SINGULAR_MASS = 8
    #: R is singular, or R + BᵀXB in discrete time.
    SINGULAR_WEIGHT = 9
    #: X overflows before the end of its horizon, or escapes to infinity in finite time.
    ESCAPE = 10
    #: The horizon is negative, or in discrete time no whole number.
    BAD_HORIZON = 11

    @property
    def is_instability(self) -> bool:
        """Whether the system, or any closed loop of the required kind, is not stable."""
        return Cause.UNSTABLE <= self <= Cause.NO_SADDLE_POINT

    def error(self, message: str) -> "SolverError":
        """The exception that `solve` raises for this cause."""
        return (UnstableError if self.is_instability else SolverError)(message, self)


class SolverError(OpInfError):
    """An equation has no unique solution, or a solver could not reach it.

    Attributes
    ----------
    cause
        Why, as a member of the enumeration `Cause`.
    """

    cause = Cause.NOT_CONVERGED

    def __init__(self, message: str = "", cause: Cause | None = None) -> None:
        super().__init__(message)
        if cause is not None:
            self.cause = cause


class UnstableError(SolverError):
    """No solution exists: a Gramian's system is unstable, or no feedback stabilizes the loop.

    `solve` raises it where a sweep has the flag 16.

    Examples
    --------
    >>> import opinf_dask as od
    >>> try:
    ...     od.Lyapunov.controllability([["a"]], [[1.0]]).solve(a=1.0)
    ... except od.UnstableError as error:
    ...     print(error.cause.name)
    UNSTABLE
    """

    cause = Cause.UNSTABLE


class StoreError(OpInfError):
    """A store is unfinished, damaged, in use, or cannot be written."""


class ClusterError(OpInfError):
    """A cluster could not be started or reached, or lost its workers."""


class MissingExtraError(OpInfError, ImportError):
    """A feature needs an optional dependency that is not installed."""


class OpInfWarning(UserWarning):
    """A result was returned, but may be less trustworthy than the caller expects."""


def warn(message: str) -> None:
    """Give an `OpInfWarning` at the line of the user's code that called into this package."""
    frame, depth, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] == __package__:
            outermost = depth
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, OpInfWarning, stacklevel=outermost + 1)


@contextlib.contextmanager
def silenced(message: str = "", category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore the warnings whose start matches `message`, while the block runs.

    `warnings.catch_warnings` swaps the process's whole list of filters, so threads that overlap
    would leave each other's in force. This adds one filter to the list, and removes that one.
    """
    filters = cast("list[object]", warnings.filters)
    filters.insert(0, entry := ("ignore", re.compile(message), category, None, 0))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # the user has reset the filters
            filters.remove(entry)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except Exception as error:  # a broken installation can raise anything
        name = module.partition(".")[0]
        if not isinstance(error, ModuleNotFoundError) or str(error.name).split(".")[0] != name:
            raise MissingExtraError(
                f"{purpose} needs the package {name}, which is installed but fails to load "
                f"({error}). Reinstall it."
            ) from error
        raise MissingExtraError(
            f"{purpose} needs the package {name}. "
            f"Install it with: pip install 'opinf-dask[{extra}]'"
        ) from error
