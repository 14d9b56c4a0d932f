"""Whether a large sparse pencil is stable, without computing its eigenvalues."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.errors import SolverError
from opinf_dask.solvers.low_rank.adi import damp
from opinf_dask.solvers.low_rank.factors import EPS
from opinf_dask.solvers.low_rank.pencil import Pencil, SingularShift


def is_dissipative(pencil: Pencil) -> bool:
    """Whether M is positive definite and F + Fᵀ negative definite, which proves (F, M) stable."""
    return (
        pencil.symmetric_mass
        and _is_positive_definite(pencil.M)
        and _is_positive_definite(-(pencil.F + pencil.F.T))
    )


def is_stable(pencil: Pencil, K: Array) -> bool:
    """Whether every eigenvalue of (F − KBᵀ, M) is in the open left half plane.

    No ADI step with a shift on the left shrinks a vector's component along any other eigenvalue. A
    Gaussian vector has one above 1e-6 along each, but for one chance in a million; so if the
    steps take its whole length below that, there is no such eigenvalue.
    """
    probe = np.random.default_rng(1).standard_normal((pencil.n, 1))
    try:
        damp(pencil, K, probe, 1e-6)
        slowest = min(pencil.shifts, key=abs)
        mode = np.abs(pencil.solve(slowest, probe, K))
    except (SolverError, SingularShift):
        return False
    # An eigenvalue that rounding alone keeps from zero does not count as stable.
    decay = abs(slowest) * np.linalg.norm(abs(pencil.M) @ mode)
    return bool(decay > 10 * EPS * np.linalg.norm(abs(pencil.F) @ mode))


def _is_positive_definite(S: Matrix) -> bool:
    diagonal = S.diagonal()
    if not np.all(diagonal > 0):
        return False
    # The margin keeps a singular matrix from passing by the luck of rounding.
    margin = 1e-12 * diagonal
    if np.all(abs(S).sum(axis=1) < 2 * diagonal - margin):
        return True
    try:
        LU = splu(
            sp.csc_array(S - sp.diags_array(margin)),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return False
    return bool(np.array_equal(LU.perm_r, LU.perm_c) and np.all(LU.U.diagonal() > 0))
