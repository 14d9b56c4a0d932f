"""When adaptive training should give up, and what to tell the user."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from opinf_dask.snapshots.failures import describe_failures
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.training.attempts import Attempt
from opinf_dask.training.goal import Judge
from opinf_dask.training.journal import MODAL, Round
from opinf_dask.training.preparation import largest_rank, solver_error

_MOST_FAILURES = 4
# Training has stalled if three times the snapshots have not halved the error.
_GROWTH, _LEAST_SNAPSHOTS = 3, 40
# Below this error, a stall is put down to the full-order solver.
_SOLVER_LEVEL = 1e-7
# With X this accurate, what an output still lacks is lost to rounding.
_ROUNDING_LEVEL = 1e-11


def defect(snapshots: Snapshots, rounds: Sequence[Round]) -> str | None:
    """Evidence from full-order solves that the equation is not solvable throughout the domain."""
    found = [_singularity(snapshots, rounds)]
    if failed := snapshots.failures.sizes["sample"]:
        found.append(f"{failed} of the solves in the domain failed. {describe_failures(snapshots)}")
    return " ".join(filter(None, found)) or None


def _singularity(snapshots: Snapshots, rounds: Sequence[Round]) -> str | None:
    domain, problem = snapshots.parameters, snapshots.problem
    assert problem is not None
    records = [record for _, record in snapshots.samples]
    norms = np.array([record.norm for record in records])
    peak = snapshots.table[np.argmax(norms)]
    poles = domain.to_unit(np.reshape([e.pole for e in rounds if e.pole], (-1, len(domain))))
    at_pole = (np.linalg.norm(poles - domain.to_unit(peak), axis=1) < 1e-3).any()
    # With Q = MᵀM, the inertia of X changes only where the equation is singular.
    inertia = (
        len({record.definiteness for record in records if record.norm}) > 1
        and all(name[0] != "Q" for name in problem.matrices)
        and not problem.quadratic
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


def needs_atol(judge: Judge) -> str | None:
    """What to say of outputs that met the tolerance only away from their zeros."""
    names = [name for name in judge.implied if judge.goal.atol[name] is not None]
    if not names:
        return None
    given = ", ".join(f"{name!r}: {judge.implied[name]:.1g}" for name in names)
    return (
        f"The output {names[0]!r} is zero somewhere in the domain, and no relative tolerance can "
        f"hold there. This model meets atol={{{given}}}. Pass that, or your own."
    )


def culprit(attempt: Attempt) -> str:
    """A sentence on the output that misses the tolerance, if X itself meets it."""
    scores, tol = attempt.shortfalls(), attempt.judge.goal.tol
    name = max(scores, key=lambda name: scores[name])
    if not scores[""] <= tol < scores[name]:
        return ""
    return (
        f" X itself is within {scores['']:.1e}, but the output {name!r} is too small beside it in "
        "places. Give it an atol."
    )


def stalled(rounds: Sequence[Round]) -> bool:
    """Whether more snapshots have stopped helping."""
    count, least = rounds[-1].snapshots, min(entry.reached for entry in rounds)
    if len(recent := rounds[-2:]) == 2 and max(e.held_out_error for e in recent) < _ROUNDING_LEVEL:
        return not recent[1].reached < recent[0].reached / 2
    early = [entry for entry in rounds if _GROWTH * entry.snapshots <= count]
    if not early or least < min(entry.reached for entry in early) / 2:
        return False
    # The largest error can stay high while the model as a whole improves, and then falls at once.
    typical = min(entry.held_out_error for entry in rounds)
    improving = _SOLVER_LEVEL < typical < min(entry.held_out_error for entry in early) / 2
    return least < _SOLVER_LEVEL or (count >= _LEAST_SNAPSHOTS and not improving)


def obstacle(
    snapshots: Snapshots, rounds: Sequence[Round], left: int, tol: float, automatic: bool
) -> str | None:
    """Why to stop after these rounds, with `left` solves allowed. None to go on."""
    last, found = rounds[-1], defect(snapshots, rounds)
    # A few rounds place a pole. A few failures may stand alone, and leave the rest worth learning.
    singular = len(rounds) > 3 and _singularity(snapshots, rounds) is not None
    if singular or snapshots.failures.sizes["sample"] > _MOST_FAILURES:
        return found
    if (
        not last.confirming
        and last.error_estimate < 2 * (inexact := solver_error(snapshots))
        and (tol < 2 * inexact)
    ):
        return found or (
            f"More solves cannot help: the solver's own residuals reach {inexact:.1e}. Tighten "
            "its tolerance and use a new store, or ask for a looser tolerance."
        )
    rough = snapshots.problem.approximation_error if snapshots.problem else 0.0
    if not last.confirming and max(last.error_estimate / 2, tol) < 2 * rough:
        return found or (
            f"More solves cannot help: the matrix functions are interpolated only to {rough:.1e}. "
            "Ask for a looser tolerance, or use method='exact', which calls them at each point."
        )
    own = [entry for entry in rounds if entry.rung == last.rung]
    full = last.rung == MODAL and last.rank >= largest_rank(snapshots) < last.snapshots / 2
    stuck = full or stalled(own)
    least = min(entry.reached for entry in own)
    # A frame that nearly meets the tolerance is worth more than exact solves.
    hopeless = last.rung == MODAL or least > 10 * tol
    gives_way = automatic and hopeless and found is None and least > _SOLVER_LEVEL
    if left > 0 and (last.confirming or not stuck or gives_way):
        return None
    if found is not None:
        return found
    if last.confirming:
        return "No solves were left to confirm that. Raise max_snapshots and call again."
    if stuck and least < _SOLVER_LEVEL:
        residual = np.nanmax([0, *(record.residual for _, record in snapshots.samples)])
        return (
            "More solves no longer help: the error is near the solver's own accuracy (its "
            f"residuals reach {residual:.1e}). Ask for a looser tolerance."
        )
    if stuck and last.held_out_error < _SOLVER_LEVEL:
        return "More solves no longer help. Narrow the ranges, or use method='exact'."
    if stuck:
        return (
            f"The solutions do not reduce: {last.snapshots} snapshots and rank {last.rank} gain "
            "too little. Narrow the ranges, ask for a looser tolerance, or use method='exact'."
        )
    return "The budget of solves is spent. Raise max_snapshots and call again to go on."
