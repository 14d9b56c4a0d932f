"""Short cuts for projected equations, which come in good units and need only about ten digits.

They spare the balancing and the error bounds, and leave any doubtful point to the full methods.
"""

import numpy as np
from scipy.linalg import lapack

from opinf_dask.common.arrays import Array, Indices, Mask
from opinf_dask.common.status import NOT_COMPUTED, UNSTABLE
from opinf_dask.solvers.batched import doubling, inverses, ladder
from opinf_dask.solvers.batched.batch import Batch
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.stacks import cholesky, finite, norms, per_point

#: The relative residual that is left as it is. A correction may be as large as its root.
ENOUGH = 1e-11
#: From this size on, a loop over the points with their own factorizations beats a stack.
LARGE = 48
# A factorization costs as much as this many solves with it.
_USES = 14
_MAX_SHIFTS = 8
# So many points share the factors of a constant E.
_SHARING = 8


@np.errstate(all="ignore")
def solve_large(equations: Equations, factor: Array | None, batch: Batch, stable: bool) -> None:
    """Fill in the points at which compiled code would lose: symmetric ones, and Q = MᵀM thin."""
    A, E, n = equations.A, equations.E, equations.n
    if equations.quadratic or n < LARGE:
        return
    thin = factor is not None and 4 * factor.shape[1] <= n and not equations.discrete
    for points, part in ladder.groups(equations, batch, _SHARING):
        plain = ladder.is_symmetric(part)
        if plain.any():
            chosen = part if plain.all() else part[plain]
            _by_inverse(chosen, inverses.symmetric_modes(chosen), points[plain], batch, stable)
        for k in points[~plain] if thin else ():
            assert factor is not None
            if (Z := _adi(A[k], factor[k], None if E is None else E[k])) is not None:
                batch.X[k], batch.status[k] = Z.T @ Z, 0


@np.errstate(all="ignore")
def solve_all(equations: Equations, stable: bool, error: bool) -> Batch:
    """As the ladder's function of this name, without residuals and errors."""
    batch = Batch.blank(len(equations), equations.A.shape[1:], error)
    for points, part in ladder.groups(equations, batch):
        if not part.quadratic:
            _by_inverse(part, inverses.smith(part), points, batch, stable)
            continue
        # Doubling ends only when the powers of the closed loop have vanished.
        X = doubling.doubled(part)
        good = _settled(part, part.linearized(X).residual(X))
        if part.R is not None:
            good &= finite(cholesky(part.R))
        batch.X[points[good]], batch.status[points[good]] = X[good], 0
    ladder.complete(equations, batch, stable)
    return batch


def _settled(equations: Equations, residual: Array) -> Mask:
    size = norms(equations.Q)
    return (norms(residual) < ENOUGH * size) & (size < np.inf)


def _by_inverse(
    equations: Equations, inverse: inverses.Inverse, points: Indices, batch: Batch, stable: bool
) -> None:
    X = inverse.solve(equations.Q, False)
    residual = equations.linearized(X).residual(X)
    good = _settled(equations, residual)
    if (doubtful := ~good & inverse.stable).any():
        step = inverse.solve(residual, True)
        X = np.where(per_point(doubtful, X), X + step, X)
        good |= norms(step) < 0.1 * ENOUGH**0.5 * norms(X)
    good &= inverse.stable
    batch.X[points[good]], batch.status[points[good]] = X[good], 0
    batch.status[points[inverse.unstable]] = UNSTABLE if stable else NOT_COMPUTED


def _adi(A: Array, M: Array, E: Array | None) -> Array | None:
    """A Z with X = ZᵀZ, if the pencil is dissipative and a few real shifts are enough.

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
    for turn in range(_MAX_SHIFTS + 1):
        slow = lapack.dpotrs(root, W, lower=True)[0]
        missing = np.vdot(slow, W)
        if missing < 0.1 * ENOUGH * total:
            return np.concatenate(blocks)
        if turn == _MAX_SHIFTS or (turn > 1 and not missing < total * 20.0 ** (1 - turn)):
            # It would arrive too late, if at all.
            break
        # The residual's fast and slow parts take turns.
        V = slow if turn % 2 else W
        shift = np.linalg.norm(A.T @ V) / np.linalg.norm(V if E is None else E @ V)
        shifted = A.copy() if E is None else A - shift * E
        if E is None:
            shifted.flat[:: n + 1] -= shift
        factors, pivots, _ = lapack.dgetrf(shifted.T, overwrite_a=True)
        Z = np.empty((_USES, *M.shape))
        for rows in Z:
            V = lapack.dgetrs(factors, pivots, W)[0]
            rows[:] = V.T
            W += 2 * shift * (V if E is None else E @ V)
        blocks.append(np.sqrt(2 * shift) * Z.reshape(-1, n))
        total += np.vdot(blocks[-1], blocks[-1] if E is None else blocks[-1] @ E)
    return None
