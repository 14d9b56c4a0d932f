"""Telling the user which points failed, and why."""

from __future__ import annotations

import re

from opinf_dask.errors import OpInfError, SolverError, warn
from opinf_dask.snapshots.snapshots import Snapshots

_NUMBER = r"[-+]?\d[\d.]*(e[-+]?\d+)?"
_MOST_PLACES = 3  # further points that a line names, to keep the message short


def report_failures(snapshots: Snapshots, kind: type[OpInfError] = SolverError) -> None:
    """Warn of failed points by their parameter values. If all failed, raise."""
    if not (count := snapshots.failed):
        return
    message = f"{count} of {count + len(snapshots)} points failed. " + describe_failures(snapshots)
    if not len(snapshots):
        raise kind(message)
    warn(f"{message} See snapshots.failures.")


def describe_failures(snapshots: Snapshots) -> str:
    """The first few causes of failure, each with its first point."""
    return " ".join(failure_lines(snapshots)[:3])


def failure_lines(snapshots: Snapshots, unstable: bool = True) -> list[str]:
    """A line for each cause of failure. Causes that differ only in their numbers are one."""
    failures, parameters = snapshots.failures, snapshots.parameters
    rows = zip(*(failures[name].values.tolist() for name in parameters), strict=True)
    passed = set() if unstable else set(map(tuple, snapshots.unstable.tolist()))
    alike: dict[str, list[tuple[str, str]]] = {}
    for row, note in zip(rows, failures["cause"].values, strict=True):
        if row in passed:
            continue
        place = parameters.label(row)
        cause = str(note).removeprefix(f"At {place}: ")
        alike.setdefault(re.sub(_NUMBER, "", cause), []).append((place, cause))
    lines = []
    for (place, cause), *others in alike.values():
        named = "; ".join(other for other, _ in others[:_MOST_PLACES])
        more = f" and {len(others) - _MOST_PLACES:,} more" * (len(others) > _MOST_PLACES)
        likewise = f"{'.' * (not cause.endswith('.'))} Likewise at {named}{more}." * bool(others)
        lines.append(f"At {place}: {cause}{likewise}")
    return lines
