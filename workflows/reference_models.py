"""Models beyond the paper's: a generated conductivity problem, and two published benchmarks.

The benchmarks' matrices are not part of this project. thermal.toml and rail.toml say where they are
published. Scripts look for ``thermal_bci/T2DAL_BCI.mat`` and ``rail/ODE_unit_matrices_N.mat`` in
the folder that the environment variable OPINF_DASK_DATA names.
"""

import os
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import opinf_dask as od

_HEAT_CAPACITY = 7620 * 654
# The rail's six temperature differences, as {node, counting from 1: weight}.
RAIL_SENSORS = (
    {4: -1, 22: -1, 60: 3},
    {2: -1, 3: -1, 63: 2},
    {43: -1, 51: 1},
    {47: -1, 55: 1},
    {9: -1, 16: -1, 92: 2},
    {10: -1, 15: -1, 34: -1, 83: 3},
)


def data_folder() -> Path | None:
    """The folder of benchmark matrices, if one is named."""
    name = os.environ.get("OPINF_DASK_DATA")
    return Path(name) if name else None


def conductivity_blocks(side: int = 20) -> od.Lyapunov:
    """Heat conduction in a square of 2 × 2 blocks, each with its own conductivity."""
    step = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side + 1, side)) * (side + 1)
    gradient = sp.vstack([sp.kron(step, sp.eye_array(side)), sp.kron(sp.eye_array(side), step)])
    faces, nodes = (np.arange(side + 1) + 0.5) / (side + 1), np.arange(1, side + 1) / (side + 1)
    block = np.concatenate(
        [
            (2 * (x[:, None] >= 0.5) + (y >= 0.5)).ravel()
            for x, y in ((faces, nodes), (nodes, faces))
        ]
    )
    A = {f"k{b}": -gradient.T @ sp.diags_array(1.0 * (block == b)) @ gradient for b in range(4)}
    return od.Lyapunov.controllability(
        A, np.ones(side**2), parameters=dict.fromkeys(A, (0.1, 1.0, "log"))
    )


def thermal(data: Path) -> od.Lyapunov:
    """The controllability Gramian of a chip with three film coefficients (Rudnyi and Korvink)."""

    def read(name: str):
        return od.read_matrix(f"{data / 'thermal_bci' / 'T2DAL_BCI.mat'}:sys.{name}")

    films = {f"h{i}": -read(f"A{{{i}}}") for i in (1, 2, 3)}
    return od.Lyapunov.controllability(
        {"1": read("A{4}"), **films},
        read("B{1}"),
        E=read("E{1}"),
        parameters=dict.fromkeys(films, (1, 1e4, "log")),
    )


def rail(data: Path, n: int = 371, riccati: bool = False) -> od.Lyapunov | od.Riccati:
    """The cooling of a steel rail (Saak and Benner): its observability Gramian or its regulator."""

    def read(name: str):
        return od.read_matrix(f"{data / 'rail' / f'ODE_unit_matrices_{n}.mat'}:{name}")

    C = np.zeros((len(RAIL_SENSORS), n))
    for row, sensor in zip(C, RAIL_SENSORS, strict=True):
        row[np.array(list(sensor)) - 1] = list(sensor.values())
    A = {"lambda": -read("S") / _HEAT_CAPACITY, "gamma": -read("M_GAMMA") / _HEAT_CAPACITY}
    shared = {"E": read("M"), "parameters": {"lambda": (20, 35), "gamma": (1, 100, "log")}}
    if not riccati:
        return od.Lyapunov.observability(A, C, **shared)
    B = np.vstack([read(f"B_{i}") for i in range(7)]).T / _HEAT_CAPACITY
    return od.Riccati(A, B={"gamma": B}, M=C, **shared)
