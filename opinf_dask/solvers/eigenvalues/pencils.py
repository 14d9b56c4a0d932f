"""The eigenvalues of pencils (A, E) at many points, and their errors.

The QR algorithm on E⁻¹A serves where E is well conditioned, and the QZ algorithm elsewhere (Moler
and Stewart, SIAM Journal on Numerical Analysis, 1973). Both are backward stable in the norm of the
balanced matrices.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from opinf_dask.common import compiling
from opinf_dask.common.arrays import EPS, Array
from opinf_dask.solvers.balancing import pencil_equilibration
from opinf_dask.solvers.eigenvalues.conditioning import condition_numbers, radii
from opinf_dask.solvers.eigenvalues.schur import triangular
from opinf_dask.solvers.stacks import binary, diagonals, finite, inverse, norms

# The backward error of QR and QZ over the Frobenius norm. On 10⁵ random matrices of size 2 to 30,
# the largest that an eigenvalue showed against extended precision was 11 roundings.
_BACKWARD = 20 * EPS
# Forming E⁻¹A may cost this factor of accuracy, in Skeel's condition number of E.
_WELL_CONDITIONED = 1e3
# The triangular forms of one pass hold this many entries, and so stay in the processor's cache.
_ENTRIES = 2**16
_COMPILED = "opinf_dask.solvers.eigenvalues.compiled"
# Above this size LAPACK changes from the double-shift iteration to a faster multishift one.
_LARGEST_COMPILED = 75
# Compiling takes a few seconds, so it waits until LAPACK and NumPy have used about as much.
_COLD_SECONDS = 2.0


def eigensystem(
    A: Array, E: Array | None = None, change: Array | None = None, mass_change: Array | None = None
) -> tuple[Array, Array]:
    """The eigenvalues of each pencil, in no order, and their errors, both of shape (points, n).

    They are NaN where the pencil is not finite.

    Parameters
    ----------
    A, E
        Stacks. E may also be one matrix, or None for the identity. Where it is singular, some
        eigenvalues are infinite.
    change
        The most that each entry of A is off. Errors are computed only if it is given, and then
        count rounding too. Otherwise they are 0.
    mass_change
        The same for E.
    """
    values, errors = np.full(A.shape[:2], np.nan, complex), np.full(A.shape[:2], np.nan)
    with np.errstate(all="ignore"):
        F, moved, regular = A, change, np.ones(len(A), bool)
        if E is not None:
            E = np.broadcast_to(E, A.shape)
            mass_error = np.broadcast_to(0.0 if mass_change is None else mass_change, A.shape)
            F, moved, regular = _standard_form(A, E, change, mass_error)
            for i in np.flatnonzero(~regular & finite(A) & finite(E)):
                own = None if change is None else change[i]
                values[i], errors[i] = _by_qz(A[i], E[i], own, mass_error[i])
        good, step = np.flatnonzero(regular & finite(F)), max(1, _ENTRIES // F.shape[-1] ** 2)
        F, moved = _decoupled(F, moved)
        for part in (good[start : start + step] for start in range(0, len(good), step)):
            own = None if moved is None else moved[part]
            values[part], errors[part] = _by_qr(F[part], own)
    return values, errors


def _standard_form(
    A: Array, E: Array, change: Array | None, mass_error: Array
) -> tuple[Array, Array | None, Array]:
    """E⁻¹A, the most that its entries are off, and where E is well conditioned."""
    own = E if E.strides[0] else E[:1]
    rows = binary(np.abs(own).max(axis=2))[:, None]
    inverses = inverse(own / rows.mT) / rows
    skeel = np.abs(inverses) @ np.abs(own)
    # The geometric mean with its transpose does not depend on the units of the states.
    regular = np.sqrt(skeel * skeel.mT).sum(axis=2).max(axis=1) < _WELL_CONDITIONED
    if change is not None:
        sizes = np.abs(inverses) @ np.abs(A)
        change = np.abs(inverses) @ (change + (2 * EPS * np.abs(E) + mass_error) @ sizes)
    return inverses @ A, change, np.broadcast_to(regular, len(A))


def _decoupled(F: Array, change: Array | None) -> tuple[Array, Array | None]:
    """Only the diagonal blocks of a block triangular form, which have the same eigenvalues.

    A chain of equal lags is defective, but no change in its nonzero entries splits its poles.
    """
    used = np.asarray((np.abs(F) + (0 if change is None else change) > 0).any(axis=0))
    if used.diagonal(1).all() and used.diagonal(-1).all():
        return F, change
    count, labels = connected_components(used, connection="strong")
    if count == 1:
        return F, change
    order = np.argsort(labels, kind="stable")
    kept, index = labels[order, None] == labels[order], (slice(None), order[:, None], order)
    return F[index] * kept, None if change is None else change[index] * kept


def _by_qr(F: Array, change: Array | None) -> tuple[Array, Array | float]:
    count, n = F.shape[:2]
    seconds = count * (1e-5 + 1e-8 * n**3) * (n <= _LARGEST_COMPILED)
    unit = binary(np.einsum("pij->p", np.abs(F)))[:, None]  # keeps squares from overflowing
    F = F / unit[..., None]
    T, scales = compiling.select(_COMPILED, triangular, seconds, _COLD_SECONDS)(F)
    if change is None:
        return diagonals(T) * unit, 0.0
    ratios = np.einsum("pi,pj->pij", 1 / (scales * unit), scales)
    size = (norms(change * ratios) + _BACKWARD * norms(T))[:, None]
    kappa = compiling.select(_COMPILED, condition_numbers, seconds, _COLD_SECONDS)
    return diagonals(T) * unit, radii(T, size, size, kappa) * unit


def _by_qz(
    A: Array, E: Array, change: Array | None, mass_error: Array
) -> tuple[Array, Array | float]:
    scales = pencil_equilibration(A, E)
    A, E = A * scales, E * scales
    S, P, *_ = scipy.linalg.qz(A, E, output="complex", check_finite=False)
    sizes = scipy.linalg.norm(A), scipy.linalg.norm(E) or 1.0
    infinite = np.flatnonzero(np.abs(P.diagonal()) <= _BACKWARD * sizes[1])
    P[infinite, infinite] = _BACKWARD * sizes[1]
    T = scipy.linalg.solve_triangular(P, S, check_finite=False)
    # The complex QZ algorithm gives conjugate pairs only to within their errors.
    own = T.diagonal()
    values = (own + own[np.abs(own[:, None] - own.conj()).argmin(axis=1)].conj()) / 2
    errors = np.zeros(len(T))
    if change is not None:
        mass = scipy.linalg.solve_triangular(P, np.eye(len(P)), check_finite=False)
        size = scipy.linalg.norm(change * scales) + _BACKWARD * (sizes[0] + np.abs(own) * sizes[1])
        size += np.abs(own) * scipy.linalg.norm(mass_error * scales)
        kappa, floor = partial(condition_numbers, mass=mass), size * np.abs(mass.diagonal())
        errors = radii(T[None], size[None], floor[None], kappa)[0] + np.abs(values - own)
    values[infinite], errors[infinite] = np.inf, 0.0
    return values, errors
