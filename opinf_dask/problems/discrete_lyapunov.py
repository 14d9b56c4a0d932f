"""The discrete Lyapunov equation."""

from functools import cached_property

from opinf_dask.common.arrays import Array
from opinf_dask.problems.single import GramianEquation
from opinf_dask.problems.stacks import Stacks, constant_term
from opinf_dask.problems.terms import Term, unordered_pairs
from opinf_dask.solvers import batched, dense, low_rank
from opinf_dask.solvers.result import Solved


class DiscreteLyapunov(GramianEquation):
    """AᵀXA − EᵀXE + Q = 0.

    A need not be stable: the solution is unique unless two eigenvalues of (A, E) have product one.
    The arguments are those of `Lyapunov`.
    """

    equation = "AᵀXA − EᵀXE + Q = 0"
    discrete = True
    _dual = "AXAᵀ − EXEᵀ + BBᵀ = 0"
    workspace = 22

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        linear = [
            Term(1, a * b, left, right, sign * weight)
            for name, sign in (("A", 1), ("E", -1))
            for (a, left), (b, right), weight in unordered_pairs(self._transposes(name))
        ]
        return (*self.source.terms(), *linear)

    def solve_stack(self, matrices: Stacks, error: bool = True) -> batched.Batch:
        A, Q, E = matrices["A"], constant_term(matrices), matrices.get("E")
        return batched.solve_discrete_lyapunov(A, Q, E, stable=self.gramian, error=error)

    def _solve_dense(self, row: Array) -> Solved:
        Q = self.source.at(self.parameters, row)
        return dense.solve_discrete_lyapunov(self.at("A", row), Q, self.at("E", row))

    def _solve_low_rank(self, row: Array) -> Solved:
        W, signs = self.source.factor(self.parameters, row)
        A, E = self._sparse("A", row), self._sparse("E", row)
        return low_rank.solve_discrete_lyapunov(A, W, signs, E)
