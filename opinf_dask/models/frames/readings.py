"""An output of a frame model, with its own error.

The output's step from the coarser solution is scaled as that of X is. That step may vanish by
chance, so the share of X's error that the output usually shows is added. Both are calibrated on the
held-out snapshots.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.models.exact.stacked import finished
from opinf_dask.models.frames.answerer import FrameAnswers
from opinf_dask.models.frames.folds import Fold, covering
from opinf_dask.models.interface import Answers, Reading
from opinf_dask.outputs.evaluators import Evaluator, along, lengths

_CALIBRATION_NUMBERS, _FEWEST = 1e6, 3
_MOST = 20
_LEAST_FACTOR = 1.0
# The folds' frames are poorer than the model's, whose errors then lie in other directions.
_MARGIN = 1.5


class Signs(NamedTuple):
    """What a point shows of the error of its raw numbers.

    Attributes
    ----------
    step
        The secant's error of each.
    reach, own
        Their error if they took all of that of X, and if they were just as accurate as X.
    floor
        What rounding leaves.
    """

    raw: Array
    step: Array
    reach: Array
    own: Array
    floor: Array

    @classmethod
    def at(cls, evaluator: Evaluator, answers: FrameAnswers, floor: float, n: int) -> Signs:
        """For a model whose `Law` has this floor."""
        x, table, raw = answers.x, answers.table, answers.raw(evaluator)
        zero = np.zeros(raw.shape)
        rounding = evaluator.rounding(x, table, raw) + zero
        if not np.any(gain := evaluator.gain(x, table, raw)):  # it does not depend on X
            return cls(raw, zero, zero, zero, rounding)
        secant, reach = answers.secant, gain * along(lengths(x), raw)
        step = np.abs(evaluator.raw(secant.x, table) - raw) * along(secant.ratio, raw)
        error, size = along(secant.error, raw), np.abs(raw)
        return cls(
            raw, step, reach * error + zero, size * error, rounding + floor * (size + reach / n)
        )


@dataclass(frozen=True, eq=False)
class FrameReading(Reading):
    """`shares` are the usual sizes of the step, over the `reach` and over the `own` of `Signs`."""

    n: int
    shares: tuple[Array | float, Array | float] = (1.0, np.inf)
    factor: float = 4.0

    def _expected(self, signs: Signs) -> Array:
        return signs.step + np.fmin(self.shares[0] * signs.reach, self.shares[1] * signs.own)

    @np.errstate(all="ignore")
    def assess(self, answers: Answers) -> tuple[Array, Array]:
        assert isinstance(answers, FrameAnswers)
        signs = Signs.at(self.evaluator, answers, answers.source.law.floor, self.n)
        error = self.factor * self._expected(signs) + signs.floor
        return finished(self.evaluator, signs.raw, error, answers.table)

    @np.errstate(all="ignore")
    def calibrated(
        self,
        folds: Sequence[Fold],
        floor: float,
        reduce: Callable[[Fold], Evaluator],
        truth: Callable[[int], Array],
    ) -> FrameReading:
        """Given the output in each fold's frame, and its true raw numbers at each sample."""
        most = int(np.clip(_CALIBRATION_NUMBERS / max(self.evaluator.cost, 1), _FEWEST, _MOST))
        found, truths = [], []
        for fold in folds:
            chosen = np.flatnonzero(fold.answers.status == 0)[-most:]
            if len(chosen):
                found.append(Signs.at(reduce(fold), fold.answers.taken(chosen), floor, self.n))
                truths += [truth(i) for i in fold.held[chosen]]
        if not found:
            return self
        signs = Signs(*map(np.concatenate, zip(*found, strict=True)))
        gaps = np.abs(signs.raw - np.array(truths)) - signs.floor
        usual = np.fmax(signs.step, gaps)
        shares = (np.median(np.nan_to_num(usual / bound), axis=0) / 2 for bound in signs[2:4])
        reading = replace(self, shares=(next(shares), next(shares)))
        ratios = gaps / reading._expected(signs)
        return replace(reading, factor=_MARGIN * covering(ratios, _LEAST_FACTOR, len(gaps)))
