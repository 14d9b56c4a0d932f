"""Dense Lyapunov and Riccati solves beside SciPy's and Slycot's.

Our times include the residual check, which the peers do not make. Slycot's routines are called
directly, in their faster orientation. All three use the BLAS threads that the environment sets.
"""

from collections.abc import Callable, Iterator
from importlib.util import find_spec

import numpy as np
import scipy.linalg

import opinf_dask as od
from workflows.benchmarks.harness import Row, median_seconds
from workflows.paper_problems import band

Solver = Callable[[], np.ndarray]
Residual = Callable[[np.ndarray], float]
#: The ratios to reach over SciPy and over Slycot.
Targets = tuple[float | None, float | None]


def random_matrix(n: int, center: float) -> np.ndarray:
    """A full nonsymmetric matrix whose eigenvalues fill the unit disc around `center`."""
    return np.random.default_rng(0).standard_normal((n, n)) / np.sqrt(n) + center * np.eye(n)


def random_weight(n: int, rank: int) -> np.ndarray:
    M = np.random.default_rng(1).standard_normal((rank, n))
    return M.T @ M


def timed(solve: Solver, residual: Residual, repeats: int) -> tuple[float, float]:
    """The median time of `solve`, and the relative residual of what it returns."""
    results = []
    seconds = median_seconds(lambda: results.append(solve()), repeats, warm=False)
    return seconds, residual(results[-1])


def compare(
    case: str, ours: Solver, peers: list[tuple[str, Solver, float | None]], residual: Residual
) -> Iterator[Row]:
    for name, solve, target in peers:
        if name == "Slycot" and not find_spec("slycot"):
            continue
        # Timed anew beside each peer, since a shared machine's speed drifts within a minute.
        seconds, our_residual = timed(ours, residual, repeats=3)
        peer, their_residual = timed(solve, residual, repeats=3 if name == "Slycot" else 1)
        note = f"residual {our_residual:.0e}, peer's {their_residual:.0e}"
        yield Row(case, seconds, name, peer, target, note)


def lyapunov_rows(case: str, A: np.ndarray, Q: np.ndarray, targets: Targets) -> Iterator[Row]:
    def with_slycot() -> np.ndarray:
        from slycot import sb03md57

        _, _, X, scale, *_ = sb03md57(A.copy(), C=-Q)
        return X / scale

    yield from compare(
        f"Lyapunov, n = {len(A)}, {case}",
        lambda: np.asarray(od.Lyapunov(A=A, Q=Q, solver="dense").solve()),
        [
            ("SciPy", lambda: scipy.linalg.solve_continuous_lyapunov(A.T, -Q), targets[0]),
            ("Slycot", with_slycot, targets[1]),
        ],
        lambda X: float(np.linalg.norm(A.T @ X + X @ A + Q) / np.linalg.norm(Q)),
    )


def riccati_rows(
    case: str, A: np.ndarray, B: np.ndarray, Q: np.ndarray, targets: Targets
) -> Iterator[Row]:
    G, R = B @ B.T, np.eye(B.shape[1])

    def with_slycot() -> np.ndarray:
        from slycot import sb02md

        return sb02md(len(A), A.copy(), G.copy(), Q.copy(), "C")[0]

    yield from compare(
        f"Riccati, n = {len(A)}, {case}",
        lambda: np.asarray(od.Riccati(A=A, B=B, Q=Q, solver="dense").solve()),
        [
            ("SciPy", lambda: scipy.linalg.solve_continuous_are(A, B, Q, R), targets[0]),
            ("Slycot", with_slycot, targets[1]),
        ],
        lambda X: float(np.linalg.norm(A.T @ X + X @ A - X @ G @ X + Q) / np.linalg.norm(Q)),
    )


def discrete_riccati_rows(case: str, A: np.ndarray, B: np.ndarray, Q: np.ndarray) -> Iterator[Row]:
    R = np.eye(B.shape[1])

    def with_slycot() -> np.ndarray:
        from slycot import sb02od

        return sb02od(*B.shape, A.copy(), B.copy(), Q.copy(), R.copy(), "D")[0]

    def residual(X: np.ndarray) -> float:
        K = np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A)
        return float(np.linalg.norm(A.T @ X @ (A - B @ K) - X + Q) / np.linalg.norm(Q))

    yield from compare(
        f"discrete Riccati, n = {len(A)}, {case}",
        lambda: np.asarray(od.DiscreteRiccati(A=A, B=B, Q=Q, solver="dense").solve()),
        [
            ("SciPy", lambda: scipy.linalg.solve_discrete_are(A, B, Q, R), None),
            ("Slycot", with_slycot, None),
        ],
        residual,
    )


def rows(quick: bool = False) -> Iterator[Row]:
    n, targets = (128, (None, None)) if quick else (1024, (4, 2))
    A = band(n, {-2: 0.2, -1: 0.2, 0: 5, 1: 0.3, 2: 0.3}).toarray()
    yield from lyapunov_rows("the paper's at μ = 1", A, np.full((n, n), 0.04), targets)
    A = random_matrix(n, -1.5)
    yield from lyapunov_rows("random stable, Q of rank 4", A, random_weight(n, 4), targets)
    yield from lyapunov_rows("random stable, full Q", A, random_weight(n, n), targets)
    A = random_matrix(n, -1.5) - np.diag(np.geomspace(1e-2, 1e4, n))
    yield from lyapunov_rows("random stiff, full Q", A, random_weight(n, n), targets)
    A = random_matrix(n, 0)
    yield from lyapunov_rows("random, half unstable", A, random_weight(n, n), targets)

    n, targets = (64, (None, None)) if quick else (512, (25, 3))
    A = band(n, {-2: 2, -1: 4, 0: -30, 1: -6, 2: -4}).toarray()
    B, Q = np.full((n, 1), 0.2), np.full((n, n), 0.01)
    yield from riccati_rows("the paper's at μ = 1", A, B, Q, targets)
    B = np.random.default_rng(2).standard_normal((n, n // 4))
    A, Q = random_matrix(n, -1.5), random_weight(n, 4)
    yield from riccati_rows("random stable, 4 inputs", A, B[:, :4], Q, targets)
    A, Q = random_matrix(n, 0), random_weight(n, n // 4)
    case = f"random, half unstable, {n // 4} inputs"
    yield from riccati_rows(f"{case}, B and Q as large as A", A, B / np.sqrt(n), Q / n, targets)
    # High gain spreads the closed loop's eigenvalues, so that Newton's method has to finish.
    yield from riccati_rows(f"{case}, high gain", A, B, Q, targets)
    yield from discrete_riccati_rows("random, 4 inputs", A, B[:, :4], random_weight(n, 4))
