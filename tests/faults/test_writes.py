"""Writes that the kernel refuses, and file systems behind a URL."""

import shutil
import subprocess

import pytest

from tests.faults.tripwire import Tripwire, disarm
from tests.studies.commands import invoke

# The store that the message must name, the files at which writing starts to fail, and how late.
FAILURES = [
    ("snapshots.zarr", r"snapshots\.zarr/", 3, 0),
    ("snapshots.zarr", r"snapshots\.zarr/record/c\.", 2, 0),
    ("snapshots.zarr", r"snapshots\.zarr/record/zarr", 0, 6),
    ("model.zarr", r"model\.zarr/", 9, 0),
    ("validation.zarr", r"validation\.zarr/", 3, 0),
    ("results.zarr", r"results\.zarr/status/c\.", 1, 0),
    ("propagate.zarr", r"propagate\.zarr/", 3, 0),
    ("moments.csv", r"\.[0-9a-f]+\.partial", 0, 0),
]


@pytest.mark.slow
def test_a_failed_write_in_any_stage_is_named_and_resumed(study, uninterrupted, client, joined):
    for name, *moment in FAILURES:
        wire = Tripwire(str(study.folder), "refuse", *moment)
        client.run(wire.arm)
        try:
            with study.keeping_its_solves(), study.started(*joined, wire=wire) as driver:
                error = driver.finish(status=1).partition("Error: ")[2]
        finally:
            client.run(disarm)
        assert f"{study.out / name}" in error
        assert "File too large" in error
        # A driver whose own writes are refused cannot record that it failed.
        assert invoke("status", study.out).split()[2] in ("failed", "dead:")
    with study.keeping_its_solves():
        assert "Warning" not in study.run(*joined)
    study.assert_same(uninterrupted)


@pytest.fixture
def disk(study):
    """Sets the size of a small file system, which holds the study's output."""

    def mount(*options):
        command = ["mount", "-t", "tmpfs", "-o", ",".join(options), "tmpfs", study.out]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0

    study.out.mkdir()
    if shutil.which("mount") is None or not mount("size=64m"):
        pytest.skip("this user cannot mount a tmpfs")
    yield lambda size: mount("remount", f"size={size}")
    subprocess.run(["umount", "--lazy", study.out], check=True)


@pytest.mark.slow
def test_a_full_disk_is_named_and_resumed(study, uninterrupted, joined, disk):
    # With a cluster of its own, whose logs are on that disk too.
    for size, store in (("200k", "snapshots.zarr"), ("12m", "results.zarr")):
        assert disk(size)
        with study.keeping_its_solves(), study.started("--set=cluster.workers=1") as driver:
            error = driver.finish(status=1).partition("Error: ")[2]
        assert f"Writing to {study.out / store} failed" in error
        assert "No space left" in error
    assert disk("64m")
    with study.keeping_its_solves():
        assert "Warning" not in study.run(*joined)
    study.assert_same(uninterrupted)


@pytest.mark.slow
def test_a_url_whose_file_system_needs_folders(study, uninterrupted, joined, monkeypatch):
    monkeypatch.chdir(study.folder)
    for _ in ("written", "resumed"):
        assert "Warning" not in invoke("run", study.file, "--out", f"local://{study.out}", *joined)
    (study.out / "run.lock").touch()  # that of a URL is in a local folder
    study.assert_same(uninterrupted)
    assert study.solves() == uninterrupted.solves()
