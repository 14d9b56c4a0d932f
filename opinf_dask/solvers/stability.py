"""The stability of a pencil (A, E), dense or large and sparse."""

from contextlib import suppress

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.common.matrices import dense as as_dense
from opinf_dask.errors import Cause, SolverError
from opinf_dask.solvers import batched, dense
from opinf_dask.solvers.dense.pencil import factor_mass, margins
from opinf_dask.solvers.low_rank.modes import least_stable_first, least_stable_modes
from opinf_dask.solvers.low_rank.pencil import Pencil
from opinf_dask.solvers.low_rank.stability import certified_stability, damps_out, has_stable_modes
from opinf_dask.solvers.result import unstable

#: Up to this order, all the eigenvalues of a sparse pencil cost no more than a few.
SMALL = 200
#: Each move of the boundary passes at least one unstable mode, and costs a search.
MAX_MOVES = 20


def least_stable(
    A: Matrix, E: Matrix | None = None, discrete: bool = False, count: int = 1
) -> tuple[Array, Array]:
    """The `count` least stable eigenvalues of (A, E), in that order, and their right vectors.

    Both are complex, and the vectors are columns of unit length. Of a conjugate pair, the one above
    the real axis comes first. A large sparse pencil is searched, which can miss the least stable
    among hundreds of lightly damped modes, and can give fewer than `count`.
    """
    if _is_large(A) and count < A.shape[0] // 10:
        return _searched(A, sp.eye_array(A.shape[0]) if E is None else E, discrete, count)
    mass = factor_mass(None if E is None else as_dense(E))
    values, vectors = scipy.linalg.eig(as_dense(A) if mass is None else mass.solve(as_dense(A)))
    return least_stable_first(values, vectors.astype(complex), discrete, count)


def is_stable(A: Matrix, E: Matrix | None = None, discrete: bool = False) -> bool:
    """Whether every eigenvalue of (A, E) is stable, by more than rounding could account for.

    The Lyapunov solvers' `stable=True` gives the same answer for less, beside a solve.
    """
    if _is_large(A):
        pencil = Pencil.of(A, E, discrete)
        if (proven := certified_stability(pencil)) is not None:
            return proven
        return damps_out(pencil, np.zeros_like(pencil.B)) or has_stable_modes(pencil)
    try:
        gramian(as_dense(A), np.eye(A.shape[0]), None if E is None else as_dense(E), discrete)
    except SolverError as error:
        if error.cause is not Cause.UNSTABLE:
            raise
        return False
    return True


def gramian(A: Array, Q: Array, E: Array | None, discrete: bool) -> Array:
    """The solution of the Lyapunov equation of a dense pencil, which has to be stable."""
    with suppress(dense.Unreliable):
        return dense.solve_lyapunov(A, Q, E, discrete=discrete, stable=True).core
    batch = batched.solve({"A": A, "Q": Q, "E": E}, discrete=discrete, stable=True)
    if (cause := batch.cause[0]) == Cause.UNSTABLE:
        raise unstable(discrete)
    if cause:
        raise Cause(cause).error("The Lyapunov equation is singular to working precision.")
    return np.asarray(batch.X[0])


def _searched(A: Matrix, E: Matrix, discrete: bool, count: int) -> tuple[Array, Array]:
    """The search sees best near the stability boundary, so that is moved out to what it finds."""
    values, vectors = least_stable_modes(Pencil.of(A, E, discrete), count)
    for _ in range(MAX_MOVES):
        excess = -float(margins(values, discrete)[0])
        if not excess > 1e-6 * abs(values[0]):
            break
        shift, scale = (0.0, 1 + 1.01 * excess) if discrete else (1.01 * excess, 1.0)
        moved, modes = least_stable_modes(Pencil.of((A - shift * E) / scale, E, discrete), count)
        found = scale * moved + shift
        earlier = np.abs(values[:, None] - found).min(axis=1) > 1e-7 * abs(values[0])
        values, vectors = least_stable_first(
            np.append(found, values[earlier]),
            np.hstack([modes, vectors[:, earlier]]),
            discrete,
            count,
        )
        if margins(moved, discrete)[0] > 0:
            break
    return values, vectors


def _is_large(A: Matrix) -> bool:
    return sp.issparse(A) and A.shape[0] > SMALL
