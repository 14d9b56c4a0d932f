"""Files of a finished study that are cut short, changed or lost."""

import json
import shutil

import numpy as np
import pytest
import zarr

import opinf_dask as od
from opinf_dask.storage import backup
from tests.support import cut_short, flip_a_bit, remove

pytestmark = pytest.mark.slow

READERS = {
    "snapshots.zarr": lambda store: list(od.open_snapshots(store)),
    "model.zarr": od.load_model,
    "results.zarr": lambda store: od.open_results(store).load(),
}


def harm_and_rerun(study, joined, harm, victims):
    """Readers refuse each damaged store, and a run names them all."""
    stores = {victim.partition("/")[0] for victim in victims}
    for victim in victims:
        harm(study.out / victim)
    for store in stores & READERS.keys():
        with pytest.raises(od.OpInfError, match=f"{store}.* damaged"):
            READERS[store](study.out / store)
    warnings = [line for line in study.run(*joined).splitlines() if "damaged" in line]
    for store in stores:
        assert any(f"/{store}" in line for line in warnings), store


@pytest.mark.parametrize("harm", [cut_short, flip_a_bit])
def test_damaged_chunks_are_named_and_made_again(finished, uninterrupted, joined, harm):
    lost = float(od.open_snapshots(finished.out / "snapshots.zarr").points.mu[1])
    victims = "snapshots.zarr/vectors/c.1.0", "model.zarr/modes/c.0.0", "results.zarr/trace/c.2"
    kept = (finished.out / "results.zarr/trace/c.0").stat().st_ino
    harm_and_rerun(finished, joined, harm, victims)
    finished.assert_same(uninterrupted)
    assert finished.solves() - uninterrupted.solves() == {lost: 1}
    assert (finished.out / "results.zarr/trace/c.0").stat().st_ino == kept


@pytest.mark.parametrize("harm", [cut_short, remove])
@pytest.mark.parametrize(
    "nodes", [("", "", ""), ("vectors/", "modes/", "trace/")], ids=["roots", "arrays"]
)
def test_damaged_metadata_costs_no_solve(finished, uninterrupted, joined, harm, nodes):
    victims = [f"{store}/{node}zarr.json" for store, node in zip(READERS, nodes, strict=True)]
    harm_and_rerun(finished, joined, harm, victims)
    finished.assert_same(uninterrupted)
    assert finished.solves() == uninterrupted.solves()


def test_metadata_that_is_wrong_but_readable_costs_no_solve(finished, uninterrupted, joined):
    def edit(name, change):
        metadata = json.loads((finished.out / name).read_text())
        change(metadata)
        (finished.out / name).write_text(json.dumps(metadata))

    edit("snapshots.zarr/zarr.json", lambda root: root["attributes"].update(count=0))
    edit("results.zarr/trace/zarr.json", lambda array: array.update(shape=[400000]))
    assert "snapshots.zarr was damaged (zarr.json)" in finished.run(*joined)
    finished.assert_same(uninterrupted)
    assert finished.solves() == uninterrupted.solves()


def test_results_without_a_coordinate_do_not_open(finished):
    shutil.rmtree(finished.out / "results.zarr/mu")
    with pytest.raises(od.StoreError, match="damaged"):
        od.open_results(finished.out / "results.zarr")


def test_a_model_that_was_killed_between_its_two_renames(finished, uninterrupted, joined):
    model = finished.out / "model.zarr"
    shutil.copytree(model, f"{model}.new.partial")
    model.rename(f"{model}.old.partial")
    finished.run(*joined)
    finished.assert_same(uninterrupted)


def test_a_backup_cannot_make_a_run_write_elsewhere(finished):
    store = finished.out / "snapshots.zarr"
    texts = json.dumps({"../zarr.json": "{}"})
    zarr.open_array(store / "backup/metadata")[...] = np.array([texts], dtype=object)
    backup.restore(str(store))
    assert not (finished.out / "zarr.json").exists()
