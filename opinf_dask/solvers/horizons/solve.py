"""X at the end of a horizon, at many points, with its error."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.linalg

from opinf_dask.common import compiling
from opinf_dask.common.arrays import EPS, Array, Mask, slices
from opinf_dask.errors import Cause
from opinf_dask.solvers import stacks
from opinf_dask.solvers.batched.balancing import balanced
from opinf_dask.solvers.batched.batch import Batch
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.verdict import judge_by_samples, perturbation
from opinf_dask.solvers.horizons import flows
from opinf_dask.solvers.horizons.flows import Flow
from opinf_dask.solvers.horizons.steps import Continuous, discrete_step
from opinf_dask.solvers.stacks import TINY, at_points, diagonals, finite, per_point, symmetric

_COMPILED = f"{__package__}.compiled"
# The kernel's tiles leave the cache above this size, and BLAS does as well.
_LARGEST_COMPILED = 12
# Compiling takes a few seconds, so it waits until NumPy has worked for about one.
_COLD_SECONDS = 0.5
# Points go in groups whose matrices have this many entries, which stay in the cache.
# Points that differ only in their horizon hold no terms of a series, so more of them fit.
_GROUP_ENTRIES, _SHARED_ENTRIES = 2**15, 2**16
# But so many points at least share the terms of a series, which cost as much as several of them.
_LEAST_GROUP = 48
# Each entry of a matrix counts as uncertain by this many roundings, for those that doubling adds.
_ROUNDINGS, _SAMPLES = 4.0, 2
# A Riccati recursion takes its first steps one by one, until X shows how cheap the control is.
_PLAIN_STEPS = 8
# Where BᵀXB is this much larger than R, the inverse of I + GX would lose as many roundings.
_CHEAP = 1e3
# Above this relative error, whose estimate is some thousand times the truth, a point is redone.
_POOR = 1e-7
# Dividing by a weight that is mostly rounding gives errors with Cauchy's tail, which two samples
# seldom show. This factor makes it as many times less likely that the estimate is exceeded.
_HEAVY_TAIL = 100.0

Matrices = Mapping[str, Array]


@np.errstate(all="ignore")
def solve_horizon(matrices: Matrices, rounding: Matrices, discrete: bool, error: bool) -> Batch:
    """Integrate EᵀẊE = F(X), or iterate EᵀX⁺E = EᵀXE + F(X), for the algebraic left side F.

    The matrices are named as in the batched solvers. ``horizon`` is 1 × 1, and ``X0`` holds the
    start as EᵀX₀E. There is no residual.
    """
    count = max((len(matrix) for matrix in matrices.values() if matrix.ndim == 3), default=1)
    n = matrices["A"].shape[-1]
    shared = all(m.ndim == 2 for name, m in matrices.items() if name != "horizon")
    entries = _SHARED_ENTRIES if shared else _GROUP_ENTRIES
    batch, step = Batch.blank(count, (n, n), error), max(_LEAST_GROUP, entries // n**2)
    for points in slices(count, step):
        part, bounds = at_points(matrices, points), at_points(rounding, points)
        batch.put(points, _solve_group(part, bounds, points.stop - points.start, discrete, error))
    return batch


def _solve_group(
    matrices: Matrices, rounding: Matrices, count: int, discrete: bool, error: bool
) -> Batch:
    """Solve in the given basis, and where that loses digits, in one that makes a matrix triangular.

    The powers of a nearly defective A cancel when they are squared, but not in its Schur form. With
    cheap control the rounding of BR⁻¹Bᵀ acts like further inputs, but not if B has rows of zeros.
    """
    batch = _solve_in(matrices, rounding, count, discrete, error, triangular=False)
    if not error or "G" in matrices:
        return batch
    escaped = np.flatnonzero((batch.cause == Cause.ESCAPE) & ("B" in matrices))
    if len(points := np.union1d(batch.poor(_POOR), escaped)):
        posed = at_points(matrices, points), at_points(rounding, points), len(points), discrete
        batch.improve(points, _solve_in(*posed, error, triangular=True))
    return batch


def _solve_in(
    matrices: Matrices,
    rounding: Matrices,
    count: int,
    discrete: bool,
    error: bool,
    triangular: bool,
) -> Batch:
    horizon = np.broadcast_to(matrices["horizon"][..., 0, 0], count)
    valid = (horizon >= 0) & (horizon < np.inf)
    if discrete:
        # A count such as "t/h" is whole only to rounding.
        valid &= abs(horizon - np.round(horizon)) <= 1e-9 * horizon
        horizon = np.round(horizon)
    horizon = np.where(valid, horizon, 0.0)

    def sample(seed: int) -> Array:
        moved = {}
        for name, matrix in matrices.items():
            size = _ROUNDINGS * EPS * abs(matrix) + rounding.get(name, 0.0)
            moved[name] = matrix + perturbation(size, name, seed, name in ("Q", "R", "G", "X0"))
        own = horizon if discrete else np.where(valid, moved["horizon"][..., 0, 0], 0.0)
        return _integrated(moved, np.maximum(own, 0.0), discrete, 1 - seed, triangular)

    X = _integrated(matrices, horizon, discrete, 0, triangular)
    batch = Batch(X, None, np.full(count, np.nan), np.zeros(count, np.uint8))
    if error:
        errors = judge_by_samples(X, [sample(seed) for seed in range(_SAMPLES)])
        if discrete and "B" in matrices:
            errors *= per_point(np.where(_has_doubtful_weight(matrices, X), _HEAVY_TAIL, 1.0), X)
        batch = Batch(X.copy(), errors, batch.residual, batch.cause)
        batch.refuse(np.flatnonzero(~finite(errors)), Cause.SINGULAR)
    batch.refuse(np.flatnonzero(~finite(X)), Cause.ESCAPE)
    batch.refuse(np.flatnonzero(~valid), Cause.BAD_HORIZON)
    if "E" in matrices:
        E = np.broadcast_to(matrices["E"], (count, *X.shape[1:]))
        batch.refuse(np.flatnonzero(~finite(stacks.inverse(E))), Cause.SINGULAR_MASS)
    for matrix in matrices.values():
        if matrix.ndim == 3:
            batch.refuse(np.flatnonzero(~finite(matrix)), Cause.NOT_FINITE)
    return batch


def _has_doubtful_weight(matrices: Matrices, X: Array) -> Mask:
    """Where rounding leaves R + BᵀXB fewer than four digits in some direction."""
    B, R = matrices["B"], matrices["R"]
    sizes = abs(R) + abs(B).mT @ abs(X) @ abs(B)
    return ~(stacks.symmetric_condition(R + B.mT @ X @ B, sizes) * EPS < 1e-4)


def _integrated(
    matrices: Matrices, horizon: Array, discrete: bool, extra: int, triangular: bool
) -> Array:
    """X at each point, and NaN or infinity where there is none."""
    A, Q, S, n = matrices["A"], matrices["Q"], matrices.get("S"), matrices["A"].shape[-1]
    X = matrices.get("X0", np.zeros((n, n)))
    if "E" in matrices:
        back = _inverse(matrices["E"])
        A, S = A @ back, None if S is None else back.mT @ S
        Q, X = (symmetric(back.mT @ matrix @ back) for matrix in (Q, X))
    if "B" not in matrices and "G" not in matrices:
        return (_in_schur_basis if triangular else _linear)(A, Q, X, horizon, discrete, extra)
    inputs = {name: matrices[name] for name in "BRG" if name in matrices}
    given = {"A": A, "Q": abs(Q) + abs(X), **inputs} | ({} if S is None else {"S": S})
    given = {name: np.broadcast_to(m, (len(horizon), *m.shape[-2:])) for name, m in given.items()}
    # Sums and products are as accurate in any units, but the inverse of I + GX is not.
    units = balanced(Equations(**given, discrete=discrete))  # type: ignore[arg-type]
    equations = replace(units.equations, Q=Q / units.residual_unit)
    X = X / units.solution_unit
    solve = _with_triangular_inputs if triangular else _quadratic
    return solve(equations, X, horizon, extra) * units.solution_unit


def _linear(A: Array, Q: Array, X: Array, horizon: Array, discrete: bool, extra: int) -> Array:
    shape, equation = (len(horizon), *A.shape[-2:]), Continuous(A, Q)
    X, shared = np.broadcast_to(X, shape), A.ndim == Q.ndim == 2 and len(A) > _LARGEST_COMPILED
    if discrete:
        A, Q = (np.broadcast_to(m, (1, *A.shape) if shared else shape) for m in (A, Q))
        flow, steps = Flow(A, diagonals(A) - 1, Q), horizon
        if shared:
            return flows.advance_shared(flow, X, steps)
    else:
        steps = equation.steps(horizon, extra)
        if shared:
            return _by_shared_steps(equation, X, horizon, horizon / steps)
        flow = equation.flow(horizon / steps)
    # NumPy takes about 3 µs for a point, and a few points are no reason to load the kernel.
    seconds = 3e-6 * len(steps) * (shape[1] <= _LARGEST_COMPILED and len(steps) >= 100)
    advance = compiling.select(_COMPILED, flows.advance_linear, seconds, _COLD_SECONDS)
    return advance(flow, X, steps)


def _in_schur_basis(
    A: Array, Q: Array, X: Array, horizon: Array, discrete: bool, extra: int
) -> Array:
    """`_linear` for T = V⁻¹AV, the real Schur form of A after balancing."""
    T, V, back = np.empty((3, *A.shape))
    for p in np.ndindex(A.shape[:-2]):
        scaled, (d, _) = scipy.linalg.matrix_balance(
            np.nan_to_num(A[p]), permute=False, separate=True
        )
        T[p], U = scipy.linalg.schur(scaled)
        V[p], back[p] = d[:, None] * U, U.T / d
    Q, X = (symmetric(V.mT @ matrix @ V) for matrix in (Q, X))
    return symmetric(back.mT @ _linear(T, Q, X, horizon, discrete, extra) @ back)


def _by_shared_steps(equation: Continuous, X: Array, horizon: Array, longest: Array) -> Array:
    """Take steps whose length is a power of two, which many horizons share, after the remainder."""
    step = np.maximum(np.exp2(np.floor(np.log2(longest))), TINY)
    (steps, rest), lengths = np.divmod(horizon, step), np.unique(step)
    flow = equation.flow(np.concatenate([lengths, rest]))
    first = flow[len(lengths) :]
    X = first(X) if X.any() else first.H
    for i, length in enumerate(lengths):
        points = step == length
        X[points] = flows.advance_shared(flow[i : i + 1], X[points], steps[points])
    return X


def _quadratic(equations: Equations, X: Array, horizon: Array, extra: int) -> Array:
    if equations.discrete:
        return _recursion(equations, X, horizon)
    return _riccati(equations, X, horizon, extra)


def _with_triangular_inputs(equations: Equations, X: Array, horizon: Array, extra: int) -> Array:
    """`_quadratic` in the basis of B's QR factorization."""
    assert equations.B is not None
    U, B = np.linalg.qr(np.nan_to_num(equations.B), "complete")
    Q, X = (symmetric(U.mT @ matrix @ U) for matrix in (equations.Q, X))
    S = None if equations.S is None else U.mT @ equations.S
    turned = replace(equations, A=U.mT @ equations.A @ U, Q=Q, B=B, S=S)
    return symmetric(U @ _quadratic(turned, X, horizon, extra) @ U.mT)


def _riccati(equations: Equations, X: Array, horizon: Array, extra: int) -> Array:
    A, Q, G, B, S = equations.A, equations.Q, equations.G, equations.B, equations.S
    if G is None:
        assert B is not None
        assert equations.R is not None
        weight = stacks.inverse(equations.R)
        G = symmetric(B @ weight @ B.mT)
        if S is not None:
            A, Q = A - B @ weight @ S.mT, Q - symmetric(S @ weight @ S.mT)
    equation = Continuous(A, Q, G)
    flow = equation.flow(horizon / (steps := equation.steps(horizon, extra)))
    indefinite = _indefinite(G) | _indefinite(Q) | _indefinite(X)
    return flows.advance_quadratic(flow, np.zeros(X.shape), X, steps, indefinite)


def _recursion(equations: Equations, X: Array, steps: Array) -> Array:
    """So many steps of the Riccati recursion. Only R + BᵀXB need be invertible."""
    A, Q, B, R, S = equations.A, equations.Q, equations.B, equations.R, equations.S
    assert B is not None
    assert R is not None
    for _ in range(min(_PLAIN_STEPS, int(steps.max()))):
        X = np.where(per_point(steps > 0, X), discrete_step(A, Q, B, R, S, X).H, X)
        steps = np.maximum(steps - 1, 0)
    ratio = abs(diagonals(_inverse(R) @ B.mT @ X @ B)).sum(axis=1)
    centre = np.where(per_point(ratio < _CHEAP, X), 0.0, X)
    flow = discrete_step(A, Q, B, R, S, centre)
    flow.H[:] -= centre
    return flows.advance_quadratic(flow, centre, X - centre, steps, np.zeros(len(X), bool))


def _inverse(matrix: Array) -> Array:
    """The inverse of one matrix or of each in a stack, and NaN where there is none."""
    return stacks.inverse(matrix.reshape(-1, *matrix.shape[-2:])).reshape(matrix.shape)


def _indefinite(matrix: Array) -> Mask:
    """Where a symmetric matrix has an eigenvalue below zero by more than a sample moves it."""
    roots = np.sqrt(abs(diagonals(matrix))) + TINY**0.5
    scaled = np.nan_to_num(matrix / stacks.outer(roots, roots))
    return np.linalg.eigvalsh(scaled)[..., 0] < -1e-10
