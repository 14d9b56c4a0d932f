"""The second level: a frame model, with the choice of its projection and of its width."""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from opinf_dask.bases.compression import FINEST_CUT
from opinf_dask.bases.directions import farthest_points
from opinf_dask.common.checks import positive_integer
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import InputError, warn
from opinf_dask.models.exact import solve_work
from opinf_dask.models.frames import second_order, two_sided
from opinf_dask.models.frames.equation import point_work
from opinf_dask.models.frames.folds import FAILURE, FrameData
from opinf_dask.models.frames.model import CALIBRATION_POINTS, FrameModel
from opinf_dask.models.frames.projections import KINDS, Projection
from opinf_dask.models.frames.samples import gather
from opinf_dask.models.model import Model
from opinf_dask.models.stability.region import Region, find_region
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.problem import Problem
from opinf_dask.snapshots.origin import Origin
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.training.greedy.search import FIRST_LOOK, Indicators
from opinf_dask.training.journal import Round
from opinf_dask.training.levels.candidate import Candidate, OfflineData, best_of
from opinf_dask.training.levels.preparation import lineage_of

# A projection is tried at this many snapshots. It is good within this factor of the best that its
# frame could give. Empirical.
_PROBES, _NEAR_BEST = 8, 30.0
# A frame is to hold its own snapshots this many times better than the worst point. Empirical.
_IN_SAMPLE = 5.0
# Within this factor of the tolerance, a frame is widened while each step gains so much.
# Both are empirical.
_CLOSE, _LEAST_GAIN = 8.0, 1.2
# A frame that needs no more than this share of the tolerance is narrowed. Empirical.
_SPARE = 0.5
# Once a frame is this many times cheaper than a solve, no other kind is tried. Empirical.
_CHEAP = 10.0
# A first look calibrates outputs at this many points, which cost about as much as its 64 scores.
_FIRST_CALIBRATION = 18
# What `fit` cuts off the snapshots, since it knows of no tolerance.
_FIT_CUT = 1e-10


def frame_obstacle(origin: Origin) -> str | None:
    """Why snapshots of this origin have no frame model, if they have none."""
    if origin.problem is None:
        return (
            "The method 'frame' needs the matrices, and these snapshots were imported without "
            "them. Use method='opinf'."
        )
    if len(origin.shape) == 3:
        return "Coupled equations have no frame model. Use method='opinf', or sweep the problem."
    return None


def _frame_data(
    snapshots: Snapshots, domain: Parameters, cut: float, known: FrameData | None = None
) -> FrameData:
    if obstacle := frame_obstacle(snapshots.origin):
        raise InputError(obstacle)
    problem = snapshots.problem
    assert isinstance(problem, Problem)
    return FrameData(problem, domain, gather(snapshots, cut, known.samples if known else None))


def _chosen(data: FrameData, projections: Sequence[Projection], size: int) -> Projection:
    """The first that does about as well at the snapshots as its frame allows, or else the best."""
    if len(projections) == 1:
        return projections[0]
    table, tails = data.samples.table, data.samples.tails
    held = farthest_points(data.domain.to_unit(table), _PROBES)
    best = max(float(tails[min(size, len(tails) - 1)]), _FIT_CUT)
    chosen, least = projections[0], np.inf
    for projection in (own for own in projections if own.applies):
        with serial_blas():
            fold = data.tested(projection, data.frame(projection, size), held)
            # The estimate leans on the coarser solution, so that must exist too.
            failed = fold.answers.source.equation.fails_coarser(table[held])
        errors = np.nan_to_num(fold.errors[:, 1], nan=np.inf)
        if errors.max() <= _NEAR_BEST * best and not failed.any():
            return projection
        if (score := np.fmin(errors, FAILURE).mean() + failed.mean() * 10 * best) < least / 2:
            chosen, least = projection, score
    return chosen


def _projections(data: FrameData, size: int) -> list[Projection]:
    """The projections to choose among, for frames of about this size."""
    centre = data.domain.from_unit(np.full((1, len(data.domain)), 0.5))[0]
    if data.problem.is_structure:
        return [second_order.OneBasis(data.problem, second_order.BOTH_HALVES, centre)]
    *usual, split = (Projection(data.problem, kind, centre) for kind in KINDS)
    if not split.applies or len(data.samples) <= 3:
        return usual
    # Stiff terms do their harm between the snapshots, so this choice is made on held-out ones.
    errors = (data.fold(own, size).errors[:, 1] for own in (_chosen(data, usual, size), split))
    own, other = (np.log(np.fmin(e, FAILURE) + 1e-14).mean() for e in errors)
    return [split] if other < own - math.log(2) else usual


def _finished(model: FrameModel, region: Region | None) -> FrameModel:
    if region is None:
        return model.guarded(None, False)
    return model.guarded(region.frame, len(region.beyond) > 0)


def least_frame_work(offline: OfflineData) -> float:
    """The operations at a point that no frame of these snapshots can do with less than.

    It solves nothing, so it tells early and cheaply where the exact solve is the better model.
    """
    if offline.goal.matrix_tol == np.inf:  # the outputs may need far fewer directions than X has
        return 0.0
    data = _data_of(offline, None)
    return point_work(data.problem, data.samples.size_for(offline.goal.aim))


def _data_of(offline: OfflineData, previous: Candidate | None) -> FrameData:
    model = None if previous is None else previous.model
    known = model.data if isinstance(model, FrameModel) else None
    return _frame_data(offline.snapshots, offline.snapshots.parameters, offline.cut, known)


def _in_sample(candidate: Candidate) -> float:
    """Its largest score at its own snapshots: far-flung ones, and those by its worst points."""
    unit = candidate.model.parameters.to_unit(candidate.model.table)
    nearest = KDTree(unit).query(candidate.indicators.worst_points(_PROBES))[1]
    unit = unit[np.union1d(farthest_points(unit, _PROBES), nearest)]
    held = unit[candidate.estimator.holds(unit)]
    return float(candidate.estimator.cheap.scores(held).max()) if len(held) else 0.0


def least_width(rounds: Sequence[Round]) -> int:
    """The columns that the next frame needs, after these rounds of frames.

    Where the solves found a tenth of the estimated error, the coarser solution was too poor to
    estimate with. Only a wider frame mends that.
    """
    if not rounds:
        return 0
    last = rounds[-1]
    pessimistic = not last.confirming and last.error < last.error_estimate / 10
    return last.rank + pessimistic * max(4, last.rank // 4)


def frame_candidate(
    offline: OfflineData, previous: Candidate | None, least: int, most_work: float
) -> Candidate:
    """The best frame of `least` columns or more. `previous` only saves time.

    Where only outputs matter, a structure first tries the frame of its displacements. Where
    Galerkin projection is not stable, or saves little, one from two sides is tried too.
    """
    data = _data_of(offline, previous)
    size = max(data.samples.size_for(offline.goal.aim / _IN_SAMPLE), least)
    projections, cheap = _projections(data, size), solve_work(data.problem) / _CHEAP
    outputs_alone = offline.goal.matrix_tol == np.inf
    if data.problem.is_structure and outputs_alone and point_work(data.problem, least) <= cheap:
        slow = replace(projections[0], kind=second_order.DISPLACEMENTS)
        found = _widened(offline, data, [slow], least, min(most_work, cheap))
        if found.passed or (found.model.solver.work <= cheap and not found.needs_finer_cut):
            return found
    found = _widened(offline, data, projections, least, most_work)
    model = found.model
    assert isinstance(model, FrameModel)
    stable = model.projection.kind != "energy" and found.worst < np.inf
    enough = stable and (model.solver.work <= cheap or data.problem.is_structure)
    if enough or not (duals := offline.duals()):
        return found
    dual = two_sided.pooled_factor(duals, offline.cut)
    both = two_sided.TwoSided(data.problem, two_sided.KIND, model.projection.centre, dual=dual)
    options = [found, _widened(offline, data, [both], least, most_work)]
    affordable = [own for own in options if own.model.solver.work <= most_work] or options
    return best_of(sorted(affordable, key=lambda own: own.model.solver.work))


def _widened(
    offline: OfflineData,
    data: FrameData,
    projections: Sequence[Projection],
    least: int,
    most_work: float,
) -> Candidate:
    """A narrow frame that meets the goal, or else one whose error is due to too few snapshots.

    More snapshots cannot mend a frame that fails at its own. So it is widened until it does well
    there, holds all their directions, or a point takes over `most_work`. Errors can stay level
    over many columns, so a lack of gain is no reason to stop.
    """
    lineage, tol = lineage_of(offline.snapshots), offline.goal.tol
    size = max(projections[0].size_for(data.samples, offline.goal.aim / _IN_SAMPLE), least)

    def of_size(size: int) -> Candidate:
        model = FrameModel.drafted(data, _chosen(data, projections, size), size, lineage)
        rough = replace(model, calibration_points=_FIRST_CALIBRATION)
        return offline.assess(rough, partial(_finished, model, offline.region))

    def verified(first: Candidate, low: int) -> Candidate:
        """With much to spare it is narrowed by bisection, down to `low`, and then verified."""
        while first.worst < _SPARE * tol and low < 0.85 * first.model.rank - 2:
            if (narrower := of_size((low + first.model.rank) // 2)).worst > _SPARE * tol:
                break
            first = narrower
        if first.promising:
            rough = first.model
            assert isinstance(rough, FrameModel)
            model = replace(rough, calibration_points=CALIBRATION_POINTS)
            first = replace(first, estimator=replace(first.estimator, model=model))
        return offline.verify(first)

    def wider(than: Candidate) -> Candidate:
        # A sixteenth more columns next to the goal, and up to a half more far from it.
        size, parts = than.model.rank, 16 >> bisect([1.5, _CLOSE, 30], than.worst / tol)
        return verified(of_size(size + max(4, size // parts)), size)

    def can_grow(own: Candidate) -> bool:
        return not own.passed and own.model.solver.work <= most_work

    with serial_blas():
        candidate = verified(of_size(size), size // 2)
        while can_grow(candidate) and _in_sample(candidate) >= candidate.worst / _IN_SAMPLE:
            if (trial := wider(candidate)).model.rank <= candidate.model.rank:
                return replace(candidate, needs_finer_cut=True)
            candidate = trial
        # Snapshots are lacking now. But close to the goal, more columns may save a round of solves.
        trial, before = candidate, np.inf
        while can_grow(trial) and trial.worst < min(_CLOSE * tol, before / _LEAST_GAIN):
            before, trial = trial.worst, wider(trial)
    return trial if trial.passed else candidate


def refitted(offline: OfflineData, candidate: Candidate) -> Candidate:
    """A frame that passed, with more snapshots. It is scored again where it was worst."""
    old = candidate.model
    assert isinstance(old, FrameModel)
    data, lineage = _data_of(offline, candidate), lineage_of(offline.snapshots)
    # The copy of the projection has cached nothing of the earlier snapshots.
    model = FrameModel.drafted(data, replace(old.projection), old.rank, lineage)
    estimator = replace(candidate.estimator, model=model)
    worst = candidate.indicators.worst_points(estimator.affordable(FIRST_LOOK, 16, 256))
    found = Indicators(worst, estimator.scores(worst))
    return Candidate(estimator, found, partial(_finished, model, offline.region), searched=True)


def fit_frame(snapshots: Snapshots, rank: int | None, energy: float | None) -> Model:
    """The frame model of `rank` columns, or of those that hold this `energy` of the snapshots.

    With neither, the frame ends where more columns gain little at held-out snapshots.
    """
    domain = snapshots.parameters.covered_by(snapshots.table)
    data = _frame_data(snapshots, domain, _FIT_CUT)
    weights = data.samples.weights
    if rank is not None and rank > len(weights):
        data = _frame_data(snapshots, domain, 10 * FINEST_CUT)
        weights = data.samples.weights
    if rank is not None:
        size = positive_integer(rank, "rank")
    elif energy is not None:
        tails = np.cumsum(weights[::-1] ** 2)[::-1]
        size = max(1, int(np.count_nonzero(tails > (1 - energy) * tails[0])))
    else:
        size = _useful_size(data)
    projection = _chosen(data, _projections(data, size), size)
    model = FrameModel.drafted(data, projection, size, lineage_of(snapshots))
    if model.rank <= size - projection.step:
        warn(
            f"The snapshots span only {model.rank} directions above rounding, so the rank is "
            f"{model.rank} and not {size}."
        )
    with serial_blas():
        return _finished(model, find_region(snapshots, domain))


def _useful_size(data: FrameData) -> int:
    """Where a frame of half the snapshots has nearly all that it can offer to the other half."""
    samples = data.samples
    with serial_blas():
        directions = samples.directions(np.arange(0, len(samples), 2))[0]
    others = np.hstack([own.weighted for own in samples.solutions[1::2]])
    left = np.linalg.norm(others - directions @ (directions.T @ others))
    return samples.size_for(max(left / math.sqrt(len(samples)), 100 * samples.cut))
