import numpy as np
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


def test_threads_and_processes_agree_to_rounding(tmp_path):
    layouts = {"dense": ("riccati",), "low-rank": ("riccati", 120, "low-rank")}
    threaded = {name: study(given, tmp_path / name) for name, given in layouts.items()}
    with od.cluster("local", workers=2):
        for name, given in layouts.items():
            for ours, theirs in zip(
                study(given, tmp_path / "cluster" / name), threaded[name], strict=True
            ):
                xr.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)
