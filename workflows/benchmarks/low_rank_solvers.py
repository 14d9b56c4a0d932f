"""Low-rank Lyapunov and Riccati solves beside pyMOR's ADI and RADI, each with its defaults.

Both residuals are recomputed here from the returned factors, and a target counts only if ours is no
larger. The published models are read from the folder that OPINF_DASK_DATA names:
thermal_bci/T2DAL_BCI_flat.mat and rail/ODE_unit_matrices_<n>.mat.
"""

import math
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from pymor.core.logger import log_levels
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.equations import LyapunovEquation, RiccatiEquation
from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver
from threadpoolctl import threadpool_limits

import opinf_dask as od
from workflows import convection_diffusion, reference_models
from workflows.benchmarks.harness import Row, median_seconds


def rows(quick: bool = False) -> Iterator[Row]:
    repeats = 1 if quick else 3
    yield from _convection_diffusion(2_500 if quick else 10_000, repeats)
    if path := _data_file("thermal_bci/T2DAL_BCI_flat.mat"):
        points = [(100, 100, 100), (1, 1, 1), (1, 100, 10_000), (10_000, 10_000, 10_000)]
        yield from _thermal(scipy.io.loadmat(path), points[:1] if quick else points, repeats)
    n = 1357 if quick else 5177
    if path := _data_file(f"rail/ODE_unit_matrices_{n}.mat"):
        yield _rail(path.parents[1], n, repeats)


def _data_file(name: str) -> Path | None:
    folder = os.environ.get("OPINF_DASK_DATA")
    if folder and Path(folder, name).is_file():
        return Path(folder, name)
    reason = f"it is not in {folder}" if folder else "OPINF_DASK_DATA is not set"
    print(f"Skipping {name}: {reason}.", file=sys.stderr)
    return None


def _convection_diffusion(n: int, repeats: int) -> Iterator[Row]:
    parts = convection_diffusion.matrices(n)
    for kappa in (0.1, 0.005):
        A = kappa * parts["diffusion"] + 2 * parts["convection_x"] + parts["convection_y"]
        problem = od.Lyapunov.controllability(A=A, B=parts["B"], solver="low-rank")
        case = f"convection-diffusion, κ = {kappa}"
        yield _compare(case, problem, A.T, None, parts["B"], None, 1, repeats)


def _thermal(file: dict, points: list[tuple[int, int, int]], repeats: int) -> Iterator[Row]:
    E, B = file["E"], file["B"].toarray()
    for h in points:
        A = file["A4"] - h[0] * file["A1"] - h[1] * file["A2"] - h[2] * file["A3"]
        problem = od.Lyapunov.controllability(A=A, B=B, E=E, solver="low-rank")
        yield _compare(f"chip thermal model, h = {h}", problem, A.T, E.T, B, None, 2, repeats)


def _rail(data: Path, n: int, repeats: int) -> Row:
    model, nominal = reference_models.rail(data, n, riccati=True), np.array([26.4, 7.0164])
    A, E, B, C = (model.matrices[name].at(model.parameters, nominal) for name in "AEBM")
    problem = od.Riccati(A=A, B=B, M=C, E=E, solver="low-rank")
    return _compare("steel rail, Riccati", problem, A, E, C.T, B, 1, repeats)


def _compare(case, problem, A, E, W, B, target: float, repeats: int) -> Row:
    """Time both solvers on AᵀXE + EᵀXA − EᵀXBBᵀXE + WWᵀ = 0, on one thread."""
    found = {}
    with threadpool_limits(1):
        ours = median_seconds(lambda: found.update(X=problem.solve()), repeats)
        peer = median_seconds(lambda: found.update(Z=_pymor(A, E, W, B)), repeats, warm=False)
    X, Z = found["X"], found["Z"]
    our_residual = _residual(A, E, W, B, X.frame, X.core)
    peer_residual = _residual(A, E, W, B, Z, np.eye(Z.shape[1]))
    note = f"residual {our_residual:.1e}, the peer's {peer_residual:.1e}"
    if our_residual > peer_residual:
        target, note = math.inf, f"less accurate: {note}"
    name = "pyMOR ADI" if B is None else "pyMOR RADI"
    return Row(f"{case}, n = {len(W)}", ours, name, peer, target, note)


def _pymor(A, E, W, B) -> np.ndarray:
    A = NumpyMatrixOperator(sp.csc_matrix(A))
    E = None if E is None else NumpyMatrixOperator(sp.csc_matrix(E))
    vectors = A.source.from_numpy
    with log_levels({"pymor": "ERROR"}), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        if B is None:
            Z = ADILyapunovSolver().solve(LyapunovEquation(A, E, vectors(W), trans=True))
        else:
            Z = RADIRiccatiSolver().solve(RiccatiEquation(A, E, vectors(B), vectors(W), trans=True))
    return Z.to_numpy()


def _residual(A, E, W, B, U, core) -> float:
    """‖residual‖ / ‖WWᵀ‖ for X = U core Uᵀ, in the Frobenius norm."""
    R = np.linalg.qr(np.hstack([A.T @ U, U if E is None else E.T @ U, W]), mode="r")
    AU, EU, w = np.hsplit(R, [len(core), 2 * len(core)])
    residual = AU @ core @ EU.T + EU @ core @ AU.T + w @ w.T
    if B is not None:
        gain = EU @ core @ (U.T @ B)
        residual -= gain @ gain.T
    return float(np.linalg.norm(residual) / np.linalg.norm(W.T @ W))
