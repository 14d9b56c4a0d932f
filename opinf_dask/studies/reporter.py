"""Whom a run tells of its progress, and how it words things for the author of a study file."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from opinf_dask.studies.record import Progress

# The library speaks to those who call it from Python.
_REWORDED = {
    "call again": "run again",
    " See snapshots.failures.": "",
    "choose another path": "choose another folder",
    "Pass its transpose.": "Add transpose = true.",
    " again with coefficients=[...].": " again by using opinf-dask run with the study.",
    "DiscreteLyapunov(...) itself": "the equation without gramian",
    "Lyapunov(...) itself": "the equation without gramian",
    "Pass the functions for": "Supply",
    "Use method='opinf'.": 'Set method = "opinf" in [training].',
    "pass Gain(B=..., R=..., E=...)": 'write { kind = "Gain", B = …, R = …, E = … }',
    "use Trace(weight=V @ V.T) or H2Norm": "use H2Norm, or Trace with a weight",
    "Pick entries with outputs.Linear, or pass quantiles=()": "Name fewer, or set quantiles = []",
    "or pass a Python function": "or build the problem in a function",
    "If its imaginary part is zero, pass its .real.": "Save its real part, if that is all of it.",
    "Give it an atol.": "Give it an atol in [training], or leave it out of outputs there.",
    "Sweep the problem itself, or train again.": "Run the study in a new folder.",
    "Train with outputs= so that the tolerance holds for it, or sweep the problem itself.": (
        'In [training], set a tol and list it in outputs, or use method = "exact".'
    ),
    "pass G ": "give G ",
}


class Reporter(Protocol):
    """The command line's terminal is one. `warnings` holds every warning so far, in order."""

    warnings: list[str]

    def note(self, message: str, label: str = "") -> None:
        """Tell what is neither a result nor a doubt."""

    def warn(self, message: object) -> None:
        """Tell of a doubt."""

    def stage(self, name: str) -> AbstractContextManager[Callable[[Progress], None]]:
        """Yield a function that shows the progress of a stage."""


def plain(message: object) -> str:
    """A message in the study file's terms, without characters that would steer a terminal."""
    text = str(message)
    for python, ours in _REWORDED.items():
        text = text.replace(python, ours)
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def duration(seconds: float) -> str:
    """A time such as "0.52 s" or "3 h 05 min"."""
    if seconds < 99.5:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    minutes = round(seconds / 60)
    if seconds > 3 * 86400:
        return f"{seconds / 86400:,.0f} days"
    return f"{minutes} min" if minutes < 100 else f"{minutes // 60} h {minutes % 60:02d} min"
