"""The discrete algebraic Riccati equation."""

from __future__ import annotations

from collections.abc import Mapping

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.problems.embedding import ComplexEquation
from opinf_dask.problems.horizons import FiniteHorizon
from opinf_dask.problems.products import Product
from opinf_dask.problems.reading import Declared, Names, SolverChoice
from opinf_dask.problems.regions import UNIT_DISK
from opinf_dask.problems.regulator import Regulator, read_regulator
from opinf_dask.problems.stacks import Stacks, times
from opinf_dask.problems.systems import System
from opinf_dask.solvers import low_rank
from opinf_dask.solvers.result import Solved


class DiscreteRiccati(Regulator):
    """AᵀXA − EᵀXE − (AᵀXB + S)(R + BᵀXB)⁻¹(BᵀXA + Sᵀ) + Q = 0, for the stabilizing solution.

    The arguments are those of `Riccati`, without G. A may be singular, and so may R if R + BᵀXB is
    not. The gain is K = (R + BᵀXB)⁻¹(BᵀXA + Sᵀ). That inverse is no polynomial in X, so `train`
    uses the frame model.

    Examples
    --------
    >>> import opinf_dask as od
    >>> X = od.DiscreteRiccati([["a"]], B=[[1]], Q=[[1]]).solve(a=1)
    >>> od.outputs.Gain()(X).round(3)
    array([[0.618]])
    """

    equation = "AᵀXA − EᵀXE − (AᵀXB + S)(R + BᵀXB)⁻¹(BᵀXA + Sᵀ) + Q = 0"
    region = UNIT_DISK
    products = (Product("A", "A"), Product("E", "E", -1))
    workspace = 38
    solver_arguments = ("A", "E", "Q", "M", "B", "R", "S")
    _dual = "AXAᵀ − EXEᵀ − {}(R + CXCᵀ)⁻¹{} + {} = 0"

    def __init__(
        self,
        A: object = None,
        *,
        B: object = None,
        R: object = None,
        S: object = None,
        M: object = None,
        Q: object = None,
        E: object = None,
        horizon: object = None,
        X0: object = None,
        system: object = None,
        parameters: Declared = None,
        solver: SolverChoice = "auto",
        states: Names = None,
        inputs: Names = None,
        outputs: Names = None,
    ) -> None:
        plant = System(system, parameters, self.discrete)
        matrices = read_regulator(plant, A, B, E, M, Q, R, S)
        matrices |= plant.horizon(horizon, X0, matrices)
        self._hold(matrices, parameters, solver, **plant.notes(states, inputs, outputs))

    @property
    def posed(self) -> str:
        if self.role == "kalman":
            return self._filter()
        if "S" in self.matrices:
            return self._written(self.equation)
        return self._written("AᵀXA − EᵀXE − AᵀXB(R + BᵀXB)⁻¹BᵀXA + Q = 0")

    @property
    def without_terms(self) -> str:
        return "this one holds the inverse of R + BᵀXB"

    def _fraction(self, matrices: Stacks, X: Array) -> tuple[Array, Array]:
        BtX = times(X, matrices["B"]).mT
        N = times(BtX, matrices["A"])
        return matrices["R"] + BtX @ matrices["B"], N + matrices["S"].mT if "S" in matrices else N

    def _solve_low_rank(self, matrices: Mapping[str, Matrix], tol: float = 1e-12) -> Solved:
        A, B, R, S, E = (matrices["A"], matrices["B"], matrices["R"], *map(matrices.get, "SE"))
        W, signs = matrices["M"].T, matrices["W"].diagonal()
        return low_rank.solve_discrete_riccati(A, B, R, W, E, S=S, signs=signs, tol=tol)


class ComplexDiscreteRiccati(ComplexEquation, DiscreteRiccati):
    """The discrete Riccati equation with complex matrices."""

    equation = "AᴴXA − EᴴXE − (AᴴXB + S)(R + BᴴXB)⁻¹(BᴴXA + Sᴴ) + Q = 0"


class FiniteHorizonDiscreteRiccati(FiniteHorizon, DiscreteRiccati):
    """The Riccati recursion."""

    equation = "EᵀX⁺E = AᵀXA − (AᵀXB + S)(R + BᵀXB)⁻¹(BᵀXA + Sᵀ) + Q"
