"""The Lyapunov and Riccati equations over a finite horizon: differential, or as a recursion."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from opinf_dask.common.arrays import Array, Flags, Mask, Matrix
from opinf_dask.common.matrices import dense
from opinf_dask.errors import Cause, InputError, SolverError
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.causes import failure
from opinf_dask.problems.classical import ClassicalEquation, solver_matrices
from opinf_dask.problems.composed import added
from opinf_dask.problems.problem import KINDS, Problem
from opinf_dask.problems.source import Symmetric
from opinf_dask.problems.stacks import Stacks
from opinf_dask.problems.user_solver import UserSolver
from opinf_dask.solvers.batched import Batch, Rounding
from opinf_dask.solvers.dense.kernels import norm
from opinf_dask.solvers.horizons import growing_bases, solve_horizon
from opinf_dask.solvers.result import Solved


class FiniteHorizon(ClassicalEquation):
    """X(T) for EᵀẊE = F(X) and X(0) = X₀, where F is the algebraic equation's left side.

    In discrete time it is X after T steps of EᵀX⁺E = EᵀXE + F(X). No system need be stable.
    """

    variant = "FiniteHorizon"
    algebraic = reversible = False

    def _ordinary(self) -> tuple[dict[str, Affine], Affine | None]:
        return self.original, None

    @property
    def is_structure(self) -> bool:
        return False

    def _check(self) -> None:
        super()._check()
        self.gramian, self.equation = False, type(self).equation
        if isinstance(self.solver, UserSolver):
            raise InputError(
                "A solution over a horizon has no residual by which a solver function could be "
                "checked. Leave solver out."
            )

    @property
    def posed(self) -> str:
        plain = KINDS[type(self).__name__.removeprefix(self.variant)]
        matrices = {name: m for name, m in self.original.items() if name not in ("horizon", "X0")}
        left, _, notes = plain.holding(matrices, self.parameters, role=self.role).posed.partition(
            " = 0"
        )
        change = "each step adds" if self.discrete else "the rate is"
        start = "X₀" if "X0" in self.matrices else "0"
        return f"X(T) from X(0) = {start}, where {change} {left}{notes}"

    @cached_property
    def _start(self) -> Symmetric | None:
        return Symmetric(self.matrices["X0"], False) if "X0" in self.matrices else None

    @cached_property
    def semidefinite(self) -> bool:
        driven = self.role is not None and self.source.semidefinite and not self.quadratic
        return driven and (self._start is None or self._start.semidefinite)

    @property
    def without_terms(self) -> str:
        return "a solution over a horizon solves none"

    def unstable(self, table: Array) -> Mask:
        return np.zeros(len(table), bool)

    def solve_stack(self, matrices: Stacks, error: bool = True, rounding: Rounding = None) -> Batch:
        # Only their errors show which points must be solved again in another basis.
        return solve_horizon(solver_matrices(matrices)[0], rounding or {}, self.discrete, True)

    def stack_work(self, n: int) -> float:
        # Three runs of about a dozen doublings, with three products each or ten if quadratic.
        return (200.0 * n**3 + 500.0 * n**2) * (4.0 if self.quadratic else 1.0)

    def solve_cores(self, matrices: Stacks, accuracy: float = 0.0) -> tuple[Array, Flags]:
        batch = solve_horizon(solver_matrices(matrices)[0], {}, self.discrete, error=False)
        return batch.X, batch.status

    def core_work(self, n: int, matrices: Stacks | None = None, accuracy: float = 0.0) -> float:
        return self.stack_work(n) / 3

    def _solve_dense(self, matrices: Stacks) -> Solved:
        return Problem._solve_dense(self, matrices)

    @property
    def _low_rank_width(self) -> int | None:
        widths = [super()._low_rank_width, 0 if self._start is None else self._start.width]
        return None if None in widths else sum(filter(None, widths))

    def _solve_low_rank(self, matrices: Mapping[str, Matrix], tol: float = 1e-12) -> Solved:
        """By Galerkin projection on ever wider bases, until the solution stops changing."""
        sources = [matrices["M"].T, *([matrices["S"]] if "S" in matrices else [])]
        if "X0" in matrices:
            probes = np.random.default_rng(0).standard_normal((self.n, self._low_rank_width or 1))
            sources.append(matrices["X0"] @ probes)
        horizon, last = float(matrices["horizon"][0, 0]), np.zeros((0, 0))
        A, E, cause = matrices["A"], matrices.get("E"), Cause.NOT_CONVERGED
        for U, complete in growing_bases(A, E, np.hstack(sources), horizon, self.discrete):
            if not U.size:
                return Solved(np.zeros((1, 1)), np.eye(self.n, 1), np.nan, "Krylov", error=0.0)
            small = {k: dense(self.transform(k).project(U, U, m)) for k, m in matrices.items()}
            # A narrow projection may overflow although the system does not.
            if (cause := (batch := self.solve_stack(small)).cause[0]) == Cause.BAD_HORIZON:
                break
            assert batch.error is not None
            Y, size = batch.X[0], norm(batch.X) or 1.0
            change = 0.0 if complete else norm(Y - np.pad(last, (0, len(Y) - len(last)))) / size
            if change <= max(tol, rounding := norm(batch.error) / size):
                values, vectors = np.linalg.eigh(Y)
                order = np.argsort(-abs(values))
                order = order[: max(1, np.count_nonzero(abs(values) > rounding * size / len(Y)))]
                core, frame = np.diag(values[order]), U @ vectors[:, order]
                return Solved(core, frame, np.nan, "Krylov", error=change + 2 * rounding)
            last = Y
        if cause:
            raise failure(self, Cause(cause))
        raise SolverError("The solution over this horizon is not of low rank. Use solver='dense'.")

    @cached_property
    def before_last_step(self) -> Problem | None:
        if not (self.discrete and self.quadratic):
            return None
        shorter = added("horizon", self.matrices["horizon"], Affine.of(-1.0, "horizon"))
        problem = self.holding(
            self.matrices | {"horizon": shorter},
            self.parameters,
            self.solver,
            role=self.role,
            labels=self.labels,
        )
        vars(problem)["before_last_step"] = None  # its own X gives the gain
        return problem
