"""ADI for one dense equation AᵀXE + EᵀXA + MᵀM = 0 whose M has few rows.

Each method returns a Z with X = ZᵀZ to a relative `accuracy`, and has then proved the pencil
stable. Where it does not apply or would be slow, it returns None.
"""

import math

import numpy as np
from scipy.linalg import lapack

from opinf_dask.common.arrays import EPS, Array

# A factorization costs about as much as this many runs of this many solves with it.
_RUNS, _USES = 4, 7
# With more factorizations than this, ADI costs as much as the Schur form that it would spare.
_MAX_SHIFTS = 8
# Shifts reach this factor beyond the spectrum, at whose ends they would otherwise damp less.
_REACH = 5.0
# An eigenvalue this many times above rounding is known to be positive.
_RESOLVED = 10.0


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


def dissipative(A: Array, M: Array, E: Array | None, accuracy: float) -> Array | None:
    """For a dissipative pencil, if a few real shifts are enough.

    S = −A − Aᵀ and E being positive definite proves stability. The residual stays WWᵀ, and what
    is missing from the trace of XE is then about that of WᵀS⁻¹W.
    """
    n, S = len(A), np.negative(A + A.T)
    if not np.linalg.norm(M @ S) > 0.1 * np.linalg.norm(M @ A):  # light damping
        return None
    root, failed = lapack.dpotrf(S.T, lower=True, clean=False, overwrite_a=True)
    if failed or (E is not None and (abs(E - E.T).max() > 1e-13 * E.max() or lapack.dpotrf(E)[1])):
        return None
    W, total, blocks = np.array(M.T, order="F"), 0.0, list[Array]()
    half = lapack.dtrtrs(root, W, lower=True)[0]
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
                V = lapack.dgetrs(factors, pivots, W)[0]
                rows[:] = V.T
                W += 2 * shift * (V if E is None else E @ V)
            blocks.append(np.sqrt(2 * shift) * Z.reshape(-1, n))
            total += np.vdot(blocks[-1], blocks[-1] if E is None else blocks[-1] @ E)
            half = lapack.dtrtrs(root, W, lower=True)[0]
            before, missing, enough = missing, np.vdot(half, half), 0.1 * accuracy * total
            if missing < enough:
                return np.concatenate(blocks)
            # A shift is kept while it promises to finish sooner than another could.
            if run and not missing * (missing / before) ** _RUNS < enough:
                break
    return None
