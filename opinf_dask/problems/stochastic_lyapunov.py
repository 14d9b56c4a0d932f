"""The Lyapunov equation of a system with multiplicative noise, or of a bilinear one."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.problems.products import Product
from opinf_dask.problems.reading import Declared, Names, SolverChoice
from opinf_dask.problems.single import SingleEquation
from opinf_dask.problems.stacks import Stacks
from opinf_dask.problems.transforms import OPERATOR, Transform


class StochasticLyapunov(SingleEquation):
    """AᵀX + XA + Σ NᵢᵀXNᵢ + Q = 0, for a system that is stable in the mean square.

    For dx = Ax dt + Σ Nᵢx dwᵢ, the expected cost E∫xᵀQx dt from x₀ is x₀ᵀXx₀. With Q = CᵀC, X is
    also the observability Gramian of the bilinear system ẋ = Ax + Σ Nᵢxuᵢ + Bu. Give Aᵀ, the Nᵢᵀ
    and M = Bᵀ for the covariance of the state, or for the controllability Gramian. See Benner and
    Damm, Lyapunov equations, energy functionals, and model order reduction of bilinear and
    stochastic systems, SIAM J. Control Optim., 2011.

    A point that is not stable in the mean square has no solution, even if A is stable. Solutions
    are dense.

    Parameters
    ----------
    A, M, Q, parameters, states
        As in `Lyapunov`.
    N
        A list of matrices, each in any form that A takes.
    E
        A mass matrix, with which the first two terms are AᵀXE + EᵀXA.
    solver
        As in `Lyapunov`. A solver function may also take the list ``N``.

    Examples
    --------
    >>> problem = StochasticLyapunov(A=[[-1.0]], N=[[["s"]]], Q=[[1.0]])
    >>> float(problem.solve(s=1.0).trace())
    1.0
    """

    equation = "AᵀXE + EᵀXA + Σ NᵢᵀXNᵢ + Q = 0"
    transforms: ClassVar[Mapping[str, Transform]] = {**SingleEquation.transforms, "N": OPERATOR}
    lists = ("N",)
    requires_stability = True

    def __init__(
        self,
        A: object,
        *,
        N: Sequence[object],
        M: object = None,
        Q: object = None,
        E: object = None,
        parameters: Declared = None,
        solver: SolverChoice = "auto",
        states: Names = None,
    ) -> None:
        super().__init__(A, N=N, M=M, Q=Q, E=E, parameters=parameters, solver=solver, states=states)

    @property
    def products(self) -> tuple[Product, ...]:
        return Product("A", "E"), *(Product(N, N) for N in self.listed("N"))

    def packed_operator(self, matrices: Stacks) -> Array:
        """The part that is linear in X, as `SylvesterSum.packed` gives it."""
        return self.derivative(matrices, np.zeros(self.shape)).packed(self.n)
