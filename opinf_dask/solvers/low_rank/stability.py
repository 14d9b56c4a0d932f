"""Whether a large sparse pencil is stable, by three tests of rising cost."""

from collections import deque

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from opinf_dask.common.arrays import EPS, Array, Matrix
from opinf_dask.errors import SolverError
from opinf_dask.solvers.dense.pencil import margins
from opinf_dask.solvers.low_rank.adi import damp
from opinf_dask.solvers.low_rank.definite import cholesky
from opinf_dask.solvers.low_rank.modes import least_stable_modes
from opinf_dask.solvers.low_rank.pencil import Pencil, SingularShift

#: Relative to the diagonal, thousands of roundings, so that no singular matrix passes.
MARGIN = 1e-12
#: A smaller share of a border mode in W is put down to rounding, at a condition number of 1e7.
UNEXCITED = 1e-9
# A free body has twelve modes at zero, and the search must see past them.
_BORDER_MODES = 14


def certified_stability(pencil: Pencil) -> bool | None:
    """Whether (F, M) is stable, if definiteness settles that.

    By Lyapunov's theorem, for a positive definite M a negative definite F + Fᵀ is enough. A
    symmetric F also needs it.
    """
    if not (pencil.symmetric_mass and _is_definite_mass(pencil.M)):
        return None
    S = -(pencil.F + pencil.F.T)
    if _is_dominant(S) or _has_cholesky(S, MARGIN):
        return True
    return False if pencil.symmetric and not _has_cholesky(S, -MARGIN) else None


def damps_out(pencil: Pencil, K: Array) -> bool:
    """Whether every eigenvalue of (F − KBᵀ, M) proves to be in the open left half plane.

    No ADI step with a shift on the left shrinks a vector's component along any other eigenvalue. A
    Gaussian vector has one above 1e-6 along each, but for one chance in a million; so if the
    steps take its whole length below that, there is no such eigenvalue.
    """
    return _shrinks(pencil, K, np.random.default_rng(1).standard_normal((pencil.n, 1)), 1e-6)


def has_stable_modes(pencil: Pencil) -> bool:
    """Whether the rightmost eigenvalues that can be found are stable by more than rounding."""
    values, vectors = least_stable_modes(pencil, 2)
    return bool(np.all(margins(values, pencil.discrete) > _uncertainty(pencil, values, vectors)))


def avoids_border(pencil: Pencil, W: Array) -> bool:
    """Whether no mode lies beyond the stability border, and W excites none that lies on it.

    The Gramian then exists. The steps with shifts on the left leave a vector's part along a border
    mode as it is, so W has none if they take all of it away.
    """
    lengths = np.linalg.norm(W, axis=0)
    probe = W[:, lengths > 0] / lengths[lengths > 0]
    probe = probe @ np.random.default_rng(1).standard_normal((probe.shape[1], 1))
    # The tests of stability have left factorizations next to the border modes.
    fresh = Pencil(pencil.F, pencil.M, discrete=pencil.discrete)
    if probe.any() and not _shrinks(fresh, fresh.B, probe, UNEXCITED):
        return False
    S = -(pencil.F + pencil.F.T)
    if pencil.symmetric_mass and _is_definite_mass(pencil.M) and _has_cholesky(S, -MARGIN):
        return True
    values, vectors = least_stable_modes(fresh, _BORDER_MODES)
    margin, error = margins(values, pencil.discrete), _uncertainty(pencil, values, vectors)
    # Rounding splits a Jordan block by the root of that error, into a pair on both sides.
    mirrored = np.abs(margin[:, None] + margin).min(axis=1) <= np.abs(margin) / 2
    split = (mirrored | (np.abs(values.imag) > np.abs(margin))) & (
        np.abs(values - pencil.discrete) <= error / np.sqrt(EPS)
    )
    return bool(np.all((margin >= -error) | split))


def _shrinks(pencil: Pencil, K: Array, probe: Array, length: float) -> bool:
    """Whether steps with shifts that rounding cannot explain take `probe` down to this length."""
    try:
        damp(pencil, K, probe, length, deque(maxlen=0))
        slowest = min(pencil.shifts, key=abs)
        mode = pencil.solve(slowest, probe, K)
    except (SolverError, SingularShift):
        return False
    return bool(abs(slowest) > _rounding(pencil, mode)[0])


def _uncertainty(pencil: Pencil, values: Array, modes: Array) -> Array:
    """How far from the border rounding alone can put a simple eigenvalue that was searched for."""
    if pencil.discrete:
        return np.full(len(values), 1000 * EPS)
    return _rounding(pencil, modes) + 100 * EPS * np.abs(values)


def _rounding(pencil: Pencil, modes: Array) -> Array:
    """How far rounding the entries of F can move the eigenvalue of each mode."""
    F, M = (np.linalg.norm(abs(side) @ np.abs(modes), axis=0) for side in (pencil.F, pencil.M))
    return 10 * EPS * F / M


def _is_definite_mass(M: Matrix) -> bool:
    """Whether M is positive definite, without a factorization if it is well conditioned.

    While their curvatures are positive, conjugate gradients cannot shrink a residual's component
    along a negative eigenvalue. So convergence from a random start shows that there is none.
    """
    diagonal = M.diagonal()
    if not np.all(diagonal > 0):
        return False
    unit, r = 1 / np.sqrt(diagonal), np.random.default_rng(1).standard_normal(len(diagonal))
    p, square = r, r @ r
    for _ in range(60):
        image = unit * (M @ (unit * p))
        if not (curvature := p @ image) > 1e-6 * (p @ p):
            break
        r = r - square / curvature * image
        previous, square = square, r @ r
        if square < 1e-14:
            return True
        p = r + square / previous * p
    return _has_cholesky(M, MARGIN)


def _is_dominant(S: Matrix) -> bool:
    """Whether each row's diagonal outweighs the rest, and in each connected part some with room."""
    diagonal = S.diagonal()
    room = 2 * diagonal - abs(S).sum(axis=1)
    if not np.all(room >= -8 * EPS * diagonal):
        return False
    if np.all(room > MARGIN * diagonal):
        return True
    entries = sp.coo_array(S)
    # A coupling that rounding could hide does not connect.
    larger = np.maximum(diagonal[entries.row], diagonal[entries.col])
    entries.data = np.where(np.abs(entries.data) > 1e-4 * larger, 1.0, 0.0)
    entries.eliminate_zeros()
    parts = connected_components(entries, directed=False)[1]
    return bool(np.all(np.bincount(parts, room) > 1e-9 * np.bincount(parts, diagonal)))


def _has_cholesky(S: Matrix, margin: float) -> bool:
    """Whether S stays positive definite when its diagonal is lowered by the share `margin`."""
    return cholesky(S - sp.diags_array(margin * S.diagonal())) is not None
