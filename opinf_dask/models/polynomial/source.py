"""Evaluating outputs of the model that an emulator stands in for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opinf_dask.common.arrays import Array, Flags
from opinf_dask.models.interface import OnlineSolver, OutputFunctional

# The source solves at once as many points as hold this many numbers, as a block of a sweep does.
_BLOCK_NUMBERS = 2**22


class Evaluated(NamedTuple):
    """Outputs at some points, with an entry a row and a point a column, and X's error estimate."""

    values: Array
    errors: Array
    estimate: Array
    status: Flags


def is_complex(functional: OutputFunctional) -> bool:
    """Whether each of its entries takes two rows: the real and the imaginary part."""
    return np.dtype(functional.dtype).kind == "c"


def width(functional: OutputFunctional) -> int:
    """The number of its rows."""
    return math.prod(functional.shape) * (1 + is_complex(functional))


def _to_rows(functional: OutputFunctional, values: Array, errors: Array) -> tuple[Array, Array]:
    values, errors = (a.reshape(len(a), -1).T for a in (values, errors))
    if is_complex(functional):
        return np.vstack([values.real, values.imag]), np.vstack([errors, errors]) / math.sqrt(2)
    return values, errors


def from_rows(functional: OutputFunctional, rows: Array) -> Array:
    """An output from its rows, with its own axes last. Errors are the modulus of the result."""
    if is_complex(functional):
        real, imaginary = np.split(rows, 2)
        rows = real + 1j * imaginary
    return rows.transpose(*range(1, rows.ndim), 0).reshape((*rows.shape[1:], *functional.shape))


@dataclass(frozen=True, eq=False)
class Source:
    """A model's solver and some of its outputs. It takes any number of points."""

    solver: OnlineSolver
    functionals: Sequence[OutputFunctional]

    @property
    def cost(self) -> int:
        """As `OnlineSolver.cost`."""
        return max([self.solver.cost, *(functional.cost for functional in self.functionals)])

    @property
    def block(self) -> int:
        """The number of points that are solved at once."""
        return max(1, _BLOCK_NUMBERS // self.cost)

    def rows(self, index: int) -> slice:
        """The rows of one output."""
        start = sum(map(width, self.functionals[:index]))
        return slice(start, start + width(self.functionals[index]))

    def empty(self, points: int) -> Evaluated:
        """Room for the results at some points, whose status is 0."""
        values, errors = np.empty((2, points, sum(map(width, self.functionals)))).mT
        return Evaluated(values, errors, np.empty(points), np.zeros(points, np.uint8))

    def __call__(self, table: Array) -> Evaluated:
        found = self.empty(len(table))
        for start in range(0, len(table), self.block):
            part = slice(start, start + self.block)
            answers = self.solver.answer(table[part])
            with np.errstate(all="ignore"):
                for index, functional in enumerate(self.functionals):
                    place = self.rows(index), part
                    assessed = _to_rows(functional, *functional.assess(answers))
                    found.values[place], found.errors[place] = assessed
                found.estimate[part], found.status[part] = answers.estimate(), answers.status
        return found
