"""One run in a folder: its stages, its record, and which stores are up to date."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import zarr

from opinf_dask.clusters.progress import Event, listen
from opinf_dask.common.arrays import Json
from opinf_dask.emulation import evaluations
from opinf_dask.errors import OpInfError, StoreError
from opinf_dask.models import storage
from opinf_dask.storage import stores
from opinf_dask.storage.claims import beating
from opinf_dask.studies import datasets
from opinf_dask.studies.folder import CLOSED_LOOP, EVALUATIONS, MODEL, RESULTS, Folder
from opinf_dask.studies.own_files import OwnFiles
from opinf_dask.studies.record import Product, Progress, Record
from opinf_dask.studies.terminal import Terminal
from opinf_dask.studies.wording import plain
from opinf_dask.sweeps import results

_FORMATS = {
    MODEL: storage.FORMAT,
    EVALUATIONS: evaluations.FORMAT,
    RESULTS: results.FORMAT,
    CLOSED_LOOP: results.FORMAT,
}


@dataclass
class Session:
    """A run in a folder that it has claimed. `timings` holds the seconds of each stage."""

    folder: Folder
    record: Record
    terminal: Terminal
    timings: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.files = OwnFiles(self.folder, self.record, self.terminal)

    @contextlib.contextmanager
    def running(self, title: str) -> Iterator[None]:
        """Show the run as alive while the block runs, and note how it ended."""
        record = self.record
        if record.files is None:
            self.terminal.warn(f"{record.error} The solves are kept, and the rest is made again.")
        record.title, record.state, record.started = title, "running", time.time()
        record.stage = record.error = record.shortfall = ""
        record.progress, record.summary, record.doubts = None, {}, []
        self.folder.save(record)
        try:
            with beating(lambda: self.folder.save(record)):
                yield
        except BaseException as error:
            stopped = isinstance(error, KeyboardInterrupt | SystemExit)
            record.state = "interrupted" if stopped else "failed"
            record.error = "" if stopped else plain(str(error) or repr(error))
            with contextlib.suppress(Exception):  # the first error is the one to report
                self.folder.save(record)
            raise
        record.state, record.stage = "finished", ""
        self.folder.save(record)

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage, and show its progress here and in the record."""
        self.record.stage, self.record.progress = name, None
        self.folder.save(self.record)
        start = batch_start = time.time()

        def on_event(event: Event) -> None:
            nonlocal batch_start
            now, ends = time.time(), None
            if finished := event.done - event.resumed:
                ends = now + (now - batch_start) / finished * (event.total - event.done)
            else:
                batch_start = now
            state = Progress(event.stage, event.total, event.done, event.failed, ends, event.remark)
            self.record.progress = state
            show(state)

        with self.terminal.stage(name) as show, listen(on_event):
            yield
        self.record.progress = None
        self.timings[name] = time.time() - start

    @contextlib.contextmanager
    def making(self, store: str, stage: str) -> Iterator[Product]:
        """A stage that makes a store. If that was up to date, its warnings are repeated."""
        product, earlier = self.record.products[store], len(self.terminal.warnings)
        with self.stage(stage):
            yield product
            for warning in product.warnings if product.current else ():
                self.terminal.warn(warning)
        if not product.current:
            fresh = dict.fromkeys(self.terminal.warnings[earlier:])
            product.warnings = [text for text in fresh if "damaged" not in text]
            product.current, product.seconds = True, self.timings[stage]
            self.folder.save(self.record)

    def require_replaceable(self, names: Iterable[str], files: list[str]) -> None:
        """Refuse to write stores and files over anything that no run has made."""
        for name in names:
            self.find(name)
        self.files.admit(files)

    def is_keyed(self, name: str, key: str) -> bool:
        """Whether the record has a store under this hash of its inputs."""
        return name in self.record.products and self.record.products[name].key == key

    def expect(self, keys: Mapping[str, str], files: Iterable[str]) -> None:
        """Invalidate the stores that were made from other inputs."""
        changed = {name: Product(key) for name, key in keys.items() if not self.is_keyed(name, key)}
        self.invalidate(changed)
        self.record.products |= changed
        self.files.expect(files)
        self.folder.save(self.record)

    def invalidate(self, names: Iterable[str]) -> None:
        """Make stores open as unfinished. Their data stays, in case the next model is the same."""
        for name in list(names):
            if name in self.record.products:
                self.record.products[name].current = False
                self.folder.save(self.record)
            if (root := self.find(name)) is not None and root.attrs.get("complete"):
                with stores.writing(self.folder / name):
                    root.attrs["complete"] = 0

    def attributes(self, name: str) -> dict[str, Json]:
        """The root attributes of a store, if it is there and finished."""
        root = self.find(name)
        return dict(root.attrs) if root is not None and root.attrs.get("complete") else {}

    def find(self, name: str) -> zarr.Group | None:
        """The root of a store, if it is there. Anything else in its place is refused.

        One of ours that is unreadable is removed, since it can be made again.
        """
        try:
            return _FORMATS.get(name, datasets.FORMAT).find(self.folder / name, write=True)
        except OpInfError as error:
            unreadable = isinstance(error.__cause__, stores.UNREADABLE)
            if isinstance(error, StoreError) or not (unreadable and name in self.record.products):
                raise
        self.terminal.warn(f"The metadata of {self.folder / name} is damaged. It is made again.")
        self.record.products[name].current = False
        self.folder.remove(name)
        return None
