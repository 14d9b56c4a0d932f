"""Solving a stack in NumPy: each point by the fastest method whose result passes the checks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from opinf_dask.common.arrays import Array, Indices, Mask
from opinf_dask.common.status import NOT_COMPUTED, NOT_CONVERGED, SINGULAR, UNSTABLE
from opinf_dask.solvers.batched import doubling, inverses, stacks
from opinf_dask.solvers.batched.balancing import Balanced, balanced
from opinf_dask.solvers.batched.batch import Batch
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.inverses import Inverse
from opinf_dask.solvers.batched.refinement import Checked, estimated_error, is_simple, refined
from opinf_dask.solvers.batched.rules import DOUBLINGS, EPS, SMALL_STEP
from opinf_dask.solvers.batched.stacks import finite, norms, safe_norms

#: Points are taken in groups whose matrices have about this many entries, to stay in the cache.
GROUP_ENTRIES = 2**15
#: Up to this many unknowns, elimination beats GMRES on coupled equations.
MAX_PACKED = 600
NEWTON_ROUNDS = 8

Method = Callable[[Equations], Inverse]


def unknowns(equations: Equations) -> int:
    """The number of distinct entries in one point's solution."""
    return int(np.prod(equations.A.shape[1:-1])) * (equations.n + 1) // 2


def solve_all(equations: Equations, stable: bool, error: bool) -> Batch:
    """Solve at every point."""
    batch = Batch.blank(len(equations), equations.A.shape[1:], error)
    complete(equations, batch, stable)
    return batch


def groups(
    equations: Equations, batch: Batch, least: int = 1
) -> Iterator[tuple[Indices, Equations]]:
    """The points of `batch` that are not computed yet, a few at a time, with their equations."""
    points = np.flatnonzero(batch.status == NOT_COMPUTED)
    entries = equations.n**2
    if equations.coupling is not None:
        entries = min(unknowns(equations), MAX_PACKED) ** 2 // 16
    size = max(least, GROUP_ENTRIES // max(1, entries))
    for first in range(0, len(points), size):
        chosen = points[first : first + size]
        whole = chosen[-1] - chosen[0] < len(chosen)
        yield chosen, equations[slice(chosen[0], chosen[-1] + 1) if whole else chosen]


@np.errstate(all="ignore")
def complete(equations: Equations, batch: Batch, stable: bool) -> None:
    """Fill in the points of `batch` that are not computed yet."""
    for chosen, given in groups(equations, batch):
        group = _Group(given, balanced(given), chosen, batch)
        batch.status[chosen[~_well_posed(group.scaled.equations)]] = SINGULAR
        if equations.quadratic:
            _riccati(group)
        else:
            _lyapunov(group, stable)


def _well_posed(equations: Equations) -> Mask:
    good = np.logical_and.reduce([finite(matrix) for matrix in equations.matrices.values()])
    if equations.E is not None:
        good &= stacks.regular(equations.E, equations.inverse_mass)
    if equations.R is not None:
        R = equations.R
        good &= finite(stacks.cholesky(R)) & stacks.regular(R, stacks.inverse(R))
    return good


@dataclass(frozen=True)
class _Group:
    """Some `points` of a batch, while they are being solved."""

    given: Equations
    scaled: Balanced
    points: Indices
    batch: Batch

    def open(self) -> Indices:
        """The positions in the group that have no result yet."""
        return np.flatnonzero(self.batch.status[self.points] == NOT_COMPUTED)

    def part(self, at: Indices) -> Equations:
        """The balanced equations at these positions."""
        return self.scaled.equations[at] if len(at) < len(self.points) else self.scaled.equations

    def flag(self, at: Indices, status: int) -> None:
        """Give up on these positions."""
        self.batch.status[self.points[at]] = status

    def keep(
        self,
        at: Indices,
        good: Mask,
        checked: Checked,
        inverse: Inverse,
        unvetted: Equations | None = None,
    ) -> None:
        """Store the `good` solutions in the user's units. Roots of `unvetted` must be simple."""
        if not good.any():
            return
        unit, error = self.scaled.solution_unit[at], None
        X, unit_of_residual = checked.X * unit, self.scaled.residual_unit[at]
        good = good & finite(X)
        if self.batch.error is not None or unvetted is not None:
            error, H = estimated_error(checked, inverse)
            if unvetted is not None:
                good &= is_simple(unvetted, checked, inverse, H)
            error *= unit
            good &= finite(error)
        size = safe_norms(self.given.Q[at])
        if not size.all():
            terms = checked.rounding * stacks.diagonals(unit_of_residual) / EPS
            size = np.where(size > 0, size, safe_norms(terms))
        residual = safe_norms(checked.residual * unit_of_residual) / np.where(size > 0, size, 1.0)
        kept = slice(None) if good.all() else good
        errors = None if error is None else error[kept]
        status = np.zeros(good.sum(), np.uint8)
        self.batch.put(self.points[at[kept]], Batch(X[kept], errors, residual[kept], status))


def _lyapunov(group: _Group, stable: bool) -> None:
    for method, at in _methods(group):
        if len(at):
            _apply(group, at, method(group.part(at)), stable, vouched=False)
    if len(at := group.open()):
        # The dense solvers choose units of their own, and do best on the equations as given.
        given = inverses.one_by_one(group.given[at])
        into, back = group.scaled.residual_unit[at], 1 / group.scaled.solution_unit[at]
        inverse = replace(given, solve=lambda C, rough: given.solve(C * into, rough) * back)
        _apply(group, at, inverse, stable, vouched=True)
    group.flag(group.open(), SINGULAR)


def _methods(group: _Group) -> Iterator[tuple[Method, Indices]]:
    """Each batched method in turn, with the positions that are then left for it."""
    equations = group.scaled.equations
    if equations.coupling is None:
        at = group.open()
        yield inverses.symmetric_modes, at[is_symmetric(equations)[at]]
        yield inverses.smith, group.open()
        yield inverses.modes, group.open()
    elif unknowns(equations) <= MAX_PACKED:
        yield inverses.packed, group.open()


def _apply(group: _Group, at: Indices, inverse: Inverse, stable: bool, vouched: bool) -> None:
    """Keep what an inverse solves. One that is `vouched` for has checked its own results."""
    equations = group.part(at)
    Q = equations.Q
    if stable:
        group.flag(at[inverse.unstable], UNSTABLE)
        if not inverse.stable.any():
            return
        Q = np.where(stacks.per_point(inverse.stable, Q), Q, np.nan)
    X = inverse.solve(Q, False)
    checked = Checked.of(equations.linearized(X), X)
    if not vouched:
        checked = refined(equations, checked, inverse)
    group.keep(at, finite(X) if vouched else checked.accepted, checked, inverse)


def is_symmetric(equations: Equations) -> Mask:
    """Where the pencil is symmetric, but for the rounding that a projection leaves."""
    found = np.ones(len(equations), bool)
    for M in equations.A, equations.E:
        if M is not None and found.any():
            rounding = 1e-13 * norms(M)
            found &= norms(M[:, 0] - M[:, :, 0]) <= rounding  # one row mostly settles it
            if found.any():
                found &= norms(M - M.mT) <= rounding
    return found


def _riccati(group: _Group) -> None:
    if len(at := group.open()):
        _newton(group, at, doubling.doubled(group.part(at)))
    if len(at := group.open()):
        group.flag(at[doubling.hopeless(group.part(at))], NOT_CONVERGED)
    if len(at := group.open()):
        _newton(group, at, doubling.doubled(group.part(at), extra_weight=1e-6))
    if len(at := group.open()):
        X = doubling.one_by_one(group.given[at]) / group.scaled.solution_unit[at]
        at, X = at[finite(X)], X[finite(X)]
        linear = group.part(at).linearized(X)
        if len(at):
            inverse = inverses.one_by_one(linear.equations)
            group.keep(at, finite(X), Checked.of(linear, X), inverse)
    group.flag(group.open(), NOT_CONVERGED)


def _newton(group: _Group, at: Indices, X: Array) -> None:
    """Refine each X whose closed loop is stable, and keep those that settle."""
    going = finite(X)
    for _ in range(NEWTON_ROUNDS):
        if not going.any():
            break
        at, X = at[going], X[going]
        equations = group.part(at)
        linear = equations.linearized(X)
        inverse = inverses.smith(linear.equations, DOUBLINGS + 2)
        checked = refined(equations, Checked.of(linear, X), inverse)
        close = norms(checked.X - X) <= SMALL_STEP * norms(X)
        group.keep(at, inverse.stable & close & checked.accepted, checked, inverse, equations)
        going, X = inverse.stable & ~close & finite(checked.X), checked.X
