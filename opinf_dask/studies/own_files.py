"""The report and the exports of a folder. Only what is as a run wrote it is replaced."""

from __future__ import annotations

import contextlib
import hashlib
import io
import itertools
import shutil
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from opinf_dask.errors import InputError, StoreError
from opinf_dask.files.units import companion
from opinf_dask.storage.filesystems import (
    filesystem,
    is_url,
    make_parent,
    remove_drafts,
    require_distinct,
    writing,
)
from opinf_dask.studies.folder import Folder
from opinf_dask.studies.record import Record
from opinf_dask.studies.terminal import Terminal


def _digest(location: str) -> str:
    system, path = filesystem(location)
    with system.open(path, "rb") if system.isfile(path) else io.BytesIO() as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class OwnFiles:
    """The files of a claimed folder. `fresh` lists those that this run has written."""

    folder: Folder
    record: Record
    terminal: Terminal
    fresh: list[str] = field(default_factory=list)

    def _is_ours(self, name: str) -> bool | None:
        """Whether a file is as a run left it. None if the record is too old or damaged to tell."""
        if name in self.record.written:
            return _digest(self.folder / name) in self.record.written[name]
        return None if self.record.files is None or name in self.record.files else False

    def admit(self, names: list[str]) -> None:
        """Refuse names that are taken by the user's files, or by each other."""
        for name in names:
            if self.folder.has(name) and self._is_ours(name) is False:
                why = "exists, and no run has written it"
                if name in self.record.written:
                    why = "has been changed since a run wrote it"
                raise InputError(f"{self.folder / name} {why}. Move it, or choose another folder.")
        require_distinct(self.folder.location, names)

    def expect(self, names: Iterable[str]) -> None:
        """Remove the drafts of killed runs, where these files and earlier ones belong."""
        known = [*names, *(self.record.files or ())]
        for inside in {"", *(name.rpartition("/")[0] for name in known)}:
            remove_drafts(self.folder / inside, depth=1)
        if self.record.files is None:
            self.record.files = [name for name in known if self.folder.has(name)]

    @contextlib.contextmanager
    def drafting(self, name: str) -> Iterator[Path]:
        """A local path for a file, which then moves into the folder with any written beside it."""
        target = PurePosixPath(name)
        parent = self.folder.local / ("" if is_url(self.folder.location) else target.parent)
        drafts = parent / f".{uuid.uuid4().hex}.partial"
        try:
            with writing(self.folder / name):
                drafts.mkdir(parents=True)
                yield drafts / target.name
                for draft in sorted(drafts.iterdir()):
                    self._publish(draft, str(target.with_name(draft.name)))
        except StoreError as error:
            message = str(error).replace(str(drafts / target.name), self.folder / name)
            raise type(error)(message) from error
        finally:
            shutil.rmtree(drafts, ignore_errors=True)

    def _publish(self, draft: Path, name: str) -> None:
        folder, record, digest = self.folder, self.record, _digest(str(draft))
        ours = not folder.has(name) or self._is_ours(name)
        if ours is False:
            taken, name = name, self._unused(name, "new")
            self.terminal.warn(f"{folder / taken} is not as a run wrote it. The new one is {name}.")
        elif ours is None and _digest(folder / name) != digest:
            system, path = filesystem(folder / name)
            system.cp_file(path, filesystem(folder / (copy := self._unused(name, "old")))[1])
            self.terminal.note(f"The earlier {name} may hold your changes. It is kept as {copy}.")
        # Both versions count as ours until the move is done, so that a kill leaves no doubt.
        record.written[name] = [*record.written.get(name, []), digest]
        record.files = list(dict.fromkeys([*(record.files or ()), name]))
        folder.save(record)
        if is_url(folder.location):
            system, path = filesystem(folder / name)
            make_parent(system, path)
            system.put_file(str(draft), path)
        else:
            draft.replace(folder / name)
        record.written[name] = [digest]
        self.fresh.append(name)

    def _unused(self, name: str, word: str) -> str:
        path = PurePosixPath(name)
        stems = (f"{path.stem}.{word}{i if i > 1 else ''}" for i in itertools.count(1))
        return next(n for stem in stems if not self.folder.has(n := str(path.with_stem(stem))))

    def remove_outdated(self) -> None:
        """Once this run has written everything, remove the files that describe earlier results."""
        old = [n for n in self.record.files or () if n not in self.fresh and self.folder.has(n)]
        edited = [name for name in old if not self._is_ours(name)]
        for name in old:
            if name in map(companion, edited):  # it holds the units of a table that stays
                continue
            if name not in edited:
                self.folder.remove(name)
                self.terminal.note(f"Removed {name}, which showed the results of an earlier run.")
            else:
                self.terminal.note(f"Kept {name}, from an earlier run: it may hold your changes.")
        self.record.files = list(self.fresh)
        self.record.written = {name: self.record.written[name] for name in self.fresh}
