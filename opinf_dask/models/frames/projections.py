"""The ways to project an equation on a frame. Only some keep a given system stable.

``"balanced"``
    Galerkin in the balanced states. It is stable if A + Aᵀ and E are definite in those.
``"given"``
    Galerkin in the user's states, where balancing may have hidden that property.
``"standard"``
    Galerkin for E⁻¹A, by the test basis E⁻¹U. On the leading eigenvectors of one Gramian that is
    stable whatever E is, since the leading block of the Gramian solves the projected equation.
``"paired"``
    Galerkin for a second-order system, with one frame for its positions and its velocities. The
    result is a second-order system again, with definite mass, damping and stiffness.
``"split"``
    Galerkin in the user's states, on a frame that suits terms which vary over decades.
``"energy"``
    In the inner product of a Lyapunov solution at a central point. It is stable near that point
    (Serre, Lafon, Gloerfelt and Bailly, Journal of Computational Physics, 2012).

`two_sided` adds one that needs dual solutions. All are nested: the leading columns of a frame
give the leading blocks of its matrices.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import SuperLU

from opinf_dask.common.arrays import Array, Indices
from opinf_dask.common.memo import Memo
from opinf_dask.errors import SolverError
from opinf_dask.models.frames.envelope import Envelope
from opinf_dask.models.frames.samples import Samples, principal
from opinf_dask.models.frames.splitting import Splitting
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.problem import Problem
from opinf_dask.solvers.superlu import splu
from opinf_dask.storage.tall import near

#: In the order in which they are tried, which is that of their cost.
KINDS = ("balanced", "given", "standard", "paired", "energy", "split")
# The energy takes a dense solve, which at this size costs as much as a hundred low-rank ones.
_LARGEST_DENSE = 1200


@dataclass(frozen=True, eq=False)
class Projection:
    """One `kind` of projection. The energy is that at the point `centre`."""

    problem: Problem
    kind: str
    centre: Array
    memo: Memo = field(default_factory=Memo, init=False)  # so that a copy starts without it

    @property
    def step(self) -> int:
        """The size of a frame is a multiple of this."""
        return 2 if self.kind == "paired" else 1

    @property
    def in_wide_frame(self) -> bool:
        """Whether its frames lie in the span of the snapshots."""
        return self.kind not in ("paired", "split")

    @property
    def applies(self) -> bool:
        """Whether the problem has this kind, as one that differs from "balanced"."""
        match self.kind:
            case "given":
                return self.problem.scales is not None
            case "standard":
                return "E" in self.problem.matrices and self._mass() is not None
            case "paired":
                return self.pairs is not None
            case "energy":
                return self.energy is not None
            case "split":
                return self.splitting is not None
        return True

    def envelope(self, samples: Samples) -> Envelope | None:
        """A frame that holds all of its own, if it takes them from one."""
        return None

    def _mass(self) -> SuperLU | None:
        """The factors of the balanced E at the centre, or None if it is singular."""

        def factors() -> SuperLU | None:
            try:
                return splu(self.problem.balanced.at("E", self.centre, sparse.csc_array), "COLAMD")
            except RuntimeError:
                return None

        return self.memo.get("mass", factors)

    @cached_property
    def pairs(self) -> tuple[Indices, Indices] | None:
        """Two halves of the states, where the rate of each in one is a state in the other."""
        n = self.problem.n
        sizes = [abs(sparse.csr_array(m)) for _, m in self.problem.matrices["A"].terms]
        pattern = sum(sizes, sparse.csr_array((n, n)))
        for rows in map(sparse.csr_array, (pattern, pattern.T)):
            first = np.flatnonzero(np.diff(rows.indptr) == 1)
            second = rows.indices[rows.indptr[first]]
            if 2 * len(first) == n == len(np.union1d(first, second)):
                return first, second
        return None

    @cached_property
    def splitting(self) -> Splitting | None:
        """How to take directions apart by the terms of A."""
        return Splitting.of(self.problem)

    def size_for(self, samples: Samples, error: float) -> int:
        """About the fewest columns with which every sample is within this relative error."""
        size = samples.size_for(error)
        if self.kind != "split" or (splitting := self.splitting) is None:
            return size
        frame, mixing = samples.frame, np.diag(samples.weights)[:, : 2 * size]
        found = near(frame, splitting.weights, frame, mixing)
        return max(size, int(np.count_nonzero(found > error / 2)))

    @cached_property
    def energy(self) -> Array | None:
        """PEᵀ, where P solves the transposed Lyapunov equation with Q = I."""
        problem = self.problem.balanced
        if problem.n > _LARGEST_DENSE:
            return None
        A, E = (problem.at(name, self.centre) for name in "AE")
        try:
            P = problem.region.gramian(A.T, np.eye(problem.n), None if E is None else E.T)
        except SolverError:
            return None
        return (P if E is None else P @ E.T) / np.linalg.norm(P)

    def frame(self, samples: Samples, directions: Array, weights: Array, size: int) -> Array:
        """Up to `size` orthonormal columns, from directions in the coordinates of the samples."""
        if self.kind == "split" and self.splitting is not None:
            mixing = (directions * weights)[:, : size + size // 2]
            return self.splitting.frame(samples.frame, mixing, size, samples.cut)
        if self.kind != "paired":
            return samples.frame @ directions[:, :size]
        assert self.pairs is not None
        scales = np.ones(self.problem.n) if samples.scales is None else samples.scales
        # Both halves in the units halfway between their own.
        ratio = np.sqrt(scales[self.pairs[0]] / scales[self.pairs[1]])
        ratio = (ratio / np.exp(np.log(ratio).mean()))[:, None]
        columns = samples.frame @ (directions * weights)[:, : 2 * size]
        Q, R = np.linalg.qr(
            np.hstack([columns[self.pairs[0]] * ratio, columns[self.pairs[1]] / ratio])
        )
        V = Q @ principal(R, samples.cut)[0][:, : max(size // 2, 1)]
        U = np.zeros((self.problem.n, 2 * V.shape[1]))
        U[self.pairs[0], 0::2] = np.linalg.qr(V / ratio).Q
        U[self.pairs[1], 1::2] = np.linalg.qr(V * ratio).Q
        return U

    def matrices(self, U: Array) -> dict[str, Affine]:
        """Those of the equation for the core in a frame of the balanced states."""
        problem = self.problem
        if self.kind == "energy":
            assert self.energy is not None
            return problem.balanced.project(U, np.linalg.qr(self.energy @ U).Q)
        if self.kind == "standard" and (mass := self._mass()) is not None:
            return problem.balanced.project(U, mass.solve(U))
        if self.kind == "balanced" or problem.scales is None:
            return problem.balanced.project(U)
        U = problem.scales[:, None] * U
        return problem.project(U, np.linalg.qr(U).Q)
