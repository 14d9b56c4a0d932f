"""Coupled continuous Lyapunov equations, as Markov jump systems give them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.common.matrices import dense, transposed
from opinf_dask.errors import InputError
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.point import PointSolver
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.reading import (
    Declared,
    Names,
    SolverChoice,
    as_list,
    read,
    read_source,
    read_square,
)
from opinf_dask.problems.source import Symmetric
from opinf_dask.problems.stacks import Stacks, constant_term, times
from opinf_dask.problems.terms import Term, identity
from opinf_dask.problems.transforms import INVARIANT, OPERATOR, OUTPUT, SOURCE, Transform
from opinf_dask.solvers import batched
from opinf_dask.solvers.batched import inverses
from opinf_dask.solvers.dense import solve_coupled_lyapunov
from opinf_dask.solvers.result import Solved


def per_equation(given: Any, name: str, count: int | None = None) -> list[Any]:
    """Read an argument that has one entry per equation."""
    if given is None and count is not None:
        return [None] * count
    given = as_list(given, name, "with one entry per equation")
    if count not in (None, len(given)):
        raise InputError(
            f"{name} has {len(given)} entries and A has {count}. Give one per equation."
        )
    return given


class CoupledLyapunov(Problem):
    """AᵢᵀXᵢ + XᵢAᵢ + Σⱼ πᵢⱼXⱼ + Qᵢ = 0 for i = 1, …, s.

    Solutions have shape (s, n, n), and are always computed and stored dense. They mostly exist also
    where a jump system is unstable in the mean square, but are then no cost or covariance, and have
    no flag. `outputs.StabilityMargin` is negative there.

    Parameters
    ----------
    A, M, Q
        Lists with an entry per equation, each as in `Lyapunov`. Give M or Q.
    coupling
        The s × s matrix π, constant or ``{coefficient: matrix}``.
    parameters, solver
        As in `Lyapunov`. A solver function takes the lists ``A`` and ``Q``, and ``coupling``.

    Examples
    --------
    >>> import opinf_dask as od
    >>> rates = [[-1, 1], [1, -1]]
    >>> problem = od.CoupledLyapunov([[[-1]], [[-2]]], coupling=rates, Q=[[[5]], [[3]]])
    >>> problem.solve().trace().round(6)
    array([2., 1.])
    """

    equation = "AᵢᵀXᵢ + XᵢAᵢ + Σⱼ πᵢⱼXⱼ + Qᵢ = 0"
    transforms: ClassVar[Mapping[str, Transform]] = {
        "A": OPERATOR,
        "E": OPERATOR,
        "M": OUTPUT,
        "Q": SOURCE,
        "coupling": INVARIANT,
    }
    lists = ("A", "M", "Q")
    workspace = 34
    solver_arguments = ("A", "Q", "coupling")

    def __init__(
        self,
        A: Sequence[object],
        *,
        coupling: object,
        M: Sequence[object] | None = None,
        Q: Sequence[object] | None = None,
        parameters: Declared = None,
        solver: SolverChoice = "auto",
        states: Names = None,
    ) -> None:
        each = [read_square(a, f"A[{i}]", parameters) for i, a in enumerate(per_equation(A, "A"))]
        count, n = len(each), each[0].shape[0]
        pairs = zip(per_equation(M, "M", count), per_equation(Q, "Q", count), strict=True)
        sources = [read_source(*pair, n, parameters, f"[{i}]") for i, pair in enumerate(pairs)]
        matrices = {"coupling": read(coupling, "coupling", parameters)}
        matrices["coupling"].require_shape(count, count, f"for {count} equations")
        for i, (a, source) in enumerate(zip(each, sources, strict=True)):
            a.require_shape(n, n, "like A[0]")
            matrices |= {f"A[{i}]": a, **source}
        self._hold(matrices, parameters, solver, labels={"state": states})

    def _check(self) -> None:
        if "E" in self.matrices:
            raise InputError("Coupled equations have no E, so their frame must be orthonormal.")
        self._suffixes = [f"[{i}]" for i in range(self.shape[0])]
        self._A: list[Affine] = [self.matrices[f"A{i}"] for i in self._suffixes]
        self._sources = [Symmetric.source(self.matrices, i) for i in self._suffixes]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrices["coupling"].shape[0], self.n, self.n

    @property
    def posed(self) -> str:
        squared = " and Qᵢ = MᵢᵀMᵢ" if any(source.squared for source in self._sources) else ""
        return f"{self.equation}, with π the coupling{squared}"

    def summands(self, matrices: Stacks, X: Array) -> list[Array]:
        A, Q, coupling = self._lists(matrices)
        E = matrices.get("E")
        half = times(_by_equation(A).mT @ X, E)
        mixed = np.einsum("...ij,...jab->...iab", coupling, X)
        return [_by_equation(Q), half + half.mT, mixed if E is None else E.mT @ mixed @ E]

    def packed_operator(self, matrices: Stacks) -> Array:
        """The part that is linear in X, with a block like `SylvesterSum.packed` for each Xᵢ."""
        A = _by_equation([matrices[f"A{i}"] for i in self._suffixes])
        coupling = matrices["coupling"]
        points = np.broadcast_shapes(A.shape[:-3], coupling.shape[:-2], (1,))
        return inverses.packed_operator(np.broadcast_to(A, (*points, *A.shape[-3:])), coupling).mT

    def solve_stack(
        self, matrices: Stacks, error: bool = True, rounding: batched.Rounding = None
    ) -> batched.Batch:
        return batched.solve_coupled_lyapunov(
            *self._lists(matrices), error=error, rounding=rounding
        )

    def point_solver(self, repeated: bool) -> PointSolver | None:
        return PointSolver(self.matrices, self.parameters, False, False, True) if repeated else None

    def stack_work(self, n: int) -> float:
        """By elimination on all unknowns, or by GMRES around the single equations."""
        unknowns = self.shape[0] * n * (n + 1) / 2
        return min(unknowns**3 + 100 * unknowns**2, self.shape[0] * (3e7 + 2000.0 * n**3))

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

    def solver_argument(self, name: str, row: Array) -> Matrix:
        if name == "coupling":
            return self.at(name, row)
        return [m.at(self.parameters, row) for m in (self._A if name == "A" else self._sources)]

    def _solve_dense(self, matrices: Stacks) -> Solved:
        return solve_coupled_lyapunov(*self._lists(matrices))

    def _lists(self, matrices: Stacks) -> tuple[list[Array], list[Array], Array]:
        """Each equation's A, each one's Q, and the coupling."""
        A = [matrices[f"A{i}"] for i in self._suffixes]
        return A, [constant_term(matrices, i) for i in self._suffixes], matrices["coupling"]


def _by_equation(stacks: list[Array]) -> Array:
    return np.stack(np.broadcast_arrays(*stacks), axis=-3)
