"""Where an output has no correct digit: one definition for statistics, plots and summaries."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array, Flags, Mask
from opinf_dask.common.status import OUTSIDE
from opinf_dask.outputs.evaluators import lengths

# An output that changes sign has no correct digit at its zero. That is not reported if the error
# there leaves two digits of the output's largest value.
_NEAR_ZERO = 1e-2
NO_DIGIT = "Its estimated error there is over half its value."
ZERO_OR_SINGULAR = "It is zero to rounding, or the equation is nearly singular there."
RETRAIN = "Train with outputs= so that the tolerance holds for it, or sweep the problem itself."


def lacks_digits(values: Array, errors: Array, status: Flags) -> Mask:
    """At which points the error is over half the value, in the 2-norm of all entries.

    A point lies along the first axis. Those outside the trained domain have their own flag.
    """
    return (2 * lengths(errors) > lengths(values)) & (status & OUTSIDE == 0)


@dataclass(frozen=True)
class Digits:
    """A summary of an output's errors, which merges by +.

    Attributes
    ----------
    lacking, worst
        At how many points it `lacks_digits`, and its largest error at those.
    largest
        Its largest error at any point of status 0.
    above, below
        For a real scalar output, its largest positive and negative size less twice its error.
    """

    lacking: int = 0
    worst: float = 0.0
    largest: float = 0.0
    above: float = 0.0
    below: float = 0.0

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, values: Array, errors: Array, status: Flags) -> Digits:
        """Summarize points that lie along the first axis."""
        lacking, reach = lacks_digits(values, errors, status), [0.0, 0.0]
        if values.size == len(values) and values.dtype.kind != "c":
            reach = [_greatest(sign * values - 2 * errors) for sign in (1, -1)]
        good = errors[status == 0] if status.any() else errors
        return cls(
            int(np.count_nonzero(lacking)), _greatest(errors[lacking]), _greatest(good), *reach
        )

    def __add__(self, other: Digits) -> Digits:
        names = "worst", "largest", "above", "below"
        extremes = (max(getattr(self, name), getattr(other, name)) for name in names)
        return Digits(self.lacking + other.lacking, *extremes)

    @property
    def count(self) -> int:
        """The points with no correct digit, unless all just lie where the output changes sign."""
        crosses = min(self.above, self.below) > 0
        excused = crosses and self.worst < _NEAR_ZERO * max(self.above, self.below)
        return 0 if excused else self.lacking


def _greatest(values: Array) -> float:
    return float(np.fmax.reduce(values, axis=None, initial=0.0))
