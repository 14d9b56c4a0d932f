"""The gain of a Riccati recursion, and its poles.

The gain that gives X after T steps comes from X after T − 1 of them. For a regulator over T steps,
that is the first gain. X itself does not determine it, so the shorter recursion is solved as well.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import SolverError
from opinf_dask.outputs.evaluators import Evaluator, lengths, with_rounding
from opinf_dask.outputs.span import Span
from opinf_dask.problems.estimate import is_batched
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.solution import Solution
from opinf_dask.solvers.stacks import per_point


@dataclass(frozen=True, eq=False)
class OfShorterHorizon(Evaluator):
    """What `reduce` reads from the exact solutions of `problem`. It is `whole` on dense ones."""

    problem: Problem
    reduce: Callable[[Span], Evaluator]
    whole: Evaluator

    @property
    def cost(self) -> int:
        return self.whole.cost + 10 * self.problem.n * min(self.problem.n, 100)

    def raw(self, x: Array, table: Array) -> Array:
        return self.enclose(x, table, x)[0]

    def enclose(self, x: Array, table: Array, dx: Array) -> tuple[Array, Array]:
        if not is_batched(self.problem):
            raws, errors = zip(*map(self._at, table), strict=True)
            return np.concatenate(raws), np.concatenate(errors)
        batch, shape = self.problem.solve_table(table), (len(table), self.problem.n**2)
        assert batch.error is not None
        x, dx = (np.broadcast_to(a.reshape(len(a), -1), shape) for a in (batch.X, batch.error))
        return self.whole.enclose(x, table, with_rounding(x, dx))

    def _at(self, row: Array) -> tuple[Array, Array]:
        try:
            X = self.problem.solve_row(row)
        except SolverError:
            missing = self.whole.raw(np.full((1, 1), np.nan), row[None])
            return missing, missing.real
        evaluator = self.reduce(span := Span.around(X))
        raw = evaluator.raw(span.x, span.table)
        change = per_point((X.error_estimate or 0.0) * lengths(span.x), raw)
        error = evaluator.gain(span.x, span.table, raw) * change
        return raw, error + evaluator.rounding(span.x, span.table, raw) + 0 * raw.real

    def rounding(self, x: Array, table: Array, raw: Array) -> Array:
        return self.enclose(x, table, x)[1]

    def gain(self, x: Array, table: Array, raw: Array) -> Array:
        return np.zeros(1)


def of_last_step(reduce: Callable[[Span], Evaluator], span: Span) -> Evaluator:
    """`reduce`, on the solution that the problem's gain comes from."""
    if span.subject.problem is None or (shorter := span.subject.problem.before_last_step) is None:
        return reduce(span)
    subject = replace(span.subject, problem=shorter)
    if is_batched(shorter):
        point = dict(zip(span.parameters, span.table[0].tolist(), strict=True))
        whole = reduce(Span.around(Solution(np.eye(span.n), point=point), subject))
    else:
        whole = reduce(Span.stand_in(subject))
    return OfShorterHorizon(
        whole.dims, shorter, reduce, whole, labels=whole.labels, finish=whole.finish
    )
