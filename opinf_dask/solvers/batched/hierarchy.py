"""Solving a stack in NumPy: each point by the fastest method whose result passes the verdict.

The first methods take all points at once. The last take one point at a time, by the dense solvers'
factorizations and in several systems of units.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from opinf_dask.common.arrays import EPS, Array, Flags, Indices, Mask
from opinf_dask.errors import Cause
from opinf_dask.solvers import dense, stacks
from opinf_dask.solvers.batched import doubling, existence, inverses
from opinf_dask.solvers.batched.balancing import Balanced, alternatives, balanced
from opinf_dask.solvers.batched.batch import Batch
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.refinement import Checked, judged, refined
from opinf_dask.solvers.batched.rules import (
    ACCEPTED,
    DOUBLINGS,
    LOOSE,
    PENDING,
    REFINEMENTS,
    RESOLVED,
    SMALL_STEP,
    probes,
)
from opinf_dask.solvers.batched.verdict import Inverse, Verdict, is_within
from opinf_dask.solvers.dense.elimination import MAX_UNKNOWNS
from opinf_dask.solvers.dense.pencil import STIFF, margins
from opinf_dask.solvers.stacks import diagonals, finite, flat, norms, safe_norms

#: Points are taken in groups whose matrices have about this many entries, to stay in the cache.
GROUP_ENTRIES = 2**15
#: Newton's steps from a good start, and from any. Far from a root each only halves the distance.
NEWTON_STEPS, MOST_STEPS = 8, 30
#: As many steps of doubling as a margin of EPS would need.
MOST_DOUBLINGS = 56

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
    """The pending points of `batch`, a few at a time, with their equations."""
    points, entries = batch.pending, equations.n**2
    if equations.coupling is not None:
        entries = min(unknowns(equations), MAX_UNKNOWNS) ** 2 // 16
    size = max(least, GROUP_ENTRIES // max(1, entries))
    for first in range(0, len(points), size):
        chosen = points[first : first + size]
        whole = chosen[-1] - chosen[0] < len(chosen)
        yield chosen, equations[slice(chosen[0], chosen[-1] + 1) if whole else chosen]


@np.errstate(all="ignore")
def complete(equations: Equations, batch: Batch, stable: bool) -> None:
    """Decide on the pending points of `batch`."""
    for chosen, given in groups(equations, batch):
        group = _Group(given, balanced(given), chosen, batch)
        batch.cause[chosen] = _ill_posed(given, group.scaled.equations)
        if equations.quadratic:
            _riccati(group)
        else:
            _lyapunov(group, stable)


def _ill_posed(given: Equations, equations: Equations) -> Flags:
    """The causes that show before any solve, in the `given` and the balanced `equations`."""
    cause = np.full(len(equations), PENDING, np.uint8)
    for k in np.flatnonzero(~equations.has_regular_mass):
        if not any(other.equations.has_regular_mass[0] for other in alternatives(given[k : k + 1])):
            cause[k] = Cause.SINGULAR_MASS
    if not equations.discrete:
        cause[~equations.has_gain(None)] = Cause.SINGULAR_WEIGHT
    for matrix in equations.matrices.values():
        cause[~finite(matrix)] = Cause.NOT_FINITE
    return cause


@dataclass(frozen=True)
class _Group:
    """Some `points` of a batch, while they are being solved.

    A solution that is accurate in norm, but not in its smallest states, is stored while its point
    stays pending. It stands if no later method does better.
    """

    given: Equations
    scaled: Balanced
    points: Indices
    batch: Batch

    def pending(self) -> Indices:
        """The positions in the group that are not decided yet."""
        return np.flatnonzero(self.batch.cause[self.points] == PENDING)

    def part(self, at: Indices) -> Equations:
        """The balanced equations at these positions."""
        return self.scaled.equations[at] if len(at) < len(self.points) else self.scaled.equations

    def singles(self) -> Iterator["_Group"]:
        """Each pending point by itself, in one system of units after another while it is so."""
        for k in self.pending():
            given, point = self.given[k : k + 1], self.points[k : k + 1]
            for scaled in alternatives(given):
                yield _Group(given, scaled, point, self.batch)
                if self.batch.cause[point[0]] != PENDING:
                    break

    def unsolved(self) -> Indices:
        """The pending positions that have no stored solution."""
        at = self.pending()
        return at[np.isnan(self.batch.residual[self.points[at]])]

    def settle(self, stiff_too: bool) -> None:
        """Let stored solutions stand. A stiff equation's slow states are worth another try."""
        at = self.pending()
        at = at[~np.isnan(self.batch.residual[self.points[at]])]
        if len(at) and not stiff_too:
            at = at[~_is_stiff(self.given[at])]
        self.batch.cause[self.points[at]] = 0

    def keep(self, at: Indices, verdict: Verdict, checked: Checked, final: Mask) -> None:
        """Store the solutions that are not NaN, in the user's units."""
        X, swamped = verdict.X, verdict.swamped
        unit, unit_of_residual = self.scaled.solution_unit[at], self.scaled.residual_unit[at]
        good, nonzero = finite(X), flat(X).any(axis=1)
        X, error = X * unit, None if self.batch.error is None else verdict.error * unit
        largest = flat(abs(X)).max(axis=1)
        in_range = (largest < np.inf) & ((largest >= np.finfo(float).tiny) | ~nonzero)
        self.batch.refuse(self.points[at[good & final & ~in_range]], Cause.NOT_FINITE)
        good &= in_range & (final | np.isnan(self.batch.residual[self.points[at]]))
        size = safe_norms(self.given.Q[at])
        if not size.all():
            terms = checked.rounding * diagonals(unit_of_residual) / EPS
            size = np.where(size > 0, size, safe_norms(terms))
        residual = safe_norms(checked.residual * unit_of_residual) / np.where(size > 0, size, 1.0)
        kept = slice(None) if good.all() else good
        cause = np.where(final[kept], 0, PENDING).astype(np.uint8)
        errors = None if error is None else error[kept]
        part = Batch(X[kept], errors, residual[kept], cause, swamped[kept])
        self.batch.put(self.points[at[kept]], part)


def _is_stiff(equations: Equations) -> Mask:
    """Where the nonzero entries of a matrix span more than a factor of `STIFF`."""
    stiff = np.zeros(len(equations), bool)
    for matrix in equations.A, equations.E, diagonals(equations.Q):
        if matrix is not None:
            sizes = flat(abs(matrix))
            stiff |= sizes.max(axis=1) > STIFF * sizes.min(axis=1, initial=np.inf, where=sizes > 0)
    return stiff


def _lyapunov(group: _Group, stable: bool) -> None:
    for method, at in _methods(group):
        if len(at):
            _solve_linear(group, at, method(group.part(at)), method, stable)
            group.settle(stiff_too=False)
    for single in group.singles():
        for inverse in _trusted_inverses(single.scaled.equations):
            _solve_linear(single, np.arange(1), inverse, None, stable)
            if not len(single.pending()):
                break
    group.settle(stiff_too=True)
    if len(at := group.pending()):
        group.batch.refuse(group.points[at], Cause.SINGULAR)
        if stable:
            group.batch.refuse(group.points[at[_is_marginal(group.part(at))]], Cause.UNSTABLE)


def _methods(group: _Group) -> Iterator[tuple[Method, Indices]]:
    """Each batched method in turn, with the positions that are then left for it."""
    equations = group.scaled.equations
    if equations.coupling is None:
        at = group.pending()
        yield inverses.symmetric_modes, at[is_symmetric(equations)[at]]
        yield inverses.smith, group.pending()
        yield inverses.modes, group.pending()
    elif unknowns(equations) <= MAX_UNKNOWNS:
        yield inverses.packed, group.pending()


def _solve_linear(
    group: _Group, at: Indices, inverse: Inverse, method: Method | None, stable: bool
) -> None:
    """Keep what the `inverse` solves. It is that of a batched `method`, or of a single point."""
    equations = group.part(at)
    Q = equations.Q
    if stable:
        group.batch.refuse(group.points[at[inverse.unstable]], Cause.UNSTABLE)
        if not inverse.stable.any():
            return
        Q = np.where(stacks.per_point(inverse.stable, Q), Q, np.nan)
    X = inverse.solve(Q, False)
    steps = REFINEMENTS if method else MOST_STEPS
    checked = refined(equations, Checked.of(equations.linearized(X), X), inverse, steps)
    if group.batch.error is None and method:
        X = np.where(stacks.per_point(checked.accepted, X), checked.X, np.nan)
        verdict = Verdict(X, np.broadcast_to(np.nan, X.shape), np.zeros(len(X), bool))
    else:
        verdict = judged(equations, checked, checked.accepted, inverse, method)
        checked = checked.evened
    final = checked.rows_within(RESOLVED)
    if method is None:
        # If a residual above rounding costs a state half its digits, another inverse may do better.
        final &= checked.rows_within(ACCEPTED) | is_within(verdict.X, verdict.error, EPS**0.5, 0.0)
    group.keep(at, verdict, checked, final)


def _trusted_inverses(equations: Equations) -> Iterator[Inverse]:
    """The dense inverses for one point, less those that may be blind to a singular direction.

    A singular equation has solutions for special constant terms, but not for a generic one.
    """
    shape = equations.A.shape[1:]
    generic = replace(equations, Q=np.eye(shape[-1]) + probes(shape)[:1] / (48 * shape[-1]))
    generic = replace(generic, rounding={k: M for k, M in equations.rounding.items() if k != "Q"})
    for inverse in inverses.one_point(equations):
        X = inverse.solve(generic.Q, False)
        checked = refined(generic, Checked.of(generic.linearized(X), X), inverse, MOST_STEPS)
        solved = checked.accepted & checked.evened.rows_within(RESOLVED**2)
        if finite(judged(generic, checked, solved, inverse, None).X)[0]:
            yield inverse


def _is_marginal(equations: Equations) -> Mask:
    """Where an eigenvalue is not stable by more than rounding may have moved it."""
    if equations.coupling is not None:
        return np.ones(len(equations), bool)
    F = equations.over_mass(equations.A)
    least = margins(stacks.eigenpairs(np.linalg.eig, F)[0], equations.discrete).min(axis=1)
    return np.asarray(least <= existence.PLAIN * (1.0 if equations.discrete else norms(F)))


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
    if len(at := group.pending()):
        X = doubling.doubled(group.part(at))
        _newton(group, at, X, partial(inverses.smith, squarings=DOUBLINGS + 2))
    if not len(group.pending()):
        return
    group.settle(stiff_too=False)
    if len(at := group.unsolved()):
        group.batch.cause[group.points[at]] = existence.obstacle(group.part(at), plainly=True)
    if len(at := group.pending()):
        start = doubling.definite_start(part := group.part(at))
        _newton(group, at, doubling.doubled(part, start, MOST_DOUBLINGS), inverses.smith)
    group.settle(stiff_too=False)
    for single in group.singles():
        for X in _first_solutions(single.scaled.equations):
            stabilizing = _newton(single, np.arange(1), X, None)
            # Other stabilizing starts lead to the same root, unless rounding hides slow states.
            if not len(single.pending()) or (stabilizing and not _is_stiff(single.given)[0]):
                break
    group.settle(stiff_too=True)
    if len(at := group.pending()):
        part = group.part(at)
        cause = existence.obstacle(part, plainly=False)
        cause[cause == PENDING] = Cause.NOT_CONVERGED
        if part.E is not None:
            condition = norms(part.E) * norms(part.inverse_mass)
            cause[condition > EPS**-0.5] = Cause.NOT_CONVERGED  # E⁻¹ blurs what `obstacle` sees
        if part.discrete:
            cause[~part.has_gain(np.eye(part.n) * np.ones(part.Q.shape))] = Cause.SINGULAR_WEIGHT
        group.batch.cause[group.points[at]] = cause


def _first_solutions(equations: Equations) -> Iterator[Array]:
    yield doubling.doubled(equations, steps=MOST_DOUBLINGS)
    point = {name: matrix[0] for name, matrix in equations.matrices.items()}
    for X in dense.Riccati(**point, discrete=equations.discrete).first_solutions():
        yield X[None]
    yield np.zeros(equations.Q.shape)


def _newton(group: _Group, at: Indices, X: Array, method: Method | None) -> bool:
    """Newton's method from each X whose closed loop is stable. Those that settle are kept.

    The closed loop is inverted by a batched `method`, or else at a single point. Return whether
    any start was stabilizing.
    """
    going, stabilizing = finite(X), False
    for _ in range(NEWTON_STEPS if method else MOST_STEPS):
        if not going.any():
            break
        at, X = at[going], X[going]
        equations = group.part(at)
        linear = equations.linearized(X)
        loop = linear.equations
        inverse = method(loop) if method else next(_trusted_inverses(loop), None)
        if inverse is None:
            break
        stabilizing |= bool(inverse.stable.any())
        checked = refined(equations, Checked.of(linear, X), inverse)
        moved = abs(checked.X - X)
        close = inverse.stable & checked.accepted & (norms(moved) <= SMALL_STEP * norms(X))
        # In a stiff loop, slow states can still be far from their root when the norm has settled.
        still = diagonals(moved) <= SMALL_STEP**0.5 * abs(X).max(axis=2)
        final = close & checked.evened.rows_within(RESOLVED) & still.all(axis=1)
        if close.any():
            verdict = judged(equations, checked, close, inverse, method)
            enough = is_within(verdict.X, verdict.error, LOOSE) | (not method)
            group.keep(at, verdict, checked, final & enough)
        going, X = inverse.stable & ~final & finite(checked.X), checked.X
    return stabilizing
