"""A local minimum of a program, by gradient steps from one start.

The steps are those of SLSQP (Kraft, A software package for sequential quadratic programming,
DFVLR-FB 88-28, 1988). Beyond the stability border there are no values to linearize, so a descent
that runs into it goes on with a logarithmic barrier of falling weight, and slides along the border
from within (Fiacco and McCormick, Nonlinear Programming, Wiley, 1968).
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from opinf_dask.common.arrays import Array, nonzero
from opinf_dask.common.status import MISSING, UNSTABLE
from opinf_dask.errors import silenced
from opinf_dask.models.gradients import gradient
from opinf_dask.models.interface import Answers, OutputFunctional
from opinf_dask.statistics.optimization.program import Program

# Costs and slacks are scaled to change by about 1 across the cube. In those units: what SLSQP is
# told of a point without a value, its tolerance, how far within a limit it aims so that its result
# is feasible, and the most that an equality may be missed by.
_REFUSED, _TOLERANCE, _INSIDE, _EQUAL = 1e6, 1e-13, 1e-10, 1e-11
# In those units a Lagrange multiplier is about 1, so this penalty is exact.
_PENALTY = 100.0
_MOST_STEPS = 200  # twice SciPy's default for SLSQP
# The barrier's weights. The cost at its minimum is about the weight above that on the border.
_WEIGHTS = 1e-2, 1e-3, 1e-5, 1e-7, 1e-9
# A descent that meets so many points without a solution is only creeping toward the border.
_MOST_REFUSALS = 12
# Two descents whose barrier has its first minima this close would go on alike.
_SAME = 0.01
# The distance in the unit cube within which a point without a solution puts another on the border.
_NEAR = 1e-4


class Candidate(NamedTuple):
    """A feasible place in the unit cube, and its cost."""

    cost: float
    unit: Array
    #: Whether the descent gave up at the border.
    blocked: bool = False


class _Blocked(Exception):
    """Ends a descent."""


@dataclass(frozen=True, eq=False)
class _Point:
    """The program at one place. Each part is computed when SLSQP first asks for it."""

    program: Program
    unit: Array

    @cached_property
    def answers(self) -> Answers:
        return self.program.answer(self.unit[None])

    def values(self, functional: OutputFunctional) -> Array:
        return self.answers.memo.get(id(functional), lambda: functional.values(self.answers))

    def slope(self, functional: OutputFunctional) -> Array:
        own = gradient(self.program.solver, functional, self.answers, self.values(functional))
        return self.program.box.slopes(own.ravel(), self.answers.table[0])

    @cached_property
    def cost(self) -> float:
        program = self.program
        return program.costs(self.values(program.functional).ravel(), self.answers.status).item()

    @cached_property
    def cost_slope(self) -> Array:
        return self.program.sign * self.slope(self.program.functional)

    @cached_property
    def slacks(self) -> Array:
        return self.program.slacks(self.answers)[0]

    @cached_property
    def slack_slopes(self) -> Array:
        program, row = self.program, self.answers.table[0]
        own = [
            constraint.slopes(program.solver, self.answers) for constraint in program.constraints
        ]
        return program.box.slopes(np.vstack([np.empty((0, len(row))), *own]), row)


@dataclass(eq=False)
class Descent:
    """Descents of one program. `spread` is the range of its costs over the samples.

    Attributes
    ----------
    unstable
        The feasible places without a stable system that the descents have met.
    """

    program: Program
    spread: float
    unstable: list[Array] = field(default_factory=list)
    _followed: list[Array] = field(default_factory=list)

    def run(
        self, start: Array, barriers: Sequence[tuple[int, OutputFunctional]] = (), weight: float = 0
    ) -> Candidate | None:
        """The feasible point of least cost and barrier that it meets, or None."""
        run = _Run(self, _Point(self.program, start), barriers, weight)
        kinds = ("ineq", ~self.program.equalities), ("eq", self.program.equalities)
        constraints = [
            {"type": kind, "fun": run.slacks, "jac": run.slack_slopes, "args": (rows,)}
            for kind, rows in kinds
            if rows.any()
        ]
        with silenced("Values in x were outside bounds"), suppress(_Blocked):
            optimize.minimize(
                run.objective,
                start,
                jac=run.objective_slope,
                method="SLSQP",
                bounds=[(0, 1)] * len(start),
                constraints=constraints,
                options={"ftol": max(_TOLERANCE, 1e-3 * weight), "maxiter": _MOST_STEPS},
            )
        return run.best and run.best._replace(blocked=run.refusals >= _MOST_REFUSALS)

    def on_border(self, unit: Array) -> bool:
        """Whether a point nearby has no solution."""
        steps = _NEAR * np.eye(len(unit))
        near = np.clip(np.vstack([unit + steps, unit - steps]), 0, 1)
        return bool((self.program.answer(near).status & MISSING).any())

    def along_border(
        self, stuck: Candidate, inside: Array, barriers: Sequence[tuple[int, OutputFunctional]]
    ) -> Candidate:
        """Follow the barrier's minima from a point `inside`, while they gain more than their error.

        Toward the border X grows, and an output may lose its digits. The result is `stuck` unless
        that is worse, by the same measure.
        """
        best, unit = stuck, inside
        least = self._pessimistic(stuck)
        for weight in _WEIGHTS:
            if (found := self.run(unit, barriers, weight)) is not None:
                unit = found.unit
                if weight == _WEIGHTS[0]:
                    if any(np.abs(unit - other).max() < _SAME for other in self._followed):
                        break
                    self._followed.append(unit)
                if (own := self._pessimistic(found)) <= least:
                    best, least = found, own
        return best

    def _pessimistic(self, candidate: Candidate) -> float:
        errors = self.program.functional.assess(self.program.answer(candidate.unit[None]))[1]
        return candidate.cost + np.nan_to_num(errors, nan=np.inf, posinf=np.inf).item()


class _Run:
    """What one call of SLSQP sees: scaled functions, which remember the best point."""

    def __init__(
        self,
        descent: Descent,
        start: _Point,
        barriers: Sequence[tuple[int, OutputFunctional]],
        weight: float,
    ) -> None:
        self.descent, self.barriers, self.weight, self.last = descent, barriers, weight, start
        self.best: Candidate | None = None
        self.least, self.offset, self.refusals = np.inf, start.cost, 0
        size = min(descent.spread, abs(start.cost) or np.inf)
        # A barrier's weight must not depend on the start, since the weights form a sequence.
        slope = 0.0 if weight else float(np.linalg.norm(start.cost_slope))
        self.scale = size if weight else max(slope, 1e-3 * size)
        slopes = np.linalg.norm(start.slack_slopes, axis=1)
        self.units = nonzero(np.where(slopes > 0, slopes, np.abs(np.nan_to_num(start.slacks))))
        self.aim = _INSIDE * ((slopes > 0) & ~descent.program.equalities)

    def _at(self, unit: Array) -> _Point:
        unit = np.clip(np.nan_to_num(unit), 0, 1)
        # SLSQP ends on a bound only to rounding.
        unit = np.where(np.abs(unit - unit.round()) < _TOLERANCE, unit.round(), unit)
        if not np.array_equal(unit, self.last.unit):
            self.last = _Point(self.descent.program, unit)
        return self.last

    def objective(self, unit: Array) -> float:
        point, equal = self._at(unit), self.descent.program.equalities
        slacks = point.slacks / self.units
        feasible = np.where(equal, np.abs(slacks) <= _EQUAL, slacks >= 0).all()
        if feasible and point.answers.status[0] & UNSTABLE:
            self.descent.unstable.append(point.unit)
        value = (point.cost - self.offset) / self.scale
        for sign, functional in self.barriers:
            value += self.weight * sign * np.log(np.abs(point.values(functional))).item()
        if not np.isfinite(value) or np.isnan(slacks).any():
            self.refusals += not self.barriers and bool(point.answers.status[0] & MISSING)
            if self.refusals >= _MOST_REFUSALS:
                raise _Blocked
            return _REFUSED
        # What a point gains by missing an equality, within its tolerance, does not count.
        if feasible and (merit := value + _PENALTY * np.abs(slacks[equal]).sum()) < self.least:
            self.least, self.best = merit, Candidate(point.cost, point.unit)
        return value

    def objective_slope(self, unit: Array) -> Array:
        point = self._at(unit)
        slope = point.cost_slope / self.scale
        for sign, functional in self.barriers:
            slope += self.weight * sign * point.slope(functional) / point.values(functional).item()
        return np.nan_to_num(slope)

    def slacks(self, unit: Array, rows: Array) -> Array:
        return np.nan_to_num(self._at(unit).slacks / self.units - self.aim, nan=-1.0)[rows]

    def slack_slopes(self, unit: Array, rows: Array) -> Array:
        return (self._at(unit).slack_slopes / self.units[:, None])[rows]
