"""How far rounding may have moved a coefficient from its exact value.

This is a running error bound (Higham, Accuracy and Stability of Numerical Algorithms, 2002,
section 3.3). Relative errors add in products. The operands of a sum or of a function count as
rounded, even the parameters, so that a difference such as g − 0.3 near zero shows as noise.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.parameters.coefficients import Coefficient, Entry, Factor, Values
from opinf_dask.parameters.expressions import OPERATIONS, parse
from opinf_dask.parameters.syntax import Tree

#: The largest relative error of one operation.
UNIT_ROUNDOFF = EPS / 2
# A Python function or a table's entry is assumed to take a few operations without cancellation.
_FUNCTION_ROUNDINGS = 4.0


class CoefficientRounding:
    """Bounds on the absolute errors of some coefficients, each after `more` further roundings."""

    def __init__(self, coefficients: Sequence[Coefficient], more: float | Array) -> None:
        counts = np.full(len(coefficients), more, float)
        # For each factor that may cancel: its coefficient, and its power unless it is all of that.
        self._cancelling: list[tuple[int, Tree, int | None]] = []
        for i, coefficient in enumerate(coefficients):
            for k, (factor, power) in enumerate(coefficient.powers):
                count = _factor_roundings(factor)
                counts[i] += abs(power) * (count or 0.0) + (power != 1) + (k > 0)
                if count is None:
                    whole = coefficient.powers == ((factor, 1),)
                    tree = parse(factor.label).tree
                    self._cancelling.append((i, tree, None if whole else abs(power)))
        self._relative = UNIT_ROUNDOFF * counts
        #: Whether all are numbers or parameters, which need no arithmetic.
        self.exact = not self._cancelling and not counts.any()

    def bounds(self, values: Array, columns: Values) -> Array:
        """The bounds for the `values` that `evaluate` gives at these parameter values."""
        sizes = abs(values)
        bounds = (self._relative * sizes.T).T
        for i, tree, power in self._cancelling:
            value, error = _running(tree)(columns)
            if power is None:
                bounds[i] += error
                continue
            # Where a factor is zero, the others are taken to be of size 1.
            bounds[i] += np.where(value == 0, error**power, power * error * sizes[i] / abs(value))
        return bounds


def _factor_roundings(factor: Factor) -> float | None:
    if factor.is_function or isinstance(factor.evaluate, Entry):
        return _FUNCTION_ROUNDINGS
    return _roundings(parse(factor.label).tree)


@cache
def _roundings(tree: Tree) -> float | None:
    """The roundings in a product of powers, or None if the expression may cancel."""
    if not isinstance(tree, tuple):
        return float(isinstance(tree, float) and not (1024 * tree).is_integer())
    operation, first = tree[0], _roundings(tree[1])
    if first is None or operation in ("neg", "abs"):
        return first
    if operation == "sqrt":
        return first / 2 + 1
    if operation == "**" and isinstance(tree[2], float):
        return abs(tree[2]) * (first + 1)
    if operation in ("*", "/") and (second := _roundings(tree[2])) is not None:
        return first + second + 1
    return None


@cache
def _running(tree: Tree) -> Callable[[Values], tuple[Array, Array]]:
    """The function that gives an expression's value and a bound on its error."""
    if isinstance(tree, str):
        return lambda columns: (value := columns[tree], UNIT_ROUNDOFF * abs(value))
    if not isinstance(tree, tuple):
        constant = np.asarray(tree)[()], np.asarray(UNIT_ROUNDOFF * abs(tree))[()]
        return lambda columns: constant
    operation, function, first = tree[0], OPERATIONS[tree[0]], _running(tree[1])
    second = _running(tree[2]) if len(tree) > 2 else None

    def bounded(columns: Values) -> tuple[Array, Array]:
        a, a_error = first(columns)
        if second is None:
            value = function(a)
            error = a_error if operation in ("neg", "abs") else _response(function, a, a_error)
            return value, error + UNIT_ROUNDOFF * abs(value)
        b, b_error = second(columns)
        value = function(a, b)
        if operation == "*":
            error = abs(a) * b_error + abs(b) * a_error
        elif operation == "/":
            error = (a_error + abs(value) * b_error) / abs(b)
        elif operation == "**":
            error = _response(lambda base: function(base, b), a, a_error)
            if _roundings(tree[2]) != 0 or isinstance(tree[2], str):
                error = error + _response(lambda exponent: function(a, exponent), b, b_error)
        else:
            error = a_error + b_error
        return value, error + UNIT_ROUNDOFF * abs(value)

    return bounded


def _response(function: Callable[[Array], Array], x: Array, error: Array) -> Array:
    """How far an error in x moves a function. Twice that error is at least the spacing at x."""
    value = function(x)
    changes = (abs(function(x + step * error) - value) for step in (2, -2))
    largest: Array = np.fmax(np.fmax(*changes), 0.0)
    return largest
