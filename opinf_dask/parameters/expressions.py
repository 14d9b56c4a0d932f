"""Scalar coefficients θ(μ), written as text and evaluated without ``eval``."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from opinf_dask.errors import InputError
from opinf_dask.parameters.syntax import FUNCTIONS, IMAGINARY, Tree, read_tree, write_tree

Evaluator: TypeAlias = Callable[[Mapping[str, Any]], Any]

OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "neg": operator.neg,
    **FUNCTIONS,
    # Only derivatives hold these two. The second is x log y, and 0 where x is.
    "sign": np.sign,
    "xlogy": lambda x, y: x * np.log(y + (x == 0)),
}
# On arrays, a few products are an order of magnitude faster than the general power.
_POWERS: dict[float, Callable[[Any], Any]] = {
    2: lambda x: x * x,
    3: lambda x: x * x * x,
    4: lambda x: (square := x * x) * square,
    -1: lambda x: 1.0 / x,
    -2: lambda x: 1.0 / (x * x),
    -3: lambda x: 1.0 / (x * x * x),
    -4: lambda x: 1.0 / ((square := x * x) * square),
}


@dataclass(frozen=True)
class Expression:
    """A coefficient as returned by `parse`. Two are equal when their canonical texts are.

    Attributes
    ----------
    text
        The canonical form, such as ``"1/mu**2 + 3"``. It keeps the order of the operations.
    names
        The normalized names of the parameters that occur in it.
    tree
        Its operations, with constant parts reduced to numbers.
    """

    text: str
    names: frozenset[str] = field(compare=False, repr=False)
    tree: Tree = field(compare=False, repr=False)
    _evaluate: Evaluator = field(compare=False, repr=False)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Evaluate in float64 on scalars or arrays, which broadcast.

        Outside its domain the result is infinite or NaN, subject to `numpy.errstate`.
        An expression without names gives a scalar.
        """
        try:
            return self._evaluate(values)
        except KeyError:
            missing = ", ".join(sorted(self.names.difference(values)))
            raise InputError(
                f"The coefficient {self.text!r} needs a value for {missing}."
            ) from None

    def __str__(self) -> str:
        return self.text

    def __reduce__(self) -> tuple[Any, ...]:
        return parse, (self.text,)


def parse(text: str) -> Expression:
    """Read a coefficient such as ``"2e-3*k/μ^2"``.

    Raises
    ------
    InputError
        If the text is malformed, too long or too deeply nested, or if a constant part of it
        is not a finite real number.
    """
    if not isinstance(text, str):
        raise InputError(f"A coefficient must be text, such as '1/mu', but got {text!r}.")
    return _parsed(text)


@lru_cache(maxsize=4096)
def _parsed(text: str) -> Expression:
    canonical = write_tree(read_tree(text))
    # The canonical text is what stores hold, so it must be within the parser's limits too.
    tree = _fold(read_tree(canonical), text)
    if IMAGINARY in names_in(tree):
        raise InputError(f"{text[:80]!r} is complex, which only a matrix's entry or term may be.")
    return Expression(canonical, names_in(tree), tree, compile_tree(tree))


def names_in(tree: Tree) -> frozenset[str]:
    """The names in a tree. Once it is folded, they are the parameters that it depends on."""
    if isinstance(tree, tuple):
        return frozenset().union(*map(names_in, tree[1:]))
    return frozenset([tree] if isinstance(tree, str) else [])


def _fold(tree: Tree, text: str) -> Tree:
    """Replace each part that has no parameter by its value."""
    if not isinstance(tree, tuple):
        return math.pi if tree == "pi" else tree
    operands: list[Any] = [_fold(operand, text) for operand in tree[1:]]
    if not all(isinstance(operand, float) for operand in operands):
        return (tree[0], *operands)
    with np.errstate(all="ignore"):
        value = float(OPERATIONS[tree[0]](*map(np.float64, operands)))
    if not math.isfinite(value):
        raise InputError(
            f"In the coefficient {text[:80]!r}, the constant {write_tree(tree)[:80]} is not a "
            "finite real number. Correct it, or rescale the problem."
        )
    return value


def compile_tree(tree: Tree) -> Evaluator:
    """Turn a folded tree into nested closures over float64 values."""
    if isinstance(tree, str):
        return lambda values: _as_float64(values[tree])
    if not isinstance(tree, tuple):
        constant = np.float64(tree)
        return lambda values: constant
    function, first = OPERATIONS[tree[0]], compile_tree(tree[1])
    if len(tree) == 2:
        return lambda values: function(first(values))
    if tree[0] == "**" and tree[2] in _POWERS:
        power = _POWERS[tree[2]]
        return lambda values: power(first(values))
    second = compile_tree(tree[2])
    return lambda values: function(first(values), second(values))


def _as_float64(value: Any) -> Any:
    return value[()] if getattr(value, "dtype", None) == np.float64 else np.float64(value)


def compile_trees(trees: Sequence[Tree]) -> Callable[[Mapping[str, Any]], list[Any]]:
    """Several trees as one list of operations, in which a part that they share occurs once.

    The values are as those of `compile_tree`, but the parameters must be float64 already.
    """
    parts: dict[Tree, None] = {}

    def visit(tree: Tree) -> None:
        if tree not in parts:
            for operand in tree[1:] if isinstance(tree, tuple) else ():
                visit(operand)
            parts[tree] = None

    for tree in trees:
        visit(tree)
    names = [part for part in parts if isinstance(part, str)]
    numbers = [part for part in parts if not isinstance(part, str | tuple)]
    operations = [part for part in parts if isinstance(part, tuple)]
    slot = {part: i for i, part in enumerate([*names, *numbers, *operations])}
    constants, results = list(map(np.float64, numbers)), [slot[tree] for tree in trees]
    steps: list[tuple[Callable[..., Any], int, int | None]] = []
    for operation, first, *second in operations:
        if operation == "**" and second[0] in _POWERS:
            steps.append((_POWERS[second[0]], slot[first], None))
        else:
            steps.append((OPERATIONS[operation], slot[first], slot[second[0]] if second else None))

    def run(values: Mapping[str, Any]) -> list[Any]:
        found = [values[name] for name in names] + constants
        for function, i, j in steps:
            found.append(function(found[i]) if j is None else function(found[i], found[j]))
        return [found[i] for i in results]

    return run
