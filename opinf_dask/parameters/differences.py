"""Central differences in the parameters, for whatever has no derivative of its own.

The usual step is too long for a steep function and too short for a noisy one. The three values of a
quotient show either. Quotients of other steps are then compared, as by Ridders (Advances in
Engineering Software, 1982), though without his extrapolation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opinf_dask.common.arrays import EPS, Array, Indices, Mask
from opinf_dask.parameters.parameters import Parameter
from opinf_dask.solvers.stacks import flat, largest, per_point

Points = Indices | slice
#: From other values of the parameter at some of the points, and those points, to an array that has
#: them along its first axis.
Moved = Callable[[Array, Points], Array]

#: The cube root of the rounding unit. This relative step balances rounding and truncation.
STEP = EPS ** (1 / 3)
# Within a range that holds zero, a parameter's scale is at least this share of it. Empirical.
_LEAST_SHARE = 0.01
# A change by less than this share of the value leaves the difference quotient under seven digits.
_RESOLVED = 1e-9
# A function that changes this many times faster than its parameter may outrun the step. At this
# rate the quotient of an exponential still has seven digits. However long the step, the values may
# change or bend by this share at most.
_STEEP, _MOST_CHANGE = 100.0, 0.02
# An entry that moves by less than this share of the largest may be a zero but for rounding.
_ROUNDING = 1e3 * EPS
# The ratio of successive steps. It is irrational, so that quotients of rounded values do not agree
# by chance. So many of them leave 10⁴ roundings of the parameter, or reach the longest step.
_RATIO, _TRIALS, _LONGEST = math.exp(2), 7, 0.15
# Quotients that agree to the first share end the search, and to the second are taken. Where none
# agree to the third, there is no derivative. Empirical.
_SETTLED, _AGREED, _USABLE = 1e-6, 1e-3, 1e-2
# Two bends are the same within this share, by which rounding may change them. Empirical.
_SAME = 0.03


class _Quotient(NamedTuple):
    """The slope of the parabola through three values, and its change over half a step."""

    slope: Array
    bend: Array


@dataclass(frozen=True)
class _Stencil:
    """A function around the `values` of some `points`, where it equals `centre`."""

    function: Moved
    parameter: Parameter
    points: Points
    values: Array
    centre: Array
    unit: Array

    def among(self, chosen: Mask) -> _Stencil:
        points = np.flatnonzero(chosen) if isinstance(self.points, slice) else self.points[chosen]
        own = self.values, self.centre, np.broadcast_to(self.unit, self.centre.shape)
        return _Stencil(self.function, self.parameter, points, *(part[chosen] for part in own))

    def largest(self, entries: Array) -> Array:
        return largest(entries / self.unit)

    def quotient(self, steps: Array) -> _Quotient:
        values, low, high = self.values, self.parameter.low, self.parameter.high
        ahead, behind = values + steps, values - steps
        if low is not None and high is not None:
            ahead = np.where((values <= high) & (ahead > high), behind - steps, ahead)
            behind = np.where((values >= low) & (behind < low), ahead + steps, behind)
        a, b = per_point(ahead - values, self.centre), per_point(behind - values, self.centre)
        first = (self.function(ahead, self.points) - self.centre) / a
        second = (self.function(behind, self.points) - self.centre) / b
        return _Quotient((b * first - a * second) / (b - a), abs(first - second) / 2)

    def reach(self) -> Array:
        """The distance over which the parameter may be taken to vary."""
        low, high = self.parameter.low, self.parameter.high
        if low is not None and high is not None and low <= 0 <= high:
            return np.maximum(abs(self.values), high - low)
        return _scales(self.parameter, self.values)

    def usual_slope(self) -> Array:
        """That of a function which is proportional to the parameter."""
        return abs(self.centre) / per_point(self.reach(), self.centre)


@np.errstate(all="ignore")
def difference(
    function: Moved,
    parameter: Parameter,
    values: Array,
    step: Array | float = STEP,
    centre: Array | None = None,
    unit: Array | float = 1.0,
) -> Array:
    """The derivative of `function` at these `values` of a parameter, to second order in the step.

    The function is not called beyond the ends of the range for a point within them: the formula is
    then one-sided. `step` is relative to the parameter's scale, and `centre` is the function at the
    `values`, if that is known. Entries are compared in their `unit`. A point is NaN where no step
    gives about two digits.
    """
    centre = function(values, slice(None)) if centre is None else centre
    stencil = _Stencil(function, parameter, slice(None), values, centre, np.asarray(unit))
    scales = _scales(parameter, values)
    slope, bend = stencil.quotient(steps := step * scales)
    doubtful = _doubtful(stencil, steps, scales, _Quotient(slope, bend))
    if parameter.low is None and (scales < 1).any():
        # Without a range, a small value may be the parameter's scale, or merely lie near zero.
        lost = (scales < 1) & (largest(slope) * steps < _RESOLVED * (size := largest(centre)))
        if lost.any():
            wider = stencil.quotient(step * np.maximum(scales, 1)).slope
            # It replaces the first quotient only if that one's rounding explains their difference.
            lost &= largest(wider - slope) * steps <= 1e4 * EPS * size
            slope[lost], doubtful[lost] = wider[lost], False
    if (again := _anywhere(doubtful)).any():
        own = _Quotient(slope[again], bend[again])
        slope[again] = _searched(stencil.among(again), steps[again], own, doubtful[again])
    return slope


def _doubtful(stencil: _Stencil, steps: Array, scales: Array, first: _Quotient) -> Mask:
    """The entries that change or bend too much for this step."""
    centre, slope, h = abs(stencil.centre), abs(first.slope), per_point(steps, stencil.centre)
    relative = steps / scales
    share = per_point(np.clip(_STEEP * relative, _STEEP * STEP, _MOST_CHANGE), centre)
    rough = (h * slope > share * centre) | (first.bend > share * (slope + stencil.usual_slope()))
    rounding = stencil.unit * per_point(_ROUNDING * stencil.largest(centre), centre)
    return np.asarray(rough & (h * (slope + first.bend) > rounding) & np.isfinite(slope))


def _searched(stencil: _Stencil, steps: Array, first: _Quotient, doubtful: Mask) -> Array:
    """The slope, with the entries that are `doubtful` by shorter steps, or else by longer ones."""
    slope, resolved = _by_shorter_steps(stencil, steps, first, doubtful)
    if (rest := _anywhere(noisy := doubtful & ~resolved)).any():
        own = _Quotient(slope[rest], first.bend[rest])
        slope[rest] = _by_longer_steps(stencil.among(rest), steps[rest], own, noisy[rest])
    return slope


def _by_shorter_steps(
    stencil: _Stencil, steps: Array, first: _Quotient, going: Mask
) -> tuple[Array, Mask]:
    """The quotient that agrees best with the next shorter one, and where there is such a one."""
    slope, previous, least = first.slope, first, np.full(going.shape, _AGREED)
    usual = stencil.usual_slope()
    for _ in range(_TRIALS):
        finer = stencil.quotient(steps := steps / _RATIO)
        scale = abs(finer.slope) + usual
        # Noise may agree by chance, but it bends. A smooth function errs by its bend squared.
        gap, bend = abs(finer.slope - previous.slope), np.maximum(previous.bend, finer.bend)
        error = np.maximum(gap / scale, (bend / scale) ** 2)
        # The bend of a parabola shrinks with the step, and near its vertex is the only scale.
        parabola = _is_same(_RATIO * finer.bend, previous.bend)
        error = np.where(parabola, gap / (scale + previous.bend), error)
        # Equal values may only mean that the step has fallen below the function's resolution.
        better = going & (error < least) & ((finer.slope != 0) | (finer.bend != 0))
        slope, least = np.where(better, previous.slope, slope), np.where(better, error, least)
        going, previous = going & np.where(better, least > _SETTLED, least == _AGREED), finer
        if not going.any():
            break
    # Only a kink has the same bend at every step. It keeps the mean of its two slopes.
    return slope, (least < _AGREED) | _is_same(previous.bend, first.bend)


def _by_longer_steps(stencil: _Stencil, steps: Array, first: _Quotient, going: Mask) -> Array:
    """The quotient that agrees best with the next longer one, or NaN if that is not `_USABLE`."""
    slope, previous, least = first.slope, first.slope, np.where(going, np.inf, 0)
    # The first bend shows the noise even where that cancels in each quotient, as a spike does.
    noise, reach = first.bend, stencil.reach()
    farthest = np.zeros(len(steps))
    for _ in range(_TRIALS):
        room = _RATIO * steps <= _LONGEST * reach
        if not (going := going & per_point(room, going)).any():
            break
        try:
            wider, bend = stencil.quotient(steps := np.where(room, _RATIO * steps, steps))
        except Exception:  # without a range, a long step may leave the function's domain
            break
        size = stencil.largest(abs(wider) + bend)
        farthest = np.where(np.isfinite(size), size, farthest)
        better = going & ((gap := np.maximum(abs(wider - previous), noise)) < least)
        slope, least = np.where(better, previous, slope), np.where(better, gap, least)
        going &= least > np.where(better, _SETTLED, _AGREED) * abs(slope)
        # A longer step averages noise away, but not a rounded corner.
        previous, noise = wider, np.where(_is_same(bend, first.bend), noise, noise / _RATIO)
    usual = stencil.largest(stencil.usual_slope()) + farthest
    usable = stencil.largest(least) <= _USABLE * stencil.largest(slope) + _AGREED * usual
    return np.where(per_point(usable, slope), slope, np.nan)


def _is_same(bend: Array, other: Array) -> Mask:
    return np.asarray(abs(bend - other) < _SAME * other)


def _anywhere(entries: Mask) -> Mask:
    return np.asarray(flat(entries).any(axis=1))


def with_column(table: Array, column: int, values: Array) -> Array:
    """A copy of a table with other values of one parameter."""
    moved = table.copy()
    moved[:, column] = values
    return moved


def _scales(parameter: Parameter, values: Array) -> Array:
    """The distance over which a function of the parameter is taken to change."""
    sizes, low, high = np.abs(values), parameter.low, parameter.high
    if low is None or high is None:
        return np.where(sizes > 0, sizes, 1.0)
    if low <= 0 <= high:
        return np.maximum(sizes, _LEAST_SHARE * (high - low))
    return np.where(sizes > 0, np.minimum(sizes, high - low), high - low)
