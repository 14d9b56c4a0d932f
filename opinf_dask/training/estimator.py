"""A model's errors as scores against the goal.

The score of X is its relative error times tol / matrix_tol. That of an output y is

    ‖error‖ / (atol / tol + ‖y‖).

So the goal is met where the largest score is at most `tol`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import dask
import numpy as np

from opinf_dask.clusters.execution import compute, share
from opinf_dask.common.arrays import Array, Mask
from opinf_dask.common.status import MISSING
from opinf_dask.common.threads import serial_blas
from opinf_dask.models.interface import Answers, OnlineSolver, OutputFunctional
from opinf_dask.models.model import Model
from opinf_dask.outputs.base import Output
from opinf_dask.outputs.evaluators import lengths
from opinf_dask.outputs.kinds import Matrix
from opinf_dask.outputs.span import Subject
from opinf_dask.problems.solution import Solution
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.solvers.stacks import per_point
from opinf_dask.training.goal import Goal

# Near a zero of an output that has no atol, the tolerance is relative to this share of its size.
_NEAR_ZERO = 1e-2
# A task gets this many operations, about 50 ms, and at least this many points.
_TASK_WORK, _FEWEST_A_TASK = 5e8, 4
# Up to this size an eigenproblem takes tens of microseconds, so no output counts as expensive.
_SMALL_PENCIL = 12


def everywhere(unit: Array) -> Mask:
    """All points."""
    return np.ones(len(unit), bool)


@dataclass(frozen=True, eq=False)
class Scorer:
    """The part of an `ErrorEstimator` that goes to the workers."""

    tol: float
    matrix_tol: float
    atol: Mapping[str, float]
    solver: OnlineSolver
    functionals: Mapping[str, OutputFunctional]

    def of_matrix(self, errors: Array) -> Array:
        """The score of X with these relative errors."""
        return np.where(errors < np.inf, np.nan_to_num(errors) * self.tol / self.matrix_tol, np.inf)

    def of_output(self, name: str, values: Array, errors: Array) -> Array:
        """The score of an output with these errors."""
        sizes = lengths(errors)
        return np.where(sizes == 0, 0.0, sizes / (self.atol[name] / self.tol + lengths(values)))

    @np.errstate(all="ignore")
    def parts(self, answers: Answers) -> dict[str, Array]:
        """The score of X, under the name "", and that of each output."""
        found = {"": self.of_matrix(np.maximum(answers.estimate(), answers.balanced_estimate()))}
        for name, functional in self.functionals.items():
            found[name] = self.of_output(name, *functional.assess(answers))
        missing = (answers.status & MISSING) > 0
        return {name: np.where(missing | np.isnan(s), np.inf, s) for name, s in found.items()}

    def __call__(self, unit: Array) -> Array:
        """The largest of the `parts` at points of the unit cube, and infinite at flagged ones."""
        with serial_blas():
            answers = self.solver.answer(self.solver.parameters.from_unit(unit))
            return np.where(answers.status, np.inf, np.max([*self.parts(answers).values()], axis=0))


@dataclass(frozen=True, eq=False)
class ErrorEstimator:
    """Scores a model at any points. `holds` says at which of them the goal is to be met."""

    goal: Goal
    model: Model
    holds: Callable[[Array], Mask] = everywhere

    @cached_property
    def functionals(self) -> dict[str, OutputFunctional]:
        """The outputs that have an error of their own."""
        outputs = self.goal.outputs.items()
        return {name: self.model.functional(o) for name, o in outputs if not isinstance(o, Matrix)}

    @cached_property
    def cheap(self) -> ErrorEstimator:
        """The estimator without the expensive outputs. It is this one if there are none."""
        kept = {name: output for name, output in self.goal.outputs.items() if not output.expensive}
        if len(kept) == len(self.goal.outputs) or self.model.shape[-1] <= _SMALL_PENCIL:
            return self
        return replace(self, goal=replace(self.goal, outputs=kept))

    def affordable(self, operations: float, least: int, most: int) -> int:
        """How many points can be scored with so many operations, within limits."""
        # An output's cost counts the numbers that it handles, each at about 100 operations.
        work = self.model.solver.work + sum(100.0 * f.cost for f in self.functionals.values())
        return int(np.clip(operations / work, least, most))

    @cached_property
    def implied_atol(self) -> dict[str, float]:
        """An atol for each output that has none, and vanishes or changes sign between snapshots."""
        found: dict[str, float] = {}
        wanted = {name: f for name, f in self.functionals.items() if not self.goal.atol[name]}
        table = self.model.table[: 64 if self.cheap is self else 8]
        if not wanted or not len(table):
            return found
        answers = self.model.solver.unchecked.answer(table)
        for name, functional in wanted.items():
            values = np.nan_to_num(functional.values(answers).real)
            signed = values[0].size == 1 and not functional.grows
            if (signed and values.min() < 0 < values.max()) or not values.any():
                evaluator, known = functional.evaluator, (answers.x, answers.table)
                raw = evaluator.raw(*known)
                noise = 1e-13 * evaluator.gain(*known, raw) * per_point(lengths(answers.x), raw)
                noise = evaluator.finish.errors(raw, noise + np.zeros(raw.shape), answers.table)
                near = self.goal.tol * _NEAR_ZERO * np.abs(values).max()
                found[name] = float(np.nanmax([near, *lengths(noise)]))
        return found

    @cached_property
    def scorer(self) -> Scorer:
        """With each output's atol settled."""
        goal = self.goal
        atol = {n: goal.atol[n] or self.implied_atol.get(n, 0.0) for n in self.functionals}
        return Scorer(
            goal.tol, goal.matrix_tol, atol, self.model.solver.unchecked, self.functionals
        )

    def scores(self, unit: Array) -> Array:
        """At points of the unit cube. Much work is spread over the workers."""
        step = self.affordable(_TASK_WORK, _FEWEST_A_TASK, len(unit) + _FEWEST_A_TASK)
        if len(unit) < 2 * step:
            return self.scorer(unit)
        scorer, score = share(self.scorer), dask.delayed(Scorer.__call__)
        tasks = (score(scorer, unit[start : start + step]) for start in range(0, len(unit), step))
        return np.concatenate(compute(*tasks))

    def answer(self, unit: Array) -> Answers:
        """Solve at points of the unit cube."""
        return self.model.solver.unchecked.answer(self.model.parameters.from_unit(unit))

    @np.errstate(all="ignore")
    def true_score(self, snapshots: Snapshots, truths: Mapping[str, Array]) -> float:
        """The largest score of the true errors at some snapshots.

        `truths` holds the outputs that are known better than the snapshots give them.
        """
        answers, scorer = self.model.solver.unchecked.answer(snapshots.table), self.scorer
        errors = self.model.compare(snapshots, answers)[:2] if scorer.matrix_tol < np.inf else ()
        scores = list(map(scorer.of_matrix, errors))
        others = {name: self.goal.outputs[name] for name in self.functionals if name not in truths}
        found = snapshots._map(partial(_applied, others, self.model.subject)) if others else []
        exact = {**{name: np.array([own[name] for own in found]) for name in others}, **truths}
        for name, functional in self.functionals.items():
            error = functional.values(answers) - exact[name]
            scores.append(scorer.of_output(name, exact[name], error))
        return float(np.nan_to_num(scores, nan=np.inf, posinf=np.inf).max())


def _applied(outputs: Mapping[str, Output], subject: Subject, X: Solution) -> dict[str, Array]:
    return {name: output._apply(X, subject) for name, output in outputs.items()}
