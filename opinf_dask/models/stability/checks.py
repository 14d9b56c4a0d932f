"""The stability check of every reduced model.

A reduced equation has a solution also where the system is unstable, and a Riccati equation has
roots that do not stabilize. A check costs far more than the answer. So unless training met such a
point in the ranges, only suspect points are checked: those outside the ranges, those where the
online solver had trouble, and those where a Gramian has a negative trace.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from opinf_dask.common.arrays import Array, Flags, Mask, slices
from opinf_dask.outputs.evaluators import WholeMatrix, lengths
from opinf_dask.outputs.poles import Pencil
from opinf_dask.problems.problem import Problem

#: Up to this size a check takes about a millisecond, so the problem itself is checked.
LARGEST_UNPROJECTED = 64
#: How many leading directions of the solutions a projection starts from. Empirical.
DIRECTIONS = 24
# The entries of one stack of matrices: 4 MB.
_STACK_ENTRIES = 2**19
# A wrong root may have a large error estimate too, so no estimate excuses more than this.
_EXCUSABLE = 0.01


def _stacks(count: int, size: int) -> list[slice]:
    step = max(1, _STACK_ENTRIES // size**2)
    return slices(count, step)


def leading_directions(matrices: Iterable[tuple[Array, Array | None]]) -> Array:
    """The `DIRECTIONS` in which some matrices V Y Vᵀ are largest, by a randomized range finder."""
    blocks, width = [], DIRECTIONS + 8
    for Y, V in matrices:
        test = np.random.default_rng(0).standard_normal((len(Y), width))
        block = Y @ test / (np.linalg.norm(Y) or 1.0)
        blocks.append(block if V is None else V @ block)
    # At a million states, the copies that a plain SVD makes would take gigabytes. So the blocks
    # move one by one into an array that is factored in place.
    Q = np.empty((len(blocks[0]), len(blocks) * width), order="F")
    for columns in slices(Q.shape[1], width):
        Q[:, columns] = blocks.pop(0)
    Q, R = scipy.linalg.qr(Q, overwrite_a=True, mode="economic")
    return Q @ np.linalg.svd(R, full_matrices=False)[0][:, :DIRECTIONS]


def monitored(problem: Problem, frame: Array | None) -> Problem:
    """The problem whose stability stands for that of `problem`: its projection on `frame`."""
    return problem if frame is None else problem.balanced.deflated.projected(frame)


@dataclass(frozen=True, eq=False)
class StabilityCheck(ABC):
    """Rejects answers. It looks at all points if `everywhere`, and else at suspect ones."""

    everywhere: bool

    @property
    @abstractmethod
    def size(self) -> int:
        """The size of the eigenproblem that a check takes."""

    @property
    def work(self) -> float:
        """The operations that it adds to a point in the ranges: 25 n³, as for a Schur form.

        A larger problem than 256 states is sparse, and costs no more.
        """
        return 25.0 * min(self.size, 256) ** 3 * self.everywhere

    @abstractmethod
    def fails(self, table: Array, x: Array) -> Mask:
        """The check itself, for the coordinates x at the points of a table."""

    def rejects(self, table: Array, x: Array, suspect: Flags | Mask | None) -> Mask:
        """Which points fail. With None, all are suspect."""
        if self.everywhere or suspect is None:
            return self.fails(table, x)
        if (found := suspect > 0).any():
            found[found] = self.fails(table[found], x[found])
        return found


@dataclass(frozen=True, eq=False)
class PoleCheck(StabilityCheck):
    """`Problem.unstable`, the exact solvers' verdict. A `solution` must stabilize the loop too."""

    problem: Problem
    solution: WholeMatrix | None = None

    @property
    def size(self) -> int:
        return self.problem.n

    def fails(self, table: Array, x: Array) -> Mask:
        problem, found = self.problem, self.problem.unstable(table)
        if self.solution is None:
            return found
        poles = Pencil({}, problem, self.solution)
        for part in _stacks(len(table), problem.n):
            found[part] |= problem.region.margins(poles.raw(x[part], table[part])[:, 0]) <= 0
        return found


@dataclass(frozen=True, eq=False)
class DefinitenessCheck(StabilityCheck):
    """X must be semidefinite, as all snapshots were, to within `slack` of its norm.

    For a stabilizable and detectable system, only the stabilizing root of a Riccati equation is
    (Lancaster and Rodman, Algebraic Riccati Equations, 1995). `cores` holds the modes in their
    leading directions, with the snapshots' sign.
    """

    cores: Array
    slack: float

    @property
    def size(self) -> int:
        return self.cores.shape[-1]

    def fails(self, table: Array, x: Array) -> Mask:
        return self.beyond(x, 0.0)

    def beyond(self, x: Array, error: Array | float) -> Mask:
        """Where X is further from semidefinite than a small relative error can explain."""
        found, x = np.zeros(len(x), bool), np.nan_to_num(x)
        shifts = np.maximum(self.slack, np.fmin(3 * error, _EXCUSABLE)) * lengths(x) + 1e-300
        for part in _stacks(len(x), self.size):
            shifted = np.tensordot(x[part], self.cores[: x.shape[1]], 1)
            shifted.reshape(len(shifted), -1)[:, :: self.size + 1] += shifts[part, None]
            try:
                np.linalg.cholesky(shifted)  # several times cheaper, and mostly enough
            except np.linalg.LinAlgError:
                found[part] = np.linalg.eigvalsh(shifted)[:, 0] < 0
        return found
