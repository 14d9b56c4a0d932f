"""The small equation for the core, and its solution at many points."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from opinf_dask.common.arrays import Array, Flags, Mask
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.problem import Problem

#: The share of the frame in which each point is solved again for its estimate. Empirical.
COARSE = 0.75
# The trial points of `Equation.work`.
_PROBES = 4


@dataclass(frozen=True, eq=False)
class Equation:
    """Projected matrices, of which leading blocks that are a multiple of `step` are valid too.

    Attributes
    ----------
    kind
        A problem of size one with the same coefficients. It assembles the stacks. It is a
        Gramian's if the pencil must be stable.
    mirrored
        Whether every pole is unstable instead, so that the equation is solved backward in time.
    accuracy
        The relative error that the frame's snapshots have anyway.
    """

    kind: Problem
    matrices: dict[str, Affine]
    mirrored: bool
    step: int
    accuracy: float

    @property
    def size(self) -> int:
        """That of the core."""
        return self.matrices["A"].shape[0]

    @property
    def coarse(self) -> int:
        """The size of the coarser solution."""
        return int(COARSE * self.size) // self.step * self.step

    @cached_property
    def work(self) -> float:
        """The operations of `solve` and `coarser` at a point."""
        assembly = 4.0 * sum(len(m.terms) * m.shape[0] * m.shape[1] for m in self.matrices.values())
        sample, kind = (
            self._posed(self.kind.parameters.probes(_PROBES)[:_PROBES], self.size),
            self.kind,
        )
        own = kind.core_work(self.size, sample, self.accuracy)
        # Where the finer equation goes by a faster way, so does the coarser one.
        return assembly + own * point_work(kind, self.size) / kind.core_work(self.size)

    @cached_property
    def _coarse_matrices(self) -> dict[str, Affine]:
        def block(name: str, matrix: Array) -> Array:
            return self.kind.leading({name: matrix}, self.coarse)[name].copy()

        return {name: own.map(partial(block, name)) for name, own in self.matrices.items()}

    def _posed(self, table: Array, size: int) -> dict[str, Array]:
        """The matrices at some points, for the first `size` columns of the frame."""
        if size == self.coarse:
            matrices = self.kind.matrices_at(table, self._coarse_matrices)
        else:
            matrices = self.kind.leading(self.kind.matrices_at(table, self.matrices), size)
        matrices = self.kind.reversed(matrices) if self.mirrored else matrices
        # Every matrix may be constant, and the solver counts the points by their stacks.
        return matrices | {"A": np.broadcast_to(matrices["A"], (len(table), size, size))}

    def solve(self, table: Array, size: int | None = None) -> tuple[Array, Flags]:
        """The cores in the frame, or in its first columns, and the batched solver's status."""
        size = size or self.size
        if not len(table):
            return np.empty((0, size, size)), np.empty(0, np.uint8)
        Y, status = self.kind.solve_cores(self._posed(table, size), self.accuracy)
        return -Y if self.mirrored else Y, status

    def fails_coarser(self, table: Array) -> Mask:
        """At which points the coarser equation has no solution."""
        return self.solve(table, self.coarse)[1] > 0 if self.coarse else np.zeros(len(table), bool)

    def coarser(self, table: Array, Y: Array) -> Array:
        """The cores in a leading part of the frame, padded.

        Where the usual part has none, wider ones are tried, and then zero stands in. A part of Y
        would not do: it does not show how strongly the equation reacts, which is then the most.
        """
        found, missing = np.zeros(Y.shape), np.isnan(Y[:, 0, 0])
        found[missing], points = np.nan, np.flatnonzero(~missing)
        wider = (self.coarse + self.size) // 2 // self.step * self.step
        for size in dict.fromkeys([self.coarse, wider, self.size - self.step]):
            if size > 0 and len(points):
                own, status = self.solve(table[points], size)
                solved = status == 0
                found[points[solved], :size, :size] = own if solved.all() else own[solved]
                points = points[status > 0]
        return found


def point_work(problem: Problem, size: int) -> float:
    """The operations of both solves at a point, in a frame of this size."""
    return problem.core_work(size) + problem.core_work(int(COARSE * size))
