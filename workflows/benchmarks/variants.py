"""Sweeps of finite horizons, complex and stochastic equations, beside loops over SciPy."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg
import xarray as xr

import opinf_dask as od
from opinf_dask.common.threads import serial_blas
from workflows.benchmarks.harness import Row, in_turns


def rows(quick: bool = False) -> Iterator[Row]:
    share = 10 if quick else 1
    with serial_blas():
        yield _horizons(4, 200_000 // share, 10)
        yield _horizons(100, 200 // share, 1)
        yield from _complex(100_000 // share)
        yield _stochastic(50_000 // share)


def _compared(
    case: str, problem: object, points: xr.Dataset, peer: str, one: Callable, target: float | None
) -> Row:
    """A sweep of the trace with its error, and a loop of `one` over some of the points."""
    [values] = (points[name].values for name in points.variables)
    some = values[:: max(1, len(values) // 1000)]
    times = in_turns(
        {
            "ours": lambda: od.sweep(problem, points, od.outputs.Trace()).compute(scheduler="sync"),
            "peer": lambda: [np.trace(one(value)) for value in some],
        }
    )
    count = len(values)
    return Row(case, times["ours"] / count, peer, times["peer"] / len(some), target, "a point")


def _system(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A, N = rng.standard_normal((2, n, n)) / np.sqrt(n)
    return A - 1.5 * np.eye(n), N, rng.standard_normal((n, 2))


def _horizons(n: int, count: int, target: float) -> Row:
    A, _, B = _system(n)
    block = np.block([[-A, B @ B.T], [np.zeros((n, n)), A.T]])

    def van_loan(T: float) -> np.ndarray:
        flow = scipy.linalg.expm(block * T)
        return flow[n:, n:].T @ flow[:n, n:]

    problem, points = od.Lyapunov.controllability(A, B, horizon="T"), np.linspace(0.1, 5, count)
    return _compared(f"horizons, n = {n}", problem, od.grid(T=points), "expm", van_loan, target)


def _complex(count: int) -> Iterator[Row]:
    A, N, B = _system(4)
    terms, points = {"1": A, "exp(1j*k)": N / 4}, od.grid(k=np.linspace(0, 6, count))
    Q, eye = (B @ B.T).astype(complex), np.eye(2)

    def lyapunov(k: float) -> np.ndarray:
        return scipy.linalg.solve_continuous_lyapunov(A + np.exp(1j * k) * N / 4, -Q)

    def riccati(k: float) -> np.ndarray:
        return scipy.linalg.solve_continuous_are(A + np.exp(1j * k) * N / 4, B, Q, eye)

    for name, problem, one in [
        ("Lyapunov", od.Lyapunov.controllability(terms, B), lyapunov),
        ("Riccati", od.Riccati(terms, B=B, Q=Q), riccati),
    ]:
        yield _compared(f"complex {name}, n = 4", problem, points, "SciPy", one, 10)


def _stochastic(count: int) -> Row:
    A, N, B = _system(4)
    drift, noise = np.kron(A.T, np.eye(4)) + np.kron(np.eye(4), A.T), np.kron(N.T, N.T)

    def kronecker(s: float) -> np.ndarray:
        return scipy.linalg.solve(drift + s * s * noise, -(B @ B.T).ravel()).reshape(4, 4)

    problem, points = od.StochasticLyapunov(A, N=[{"s": N}], M=B.T), np.linspace(0, 1, count)
    return _compared("stochastic, n = 4", problem, od.grid(s=points), "Kronecker", kronecker, None)
