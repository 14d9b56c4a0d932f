"""Coupled continuous Lyapunov equations, as Markov jump systems give them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import InputError
from opinf_dask.problems.affine import Affine, dense, transposed
from opinf_dask.problems.problem import Problem, SolverChoice
from opinf_dask.problems.single import declared, square
from opinf_dask.problems.source import Symmetric
from opinf_dask.problems.terms import Term, identity
from opinf_dask.solvers.dense import solve_coupled_lyapunov
from opinf_dask.solvers.result import Solved


def per_equation(given: Any, name: str, count: int | None = None) -> list[Any]:
    """Read an argument that has one entry per equation."""
    if given is None and count is not None:
        return [None] * count
    if not (isinstance(given, list | tuple) or np.ndim(given) == 3) or not len(given):
        raise InputError(f"{name} must be a list with one entry per equation.")
    if count not in (None, len(given)):
        raise InputError(
            f"{name} has {len(given)} entries and A has {count}. Give one per equation."
        )
    return list(given)


class CoupledLyapunov(Problem):
    """AᵢᵀXᵢ + XᵢAᵢ + Σⱼ πᵢⱼXⱼ + Qᵢ = 0 for i = 1, …, s.

    Solutions have shape (s, n, n), and are always computed and stored dense.

    Parameters
    ----------
    A, M, Q
        Lists with an entry per equation, each as in `Lyapunov`. Give M or Q.
    coupling
        The s × s matrix π, constant or ``{coefficient: matrix}``.
    parameters, solver
        As in `Lyapunov`. A solver function takes the lists ``A`` and ``Q``, and ``coupling``.
    """

    equation = "AᵢᵀXᵢ + XᵢAᵢ + Σⱼ πᵢⱼXⱼ + Qᵢ = 0"
    workspace = 34
    solver_arguments = ("A", "Q", "coupling")

    def __init__(
        self,
        A: Sequence[Any],
        *,
        coupling: Any,
        M: Sequence[Any] | None = None,
        Q: Sequence[Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        solver: SolverChoice = "auto",
    ) -> None:
        known = declared(parameters)
        self._A = [square(a, f"A[{i}]", known) for i, a in enumerate(per_equation(A, "A"))]
        count, n = len(self._A), self._A[0].shape[0]
        pairs = zip(per_equation(M, "M", count), per_equation(Q, "Q", count), strict=True)
        self._sources = [Symmetric.source(*mq, n, known, f"[{i}]") for i, mq in enumerate(pairs)]
        matrices = {"coupling": Affine.of(coupling, "coupling", known)}
        matrices["coupling"].require_shape(count, count, f"for {count} equations")
        for i, (a, source) in enumerate(zip(self._A, self._sources, strict=True)):
            a.require_shape(n, n, "like A[0]")
            matrices |= {f"A[{i}]": a, f"{'M' if source.squared else 'Q'}[{i}]": source.affine}
        super().__init__(matrices, n, parameters, solver, equations=count)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        eye, terms = identity(self.n), list[Term]()
        for i, (A, source) in enumerate(zip(self._A, self._sources, strict=True)):
            terms += source.terms(target=i)
            terms += [Term(1, a, transposed(m), eye, source=i, target=i) for a, m in A.terms]
        for c, coupling in self.matrices["coupling"].terms:
            for (i, j), rate in np.ndenumerate(dense(coupling)):
                if rate:
                    terms.append(Term(1, c, eye, eye, float(rate) / 2, source=j, target=i))
        return tuple(terms)

    def solver_argument(self, name: str, row: Array) -> Any:
        if name == "coupling":
            return self.at(name, row)
        return [m.at(self.parameters, row) for m in (self._A if name == "A" else self._sources)]

    def _solve_dense(self, row: Array) -> Solved:
        A, Q, coupling = (self.solver_argument(name, row) for name in self.solver_arguments)
        return solve_coupled_lyapunov([dense(a) for a in A], Q, coupling)
