"""An output of a frame model, with its own error.

Take the output f, the solution Y, the coarser solution Yc, the leading block Yb of Y that has the
size of Yc, and the secant's ratio ρ and error ε. Then

    error = factor · (ρ δ + share · ε √(|f(Y)| · g ‖Y‖)) + floor,
    δ² = (f(Y) − f(Yb))² + (f(Yb) − f(Yc))².

The first term is the secant estimate of the output itself, in two parts that cannot cancel. It can
still be small by chance, so the second adds a part of the error of X. That would be ε |f(Y)| if the
output were as accurate as X, and ε g ‖Y‖ if it took all of that error, where g is its gain.

The factor and the share are calibrated against an enriched frame, at points all over the ranges.
Held-out snapshots would not do: they are few, they lie where the errors are largest, and a frame
that lacks a third of them has errors of another kind.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.models.estimation.calibration import calibrate
from opinf_dask.models.frames.solver import FrameAnswers
from opinf_dask.models.interface import Answers, OutputFunctional
from opinf_dask.outputs.evaluators import Evaluator, lengths
from opinf_dask.solvers.stacks import per_point

# Calibration handles about this many numbers, and at least this many points.
_CALIBRATION_NUMBERS, _FEWEST = 3e6, 12
# Outputs' errors scatter widely, so the factor from N points grows by 1 + (8 / N)². Empirical.
_FEW_POINTS = 8
# The size of the second term, as a share of the first or of the error. Empirical.
_SECOND_TERM = 0.5
# The snapshots may span few further directions. A frame must be this much wider to show an error.
_LEAST_ENRICHMENT = 1.1


class _Terms(NamedTuple):
    """An output's raw numbers, the three terms of their error before calibration, and g ‖Y‖."""

    raw: Array
    step: Array
    spill: Array
    floor: Array
    reach: Array

    def indicator(self, share: Array | float) -> Array:
        return self.step + share * self.spill


@dataclass(frozen=True, eq=False)
class FrameFunctional(OutputFunctional):
    """For an X of size `n`, whose snapshots have `lost` this share to the cut of their frame.

    `floor` is that of the model's estimate. No enriched frame shows either. The `factor` starts as
    that of X, from held-out snapshots, and does not fall below it unless the frame can be enriched.
    """

    n: int
    lost: float
    floor: float
    factor: float
    share: Array | float = 1.0

    def _terms(self, evaluator: Evaluator, answers: FrameAnswers) -> _Terms:
        x, table, raw = answers.x, answers.table, answers.raw(evaluator)
        zero = np.zeros(raw.shape)
        rounding = evaluator.rounding(x, table, raw) + zero
        if not np.any(gain := evaluator.gain(x, table, raw)):  # it does not depend on X
            return _Terms(raw, zero, zero, rounding, zero)
        secant, size, reach = answers.secant, np.abs(raw), gain * per_point(lengths(x), raw)
        block, coarse = (evaluator.raw(own, table) for own in (answers.leading_block, secant.x))
        block = np.where(np.isfinite(block), block, coarse)
        step = np.hypot(np.abs(raw - block), np.abs(block - coarse)) * per_point(secant.ratio, raw)
        spill = per_point(secant.step * secant.ratio, raw) * np.sqrt(size * reach)
        return _Terms(raw, step, spill, rounding + self.floor * (size + reach / self.n), reach)

    @np.errstate(all="ignore")
    def assess(self, answers: Answers) -> tuple[Array, Array]:
        assert isinstance(answers, FrameAnswers)
        terms = self._terms(self.evaluator, answers)
        error = self.factor * terms.indicator(self.share) + terms.floor
        # A value with no correct digit may lie in the directions that the snapshots lost.
        unresolved = np.fmin(error / np.abs(terms.raw), 1) ** 2
        error += unresolved * self.lost * terms.reach / self.n
        return self.evaluator.finished(terms.raw, error, answers.table)

    @np.errstate(all="ignore")
    def calibrated(
        self, answers: FrameAnswers, enriched: FrameAnswers, evaluator: Evaluator
    ) -> FrameFunctional:
        """Given the answers of an enriched frame at the same points, and the output in that frame.

        The error is at most the gap between the two frames plus the error of the enriched one.
        """
        most = max(_FEWEST, int(_CALIBRATION_NUMBERS / max(self.evaluator.cost, 1)))
        chosen = np.flatnonzero((answers.status | enriched.status) == 0)[:most]
        if not len(chosen):
            return self
        own = self._terms(self.evaluator, answers.taken(chosen))
        other = self._terms(evaluator, enriched.taken(chosen))
        gaps = np.maximum(np.abs(own.raw - other.raw) - own.floor, 0)
        ratios = np.nan_to_num(np.fmax(own.step, gaps) / own.spill, posinf=0)
        share = _SECOND_TERM * np.median(ratios, axis=0)
        gap, indicator, rest = map(lengths, (gaps, own.indicator(share), other.indicator(share)))
        # Where the gaps show that the indicator is far too large, so is the enriched frame's.
        rest *= min(1.0, float(np.median(np.nan_to_num((2 * gap + rest) / indicator, nan=1))))
        factor = float(calibrate(gap + rest, indicator))
        factor *= 1 + (_FEW_POINTS / len(chosen)) ** 2
        if enriched.x.shape[1] < _LEAST_ENRICHMENT**2 * answers.x.shape[1]:
            factor = max(factor, self.factor)
        return replace(self, share=share, factor=factor if factor < np.inf else self.factor)
