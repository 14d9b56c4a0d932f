"""Heat carried by a uniform flow across the unit square, at any resolution.

The temperature T obeys ∂T/∂t = κ ΔT − vx ∂T/∂x − vy ∂T/∂y + b u and is zero on the boundary. The
input u heats a patch in the lower left, and the output is the mean over a patch in the upper right.
Central differences make the convection terms skew-symmetric, so A is stable on every grid.
"""

import math

import numpy as np
import scipy.sparse as sp

import opinf_dask as od

PARAMETERS = {"kappa": (0.1, 1.0, "log"), "vx": (0.0, 2.0), "vy": (0.0, 2.0)}


def matrices(n: int) -> dict:
    """The matrices on the smallest square grid with at least `n` interior points.

    A = κ · diffusion + vx · convection_x + vy · convection_y. B is a column and C is a row.
    """
    side = math.isqrt(n - 1) + 1
    h = 1 / (side + 1)
    x = h * np.arange(1, side + 1)
    identity = sp.eye_array(side)
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side)) / h**2
    first = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(side, side)) / (2 * h)

    def patch(center_x: float, center_y: float) -> np.ndarray:
        # The share of each cell within 0.1 of the center, so that no grid misses the patch.
        along_x, along_y = (
            np.clip(np.minimum(x + h / 2, center + 0.1) - np.maximum(x - h / 2, center - 0.1), 0, h)
            for center in (center_x, center_y)
        )
        return np.kron(along_y, along_x) / h**2

    sensor = patch(0.7, 0.6)
    return {
        "diffusion": sp.csr_array(sp.kronsum(second, second)),
        "convection_x": sp.csr_array(-sp.kron(identity, first, format="csr")),
        "convection_y": sp.csr_array(-sp.kron(first, identity, format="csr")),
        "B": patch(0.25, 0.3)[:, None],
        "C": sensor[None, :] / sensor.sum(),
    }


def problem(n: int = 10_000):
    """The equation of the controllability Gramian, with about `n` states."""
    parts = matrices(n)
    return od.Lyapunov.controllability(
        A={"kappa": parts["diffusion"], "vx": parts["convection_x"], "vy": parts["convection_y"]},
        B=parts["B"],
        parameters=PARAMETERS,
    )
