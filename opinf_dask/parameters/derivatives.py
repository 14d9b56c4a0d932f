"""The derivatives of coefficients: exact for expressions and tables, by differences otherwise."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.parameters.coefficients import (
    Coefficient,
    Entry,
    Factor,
    Member,
    Values,
    evaluate,
    factors_of,
)
from opinf_dask.parameters.differences import Points, difference
from opinf_dask.parameters.expressions import Expression, compile_trees
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.syntax import Tree, plus, times


def _power(a: Tree, b: Tree) -> Tree:
    return 1.0 if b == 0 else a if b == 1 else ("**", a, b)


def _inverse_root(a: Tree) -> Tree:
    return "/", 1.0, ("sqrt", a)


def _one_minus_square(u: Tree) -> Tree:
    return "*", ("-", 1.0, u), ("+", 1.0, u)


#: f′(u) for each function f of one argument.
_OUTER: dict[str, Callable[[Tree], Tree]] = {
    "neg": lambda u: -1.0,
    "exp": lambda u: ("exp", u),
    "expm1": lambda u: ("exp", u),
    "log": lambda u: ("/", 1.0, u),
    "log10": lambda u: ("/", 1 / math.log(10), u),
    "log2": lambda u: ("/", 1 / math.log(2), u),
    "log1p": lambda u: ("/", 1.0, ("+", 1.0, u)),
    "sqrt": lambda u: ("/", 0.5, ("sqrt", u)),
    "cbrt": lambda u: ("/", 1 / 3, _power(("cbrt", u), 2.0)),
    "sin": lambda u: ("cos", u),
    "cos": lambda u: ("neg", ("sin", u)),
    "tan": lambda u: _power(("cos", u), -2.0),
    "asin": lambda u: _inverse_root(_one_minus_square(u)),
    "acos": lambda u: ("neg", _inverse_root(_one_minus_square(u))),
    "atan": lambda u: ("/", 1.0, ("+", 1.0, _power(u, 2.0))),
    "sinh": lambda u: ("cosh", u),
    "cosh": lambda u: ("sinh", u),
    "tanh": lambda u: _power(("cosh", u), -2.0),
    "asinh": lambda u: _inverse_root(("+", 1.0, _power(u, 2.0))),
    "acosh": lambda u: _inverse_root(("neg", _one_minus_square(u))),
    "atanh": lambda u: ("/", 1.0, _one_minus_square(u)),
    "abs": lambda u: ("sign", u),
}


def differentiate(tree: Tree, symbol: str) -> Tree:
    """The derivative of an expression. At a kink of abs, min or max it is the mean slope."""
    if not isinstance(tree, tuple):
        return float(tree == symbol)
    operation, u, du = tree[0], tree[1], differentiate(tree[1], symbol)
    if len(tree) == 2:
        return times(_OUTER[operation](u), du)
    v, dv = tree[2], differentiate(tree[2], symbol)
    if operation == "/":
        over = 0.0 if du == 0 else ("/", du, v)
        return over if dv == 0 else plus(over, ("/", times(("neg", tree), dv), v))
    by_u, by_v = _partials(operation, u, v)
    return plus(times(by_u, du), times(by_v, dv))


def _partials(operation: str, u: Tree, v: Tree) -> tuple[Tree, Tree]:
    """The derivatives of an operation in its two operands."""
    match operation:
        case "+" | "-":
            return 1.0, 1.0 if operation == "+" else -1.0
        case "*":
            return v, u
        case "**":
            lower = v - 1 if isinstance(v, float) else ("-", v, 1.0)
            return times(v, _power(u, lower)), ("xlogy", ("**", u, v), u)
    larger = ("*", 0.5, ("+", 1.0, ("sign", ("-", u, v))))
    smaller = ("-", 1.0, larger)
    return (larger, smaller) if operation == "max" else (smaller, larger)


class Jacobian:
    """∂θⱼ/∂μₖ for some coefficients. The expressions are differentiated once."""

    def __init__(self, coefficients: Sequence[Coefficient], parameters: Parameters) -> None:
        self.coefficients, self.parameters = coefficients, parameters
        factors = factors_of(coefficients)
        self._factors = {f.label: f for f in factors if not isinstance(f.evaluate, Expression)}
        self._slopes = [(f, symbol) for f in self._factors.values() for symbol in f.symbols]
        places, trees = [], []
        for j, coefficient in enumerate(coefficients):
            used = {symbol for factor, _ in coefficient.powers for symbol in factor.symbols}
            for k, symbol in enumerate(parameters.symbols):
                if symbol in used and (tree := _product_rule(coefficient, symbol)) != 0:
                    places.append(k * len(coefficients) + j)
                    trees.append(tree)
        self._places, self._entries = np.array(places, np.intp), compile_trees(trees)
        self._shape = len(parameters), len(coefficients)

    def __reduce__(self) -> tuple[object, ...]:
        return Jacobian, (self.coefficients, self.parameters)

    def __call__(self, table: Array) -> Array:
        """Of shape (parameters, coefficients, points). The caller silences NumPy's warnings."""
        found = np.zeros((*self._shape, len(table)), like=table)
        if len(table) == 1 and not self._factors:  # numbers are far faster than short arrays
            found.ravel()[self._places] = self._entries(self.parameters.columns(table[0]))
        else:
            for place, entry in zip(self._places, self._entries(self._values(table)), strict=True):
                found[divmod(place, self._shape[1])] = entry
        return found

    def _values(self, table: Array) -> Values:
        """The parameters, with the factors that are no expressions, and their derivatives."""
        columns, known = self.parameters.columns(table), dict[object, Array]()
        alone = [factor.coefficient for factor in self._factors.values()]
        own = zip(self._factors.values(), evaluate(alone, self.parameters, table), strict=True)
        slopes = {
            _name(factor, symbol): _slope(factor, symbol, self.parameters, columns, known)
            for factor, symbol in self._slopes
        }
        return columns | slopes | {_name(factor): value for factor, value in own}


def jacobian_of(
    owner: object, coefficients: Sequence[Coefficient], parameters: Parameters
) -> Jacobian:
    """The `Jacobian` of these coefficients, cached on the `owner` that they belong to."""
    known = vars(owner).get("_jacobian")
    if known is None or known.parameters is not parameters:
        known = vars(owner)["_jacobian"] = Jacobian(coefficients, parameters)
    return known


def _name(factor: Factor, symbol: str = "") -> str:
    """What a tree calls a factor that is no expression, or its slope. No symbol has a comma."""
    return f"{factor.label},{symbol}"


def _product_rule(coefficient: Coefficient, symbol: str) -> Tree:
    total: Tree = 0.0
    before: Tree = 1.0
    for factor, power in coefficient.powers:
        own: Tree = _name(factor)
        slope: Tree = _name(factor, symbol) if symbol in factor.symbols else 0.0
        if isinstance(factor.evaluate, Expression):
            own, slope = factor.evaluate.tree, differentiate(factor.evaluate.tree, symbol)
        slope = times(times(float(power), _power(own, power - 1.0)), slope)
        own = _power(own, float(power))
        total, before = plus(times(total, own), times(before, slope)), times(before, own)
    return total


def _slope(
    factor: Factor, symbol: str, parameters: Parameters, columns: Values, known: dict[object, Array]
) -> Array:
    """The derivative of a table's entry or of a function. `known` keeps those of families."""
    function = factor.evaluate
    if isinstance(function, Entry):
        slope = function.lookup.derivative(columns, symbol, function.place or 0)
        return 0 * slope if function.place is None else slope
    whole = function.family if isinstance(function, Member) else function
    if (key := (id(whole), symbol)) not in known:
        (parameter,) = parameters.only([symbol]).values()

        def moved(values: Array, points: Points) -> Array:
            return whole({name: own[points] for name, own in columns.items()} | {symbol: values}).T

        known[key] = difference(moved, parameter, columns[symbol]).T
    return known[key][function.index] if isinstance(function, Member) else known[key]
