"""What the uncoupled equations share: A, an optional mass matrix E, and the constant term."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

import scipy.sparse as sparse

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.parameters.coefficients import Coefficient
from opinf_dask.problems.affine import Affine, transposed
from opinf_dask.problems.problem import Problem, SolverChoice
from opinf_dask.problems.source import Symmetric
from opinf_dask.problems.terms import Term, identity


def square(given: Any, name: str, known: list[str]) -> Affine:
    """Read a matrix that must be square."""
    affine = Affine.of(given, name, known)
    affine.require_shape(affine.shape[0], affine.shape[0], "to be square")
    return affine


def declared(parameters: Mapping[str, Any] | None) -> list[str]:
    """The names of the parameters, where they are declared."""
    return list(parameters) if isinstance(parameters, Mapping) else []


class SingleEquation(Problem):
    """One equation in A, E and Q."""

    solver_arguments: ClassVar[tuple[str, ...]] = ("A", "E", "Q", "M")
    _low_rank_obstacle = "Q, and G if there is one, must have low rank. Use solver='dense'."

    def __init__(
        self,
        A: Any,
        *,
        M: Any = None,
        Q: Any = None,
        E: Any = None,
        parameters: Mapping[str, Any] | None = None,
        solver: SolverChoice = "auto",
    ) -> None:
        known = declared(parameters)
        matrices = {"A": square(A, "A", known)}
        n = matrices["A"].shape[0]
        if E is not None:
            matrices["E"] = Affine.of(E, "E", known)
            matrices["E"].require_shape(n, n, "like A")
        self.source = Symmetric.source(M, Q, n, known)
        matrices["M" if self.source.squared else "Q"] = self.source.affine
        super().__init__(matrices | self._further_matrices(n, known), n, parameters, solver)

    def _further_matrices(self, n: int, known: list[str]) -> dict[str, Affine]:
        return {}

    @property
    def _low_rank_width(self) -> int | None:
        return self.source.width

    def solver_argument(self, name: str, row: Array) -> Any:
        if name == "Q":
            return self.source.at(self.parameters, row)
        return self.at(name, row, convert=lambda matrix: matrix)

    def _sparse(self, name: str, row: Array) -> Matrix:
        return self.at(name, row, convert=sparse.csr_array)

    def _transposes(self, name: str) -> tuple[tuple[Coefficient, Matrix], ...]:
        """The terms of Aᵀ or Eᵀ. An absent E is the identity."""
        if name not in self.matrices:
            return ((Coefficient(), identity(self.n)),)
        affine = self.matrices[name]
        return (
            (affine.map(sparse.csr_array) if self.layout == "low-rank" else affine)
            .map(transposed)
            .terms
        )

    def _continuous_terms(self, Et: tuple[tuple[Coefficient, Matrix], ...]) -> Iterator[Term]:
        """Q + AᵀXE + EᵀXA."""
        yield from self.source.terms()
        for a, left in self._transposes("A"):
            for e, right in Et:
                yield Term(1, a * e, left, right)


class GramianEquation(SingleEquation):
    """A linear equation, whose solution for a stable system is a Gramian."""

    @classmethod
    def controllability(
        cls,
        A: Any,
        B: Any,
        *,
        E: Any = None,
        parameters: Mapping[str, Any] | None = None,
        solver: SolverChoice = "auto",
    ) -> Self:
        """The controllability Gramian P of the system (E, A, B).

        That is A P Eᵀ + E P Aᵀ + B Bᵀ = 0, or in discrete time A P Aᵀ − E P Eᵀ + B Bᵀ = 0. A point
        where A is unstable is an error. The problem holds Aᵀ, Eᵀ and M = Bᵀ, and passes those to a
        user's solver.
        """
        known = declared(parameters)
        A, B = square(A, "A", known), Affine.of(B, "B", known, vector="column")
        B.require_shape(A.shape[0], None, "to match A")
        E = None if E is None else square(E, "E", known).map(transposed)
        return cls.observability(
            A.map(transposed), B.map(transposed), E=E, parameters=parameters, solver=solver
        )

    @classmethod
    def observability(
        cls,
        A: Any,
        C: Any,
        *,
        E: Any = None,
        parameters: Mapping[str, Any] | None = None,
        solver: SolverChoice = "auto",
    ) -> Self:
        """The observability Gramian of the system (E, A, C): the equation with Q = CᵀC.

        A point where A is unstable is an error.
        """
        C = Affine.of(C, "C", declared(parameters))
        problem = cls(A, M=C, E=E, parameters=parameters, solver=solver)
        problem.gramian = True
        return problem
