"""The smallest and the largest exact sweeps: a new process's first, and 10⁸ points to Zarr."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator

import opinf_dask as od
from workflows import field_problems as fields
from workflows.benchmarks.harness import Row, Seconds, isolated, median_seconds, timed
from workflows.benchmarks.small_equations import cavity_grid

FIRST_SWEEP = """
import numpy as np, opinf_dask as od
from workflows import field_problems as fields
points = od.grid(delta=np.linspace(0.05, 3, {0}), g=np.linspace(0, 1.2, {0}))
od.sweep(fields.build(fields.cavity()), points, od.outputs.Trace()).compute()
"""


def rows(quick: bool = False) -> Iterator[Row]:
    for side in (20, 300):
        command = [sys.executable, "-c", FIRST_SWEEP.format(side)]
        seconds = float(median_seconds(lambda c=command: subprocess.run(c, check=True)))
        verdict = "met" if seconds < 3 else "MISSED"
        yield Row(f"a new process sweeps {side**2} points", seconds, note=f"under 3 s: {verdict}")
    side = 1000 if quick else 10_000
    streamed = isolated(_stream, side)
    verdict = "met" if streamed.peak < 1e9 else "MISSED"
    yield Row(f"cavity to Zarr, {side**2:.0e} points", streamed, note=f"under 1 GB: {verdict}")


def _stream(side: int) -> Seconds:
    problem = fields.build(fields.cavity())
    with tempfile.TemporaryDirectory() as store:
        return timed(od.sweep, problem, cavity_grid(side), od.outputs.Trace(), store)[1]
