"""Continuous and discrete Riccati equations, brought to the form that the ADI iteration solves."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from opinf_dask.common.arrays import EPS, Array, Matrix
from opinf_dask.common.matrices import dense
from opinf_dask.errors import SolverError
from opinf_dask.solvers.dense.kernels import binary_scale
from opinf_dask.solvers.low_rank.adi import Diverged, Iterate, iterate
from opinf_dask.solvers.low_rank.constant_term import normalized, without_square
from opinf_dask.solvers.low_rank.factors import TallQR, frobenius_norm
from opinf_dask.solvers.low_rank.pencil import Pencil, SingularShift
from opinf_dask.solvers.low_rank.solution import WORST_RESIDUAL, finished, zero_solution
from opinf_dask.solvers.low_rank.stability import certified_stability, damps_out
from opinf_dask.solvers.result import Solved

RADI = "low-rank RADI"


def solve_riccati(
    A: Matrix,
    B: Array,
    W: Array,
    E: Matrix | None = None,
    *,
    S: Array | None = None,
    signs: Array | None = None,
    tol: float = 1e-12,
) -> Solved:
    """Solve AᵀXE + EᵀXA − (EᵀXB + S)(BᵀXE + Sᵀ) + W diag(signs) Wᵀ = 0 for the stabilizing X.

    A may have a few unstable eigenvalues, whether W sees them or not. If E is positive definite and
    A + Aᵀ negative definite, the closed loop is stable by theory for the usual cost. Otherwise it
    is tested on a fixed pseudo-random vector, which an unstable mode escapes with a probability of
    about 1e-6. Arguments are as for `solve_lyapunov`, and B and S have shape (n, m). For an input
    weight R = LLᵀ, pass BL⁻ᵀ and SL⁻ᵀ.

    Raises
    ------
    SolverError
        If X is not of low rank, or the closed loop cannot be shown to be stable. The test also
        fails for a stable loop with hundreds of lightly damped modes, and W = 0 needs a stable A.
    """
    W, signs, given = normalized(W, signs)
    S = np.zeros(B.shape) if S is None else dense(S)
    unit, crossed = max(given, float(np.linalg.norm(S))) or 1.0, bool(S.any())
    if crossed:
        W, signs = without_square(given / unit * W, signs, S / unit)
    M = sp.eye_array(A.shape[0]) if E is None else E.T
    pencil = Pencil(A.T, M, dense(B) * unit, S / unit)
    X = Iterate(pencil.S.copy())
    # A stable A has only one semidefinite solution, the stabilizing one.
    proven = not crossed and np.all(signs > 0) and certified_stability(pencil)
    try:
        if W.any():
            iterate(pencil, X, W, signs, -1, tol / 2 * frobenius_norm(W, signs), tol)
        stabilized = proven or damps_out(pencil, X.K)
    except Diverged:
        stabilized = False
    if not stabilized:
        if not (given or crossed):
            raise _not_stabilized()
        try:
            X = _with_unobservable_modes(pencil, W, signs, min(tol, 1e-12))
        except Diverged as error:
            raise _not_stabilized() from error
    if not X.blocks:
        return zero_solution(pencil.n, RADI)
    solved = finished(pencil, X, W, signs, unit, tol, RADI)
    return replace(solved, residual=solved.residual * (unit / given) ** 2) if given else solved


def solve_discrete_riccati(
    A: Matrix,
    B: Array,
    R: Array,
    W: Array,
    E: Matrix | None = None,
    *,
    S: Array | None = None,
    signs: Array | None = None,
    tol: float = 1e-12,
) -> Solved:
    """Solve AᵀXA − EᵀXE − (AᵀXB + S)(R + BᵀXB)⁻¹(BᵀXA + Sᵀ) + W diag(signs) Wᵀ = 0.

    X is the stabilizing solution. A and R may be singular, as long as R + BᵀXB is positive definite
    and A + E or A − E is invertible. Otherwise as `solve_riccati`.
    """
    A, B, W = sp.csr_array(A), dense(B), dense(W)
    E = sp.eye_array(A.shape[0], format="csr") if E is None else sp.csr_array(E)
    S = np.zeros(B.shape) if S is None else dense(S)
    signs = np.ones(W.shape[1]) if signs is None else signs
    # The transform mixes the inputs, so it needs them in like units.
    units = np.array([binary_scale(size) for size in np.hypot.reduce(B, axis=0)])
    B, S, R = B / units, S / units, R / units / units[:, None]
    results, errors = [], []
    # Negating A and B leaves the equation as it is, and moves the transform's pole from −1 to 1.
    for side in (1, -1):
        try:
            solved = _transformed(side * A, side * B, R, W, E, S, signs, tol)
        except SolverError as error:
            errors.append(error)
            continue
        residual, rounding = _discrete_residual(solved, A, B, R, W, E, S, signs)
        results.append(replace(solved, residual=residual))
        if residual <= min(10 * tol + rounding, WORST_RESIDUAL):
            return results[-1]
    if not results:
        raise errors[0]
    best = min(results, key=lambda solved: solved.residual)
    if not best.residual <= np.sqrt(tol) / 100:
        raise SolverError(
            f"The low-rank solution has a relative residual of {best.residual:.1e}: (A, E) has "
            "eigenvalues near both 1 and −1, or the equation is nearly singular. Use the dense "
            "solver."
        )
    return best


def _transformed(
    A: Matrix, B: Array, R: Array, W: Array, E: Matrix, S: Array, signs: Array, tol: float
) -> Solved:
    """X from the Cayley transform (A − E, (A + E)/2), whose continuous equation has the same X.

    That equation's state is x + Nu with N = (A + E)⁻¹B, which moves part of Q into S and R.
    """
    try:
        N = Pencil(A, E).solve(1.0, B, np.zeros((len(B), 0)))
        # The rotation V separates the inputs with WᵀNu = 0, so that rounding spares their R.
        V, T = np.linalg.qr((W.T @ N).T, mode="complete")
        N, R, S = N @ V, V.T @ R @ V, S @ V
        weight = R - S.T @ N - N.T @ S + (T * signs) @ T.T
        root = np.linalg.cholesky(weight)
    except (SingularShift, np.linalg.LinAlgError):
        raise SolverError(
            "The low-rank solver needs A + E or A − E to be invertible, and a positive cost for "
            "every input. Check R, or use the dense solver."
        ) from None
    B, S = (
        solve_triangular(root, M.T, lower=True, check_finite=False).T
        for M in (2 * (E @ N), S - (W * signs) @ T.T)
    )
    if not (np.isfinite(B).all() and np.isfinite(S).all()):
        raise _not_stabilized()
    return solve_riccati(A - E, B, W, (A + E) / 2, S=S, signs=signs, tol=tol)


def _discrete_residual(
    solved: Solved, A: Matrix, B: Array, R: Array, W: Array, E: Matrix, S: Array, signs: Array
) -> tuple[float, float]:
    """The relative residual, and how much of it rounding can account for."""
    assert solved.frame is not None
    U, values = solved.frame, solved.core.diagonal()
    b = U.T @ B
    # The closed loop's form has no inverse in it, and is stationary in the gain K.
    try:
        K = np.linalg.solve(R + (b.T * values) @ b, (A.T @ (U @ (values[:, None] * b)) + S).T).T
    except np.linalg.LinAlgError:
        return np.inf, 0.0
    m = len(R)
    T = TallQR(A.T @ U - K @ b.T, E.T @ U, W, K, S).R
    core = np.diag(np.concatenate([values, -values, signs, np.zeros(2 * m)]))
    core[-2 * m :, -2 * m :] = np.block([[R, -np.eye(m)], [-np.eye(m), np.zeros((m, m))]])
    size = frobenius_norm(W, signs) or np.linalg.norm(K @ R @ K.T) or 1.0
    terms = np.linalg.norm(np.abs(T) @ np.abs(core) @ np.abs(T).T)
    return float(np.linalg.norm(T @ core @ T.T) / size), float(1000 * EPS * terms / size)


def _with_unobservable_modes(pencil: Pencil, W: Array, signs: Array, tol: float) -> Iterate:
    """The stabilizing solution where W misses unstable modes.

    One more output sees them. Taking it away again from a stabilizing solution leads to the
    stabilizing solution of the given equation.
    """
    extra = np.random.default_rng(2).standard_normal((pencil.n, 1)) / np.sqrt(pencil.n)
    X = Iterate(pencil.S.copy())
    iterate(pencil, X, np.hstack([W, extra]), np.append(signs, 1), -1, tol / 4, tol)
    stronger = X.K.copy()
    iterate(pencil, X, extra, -np.ones(1), -1, tol / 4, tol)
    # An unobservable mode on the imaginary axis ends up barely stable, so a weaker gain fails.
    if not (damps_out(pencil, X.K) and damps_out(pencil, X.K + 1e-3 * (X.K - stronger))):
        raise _not_stabilized()
    return X


def _not_stabilized() -> SolverError:
    return SolverError(
        "The low-rank solver found no stabilizing solution: the inputs, or a filter's sensors, "
        "miss an unstable mode, Q does not see an undamped one, or too many modes are unstable or "
        "lightly damped. Check those, or use the dense solver, which says which."
    )
