"""Expressions as sums of numbers times coefficients, spelled alike where they are proportional."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from fractions import Fraction
from typing import TypeAlias

from opinf_dask.parameters.expressions import parse
from opinf_dask.parameters.syntax import Tree, write_tree

#: Factors that cannot be split further, with their whole powers. The empty product is 1.
_Product: TypeAlias = tuple[tuple[Tree, int], ...]
_Sum: TypeAlias = dict[_Product, float]


@functools.lru_cache(maxsize=4096)
def split(text: str, expand: bool) -> tuple[tuple[str, float], ...]:
    """Coefficients and numbers whose products add up to the expression.

    Without `expand` there is at most one. With it, sums are taken apart, but never multiplied by
    each other or raised to a power: that would add terms, and lose digits where they cancel.

    Examples
    --------
    >>> split("-(k + 2*c)/(4*m)", expand=True)
    (('k/m', -0.25), ('c/m', -0.5))
    """
    expression = parse(text)
    try:
        terms = _sum(expression.tree)
        if not expand and len(terms) > 1:
            terms = _as_product(terms)
    except (ArithmeticError, ValueError):
        return ((expression.text, 1.0),)
    if not all(map(math.isfinite, terms.values())):
        return ((expression.text, 1.0),)
    return tuple((write_tree(_with_unary_minus(_product_tree(p))), n) for p, n in terms.items())


def _sum(tree: Tree) -> _Sum:
    match tree:
        case float(number):
            return {(): number} if number else {}
        case ("neg", x):
            return _times(_sum(x), {(): -1.0})
        case ("+" | "-" as sign, x, y):
            total = defaultdict(float, _sum(x))
            for product, number in _sum(y).items():
                total[product] += number if sign == "+" else -number
            return {product: number for product, number in total.items() if number}
        case ("*", x, y):
            return _times(_sum(x), _sum(y))
        case ("/", x, y):
            return _times(_sum(x), _power(_sum(y), -1))
        case ("**", x, float(exponent)) if exponent.is_integer() and 0 < abs(exponent) <= 64:
            return _power(_sum(x), int(exponent))
    return {((tree, 1),): 1.0}


def _times(first: _Sum, second: _Sum) -> _Sum:
    if len(first) > 1 and len(second) > 1:
        first, second = _as_product(first), _as_product(second)
    return {_merged(p + q): a * b for p, a in first.items() for q, b in second.items()}


def _power(terms: _Sum, exponent: int) -> _Sum:
    if not terms:
        return {} if exponent > 0 else {(): math.inf}
    [(product, number)] = _as_product(terms).items()
    return {tuple((factor, power * exponent) for factor, power in product): number**exponent}


def _merged(product: _Product) -> _Product:
    powers: dict[Tree, int] = defaultdict(int)
    for factor, power in product:
        powers[factor] += power
    return tuple(sorted((item for item in powers.items() if item[1]), key=repr))


def _as_product(terms: _Sum) -> _Sum:
    """A sum as one term: its common factors, times a bracket that starts with the number 1."""
    if len(terms) == 1:
        return terms
    common = set.intersection(*map(set, terms))
    rests = {tuple(item for item in p if item not in common): n for p, n in terms.items()}
    (first, lead), *others = sorted(rests.items(), key=lambda item: repr(item[0] or ""))
    bracket = _product_tree(first)
    for product, number in others:
        ratio = _snapped(abs(number / lead))
        sign = "+" if (number > 0) == (lead > 0) else "-"
        bracket = (sign, bracket, _product_tree(product, ratio))
    return {_merged((*common, (bracket, 1))): lead}


def _snapped(ratio: float) -> float:
    """A short decimal or fraction within three roundings, so that 0.3/0.1 compares equal to 3."""
    for near in (float(f"{ratio:.12g}"), float(Fraction(ratio).limit_denominator(10**5))):
        if abs(near - ratio) <= 7e-16 * ratio:
            return near
    return ratio


def _product_tree(product: _Product, number: float = 1.0) -> Tree:
    tree: Tree = number
    for factor, power in sorted(product, key=lambda item: item[1] < 0):
        raised = factor if abs(power) == 1 else ("**", factor, float(abs(power)))
        tree = raised if power > 0 and tree == 1.0 else ("*" if power > 0 else "/", tree, raised)
    return tree


def _with_unary_minus(tree: Tree) -> Tree:
    """Negative numbers as the parser reads them, so that they get their parentheses in text."""
    if isinstance(tree, tuple):
        return (tree[0], *map(_with_unary_minus, tree[1:]))
    return ("neg", -tree) if isinstance(tree, float) and tree < 0 else tree
