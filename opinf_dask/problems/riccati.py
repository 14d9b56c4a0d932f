"""The continuous algebraic Riccati equation."""

import itertools
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import scipy.linalg

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.common.matrices import dense as as_dense
from opinf_dask.errors import InputError, SolverError
from opinf_dask.problems.affine import Terms
from opinf_dask.problems.embedding import ComplexEquation
from opinf_dask.problems.feedback import inverse_weight
from opinf_dask.problems.horizons import FiniteHorizon
from opinf_dask.problems.products import Product
from opinf_dask.problems.reading import Declared, Names, SolverChoice, read_symmetric
from opinf_dask.problems.regulator import Regulator, read_regulator
from opinf_dask.problems.source import Symmetric
from opinf_dask.problems.stacks import Stacks, times
from opinf_dask.problems.systems import System
from opinf_dask.problems.terms import Term, unordered_pairs
from opinf_dask.solvers import low_rank
from opinf_dask.solvers.result import Solved
from opinf_dask.solvers.stacks import divide


class Riccati(Regulator):
    """AᵀXE + EᵀXA − EᵀXGXE + Q = 0 with G = BR⁻¹Bᵀ, for the stabilizing solution.

    Parameters
    ----------
    A, E, M, Q, system, parameters, solver, states, inputs, outputs
        As in `Lyapunov`. A solver function may also take ``B``, ``R``, ``S`` and ``G``.
    horizon, X0
        As in `Lyapunov`. X0 is the terminal cost, X the cost to go, and the gain is the first one.
    B, R
        The input matrix, and the invertible input weight. R is the identity by default, and a
        number is a multiple of that. With a negative weight, such as −γ² in an H∞ design, and
        Q ≥ 0, the problem is a game: a point has no solution unless X ≥ 0 too.
    S
        The cross term of the cost xᵀQx + 2xᵀSu + uᵀRu. The quadratic term is then
        (EᵀXB + S)R⁻¹(BᵀXE + Sᵀ), and the gain K = R⁻¹(BᵀXE + Sᵀ).
    G
        The symmetric quadratic term itself, instead of B and R. It may be indefinite.

    Examples
    --------
    >>> import opinf_dask as od
    >>> X = od.Riccati([["a"]], B=[[1]], Q=[[3]], R=1).solve(a=1)
    >>> od.outputs.Gain()(X).round(6)
    array([[3.]])
    """

    equation = "AᵀXE + EᵀXA − EᵀXGXE + Q = 0"
    workspace = 38
    solver_arguments = ("A", "E", "Q", "M", "B", "R", "S", "G")
    _dual = "AXEᵀ + EXAᵀ − {}R⁻¹{} + {} = 0"

    def __init__(
        self,
        A: object = None,
        *,
        B: object = None,
        R: object = None,
        S: object = None,
        G: object = None,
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
        if G is None and plant.take("B", B) is not None:
            matrices = read_regulator(plant, A, B, E, M, Q, R, S)
        elif G is not None and B is None and R is None and S is None:
            matrices = plant.dynamics(A, E)
            n = matrices["A"].shape[0]
            matrices |= plant.source(M, Q, n) | {"G": read_symmetric(G, "G", n, parameters)}
        else:
            plant.dynamics(A, E)  # A may be a whole system, which would explain the lack of B
            raise InputError("Give the quadratic term either as B with optional R and S, or as G.")
        matrices |= plant.horizon(horizon, X0, matrices)
        self._hold(matrices, parameters, solver, **plant.notes(states, inputs, outputs))

    def _check(self) -> None:
        super()._check()
        self._whole = Symmetric(self.matrices["G"], False) if "G" in self.matrices else None
        if "S" in self.matrices:
            self.equation = "AᵀXE + EᵀXA − (EᵀXB + S)R⁻¹(BᵀXE + Sᵀ) + Q = 0"

    @property
    def posed(self) -> str:
        if self.role == "kalman":
            return self._filter()
        if "S" in self.matrices or "G" in self.matrices:
            return self._written(self.equation)
        return self._written(self.equation.replace("G", "BR⁻¹Bᵀ"))

    def _fraction(self, matrices: Stacks, X: Array) -> tuple[Array, Array]:
        N = times(times(X, matrices["B"]).mT, matrices.get("E"))
        return matrices["R"], N + matrices["S"].mT if "S" in matrices else N

    @property
    def products(self) -> tuple[Product, ...]:
        quadratic = [Product("E", "E", -1, between=("G",))] if "G" in self.matrices else []
        return Product("A", "E"), *quadratic

    def pencil(self, matrices: Stacks, X: Array | None = None) -> tuple[Array, Array | None]:
        if "G" not in matrices:
            return super().pencil(matrices, X)
        assert X is not None
        E = matrices.get("E")
        return matrices["A"] - matrices["G"] @ times(X, E), E

    @cached_property
    def without_terms(self) -> str | None:
        if "S" in self.matrices and self.layout == "low-rank":
            return "the cross term would add a dense n × n matrix to A"
        if self._whole is None and inverse_weight(self.matrices["R"]) is None:
            return "the terms of R overlap, so R⁻¹ is no sum of coefficients times matrices"
        return super().without_terms

    def _terms(self) -> Iterator[Term]:
        yield from super()._terms()
        if self._whole is None:
            yield from self._input_terms(self._transposes("E"))

    def _input_terms(self, Et: Terms) -> Iterator[Term]:
        """−(EᵀXB + S)R⁻¹(BᵀXE + Sᵀ)."""
        halves = [(e * b, outer, B) for e, outer in Et for b, B in self.matrices["B"].terms]
        crosses = self.matrices["S"].map(as_dense).terms if "S" in self.matrices else ()
        weight = inverse_weight(self.matrices["R"])
        assert weight is not None
        for r, inverse in weight.terms:
            for (a, left, B1), (b, right, B2), share in unordered_pairs(halves):
                yield Term(2, a * b * r, left, right, -share, (B1 @ inverse, B2))
            for (s, S), (b, outer, B) in itertools.product(crosses, halves):
                yield Term(1, s * b * r, S @ (B @ inverse).T, outer, -1.0)
            for (a, S1), (b, S2), share in unordered_pairs(crosses):
                yield Term(0, a * b * r, S1 @ inverse, S2, -share)

    @property
    def _low_rank_width(self) -> int | None:
        if self._whole is None:
            return super()._low_rank_width
        inputs, outputs = self._whole.width, self.source.width
        return None if inputs is None or outputs is None else max(inputs, outputs)

    def _thin_at(self, row: Array) -> dict[str, Matrix]:
        matrices = super()._thin_at(row)
        if self._whole is not None:
            matrices["B"], signs = self._whole.factor(self.parameters, row)
            matrices["R"] = np.diag(signs)
        return matrices

    def solver_argument(self, name: str, row: Array) -> Matrix:
        if name != "G":
            return super().solver_argument(name, row)
        if self._whole is not None:
            return self._whole.at(self.parameters, row)
        B = self.at("B", row)
        G = B @ divide(self.at("R", row), B.T)
        return (G + G.T) / 2

    def _solve_low_rank(self, matrices: Mapping[str, Matrix], tol: float = 1e-12) -> Solved:
        (B, S), W, signs = self._unit_inputs(matrices), matrices["M"].T, matrices["W"].diagonal()
        return low_rank.solve_riccati(
            matrices["A"], B, W, matrices.get("E"), S=S, signs=signs, tol=tol
        )

    def _unit_inputs(self, matrices: Stacks) -> tuple[Array, Array | None]:
        R, S = matrices["R"], matrices.get("S")
        if self._whole is not None and R.min() < 0:
            raise SolverError("The low-rank solver needs G to be positive semidefinite.")
        return _whitened(matrices["B"], R), None if S is None else _whitened(S, R)


class ComplexRiccati(ComplexEquation, Riccati):
    """The Riccati equation with complex matrices."""

    equation = "AᴴXE + EᴴXA − (EᴴXB + S)R⁻¹(BᴴXE + Sᴴ) + Q = 0"


class FiniteHorizonRiccati(FiniteHorizon, Riccati):
    """The differential Riccati equation."""

    equation = "EᵀẊE = AᵀXE + EᵀXA − (EᵀXB + S)R⁻¹(BᵀXE + Sᵀ) + Q"


def _whitened(B: Array, R: Array) -> Array:
    try:
        root = np.linalg.cholesky(R)
    except np.linalg.LinAlgError:
        raise SolverError("The low-rank solver needs R to be positive definite.") from None
    return scipy.linalg.solve_triangular(root, B.T, lower=True).T
