"""Scalar coefficients θ(μ): the user's own, their products, and independent sets of them."""

from __future__ import annotations

import contextlib
import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg

from opinf_dask.common.arrays import Array, Json, nonzero
from opinf_dask.errors import InputError
from opinf_dask.parameters.expressions import Expression, parse
from opinf_dask.parameters.intervals import find_singularity
from opinf_dask.parameters.lookup import LookupTable
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.syntax import Tree, normalize_name, symbol_of

#: The parameters by symbol, each a number or a column of numbers.
Values: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True)
class _ByName:
    """Calls a Python function with the parameters that its signature names."""

    function: Callable[..., Any]
    arguments: tuple[tuple[str, str], ...]

    def __call__(self, values: Values) -> Any:
        columns = [values[symbol] for _, symbol in self.arguments]
        if not columns or not np.ndim(columns[0]):
            return self._one(*columns)
        # A function may refuse arrays, or take them and mean something else, as np.sum does.
        with contextlib.suppress(Exception):
            result = np.asarray(self._call(columns))
            if result.shape == columns[0].shape and result.dtype == np.float64:
                spots = [0, len(result) // 2, -1]
                singly = [self._one(*(column[i] for column in columns)) for i in spots]
                if np.allclose(result[spots], singly, rtol=1e-13, atol=0):
                    return result
        return np.vectorize(self._one, otypes=[float])(*columns)

    def _call(self, values: Sequence[object]) -> Any:
        return self.function(**{n: v for (n, _), v in zip(self.arguments, values, strict=True)})

    def _one(self, *values: Array) -> float:
        try:
            if not isinstance(result := self._call([np.float64(v) for v in values]), complex):
                return float(result)
        except (ArithmeticError, ValueError):
            return np.nan
        raise InputError(
            "A function that is a coefficient must be real. Write a complex one as an expression, "
            "such as 'exp(1j*k)', or give the whole matrix as a function."
        )


@dataclass(frozen=True)
class Member:
    """One row of what a `family` of coefficients computes together."""

    family: Callable[[Values], Array]
    index: int

    def __call__(self, values: Values) -> Array:
        return self.family(values)[self.index]


@dataclass(frozen=True)
class Entry:
    """A look-up table's entry of this flat index, or with None 1. It is NaN where the table is."""

    lookup: LookupTable
    place: int | None

    def __call__(self, values: Values) -> Array:
        found = self.lookup.interpolate(values, self.place or 0)
        found = 1 + 0 * found if self.place is None else found
        return found if any(map(np.ndim, values.values())) else found[0]


def named_arguments(
    function: Callable[..., object], place: str, known: Sequence[str]
) -> tuple[tuple[str, str], ...]:
    """The keywords to call a function with, each with the symbol of its parameter."""
    try:
        signature = list(inspect.signature(function).parameters.values())
    except ValueError:
        signature = [inspect.Parameter("x", inspect.Parameter.POSITIONAL_ONLY)]
    symbols = {normalize_name(name) for name in known}
    names: list[str] = []
    for p in signature:
        if p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL):
            raise InputError(
                f"The function {place} must take the parameters by name, like lambda mu: ..."
            )
        if p.kind is p.VAR_KEYWORD:
            taken = {normalize_name(name) for name in names}
            names += [name for name in known if normalize_name(name) not in taken]
        elif p.default is p.empty or symbol_of(p.name) in symbols:
            names.append(p.name)
    return tuple((name, normalize_name(name)) for name in names)


def defaults_of(function: Callable[..., object], keywords: Iterable[str]) -> frozenset[str]:
    """The arguments that keep their default values in a call with these keywords."""
    return frozenset(inspect.signature(function).parameters).difference(keywords)


class PoleError(InputError):
    """A coefficient has no value somewhere within the ranges."""


@dataclass(frozen=True, order=True)
class Factor:
    """One coefficient as the user wrote it.

    The label is an expression's canonical text, a Python function's place such as ``A[0]``, or a
    look-up table's label with the index of an entry.
    """

    label: str
    is_function: bool
    symbols: frozenset[str] = field(compare=False)
    evaluate: Callable[[Values], Array] = field(compare=False)
    defaults: frozenset[str] = field(compare=False, default=frozenset())

    @classmethod
    def of(cls, given: object, place: str, known: Sequence[str] = ()) -> Factor:
        """Read a string, a number or a function. `known` names the parameters, if declared."""
        if isinstance(given, Real) and not isinstance(given, bool):
            given = repr(float(given)).removesuffix(".0")
        if isinstance(given, str):
            expression = parse(given)
            return cls(expression.text, False, expression.names, expression)
        if not callable(given):
            raise InputError(
                f"The coefficient {place} is a {type(given).__name__}. "
                "Use a string such as '1/mu', or a function of the parameters."
            )
        arguments = named_arguments(given, place, known)
        symbols, defaults = frozenset(s for _, s in arguments), defaults_of(given, dict(arguments))
        return cls(place, True, symbols, _ByName(given, arguments), defaults)

    @classmethod
    def entry(cls, lookup: LookupTable, place: int | None = None) -> Factor:
        """The factor for one `Entry` of a look-up table."""
        label = lookup.label + ("" if place is None else f"[{place}]")
        return cls(label, False, frozenset(lookup.domain.symbols), Entry(lookup, place))

    @classmethod
    def from_json(cls, label: str, is_function: bool, known: Mapping[str, Factor]) -> Factor:
        """Given the Python functions, and a factor of each look-up table under its label."""
        if is_function:
            return known[label]
        head, _, index = label.removesuffix("]").partition("[")
        if head in known and isinstance(entry := known[head].evaluate, Entry):
            return cls.entry(entry.lookup, int(index) if index else None)
        return cls.of(label, label)

    @property
    def coefficient(self) -> Coefficient:
        """The product of this factor alone."""
        return Coefficient(((self, 1),))

    def check(self, parameters: Parameters) -> None:
        """Refuse an unknown name, or a value that is not finite somewhere in the domain."""
        if isinstance(self.evaluate, Entry):  # a point without a value is flagged when it is met
            parameters.require(self.symbols, "A table")
            self.evaluate.lookup.narrowed(parameters)
            return
        parameters.require(self.symbols, f"The coefficient {self.label!r}")
        if not parameters.bounded:
            return
        table = parameters.checkpoints
        values = evaluate([self.coefficient], parameters, table)[0]
        rows = list(table[~np.isfinite(values)])
        if not self.is_function:
            box = dict(zip(parameters.symbols, zip(*parameters.bounds, strict=True), strict=True))
            if (pole := find_singularity(parse(self.label), box)) is not None:
                rows = [[pole.get(symbol, box[symbol][0]) for symbol in box]]
        if rows:
            raise PoleError(
                f"The coefficient {self.label!r} is infinite or undefined at "
                f"{parameters.label(rows[0])}, inside the domain. Choose ranges that leave that "
                "point out. An exact sweep flags such points: for that, give no ranges."
            )


@dataclass(frozen=True)
class Coefficient:
    """A product of powers of the user's coefficients. The empty product is 1."""

    powers: tuple[tuple[Factor, int], ...] = ()

    @classmethod
    def of(cls, given: object, place: str, known: Sequence[str] = ()) -> Coefficient:
        """Read a string, a number or a function, as `Factor.of` does."""
        factor = Factor.of(given, place, known)
        return cls() if factor.label == "1" else factor.coefficient

    def __mul__(self, other: Coefficient) -> Coefficient:
        total: Counter[Factor] = Counter(dict(self.powers))
        total.update(dict(other.powers))
        return Coefficient(tuple(sorted((f, p) for f, p in total.items() if p)))

    def inverse(self) -> Coefficient:
        """1/θ."""
        return Coefficient(tuple((factor, -power) for factor, power in self.powers))

    def __str__(self) -> str:
        if len(self.powers) == 1 and self.powers[0][1] == 1:
            return self.powers[0][0].label
        parts = [f"({f.label})" + (f"**{p}" if p != 1 else "") for f, p in self.powers]
        return " * ".join(parts) or "1"

    def to_json(self) -> Json:
        """Each factor as [label, is a function, power]."""
        return [[factor.label, factor.is_function, power] for factor, power in self.powers]

    @classmethod
    def from_json(cls, items: Json, functions: Mapping[str, Factor]) -> Coefficient:
        """The inverse of `to_json`, given the Python functions again."""
        return cls(
            tuple(
                (Factor.from_json(label, is_function, functions), power)
                for label, is_function, power in items
            )
        )


def coefficient_tree(coefficient: Coefficient) -> Tree | None:
    """The whole product as one expression, or None if a factor is no expression."""
    product: Tree | None = None
    for factor, power in coefficient.powers:
        if not isinstance(factor.evaluate, Expression):
            return None
        tree = factor.evaluate.tree if power == 1 else ("**", factor.evaluate.tree, float(power))
        product = tree if product is None else ("*", product, tree)
    return 1.0 if product is None else product


def factors_of(coefficients: Iterable[Coefficient]) -> list[Factor]:
    """The distinct factors, in order of appearance."""
    return list(dict.fromkeys(factor for c in coefficients for factor, _ in c.powers))


def lookups_of(coefficients: Iterable[Coefficient]) -> dict[str, LookupTable]:
    """The look-up tables behind some coefficients, by label."""
    entries = (factor.evaluate for factor in factors_of(coefficients))
    return {entry.lookup.label: entry.lookup for entry in entries if isinstance(entry, Entry)}


def evaluate(coefficients: Sequence[Coefficient], parameters: Parameters, table: Array) -> Array:
    """The values at a table's points, one row per coefficient. For a single point, a vector."""
    columns = parameters.columns(table)
    result = np.empty((len(coefficients), *table.shape[:-1]), like=table)
    known: dict[str, Array] = {}
    families: dict[object, Array] = {}
    with np.errstate(all="ignore"):
        for i, coefficient in enumerate(coefficients):
            product: Array | None = None
            for factor, power in coefficient.powers:
                value = known.get(factor.label)
                if value is None:
                    value = known[factor.label] = _value(factor, columns, families)
                value = value if power == 1 else np.asarray(value, like=table) ** power
                product = value if product is None else product * value
            result[i] = 1.0 if product is None else product
    return result


def _value(factor: Factor, columns: Values, families: dict[object, Array]) -> Array:
    if not isinstance(member := factor.evaluate, Member):
        return member(columns)
    if member.family not in families:
        families[member.family] = member.family(columns)
    return families[member.family][member.index]


def independent(
    coefficients: Sequence[Coefficient], domain: Parameters
) -> tuple[tuple[Coefficient, ...], Array]:
    """Drop the coefficients that are linear combinations of others over the domain.

    The rank is that of their values at some hundred points, by QR with column pivoting.

    Returns
    -------
    kept, mixing
        ``coefficients[i]`` equals ``Σⱼ mixing[i, j] kept[j]``.
    """
    distinct = list(dict.fromkeys(coefficients))
    if not distinct:
        return (), np.empty((0, 0))
    values = evaluate(distinct, domain, domain.probes(max(256, 4 * len(distinct)))).T
    if not values.any(axis=0).all():  # a narrow bump can lie between so few points
        values = evaluate(distinct, domain, domain.probes(max(8192, 4 * len(distinct)))).T
    values = values[np.isfinite(values).all(axis=1)]
    # Rows and columns are equilibrated, so that a relation must hold where values are small too.
    # The first scaling keeps the squares of tiny coefficients from underflowing.
    scale = nonzero(np.abs(values).max(axis=0, initial=0))
    scale = np.where(scale < 1e-100, scale, 1.0)
    values = values / scale
    for _ in range(3):
        values = values / nonzero(np.abs(values).max(axis=1, keepdims=True))
        norms = nonzero(np.linalg.norm(values, axis=0))
        values, scale = values / norms, scale * norms
    # The slight tilt breaks ties toward the order in which the user wrote the terms.
    tilt = 1 - 1e-6 * np.arange(len(distinct))
    triangle, order = scipy.linalg.qr(values * tilt, mode="r", pivoting=True)
    kept = np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-13)])
    mixing = np.linalg.lstsq(values[:, kept], values, rcond=1e-16)[0].T
    mixing[np.abs(mixing) < 1e-14] = 0.0
    with np.errstate(over="ignore"):
        mixing = mixing * scale[:, None] / scale[kept]
    mixing[kept] = np.eye(len(kept))
    return tuple(distinct[i] for i in kept), mixing[[distinct.index(c) for c in coefficients]]
