"""Large sparse models from matrices to results, each in a new process."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse.linalg
from distributed import Client

import opinf_dask as od
from workflows import convection_diffusion, reference_models
from workflows.benchmarks.harness import Row, Seconds, isolated, peak_memory, timed


def rows(quick: bool = False) -> Iterator[Row]:
    yield isolated(_convection, *((900, 10**3) if quick else (10**4, 10**5)))
    if not quick:
        yield isolated(_convection_on_workers, 10**5)
    if (data := reference_models.data_folder()) and not quick:
        yield isolated(_thermal, data)
        yield isolated(_rail, data)


def _unseen(problem, count: int) -> od.Snapshots:
    return od.solve_snapshots(problem, problem.parameters.sample(count, "random", seed=1))


def _convection(n: int, count: int, tol: float = 1e-3) -> Row:
    problem, C = convection_diffusion.problem(n), convection_diffusion.matrices(n)["C"]

    def study() -> od.Model:
        model = od.train(problem, tol)
        od.sweep(model, problem.parameters.sample(count), od.outputs.H2Norm(C)).compute()
        return model

    model, seconds = timed(study)
    error = float(od.validate(model, _unseen(problem, 4)).error.max())
    note = f"{model.history.attrs['solves']} solves, rank {model.rank}, unseen error {error:.0e}"
    return Row(
        f"convection-diffusion, n = {problem.n:,}: train to {tol:.0e}, sweep {count:,}",
        seconds,
        note=note,
    )


def _convection_on_workers(n: int) -> Row:
    problem, C = convection_diffusion.problem(n), convection_diffusion.matrices(n)["C"]
    return on_workers("convection-diffusion", problem, C)


def on_workers(name: str, problem, C: np.ndarray, tol: float = 1e-3) -> Row:
    """The peak memory is that of the driver, which here holds the scheduler too."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:

        def study() -> od.Model:
            model = od.train(problem, tol)
            od.sweep(model, problem.parameters.sample(10**4), od.outputs.H2Norm(C)).compute()
            return model

        model, seconds = timed(study)
        most = max(client.run(peak_memory).values())
        error = float(od.validate(model, _unseen(problem, 2)).error.max())
    note = f"{model.history.attrs['solves']} solves, {model.method} of rank {model.rank}, "
    note += f"unseen error {error:.0e}; a worker took {most / 1e9:.1f} GB"
    return Row(f"{name}, n = {problem.n:,}, two worker processes", seconds, note=note)


def _thermal(data: Path) -> Row:
    problem = reference_models.thermal(data)
    points = problem.parameters.sample(64)
    model, seconds = timed(lambda: od.fit(od.solve_snapshots(problem, points), 20, method="opinf"))
    note = f"mean unseen error {float(od.validate(model, _unseen(problem, 40)).error.mean()):.1e}"
    return Row("chip, n = 4257: 64 snapshots, opinf at rank 20", Seconds.now(seconds), note=note)


def _rail(data: Path, tol: float = 1e-5) -> Row:
    problem = reference_models.rail(data, 5177, riccati=True)
    model, seconds = timed(od.train, problem, tol)
    test = _unseen(problem, 6)
    gains = od.sweep(model, test.points, {"K": od.outputs.Gain()}).K.values
    errors, poles = [], []
    for X, row, K in zip(test, test.table, gains, strict=True):
        A, E, B = (problem.matrices[name].at(problem.parameters, row) for name in "AEB")
        exact = (X @ B).T @ E
        errors.append(np.linalg.norm(K - exact) / np.linalg.norm(exact))
        poles.append(slowest_pole(A, E, B, K))
    note = f"unseen gains within {max(errors):.0e}; slowest closed-loop pole {max(poles):.1e}"
    return Row(f"rail, Riccati, n = 5177: train to {tol:.0e}", seconds, note=note)


def slowest_pole(A, E, B: np.ndarray, K: np.ndarray) -> float:
    """The largest real part among the eigenvalues of (A − BK, E) nearest to zero."""
    solve = scipy.sparse.linalg.splu(A.tocsc()).solve
    through = solve(B)
    correction = through @ np.linalg.inv(np.eye(len(K)) - K @ through)

    def inverse(v: np.ndarray) -> np.ndarray:
        y = solve(E @ v)
        return y + correction @ (K @ y)

    operator = scipy.sparse.linalg.LinearOperator(A.shape, inverse, dtype=float)
    values = scipy.sparse.linalg.eigs(
        operator, 20, v0=np.ones(A.shape[0]), return_eigenvectors=False
    )
    return float((1 / values).real.max())
