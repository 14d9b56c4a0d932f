"""Calling a user's function of the solution at many points, and finding its error."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from opinf_dask.common.arrays import EPS, Array, nonzero
from opinf_dask.errors import InputError
from opinf_dask.outputs.evaluators import Evaluator, WholeMatrix, lengths
from opinf_dask.outputs.span import Decoder, Subject
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.problem import Problem
from opinf_dask.solvers.stacks import per_point

# A response of more than this share of the value is checked: it is above what a function's own
# rounding explains, even in single precision.
_SUSPECT = 1e-6
# The check multiplies the perturbation by 2¹². The response of a smooth function grows as much,
# and that of a cube root 16 times. One that grows less does not shrink with the error of X.
_WIDER, _LEAST_GROWTH = 2.0**12, 12.0
# A trained model tries this many points of a block, which adds little to its two calls a point.
_SAMPLED = 8


def real_numbers(value: object, name: str) -> Array:
    """What the function of the output `name` returned."""
    value = np.asarray(value)
    if value.dtype.kind not in "fiub":
        raise InputError(f"The function of {name} must return real numbers, not {value.dtype}.")
    return value.astype(float)


def require_one_argument(function: Callable[..., object], name: str) -> None:
    """Refuse a function of the output `name` that cannot be called with a solution alone."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except ValueError:  # a compiled function may have no signature
        return
    try:
        signature.bind(None)
    except TypeError:
        raise InputError(
            f"The function of {name} takes {signature}, but is called with the solution alone, "
            "whose X.point holds the parameters. To have parameters and matrices passed by name, "
            "use Custom(function, vectorized=True)."
        ) from None


@dataclass(frozen=True, eq=False)
class UserFunction(Evaluator):
    """A function that is called with a `Solution` at each point.

    Nothing is known of it, so its error is its response to perturbations of X.
    """

    function: Callable[..., object]
    parameters: Parameters
    decoder: Decoder
    problem: Problem | None
    #: Whether a trained model calibrates the `gain` on its snapshots.
    calibrated: bool = field(default=False, kw_only=True)

    @property
    def cost(self) -> int:
        return max(super().cost, 1000)  # a call in Python takes as long as that many numbers

    def values_at(self, x: Array, table: Array) -> Array:
        """The function at points that all have a solution."""
        decoder, values = self.decoder, []
        for own, row in zip(x, table.tolist(), strict=True):
            X = decoder.encoding.solution(
                decoder(own[None])[0],
                point=dict(zip(self.parameters, row, strict=True)),
                coefficients=None if decoder.modes is None else own,
                problem=self.problem,
            )
            values.append(self.function(X))
        return real_numbers(values, "Custom")

    def raw(self, x: Array, table: Array) -> Array:
        result, good = np.full((len(x), *self.shape), np.nan), ~np.isnan(x[:, 0])
        if good.any():
            result[good] = self.values_at(x[good], table[good])
        return result

    def _attempt(self, x: Array, table: Array) -> Array:
        """`raw` at perturbed solutions, and NaN at those that the function refuses."""
        try:
            return self.raw(x, table)
        except (ValueError, ArithmeticError):  # LinAlgError is a ValueError
            if len(x) == 1:
                return np.full((1, *self.shape), np.nan)
        halves = zip(np.array_split(x, 2), np.array_split(table, 2), strict=True)
        return np.concatenate([self._attempt(*half) for half in halves])

    def _response(self, x: Array, table: Array, raw: Array, dx: Array) -> Array:
        first, second = (self._attempt(y, table) for y in self.decoder.perturbed(x, dx))
        return np.abs(first - raw) + np.abs(second - raw)

    def spread(self, x: Array, table: Array, raw: Array, dx: Array) -> Array:
        """The response to `dx`. It is infinite where it does not shrink with the perturbation."""
        moved = self._response(x, table, raw, dx)
        suspect = moved > _SUSPECT * np.abs(raw)
        if (rows := suspect.reshape(len(x), -1).any(axis=1)).any():
            wider = self._response(x[rows], table[rows], raw[rows], _WIDER * dx[rows])
            erratic = suspect[rows] & ~(wider > _LEAST_GROWTH * moved[rows])
            moved[rows] = np.where(erratic, np.inf, moved[rows])
        return np.where(np.isnan(moved), np.inf, moved)

    def rounding(self, x: Array, table: Array, raw: Array) -> Array:
        """The response to rounding X. It is sought at all points only if a few show a large one."""
        few = np.flatnonzero(~np.isnan(lengths(raw)))
        few = few[:: len(few) // _SAMPLED + 1]
        moved = self._response(x[few], table[few], raw[few], EPS * np.abs(x[few]))
        if (moved <= _SUSPECT * np.abs(raw[few])).all():
            return np.zeros(raw.shape)
        return self.spread(x, table, raw, EPS * np.abs(x))

    def gain(self, x: Array, table: Array, raw: Array) -> Array:
        # The value is taken to have at least the relative error of X.
        least = np.ones(raw.shape) * per_point(lengths(raw) / nonzero(lengths(x)), raw)
        return least if self.calibrated else np.fmax(least, self._slope(x, table, raw))

    def _slope(self, x: Array, table: Array, raw: Array) -> Array:
        """The difference quotient along zzᵀ, for a random z that reaches outside the frame too.

        With entries of size 1 or more in z, it is typically at least the norm of the gradient.
        """
        encoding, cores, rng = self.decoder.encoding, self.decoder(x), np.random.default_rng(0)
        n = encoding.shape[-1]
        z = rng.uniform(1, 2, n) * rng.choice([-1, 1], n)
        if encoding.frame is not None:
            frame, R = np.linalg.qr(np.column_stack([encoding.frame, z]))
            encoding = replace(encoding, frame=frame)
            cores, z = R[:, :-1] @ cores @ R[:, :-1].T, R[:, -1]
        step = EPS**0.5 * nonzero(lengths(x)) / n
        moved = (cores + per_point(step, cores) * np.outer(z, z)).reshape(len(x), -1)
        values = replace(self, decoder=Decoder(encoding, None))._attempt(moved, table)
        return np.abs(values - raw) / per_point(step, raw)


@dataclass(frozen=True, eq=False)
class VectorizedFunction(UserFunction):
    """One that is called with all X of a block, and with the parameters and matrices it names.

    `arguments` gives each name its column of the table, or its matrix.
    """

    arguments: Mapping[str, int | Affine]

    @property
    def cost(self) -> int:
        matrices = [m.shape for m in self.arguments.values() if isinstance(m, Affine)]
        return sum(map(math.prod, [self.shape, *[self.decoder.encoding.shape] * 4, *matrices]))

    def _stack(self, source: int | Affine, table: Array) -> Array:
        if isinstance(source, int):
            return table[:, source].copy()
        return np.broadcast_to(source.stack(self.parameters, table), (len(table), *source.shape))

    def values_at(self, x: Array, table: Array) -> Array:
        X = WholeMatrix({}, self.decoder).raw(x, table)
        named = {name: self._stack(source, table) for name, source in self.arguments.items()}
        values = real_numbers(self.function(X, **named), "Custom")
        if values.shape[:1] != (len(x),):
            raise InputError(
                f"A vectorized Custom got X of shape {X.shape}, and returned shape {values.shape}. "
                "It must keep the points on the first axis, as np.trace(X, axis1=1, axis2=2) does."
            )
        return values


def further_arguments(function: Callable[..., object], subject: Subject) -> dict[str, int | Affine]:
    """What the arguments after X name. A parameter goes before a matrix of the same name."""
    known: dict[str, int | Affine] = dict(subject.matrices)
    for names in (subject.parameters.symbols, subject.parameters):
        known |= {name: column for column, name in enumerate(names)}
    try:
        further = list(inspect.signature(function).parameters.values())[1:]
    except ValueError:  # a compiled function may have no signature
        further = []
    further = [p for p in further if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    for argument in further:
        if argument.name not in known and argument.default is argument.empty:
            raise InputError(
                f"The function of Custom takes {argument.name!r}, which is neither a parameter nor "
                f"a matrix of the problem. After X it may name {', '.join(known) or 'nothing'}."
            )
    return {p.name: known[p.name] for p in further if p.name in known}
