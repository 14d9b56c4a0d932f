"""Progress of long stages: a bar by default, or events for a listener such as the command line."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Protocol


@dataclass(frozen=True)
class Event:
    """The state of a stage. `done` includes the `failed` and those found finished, `resumed`."""

    stage: str
    total: int
    done: int = 0
    failed: int = 0
    resumed: int = 0
    remark: str = ""


_listener: ContextVar[Callable[[Event], None] | None] = ContextVar("listener", default=None)
_remark: ContextVar[str] = ContextVar("remark", default="")


@contextlib.contextmanager
def remarking(text: str) -> Iterator[None]:
    """Show a few words, such as the error reached so far, beside the stages in the block."""
    token = _remark.set(text)
    try:
        yield
    finally:
        _remark.reset(token)


@contextlib.contextmanager
def listen(listener: Callable[[Event], None]) -> Iterator[None]:
    """Send every event to `listener`, in place of the default bar."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextlib.contextmanager
def _bar(event: Event) -> Iterator[Callable[[Event], None]]:
    from rich import progress
    from rich.console import Console

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    with progress.Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task(event.stage, total=event.total, completed=event.done)

        remark = f", {event.remark}" if event.remark else ""

        def draw(event: Event) -> None:
            failed = f" ({event.failed} failed)" if event.failed else ""
            bar.update(task, completed=event.done, description=event.stage + failed + remark)

        yield draw


class Advance(Protocol):
    """Counts `count` more of a stage's items as done."""

    def __call__(self, failed: bool, count: int = 1) -> None: ...


@contextlib.contextmanager
def track(stage: str, total: int, resumed: int = 0, show: bool | None = None) -> Iterator[Advance]:
    """Yield a function to call as items end, with whether they failed.

    With `show` None, the bar appears in a terminal or a notebook only.
    """
    event = Event(stage, total, resumed, 0, resumed, _remark.get())
    if show is None:
        show = bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
    with contextlib.ExitStack() as stack:
        listener = _listener.get()
        if listener is None and show and resumed < total:
            listener = stack.enter_context(_bar(event))
        tell = listener or (lambda event: None)

        def advance(failed: bool, count: int = 1) -> None:
            nonlocal event
            event = replace(event, done=event.done + count, failed=event.failed + count * failed)
            tell(event)

        tell(event)
        yield advance
