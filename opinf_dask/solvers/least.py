"""Gramians at many points, where some have unexcited modes on the stability border."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from opinf_dask.common.arrays import Array, Indices
from opinf_dask.errors import Cause
from opinf_dask.solvers import batched
from opinf_dask.solvers.border import BorderModes, typical_rate
from opinf_dask.solvers.stacks import at_points

# A system that is unstable even with its poles moved left by this share of its typical rate is not
# on the border. Any nearer, the equation of a Jordan pair is too ill conditioned to tell.
_CLEARLY = 1e-4


def solve_gramians(
    matrices: Mapping[str, Array],
    factor: Array | None,
    *,
    discrete: bool,
    error: bool,
    rounding: batched.Rounding,
    expected: bool,
) -> batched.Batch:
    """The least semidefinite solution at each point, for `matrices` A, Q and perhaps E.

    Border modes are sought where the ordinary solve fails, or at once if they are `expected`. A
    `factor` M with Q = MᵀM shows a weak excitation that Q would square away.
    """
    options = {"discrete": discrete, "stable": True}
    count, n = max(len(m) if m.ndim > 2 else 1 for m in matrices.values()), matrices["A"].shape[-1]
    if expected:
        batch, points = batched.Batch.blank(count, (n, n), error), np.arange(count)
    else:
        batch = batched.solve(matrices, error=error, rounding=rounding, **options)
        points = _doubtful(matrices, np.arange(count), batch, discrete)
    stacks = {**matrices, "M": matrices["Q"] if factor is None else factor}
    # A point may have more border modes than those that it shares with others.
    for share in (True, False):
        if not len(points):
            break
        given, bounds = at_points(stacks, points), at_points(rounding or {}, points)
        given["A"], moved, more = _deflated(given, len(points), discrete, share)
        bounds |= {name: bounds.get(name, 0.0) + bound for name, bound in more.items()}
        if len(again := np.flatnonzero(moved | (expected and share))):
            posed = at_points({name: given[name] for name in matrices}, again)
            part = batched.solve(posed, error=error, rounding=at_points(bounds, again), **options)
            batch.put(points[again], part)
        points = (
            _doubtful(matrices, points[moved], batch, discrete) if moved.sum() > 1 else points[:0]
        )
    return batch


@np.errstate(all="ignore")
def _doubtful(
    matrices: Mapping[str, Array], points: Indices, batch: batched.Batch, discrete: bool
) -> Indices:
    """Those of `points` that have failed, but are not clearly unstable."""
    points = points[np.isin(batch.cause[points], (Cause.UNSTABLE, Cause.SINGULAR))]
    if not len(points):
        return points
    damped = at_points(matrices, points)
    A, E = damped["A"], damped.get("E", np.eye(damped["A"].shape[-1]))
    damped["A"] = A - _CLEARLY * (A if discrete else typical_rate(A, E) * E)
    causes = batched.solve(damped, discrete=discrete, stable=True, error=False).cause
    return points[np.broadcast_to(causes != Cause.UNSTABLE, len(points))]


@np.errstate(all="ignore")
def _deflated(
    matrices: dict[str, Array], count: int, discrete: bool, sharing: bool
) -> tuple[Array, Array, dict[str, Array]]:
    """A with its border modes moved, where they are, and the bounds that this adds for A and Q.

    M among the `matrices` tells what is excited. Mostly all points share their modes, so if
    `sharing`, those of one are tried on the others.
    """
    n = matrices["A"].shape[-1]
    A, moved = np.array(np.broadcast_to(matrices["A"], (count, n, n))), np.zeros(count, bool)
    bounds, stacks = {name: np.zeros(A.shape) for name in "AQ"}, matrices | {"A": A}
    left = np.ones(count, bool)
    for stack in stacks.values():
        left &= np.isfinite(stack).all(axis=(-2, -1))
    for first in np.flatnonzero(left).tolist():
        if not left[first]:
            continue
        points, modes = np.array([first]), None
        left[first] = False
        with suppress(np.linalg.LinAlgError):  # E is singular, which the solver will say
            modes = BorderModes.of(A[first], at_points(stacks, first).get("E"), discrete)
            if modes is not None and sharing and left.any():
                rest = at_points(stacks, others := np.flatnonzero(left))
                points = np.append(first, others[modes.belong_to(rest["A"], rest.get("E"))])
                left[points], sharing = False, len(points) > 1
        if modes is not None:
            unseen = modes.unseen_by(at_points(stacks, points)["M"])
            points = points[np.broadcast_to(unseen, len(points))]
            own = at_points(stacks, points)
            bounds["A"][points], bounds["Q"][points] = modes.uncertainty(
                own["A"], own.get("E"), own["Q"]
            )
            A[points], moved[points] = modes.moved(own["A"], own.get("E")), True
    return A, moved, bounds
