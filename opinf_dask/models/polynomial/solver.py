"""The emulator at any points: by a polynomial where one is validated, and else by the source."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from opinf_dask.common.arrays import Array, Indices, Mask
from opinf_dask.models.checked import FunctionCheck
from opinf_dask.models.gradients import gradient
from opinf_dask.models.interface import Answers, OnlineSolver, OutputFunctional
from opinf_dask.models.polynomial.pieces import Piece, Tree, locate
from opinf_dask.models.polynomial.source import Source, from_rows, is_complex, width
from opinf_dask.parameters.parameters import Parameters

# A piece is evaluated at as many points at once as give this many values, which stay in the cache.
_CACHED_NUMBERS = 2**16


@dataclass(frozen=True, eq=False)
class PolynomialAnswers(Answers):
    """x holds the emulated outputs. The `deferred` points were answered by the source."""

    errors: Array
    estimates: Array
    deferred: Mask
    solver: PolynomialSolver

    def estimate(self) -> Array:
        return self.estimates

    def residual(self) -> Array:
        return np.full(len(self.table), np.nan)


@dataclass(frozen=True, eq=False)
class PolynomialSolver(OnlineSolver):
    """The `pieces` at the leaves of a `tree`. They leave `deferred_share` of the ranges out."""

    source: Source
    tree: Tree
    pieces: Sequence[Piece]
    deferred_share: float
    #: Where it fails, a function has a feature that samples miss, and the source answers.
    check: FunctionCheck | None = None

    @property
    def parameters(self) -> Parameters:
        return self.source.solver.parameters

    @property
    def cost(self) -> int:
        own = 4 * (sum(map(width, self.source.functionals)) + len(self.parameters))
        return own + int(self.deferred_share * self.source.cost)

    @property
    def work(self) -> float:
        own = max(piece.polynomial.series.work for piece in self.pieces)
        return own + self.deferred_share * self.source.solver.work

    @property
    def knows_residual(self) -> bool:
        return False

    def for_points(self, count: int) -> PolynomialSolver:
        source = replace(self.source, solver=self.source.solver.for_points(count))
        return replace(self, source=source, check=self.check and self.check.for_points(count))

    def _located(self, table: Array) -> Iterator[tuple[Piece, Indices, Array]]:
        """Each piece that holds some of the points, their rows, and their unit coordinates."""
        table = np.asfortranarray(table)
        with np.errstate(all="ignore"):
            unit = np.ascontiguousarray(self.parameters.to_unit(table).T)
        inside = ~self.outside(table)
        for column, parameter in zip(table.T, self.parameters.values(), strict=True):
            if parameter.cases:
                inside &= np.isin(column, parameter.levels)
        for index, rows in locate(self.tree, unit, np.flatnonzero(inside)):
            yield self.pieces[index], rows, unit.take(rows, axis=1)

    def answer(self, table: Array) -> PolynomialAnswers:
        values, errors, estimates, status = found = self.source.empty(len(table))
        deferred, step = np.ones(len(table), bool), max(64, _CACHED_NUMBERS // len(values))
        for piece, rows, unit in self._located(table):
            for start in range(0, len(rows), step):
                some = slice(start, start + step)
                part = some if len(rows) == len(table) else rows[some]
                values[:, part], errors[:, part], within = piece(unit[:, some])
                estimates[part], deferred[part] = piece.estimate, ~within
        if self.check is not None:
            deferred[self.check.failing(table, ~deferred, self.work)] = True
        if len(rows := np.flatnonzero(deferred)):
            for whole, solved in zip(found, self.source(table[rows]), strict=True):
                whole[..., rows] = solved
        return PolynomialAnswers(table, values.T, status, errors.T, estimates, deferred, self)

    def slopes(self, table: Array) -> Array:
        """The polynomials' derivatives in the user's units, by entry, parameter and point."""
        low, high = self.parameters.bounds
        slopes = np.full((sum(map(width, self.source.functionals)), *table.T.shape), np.nan)
        for piece, rows, unit in self._located(table):
            slopes[..., rows] = piece.polynomial.gradient(unit).swapaxes(0, 1)
        for i, parameter in enumerate(self.parameters.values()):
            if parameter.cases:
                slopes[:, i] = np.nan
            elif parameter.scale == "log":
                slopes[:, i] /= table[:, i] * np.log(high[i] / low[i])
            else:
                slopes[:, i] /= high[i] - low[i]
        return slopes


@dataclass(frozen=True, eq=False)
class EmulatedFunctional(OutputFunctional):
    """An output that the polynomials hold: some `columns` of x. `functional` is the source's."""

    functional: OutputFunctional
    columns: slice

    @property
    def cost(self) -> int:
        return width(self)

    @property
    def differenced(self) -> tuple[str, ...]:
        return tuple(f"{part} at deferred points" for part in self.functional.differenced)

    def values(self, answers: Answers) -> Array:
        return from_rows(self, answers.x.T[self.columns])

    def assess(self, answers: Answers) -> tuple[Array, Array]:
        assert isinstance(answers, PolynomialAnswers)
        errors = from_rows(self, answers.errors.T[self.columns])
        return self.values(answers), np.abs(errors) if is_complex(self) else errors

    def derivative(self, answers: Answers, parameters: Parameters) -> Array:
        assert isinstance(answers, PolynomialAnswers)
        solver, table = answers.solver, answers.table
        slopes = answers.memo.get("slopes", lambda: solver.slopes(table))
        slopes, source = from_rows(self, slopes[self.columns].copy()), solver.source
        deferred = np.flatnonzero(answers.deferred)
        for start in range(0, len(deferred), source.block):
            rows = deferred[start : start + source.block]
            solved = source.solver.answer(table[rows])
            own = gradient(source.solver, self.functional, solved, self.functional.values(solved))
            slopes[:, rows] = np.moveaxis(own, -1, 0)
        return slopes


@dataclass(frozen=True, eq=False)
class DeferredFunctional(OutputFunctional):
    """Any other output, which the `solver` and the `functional` of the source give everywhere."""

    solver: OnlineSolver
    functional: OutputFunctional

    @property
    def cost(self) -> int:
        return max(self.solver.cost, self.functional.cost)

    def _solved(self, answers: Answers) -> Answers:
        return answers.memo.get("source", lambda: self.solver.answer(answers.table))

    def values(self, answers: Answers) -> Array:
        return self.functional.values(self._solved(answers))

    def assess(self, answers: Answers) -> tuple[Array, Array]:
        return self.functional.assess(self._solved(answers))

    def derivative(self, answers: Answers, parameters: Parameters) -> Array | None:
        return self.functional.derivative(self._solved(answers), parameters)

    @property
    def differenced(self) -> tuple[str, ...]:
        return self.functional.differenced
