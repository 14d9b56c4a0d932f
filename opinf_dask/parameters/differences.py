"""Central differences in the parameters, for whatever has no derivative of its own."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from opinf_dask.common.arrays import EPS, Array, Mask
from opinf_dask.parameters.parameters import Parameter
from opinf_dask.solvers.stacks import largest, per_point

#: The cube root of the rounding unit. This relative step balances rounding and truncation.
STEP = EPS ** (1 / 3)
# Within a range that holds zero, a parameter's scale is at least this share of it. Empirical.
_LEAST_SHARE = 0.01
# A change by less than this share of the value leaves the difference quotient under seven digits.
_RESOLVED = 1e-9
# A function that changes this many times faster than its parameter may outrun the step. At this
# rate the quotient of an exponential still has seven digits.
_STEEP = 100.0
# The step then shrinks by this factor until two quotients agree to this share, but at most so
# often, which leaves 10⁴ roundings of the parameter.
_SHRINK, _AGREED, _SHRINKS = 16.0, 1e-3, 5


def difference(
    function: Callable[[Array], Array],
    parameter: Parameter,
    values: Array,
    step: Array | float = STEP,
) -> Array:
    """The derivative of `function` at these `values` of a parameter, to second order in the step.

    The function takes other values, one for each point, and returns an array with the points along
    its first axis. It is not called beyond the ends of the range for a point within them: the
    formula is then one-sided. `step` is relative to the parameter's scale. It shrinks where the
    function is steep.
    """
    scales = _scales(parameter, values)
    slope, size = _quotient(function, parameter, values, step * scales)
    if (steep := largest(slope) * scales > _STEEP * size).any():
        slope = _resolved(
            partial(_quotient, function, parameter, values), step * scales, slope, steep
        )
    if parameter.low is None and (scales < 1).any():
        # Without a range, a small value may be the parameter's scale, or merely lie near zero.
        lost = (scales < 1) & (largest(slope) * step * scales < _RESOLVED * size)
        if lost.any():
            wider = _quotient(function, parameter, values, step * np.maximum(scales, 1))[0]
            # It replaces the first quotient only if that one's rounding explains their difference.
            lost &= largest(wider - slope) * step * scales <= 1e4 * EPS * size
            slope[lost] = wider[lost]
    return slope


@np.errstate(all="ignore")
def _resolved(
    quotient: Callable[[Array], tuple[Array, Array]], steps: Array, slope: Array, going: Mask
) -> Array:
    """The `slope` again at the points that are `going`, with ever shorter steps.

    Where no two quotients agree, the one that came nearest to its predecessor stands.
    """
    previous, least = slope, np.full(len(slope), np.inf)
    for _ in range(_SHRINKS):
        finer = quotient(steps := np.where(going, steps / _SHRINK, steps))[0]
        gap, previous = largest(finer - previous), finer
        agreed = gap <= _AGREED * largest(finer)
        better = going & (agreed | (gap < least))
        slope, least = np.where(per_point(better, slope), finer, slope), np.fmin(least, gap)
        if not (going := going & ~agreed).any():
            break
    return slope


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


@np.errstate(all="ignore")
def _quotient(
    function: Callable[[Array], Array], parameter: Parameter, values: Array, steps: Array
) -> tuple[Array, Array]:
    """The slope of the parabola through three values, and the function's size at each point."""
    ahead, behind = values + steps, values - steps
    if parameter.low is not None and parameter.high is not None:
        ahead = np.where(
            (values <= parameter.high) & (ahead > parameter.high), behind - steps, ahead
        )
        behind = np.where(
            (values >= parameter.low) & (behind < parameter.low), ahead + steps, behind
        )
    first, second = function(ahead), function(behind)
    a, b = per_point(ahead - values, first), per_point(behind - values, first)
    slope = (first - second) / (a - b)
    if (one_sided := a * b > 0).any():
        centre = function(values)
        bent = (b / a * (first - centre) - a / b * (second - centre)) / (b - a)
        slope = np.where(one_sided, bent, slope)
    return slope, largest(first)
