import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import opinf_dask as od
from tests.support import DAMAGES, POLYNOMIAL, case, contents, label, model

POINTS = od.grid(a=[0.6, 1.9, 5], b=[0.3, 0.9])


@pytest.mark.parametrize("method", ["opinf", "least-squares"])
@pytest.mark.parametrize("arguments", POLYNOMIAL, ids=label)
def test_a_saved_model_gives_the_same_sweeps(tmp_path, arguments, method):
    saved = model(*arguments, method=method)
    saved.save(tmp_path / "m")
    loaded = od.load_model(tmp_path / "m")
    outputs = [od.outputs.Trace()] + [od.outputs.Gain()] * (arguments[0] == "riccati")
    for ours, theirs in ((loaded, saved), (loaded.truncate(3), saved.truncate(3))):
        xr.testing.assert_allclose(
            *(od.sweep(m, POINTS, outputs) for m in (ours, theirs)), rtol=1e-9
        )
    assert repr(loaded) == repr(saved)
    with warnings.catch_warnings(action="error"):
        assert xr.open_datatree(tmp_path / "m", engine="zarr").load().sizes["mode"] == 8


@pytest.mark.filterwarnings("ignore:The held-out error")
def test_the_plain_form_and_the_history_survive(tmp_path):
    saved = od.train(case("riccati").problem, 1e-2, method="opinf-plain")
    saved.save(tmp_path / "m")
    loaded = od.load_model(tmp_path / "m")
    assert loaded.converged
    assert loaded.history.identical(saved.history)
    assert loaded.cross_validation.identical(saved.cross_validation)
    assert np.array_equal(
        loaded.predict(a=1, b=1).coefficients, saved.predict(a=1, b=1).coefficients
    )


@pytest.mark.parametrize("damage", DAMAGES)
def test_any_damaged_chunk_is_refused(tmp_path, damage):
    model("riccati").save(tmp_path / "m")
    for path, intact in contents(tmp_path / "m").items():
        if path.name != "zarr.json":
            damage(path)
            with pytest.raises(od.StoreError, match="damaged"):
                od.load_model(tmp_path / "m")
            path.write_bytes(intact)


def test_a_model_of_an_unknown_method_is_refused_by_name(tmp_path):
    replace(model("lyapunov"), method="neural").save(tmp_path / "m")
    with pytest.raises(od.InputError, match=r"method 'neural'.*Upgrade"):
        od.load_model(tmp_path / "m")


def test_another_model_is_replaced_only_on_request(tmp_path):
    model("lyapunov").save(tmp_path / "m")
    model("lyapunov").save(tmp_path / "m")
    before = contents(tmp_path / "m")
    with pytest.raises(od.InputError, match="overwrite=True"):
        model("riccati").save(tmp_path / "m")
    assert contents(tmp_path / "m") == before
    model("riccati").save(tmp_path / "m", overwrite=True)
    assert "G" in od.load_model(tmp_path / "m").lineage.equation
    with pytest.raises(od.InputError, match="left untouched"):
        model("riccati").save(tmp_path, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["m"]


def test_python_coefficients_are_asked_for_again(tmp_path):
    def decay(mu):
        return -np.exp(mu)

    problem = od.Lyapunov({decay: np.eye(2), "1": np.eye(2, k=1)}, Q=np.eye(2))
    od.fit(od.solve_snapshots(problem, od.grid(mu=np.arange(9) / 8)), 3).save(tmp_path / "m")
    with pytest.raises(od.InputError, match="coefficients="):
        od.load_model(tmp_path / "m")
    assert np.allclose(
        od.load_model(tmp_path / "m", coefficients=decay).predict(mu=0.3), problem.solve(mu=0.3)
    )
