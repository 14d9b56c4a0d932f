"""When more solves will not bring a model to the goal, and what to tell the user."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from opinf_dask.models.estimation.calibration import SOLVE_ERROR
from opinf_dask.snapshots.failures import failure_lines
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.training.estimator import ErrorEstimator
from opinf_dask.training.goal import Goal
from opinf_dask.training.journal import MODAL, Round
from opinf_dask.training.levels.candidate import Candidate
from opinf_dask.training.levels.preparation import largest_rank

#: From this size on, exact solves are far too slow to stand in for a model without a warning.
LARGE = 1000
# A few failed solves may stand alone, and leave the rest worth learning.
_MOST_FAILURES = 4
# A solution this many times the usual one is taken to lie at a pole.
_POLE = 1e12
# See `exhausted`. All are empirical.
_GROWTH, _LEAST_SNAPSHOTS, _PATIENCE = 3, 40, 3
# Rounding is taken to be the limit within this factor of the solver's residuals, and below 1e-7.
_CONDITION, _SOLVER_LEVEL = 1e3, 1e-7


def exhausted(snapshots: Snapshots, rounds: Sequence[Round], aim: float) -> bool:
    """The stopping rule: whether more snapshots have stopped helping, after the rounds of a level.

    They have if the largest error has not halved while their number tripled. It need only be three
    rounds if the held-out errors are far below the aim already, since snapshots are not what lacks.
    """
    last = rounds[-1]
    if last.confirming:
        return False
    if last.level == MODAL and last.rank >= largest_rank(snapshots) < last.snapshots / 2:
        return True
    enough = max((last.aim or aim) / 100, _CONDITION * SOLVE_ERROR)
    ample = all(entry.held_out_error < enough for entry in rounds[-_PATIENCE:])
    ample &= last.level != MODAL or last.error_estimate < np.inf  # they may mend a spurious pole
    tripled = [entry for entry in rounds if _GROWTH * entry.snapshots <= last.snapshots]
    early = rounds[:-_PATIENCE] if ample else tripled

    def halved(name: str) -> bool:
        return min(getattr(e, name) for e in rounds) < min(getattr(e, name) for e in early) / 2

    if not early or halved("reached"):
        return False
    # The largest error can stay high while the model as a whole improves, and then fall at once.
    return ample or (last.snapshots >= _LEAST_SNAPSHOTS and not halved("held_out_error"))


def obstacle(
    snapshots: Snapshots, rounds: Sequence[Round], left: int, goal: Goal, automatic: bool
) -> str | None:
    """Why to stop after these rounds, with `left` solves allowed. None to go on.

    If the choice is `automatic`, an `exhausted` level gives way to the next where that can help.
    """
    last, found, problem = rounds[-1], defect(snapshots, rounds), snapshots.problem
    assert problem is not None
    if automatic and left > 0 and needs_exact_solves(snapshots, rounds):
        return None
    # It takes a few rounds to place a pole.
    singular = len(rounds) > 3 and _singularity(snapshots, rounds) is not None
    if singular or _failures(snapshots) > _MOST_FAILURES:
        return found
    bias = snapshots.bias
    if not last.confirming and max(last.error_estimate / 2, goal.tol) < 2 * bias:
        return found or "More solves cannot help: " + (
            f"the matrix functions are interpolated only to {bias:.1e}. Use method='exact', which "
            "calls them at each point."
            if 2 * problem.approximation_error > bias
            else f"the solver's own residuals reach {snapshots.residual:.1e}. Tighten its "
            "tolerance and use a new store."
        )
    own = [entry for entry in rounds if entry.level == last.level]
    stuck, least = exhausted(snapshots, own, goal.aim), min(entry.reached for entry in own)
    rounding = least < min(_CONDITION * max(snapshots.residual, SOLVE_ERROR), _SOLVER_LEVEL)
    # For a large problem, a frame that nearly meets the goal is worth more than exact solves.
    near = last.level != MODAL and least < 10 * goal.tol and problem.n >= LARGE
    if left > 0 and (not stuck or (automatic and not (found or rounding or near))):
        return None
    if found is not None:
        return found
    if last.confirming:
        return "No solves were left to confirm that. Raise max_snapshots and call again."
    if not stuck:
        return "The budget of solves is spent. Raise max_snapshots and call again to go on."
    if rounding:
        return (
            "More solves no longer help: the error is near the solver's own accuracy (its "
            f"residuals reach {snapshots.residual:.1e}). Ask for a looser tolerance."
        )
    return (
        f"More solves no longer help: {last.snapshots} snapshots and rank {last.rank} gain too "
        "little. Narrow the ranges, or use method='exact'."
    )


def _failures(snapshots: Snapshots) -> int:
    """How many solves failed. It is no failure that a Gramian does not exist."""
    assert snapshots.problem is not None
    return snapshots.failed - snapshots.problem.gramian * len(snapshots.unstable)


def needs_exact_solves(snapshots: Snapshots, rounds: Sequence[Round]) -> str:
    """Why no reduced model can tell where a Riccati equation has a solution. Empty if one may.

    X has a pole where the inputs cannot reach an unstable mode, as when B passes through zero.
    """
    problem = snapshots.problem
    assert problem is not None
    if not problem.quadratic:
        return ""
    norms = np.array([record.norm for _, record in snapshots.samples])
    if norms.max() > _POLE * np.median(norms) > 0 or _singularity(snapshots, rounds):
        return f"X has a pole near {problem.parameters.label(snapshots.table[norms.argmax()])}"
    builtin = isinstance(problem.solver, str) and problem.n < LARGE
    if len(snapshots.unstable) or (builtin and snapshots.failed):
        return "a reduced model would give a root where none stabilizes the system"
    return ""


def defect(snapshots: Snapshots, rounds: Sequence[Round]) -> str | None:
    """Evidence from full-order solves that the equation is not solvable throughout the domain."""
    assert snapshots.problem is not None
    found = [_singularity(snapshots, rounds)]
    if failed := _failures(snapshots):
        causes = failure_lines(snapshots, unstable=not snapshots.problem.gramian)
        found += [f"{failed} of the solves in the domain failed.", *causes[:3]]
    return " ".join(filter(None, found)) or None


def _singularity(snapshots: Snapshots, rounds: Sequence[Round]) -> str | None:
    domain, problem = snapshots.parameters, snapshots.problem
    assert problem is not None
    records = [record for _, record in snapshots.samples]
    norms = np.array([record.norm for record in records])
    peak = snapshots.table[np.argmax(norms)]
    poles = domain.to_unit(np.reshape([e.pole for e in rounds if e.pole], (-1, len(domain))))
    at_pole = (np.linalg.norm(poles - domain.to_unit(peak), axis=1) < 1e-3).any()
    # With Q = MᵀM, the inertia of X changes only where the equation is singular. That of a Gramian
    # or a Riccati solution changes only by rounding.
    inertia = (
        len({record.definiteness for record in records if record.norm}) > 1
        and all(name[0] != "Q" for name in problem.matrices)
        and not problem.flags_instability
        and isinstance(problem.solver, str)
    )
    towering = norms.max() > 1e3 * np.median(norms)
    if inertia or (at_pole and towering):
        place = f"near {domain.label(peak)}" if at_pole or towering else "somewhere in the domain"
        return (
            f"The equation is singular {place}, as when an eigenvalue crosses the stability "
            "boundary. Choose ranges on one side of that."
        )
    return None


def needs_atol(estimator: ErrorEstimator) -> str | None:
    """What to say of outputs that met the tolerance only away from their zeros."""
    implied = estimator.implied_atol
    if not (names := [name for name in implied if estimator.goal.atol[name] is not None]):
        return None
    given = ", ".join(f"{name!r}: {implied[name]:.1g}" for name in names)
    return (
        f"The output {names[0]!r} is zero somewhere in the domain, and no relative tolerance can "
        f"hold there. This model meets atol={{{given}}}. Pass that, or your own."
    )


def culprit(candidate: Candidate) -> str:
    """A sentence on the output that misses the tolerance, if X itself meets it."""
    (error, scores), tol = candidate.shortfalls(), candidate.estimator.goal.tol
    name = max(scores, key=lambda name: scores[name])
    if not max(error, scores[""]) <= tol < scores[name]:
        return ""
    return (
        f" X itself is within {max(error, scores['']):.1e}, but the output {name!r} is too small "
        "beside it in places. Give it an atol."
    )
