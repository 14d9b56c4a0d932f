"""The residual of the full equation at a cost free of n: exactly, or from a sketch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array, slices
from opinf_dask.outputs.evaluators import lengths
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.stacks import constant_term, times

#: A residual of rank two is then measured to about a fifth, and one of higher rank better.
SKETCH = 32
# The residuals of a group of points hold this many numbers (8 MB).
_NUMBERS = 2**20
# From this many entries in a structure's frame, the basis of its residual would take a gigabyte.
_LARGE_STRUCTURE = 5 * 10**6


def sketched(problem: Problem, U: Array) -> dict[str, Affine]:
    """The equation, tested by a few random vectors. Ratios of its residuals' norms are kept."""
    if problem.n <= SKETCH:
        return problem.project(U, np.eye(problem.n))
    return problem.project(U, np.random.default_rng(0).standard_normal((problem.n, SKETCH)))


@dataclass(frozen=True, eq=False)
class Residual:
    """The equation, tested by a space that spans its residual at every point.

    In continuous time all terms but AᵀXE and its transpose lie in a small part of that space, which
    `matrices` are tested by. `beyond` is A, tested by the rest.
    """

    matrices: dict[str, Affine]
    beyond: Affine | None

    @classmethod
    def of(cls, problem: Problem, U: Array) -> Residual | None:
        """For X = U Y Uᵀ, with any U. A solution over a horizon has none.

        That of a large structure says little of its error, and is only sketched.
        """
        if not problem.algebraic:
            return None
        if problem.is_structure and U.size > _LARGE_STRUCTURE:
            return cls(sketched(problem, U), None)
        test, split = problem.residual_basis(U) or (np.eye(problem.n), problem.n)
        if split == test.shape[1]:
            return cls(problem.project(U, test), None)
        return cls(problem.project(U, test[:, :split]), problem.project(U, test[:, split:])["A"])

    def __call__(self, kind: Problem, table: Array, Y: Array) -> Array:
        """Its norm over that of Q, or of its terms where Q is zero."""
        k, width = self.matrices["A"].shape
        numbers = width**2 + (0 if self.beyond is None else k * self.beyond.shape[1])
        step, found = max(1, _NUMBERS // numbers), np.empty(len(table))
        for part in slices(len(table), step):
            found[part] = self._norms(kind, table[part], Y[part])
        return found

    def _norms(self, kind: Problem, table: Array, Y: Array) -> Array:
        matrices = kind.matrices_at(table, self.matrices)
        parts = kind.summands(matrices, Y)
        norms = lengths(sum(parts[1:], parts[0]))
        if self.beyond is not None:
            rest = times(Y, matrices.get("E")).mT @ self.beyond.stack(kind.parameters, table)
            norms = np.hypot(norms, 2**0.5 * lengths(rest))
        size = np.linalg.norm(constant_term(matrices), axis=(-2, -1))
        if not size.all():
            size = np.where(size > 0, size, sum(map(lengths, parts[1:])))
        return norms / np.where(size == 0, 1.0, size)
