"""A model that a round of training has made, and how it stands against the goal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opinf_dask.bases.compression import FINEST_CUT, MARGIN, Compressed, compress_at
from opinf_dask.common.arrays import Array
from opinf_dask.models.model import Model
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.training.candidates import Survey, scrutinize, survey, worst_points
from opinf_dask.training.goal import SHARE, Goal, Judge, everywhere
from opinf_dask.training.stability import Region

# The score of an output that has no value where X has one, such as the root of a negative number.
_LOST = 1e4


@dataclass(frozen=True, eq=False)
class Scene:
    """What a round has to make a model from.

    Attributes
    ----------
    snapshots
        Low-rank ones have their `frame`, in the balanced states.
    unit
        The candidates at which the goal is to be met, in the unit cube.
    region
        For a Gramian: where it exists.
    aim
        The error of X that the outputs seem to need. It is at most the tolerance.
    """

    goal: Goal
    snapshots: Snapshots
    unit: Array
    region: Region | None
    aim: float

    @property
    def cut(self) -> float:
        """What the frame of low-rank snapshots may drop."""
        return frame_cut(self.aim)

    @cached_property
    def compressed(self) -> Compressed:
        """The snapshots as columns, with their R factor."""
        return compress_at(self.snapshots, self.cut)

    def attempt(self, model: Model, complete: Callable[[], Model] | None = None) -> Attempt:
        """A first look at a model, and a thorough one if that is promising."""
        judge = Judge(self.goal, model, everywhere if self.region is None else self.region.holds)
        return Attempt(judge, survey(judge, self.unit), complete or (lambda: model)).checked(
            self.unit
        )


def frame_cut(aim: float) -> float:
    """See `Scene.cut`."""
    return max(MARGIN * min(aim, 1e-3), FINEST_CUT)


@dataclass(frozen=True, eq=False)
class Attempt:
    """A judged model. `complete` gives it with whatever judging could do without."""

    judge: Judge
    survey: Survey
    complete: Callable[[], Model]
    thorough: bool = False

    @property
    def model(self) -> Model:
        """The model as it was judged."""
        return self.judge.model

    @property
    def promising(self) -> bool:
        """Whether it meets the goal wherever it was looked at."""
        return self.survey.worst <= SHARE * self.judge.goal.tol

    @property
    def passed(self) -> bool:
        """Whether it meets the goal after a thorough look."""
        return self.thorough and self.promising

    def shortfalls(self) -> dict[str, float]:
        """The largest score of X, under the name "", and of each output, where it is worst."""
        judge = self.judge
        if judge.quick is not None and not self.thorough:
            judge = judge.quick
        parts = judge.scorer.parts(judge.answer(worst_points(judge, self.survey)))
        valued = parts[""] < np.inf
        return {
            name: float(np.minimum(scores, _LOST).max(initial=0, where=valued))
            for name, scores in parts.items()
        }

    def scrutinized(self, unit: Array) -> Attempt:
        """After a thorough look at the candidates `unit`."""
        if self.thorough:
            return self
        return replace(self, survey=scrutinize(self.judge, unit), thorough=True)

    def checked(self, unit: Array) -> Attempt:
        """`scrutinized`, unless the first look shows that it fails."""
        return self.scrutinized(unit) if self.promising else self


def best_of(attempts: list[Attempt]) -> Attempt:
    """The first that passed, or the first whose worst score is near the least."""
    least = min(attempt.survey.worst for attempt in attempts)
    near = (attempt for attempt in attempts if attempt.survey.worst <= 1.05 * least)
    return next((attempt for attempt in attempts if attempt.passed), None) or next(near)
