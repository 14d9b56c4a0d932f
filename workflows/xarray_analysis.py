"""Questions put to a sweep in plain xarray: how much heat reaches the sensor, and in which flow?

python workflows/xarray_analysis.py --out runs/xarray
"""

import argparse
import sys
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import opinf_dask as od

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from workflows import convection_diffusion


def analyse(out: Path, n: int = 900, side: int = 101, tol: float = 1e-4) -> xr.Dataset:
    """Sweep `side`³ points, and find for each diffusivity the flow with the largest H2 norm."""
    model = od.train(convection_diffusion.problem(n), tol=tol, store=out / "snapshots.zarr")
    speeds = np.linspace(0, 2, side)
    grid = od.grid(kappa=np.geomspace(0.1, 1, side), vx=speeds, vy=speeds)
    outputs = {"h2": od.outputs.H2Norm(convection_diffusion.matrices(n)["C"])}
    results = od.sweep(model, grid, outputs, coefficients=False)

    # The sweep is lazy, so a selection solves only the blocks that it touches.
    still = results.h2.sel(vx=0, vy=0, drop=True).compute()

    # Stored, it is solved once for all the questions that follow.
    results.to_zarr(out / "results.zarr", mode="w", consolidated=False)
    results = xr.open_zarr(out / "results.zarr", consolidated=False)
    h2 = results.h2.where(results.status == 0)
    (peak,) = dask.compute(h2.argmax(["vx", "vy"]))
    best = results.isel(peak).reset_coords(["vx", "vy"])
    best = best[["vx", "vy", "h2", "error_estimate"]].compute()
    best["gain"] = (best.h2 / still).assign_attrs(long_name="H2 norm over that without flow")
    best.to_dataframe().to_csv(out / "best_flow.csv")

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    od.plots.response_map(results, "h2", "vx", "vy", at={"kappa": 0.1}, ax=left)
    left.plot(best.vx[0], best.vy[0], "k*", clip_on=False)
    best.gain.plot(ax=right, xscale="log")
    figure.savefig(out / "best_flow.png")
    return best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--out", type=Path, default=Path("runs/xarray"), help="folder to write to")
    parser.add_argument("--n", type=int, default=900, help="number of states")
    parser.add_argument("--side", type=int, default=101, help="grid points along each parameter")
    parser.add_argument("--tol", type=float, default=1e-4, help="tolerance of the model")
    print(analyse(**vars(parser.parse_args())).to_dataframe().to_string(max_rows=12))
