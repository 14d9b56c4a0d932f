"""Training to a tolerance: solve where the estimate is worst, refit, confirm on fresh solves."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from opinf_dask.bases.compression import FINEST_CUT
from opinf_dask.common.arrays import Array
from opinf_dask.common.checks import fraction, instance, positive_integer
from opinf_dask.errors import InputError, OpInfWarning, SolverError
from opinf_dask.models.model import Model
from opinf_dask.problems.problem import Problem
from opinf_dask.snapshots.filling import describe_failures, locate_or_scratch
from opinf_dask.snapshots.frame import Frame, build_frame
from opinf_dask.snapshots.origin import Origin
from opinf_dask.snapshots.shelf import FAILED, SOLVED
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.snapshots.solving import open_for_solving, solve_samples
from opinf_dask.snapshots.store import SnapshotStore
from opinf_dask.storage.stores import StoreLike
from opinf_dask.training import stopping
from opinf_dask.training.candidates import candidates, first_points, with_landmarks, worst_apart
from opinf_dask.training.fitting import check_method
from opinf_dask.training.journal import Journal, Round
from opinf_dask.training.rounds import Attempt, best_attempt, frame_cut
from opinf_dask.training.validation import measure

#: The most solves of a training that sets no `max_snapshots`.
DEFAULT_BUDGET = 300


def train(
    problem: Problem,
    tol: float = 1e-6,
    store: StoreLike | None = None,
    *,
    max_snapshots: int | None = None,
    method: str = "auto",
    batch_size: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Model:
    """Choose points, rank, weights and method until the error is below `tol` over the domain.

    Each round estimates the error over thousands of points, and solves a batch of the worst in
    parallel. A model that meets the tolerance is confirmed on solves that it was not trained on.

    Parameters
    ----------
    problem
        The equation, with a range for every parameter.
    tol
        The largest relative Frobenius error over the domain.
    store
        The snapshot store. Calling again resumes, and another tolerance reuses its solves.
    max_snapshots
        The most full-order solves in the store, confirmation included. By default 300.
    method
        As in `fit`. ``"auto"`` takes Operator Inference at any rank where it meets the tolerance.
    batch_size
        Solves per round. By default a quarter of those so far, which wastes few. Set it to the
        number of workers to keep a large cluster busy.
    seed
        The same seed gives the same points, on any number of workers.
    progress
        As in `solve_snapshots`.

    Returns
    -------
    Model
        With ``converged`` and ``history``. If the tolerance was not reached and confirmed, it is
        the best model found, and a warning gives the error reached and the cause.
    """
    instance(problem, Problem, "problem", "Lyapunov, Riccati or another equation class")
    if not problem.parameters:
        raise InputError("This problem has no parameters. Solve it once with problem.solve().")
    budget = positive_integer(
        DEFAULT_BUDGET if max_snapshots is None else max_snapshots, "max_snapshots"
    )
    if budget < 2:
        raise InputError("max_snapshots must be at least 2, so that an error can be measured.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be an integer from 0 up, not {seed!r}.")
    settings = _Settings(
        fraction(tol, "tol"),
        check_method(method, Origin.of(problem)),
        None if batch_size is None else positive_integer(batch_size, "batch_size"),
        int(seed),
        budget,
    )
    location, _scratch = locate_or_scratch(store)
    with open_for_solving(problem, location, problem.parameters.probes(32)) as opened:
        model, obstacle = _Run(opened, settings, progress).finish()
    if obstacle is not None:
        assert model.history is not None
        warnings.warn(
            f"Training has not converged: the error reached is {model.history.attrs['error']:.1e}, "
            f"for tol = {tol:.1e}. {obstacle}",
            OpInfWarning,
            stacklevel=2,
        )
    return model


@dataclass(frozen=True)
class _Settings:
    tol: float
    method: str
    batch_size: int | None
    seed: int
    budget: int


class _Run:
    """Every step follows from the settings and the store, so a resumed run takes the same ones."""

    def __init__(self, store: SnapshotStore, settings: _Settings, progress: bool | None) -> None:
        self.store, self.settings, self.progress = store, settings, progress
        self.domain = store.origin.parameters
        unit = candidates(len(self.domain), settings.seed)
        self.unit = with_landmarks(unit, store.origin.structure.coefficients, self.domain)
        self.journal = Journal.read(store, {**vars(settings), "domain": self.domain.to_json()})
        self.frame: Frame | None = None

    def _inside(self, status: int, start: int = 0, stop: int | None = None) -> list[int]:
        """The samples with this status in the domain. The store may hold wider ranges too."""
        unit = self.domain.to_unit(self.store.table)
        inside = np.abs(unit - 0.5).max(axis=1) < 0.5 + 1e-9
        numbers = range(len(unit))[start:stop]
        return [i for i in numbers if inside[i] and self.store.records[i].status == status]

    def _training_set(self, known: int) -> Snapshots:
        """The first samples, with the frame of the round before extended to them."""
        snapshots = Snapshots(self.store, self._inside(SOLVED, stop=known))
        if not snapshots.shelf.dense:
            cut = max(frame_cut(self.settings.tol), FINEST_CUT)
            snapshots.frame = build_frame(snapshots.shelf, snapshots.samples, cut, self.frame)
            self.frame = snapshots.frame
        return snapshots

    def _attempt(self, known: int) -> Attempt:
        settings = self.settings
        return best_attempt(self._training_set(known), settings.tol, settings.method, self.unit)

    def _solve(self, table: Array) -> None:
        solve_samples(self.store, self.store.register(table), self.progress)

    def _start(self) -> int:
        """Finish what was begun, and return how many samples the first model is to have."""
        store, settings, rounds = self.store, self.settings, self.journal.rounds
        if store.records:
            solve_samples(store, self._inside(FAILED), self.progress)
        if rounds:
            for entry in rounds[:-1]:
                self._training_set(entry.known)
            return rounds.pop().known
        terms = max(map(len, store.origin.structure.by_degree[1:]))
        count = min(
            max(4 + 2 * len(self.domain), min(terms + 2, 24), settings.batch_size or 0),
            settings.budget,
        )
        if (missing := count - len(self._inside(SOLVED))) > 0:
            room = max(settings.budget - len(store.table), 0)
            table = self.domain.from_unit(first_points(len(self.domain), count, settings.seed))
            if new := [row for row in table if not (store.table == row).all(axis=1).any()]:
                self._solve(np.array(new[: min(missing, room)]).reshape(-1, len(self.domain)))
        if len(self._inside(SOLVED)) < 2:
            causes = describe_failures(Snapshots(store))
            raise SolverError(f"Fewer than two points in the domain could be solved. {causes}")
        return len(store.table)

    def finish(self) -> tuple[Model, str | None]:
        """The model, and what kept it from converging, if anything did."""
        known, rounds = self._start(), self.journal.rounds
        while True:
            attempt = self._attempt(known)
            rounds.append(entry := self._record(attempt, known))
            left = self.settings.budget - known
            obstacle = stopping.obstacle(self._tried(known), rounds, left, self.settings.tol)
            if obstacle is None:
                # A batch that was begun is finished as it was chosen, whatever rounding says now.
                begun = self.store.table[known:]
                entry.batch = (begun if len(begun) else self._batch(attempt, known)).tolist()
            self.journal.write(self.store)
            if obstacle is not None:
                return self._give_up(attempt, obstacle)
            self._solve(np.array(entry.batch))
            entry.error = self._true_error(attempt, known)
            if attempt.passed and entry.error <= self.settings.tol:
                self.journal.write(self.store)
                defect = stopping.defect(self._tried(), rounds)
                return self._model(attempt, entry, defect), defect
            known = len(self.store.table)

    def _record(self, attempt: Attempt, known: int) -> Round:
        pole = attempt.survey.pole
        return Round(
            known=known,
            snapshots=len(attempt.prepared.snapshots),
            rank=attempt.rank,
            method=attempt.fit.method,
            error_estimate=attempt.survey.worst,
            held_out_error=attempt.fit.error,
            confirming=attempt.passed,
            batch=[],
            pole=None if pole is None else self.domain.from_unit(pole).tolist(),
        )

    def _batch(self, attempt: Attempt, known: int) -> Array:
        settings, dimension, found = self.settings, len(self.domain), attempt.survey
        confirmation = min(2 + 2 * dimension, 12)
        usual = confirmation if attempt.passed else max(2, len(attempt.prepared.snapshots) // 4)
        room = settings.budget - known
        if not attempt.passed and room > confirmation + 1:
            room -= confirmation
        count = min(
            max(usual, settings.batch_size or 0)
            if attempt.passed
            else settings.batch_size or usual,
            room,
        )
        # Half of a confirmation goes where the estimate has no say, in case it is blind somewhere.
        random = count // 2 if attempt.passed else 0
        solved = self.domain.to_unit(self.store.table[:known])
        unit = worst_apart(found.unit, found.estimate, solved, count - random)
        rng = np.random.default_rng([settings.seed, known])
        return self.domain.from_unit(np.vstack([unit, rng.random((random, dimension))]))

    def _true_error(self, attempt: Attempt, known: int) -> float:
        if not (fresh := self._inside(SOLVED, start=known)):
            return np.inf
        snapshots = Snapshots(self.store, fresh)
        x = attempt.surrogate.solve(snapshots.table).x
        errors, _ = measure(attempt.prepared.basis.truncate(attempt.rank), snapshots, x)
        return float(np.nan_to_num(errors, nan=np.inf).max())

    def _tried(self, known: int | None = None) -> Snapshots:
        """The samples in the domain, failed ones too."""
        numbers = self._inside(SOLVED, stop=known) + self._inside(FAILED, stop=known)
        return Snapshots(self.store, sorted(numbers))

    def _give_up(self, last: Attempt, obstacle: str) -> tuple[Model, str]:
        rounds = self.journal.rounds
        best = min(rounds, key=lambda entry: entry.reached)
        # An early model saw too little to know its error, so only a clear gain counts.
        if not 2 * best.reached < rounds[-1].reached or 2 * best.snapshots < rounds[-1].snapshots:
            return self._model(last, rounds[-1], obstacle), obstacle
        self.frame = None
        for entry in rounds[: rounds.index(best)]:
            self._training_set(entry.known)
        return self._model(self._attempt(best.known), best, obstacle), obstacle

    def _model(self, attempt: Attempt, entry: Round, obstacle: str | None) -> Model:
        history = self.journal.history(
            tol=self.settings.tol,
            converged=int(obstacle is None),
            error=entry.reached,
            solves=len(self.store.table),
            message=obstacle or "The tolerance was confirmed on fresh solves.",
        )
        return replace(attempt.model(), history=history)
