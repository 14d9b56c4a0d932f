"""Small equations, solved for a whole block of points at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from opinf_dask.common.arrays import EPS, Array, Mask
from opinf_dask.models.exact.solving import ExactSolver, solve_each
from opinf_dask.models.interface import Answers, OutputFunctional
from opinf_dask.outputs.evaluators import lengths, with_rounding
from opinf_dask.problems.estimate import has_own_solver
from opinf_dask.problems.linearization import Sensitivity, at_point, sensitivity
from opinf_dask.problems.point import PointSolver
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.solution import Solution
from opinf_dask.solvers.batched.rules import LOOSE
from opinf_dask.solvers.stacks import safe_norms

# A bound above these shares of an output and of X is worth the solves that sharpen it.
_LOOSE, _ILL_CONDITIONED = 1e-4, 1e-10
# They move each entry by this many roundings, and the output's largest response counts so often.
_SHAKE, _SHAKES, _SAFETY = 16 * EPS, 2, 100.0


@dataclass(frozen=True, eq=False)
class BatchedAnswers(Answers):
    """x is X, flattened, and `dx` the estimated error of each of its entries."""

    dx: Array
    residuals: Array
    problem: Problem
    swamped: Mask | None

    def _sensitivity(self) -> Sensitivity:
        hard = (self.estimate() > LOOSE) | (False if self.swamped is None else self.swamped)
        return sensitivity(self.problem, self.problem.matrices, self.table, self.x, hard)

    def estimate(self) -> Array:
        error, size = safe_norms(self.dx), safe_norms(self.x)
        return np.divide(error, size, out=np.zeros(len(size)), where=size != 0)

    def residual(self) -> Array:
        return self.residuals

    def shaken(self, points: Mask) -> Array:
        """x at these points from a few solves whose matrices are moved by several roundings."""
        found, done = self._shaken
        if (new := points & ~done).any():
            matrices, rounding = self.problem.rounded_at(self.table[new])
            rng = np.random.default_rng(0)
            for x in found:
                moved = {}
                for name, matrix in matrices.items():
                    noise = rng.standard_normal(matrix.shape[-2:])
                    noise = noise + noise.T if self.problem.transform(name).symmetric else noise
                    sizes = abs(matrix) + rounding.get(name, 0.0) / EPS
                    moved[name] = matrix + _SHAKE * sizes * noise
                x[new] = self.problem.solve_stack(moved).X.reshape(-1, x.shape[1])
            done |= new
        return found[:, points]

    @cached_property
    def _shaken(self) -> tuple[Array, Mask]:
        return np.empty((_SHAKES, *self.x.shape)), np.zeros(len(self.x), bool)

    def solution(self, index: int) -> Solution:
        """X at one point that has a value."""
        return Solution(self.x[index].reshape(self.problem.shape))


@dataclass(frozen=True, eq=False)
class BatchedSolver(ExactSolver):
    """By the batched solvers. They also measure the error of any other solver that is asked for."""

    #: Where many single points are to come, the solver that is set up for them.
    point_solver: PointSolver | None = None

    def repeated(self) -> BatchedSolver:
        if has_own_solver(self.problem):
            return self
        return replace(self, point_solver=self.problem.point_solver(repeated=True))

    def short_cut(self, table: Array) -> tuple[Array, Callable[[], Sensitivity]] | None:
        if self.point_solver is None or (point := self.point_solver(table[0])) is None:
            return None
        x = point.solution.X.reshape(1, -1)
        return x, partial(at_point, self.problem, table, x, point)

    def is_recordable(self) -> bool:
        return self.point_solver is not None and self.point_solver.is_recordable

    def answer(self, table: Array) -> BatchedAnswers:
        problem, count = self.problem, len(table)
        batch = problem.solve_table(table)
        assert batch.error is not None
        size = math.prod(batch.X.shape[1:])
        x, dx = batch.X.reshape(-1, size), batch.error.reshape(-1, size)
        residual, status = batch.residual, batch.status
        if len(x) != count:  # No matrix depends on the parameters, so one solution serves all.
            x, dx, residual, status = (part.repeat(count, 0) for part in (x, dx, residual, status))
        if has_own_solver(problem):
            solutions, status = solve_each(problem, table)
            for i, X in enumerate(solutions):
                own = np.full(size, np.nan) if X is None else np.ravel(X)
                error = np.nan_to_num(np.abs(own - x[i]) + dx[i], nan=np.inf, posinf=np.inf)
                x[i], dx[i] = own, error + 0 * own
                residual[i] = np.nan if X is None else X.residual
        return BatchedAnswers(table, x, status, dx, residual, problem, batch.swamped)


@dataclass(frozen=True, eq=False)
class BatchedFunctional(OutputFunctional):
    """An output, and the most that the errors of the entries of X move it.

    That can be many decades too much for the gain of an ill-conditioned Riccati equation, since
    the error of X lies in directions that the inputs hardly reach. If `sharpened`, a loose bound
    gives way to the output's response to rounding errors in the matrices.
    """

    sharpened: bool = False

    def assess(self, answers: Answers) -> tuple[Array, Array]:
        assert isinstance(answers, BatchedAnswers)
        with np.errstate(all="ignore"):
            dx = with_rounding(answers.x, answers.dx)
            raw, spread = self.evaluator.enclose(answers.x, answers.table, dx)
            if self.sharpened:
                spread = np.broadcast_to(spread, raw.shape)
                if (loose := lengths(spread) > _LOOSE * lengths(raw)).any():
                    loose &= (answers.estimate() > _ILL_CONDITIONED) & np.isfinite(lengths(spread))
                if loose.any():
                    spread = spread.copy()
                    table = answers.table[loose]
                    moved = [
                        self.evaluator.raw(x, table) - raw[loose] for x in answers.shaken(loose)
                    ]
                    response = np.abs([*moved, _SHAKE * raw[loose]]).max(axis=0)
                    spread[loose] = np.fmin(spread[loose], _SAFETY * response)
            return self.evaluator.finished(raw, spread, answers.table)
