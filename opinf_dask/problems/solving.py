"""Solving a problem at one point: the choice of a solver, and the check of its result."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import EPS, Array, Matrix
from opinf_dask.common.matrices import dense
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import Cause, SolverError, UnstableError
from opinf_dask.problems.causes import failure
from opinf_dask.problems.declaration import DeclaredEquation
from opinf_dask.problems.estimate import cancellation, relative_error
from opinf_dask.problems.solution import Neighbours, Solution
from opinf_dask.problems.stacks import Stacks
from opinf_dask.problems.units import Units
from opinf_dask.problems.user_solver import UserSolver
from opinf_dask.solvers.batched.verdict import CONTRACTION
from opinf_dask.solvers.dense import Unreliable
from opinf_dask.solvers.dense.kernels import norm
from opinf_dask.solvers.result import Solved
from opinf_dask.solvers.stacks import symmetric
from opinf_dask.solvers.structures import Companion, Unsuitable, solve_structure
from opinf_dask.solvers.tall import triangle

# Up to this size, the dense solvers' short cuts save less than finding good units for them costs.
_BATCHED_UP_TO = 64
# A solver's own checks take its matrices to be right to rounding. They have two digits to spare.
_MOST_CANCELLATION = 100.0
# A neighbour has entries that are off by this share, and its distance counts this many times. A
# random error then stays below the true one by chance in about one case of a thousand.
_SHAKE, _SAFETY = 16 * EPS, 50.0
# Beyond this many entries in a frame, the basis of its residual takes several times 160 MB.
_LARGEST_SPANNED = 10**7


def solve_row(problem: DeclaredEquation, row: Array, limit: int | None = None) -> Solution:
    """Solve at a row of a table, within `limit` bytes."""
    point = dict(zip(problem.parameters, row.tolist(), strict=True))
    try:
        if isinstance(problem.solver, UserSolver):
            solved = _solve_by_user(problem, problem.solver, row, point)
        else:
            solved = _solve_builtin(problem, row, limit)
        nearby = partial(_neighbours, problem, row, solved)
        neighbours = nearby() if solved.deviations or solved.frame is None else cache(nearby)
        estimate = solved.error
        if estimate is None and cancellation(problem, row) > _MOST_CANCELLATION:
            estimate = _estimate(problem, row, solved, neighbours)
            if not estimate < CONTRACTION:
                raise failure(problem, Cause.SINGULAR)
    except SolverError as error:
        where = f"At {problem.parameters.label(row)}: " if problem.parameters else ""
        plain = f" {type(problem).__name__}(...) itself accepts an unstable A."
        remedy = plain if problem.role and error.cause is Cause.UNSTABLE else ""
        raise error.cause.error(f"{where}{error}{remedy}") from error
    later = partial(_estimate, problem, row, solved, neighbours)
    return Solution(
        solved.core,
        solved.frame,
        scales=solved.scales,
        point=point,
        method=solved.method,
        residual=None if np.isnan(solved.residual) else solved.residual,
        error_estimate=later if estimate is None else estimate,
        problem=problem,
        neighbours=neighbours,
    )


def _estimate(
    problem: DeclaredEquation,
    row: Array,
    solved: Solved,
    neighbours: Neighbours | Callable[[], Neighbours],
) -> float:
    core, frame, scales, residual = solved.core, solved.frame, solved.scales, solved.residual
    X = Solution(core, frame, scales=scales, residual=residual, neighbours=neighbours)
    return relative_error(problem, row, X)


def _neighbours(problem: DeclaredEquation, row: Array, solved: Solved) -> Neighbours:
    """X moved by each of its deviations, or else a low-rank solve that is less accurate.

    That solve has a looser tolerance, and matrices whose entries are each moved by some roundings.
    This is small-sample statistical condition estimation (Kenney and Laub, SIAM Journal on
    Scientific Computing 15, 1994).
    """
    if solved.deviations:
        cores = (solved.core + deviation for deviation in solved.deviations)
        return [(1.0, Solution(core, solved.frame, scales=solved.scales)) for core in cores]
    if solved.frame is None or not isinstance(problem.solver, str):
        return ()
    matrices, rng = problem._thin_at(row), np.random.default_rng(0)
    shake = _SHAKE * max(1.0, cancellation(problem, row))
    for name in sorted(matrices.keys() - {"W", "R"}):
        matrices[name] = matrix = matrices[name].copy()
        entries = matrix.data if sparse.issparse(matrix) else matrix
        entries *= 1 + shake * rng.standard_normal(entries.shape)
    try:
        with serial_blas():
            other = _solve_balanced(problem, partial(problem._solve_low_rank, tol=1e-11), matrices)
    except SolverError:
        return ()
    return [(_SAFETY, Solution(other.core, other.frame, scales=other.scales))]


def _solve_by_user(
    problem: DeclaredEquation, solver: UserSolver, row: Array, point: dict[str, float]
) -> Solved:
    arguments = {name: problem.solver_argument(name, row) for name in solver.arguments}
    solved = solver.solve(arguments, point, problem.shape)
    if solved.frame is not None and 4 * (problem._low_rank_width or problem.n) <= problem.n:
        matrices, checked = problem._thin_at(row), solved
    else:
        X = np.asarray(Solution(solved.core, solved.frame))
        matrices, checked = problem._held_at(row), replace(solved, core=X, frame=None)
    residual = solver.accept(*_residual_norms(problem, matrices, checked))
    problem._check_foreign(matrices, solved)
    return replace(solved, residual=residual)


def _solve_builtin(problem: DeclaredEquation, row: Array, limit: int | None) -> Solved:
    if problem.is_structure:
        with suppress(Unsuitable):
            return _solve_structure(problem, row)
    if problem.layout == "low-rank":
        try:
            # Sparse LU is serial, and thin products lose more by waking threads than they gain.
            with serial_blas():
                return _solve_balanced(problem, problem._solve_low_rank, problem._thin_at(row))
        except SolverError as error:
            if problem.solver != "auto" or isinstance(error, UnstableError):
                raise
            if obstacle := problem._memory_obstacle(limit):
                message = f"{error} There is no dense fallback. {obstacle}"
                raise error.cause.error(message) from error
    states = math.prod(problem.shape[:-1])  # of all the coupled equations
    if states > _BATCHED_UP_TO and cancellation(problem, row) <= _MOST_CANCELLATION:
        matrices = {name: dense(matrix) for name, matrix in problem._held_at(row).items()}
        with suppress(Unreliable):
            return _solve_balanced(problem, problem._solve_dense, matrices)
        del matrices
    return _solve_as_a_sweep(problem, row)


def _solve_structure(problem: DeclaredEquation, row: Array) -> Solved:
    matrices = problem._thin_at(row)
    if (structure := Companion.of(matrices["A"], matrices.get("E"))) is None:
        raise Unsuitable
    scales = problem.scales if problem._typical else structure.units()[0]
    try:
        inputs = problem._unit_inputs(matrices)
    except SolverError as error:
        raise Unsuitable from error
    W, signs = matrices["M"].T, matrices["W"].diagonal()
    try:
        with serial_blas():
            solved = solve_structure(
                structure, W, signs, *inputs, scales, problem.solver == "dense"
            )
    except SolverError as error:
        if problem.quadratic:
            raise failure(problem, error.cause) from error
        if problem.gramian:
            raise
        raise Unsuitable from error  # a plain equation is then singular, not unstable
    assert solved.frame is not None
    assert solved.scales is not None
    frame, inflation = solved.scales[:, None] * solved.frame, max(1.0, cancellation(problem, row))
    residual, constant, scale = _residual_norms(problem, matrices, replace(solved, frame=frame))
    R, deviations = triangle([frame]), [inflation * d for d in solved.deviations]
    size, *errors = (norm(R @ core @ R.T) for core in (solved.core, *deviations))
    bound, residual = sum(errors) / (size or 1.0) + 100 * EPS, residual / (constant or scale or 1.0)
    if problem.layout == "low-rank":
        return replace(solved, residual=residual, error=bound, deviations=tuple(deviations))
    X, *deviations = (symmetric(frame @ core @ frame.T) for core in (solved.core, *deviations))
    return Solved(X, None, residual, solved.method, error=bound, deviations=tuple(deviations))


def _solve_as_a_sweep(problem: DeclaredEquation, row: Array) -> Solved:
    batch = problem.solve_table(row[None])
    if cause := batch.cause[0]:
        if cause == Cause.NOT_FINITE:
            problem._held_at(row)  # This names a coefficient or a function that is undefined.
        raise failure(problem, Cause(cause))
    assert batch.error is not None
    error = norm(batch.error) / (norm(batch.X) or 1.0)
    return Solved(batch.X[0], None, float(batch.residual[0]), "batched", error=error)


def _solve_balanced(
    problem: DeclaredEquation, solve: Callable[[Stacks], Solved], matrices: Mapping[str, Matrix]
) -> Solved:
    """Solve in the problem's units, or in those of this point if it has no ranges."""
    units = problem._units
    if not problem._typical:
        units = Units.of([matrices], problem.transforms, problem.discrete)
    if units is None:
        return solve(matrices)
    solved = solve(units.convert(matrices))
    restored = units.restore(solved)
    if not problem.algebraic:
        return replace(solved, scales=units.states)
    residual, constant, scale = _residual_norms(problem, matrices, restored)
    residual /= constant or scale or 1.0
    if solved.frame is None:
        return replace(restored, residual=residual)
    return replace(solved, residual=residual, scales=units.states)


def _residual_test(matrices: Mapping[str, Matrix], U: Array, largest: int) -> Array:
    """Columns that span the residual, so that testing with them keeps its norm.

    For a U with more than `largest` entries they are random, and keep the ratios of norms to about
    a fifth.
    """
    if U.size > largest:
        return np.random.default_rng(0).standard_normal((len(U), 64)) / 8
    spans = [matrices[name].T @ U if name in matrices else U for name in "AE"]
    spans += [dense(matrices["M"]).T, *([dense(matrices["S"])] if "S" in matrices else [])]
    return np.linalg.qr(np.hstack(spans)).Q


def _residual_norms(
    problem: DeclaredEquation, matrices: Mapping[str, Matrix], solved: Solved
) -> tuple[float, float, float]:
    """The norm of the residual, that of Q, and the sum of the summands' norms."""
    if (U := solved.frame) is not None:
        # The residual of a structure is mostly rounding, and does not deserve the same effort.
        test = _residual_test(matrices, U, _LARGEST_SPANNED // (10 if problem.is_structure else 1))
        small = {name: problem.transform(name).project(U, test, m) for name, m in matrices.items()}
        matrices = {"E": U.T @ test} | small
    parts = problem.summands({name: dense(m) for name, m in matrices.items()}, solved.core)
    norms = [norm(part) for part in parts]
    return norm(sum(parts[1:], parts[0])), norms[0], sum(norms)
