"""The widest frame of a structure's snapshots, to which everything of size n is reduced once.

Training tries a few dozen frames: of several widths, and of each fold of the snapshots. All lie in
the widest one, diag(Φ, Φ), so they are projected and tested in its coordinates.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import EPS, Array, nonzero
from opinf_dask.models.frames.residuals import SKETCH, sketched
from opinf_dask.models.frames.samples import Samples, principal
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.problem import Problem
from opinf_dask.solvers.structures import paired
from opinf_dask.solvers.tall import orthonormalized, triangle
from opinf_dask.storage.tall import derived, loaded, near

# The effect of rounding is measured in this many leading columns, which hold the slow modes.
_SLOW_MODES = 24
# With this many, the effect on `cantilever` is the error that its exact solves report.
_ROUNDINGS = 10


@dataclass(frozen=True, eq=False)
class Envelope:
    """Φ is the POD of some halves of the snapshots' directions, down to their cut.

    Attributes
    ----------
    problem
        The balanced problem.
    used
        Those halves: 0 for the upper one, and 1 for the lower.
    basis
        Φ. Nothing else here has size n.
    directions
        The snapshots' wide frame, in the coordinates of diag(Φ, Φ).
    matrices, sketch, stretch
        Those of a `FrameSolver` on diag(Φ, Φ).
    rounding
        The relative change in X if each entry of A is off by a few roundings. A stiffness matrix
        cancels in the slow modes, so this can be far more than any fold shows.
    """

    problem: Problem
    used: tuple[int, ...]
    basis: Array
    directions: Array
    matrices: dict[str, Affine]
    sketch: dict[str, Affine]
    stretch: Array | None
    rounding: float

    @classmethod
    def of(cls, problem: Problem, samples: Samples, used: tuple[int, ...]) -> Envelope:
        """That of these samples of a balanced problem."""
        basis = derived(samples.frame, _basis, samples, used)
        return cls(problem, used, basis, *near(basis, _reduced, problem, samples, basis))

    def frame(self, size: int) -> Array:
        """The frame of all snapshots, with up to `size` columns."""
        return derived(self.basis, _leading, self.basis, max(1, size // 2))

    def coordinates(self, U: Array) -> Array:
        """Those of a `frame`."""
        return np.kron(near(U, _inside, self.basis, U), np.eye(2))

    def halves(self, mixing: Array) -> Array:
        """In Φ: the used halves of the wide frame times `mixing`, side by side."""
        return np.hstack([self.directions[first::2] @ mixing for first in self.used])

    def chosen(self, mixing: Array, cut: float, size: int) -> Array:
        """The coordinates of the frame of some weighted directions, with up to `size` columns."""
        return np.kron(principal(self.halves(mixing), cut)[0][:, : max(1, size // 2)], np.eye(2))

    def reduced(self, C: Array) -> tuple[dict[str, Affine], dict[str, Affine], Array | None]:
        """The matrices, the sketch and the stretch of the frame with the coordinates C."""

        def projected(given: dict[str, Affine], test: Array) -> dict[str, Affine]:
            transform = self.problem.transform
            return {k: m.map(partial(transform(k).project, C, test)) for k, m in given.items()}

        stretch = None if self.stretch is None else triangle([self.stretch @ C])
        tests = np.eye(min(self.problem.n, SKETCH))
        return projected(self.matrices, C), projected(self.sketch, tests), stretch


def _basis(samples: Samples, used: tuple[int, ...]) -> Array:
    both = np.vsplit(loaded(samples.frame), 2)
    halves, weights = np.hstack([both[i] for i in used]), np.tile(samples.weights, len(used))
    _, values, right = np.linalg.svd(triangle([halves]) * weights, full_matrices=False)
    kept = max(1, np.count_nonzero(values > samples.cut))
    return orthonormalized(halves @ (weights[:, None] * right[:kept].T / values[:kept]))


def _reduced(
    problem: Problem, samples: Samples, basis: Array
) -> tuple[Array, dict[str, Affine], dict[str, Affine], Array | None, float]:
    basis, stretch = loaded(basis), None
    # The rows of the two halves alternate, as the columns of `paired` do.
    directions = np.stack([basis.T @ half for half in np.vsplit(loaded(samples.frame), 2)], axis=1)
    if samples.scales is not None:
        first, second = (triangle([d[:, None] * basis]) for d in np.split(samples.scales, 2))
        stretch = np.kron(first, np.diag([1, 0])) + np.kron(second, np.diag([0, 1]))
    U = paired(basis)
    reduced = problem.project(U), sketched(problem, U), stretch
    rounding = _rounding(problem, samples.table[0], U[:, :_SLOW_MODES])
    return directions.reshape(U.shape[1], -1), *reduced, rounding


def _rounding(problem: Problem, row: Array, U: Array) -> float:
    small, A = problem.project_at(row, U), problem.at("A", row, sparse.csr_array)
    both = small["A"] + np.multiply.outer([0, _ROUNDINGS * EPS], U.T @ (abs(A) @ U))
    X, moved = problem.solve_stack(small | {"A": both}, error=False).X
    return float(np.nan_to_num(np.linalg.norm(moved - X) / nonzero(np.linalg.norm(X))))


def _leading(basis: Array, count: int) -> Array:
    return paired(loaded(basis)[:, :count])


def _inside(basis: Array, U: Array) -> Array:
    return loaded(basis).T @ np.ascontiguousarray(loaded(U)[: len(basis), 0::2])
