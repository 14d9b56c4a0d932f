"""The continuous algebraic Riccati equation."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import scipy.linalg

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.errors import InputError, SolverError
from opinf_dask.parameters.coefficients import Coefficient, Factor, evaluate
from opinf_dask.problems.feedback import inverse_weight
from opinf_dask.problems.reading import Declared, Names, SolverChoice, read_symmetric
from opinf_dask.problems.regulator import Regulator
from opinf_dask.problems.single import SingleEquation
from opinf_dask.problems.source import Symmetric
from opinf_dask.problems.stacks import Stacks, constant_term, times
from opinf_dask.problems.systems import System
from opinf_dask.problems.terms import Term, unordered_pairs
from opinf_dask.solvers import batched, dense, low_rank
from opinf_dask.solvers.result import Solved


class Riccati(Regulator):
    """AᵀXE + EᵀXA − EᵀXGXE + Q = 0 with G = BR⁻¹Bᵀ, for the stabilizing solution.

    Parameters
    ----------
    A, E, M, Q, parameters, solver
        As in `Lyapunov`. A solver function may also take ``B``, ``R`` and ``G``.
    B, R
        The input matrix, and the positive definite input weight, by default the identity. If R has
        several terms, each must weigh its own inputs.
    G
        The symmetric quadratic term itself, instead of B and R.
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
        system: object = None,
        parameters: Declared = None,
        solver: SolverChoice = "auto",
        states: Names = None,
        inputs: Names = None,
        outputs: Names = None,
    ) -> None:
        plant = System(system, parameters, self.discrete)
        B = plant.take("B", B) if G is None else B
        if (B is None) == (G is None) or (G is not None and (R is not None or S is not None)):
            raise InputError("Give the quadratic term either as B with optional R and S, or as G.")
        matrices = self._read_plant(plant, A, E, M, Q, parameters)
        n = matrices["A"].shape[0]
        if G is None:
            matrices |= self._read_inputs(B, R, S, n, parameters)
        else:
            matrices["G"] = read_symmetric(G, "G", n, parameters)
        self._hold(matrices, parameters, solver, labels=plant.labels(states, inputs, outputs))

    def _check(self) -> None:
        self._whole = Symmetric(self.matrices["G"], False) if "G" in self.matrices else None
        if "S" in self.matrices:
            self.equation = "AᵀXE + EᵀXA − (EᵀXB + S)R⁻¹(BᵀXE + Sᵀ) + Q = 0"
        if self._whole is None:
            self._inverse_weight = inverse_weight(self.matrices["R"])
            if self.parameters.bounded:
                self._check_weight()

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

    def summands(self, matrices: Stacks, X: Array) -> list[Array]:
        if "G" not in matrices:
            return super().summands(matrices, X)
        XE = times(X, matrices.get("E"))
        return [*SingleEquation.summands(self, matrices, X), -times(XE.mT, matrices["G"]) @ XE]

    def pencil(self, matrices: Stacks, X: Array | None = None) -> tuple[Array, Array | None]:
        if "G" not in matrices:
            return super().pencil(matrices, X)
        assert X is not None
        E = matrices.get("E")
        return matrices["A"] - matrices["G"] @ times(X, E), E

    def solve_stack(self, matrices: Stacks, error: bool = True) -> batched.Batch:
        E, B, R, S, G = map(matrices.get, "EBRSG")
        A, Q = matrices["A"], constant_term(matrices)
        return batched.solve_riccati(A, Q, E, B=B, R=R, S=S, G=G, error=error)

    def _check_weight(self) -> None:
        table = self.parameters.probes()
        for coefficient in self.matrices["R"].coefficients:
            if not any(factor.is_function for factor, _ in coefficient.powers):
                Factor.of(f"1/({coefficient})", "R").check(self.parameters)
            for row in table[evaluate([coefficient], self.parameters, table)[0] <= 0]:
                raise InputError(
                    f"R is not positive definite at {self.parameters.label(row)}, where its "
                    f"coefficient {str(coefficient)!r} is not positive. Narrow the ranges."
                )

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        Et = self._transposes("E")
        return (*self._continuous_terms(Et), *self._quadratic_terms(Et))

    def _quadratic_terms(self, Et: tuple[tuple[Coefficient, Matrix], ...]) -> Iterator[Term]:
        if self._whole is not None:
            sides = self._whole.sides(thin=True)
            for g, inner in zip(self._whole.affine.coefficients, sides, strict=True):
                for (e, left), (f, right), weight in unordered_pairs(Et):
                    yield Term(2, e * f * g, left, right, -weight, inner)
            return
        halves = [(e * b, outer, B) for e, outer in Et for b, B in self.matrices["B"].terms]
        for r, inverse in self._inverse_weight.terms:
            for (a, left, B1), (b, right, B2), weight in unordered_pairs(halves):
                yield Term(2, a * b * r, left, right, -weight, (B1 @ inverse, B2))

    @property
    def _low_rank_width(self) -> int | None:
        inputs = self.matrices["B"].shape[1] if self._whole is None else self._whole.width
        outputs = self.source.width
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
        B = _whitened(self.at("B", row), self.at("R", row))
        return B @ B.T

    def _solve_dense(self, matrices: Stacks) -> Solved:
        A, Q, E = matrices["A"], constant_term(matrices), matrices.get("E")
        if "G" in matrices:
            return dense.solve_riccati(A, matrices["G"], Q, E)
        B = _whitened(matrices["B"], matrices["R"])
        if "S" in matrices:
            S = _whitened(matrices["S"], matrices["R"])
            A, Q = A - B @ S.T, Q - S @ S.T
        return dense.solve_riccati(A, B @ B.T, Q, E)

    def _solve_low_rank(self, matrices: Mapping[str, Matrix]) -> Solved:
        if "S" in matrices or min(matrices["R"].diagonal().min(), matrices["W"].min()) < 0:
            raise SolverError("The low-rank solver needs Q and G to be positive semidefinite.")
        B = _whitened(matrices["B"], matrices["R"])
        return low_rank.solve_riccati(matrices["A"], B, matrices["M"].T, matrices.get("E"))


def _whitened(B: Array, R: Array) -> Array:
    """B for inputs in which R is the identity."""
    try:
        root = np.linalg.cholesky(R)
    except np.linalg.LinAlgError:
        raise SolverError("R is not positive definite. Leave this point out.") from None
    return scipy.linalg.solve_triangular(root, B.T, lower=True).T
