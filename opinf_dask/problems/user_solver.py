"""Calling a user's own solver, and checking what it returns."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.common.matrices import dense
from opinf_dask.errors import InputError, SolverError
from opinf_dask.problems.solution import Solution
from opinf_dask.solvers.result import Solved

# Loose enough for an iterative solver, and far below the order 1 that a wrong sign gives.
_LARGEST_RESIDUAL = 1e-5


@dataclass(frozen=True)
class UserSolver:
    """A function that is passed, by name, those matrices at the point that its signature lists."""

    function: Callable[..., object]
    arguments: tuple[str, ...]
    wants_point: bool

    @classmethod
    def of(cls, function: Callable[..., object], available: Sequence[str]) -> UserSolver:
        """Match the signature with what the equation can supply."""
        signature = inspect.signature(function).parameters
        for name, p in signature.items():
            required = p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
            if required and name not in (*available, "point"):
                raise InputError(
                    f"The solver asks for {name!r}. Name its arguments after what it needs, "
                    f"out of: {', '.join(available)}, point."
                )
        everything = any(p.kind is p.VAR_KEYWORD for p in signature.values())
        arguments = tuple(name for name in available if everything or name in signature)
        return cls(function, arguments, "point" in signature)

    def __str__(self) -> str:
        return str(getattr(self.function, "__name__", "function"))

    def solve(
        self, arguments: dict[str, Matrix], point: dict[str, float], shape: tuple[int, ...]
    ) -> Solved:
        """Call the function. Its X or (U, Y) is still to be checked, so it has no residual."""
        result = self.function(**arguments, **({"point": point} if self.wants_point else {}))
        core, frame = read_solution(result, shape, f"The result of the solver {self}")
        return Solved(core, frame, np.nan, f"user: {self}")

    def accept(self, residual: float, constant: float, scale: float) -> float:
        """The relative residual, if it is small beside Q's norm or at rounding of the terms'."""
        if not residual <= max(_LARGEST_RESIDUAL * constant, min(1e-12 * scale, 1e-2 * constant)):
            raise SolverError(
                f"The result of the solver {self} has a relative residual of "
                f"{residual / (constant or 1):.1e}, above {_LARGEST_RESIDUAL:.0e}. Check its "
                "tolerance, and its signs and transposes against problem.equation."
            )
        return residual / (constant or 1)


def read_solution(given: object, shape: tuple[int, ...], what: str) -> tuple[Array, Array | None]:
    """The core and orthonormal frame of a solution given as X or as factors (U, Y)."""
    if isinstance(given, Solution):
        given = given.core if given.frame is None else (given.frame, given.core)
    pieces = given if isinstance(given, tuple) and len(given) == len(shape) == 2 else (given,)
    parts, factored = [np.asarray(dense(part)) for part in pieces], len(pieces) == 2
    if any(part.dtype.kind not in "fiu" or not np.isfinite(part).all() for part in parts):
        raise SolverError(f"{what} is not real and finite.")
    frame, core = None, parts[-1].astype(float)
    if factored:
        core = np.diag(core) if core.ndim == 1 else core
        if parts[0].ndim == 2 and core.shape == (parts[0].shape[1],) * 2:
            frame, triangle = np.linalg.qr(parts[0].astype(float))
            core = triangle @ core @ triangle.T
    if (core.shape if frame is None else (len(frame),) * 2) != shape:
        raise SolverError(
            f"{what} has shape {' and '.join(str(part.shape) for part in parts)}. "
            f"It must be X of shape {shape}, or a pair (U, Y) with X = U Y Uᵀ."
        )
    flipped = core.swapaxes(-1, -2)
    if np.linalg.norm(core - flipped) > 1e-3 * np.linalg.norm(core):
        raise SolverError(f"{what} is not symmetric, as the solution of these equations is.")
    return (core + flipped) / 2, frame
