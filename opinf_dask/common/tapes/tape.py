"""A list of scalar operations on one block of memory, and of calls between them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from opinf_dask.common.arrays import Array, Indices
from opinf_dask.common.tapes import operations as op

#: The addresses of two constants, and of the count of the guards that have failed.
ZERO, ONE, FAILED = range(3)
# So many operations take about as long as the few hundred calls into NumPy that they replace.
_LONGEST = 2**17

#: Each row has a code, and the addresses of the result and of the operands a, b and c.
Rows: TypeAlias = NDArray[np.uint32]
#: It returns something true to decline the point.
Step: TypeAlias = Callable[[], object]


class DeclinedError(Exception):
    """This point is not fit for a recording, but another may be."""


class Tape:
    """Operations are carried out as they are written, so `memory` always has their results."""

    def __init__(self, interpret: Callable[[Rows, Array], None]) -> None:
        self.memory, self._interpret = np.zeros(_LONGEST), interpret
        self.memory[ONE], self._used, self._length = 1.0, FAILED + 1, 0
        self._rows: list[Rows] = []
        self._steps: list[Step] = []

    def reserve(self, shape: tuple[int, ...]) -> tuple[Indices, Array]:
        """New memory: its addresses, and a view of it."""
        start, self._used = self._used, self._used + math.prod(shape)
        view = self.memory[start : self._used].reshape(shape)  # an error if the memory is full
        return np.arange(start, self._used).reshape(shape), view

    def constants(self, values: Array) -> Indices:
        """The addresses of numbers that never change."""
        addresses, nonzero = np.full(values.shape, ZERO), values != 0
        addresses[nonzero], view = self.reserve((int(np.count_nonzero(nonzero)),))
        view[:] = values[nonzero]
        return addresses

    def write(self, code: int, result: Indices | int, *operands: Indices | int) -> None:
        """One operation for each address in `result`. The operands broadcast to those."""
        rows = np.zeros((*np.shape(result), 5), np.uint32)
        for k, column in enumerate([code, result, *operands]):
            rows[..., k] = column
        self._rows.append(rows.reshape(-1, 5))
        self._length += len(self._rows[-1])
        if self._length > _LONGEST:
            raise OverflowError("The tape is too long to pay.")
        self._interpret(self._rows[-1], self.memory)

    def apply(self, code: int, *operands: Indices) -> Indices:
        """An operation on each entry."""
        result = self.reserve(np.broadcast(*operands).shape)[0]
        self.write(code, result, *operands)
        return result

    def contract(self, left: Indices, right: Indices | int) -> Indices:
        """Sums of products along the last axis, without those that have a constant factor 0."""
        a, b = (np.moveaxis(side, -1, 0) for side in np.broadcast_arrays(left, right))
        counted = (a != ZERO) & (b != ZERO)
        total, nonzero = np.full(a.shape[1:], ZERO), counted.any(axis=0)
        total[nonzero] = self.reserve((int(np.count_nonzero(nonzero)),))[0]
        so_far = np.where(counted.cumsum(axis=0) > 1, total, ZERO)
        result = np.broadcast_to(total, a.shape)
        self.write(op.ADD_PRODUCT, *(own[counted] for own in (result, a, b, so_far)))
        return total

    def guard(self, address: int) -> bool:
        """Whether a number is true. A replay in which it differs in that is declined."""
        truth = bool(self.memory[address])
        self.write(op.GUARD, FAILED, address, ONE if truth else ZERO, FAILED)
        return truth

    def call(self, step: Step) -> None:
        """A step outside the interpreter, which works on views of the memory."""
        if step():
            raise DeclinedError
        self._steps = [*self.steps(), step]
        self._rows = []

    def steps(self) -> list[Step]:
        """All that is written."""
        if not self._rows:
            return self._steps
        return [*self._steps, partial(self._interpret, np.vstack(self._rows), self.memory)]
