"""Heat carried along a duct that is 10 cells wide and 100,000 long, with cold walls."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

import opinf_dask as od
from workflows.benchmarks.harness import Row, isolated
from workflows.benchmarks.large_models import on_workers
from workflows.paper_problems import band

WIDTH = 10


def rows(quick: bool = False) -> Iterator[Row]:
    yield isolated(_duct, 100 if quick else 10**5)


def _duct(length: int) -> Row:
    along, across = (band(n, {-1: 1, 0: -2, 1: 1}) for n in (length, WIDTH))
    flow = sp.kron(band(length, {-1: 1, 0: -1}), sp.eye_array(WIDTH), format="csr")
    heating = np.kron(np.sin(np.arange(length) ** 1.2 / 20), np.eye(WIDTH)[0])
    problem = od.Lyapunov.controllability(
        A={"k": sp.csr_array(sp.kronsum(across, along)), "v": flow},
        B=heating,
        parameters={"k": (0.5, 2, "log"), "v": (0, 0.2)},
    )
    return on_workers("a duct", problem, heating[None])
