"""The three equations, each brought to the form that the ADI iteration solves."""

import numpy as np
import scipy.sparse as sp

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.errors import SolverError
from opinf_dask.solvers.low_rank.adi import (
    MAX_RANK,
    Diverged,
    Iterate,
    iterate,
    likely_side,
)
from opinf_dask.solvers.low_rank.factors import EPS, as_dense, frobenius_norm, independent_columns
from opinf_dask.solvers.low_rank.pencil import Pencil
from opinf_dask.solvers.low_rank.solution import compress
from opinf_dask.solvers.low_rank.stability import certified_stability, damps_out, has_stable_modes
from opinf_dask.solvers.result import Solved, unstable

ADI, RADI = "low-rank ADI", "low-rank RADI"


def solve_lyapunov(
    A: Matrix,
    W: Array,
    signs: Array | None = None,
    E: Matrix | None = None,
    *,
    tol: float = 1e-12,
    stable: bool = False,
) -> Solved:
    """Solve AᵀXE + EᵀXA + W diag(signs) Wᵀ = 0 for a low-rank X.

    The eigenvalues of (A, E) that W excites must be all in the left or all in the right half
    plane. The others are not examined, so a solution is no proof of stability or of uniqueness.

    Parameters
    ----------
    A, E
        Sparse, of shape (n, n). E is invertible, and the identity by default.
    W, signs
        Of shapes (n, p) and (p,). The signs are ±1, and +1 by default.
    tol
        Target for the relative residual and the relative error. Where rounding keeps the residual
        of a stiff equation above it, the result reports the residual that it has.
    stable
        Whether to require that all of (A, E) is stable, as for a Gramian.

    Raises
    ------
    UnstableError
        If `stable` is set, and an eigenvalue is on the stability boundary or beyond it.
    SolverError
        If the spectrum is on both sides, the equation is singular, or X is not of low rank.
    """
    pencil = Pencil.of(*_transposes(A, E))
    return _gramian(pencil, W, signs, tol) if stable else _lyapunov(pencil, W, signs, tol)


def solve_discrete_lyapunov(
    A: Matrix,
    W: Array,
    signs: Array | None = None,
    E: Matrix | None = None,
    *,
    tol: float = 1e-12,
    stable: bool = False,
) -> Solved:
    """Solve AᵀXA − EᵀXE + W diag(signs) Wᵀ = 0 for a low-rank X.

    This is the continuous equation of the pencil (A − E, (A + E)/2), with the same residual. The
    eigenvalues that W excites must be all inside or all outside the unit circle. Otherwise as
    `solve_lyapunov`.
    """
    pencil = Pencil.of(*_transposes(A, E), discrete=True)
    return _gramian(pencil, W, signs, tol) if stable else _lyapunov(pencil, W, signs, tol)


def solve_riccati(
    A: Matrix, B: Array, W: Array, E: Matrix | None = None, *, tol: float = 1e-12
) -> Solved:
    """Solve AᵀXE + EᵀXA − EᵀXBBᵀXE + WWᵀ = 0 for the stabilizing X, of low rank.

    A may have a few unstable eigenvalues, whether W sees them or not. If E is positive definite and
    A + Aᵀ negative definite, the closed loop (A − BBᵀXE, E) is stable by theory. Otherwise it is
    tested on a fixed pseudo-random vector, which an unstable mode escapes with a probability of
    about 1e-6. Arguments are as for `solve_lyapunov`, and B has shape (n, m).

    Raises
    ------
    SolverError
        If X is not of low rank, or the closed loop cannot be shown to be stable. The test also
        fails for a stable loop with hundreds of lightly damped modes, and W = 0 needs a stable A.
    """
    W, signs, scale = _normalized(W, None)
    pencil = Pencil(*_transposes(A, E), as_dense(B) * (scale or 1.0))
    X = Iterate(np.zeros_like(pencil.B))
    # A stable A has only one semidefinite solution, the stabilizing one.
    proven = certified_stability(pencil)
    if not scale:
        if not (proven or damps_out(pencil, X.K)):
            raise _not_stabilized()
        return _zero(pencil.n, RADI)
    try:
        iterate(pencil, X, W, signs, -1, tol / 2, tol)
        if not (proven or damps_out(pencil, X.K)):
            X = _with_unseen_modes(pencil, W, min(tol, 1e-12))
    except Diverged as error:
        raise _not_stabilized() from error
    return _solved(pencil, X, W, signs, scale, tol, RADI)


def _with_unseen_modes(pencil: Pencil, W: Array, tol: float) -> Iterate:
    """The stabilizing solution where W misses unstable modes.

    One more output sees them. Taking it away again from a stabilizing solution leads to the
    stabilizing solution of the given equation.
    """
    extra = np.random.default_rng(2).standard_normal((pencil.n, 1)) / np.sqrt(pencil.n)
    X = Iterate(np.zeros_like(pencil.B))
    iterate(pencil, X, np.hstack([W, extra]), np.ones(W.shape[1] + 1), -1, tol / 4, tol)
    stronger = X.K.copy()
    iterate(pencil, X, extra, -np.ones(1), -1, tol / 4, tol)
    # An unseen mode on the imaginary axis ends up barely stable; a little further on, it is not.
    if not (damps_out(pencil, X.K) and damps_out(pencil, X.K + 1e-3 * (X.K - stronger))):
        raise _not_stabilized()
    return X


def _gramian(pencil: Pencil, W: Array, signs: Array | None, tol: float) -> Solved:
    proven = certified_stability(pencil)
    if proven is False:
        raise unstable(pencil.discrete)
    try:
        solved = _lyapunov(pencil, W, signs, tol, side=-1)
    except SolverError:
        if proven or has_stable_modes(pencil):
            raise
        raise unstable(pencil.discrete) from None
    # After the solve, the test finds most of its factorizations at hand.
    if not (proven or damps_out(pencil, np.zeros_like(pencil.B)) or has_stable_modes(pencil)):
        raise unstable(pencil.discrete)
    return solved


def _lyapunov(pencil: Pencil, W: Array, signs: Array | None, tol: float, side: int = 0) -> Solved:
    W, signs, scale = _normalized(W, signs)
    if not scale:
        return _zero(pencil.n, ADI)

    def attempt(side: int) -> Iterate:
        X = Iterate(np.zeros_like(pencil.B))
        iterate(pencil, X, W, signs, side, tol / 2, tol)
        return X

    if side:
        return _solved(pencil, attempt(side), W, signs, scale, tol, ADI)
    side = likely_side(pencil, W)
    try:
        X = attempt(side)
    except Diverged:
        # Far from normal, a matrix can have Ritz values on the other side from its spectrum.
        X = attempt(-side)
    return _solved(pencil, X, W, signs, scale, tol, ADI)


def _transposes(A: Matrix, E: Matrix | None) -> tuple[Matrix, Matrix]:
    M = sp.eye_array(A.shape[0], format="csr") if E is None else sp.csr_array(E.T)
    return sp.csr_array(A.T), M


def _normalized(W: Array, signs: Array | None) -> tuple[Array, Array, float]:
    """W/scale with independent columns, and their signs, such that ‖Q‖ = scale²."""
    W = as_dense(W)
    signs = np.ones(W.shape[1]) if signs is None else np.asarray(signs, dtype=np.float64)
    largest = float(np.abs(W).max(initial=0))
    if not largest:
        return W, signs, 0.0
    W, signs = independent_columns(W / largest, signs)
    if W.shape[1] > MAX_RANK:
        raise SolverError(
            f"Q has rank {W.shape[1]}, above the low-rank solver's limit of {MAX_RANK}. "
            "Use the dense solver."
        )
    norm = frobenius_norm(W, signs)
    if norm <= 8 * EPS * np.linalg.norm(W.T @ W):
        return W, signs, 0.0
    return W / np.sqrt(norm), signs, largest * float(np.sqrt(norm))


def _solved(
    pencil: Pencil, X: Iterate, W: Array, signs: Array, scale: float, tol: float, method: str
) -> Solved:
    frame, values, residual = compress(pencil, X, W, signs, tol)
    return Solved(np.diag(values * scale**2), frame, residual, method)


def _zero(n: int, method: str) -> Solved:
    return Solved(np.zeros((0, 0)), np.zeros((n, 0)), 0.0, method)


def _not_stabilized() -> SolverError:
    return SolverError(
        "The low-rank solver found no stabilizing solution: B does not reach an unstable mode, "
        "Q does not see an undamped one, or too many modes are unstable or lightly damped. "
        "Check B and Q, or use the dense solver."
    )
