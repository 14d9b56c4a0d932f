"""The choice of `method="auto"`: modes, then a frame, then exact solves.

A point is far cheaper on each level than on the next. So a level is left only when the stopping
rule ends it, a forecast rules it out, or its model costs as much as the exact solve. All of this
follows from errors and counts of operations, never from the clock. For such hierarchies see
Haasdonk, Kleikamp, Ohlberger, Schindler and Wenzel, SIAM Journal on Scientific Computing, 2023.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from opinf_dask.bases.directions import weighted
from opinf_dask.common.arrays import Array
from opinf_dask.models.exact import solve_work
from opinf_dask.problems.problem import Problem
from opinf_dask.training import stopping
from opinf_dask.training.journal import EXACT, FRAME, MODAL, Round
from opinf_dask.training.levels.candidate import Candidate, OfflineData
from opinf_dask.training.levels.frame import frame_candidate, least_frame_work, least_width

# All of these are empirical.
# Modes are worth this many snapshots. Beyond that, fitting them costs more than it ever saves.
_MOST_SNAPSHOTS = 64
# A forecast needs this many snapshots. Up to `_SETTLED` it runs high, as the decay steepens later.
_FEWEST, _SETTLED, _CAUTION = 8, 32, 2.5
# Up to this many states a round costs little, so modes get this many snapshots before a forecast.
_SMALL, _LAST_CHANCE = 32, 24
# The typical error lies about this far below the largest, which is what must meet the tolerance.
_TYPICAL = 0.01
# With this many snapshots, such a held-out error is a spurious pole or root. More seldom mend it.
_ENOUGH, _BROKEN = 14, 0.3
# A model may take this share of the exact solve's operations. A frame that only just pays is not
# worth its error, and the modes' kernels do three operations in the time of the solver's one.
_MOST_WORK = {FRAME: 1 / 1.5, MODAL: 3.0}


class Hierarchy:
    """Makes each round's model, on the cheapest level that the rounds before have not ruled out."""

    def __init__(self, problem: Problem, method: str) -> None:
        self.problem, self.automatic = problem, method == "auto"
        self.first, self.barred = method if method in (FRAME, EXACT) else MODAL, list[str]()
        if self.automatic and problem.embedding is not None:
            self.first, self.barred = EXACT, ["a complex equation is always solved exactly"]
        elif self.automatic and problem.without_terms:
            self.first = self._below(MODAL)
            self.barred = ["modes need an equation that is a polynomial in X"]
            self.barred += ["the problem is too small for a frame"] * (self.first == EXACT)
        elif self.automatic and problem.is_structure:
            self.first = FRAME
            self.barred = [
                "a structure's resonances move with its parameters, which a frame follows"
            ]
        self._framed: Candidate | None = None

    def _below(self, level: str) -> str:
        """The next level. A frame is skipped unless one of 8 columns would save three quarters."""
        pays = 4 * self.problem.stack_work(8) < solve_work(self.problem)
        return FRAME if level == MODAL and pays and len(self.problem.shape) == 2 else EXACT

    def step(
        self, offline: OfflineData, rounds: Sequence[Round], modal: Callable[[], Candidate]
    ) -> tuple[Candidate | None, list[str]]:
        """The model, or None for exact solves, and what ruled out the cheaper levels."""
        level = rounds[-1].level if rounds else self.first
        ruled_out = list(rounds[-1].ruled_out if rounds else self.barred)
        own = [entry for entry in rounds if entry.level == level]
        if self.automatic and (why := stopping.needs_exact_solves(offline.snapshots, rounds)):
            return None, [*ruled_out, why]
        # Where the equation itself has a defect, another level would mend nothing.
        free = self.automatic and not stopping.defect(offline.snapshots, rounds)
        while level != EXACT:
            most = _MOST_WORK[level] * solve_work(self.problem) if self.automatic else math.inf
            if not (why := self._ruled_out(level, offline, own) if free else ""):
                if level == MODAL:
                    candidate = modal()
                else:
                    least = least_width(own)
                    candidate = self._framed = frame_candidate(offline, self._framed, least, most)
                model = candidate.model
                if not free or model.solver.work <= most:
                    return candidate, ruled_out
                what = "a frame of {} columns" if level == FRAME else "{} modes"
                why = (
                    f"with {what.format(model.rank)} a point would cost about as much as solving it"
                )
            level, own = self._below(level), []
            ruled_out.append(why)
        return None, ruled_out

    def _ruled_out(self, level: str, offline: OfflineData, rounds: Sequence[Round]) -> str:
        """Why not to fit a model on this level, given its rounds. Empty if it is worth a try."""
        problem, count = self.problem, len(offline.snapshots)
        # Coupled equations have no frame model, so modes get more snapshots.
        most = _MOST_SNAPSHOTS * (1 if len(problem.shape) == 2 else 4)
        if rounds and rounds[-1].confirming and (level == FRAME or count < 2 * most):
            return ""
        spent = level == MODAL and count > most
        if rounds and (spent or stopping.exhausted(offline.snapshots, rounds, offline.goal.aim)):
            least = min(entry.reached for entry in rounds)
            got = f"got no nearer than {least:.0e}" if least < 1 else "left points with no digit"
            return f"{'modes' if level == MODAL else 'a frame'} {got} with {count} snapshots"
        if level == FRAME:
            affordable = _MOST_WORK[FRAME] * solve_work(problem)
            wide = not rounds and least_frame_work(offline) > affordable
            return "a frame would be nearly as wide as the problem" if wide else ""
        if count < (_LAST_CHANCE if problem.n <= _SMALL else _FEWEST):
            return ""
        needed = _snapshots_needed(_decay(offline.compressed.R), max(offline.aim, 1e-10))
        if needed > most * _CAUTION * max(1, _SETTLED / count):
            about = f"about {float(f'{needed:.1g}'):.0f}" if needed < 1e4 else "thousands of"
            return f"the solutions fill so many dimensions that modes would need {about} snapshots"
        broken = [e for e in rounds if e.error_estimate == np.inf or e.held_out_error > _BROKEN]
        if sum(e.snapshots >= _ENOUGH for e in broken) > 1 and len(problem.shape) == 2:
            return (
                f"the modes' equation still fails in places with {rounds[-1].snapshots} snapshots"
            )
        return ""


def _decay(R: Array) -> Array:
    """The typical relative error of a snapshot's projection on 1, 2, … others, from their R factor.

    It is a geometric mean over random orders, since a snapshot in a corner stands alone however
    many there are.
    """
    columns, count = weighted(R, True), R.shape[1]
    rng, total = np.random.default_rng(0), np.zeros(count)
    for _ in range(orders := 24):
        T = np.asarray(np.linalg.qr(columns[:, rng.permutation(count)], mode="r"))
        left = np.zeros((count, count))
        left[: len(T)] = np.sqrt(np.cumsum(T[::-1] ** 2, axis=0)[::-1])
        total += np.triu(np.log(left + 1e-16)).sum(axis=1) / (count - np.arange(count))
    return np.exp(total[1:] / orders)


def _snapshots_needed(errors: Array, aim: float) -> float:
    """How many snapshots bring the `_decay` to `aim`, if it goes on as a power of their number."""
    count = len(errors) - len(errors) // 8  # the last few rest on the fewest trials
    half, last = errors[count // 2 - 1], errors[count - 1]
    if last <= _TYPICAL * aim:
        return count
    rate = math.log(half / last) / math.log(count / (count // 2))
    return count * math.exp(min(math.log(last / (_TYPICAL * aim)) / max(rate, 1e-3), 30))
