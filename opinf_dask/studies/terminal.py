"""What a run prints: progress and problems on stderr, results on stdout."""

from __future__ import annotations

import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

from rich import progress
from rich.console import Console
from rich.text import Text

from opinf_dask.common.display import duration
from opinf_dask.errors import OpInfWarning
from opinf_dask.files.advice import in_toml
from opinf_dask.studies.wording import plain

if TYPE_CHECKING:
    from opinf_dask.studies.record import Progress

_LINE_EVERY = 10.0  # seconds between lines in a log, chosen to keep it short


def describe(state: Progress, now: float) -> str:
    """Counts, failures and the time left."""
    parts = [f"{state.task}: {state.done:,} of {state.total:,}"]
    if state.failed:
        parts.append(f"{state.failed:,} failed")
    if state.ends is not None and state.done < state.total:
        parts.append(f"about {duration(max(state.ends - now, 1))} left")
    return ", ".join(parts) + f"; {state.remark}" * bool(state.remark)


class Terminal:
    """Prints text as text: nothing is read as markup.

    Attributes
    ----------
    warnings
        Every warning so far, in order.
    """

    def __init__(self) -> None:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(AttributeError):  # a legacy code page lacks Aᵀ and μ
                stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
        self._out, self._err = Console(soft_wrap=True), Console(stderr=True, soft_wrap=True)
        self.warnings: list[str] = []

    def say(self, message: str) -> None:
        """Print a result."""
        self._out.print(Text(plain(message)))

    def facts(self, facts: Mapping[str, str], title: str = "") -> None:
        """Print labelled results in two columns."""
        if title:
            self._out.print(Text(plain(title), "bold"))
        width = max(map(len, facts), default=0)
        for label, value in facts.items():
            lines = plain(value).replace("\n", "\n" + " " * (width + 4))
            self._out.print(Text.assemble((f"  {label:<{width}}  ", "cyan"), lines))

    def note(self, message: str, label: str = "", style: str = "") -> None:
        """Print what is not a result."""
        self._err.print(Text.assemble((f"{label}: " if label else "", style), plain(message)))

    def warn(self, message: object) -> None:
        """Print a warning, unless it was printed before."""
        if (text := plain(message)) not in self.warnings:
            self.note(text, "Warning", "bold yellow")
        self.warnings.append(text)

    @contextlib.contextmanager
    def showing_warnings(self) -> Iterator[None]:
        """Print Python's warnings without their source lines."""

        def show(message: object, category: type[Warning], *_: object, **__: object) -> None:
            ours = category is OpInfWarning
            self.warn(in_toml(str(message)) if ours else f"{category.__name__}: {message}")

        with warnings.catch_warnings():
            warnings.simplefilter("always", OpInfWarning)
            warnings.showwarning = show
            yield

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[Callable[[Progress], None]]:
        """Yield a function that shows progress: as a bar in a terminal, and else as lines."""
        start = time.monotonic()
        with (self._bar if self._err.is_interactive else self._lines)(name) as show:
            yield show
        self.note(f"done in {duration(time.monotonic() - start)}", name, "green")

    @contextlib.contextmanager
    def _lines(self, name: str) -> Iterator[Callable[[Progress], None]]:
        self.note("started", name)
        shown = time.monotonic()

        def show(state: Progress) -> None:
            nonlocal shown
            finished = state.done == state.total and state.ends is not None
            if finished or time.monotonic() - shown > _LINE_EVERY:
                shown = time.monotonic()
                self.note(describe(state, time.time()), name)

        yield show

    @contextlib.contextmanager
    def _bar(self, name: str) -> Iterator[Callable[[Progress], None]]:
        columns = (
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=20),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[detail]}", markup=False),
        )
        with progress.Progress(*columns, console=self._err, transient=True) as bar:
            task = bar.add_task(name, total=None, detail="")

            def show(state: Progress) -> None:
                # A bar that rich has once seen full stops its clock, and training fills it often.
                completed = min(state.done, state.total - 1e-9)
                detail = describe(state, time.time())
                bar.update(task, total=state.total, completed=completed, detail=detail)

            yield show
