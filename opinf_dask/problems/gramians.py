"""What the Lyapunov equations share: their Gramians, and their adjoints."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import Array, Mask, Matrix
from opinf_dask.errors import Cause, InputError, SolverError, UnstableError
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.classical import ClassicalEquation, solver_matrices
from opinf_dask.problems.composed import added, multiplied
from opinf_dask.problems.estimate import LARGEST_BATCHED
from opinf_dask.problems.reading import (
    Declared,
    Names,
    SolverChoice,
    read_source,
    read_symmetric,
)
from opinf_dask.problems.stacks import Stacks
from opinf_dask.problems.systems import System
from opinf_dask.solvers.batched import Batch, Rounding
from opinf_dask.solvers.border import BorderModes, typical_rate
from opinf_dask.solvers.dense import Unreliable
from opinf_dask.solvers.embedded import is_disturbed, solve_embedded
from opinf_dask.solvers.result import Solved
from opinf_dask.solvers.structures import Companion

# Above this size a sparse test of the poles is faster than a dense solve.
_LARGEST_BATCHED = 160
# Border modes that this many points share are taken to be those of all points.
_PROBES = 8


class GramianEquation(ClassicalEquation):
    """A linear equation, whose solution for a stable system is a Gramian."""

    #: The equation of the controllability Gramian.
    _dual: ClassVar[str]
    reversible = has_adjoint = True

    def __init__(
        self,
        A: object = None,
        *,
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
        matrices = plant.dynamics(A, E)
        matrices |= plant.source(M, Q, matrices["A"].shape[0])
        matrices |= plant.horizon(horizon, X0, matrices)
        self._hold(matrices, parameters, solver, **plant.notes(states, inputs, outputs))

    @classmethod
    def controllability(
        cls,
        A: object = None,
        B: object = None,
        *,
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
    ) -> Self:
        """The controllability Gramian X of the system (E, A, B).

        That is A X Eᵀ + E X Aᵀ + B Bᵀ = 0, or in discrete time A X Aᵀ − E X Eᵀ + B Bᵀ = 0. A point
        where A is unstable is an error. The problem holds Aᵀ, Eᵀ and M = Bᵀ, and passes those to a
        user's solver.

        `Q` gives the constant term itself, in place of BBᵀ. X is then the steady covariance of a
        state that is driven by white noise with the covariance Q. Over a finite `horizon`, as in
        `Lyapunov`, A need not be stable. The other arguments are those of `Lyapunov` too.

        Examples
        --------
        >>> import opinf_dask as od
        >>> X = od.Lyapunov.controllability([["-k"]], B=[[2]]).solve(k=4)
        >>> round(float(X.trace()), 6)
        0.5
        """
        plant = System(system, parameters, cls.discrete)
        matrices = plant.dynamics(A, E)
        matrices |= _constant_term(plant, "B", B, Q, matrices["A"].shape[0])
        held = {name: affine.transposed() for name, affine in matrices.items()}
        held |= plant.horizon(horizon, X0, held)
        notes = plant.notes(states, inputs, outputs)
        return cls.holding(
            held, parameters, solver, role="controllability", translate=True, **notes
        )

    @classmethod
    def observability(
        cls,
        A: object = None,
        C: object = None,
        *,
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
    ) -> Self:
        """The observability Gramian of the system (E, A, C): the equation with Q = CᵀC.

        `Q` gives the constant term itself, in place of C. A point where A is unstable is an error.
        The other arguments are those of `Lyapunov`.

        Examples
        --------
        >>> import opinf_dask as od
        >>> X = od.Lyapunov.observability([["-k"]], C=[[2]]).solve(k=4)
        >>> round(float(X.trace()), 6)
        0.5
        """
        plant = System(system, parameters, cls.discrete)
        matrices = plant.dynamics(A, E)
        matrices |= _constant_term(plant, "C", C, Q, matrices["A"].shape[0])
        matrices |= plant.horizon(horizon, X0, matrices)
        notes = plant.notes(states, inputs, outputs)
        return cls.holding(
            matrices, parameters, solver, role="observability", translate=True, **notes
        )

    def adjoint(self, *, M: object = None, Q: object = None) -> Self:
        """The plain equation with Aᵀ and Eᵀ for this one's A and E, and that constant term.

        With its solution Z, trace(Q X) equals the trace of Z times this equation's constant term.
        """
        matrices: dict[str, Affine] = {
            name: matrix.transposed()
            for name, matrix in self.deflated.matrices.items()
            if name in ("A", "E", "horizon")
        }
        matrices |= read_source(M, Q, self.n, self.parameters)
        return self.holding(
            matrices, self.parameters, "dense" if self.solver == "dense" else "auto"
        )

    @cached_property
    def deflated(self) -> Self:
        known = self.parameters
        varies = not all(matrix.constant for matrix in self.matrices.values())
        if (
            self.variant
            or not self.gramian
            or self.n > LARGEST_BATCHED
            or (varies and not known.bounded)
        ):
            return self
        table = known.probes(_PROBES)[:_PROBES] if varies else np.zeros((1, len(known)))
        stacks = {
            name: np.broadcast_to(m, (len(table), *m.shape[-2:]))
            for name, m in self.matrices_at(table).items()
        }
        A, E, first = stacks["A"], stacks.get("E"), self.at("E", table[0])
        try:
            modes = BorderModes.of(A[0], first, self.discrete)
            if not modes or not np.all(
                modes.belong_to(A, E) & modes.unseen_by(stacks["M" if "M" in stacks else "Q"])
            ):
                return self
        except np.linalg.LinAlgError:
            return self
        rate = 1.0 if self.discrete else typical_rate(A[0], first).item()
        shift = Affine.of(-rate * modes.projector, "A")
        if mass := self.matrices.get("A" if self.discrete else "E"):
            shift = multiplied("A", mass, shift)
        matrices = self.matrices | {"A": added("A", self.matrices["A"], shift)}
        return self.holding(matrices, known, role=self.role, gramian=True)

    def solve_stack(self, matrices: Stacks, error: bool = True, rounding: Rounding = None) -> Batch:
        if self.may_rotate:
            return solve_embedded(solver_matrices(matrices)[0], self.discrete, rounding)
        return super().solve_stack(matrices, error, rounding)

    def _solve_dense(self, matrices: Stacks) -> Solved:
        try:
            solved = super()._solve_dense(matrices)
        except SolverError as error:
            if self.may_rotate and error.cause is Cause.SINGULAR:
                raise Unreliable(str(error)) from error
            raise
        if self.may_rotate and is_disturbed(solved.core):
            raise Unreliable("the embedding is nearly singular")
        return solved

    def unstable(self, table: Array) -> Mask:
        if self.n <= _LARGEST_BATCHED:
            return super().unstable(table)
        found = np.zeros(len(table), bool)
        for i in np.flatnonzero(np.isfinite(table).all(axis=1)):
            A, E = (self.at(name, table[i], sparse.csr_array) for name in "AE")
            structure = Companion.of(A, E) if self.is_structure else None
            if not (
                structure.is_damped if structure and self.gramian else self.region.contains(A, E)
            ):
                found[i] = self._has_no_gramian(table[i])
        return found

    def _has_no_gramian(self, row: Array) -> bool:
        """Only a solve tells whether a mode on the border is excited."""
        if not self.gramian:
            return True
        try:
            self.solve_row(row)
        except SolverError as error:
            return isinstance(error, UnstableError)
        return False

    def _check_foreign(self, matrices: Mapping[str, Matrix], solved: Solved) -> None:
        if self.gramian and not self.region.contains(matrices["A"], matrices.get("E")):
            raise UnstableError("A is not stable, so the Gramian does not exist.")

    def _label_sizes(self) -> dict[str, int]:
        kind = {"controllability": "input", "observability": "output"}.get(self.role or "")
        factor = self.matrices.get("M")
        return super()._label_sizes() | ({kind: factor.shape[0]} if kind and factor else {})

    @property
    def posed(self) -> str:
        text = self._dual if self.role == "controllability" else self.equation
        factored = {"controllability": "BBᵀ", "observability": "CᵀC"}.get(self.role or "", "Q")
        return self._written(text.replace("Q", factored) if "M" in self.matrices else text)


def _constant_term(
    plant: System, name: str, factor: object, Q: object, n: int
) -> dict[str, Affine]:
    """A Gramian's Q if it is given, and otherwise its factor `name`, which is B or C, as M."""
    if Q is not None:
        if factor is not None:
            raise InputError(f"Give either {name} or the constant term Q, not both.")
        return {"Q": read_symmetric(Q, "Q", n, plant.parameters)}
    M = plant.require(name, factor, vector="column" if name == "B" else "row")
    rows, columns = (n, None) if name == "B" else (None, n)
    M.require_shape(rows, columns, "to match A")
    return {"M": M}
