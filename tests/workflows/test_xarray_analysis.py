import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg

from workflows import convection_diffusion, overview_picture

SCRIPT = Path(__file__).resolve().parents[2] / "workflows" / "xarray_analysis.py"


@pytest.mark.slow
def test_the_best_flow_is_the_one_that_scipy_finds(tmp_path):
    arguments = ["--out", "out", "--n", "16", "--side", "5", "--tol", "1e-4"]
    subprocess.run([sys.executable, SCRIPT, *arguments], cwd=tmp_path, check=True)
    parts = convection_diffusion.matrices(16)
    B, C = parts["B"], parts["C"]

    def h2(kappa, vx, vy):
        A = kappa * parts["diffusion"] + vx * parts["convection_x"] + vy * parts["convection_y"]
        return np.sqrt(
            C @ scipy.linalg.solve_continuous_lyapunov(A.toarray(), -B @ B.T) @ C.T
        ).item()

    table, speeds = pd.read_csv(tmp_path / "out" / "best_flow.csv"), np.linspace(0, 2, 5)
    assert table.kappa.tolist() == pytest.approx(np.geomspace(0.1, 1, 5))
    for row in table.itertuples():
        best, vx, vy = max((h2(row.kappa, vx, vy), vx, vy) for vx in speeds for vy in speeds)
        assert (row.vx, row.vy) == (vx, vy)
        assert row.h2 == pytest.approx(best, rel=1e-2)
        assert row.gain == pytest.approx(best / h2(row.kappa, 0, 0), rel=1e-2)
    assert (tmp_path / "out" / "best_flow.png").read_bytes().startswith(b"\x89PNG")


def test_the_overview_picture_shows_a_model_within_its_tolerance(tmp_path):
    figure = overview_picture.draw(tmp_path / "overview.png", n=16, side=30, tol=1e-3)
    estimates = figure.axes[1].collections[0].get_array()
    assert estimates.shape == (30, 30)
    assert 0 < estimates.max() < 1e-3
    assert (tmp_path / "overview.png").stat().st_size < 150_000
