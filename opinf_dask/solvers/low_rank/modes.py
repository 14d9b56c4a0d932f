"""The rightmost eigenvalues of a large sparse pencil.

They need not be the ones nearest to zero. But they are the ones that ADI steps with shifts on the
left damp last, so the steps' directions show where they are, and shift-and-invert sharpens them.
"""

from collections import deque
from contextlib import suppress

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from opinf_dask.common.arrays import Array
from opinf_dask.errors import SolverError
from opinf_dask.solvers.dense.pencil import margins
from opinf_dask.solvers.low_rank.adi import damp
from opinf_dask.solvers.low_rank.factors import orthonormal, side_by_side
from opinf_dask.solvers.low_rank.pencil import Pencil, SingularShift

#: The directions that are kept, and the places beyond `count` that are searched. Empirical.
TRAIL, SPARE_TARGETS = 100, 2
#: Arnoldi's method needs more states than this.
FEW_STATES = 4


def least_stable_modes(pencil: Pencil, count: int) -> tuple[Array, Array]:
    """The `count` least stable eigenvalues that a search finds, and their unit vectors.

    Those of a Cayley transform are mapped back to discrete time.
    """
    if pencil.n < FEW_STATES:
        values, vectors = scipy.linalg.eig(pencil.F.toarray(), pencil.M.toarray())
        return least_stable_first(_inverse_cayley(pencil, values), vectors, pencil.discrete, count)
    rng, trail = np.random.default_rng(3), deque[Array](maxlen=TRAIL)
    with suppress(SolverError):
        damp(pencil, np.zeros_like(pencil.B), rng.standard_normal((pencil.n, 1)), 1e-8, trail)
    guesses = _ritz_values(pencil, list(trail)) if trail else np.zeros(0, complex)
    guesses = guesses[guesses.imag >= 0]
    order = np.argsort(margins(_inverse_cayley(pencil, guesses), pencil.discrete))
    found, searched = list[tuple[complex, Array]](), list[tuple[complex, float]]()
    for target in [0j, *guesses[order[: count + SPARE_TARGETS]]]:
        if all(abs(target - center) > 0.5 * radius for center, radius in searched):
            values, vectors = _nearest(pencil, complex(target), count + 3, rng)
            searched.append((target, np.abs(values - target).max(initial=0)))
            found += _new_modes(found, _inverse_cayley(pencil, values), vectors, bool(target.imag))
    if pencil.discrete:
        # The transform sends −1 to infinity, which is zero for the reversed pencil (M, F).
        values, vectors = _nearest(Pencil(pencil.M, pencil.F), 0j, count + 3, rng)
        found += _new_modes(found, (2 * values + 1) / (2 * values - 1), vectors, False)
    if not found:
        raise SolverError(
            "The least stable eigenvalues of (A, E) could not be found. Use the dense solver."
        )
    values, vectors = (np.array(part, dtype=complex) for part in zip(*found, strict=True))
    return least_stable_first(values, vectors.T, pencil.discrete, count)


def least_stable_first(
    values: Array, vectors: Array, discrete: bool, count: int
) -> tuple[Array, Array]:
    """The `count` least stable of some eigenpairs, in that order."""
    order = np.lexsort((-values.imag, margins(values, discrete)))[:count]
    return values[order], vectors[:, order]


def _inverse_cayley(pencil: Pencil, values: Array) -> Array:
    return (2 + values) / (2 - values) if pencil.discrete else values


def _new_modes(
    found: list[tuple[complex, Array]], values: Array, vectors: Array, one_sided: bool
) -> list[tuple[complex, Array]]:
    """The eigenpairs that are not among those `found`, each with its conjugate."""
    known, new = np.array([value for value, _ in found]), []
    for value, vector in zip(values, vectors.T, strict=True):
        if np.any(np.abs(known - value) <= 1e-9 * np.abs(values).max()):
            continue
        if abs(value.imag) <= 1e-9 * abs(value):
            new.append((value.real, vector))
        elif value.imag > 0 or not (one_sided or value.conjugate() in values):
            new += [(value, vector), (value.conjugate(), vector.conj())]
    return new


def _ritz_values(pencil: Pencil, directions: list[Array]) -> Array:
    V = orthonormal(side_by_side(directions))
    MV = pencil.M @ V
    T = V if pencil.symmetric_mass else MV
    values = scipy.linalg.eigvals(T.T @ (pencil.F @ V), T.T @ MV)
    return values[np.isfinite(values)]


def _nearest(
    pencil: Pencil, target: complex, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Eigenpairs near `target`: `count` of them, or those that converge."""
    K = np.zeros_like(pencil.B)
    F, M = (abs(side).sum(axis=1) for side in (pencil.F, pencil.M))
    # With a shift exactly on an eigenvalue, the factorization fails or hides all the others.
    shift = target + 1e-4 * abs(target) + 1e-9 * np.median(F[M > 0] / M[M > 0] if M.any() else 1)
    shift = shift or 1.0
    dtype = complex if shift.imag else float

    def inverse(v: Array) -> Array:
        return pencil.solve(-shift, (pencil.M @ v).reshape(-1, 1), K)

    operator = LinearOperator(pencil.F.shape, inverse, dtype=dtype)
    start = rng.standard_normal(pencil.n).astype(dtype)
    try:
        values, vectors = eigs(operator, min(count, pencil.n - 2), v0=start, tol=1e-12, maxiter=30)
    except ArpackNoConvergence as partial:
        values, vectors = partial.eigenvalues, partial.eigenvectors
    except SingularShift:
        values, vectors = np.zeros(0), np.zeros((pencil.n, 0))
    values = shift + 1 / values
    return np.where(np.abs(values) < 1e-10 * abs(shift), 0, values), vectors
