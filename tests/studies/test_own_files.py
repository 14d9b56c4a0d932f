"""What a run may do to the files in its folder."""

import contextlib
import json
import os
import uuid

import pytest

import opinf_dask as od
from opinf_dask.storage.claims import INNER_CLAIM
from opinf_dask.storage.filesystems import filesystem, listing, remove
from opinf_dask.studies.folder import Folder
from opinf_dask.studies.session import Session
from opinf_dask.studies.terminal import Terminal


@pytest.fixture(params=["disk", "url"])
def folder(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Folder.at("out" if request.param == "disk" else f"memory://{uuid.uuid4().hex}")


@contextlib.contextmanager
def run(folder, **texts):
    """A run that does the block, and then exports each text as NAME.csv."""
    names = [f"{name}.csv" for name in texts]
    with folder.claimed() as record:
        session = Session(folder, record, Terminal())
        session.require_replaceable([], names)
        with session.running("title"):
            session.expect({}, names)
            yield
            for name, text in zip(names, texts.values(), strict=True):
                with session.files.drafting(name) as path:
                    path.write_text(text)
            session.files.remove_outdated()


def export(folder, **texts):
    with run(folder, **texts):
        pass


def put(folder, name, text):
    system, path = filesystem(folder / name)
    system.pipe_file(path, text.encode())


def held(folder):
    system, path = filesystem(folder.location)
    names = [name for name in listing(system, path) if not name.startswith("run.")]
    return {name.removesuffix(".csv"): system.cat_file(f"{path}/{name}").decode() for name in names}


def test_only_what_is_unchanged_is_removed_and_that_is_said(folder, capsys):
    export(folder, **{"a": "1", "b": "2", "t[1]": "3"})
    put(folder, "b.csv", "edited")
    put(folder, "t1.csv", "mine")
    export(folder, c="4")
    assert held(folder) == {"b": "edited", "t1": "mine", "c": "4"}
    said = capsys.readouterr().err
    assert "Removed a.csv" in said
    assert "Kept b.csv" in said


def test_a_failed_run_removes_nothing_and_gains_no_names(folder):
    export(folder, a="1")
    with pytest.raises(ZeroDivisionError), run(folder, a="2", mine="3"):
        raise ZeroDivisionError
    assert held(folder) == {"a": "1"}
    put(folder, "mine.csv", "mine")
    export(folder, a="4")
    assert held(folder) == {"a": "4", "mine": "mine"}


def test_an_edited_export_is_never_replaced(folder):
    export(folder, a="1")
    with run(folder, a="2"):
        put(folder, "a.csv", "edited during the run")
    with pytest.raises(od.InputError, match=r"a\.csv .*Move it"):
        export(folder, a="3")
    assert held(folder) == {"a": "edited during the run", "a.new": "2"}


def test_files_that_an_earlier_release_listed_are_not_lost(folder):
    export(folder)
    record = {"format": "opinf-dask-run", "format_version": 1, "state": "finished"}
    put(folder, "run.json", json.dumps(record | {"files": ["a.csv", "b.csv", "c.csv"]}))
    for name in "abc":
        put(folder, f"{name}.csv", name)
    export(folder, a="a", b="new")
    assert held(folder) == {"a": "a", "b": "new", "b.old": "b", "c": "c"}


def test_a_run_that_has_lost_its_claim_changes_nothing(folder):
    export(folder, a="1")
    with pytest.raises(od.StoreError, match="taken over"), run(folder, a="2"):  # noqa: PT012
        remove(*filesystem(folder / INNER_CLAIM))
        put(folder, "run.json", "the successor's")
    assert held(folder) == {"a": "1"}
    system, path = filesystem(folder / "run.json")
    assert system.cat_file(path) == b"the successor's"
    assert not [name for name in os.listdir(folder.local) if name.endswith(".partial")]
