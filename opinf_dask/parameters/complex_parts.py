"""The real and the imaginary part of an expression in real parameters, as two real expressions.

Everything after this step, from the search for poles to derivatives, then stays real.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TypeGuard

from opinf_dask.errors import InputError
from opinf_dask.parameters.expressions import names_in
from opinf_dask.parameters.syntax import (
    IMAGINARY,
    MAX_LENGTH,
    Tree,
    plus,
    read_tree,
    times,
    write_tree,
)

# Larger whole powers are taken in polar form, like fractional ones.
_MOST_FACTORS = 8


@functools.lru_cache(maxsize=4096)
def complex_parts(text: str) -> tuple[tuple[str, complex], ...]:
    """Real expressions, each with the factor 1 or 1j, that add up to `text`.

    Examples
    --------
    >>> complex_parts("2*exp(1j*k)")
    (('2*cos(k)', 1), ('2*sin(k)', 1j))
    """
    if IMAGINARY not in names_in(tree := read_tree(text)):
        return ((text, 1),)
    z = _split(tree, text)
    parts = [(write_tree(z.real), 1), (write_tree(z.imag), 1j)]
    return tuple(part for part in parts if part[0] != "0") or (("0", 1),)


def _size(tree: Tree) -> int:
    return sum(map(_size, tree[1:])) if isinstance(tree, tuple) else 1


def _is_negated(x: Tree) -> TypeGuard[tuple[str, Tree]]:
    return isinstance(x, tuple) and x[0] == "neg"


def _negative(x: Tree) -> Tree:
    return x if x == 0 else x[1] if _is_negated(x) else ("neg", x)


def _times(x: Tree, y: Tree) -> Tree:
    if _is_negated(x) or _is_negated(y):
        return _negative(_times(x[1], y) if _is_negated(x) else _times(x, _negative(y)))
    return times(x, y)


def _over(x: Tree, y: Tree) -> Tree:
    return x if x == 0 else _negative(("/", x[1], y)) if _is_negated(x) else ("/", x, y)


def _call(function: str, x: Tree) -> Tree:
    """Signs go outside, so that exp(ik) and exp(−ik) share their coefficients."""
    if _is_negated(x) and function != "exp":
        return _call(function, x[1]) if "cos" in function else _negative(_call(function, x[1]))
    return float(function in ("exp", "cos", "cosh")) if x == 0 else (function, x)


@dataclass(frozen=True)
class _Complex:
    real: Tree
    imag: Tree = 0.0

    def __add__(self, other: _Complex) -> _Complex:
        return _Complex(plus(self.real, other.real), plus(self.imag, other.imag))

    def __neg__(self) -> _Complex:
        return _Complex(_negative(self.real), _negative(self.imag))

    def __mul__(self, other: _Complex) -> _Complex:
        real = plus(_times(self.real, other.real), _negative(_times(self.imag, other.imag)))
        return _Complex(real, plus(_times(self.real, other.imag), _times(self.imag, other.real)))

    def __truediv__(self, other: _Complex) -> _Complex:
        z, size = self, other.real
        if other.imag != 0:
            z, size = self * _Complex(other.real, _negative(other.imag)), other.square
        return _Complex(_over(z.real, size), _over(z.imag, size))

    @property
    def square(self) -> Tree:
        """|z|²."""
        return plus(_times(self.real, self.real), _times(self.imag, self.imag))

    def exp(self) -> _Complex:
        turn = _Complex(_call("cos", self.imag), _call("sin", self.imag))
        return _Complex(_call("exp", self.real)) * turn

    def log(self) -> _Complex:
        """The principal value, by the half-angle formula. It has none on the negative real axis."""
        size: Tree = ("sqrt", self.square)
        angle = _times(2.0, _call("atan", _over(self.imag, plus(size, self.real))))
        return _Complex(("log", size), angle)

    def cos(self) -> _Complex:
        real = _times(_call("cos", self.real), _call("cosh", self.imag))
        return _Complex(real, _negative(_times(_call("sin", self.real), _call("sinh", self.imag))))

    def sin(self) -> _Complex:
        real = _times(_call("sin", self.real), _call("cosh", self.imag))
        return _Complex(real, _times(_call("cos", self.real), _call("sinh", self.imag)))


_I = _Complex(0.0, 1.0)


def _split(tree: Tree, text: str) -> _Complex:
    if not isinstance(tree, tuple) or IMAGINARY not in names_in(tree):
        return _I if tree == IMAGINARY else _Complex(tree)
    operands = [_split(operand, text) for operand in tree[1:]]
    if sum(_size(z.real) + _size(z.imag) for z in operands) > MAX_LENGTH / 8:
        raise InputError(
            f"The complex expression {text[:60]!r} nests too deeply to be split into its real and "
            "imaginary parts. Give the matrix as a Python function."
        )
    if tree[0] != "**" and all(z.imag == 0 for z in operands):  # as in min(abs(1j*k), 1)
        return _Complex((tree[0], *(z.real for z in operands)))
    match tree[0], *operands:
        case "neg", z:
            return -z
        case "+" | "-" as sign, z, w:
            return z + (w if sign == "+" else -w)
        case "*", z, w:
            return z * w
        case "/", z, w:
            return z / w
        case "**", z, w:
            return _power(z, w)
        case "sqrt", z:
            return _power(z, _Complex(0.5))
        case "abs", z:
            return _Complex(("sqrt", z.square))
        case "exp" | "log" | "cos" | "sin" as function, z:
            return getattr(z, function)()
        case "tan", z:
            return z.sin() / z.cos()
        case "cosh", z:
            return (_I * z).cos()
        case "sinh", z:
            return -_I * (_I * z).sin()
        case "tanh", z:
            return -_I * (_I * z).sin() / (_I * z).cos()
    raise InputError(
        f"In {text[:80]!r}, {tree[0]} takes no complex argument. Give the matrix as a Python "
        "function."
    )


def _power(z: _Complex, exponent: _Complex) -> _Complex:
    match exponent:
        case _Complex(("neg", positive), 0):
            return _Complex(1.0) / _power(z, _Complex(positive))
        case _Complex(float(count), 0) if count.is_integer() and count <= _MOST_FACTORS:
            return functools.reduce(_Complex.__mul__, [z] * int(count), _Complex(1.0))
    return (exponent * z.log()).exp()
