"""Where in its ranges a Gramian exists, from a small pencil that stands in for the problem's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.spatial import KDTree

from opinf_dask.bases.directions import farthest_points
from opinf_dask.common.arrays import Array, Mask
from opinf_dask.models.stability.checks import (
    LARGEST_UNPROJECTED,
    leading_directions,
    monitored,
)
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.problem import Problem
from opinf_dask.snapshots.encoding import balanced_parts
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.solvers.structures import paired

#: X has a pole at the border. No tolerance is held this near to it, as a share of the ranges.
MARGIN = 0.02
# The projection gains the modes of this many points a pass, for this many passes. Empirical.
_POINTS, _PASSES = 6, 4
# A wider projection is too expensive to check at thousands of points.
_WIDEST = 128


def probe_count(size: int, most: int = 1024) -> int:
    """At how many points an eigenproblem of this size is affordable: `most` up to 16."""
    return int(np.clip(most * 4000 / size**3, most // 32, most))


@dataclass(frozen=True, eq=False)
class Region:
    """The stable part of a `domain`, as the projection on `frame` shows it. None is no projection.

    `found` holds points of the unit cube at which full solves found the system unstable.
    """

    problem: Problem
    domain: Parameters
    frame: Array | None
    found: Array

    @cached_property
    def small(self) -> Problem:
        """What is checked at a point."""
        return monitored(self.problem, self.frame)

    def unstable(self, unit: Array) -> Mask:
        """At points of the unit cube."""
        return self.small.unstable(self.domain.from_unit(unit))

    @cached_property
    def probed(self) -> tuple[Array, Mask]:
        """Points all over the domain, and which of them are unstable."""
        if self.small.n > _WIDEST and not len(self.found):
            return self.found, np.zeros(0, bool)
        count = probe_count(self.small.n, 4096 if len(self.found) else 1024)
        unit = self.domain.to_unit(self.domain.probes(count))
        return unit, self.unstable(unit)

    @cached_property
    def beyond(self) -> Array:
        """The points known to be unstable."""
        unit, unstable = self.probed
        return np.vstack([self.found, unit[unstable]])

    @property
    def share(self) -> float:
        """The unstable share of the domain."""
        unit, unstable = self.probed
        inner = ((unit > 0) & (unit < 1)).all(axis=1)
        least = 0.5 / max(len(unit), 1) * (len(self.beyond) > 0)
        return max(float(unstable[inner].mean()) if inner.any() else 0.0, least)

    def holds(self, unit: Array) -> Mask:
        """Which points are stable, and not within the `MARGIN` of the border."""
        if not len(self.beyond) or not len(unit):
            return np.ones(len(unit), bool)
        gaps, nearest = KDTree(self.beyond).query(unit)
        step = (self.beyond[nearest] - unit) * (MARGIN / np.maximum(gaps, MARGIN))[:, None]
        good = gaps > MARGIN
        # Along one direction the nearest unstable point may be missed, so both ways of each axis
        # are tried too where there are few.
        axes = MARGIN * np.eye(unit.shape[1])[: 3 * (unit.shape[1] <= 3)]
        for offset in (0.0, step, *axes, *-axes):
            good[good] = ~self.unstable(np.clip(unit + offset, 0, 1)[good])
        return good

    def within(self, unit: Array, solved: Array) -> Array:
        """Those of some points that it `holds`, or the `solved` points if there are none."""
        if len(self.beyond):
            unit = unit[:: 1 + len(unit) // probe_count(self.small.n, 8192)]
        unit = unit[self.holds(unit)]
        return unit if len(unit) else self.domain.to_unit(solved)

    def _mistakes(self, stable: Array, unstable: Array) -> Array:
        """Those points at which it contradicts the verdicts of full solves."""
        if self.frame is None:
            return stable[:0]
        return np.vstack([stable[self.unstable(stable)], unstable[~self.unstable(unstable)]])

    def _border(self) -> Array:
        """A few points on the border, far apart."""
        unit, unstable = self.probed
        if unstable.all() or not unstable.any():
            return unit[:0]
        inside = unit[~unstable]
        outside = unit[unstable][KDTree(unit[unstable]).query(inside)[1]]
        near = np.argsort(np.linalg.norm(inside - outside, axis=1))[: 8 * _POINTS]
        chosen = near[farthest_points(inside[near], _POINTS)]
        return bisected(self.unstable, inside[chosen], outside[chosen], 8)


def bisected(beyond: Callable[[Array], Mask], inside: Array, outside: Array, steps: int) -> Array:
    """For each pair of points on the two sides of a border, a point just inside that border."""
    for _ in range(steps):
        middle = (inside + outside) / 2
        over = beyond(middle)[:, None]
        inside, outside = np.where(over, inside, middle), np.where(over, middle, outside)
    return inside


def _critical(problem: Problem, table: Array) -> list[Array]:
    """The left and right vectors of the least stable mode at each point."""
    columns = []
    for row in table:
        A, E = (problem.at(name, row, sparse.csr_array) for name in "AE")
        for pencil in ((A, E), (A.T, None if E is None else E.T)):
            vectors = problem.region.least_stable(*pencil)[1]
            columns += [vectors.real, vectors.imag]
    return columns


def find_region(
    snapshots: Snapshots, domain: Parameters, known: Region | None = None
) -> Region | None:
    """For a Gramian: a region that agrees with every full solve. It is `known` if that one does.

    The projection starts from the leading directions of the solutions. With a mode's left and
    right vectors in the frame, the projection has that mode exactly, and follows it closely nearby.
    So those are added on the border, and wherever it is wrong. If that fails, nothing is projected.
    """
    if (problem := snapshots.problem) is None or not problem.gramian:
        return None
    stable, unstable = map(domain.to_unit, (snapshots.table, snapshots.unstable))
    current = known and (len(known.beyond) or not len(unstable))
    if known and current and not len(known._mistakes(stable, unstable)):
        return known
    whole = Region(problem, domain, None, unstable)
    if problem.n <= LARGEST_UNPROJECTED:
        return whole
    arrays, samples = snapshots.arrays, [snapshots.samples[i] for i in farthest_points(stable, 3)]
    leading = leading_directions(balanced_parts(arrays.read(*s), arrays.scales) for s in samples)
    if problem.is_structure:  # whose projection is then a structure, with no spurious poles
        halves = np.linalg.svd(np.hstack(np.vsplit(leading, 2)), full_matrices=False)[0]
        leading = paired(halves[:, : leading.shape[1] // 2])
    region = Region(problem, domain, leading, unstable)
    if not len(region._mistakes(stable, unstable)) and not len(region.beyond):
        return region
    # An unstable pole of the projection may be spurious, and due to the leading directions.
    for start in [[]] if region.unstable(stable).any() else [[leading], []]:
        columns, points = list(start), np.vstack([unstable[:_POINTS], stable[:2]])
        for done in range(_PASSES):
            columns += _critical(problem.balanced.deflated, domain.from_unit(points))
            frame = scipy.linalg.orth(np.hstack(columns), rcond=1e-6)
            if frame.shape[1] > min(_WIDEST, problem.n // 2):
                break
            region = Region(problem, domain, frame, unstable)
            mistakes, border = region._mistakes(stable, unstable), region._border()
            if not len(mistakes) and (done or not len(border)) and _is_true(region, whole):
                return region
            points = np.vstack([mistakes[:_POINTS], border])
    return whole


def _is_true(region: Region, whole: Region) -> bool:
    """Whether the problem itself is unstable at a few of the probes that its projection is."""
    unit, unstable = region.probed
    return bool(whole.unstable(unit[unstable][farthest_points(unit[unstable], _POINTS)]).all())
