"""The errors and warnings that the package raises."""

import importlib
from types import ModuleType


class OpInfError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(OpInfError, ValueError):
    """An argument, a file or a store cannot be used as given."""


class SolverError(OpInfError):
    """An equation has no unique solution, or a solver could not reach it."""


class UnstableError(SolverError):
    """A Gramian or a covariance does not exist, because the system is not stable."""


class StoreError(OpInfError):
    """A store is unfinished, damaged, in use, or cannot be written."""


class ClusterError(OpInfError):
    """A cluster could not be started or reached, or lost its workers."""


class MissingExtraError(OpInfError, ImportError):
    """A feature needs an optional dependency that is not installed."""


class OpInfWarning(UserWarning):
    """A result was returned, but may be less trustworthy than the caller expects."""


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
