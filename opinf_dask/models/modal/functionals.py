"""An output of a modal model, with its own error.

With the output f, the model's solution x and the enriched model's y,

    error = 1.5 · |f(y) − f(x)| + share · (the error of y).

The share is calibrated for each output. A bound from ‖X‖ alone would be true, but far too wide for
an output that sees little of X.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from opinf_dask.common.arrays import Array, nonzero
from opinf_dask.models.estimation.calibration import SOLVE_ERROR
from opinf_dask.models.estimation.hierarchical import HierarchicalEstimator, remainder_share
from opinf_dask.models.fitting.data import TrainingData
from opinf_dask.models.interface import Answers, OutputFunctional
from opinf_dask.models.modal.surrogate import ModalAnswers
from opinf_dask.outputs.evaluators import Evaluator, lengths
from opinf_dask.solvers.stacks import per_point

#: 1 / (1 − q): an output's change alone covers its error wherever y has under q = ⅓ of it.
MARGIN = 1.5
# Calibration handles about this many numbers, and at least this many snapshots.
_CALIBRATION_NUMBERS, _FEWEST = 1e6, 8
# How many of the last modes stand for the directions that an error may take. Empirical.
_TAIL = 3


@dataclass(frozen=True, eq=False)
class ModalFunctional(OutputFunctional):
    """`visible` is the share of the enriched model's error in each raw number.

    With None there are no enriched modes, and all of X's error is taken to show.
    """

    visible: Array | None
    n: int = field(default=1, kw_only=True)
    bias: float = field(default=0.0, kw_only=True)

    def assess(self, answers: Answers) -> tuple[Array, Array]:
        assert isinstance(answers, ModalAnswers)
        with np.errstate(all="ignore"):
            parts = [
                self.evaluator.finished(*self._raw(answers, part), answers.table[part])
                for part in answers.slices
            ]
        values, errors = zip(*parts, strict=True)
        return parts[0] if len(parts) == 1 else (np.concatenate(values), np.concatenate(errors))

    def _raw(self, answers: ModalAnswers, part: slice) -> tuple[Array, Array]:
        evaluator, estimator = self.evaluator, answers.surrogate.estimator
        x, table = answers.x[part], answers.table[part]
        y, distance, remainder = answers.enriched(part)
        raw, size = answers.raw(evaluator, part), lengths(x)
        gain, own = evaluator.gain(x, table, raw), evaluator.rounding(x, table, raw)
        if not np.any(gain):  # it does not depend on X
            return raw, own + np.zeros(raw.shape)
        if self.visible is None:
            error = gain * per_point((distance + remainder + estimator.floor) * size, raw)
            return raw, error + own + np.zeros(raw.shape)
        error = np.abs(evaluator.raw(y, table) - raw)
        error *= MARGIN
        # No held-out error shows what a frame cut off, or a solver's bias, which may be along X.
        unseen = np.maximum(self.visible, 1 / self.n) * estimator.floor + SOLVE_ERROR / 10
        error += gain * per_point(size, raw) * (self.visible * per_point(remainder, raw) + unseen)
        error += (self.bias + SOLVE_ERROR) * np.abs(raw) + own
        return raw, error


def visible_share(
    evaluator: Evaluator, data: TrainingData, estimator: HierarchicalEstimator
) -> Array | None:
    """See `ModalFunctional`."""
    if (held_out := estimator.held_out) is None or not len(samples := held_out.solved):
        return None
    most = max(_FEWEST, int(_CALIBRATION_NUMBERS / max(evaluator.cost, 1)))
    samples = samples[:: -(-len(samples) // most)]
    x, table = data.coordinates[samples], data.table[samples]
    with np.errstate(all="ignore"):
        truth = evaluator.raw(x, table)
        gaps = np.abs(evaluator.raw(held_out.y[samples], table) - truth)
        gains = nonzero(evaluator.gain(x, table, truth))
        # Held-out errors can all lie along one mode, which an output may happen not to see. So
        # errors of the same sizes are tried along each of the last few modes too.
        last = data.size - 1 - np.arange(len(samples)) % min(_TAIL, data.size)
        steps = np.eye(data.size)[last] * lengths(held_out.y[samples] - x)[:, None]
        tried = np.abs(evaluator.raw(x + steps, table) - truth)
        shares = (
            remainder_share(data, held_out, samples, own / gains) for own in (gaps, tried / 2)
        )
        return np.maximum(*shares)
