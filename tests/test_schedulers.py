import numpy as np
import pytest
import xarray as xr

import opinf_dask as od
from tests.support import case


def study(arguments, folder):
    problem = case(*arguments).problem
    model = od.train(problem, 1e-3, folder / "snapshots")
    snapshots = od.open_snapshots(folder / "snapshots")
    grid = od.grid(a=np.linspace(0.5, 2, 30), b=np.linspace(0.2, 1, 20))
    fitted = od.fit(snapshots, 5)
    return [
        snapshots.points,
        xr.DataArray(od.pod(snapshots, 4).singular_values[:6]),
        od.validate(fitted, snapshots),
        od.sweep(fitted, grid, od.outputs.Trace()).compute(),
        od.sweep(model, grid, od.outputs.Gain(), folder / "results").compute(),
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [("riccati",), ("riccati", 120, "low-rank")],
    ids=["dense", "low-rank"],
)
def test_threads_and_processes_agree_to_rounding(arguments, tmp_path):
    threaded = study(arguments, tmp_path / "threads")
    with od.cluster("local", workers=2):
        for ours, theirs in zip(study(arguments, tmp_path / "cluster"), threaded, strict=True):
            xr.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)
