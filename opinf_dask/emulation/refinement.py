"""The adaptive loop: fit a box, validate the fit, and then accept it, add points or bisect the box.

Every batch of points first validates the latest polynomial, and only then joins the fit. Boxes
advance together, largest first, so that their points make one set of tasks.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.emulation.boxes import Box
from opinf_dask.emulation.evaluations import Evaluations
from opinf_dask.emulation.fitting import Fit
from opinf_dask.emulation.samples import Samples
from opinf_dask.models.polynomial.pieces import Tolerance

# The points of the first fit, and of its validation. They set how narrow a feature can be found.
_FIRST = 256
#: The fewest points on which a box is fitted, and then validated.
FEWEST = 48
# A piece that defers more than this share of its box is dropped.
_MOST_DEFERRED = 0.5
# RMS errors, as shares of the tolerance. Below the first, a fit gets just the points that validate
# it. Above the second, the calibrated error, some ten times larger, would defer most points.
_PROMISING, _HOPELESS = 0.05, 0.2
# A validation error this many times any that the fit foresaw may be the foot of a peak, unless it
# is below this share of the tolerance.
_SURPRISE, _NEGLIGIBLE = 3.0, 0.02
# The points of one step of the search for a peak, and the rise of the error that earns another.
_CLIMB, _RISE = 16, 1.3
# A box is bisected if its error falls more slowly than this power of the number of points, or if
# it holds this many. That pays only while the error lies along about three axes or fewer.
_SLOW, _CROWDED, _FEW_AXES = 2.0, 1000, 3.3
# With fewer than this many points, times 3 for each such axis, the rate is mostly chance. A tuned
# mass damper with three parameters then defers 6% of its ranges instead of 58%.
_TELLING = 12
# An operation of the source takes about this many times as long as one of a polynomial, which is
# mostly matrix products: 1.6 times on the problem `random_field`, and 10 times on `weights`.
_SLOWER = 4.0


@dataclass(frozen=True, eq=False)
class Refinement:
    """Builds pieces from at most `budget` evaluations, of which the first are at `suspects`."""

    evaluations: Evaluations
    tolerance: Tolerance
    budget: int
    suspects: Array

    @property
    def _left(self) -> int:
        return self.budget - len(self.evaluations.samples)

    def _samples(self, box: Box) -> Samples:
        return self.evaluations.samples.within(box.low, box.high)

    def _goal(self, work: float = 1e5) -> float:
        """The deferred share that costs as much as a polynomial of this work, but at most 1%."""
        source = _SLOWER * self.evaluations.sampler.source.solver.work
        return float(np.clip(work / source, 1e-4, 1e-2))

    def run(self) -> Box:
        """The unit cube, with its pieces."""
        cube = Box.cube(self.evaluations.sampler.source.solver.parameters)
        active, wanted = {box: self._steps(box) for box in cube.leaves()}, dict[Box, Array]()
        while active:
            # Half of what is left stays for validation, or many boxes would all be only fitted.
            largest, left = max(box.volume for box in active), self._left // 2
            batch: list[Array] = []
            for box in sorted(active, key=lambda box: -box.volume):
                if box.volume < largest / 2:
                    break
                points = wanted.pop(box) if box in wanted else next(active[box], None)
                if points is None or points.shape[1] > self._left:
                    del active[box]
                    active |= {half: self._steps(half) for half in box.halves}
                elif batch and points.shape[1] > left:
                    wanted[box] = points
                else:
                    left -= points.shape[1]
                    batch.append(points)
            if cube.halves and self._left < self.budget / 2 and cube.deferred_share > 0.99:
                break  # half of the budget has gained nothing
            if batch:
                self.evaluations.add(np.hstack(batch))
        for leaf in cube.leaves():  # a neighbour may since have found a flag on their common face
            if not self._samples(leaf).good.all():
                leaf.piece = None
        return cube

    def _steps(self, box: Box) -> Iterator[Array]:
        """Yield the points that a box needs next, until it has a piece, is cut, or is given up."""
        fewest = max(FEWEST, 12 * len(box.low))
        samples = self._samples(box)
        if box.suspect is None:
            fewest = min(max(fewest, int(_FIRST * box.volume)), self.budget // 2)
            suspects = np.clip(self.suspects.T, box.low, box.high).T[:, : fewest // 2]
            yield np.hstack([suspects, box.interior(fewest)])[:, :fewest]
        elif len(samples) < (wanted := fewest if samples.good.all() else fewest // 3):
            yield box.interior(wanted - len(samples))
        earlier, tried = None, False
        while (samples := self._samples(box)).good.all():
            if self._left < FEWEST:
                return
            fit = Fit.of(samples, box.low, box.high, self.tolerance)
            if fit.error < _PROMISING and not tried:
                count, tried = fewest, True
            else:
                earlier = earlier or Fit.of(samples.half(), box.low, box.high, self.tolerance)
                rate, count = fit.rate_since(earlier), max(fewest, len(samples) // 2)
                if fit.active_axes > _FEW_AXES:
                    growth = 1 + self._left / len(samples)
                    if fit.error / growth ** max(rate, 1) > _HOPELESS:
                        return
                elif len(samples) > (_TELLING * 3**fit.active_axes if rate < _SLOW else _CROWDED):
                    if self._may_bisect(box):
                        box.bisect(_rough_axis(box, fit), samples.unit[:, fit.misfit.argmax()])
                    return
                earlier = fit
            yield self._validation_points(box, fit, samples, min(count, self._left))
            if self._validate(box, fit):
                yield from self._climb(box, fit)
                if self._validate(box, fit):
                    return
        box.piece = None
        if samples.good.any() and self._may_bisect(box):
            axis, flagged = _border_axis(box, samples), samples.unit[:, ~samples.good]
            gaps = np.abs(flagged[axis] - (box.low[axis] + box.high[axis]) / 2)
            box.bisect(axis, flagged[:, gaps.argmin()])

    def _climb(self, box: Box, fit: Fit) -> Iterator[Array]:
        """Search ever closer around the largest error, for as long as that finds larger ones."""
        largest, radius = 0.0, len(fit.misfit) ** (-1 / len(box.low))
        while self._left >= _CLIMB and (samples := self._samples(box)).good.all():
            shares = fit.calibrated(samples)[1]
            if not max(_RISE * largest, _NEGLIGIBLE**2) < shares.max() < 1:
                return
            largest, centre = shares.max(), samples.unit[:, [shares.argmax()] * _CLIMB]
            yield box.around(centre, radius)
            radius /= 2

    def _may_bisect(self, box: Box) -> bool:
        return box.volume > self._goal() / 10 and self._left >= 4 * FEWEST

    def _validate(self, box: Box, fit: Fit) -> bool:
        """Give the box its piece if that is sound, and say whether the box is finished."""
        if not (samples := self._samples(box)).good.all():
            return False
        piece, shares = fit.calibrated(samples)
        box.deferred = 1 - float(piece(box.trials)[2].mean())
        surprise = shares.max() > max(_SURPRISE * fit.misfit.max(), _NEGLIGIBLE)
        box.piece = None if surprise or box.deferred > _MOST_DEFERRED else piece
        goal = self._goal(piece.polynomial.series.work)
        return not surprise and (box.deferred <= goal or box.volume * box.deferred <= goal / 10)

    def _validation_points(self, box: Box, fit: Fit, samples: Samples, count: int) -> Array:
        """An eighth on the boundary, an eighth near the worst residuals, and the rest inside."""
        few = max(count // 8, 8)
        worst = np.resize(np.argsort(-fit.misfit)[: max(2, few // 8)], few)
        centres = samples.unit[:, worst]
        if box.suspect is not None:
            centres[:, 1::2] = box.suspect[:, None]
        radii = len(samples) ** (-1 / len(box.low)) * np.geomspace(1, 1 / 30, few)
        near = box.around(centres, radii)
        return np.hstack([box.boundary(few), near, box.interior(count - 2 * few)])


def _rough_axis(box: Box, fit: Fit) -> int:
    """The axis that needs the highest degrees, with a preference for long sides."""
    return int(np.argmax((fit.roughness + 0.05) * np.sqrt(box.high - box.low)))


def _border_axis(box: Box, samples: Samples) -> int:
    """The axis whose halves differ most in their share of good points, or else the longest."""
    upper = samples.unit > ((box.low + box.high) / 2)[:, None]
    contrast = np.abs((upper - upper.mean(axis=1, keepdims=True)) @ samples.good) / len(samples)
    sides = box.high - box.low
    return int(np.argmax(contrast + 0.1 * sides / sides.max()))
