"""The rounds of training: solve where the score is worst, refit, confirm on fresh solves."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from opinf_dask.bases.compression import FINEST_CUT
from opinf_dask.clusters.progress import remarking
from opinf_dask.common.arrays import Array, Json
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import SolverError, UnstableError
from opinf_dask.models.exact import solve_work
from opinf_dask.models.modal.model import ModalModel
from opinf_dask.models.model import Model
from opinf_dask.models.stability.crossings import unseen_crossings
from opinf_dask.models.stability.region import Region, find_region
from opinf_dask.snapshots.arrays import FAILED
from opinf_dask.snapshots.failures import describe_failures
from opinf_dask.snapshots.frame import Frame, build_frame
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.snapshots.solving import solve_samples
from opinf_dask.snapshots.store import SnapshotStore
from opinf_dask.training import stopping
from opinf_dask.training.goal import Goal
from opinf_dask.training.greedy.training_set import first_points, training_set, vanishing_inputs
from opinf_dask.training.hierarchy import Hierarchy
from opinf_dask.training.journal import FRAME, MODAL, Journal, Round
from opinf_dask.training.levels.candidate import Candidate, OfflineData, frame_cut
from opinf_dask.training.levels.duals import DualStores
from opinf_dask.training.levels.exact import exact_model
from opinf_dask.training.levels.frame import refitted
from opinf_dask.training.levels.modal import lacks_modes, modal_candidate

# A dual doubles the solves. An output gets one at this many times the error of X. Empirical.
_DUAL_FROM = 1e3
# The most solves of the first round, and of a confirmation. Empirical.
_MOST_AT_FIRST, _MOST_TO_CONFIRM = 20, 12
# A frame's round takes about this many times the operations of scoring one model. Empirical.
_ROUND_WORK = 8
# With fewer snapshots, a frame's outputs are calibrated with a wide margin.
_FEW_FOR_A_FRAME = 20


@dataclass(frozen=True)
class Settings:
    """The arguments of `train`, checked."""

    goal: Goal
    method: str
    batch_size: int | None
    seed: int
    budget: int

    def to_json(self) -> dict[str, Json]:
        """What a run must share with a journal to resume it."""
        return self.goal.to_json() | {k: v for k, v in vars(self).items() if k != "goal"}


class Run:
    """Every step follows from the settings and the store, so a resumed run takes the same ones.

    Throughout, `known` is the number of the store's samples that a round is given.
    """

    def __init__(
        self, store: SnapshotStore, duals: DualStores, settings: Settings, progress: bool | None
    ) -> None:
        assert store.origin.problem is not None
        self.store, self.duals, self.settings, self.progress = store, duals, settings, progress
        self.problem, self.goal = store.origin.problem, settings.goal
        self.domain = self.problem.parameters
        self.unit = self.stable = training_set(
            self.domain, store.origin.coefficients, settings.seed
        )
        self.journal = Journal.read(store, settings.to_json() | {"domain": self.domain.to_json()})
        self.hierarchy = Hierarchy(self.problem, settings.method)
        self.frame: Frame | None = None
        self.region: Region | None = None

    def finish(self) -> tuple[Model, str | None]:
        """The model, and what kept it from converging, if anything did."""
        known, rounds = self._start(), self.journal.rounds
        while True:
            candidate, ruled_out = self._candidate(known, rounds)
            if candidate is None:
                return self._exact(ruled_out)
            rounds.append(entry := self._record(candidate, known, ruled_out))
            left = self._solves_left(entry)
            obstacle = stopping.obstacle(
                self._samples(0, known), rounds, left, self.goal, self.hierarchy.automatic
            )
            if obstacle is None:
                # A batch that was begun is finished as it was chosen, whatever rounding says now.
                begun = self.store.table[known:]
                entry.batch = (begun if len(begun) else self._batch(candidate, left)).tolist()
            self.journal.write(self.store)
            if obstacle is not None:
                return self._give_up(candidate, obstacle)
            with remarking(f"error {entry.error_estimate:.1e} for tol {self.goal.tol:.1e}"):
                self._solve(np.array(entry.batch))
                entry.error = self._true_score(candidate, known)
            if candidate.passed and entry.error <= self.goal.tol:
                self.journal.write(self.store)
                return self._confirmed(candidate)
            known = len(self.store.table)

    def _inside(self, start: int = 0, stop: int | None = None) -> list[int]:
        """The samples in the domain. The store may hold wider ranges too."""
        inside = np.abs(self.domain.to_unit(self.store.table) - 0.5).max(axis=1) < 0.5 + 1e-9
        return [i for i in range(len(inside))[start:stop] if inside[i]]

    def _samples(self, start: int = 0, stop: int | None = None) -> Snapshots:
        return Snapshots(self.store, self._inside(start, stop))

    def _solve(self, table: Array) -> None:
        solve_samples(self.store, self.store.register(table), self.progress)

    def _start(self) -> int:
        """Finish what was begun, and return how many samples the first model is to have."""
        store, settings, rounds = self.store, self.settings, self.journal.rounds
        if store.records:
            failed = [i for i in self._inside() if store.records[i].status == FAILED]
            solve_samples(store, failed, self.progress)
        if rounds:
            self._replay(rounds[:-1])
            return rounds.pop().known
        count = min(4 + 2 * (dimension := len(self.domain)), _MOST_AT_FIRST)
        if self.hierarchy.first == MODAL:  # a regression needs more points than terms
            terms = max(map(len, store.origin.structure.by_degree[1:]))
            count = max(count, min(terms + 2, 24))
        count = min(max(count, settings.batch_size or 0), settings.budget)
        unit = (
            vanishing_inputs(self.problem, self.unit),
            first_points(dimension, count, settings.seed),
        )
        self._top_up(np.vstack(unit), count)
        # Where the system is mostly unstable, more points are needed to find the stable part.
        enough = min(count, 6)
        for step in range(1, 5):
            if len((tried := self._samples()).unstable) and len(tried) < enough:
                rng = np.random.default_rng([settings.seed, step])
                self._top_up(rng.random((2**step * count, dimension)), enough * 2**step)
        if len(tried := self._samples()) < 2:
            kind = UnstableError if len(tried.unstable) else SolverError
            raise kind(
                f"Fewer than two points in the domain could be solved. {describe_failures(tried)}"
            )
        return len(store.table)

    def _top_up(self, unit: Array, count: int) -> None:
        """Solve at as many of these points as are lacking for `count` snapshots."""
        table = self.store.table
        lacking = min(count - len(self._samples()), self.settings.budget - len(table))
        new = [row for row in self.domain.from_unit(unit) if not (table == row).all(axis=1).any()]
        if lacking > 0 and new:
            self._solve(np.array(new[:lacking]))

    def _offline(self, known: int, before: Round | None) -> OfflineData:
        """The first samples, with the frame and the region of the round before extended to them."""
        snapshots, aim = self._samples(0, known), (before and before.aim) or self.goal.aim
        if not snapshots.arrays.dense:
            self.frame = build_frame(
                snapshots.arrays, snapshots.samples, frame_cut(aim), self.frame
            )
            snapshots.frame = self.frame
        with serial_blas():
            region = find_region(snapshots, self.domain, self.region)
            if region is not None and region is not self.region:
                self.region, self.stable = region, region.within(self.unit, snapshots.table)
        duals = partial(self._two_sided_duals, snapshots.table)
        return OfflineData(self.goal, snapshots, self.stable, region, aim, duals)

    def _two_sided_duals(self, table: Array) -> list[Snapshots]:
        """Dual solutions at the first points, if X has no tolerance and each output has a dual."""
        outputs, table = self.goal.outputs, table[: 8 + len(table) // 4]
        room = self.settings.budget - len(self.store.table) - _MOST_TO_CONFIRM
        wanted = self.goal.matrix_tol == np.inf and len(outputs) * len(table) < room
        if wanted and all(self.duals.add(name, output) for name, output in outputs.items()):
            return list(self.duals.at(table).values())
        return []

    def _replay(self, rounds: list[Round]) -> None:
        """Leave the frame and the region as these rounds did."""
        self.frame = self.region = None
        for before, entry in zip([None, *rounds], rounds, strict=False):
            self._offline(entry.known, before)

    def _candidate(self, known: int, rounds: list[Round]) -> tuple[Candidate | None, list[str]]:
        """See `Hierarchy.step`."""
        offline = self._offline(known, before := rounds[-1] if rounds else None)

        def modal() -> Candidate:
            for name in before.duals if before else ():
                self.duals.add(name, self.goal.outputs[name])
            duals = self.duals.at(offline.snapshots.table) if before and before.duals else {}
            return modal_candidate(offline, self.settings.method, duals)

        candidate, ruled_out = self.hierarchy.step(offline, rounds, modal)
        with serial_blas():
            return candidate and candidate.refined(), ruled_out

    def _record(self, candidate: Candidate, known: int, ruled_out: list[str]) -> Round:
        pole, model = candidate.indicators.pole, candidate.model
        before = self.journal.rounds[-1] if self.journal.rounds else None
        entry = Round(
            known=known,
            snapshots=len(model.table),
            rank=model.rank,
            method=model.method,
            error_estimate=candidate.worst,
            held_out_error=model.held_out_error,
            confirming=candidate.passed,
            batch=[],
            pole=None if pole is None else self.domain.from_unit(pole).tolist(),
            aim=before.aim if before else None,
            duals=list(before.duals if before and isinstance(model, ModalModel) else ()),
            ruled_out=ruled_out,
        )
        if not candidate.passed:
            self._adjust_aim(candidate, entry)
        return entry

    def _adjust_aim(self, candidate: Candidate, entry: Round) -> None:
        """Ask the next round for a dual or a finer X, for what is less accurate than X is.

        That may be an output, or X itself in the user's states.
        """
        tol, (error, scores) = self.goal.tol, candidate.shortfalls()
        affordable = entry.known + 2 * entry.snapshots < self.settings.budget
        if candidate.needs_finer_cut:
            entry.aim = max((entry.aim or self.goal.aim) / 100, FINEST_CUT)
        for name, score in scores.items():
            if not (error > 0 and score > max(tol, 3 * error)):
                continue
            wanted = name and name not in entry.duals and score > _DUAL_FROM * error
            wanted = wanted and affordable and entry.level == MODAL
            if wanted and self.duals.add(name, self.goal.outputs[name]):
                entry.duals.append(name)
            else:
                aim = max(tol / 10 ** math.ceil(math.log10(score / error)), FINEST_CUT)
                entry.aim = min(entry.aim or self.goal.aim, aim)

    def _solves_left(self, entry: Round) -> int:
        """How many more points the budget allows, each with its dual solves."""
        each = len({self.duals.keys[name] for name in entry.duals})
        spent = each * entry.snapshots if each else self.duals.solves
        return (self.settings.budget - entry.known - spent) // (1 + each)

    def _batch(self, candidate: Candidate, room: int) -> Array:
        """The points to solve next, at most `room`."""
        settings, dimension, solved = self.settings, len(self.domain), self.store.table
        worst, confirmation = candidate.indicators, min(2 + 2 * dimension, _MOST_TO_CONFIRM)
        if not candidate.passed:
            room -= confirmation * (room > confirmation + 1)
            count = min(settings.batch_size or self._growth(candidate), room)
            return self.domain.from_unit(worst.worst_apart(count, self.domain.to_unit(solved)))
        # Half of a confirmation is random, in case the estimate misses an error somewhere.
        count = min(max(confirmation, settings.batch_size or 0), room)
        unit = worst.worst_apart(count - count // 2, self.domain.to_unit(solved))
        rng = np.random.default_rng([settings.seed, len(solved)])
        anywhere = rng.random((8 * (count // 2), dimension))
        unit = np.vstack([unit, anywhere[candidate.estimator.holds(anywhere)][: count // 2]])
        planned = np.vstack([solved, self.domain.from_unit(unit)])
        crossings = unseen_crossings(self.problem, self.domain, self.stable, planned)
        return self.domain.from_unit(np.vstack([crossings, unit])[:room])

    def _growth(self, candidate: Candidate) -> int:
        """A quarter more snapshots, and up to twice as many where rounds cost more than solves."""
        model, aims = candidate.model, [None, *(entry.aim for entry in self.journal.rounds)]
        count, more = len(model.table), 0.0
        lacks_snapshots = aims[-1] == aims[-2] and model.held_out_error >= self.goal.tol
        if model.method == FRAME and lacks_snapshots:
            work = _ROUND_WORK * (count + len(candidate.indicators.unit)) * model.solver.work
            decades = math.log10(np.clip(candidate.worst / self.goal.tol, 1, 100))
            more = min(work / solve_work(self.problem), count / 2 * decades)
        return max(2, count // 4, int(more))

    def _true_score(self, candidate: Candidate, known: int) -> float:
        # Of a model that failed anyway, the points where it looked worst say enough.
        fresh = self._samples(known, None if candidate.passed else known + _MOST_TO_CONFIRM)
        if not len(fresh) or len(fresh.unstable):
            return np.inf
        corrected = isinstance(model := candidate.model, ModalModel) and model.duals
        truths = self.duals.truths(self.goal.outputs, fresh) if corrected else {}
        estimator = candidate.estimator if candidate.passed else candidate.estimator.cheap
        return estimator.true_score(fresh, truths)

    def _confirmed(self, candidate: Candidate) -> tuple[Model, str | None]:
        rounds, model, tried = self.journal.rounds, candidate.model, self._samples()
        if self.hierarchy.automatic and (why := stopping.needs_exact_solves(tried, rounds)):
            return self._exact([*rounds[-1].ruled_out, why])
        defect = stopping.defect(tried, rounds) or stopping.needs_atol(candidate.estimator)
        # A model of few snapshots has unreliable errors, so it is fitted again with the new ones.
        again, offline = candidate, partial(self._offline, len(self.store.table), rounds[-1])
        if not isinstance(model, ModalModel):
            if len(model.table) < _FEW_FOR_A_FRAME:
                again = refitted(offline(), candidate)
        elif not model.duals and lacks_modes(model, self.stable[-64:]):
            again = modal_candidate(offline(), model.method, {}, model.rank)
        candidate = again if again.passed else candidate
        return self._model(candidate, rounds[-1], defect), defect

    def _give_up(self, last: Candidate, obstacle: str) -> tuple[Model, str]:
        rounds = self.journal.rounds
        best = min(rounds, key=lambda entry: entry.reached)
        # An early model saw too little to know its error, so only a clear gain counts.
        if 2 * best.reached < rounds[-1].reached and 2 * best.snapshots >= rounds[-1].snapshots:
            self._replay(earlier := rounds[: rounds.index(best)])
            last = self._candidate(best.known, earlier)[0] or last
        else:
            best = rounds[-1]
        obstacle += stopping.culprit(last)
        return self._model(last, best, obstacle), obstacle

    def _exact(self, ruled_out: list[str]) -> tuple[Model, str | None]:
        solves, reason = len(self.store.table) + self.duals.solves, "; ".join(ruled_out)
        return exact_model(self.problem, self.goal, reason, self.journal, solves, self.region)

    def _model(self, candidate: Candidate, entry: Round, obstacle: str | None) -> Model:
        solves = len(self.store.table) + self.duals.solves
        share = 0.0 if self.region is None else self.region.share
        history = self.journal.history(self.goal, entry.reached, solves, share, obstacle)
        if not (self.hierarchy.automatic or entry.level == MODAL):
            reason = "as requested"
        elif not candidate.passed:
            reason = "this model has the least estimated error"
        elif entry.ruled_out:
            reason = "a frame meets the tolerance"
        elif entry.method == "opinf":
            reason = "it meets the tolerance"
        else:
            reason = "it meets the tolerance, and is the first method tried that does"
        reason = "; ".join([*entry.ruled_out, reason])
        return replace(
            candidate.complete(), history=history, reason=reason, outputs=self.goal.outputs
        )
