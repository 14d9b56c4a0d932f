"""The four test problems of Wen, Li and Zhang (arXiv:2511.16033), at any size."""

import numpy as np
import scipy.sparse

import opinf_dask as od


def band(n: int, diagonals: dict[int, float]) -> scipy.sparse.csr_array:
    """The Toeplitz matrix with the given value on each diagonal. Positive is above."""
    values = [float(value) for value in diagonals.values()]
    return scipy.sparse.diags_array(values, offsets=list(diagonals), shape=(n, n), format="csr")


def rows(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first unit row, the last, and the row of ones."""
    return np.eye(1, n), np.eye(1, n, n - 1), np.ones((1, n))


def lyapunov(n: int = 1024, solver: str = "auto") -> od.Lyapunov:
    """A continuous equation with one parameter. A is anti-stable."""
    first, last, ones = rows(n)
    return od.Lyapunov(
        A={"1/mu": band(n, {0: 5, 1: 0.3, 2: 0.3}), "1/mu**2": band(n, {-1: 0.2, -2: 0.2})},
        M={"1/mu": 0.2 * (first + last), "1": 0.2 * (ones - first - last)},
        parameters={"mu": (0.1, 2.0)},
        solver=solver,
    )


def discrete_lyapunov(n: int = 512, solver: str = "auto") -> od.DiscreteLyapunov:
    """A discrete equation with two parameters. The spectrum of A is outside the unit circle."""
    _, last, ones = rows(n)
    return od.DiscreteLyapunov(
        A={
            "mu1": band(n, {0: 15}),
            "1/mu1": band(n, {1: 1, -1: 0.5}),
            "mu2": band(n, {2: 1, -2: 0.5}),
        },
        M={"mu1": 0.1 * ones - last, "1": last},
        parameters={"mu1": (2.0, 6.0), "mu2": (2.0, 6.0)},
        solver=solver,
    )


def coupled_lyapunov(n: int = 128, solver: str = "auto") -> od.CoupledLyapunov:
    """Two coupled equations with one parameter."""
    first, last, _ = rows(n)
    return od.CoupledLyapunov(
        A=[
            {"1/mu": band(n, {0: 10}), "1/mu**2": band(n, {1: 2, -1: 3})},
            {"mu": band(n, {0: 8}), "mu**2": band(n, {1: 1, -1: 2})},
        ],
        M=[{"mu": first, "1": last}, {"1/mu": 2 * first, "1": 2 * last}],
        coupling=[[-1, 1], [1, -1]],
        parameters={"mu": (1.0, 2.0)},
        solver=solver,
    )


def riccati(n: int = 512, solver: str = "auto") -> od.Riccati:
    """A Riccati equation with one parameter and one input."""
    _, _, ones = rows(n)
    return od.Riccati(
        A={
            "1/mu": band(n, {0: -30, 1: -3, -1: 2}),
            "1/mu**2": band(n, {1: -3, 2: -4, -1: 2, -2: 2}),
        },
        B={"mu": 0.2 * ones.T},
        M={"1/mu": 0.1 * ones},
        parameters={"mu": (0.1, 5.0)},
        solver=solver,
    )
