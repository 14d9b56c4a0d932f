"""Two writers of one store. Another node is played by a process that gives another host name."""

import asyncio
import contextlib
import multiprocessing
import os
import pickle
import signal
import socket
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import fsspec
import pytest
import xarray as xr
import zarr
from zarr.buffer import cpu

import opinf_dask as od
from opinf_dask.storage import claims, stores
from opinf_dask.storage.filesystems import filesystem, listing

FORMAT = stores.Format("test", 1)


def _contend(location, barrier, options):
    """None if the claim was won, or else why not. The winner keeps it until all have tried."""
    fsspec.config.conf.update(options)
    with contextlib.ExitStack() as stack:
        barrier.wait()
        try:
            stack.enter_context(stores.exclusive(location))
        except od.StoreError as error:
            return str(error)
        finally:
            barrier.wait()


def assert_one_wins(folder, pool, barrier):
    contend = partial(_contend, f"{folder}/s.zarr", barrier)
    for _ in range(3):
        outcomes = list(pool.map(contend, [fsspec.config.conf] * 4))
        assert outcomes.count(None) == 1
        assert all("is writing to" in text for text in outcomes if text)
    assert listing(*filesystem(folder)) in ([], ["s.zarr"])


def test_of_simultaneous_threads_exactly_one_wins(folder):
    with ThreadPoolExecutor(4) as pool:
        assert_one_wins(folder, pool, threading.Barrier(4, timeout=60))


@pytest.mark.parametrize("folder", ["disk", "s3"], indirect=True)
def test_of_simultaneous_processes_exactly_one_wins(folder):
    folder = folder if "://" in folder else f"local://{folder}"  # tickets alone, with no lock
    context = multiprocessing.get_context("forkserver")
    with context.Manager() as manager, ProcessPoolExecutor(4, context) as pool:
        assert_one_wins(folder, pool, manager.Barrier(4, timeout=120))


def open_at_refusal(location, monkeypatch):
    """A list that gets the store, opened at the very moment when another claim is refused."""
    opened, busy = [], claims.busy

    def refuse(*arguments):
        opened.append(FORMAT.create(location, "", {}))
        return busy(*arguments)

    monkeypatch.setattr(claims, "busy", refuse)
    return opened


def test_a_refused_rival_in_the_same_process_does_not_stop_the_holder(folder, monkeypatch):
    location = f"{folder}/s.zarr"
    with stores.exclusive(location):
        opened = open_at_refusal(location, monkeypatch)
        with pytest.raises(od.StoreError, match="is writing to"), stores.exclusive(location):
            pass
        stores.write_array(opened[0], "x", [], 1.0)
    assert opened[0]["x"][...] == 1


def test_a_refused_claim_on_a_folder_does_not_stop_a_writer_in_it(tmp_path, monkeypatch):
    outer = f"local://{tmp_path}/outer"
    with writer(outer), stores.exclusive(inner := f"{outer}/s.zarr"):
        opened = open_at_refusal(inner, monkeypatch)
        with pytest.raises(od.StoreError, match="is writing to"), stores.exclusive(outer):
            pass
        stores.write_array(opened[0], "x", [], 1.0)
    assert opened[0]["x"][...] == 1


def test_two_spellings_of_a_location_exclude_each_other(tmp_path):
    with stores.exclusive(f"local://{tmp_path}/s.zarr"):
        refused = pytest.raises(od.StoreError, match=f"process {os.getpid()}")
        with refused, stores.exclusive(f"file://{tmp_path}/s.zarr"):
            pass


def test_a_link_to_a_store_is_that_store_also_in_a_url(tmp_path):
    (tmp_path / "real").mkdir()
    (link := tmp_path / "link").symlink_to(tmp_path / "real")
    refused = pytest.raises(od.StoreError, match="is writing to")
    with writer(str(link)), refused, stores.exclusive(f"local://{link}"):
        pass


def test_an_interrupt_as_the_claim_begins_leaves_the_store_free(tmp_path, monkeypatch):
    class Interrupted(dict):
        def setdefault(self, *entry):
            super().setdefault(*entry)
            raise KeyboardInterrupt

    monkeypatch.setattr(claims, "_tokens", tokens := Interrupted())
    with pytest.raises(KeyboardInterrupt), stores.exclusive(str(tmp_path / "s.zarr")):
        pass
    assert not tokens


def _claim_when_told(location, pipe):
    pipe.send("started")
    pipe.recv()
    with stores.exclusive(location):
        stores.confirm(location)
        pipe.send("written")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("scheme", ["", "local://"])
def test_a_process_forked_during_a_claim_does_not_keep_it(tmp_path, scheme):
    location, context = f"{scheme}{tmp_path}/s.zarr", multiprocessing.get_context("fork")
    pipe, theirs = context.Pipe()
    child = context.Process(target=_claim_when_told, args=(location, theirs))
    with stores.exclusive(location):
        child.start()
    theirs.close()
    try:
        assert pipe.recv() == "started"
        with stores.exclusive(location):
            pass
        pipe.send("go on")
        assert pipe.recv() == "written"
    finally:
        child.kill()
        child.join()


def _write(location, host, pipe):
    claims.BEAT = 0.02
    if host:
        socket.gethostname = lambda: host
    try:
        with stores.exclusive(location):
            root = FORMAT.create(location, "", {})
            stores.write_array(root, "x", [], 1.0)
            stores.publish(root)
            pipe.send("holding")
            pipe.recv()
            root["x"][...] = 3.0
    except od.StoreError as error:
        pipe.send(str(error))
    else:
        pipe.send("written")


@contextlib.contextmanager
def writer(location, host=None):
    context = multiprocessing.get_context("forkserver")
    pipe, theirs = context.Pipe()
    process = context.Process(target=_write, args=(location, host, theirs))
    process.start()
    theirs.close()
    try:
        assert pipe.recv() == "holding"
        yield process, pipe
    finally:
        process.kill()
        process.join()


def test_a_killed_writer_of_this_machine_is_not_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "SILENCE", 3600)
    location = f"local://{tmp_path}/s.zarr"
    with writer(location) as (process, _):
        refused = pytest.raises(od.StoreError, match=f"process {process.pid}")
        with refused, stores.exclusive(location):
            pass
    with warnings.catch_warnings(action="error"):
        assert xr.open_zarr(tmp_path / "s.zarr", consolidated=False)["x"] == 1
    with stores.exclusive(location):
        pass
    assert os.listdir(tmp_path) == ["s.zarr"]


def test_a_suspended_writer_that_was_taken_over_writes_nothing_more(tmp_path, monkeypatch):
    location = f"local://{tmp_path}/s.zarr"
    with writer(location, "node7") as (process, pipe):
        with pytest.raises(od.StoreError, match="on node7"), stores.exclusive(location):
            pass
        os.kill(process.pid, signal.SIGSTOP)
        monkeypatch.setattr(claims, "SILENCE", 0.3)
        with stores.exclusive(location):
            FORMAT.find(location, write=True)["x"][...] = 2.0
        os.kill(process.pid, signal.SIGCONT)
        pipe.send("go on")
        assert "taken over" in pipe.recv()
    assert FORMAT.open(location)["x"][...] == 2


@pytest.fixture(params=["BatchedCodecPipeline", "FusedCodecPipeline"])
def pipeline(request):
    """Each of Zarr's ways to write chunks. The fused one calls a store's synchronous methods."""
    if not hasattr(zarr.core.codec_pipeline, request.param):
        pytest.skip(f"Zarr {zarr.__version__} has no {request.param}")
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{request.param}"}):
        yield


@pytest.mark.usefixtures("pipeline")
def test_an_array_carries_its_claim_to_a_worker(tmp_path):
    location = str(tmp_path / "s.zarr")
    with stores.exclusive(location):
        array = stores.create_array(FORMAT.create(location, "", {}), "x", [], [], [])
        sent = pickle.loads(pickle.dumps(array))
        sent[...] = 1.0
    with pytest.raises(claims.LostClaimError):
        sent[...] = 2.0
    assert sent[...] == 1


def test_no_method_of_a_store_changes_it_without_the_claim(tmp_path):
    location, value = str(tmp_path / "s.zarr"), cpu.Buffer.from_bytes(b"late")
    with stores.exclusive(location):
        store = FORMAT.create(location, "", {}).store
    changes = {
        "set": ("zarr.json", value),
        "set_sync": ("zarr.json", value),
        "set_if_not_exists": ("new", value),
        "_set_many": ([("zarr.json", value)],),
        "delete": ("zarr.json",),
        "delete_sync": ("zarr.json",),
        "delete_dir": ("",),
        "clear": (),
    }
    # A method that a later Zarr adds to its wrapper would go straight to the wrapped store.
    offered = {n for n in dir(store) if n.lstrip("_").startswith(("set", "delete", "clear"))}
    assert {name for name in offered if not name.endswith("__")} == changes.keys()
    for name, arguments in changes.items():
        with pytest.raises(claims.LostClaimError):
            asyncio.run(getattr(store, name)(*arguments))
    assert FORMAT.open(location).attrs["format"] == FORMAT.name


def test_a_bucket_can_be_a_store(bucket):
    filesystem(bucket)[0].mkdir("whole")
    with stores.exclusive("s3://whole"):
        assert FORMAT.find("s3://whole") is None
        with pytest.raises(od.StoreError, match="Another run"), stores.exclusive("s3://whole"):
            pass
