"""The gradient of trace(M X Mᵀ) for a low-rank X, by one low-rank solve of the adjoint equation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import SolverError
from opinf_dask.outputs.base import Output
from opinf_dask.outputs.span import Subject
from opinf_dask.problems.implicit import Implicit
from opinf_dask.problems.linearization import Sensitivity, linearization_of
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.solution import Solution


def thin_adjoint(output: Output, subject: Subject) -> Problem | None:
    """The adjoint equation of an output, if that has a solution of low rank too."""
    problem = subject.problem
    if not (problem and problem.has_adjoint) or linearization_of(problem) is None:
        return None
    if (weight := output._weight(subject)) is None or weight[0] != "M":
        return None
    # Projecting a function needs its terms, which only approximate it.
    if any(isinstance(matrix, Implicit) for matrix in (weight[1], *problem.matrices.values())):
        return None
    adjoint = problem.adjoint(M=weight[1])
    return adjoint if adjoint.layout == "low-rank" or problem.n <= 1000 else None


@dataclass(eq=False)
class AdjointSensitivity(Sensitivity):
    """It knows only the derivative of the one number that the adjoint was solved for."""

    slope: Array

    @classmethod
    def at(
        cls, problem: Problem, adjoint: Problem, row: Array, X: Solution
    ) -> AdjointSensitivity | None:
        """For X = U Y Uᵀ and the adjoint T Z Tᵀ, ⟨Z, ∂F⟩ needs only the equation between U and T.

        None if the adjoint is not found, or if it or X is zero and so has no columns.
        """
        try:
            Z = adjoint.solve_row(row)
        except SolverError:
            return None
        if not (X.parts[0].size and Z.parts[0].size):
            return None
        kind, matrices = linearization_of(problem), problem.project(_basis(X), _basis(Z))
        assert kind is not None
        small = kind(problem, matrices, row[None], X.parts[0].reshape(1, -1))
        return cls(small.paired(Z.parts[0][None]))

    def _tangents(self) -> Array:
        raise NotImplementedError("The tangents of a low-rank solution are not formed.")

    def weighted(self, weights: Array) -> Array:
        return self.slope.copy()


def _basis(X: Solution) -> Array:
    core, frame, scales = X.parts
    frame = np.eye(len(core)) if frame is None else frame
    return frame if scales is None else scales[:, None] * frame
