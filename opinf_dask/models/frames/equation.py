"""The small equation for the core, and its solution at many points."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opinf_dask.common.arrays import Array, Flags, Mask
from opinf_dask.models.exact import stack_work
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.projection import sides
from opinf_dask.problems.stacks import Stacks, constant_term
from opinf_dask.solvers.batched import solve_cores, thin_share

#: The share of the frame in which each point is solved again for its estimate.
COARSE = 0.75
_PROBES = 4


def leading(matrices: Stacks, size: int) -> dict[str, Array]:
    """The projected matrices for the first columns of their frame."""
    found, marker = {}, np.empty(0)
    for name, matrix in matrices.items():
        rows, columns = (None if side is None else size for side in sides(name, marker, marker))
        found[name] = matrix[..., :rows, :columns]
    return found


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
        """The operations of `solve` and `coarser` at a point. A few points show their way."""
        assembly = 4.0 * sum(len(m.terms) * m.shape[0] * m.shape[1] for m in self.matrices.values())
        k, discrete = self.size, self.kind.discrete
        usual, thin = point_work(self.kind, k), 3e6 + 600.0 * k**2 + 1.5 * k**3
        if thin < usual:
            posed = self._posed(self.kind.parameters.probes(_PROBES)[:_PROBES], k)
            usual += (thin - usual) * thin_share(*posed, discrete=discrete, accuracy=self.accuracy)
        return assembly + usual

    def _posed(self, table: Array, size: int) -> tuple[dict[str, Array], Array | None]:
        """The matrices as the solvers name them, and an M with Q = MᵀM if one is known."""
        matrices = leading(self.kind.matrices_at(table, self.matrices), size)
        if self.mirrored and self.kind.discrete:
            matrices |= {"A": matrices.get("E", np.eye(size)), "E": matrices["A"]}
        elif self.mirrored:
            matrices["A"] = -matrices["A"]
        # Every matrix may be constant, and the solver counts the points by their stacks.
        matrices["A"] = np.broadcast_to(matrices["A"], (len(table), size, size))
        given = {name: matrices[name] for name in "AEBRSG" if name in matrices}
        factor = None if "W" in matrices else matrices.get("M")
        return given | {"Q": constant_term(matrices)}, factor

    def solve(self, table: Array, size: int | None = None) -> tuple[Array, Flags]:
        """The cores in the frame, or in its first columns, and the batched solver's status."""
        size = size or self.size
        if not len(table):
            return np.empty((0, size, size)), np.empty(0, np.uint8)
        Y, status = solve_cores(
            *self._posed(table, size),
            discrete=self.kind.discrete,
            stable=self.kind.gramian,
            accuracy=self.accuracy,
        )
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
                found[points[status == 0], :size, :size] = own[status == 0]
                points = points[status > 0]
        return found


def point_work(problem: Problem, size: int) -> float:
    """The operations of both solves at a point, in a frame of this size."""
    # Neither takes the error estimate that `stack_work` counts.
    return 2 / 3 * (stack_work(problem, size) + stack_work(problem, int(COARSE * size)))
