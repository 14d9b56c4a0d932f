"""A nonlinear program over the unit cube of the parameters that are free."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array, Flags, Mask, nonzero
from opinf_dask.common.status import OUTSIDE
from opinf_dask.errors import InputError
from opinf_dask.models.interface import Answers, OnlineSolver, OutputFunctional
from opinf_dask.models.model import Model
from opinf_dask.outputs.kinds import Norm
from opinf_dask.outputs.poles import StabilityMargin
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.syntax import normalize_name
from opinf_dask.statistics.optimization.constraints import Constraint


@dataclass(frozen=True, eq=False)
class Box:
    """The `free` parameters, which fill the `columns` of a `row` that holds the fixed ones."""

    free: Parameters
    columns: Mask
    row: Array

    @classmethod
    def of(cls, domain: Parameters, fixed: object, trained: bool) -> Box:
        """Check the values that a user has `fixed`. A `trained` model holds only in its ranges."""
        if not isinstance(fixed := {} if fixed is None else fixed, Mapping):
            raise InputError("fixed must map parameters to their values, as in {'mu': 0.5}.")
        symbols = [normalize_name(name) for name in fixed]
        domain.require(symbols, "fixed")
        columns, row = ~np.isin(domain.symbols, symbols), np.zeros(len(domain))
        held = domain.only(symbol for symbol in domain.symbols if symbol in symbols)
        row[~columns] = held.row(fixed)
        for (name, own), value in zip(held.items(), row[~columns], strict=True):
            if trained and not (
                own.low is None or own.high is None or own.low <= value <= own.high
            ):
                raise InputError(
                    f"{name} is fixed at {value:g}, but the model covers only "
                    f"[{own.low:g}, {own.high:g}]. Train it on a wider range."
                )
        if not columns.any():
            raise InputError("No parameter is free, so there is nothing to search. Use sweep.")
        return cls(domain.only(s for s in domain.symbols if s not in symbols), columns, row)

    def table(self, unit: Array) -> Array:
        """The points, with all parameters, at these places in the unit cube."""
        table = np.tile(self.row, (len(unit), 1))
        table[:, self.columns] = self.free.from_unit(unit)
        return table

    def slopes(self, gradients: Array, row: Array) -> Array:
        """Gradients in the parameters at a point, as those in the unit cube. NaN becomes 0."""
        (low, high), own = self.free.bounds, row[self.columns]
        logarithmic = [parameter.scale == "log" for parameter in self.free.values()]
        stretch = np.where(logarithmic, own * np.log(high / low), high - low)
        return np.nan_to_num(gradients[..., self.columns] * stretch, posinf=0.0, neginf=0.0)


@dataclass(frozen=True, eq=False)
class Program:
    """Minimize `sign` times an output over a box, under some constraints."""

    solver: OnlineSolver
    functional: OutputFunctional
    sign: int
    box: Box
    constraints: Sequence[Constraint]

    def answer(self, unit: Array) -> Answers:
        """Solve at some places in the unit cube."""
        return self.solver.answer(self.box.table(unit))

    def costs(self, values: Array, status: Flags) -> Array:
        """Infinite where the model has no value, or was not trained."""
        return np.where(np.isfinite(values) & (status & OUTSIDE == 0), self.sign * values, np.inf)

    def slacks(self, answers: Answers) -> Array:
        """Those of all constraints, a point a row."""
        own = [c.slacks(c.values(self.solver, answers)) for c in self.constraints]
        return np.hstack([np.empty((len(answers.table), 0)), *own])

    @property
    def equalities(self) -> Mask:
        """Which of the `slacks` must be zero."""
        return np.concatenate([np.empty(0, bool), *(c.equalities for c in self.constraints)])

    def violations(self, answers: Answers) -> Array:
        """By how much each point misses the limits, relative to them. NaN if that is not known."""
        slacks = self.slacks(answers)
        limits = np.concatenate([np.empty(0), *(c.limits for c in self.constraints)])
        missed = np.where(self.equalities, np.abs(slacks), np.maximum(-slacks, 0))
        return (missed / nonzero(np.abs(limits))).sum(axis=1)


def barriers(model: Model) -> list[tuple[int, OutputFunctional]]:
    """Signs s and outputs f for which Σ s log |f| grows without bound toward the stability border.

    ‖X‖ does so for every equation, unless the mode that goes unstable is not excited. The margin
    of stability sees that mode too, but needs the poles.
    """
    found = [(1, model.functional(Norm()))]
    with suppress(InputError):
        found.append((-1, model.functional(StabilityMargin())))
    return found
