"""What all equations share: checking the input, choosing a solver, and solving at a point."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.common.checks import one_of, readable_bytes
from opinf_dask.common.display import Described
from opinf_dask.common.memory import memory_limit
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import InputError, SolverError
from opinf_dask.parameters.coefficients import Coefficient, evaluate, factors_of
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine, dense, hash_matrices, nonzeros
from opinf_dask.problems.solution import Solution, definiteness
from opinf_dask.problems.terms import Term
from opinf_dask.problems.user_solver import UserSolver
from opinf_dask.solvers.result import Solved

SolverChoice = str | Callable[..., Any]

# Below this size a dense solve takes a fraction of a second and has no rank to truncate.
_LOW_RANK_FROM = 400


class Problem(Described, ABC):
    """A matrix equation whose matrices depend on parameters.

    A new equation supplies its name, its `terms`, `_solve_dense` and, if it has them,
    `_solve_low_rank` with `_low_rank_width`.

    Attributes
    ----------
    parameters
        The parameters by name. ``parameters.sample(n)`` draws points.
    n
        The size of X.
    """

    equation: ClassVar[str]
    #: The peak memory of a dense solve, in matrices of X's size.
    workspace: ClassVar[int]
    #: What a user's solver may ask for besides the matrices as given.
    solver_arguments: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        matrices: Mapping[str, Affine],
        n: int,
        parameters: Mapping[str, Any] | None,
        solver: SolverChoice,
        equations: int | None = None,
    ) -> None:
        self.matrices = dict(matrices)
        self.n = n
        self.shape = (n, n) if equations is None else (equations, n, n)
        #: Whether X is a Gramian, so that an unstable A is an error.
        self.gramian = False
        factors = factors_of(self.coefficients)
        if parameters is None:
            symbols = dict.fromkeys(s for factor in factors for s in sorted(factor.symbols))
            self.parameters = Parameters.unbounded(symbols)
        else:
            self.parameters = Parameters(parameters)
        for factor in factors:
            factor.check(self.parameters)
        self.solver: str | UserSolver = (
            UserSolver.of(solver, self.solver_arguments)
            if callable(solver)
            else one_of(solver, ("auto", "dense", "low-rank"), "solver")
        )
        if self.solver == "low-rank" and self._low_rank_width is None:
            raise InputError(f"There is no low-rank solver here: {self._low_rank_obstacle}")

    _low_rank_obstacle: ClassVar[str] = "this equation is only solved densely. Use solver='dense'."

    @property
    @abstractmethod
    def terms(self) -> tuple[Term, ...]:
        """The equation, as terms whose sum is zero."""

    @abstractmethod
    def _solve_dense(self, row: Array) -> Solved: ...

    def _solve_low_rank(self, row: Array) -> Solved:
        raise SolverError(self._low_rank_obstacle)

    @property
    def _low_rank_width(self) -> int | None:
        """The number of columns that a low-rank solver carries, or None if it cannot be used."""
        return None

    @abstractmethod
    def solver_argument(self, name: str, row: Array) -> Any:
        """One of `solver_arguments` at a point."""

    @property
    def coefficients(self) -> list[Coefficient]:
        """The user's coefficients."""
        return [c for matrix in self.matrices.values() for c in matrix.coefficients]

    def at(self, name: str, row: Array, convert: Callable[[Matrix], Matrix] = dense) -> Matrix:
        """A matrix at a point, or None if the problem does not have it."""
        if name not in self.matrices:
            return None
        return convert(self.matrices[name].at(self.parameters, row))

    @cached_property
    def layout(self) -> str:
        """``"dense"`` or ``"low-rank"``: the form that solutions are computed and stored in."""
        if self.solver in ("dense", "low-rank"):
            return str(self.solver)
        if self.n < _LOW_RANK_FROM:
            return "dense"
        operators = [self.matrices[name] for name in ("A", "E") if name in self.matrices]
        if any(nonzeros(m) > self.n**2 / 20 for op in operators for _, m in op.terms):
            return "dense"
        width = self._low_rank_width
        return "low-rank" if width is not None and width <= self.n / 20 else "dense"

    @property
    def dense_bytes(self) -> int:
        """The memory that one dense solve needs."""
        return 8 * self.workspace * int(np.prod(self.shape, dtype=object))

    def _memory_obstacle(self, limit: int | None) -> str | None:
        limit = limit or memory_limit()
        if self.dense_bytes <= limit:
            return None
        return (
            f"A dense solve at n = {self.n} needs about {readable_bytes(self.dense_bytes)} "
            f"({self.dense_bytes} bytes), and {readable_bytes(limit)} is available."
        )

    def require_memory(self, limit: int | None = None) -> None:
        """Refuse dense solves that cannot fit in `limit` bytes, by default this machine's."""
        builtin = isinstance(self.solver, str)
        if builtin and self.layout == "dense" and (obstacle := self._memory_obstacle(limit)):
            raise InputError(
                f"{obstacle} Use more memory, or the low-rank solver, which needs sparse A and E "
                "and a Q of low rank, best given as M. Coupled equations are always dense."
            )

    def solve(self, /, **point: float) -> Solution:
        """Solve at full order at one point, and check the result by its residual.

        Raises
        ------
        SolverError
            If the equation is singular there, or has no solution of the required kind.
        """
        self.require_memory()
        return self.solve_row(self.parameters.row(point))

    def solve_row(self, row: Array, limit: int | None = None) -> Solution:
        """`solve` for a row of a table, within `limit` bytes."""
        try:
            solved = self._dispatch(row, limit)
            if self.gramian and definiteness(solved.core) != 1:
                raise SolverError(
                    "A is not stable, so the Gramian does not exist. Narrow the ranges, or use "
                    f"{type(self).__name__}(...) itself, which accepts an unstable A."
                )
        except SolverError as error:
            if not self.parameters:
                raise
            raise SolverError(f"At {self.parameters.label(row)}: {error}") from error
        point = dict(zip(self.parameters, row.tolist(), strict=True))
        return Solution(
            solved.core, solved.frame, point=point, method=solved.method, residual=solved.residual
        )

    def _dispatch(self, row: Array, limit: int | None) -> Solved:
        if isinstance(self.solver, UserSolver):
            arguments = {name: self.solver_argument(name, row) for name in self.solver.arguments}
            values = evaluate([term.coefficient for term in self.terms], self.parameters, row)
            point = dict(zip(self.parameters, row.tolist(), strict=True))
            return self.solver.solve(arguments, point, self.terms, values, self.shape)
        if self.layout == "dense":
            return self._solve_dense(row)
        try:
            # Sparse LU is serial, and thin products lose more by waking threads than they gain.
            with serial_blas():
                return self._solve_low_rank(row)
        except SolverError as error:
            if self.solver != "auto":
                raise
            if obstacle := self._memory_obstacle(limit):
                raise SolverError(f"{error} There is no dense fallback. {obstacle}") from error
        return self._solve_dense(row)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the equation and its matrices. Ranges and the solver are not part of it."""
        header = [self.equation, self.gramian, sorted(self.parameters.symbols)]
        return hash_matrices(json.dumps(header), self.matrices)

    def _facts(self) -> tuple[str, dict[str, str]]:
        facts = {"equation": self.equation, "size": " × ".join(map(str, self.shape))}
        facts["parameters"] = repr(self.parameters)
        for name, affine in self.matrices.items():
            facts[name] = "coefficients " + ", ".join(map(str, affine.coefficients))
        chosen = f" ({self.layout})" if self.solver not in ("dense", "low-rank") else ""
        return type(self).__name__, facts | {"solver": f"{self.solver}{chosen}"}
