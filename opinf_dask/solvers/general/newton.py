"""Newton's method from X = 0, which solves a linear equation in one step and then refines it.

For a Riccati-like equation whose linear part is stable, it finds the stabilizing solution, as it
does for the Riccati equation itself (Kleinman, IEEE Transactions on Automatic Control, 1968).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.errors import Cause
from opinf_dask.solvers.batched.batch import Batch
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.rules import REFINEMENTS, RESIDUALS
from opinf_dask.solvers.batched.verdict import Inverse, judge
from opinf_dask.solvers.general.inverse import group_size, invert
from opinf_dask.solvers.stacks import (
    TINY,
    diagonals,
    dominant,
    finite,
    norms,
    per_point,
    safe_norms,
    symmetric,
)
from opinf_dask.solvers.sylvester import SylvesterSum

# Newton's method halves a start that is far too large in each step, and then converges at once.
_NEWTON_STEPS = 60


class Declared(Protocol):
    """What the solver needs of an equation. `problems.single.SingleEquation` describes each."""

    @property
    def discrete(self) -> bool: ...
    @property
    def quadratic(self) -> bool: ...
    def summands(self, matrices: Mapping[str, Array], X: Array) -> list[Array]: ...
    def derivative(self, matrices: Mapping[str, Array], X: Array) -> SylvesterSum: ...
    def pencil(self, matrices: Mapping[str, Array], X: Array) -> tuple[Array, Array | None]: ...


@np.errstate(all="ignore")
def solve_general(
    equation: Declared, matrices: Mapping[str, Array], rounding: Mapping[str, Array], stable: bool
) -> Batch:
    """Solve at each point of the stacks, whose entries are uncertain by `rounding`.

    With `stable`, and for a quadratic equation, the derivative at X must be a stable operator.
    """
    count = max((len(matrix) for matrix in matrices.values() if matrix.ndim == 3), default=1)
    sizes = {name: abs(matrix) + rounding.get(name, 0) / EPS for name, matrix in matrices.items()}
    n = matrices["A"].shape[-1]
    batch, step = Batch.blank(count, (n, n), True), group_size(n)
    for points in (np.arange(count)[start : start + step] for start in range(0, count, step)):
        part, part_sizes = (
            {name: np.broadcast_to(m, (count, *m.shape[-2:]))[points] for name, m in given.items()}
            for given in (matrices, sizes)
        )
        batch.put(points, _solve_group(equation, part, part_sizes, stable or equation.quadratic))
    return batch


def _solve_group(
    equation: Declared, matrices: dict[str, Array], sizes: dict[str, Array], stable: bool
) -> Batch:
    def left_side(X: Array) -> Array:
        return symmetric(np.sum(equation.summands(matrices, X), axis=0))

    def inverted(X: Array) -> Inverse:
        A, E = equation.pencil(matrices, X)
        loop = Equations(A, Q, E, discrete=equation.discrete)
        return invert(equation.derivative(matrices, X), loop)

    def curvature(H: Array) -> Array:
        unit = per_point(norms(X) / (norms(H) + TINY), H)  # so that rounding does not hide it
        return (residual - (left_side(X + unit * H) + left_side(X - unit * H)) / 2) / unit**2

    X: Array = np.zeros(matrices["A"].shape)
    residual = Q = left_side(X)
    inverse, going = inverted(X), np.ones(len(X), bool)
    if stable and not equation.quadratic:
        residual = np.where(per_point(inverse.stable, Q), Q, np.nan)  # no effort goes into these
    for _ in range(_NEWTON_STEPS if equation.quadratic else 1 + REFINEMENTS):
        X = X + np.where(per_point(going, X), inverse.solve(residual, False), 0.0)
        residual, terms = left_side(X), np.abs(equation.summands(sizes, abs(X))).sum(axis=0)
        scales = np.sqrt(diagonals(terms) + EPS**2 * terms.max(axis=-1) + TINY)
        excess, rounding = dominant(residual, scales), EPS * dominant(terms, scales)
        inverse = inverted(X) if equation.quadratic else inverse
        if not (going := going & (excess > X.shape[-1] * rounding).any(axis=1)).any():
            break

    bound = RESIDUALS * excess + rounding
    found, error, _ = judge(X, bound, inverse, curvature=curvature if equation.quadratic else None)
    size = np.where(safe_norms(Q) > 0, safe_norms(Q), safe_norms(terms) + TINY)
    batch = Batch(found, error, safe_norms(residual) / size, np.zeros(len(X), np.uint8))
    failed = np.flatnonzero(~finite(found) | (stable & ~inverse.stable))
    batch.refuse(failed, Cause.NOT_CONVERGED if equation.quadratic else Cause.SINGULAR)
    if stable and not equation.quadratic:
        batch.refuse(np.flatnonzero(inverse.unstable), Cause.UNSTABLE)
    defined = np.logical_and.reduce([finite(matrix) for matrix in matrices.values()])
    batch.refuse(np.flatnonzero(~defined), Cause.NOT_FINITE)
    return batch
