"""The error of a solution that did not come from the batched solvers."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.problems.declaration import DeclaredEquation
from opinf_dask.problems.solution import Solution
from opinf_dask.problems.stacks import constant_term
from opinf_dask.problems.transforms import OPERATOR
from opinf_dask.solvers import batched
from opinf_dask.solvers.dense.kernels import norm
from opinf_dask.solvers.tall import triangle

#: Above this size a dense sweep goes through `Problem.solve_row`, which needs less memory.
LARGEST_BATCHED = 512
#: Up to this size, a solver of the user's choice is checked against the batched one.
LARGEST_CHECKED = 64
#: A relative error bound above this is worth the second solve that `Solution.neighbours` may take.
LOOSE = 1e-5

# The slow modes, which decide the conditioning, are among this many leading directions of X.
_DIRECTIONS = 40
# The error is never taken to be less than this many times the relative residual.
_LEAST_FACTOR = 10.0


def has_own_solver(problem: DeclaredEquation) -> bool:
    """Whether its points must go through the user's solver, the low-rank one or a structure's."""
    return (
        not isinstance(problem.solver, str) or problem.layout == "low-rank" or problem.is_structure
    )


def is_batched(problem: DeclaredEquation) -> bool:
    """Whether the batched solvers are affordable, for a sweep or as the check of another solver."""
    if has_own_solver(problem):
        return problem.n <= LARGEST_CHECKED
    return problem.n <= LARGEST_BATCHED or len(problem.shape) == 3


def relative_error(problem: DeclaredEquation, row: Array, X: Solution) -> float:
    """An estimate of ‖X − X*‖ / ‖X‖. It is infinite where the verdict finds no digit of X*."""
    if not is_batched(problem):
        bound = _by_projection(problem, row, X)
        if bound <= LOOSE or not X.neighbours:
            return bound
        distances = (weight * _distance(X, other) for weight, other in X.neighbours)
        return min(bound, sum(distances) / (X.norm() or 1.0))
    batch = problem.solve_table(row[None])
    assert batch.error is not None
    error = norm(abs(X - batch.X[0]) + batch.error[0])
    return np.inf if batch.cause[0] else error / (norm(X.core) or 1.0)


def _distance(first: Solution, second: Solution) -> float:
    """‖first − second‖ for two solutions of low rank."""
    assert first.frame is not None
    assert second.frame is not None
    R = triangle([np.hstack([first.frame, second.frame])])
    return norm(R @ block_diag(first.core, -second.core) @ R.T)


def cancellation(problem: DeclaredEquation, row: Array) -> float:
    """By what factor the rounding in forming A or E exceeds EPS times the size of a row."""
    operators = (m for name, m in problem.matrices.items() if problem.transform(name) == OPERATOR)
    return max(m.relative_rounding(problem.parameters, row)[1] for m in operators) / EPS


def _by_projection(problem: DeclaredEquation, row: Array, X: Solution) -> float:
    """The residual and rounding, times the norm of the inverse operator, as in `verdict`.

    That norm is the norm of the solution for Q = I, here on the leading directions of X.
    """
    residual = X.residual or 0.0
    inexact = sum(
        m.relative_rounding(problem.parameters, row)[0] for m in problem.matrices.values()
    )
    least = _LEAST_FACTOR * (residual + EPS * problem.n**0.5) + 2 * inexact
    if X.ndim == 3 or not (size := X.norm()):
        return least
    if X.frame is None:
        sample = X.core @ np.random.default_rng(0).standard_normal((problem.n, _DIRECTIONS))
    else:
        sample = X.frame[:, np.argsort(-np.abs(X.core.diagonal()))[:_DIRECTIONS]]
    U = np.linalg.qr(sample).Q
    small = problem.project_at(row, U)
    A, E = problem.pencil(small, (U.T @ (X @ U))[None])
    closed = {"A": A, "Q": np.eye(U.shape[1]), "E": E}
    if (H := batched.solve(closed, discrete=problem.discrete, error=False)).cause[0]:
        return least
    mass = 1.0 if E is None else norm(E)
    terms = norm(A) ** 2 + mass**2 if problem.discrete else 2 * norm(A) * mass
    rounding = (EPS + inexact) * terms
    left = residual * norm(constant_term(small)) / size
    return max(least, float(np.linalg.norm(H.X[0], 2)) * (left + rounding))
