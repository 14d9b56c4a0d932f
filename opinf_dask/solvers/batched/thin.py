"""ADI for one dense equation AᵀXE + EᵀXA + MᵀM = 0 whose M has few rows.

Each method returns a Z with X = ZᵀZ to a relative `accuracy`, and has then proved the pencil
stable. Where it does not apply or would be slow, it returns None.
"""

import math

import numpy as np
from scipy.linalg import blas, lapack

from opinf_dask.common.arrays import EPS, Array

# A factorization costs about as much as this many runs of this many solves with it.
_RUNS, _USES = 4, 7
# With more factorizations than this, ADI costs as much as the Schur form that it would spare.
_MAX_SHIFTS = 8
# Shifts reach this factor beyond the spectrum, at whose ends they would otherwise damp less.
_REACH = 5.0
# An eigenvalue this many times above rounding is known to be positive.
_RESOLVED = 10.0
# Matrices that differ by this share are equal but for the rounding that a projection leaves.
_SAME = 1e-13
# The iteration ends this far below the accuracy. An output such as a trace can be a hundred times
# more accurate than the frame's X, and this error does not show in its estimate.
_MARGIN = 0.02


def symmetric(A: Array, M: Array, E: Array | None, accuracy: float) -> Array | None:
    """For definite −A and E. They reduce to SY + YS = GGᵀ with a tridiagonal S."""
    n, root, S, G = len(A), None, -A.T, M.T
    if 16 * len(M) > n:
        return None
    if E is not None:
        # With −A = LLᵀ and S = L⁻¹EL⁻ᵀ the slow modes are the large ones, and keep their digits.
        root, failed = lapack.dpotrf(S, lower=True, clean=False, overwrite_a=True)
        if failed:
            return None
        S, G = lapack.dsygst(E.T, root, lower=True)[0], lapack.dtrtrs(root, G, lower=True)[0]
    reflectors, d, e, tau, _ = lapack.dsytrd(S, lower=True, lwork=16 * n, overwrite_a=True)
    high = abs(d).max() + 2 * abs(e).max()
    if not 0 < high < np.inf:
        return None
    low = lapack.dstebz(d / high, e / high, 2, 0.0, 0.0, 1, 1, EPS, "E")[1][0] * high
    if not _RESOLVED * EPS * high < low:
        return None
    if E is None and not EPS * high < accuracy * low:
        return symmetric(A, M, np.eye(n), accuracy)
    reflectors = np.asfortranarray(reflectors[1:, :-1])

    def rotated(V: Array, transpose: str) -> Array:
        room = V.shape[1] if V.shape[1] < 8 else 32 * V.shape[1] + 4160  # blocks pay only for many
        V[1:] = lapack.dormqr("L", transpose, reflectors, tau, V[1:], room)[0]
        return V

    # Shifts whose logarithms are h apart leave an error of 4 exp(−π²/h).
    ends = math.log(low / _REACH), math.log(high * _REACH)
    count = 1 + math.ceil((ends[1] - ends[0]) * math.log(100 / accuracy) / math.pi**2)
    shifts, W = np.exp(np.linspace(*ends, count)), rotated(np.array(G, order="F"), "T")
    # Rounding in S moves X by about ε‖S‖ times WᵀS⁻¹W, and the trace of XE is WᵀW/2.
    if E is not None and not (
        EPS * high * np.vdot(W, lapack.dptsv(d, e, W)[2]) <= accuracy * np.vdot(W, W)
    ):
        return None
    Z = np.empty((count, *M.shape))
    for rows, shift in zip(Z, shifts, strict=True):
        V = lapack.dptsv(d + shift, e, W)[2]
        rows[:] = V.T
        W -= 2 * shift * V
    Z *= np.sqrt(2 * shifts)[:, None, None]
    V = rotated(Z.reshape(-1, n).T, "N")
    V = V if root is None else lapack.dtrtrs(root, V, lower=True, trans=1)[0]
    return V.T if np.isfinite(V).all() else None


class Dissipative:
    """The method for dissipative pencils, if a few real shifts are enough.

    S = −A − Aᵀ and E being positive definite proves stability. The residual stays WWᵀ, and what
    is missing from the trace of XE is then about that of WᵀS⁻¹W. Convective and gyroscopic terms
    are skew and leave S as it is, so its Cholesky factor is kept from one point to the next.
    """

    def __init__(self, n: int) -> None:
        self._probe = np.random.default_rng(0).standard_normal(n)
        self._image, self._root = np.full(n, np.nan), np.empty((0, 0))

    def _factor(self, A: Array) -> Array | None:
        """The Cholesky factor of S. A random vector tells whether S changed (Freivalds, 1977)."""
        image = A @ self._probe + self._probe @ A
        if not np.linalg.norm(image - self._image) < _SAME * np.linalg.norm(image):
            root, failed = lapack.dpotrf(-(A + A.T).T, lower=True, clean=False, overwrite_a=True)
            if failed:
                return None
            self._image, self._root = image, root
        return self._root

    def __call__(self, A: Array, M: Array, E: Array | None, accuracy: float) -> Array | None:
        if not np.linalg.norm((MA := M @ A) + M @ A.T) > 0.1 * np.linalg.norm(MA):  # light damping
            return None
        if E is not None and (abs(E - E.T).max() > _SAME * E.max() or lapack.dpotrf(E)[1]):
            return None
        return None if (root := self._factor(A)) is None else _adi(A, M, E, root, accuracy)


def _adi(A: Array, M: Array, E: Array | None, root: Array, accuracy: float) -> Array | None:
    n = len(A)
    W, total, blocks = np.array(M.T, order="F"), 0.0, list[Array]()
    entries, half = W.ravel("F"), lapack.dtrtrs(root, W, lower=True)[0]
    missing = np.vdot(half, half)
    for turn in range(_MAX_SHIFTS):
        if turn > 1 and not missing < total * 20.0 ** (1 - turn):
            break  # It would arrive too late, if at all.
        # The residual's fast and slow parts take turns.
        V = lapack.dtrtrs(root, half, lower=True, trans=1)[0] if turn % 2 else W
        shift = np.linalg.norm(A.T @ V) / np.linalg.norm(V if E is None else E @ V)
        shifted = A.copy() if E is None else A - shift * E
        if E is None:
            shifted.flat[:: n + 1] -= shift
        factors, pivots, _ = lapack.dgetrf(shifted.T, overwrite_a=True)
        for run in range(2 * _RUNS):
            Z = np.empty((_USES, *M.shape))
            for rows in Z:
                rows[:] = W.T
                V = lapack.dgetrs(factors, pivots, rows.T, overwrite_b=True)[0]
                blas.daxpy((V if E is None else E @ V).ravel("F"), entries, a=2 * shift)
            blocks.append(np.sqrt(2 * shift) * Z.reshape(-1, n))
            total += np.vdot(blocks[-1], blocks[-1] if E is None else blocks[-1] @ E)
            half = lapack.dtrtrs(root, W, lower=True)[0]
            before, missing, enough = missing, np.vdot(half, half), _MARGIN * accuracy * total
            if missing < enough:
                return np.concatenate(blocks)
            # A shift is kept while it promises to finish sooner than another could.
            if run and not missing * (missing / before) ** _RUNS < enough:
                break
    return None
