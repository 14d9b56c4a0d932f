"""Coupled Lyapunov equations, by GMRES preconditioned with the single equations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from opinf_dask.common.arrays import Array
from opinf_dask.errors import SolverError
from opinf_dask.solvers.dense.kernels import (
    EPS,
    binary_scale,
    lyapunov_operator,
    norm,
    product,
    random_symmetric,
)
from opinf_dask.solvers.dense.pencil import Form, forms
from opinf_dask.solvers.dense.refinement import Operator, Unreliable, solve_refined
from opinf_dask.solvers.result import Solved

#: Cycles start short and grow while GMRES is slow, until their basis takes this many bytes.
KRYLOV_BYTES = 2**28
SHORTEST_CYCLE, LONGEST_CYCLE = 20, 1000
MAX_CYCLES = 40


def solve_coupled_lyapunov(
    A: Sequence[Array] | Array, Q: Sequence[Array] | Array, coupling: Array
) -> Solved:
    """Solve AᵢᵀXᵢ + XᵢAᵢ + Σⱼ πᵢⱼXⱼ + Qᵢ = 0 for i = 1, …, s.

    Only the system as a whole has to be nonsingular, not each equation alone. Each Schur form
    is computed once, and an iteration costs O(sn³).

    Parameters
    ----------
    A, Q
        Each s finite float64 matrices of shape (n, n). The Qᵢ are symmetric.
    coupling
        The matrix π, of shape (s, s).

    Returns
    -------
    Solved
        With a core of shape (s, n, n).

    Raises
    ------
    SolverError
        If the system is singular to working precision, or GMRES does not converge.
    """
    constant = np.asarray(Q)
    size = 2 * max(map(norm, A)) + norm(coupling)

    def apply(X: Array) -> Array:
        image = np.empty(X.shape)
        for i, weights in enumerate(coupling):
            image[i] = lyapunov_operator(A[i], X[i]) + _combine(weights, X)
        return image

    reasons = []
    with np.errstate(all="ignore"):
        for mixing in _mixings(A, coupling):
            invert = partial(_gmres, apply, _Sweep.of(A, coupling, mixing), size)
            try:
                # GMRES solves a singular system for special Q, but never for a generic one.
                invert(random_symmetric(constant.shape), 1e-3 / np.sqrt(constant.size))
                return solve_refined(apply, invert, size, constant, "gmres")
            except Unreliable as reason:
                reasons.append(str(reason))
    raise SolverError(
        f"The coupled Lyapunov equations are singular, or too nearly so to solve: {reasons[0]}. "
        "Check the signs in the coupling matrix, or keep the parameters away from this point."
    )


def _combine(weights: Array, matrices: Sequence[Array] | Array) -> Array:
    """Σⱼ wⱼMⱼ, entry by entry, so that symmetry is kept to the last bit."""
    total = np.zeros(matrices[0].shape)
    for j in np.flatnonzero(weights).tolist():
        total += weights[j] * matrices[j]
    return total


def _mixings(A: Sequence[Array] | Array, coupling: Array) -> list[Array]:
    """Orthogonal combinations of the equations in which to precondition, the best first.

    As given, the equations are tied by π. Combined by the Schur vectors of π, they are tied by
    the differences between the Aᵢ instead, which is the weaker tie when the coupling is strong.
    """
    s, n = len(A), len(A[0])
    tie = norm(np.tril(coupling, -1))
    if tie == 0:
        return [np.eye(s)]
    mean = _combine(np.full(s, 1 / s), A)
    spread = max(norm(Ai - mean) for Ai in A) / np.sqrt(n)
    mixings = [np.eye(s), scipy.linalg.schur(coupling)[1]]
    return mixings[::-1] if tie > 2 * spread else mixings


@dataclass(frozen=True)
class _Sweep:
    """One block Gauss-Seidel sweep over the equations, as combined by the columns of `mixing`."""

    mixing: Array
    coupling: Array
    forms: list[Form]
    shifts: list[float]

    @classmethod
    def of(cls, A: Sequence[Array] | Array, coupling: Array, mixing: Array) -> "_Sweep":
        mixed = product(mixing.T, product(coupling, mixing))
        reduced = [next(forms(_combine(column**2, A))) for column in mixing.T]
        reach = norm(coupling - np.diag(coupling.diagonal()))
        shifts = [_regular_shift(form, mixed[i, i], reach) for i, form in enumerate(reduced)]
        return cls(mixing, mixed, reduced, shifts)

    def __call__(self, C: Array) -> Array:
        Y = np.zeros(C.shape)
        for i in reversed(range(len(C))):
            side = _combine(self.mixing[:, i], C) - _combine(self.coupling[i], Y)
            Y[i] = self.forms[i].lyapunov(side, self.shifts[i])
        return np.stack([_combine(row, Y) for row in self.mixing])


def _regular_shift(form: Form, shift: float, reach: float) -> float:
    """πᵢᵢ, or a value within the coupling's `reach` of it if that equation alone is singular."""
    if form.lyapunov_gap(shift) >= 1e-8 * reach:
        return shift
    return max(shift + reach * np.array([-0.1, 0.1, -0.013, 0.013]), key=form.lyapunov_gap)


def _gmres(
    apply: Operator, precondition: Operator, size: float, C: Array, tolerance: float = 1e-11
) -> Array:
    """The X with apply(X) ≈ C, by restarted GMRES on packed triangles, preconditioned on the right.

    `size` bounds the norm of `apply`. Rounding may stop the relative residual short of
    `tolerance`, which refinement makes up for.
    """
    upper = np.triu(np.ones(C.shape, dtype=bool))

    def unpack(vector: Array) -> Array:
        X = np.empty(C.shape)
        X[upper] = X.mT[upper] = vector
        return X

    def step(vector: Array) -> Array:
        image = apply(precondition(unpack(vector)))[upper]
        if not np.isfinite(image).all():
            raise Unreliable("the solution overflows")
        return image

    unit = binary_scale(norm(C))
    target = C[upper] / unit
    length = SHORTEST_CYCLE
    longest = int(np.clip(KRYLOV_BYTES // target.nbytes, SHORTEST_CYCLE, LONGEST_CYCLE))
    X, residual, start = np.zeros(C.shape), target, norm(target)
    for _ in range(MAX_CYCLES):
        before = norm(residual)
        if before <= tolerance * start:
            break
        X += precondition(unpack(_cycle(step, residual, length, tolerance * start)))
        residual = target - apply(X)[upper]
        progress = norm(residual) / before
        at_rounding_level = norm(residual) < EPS * size * norm(X)
        if not progress < 0.8 and (length == longest or at_rounding_level):
            break
        if progress > 0.01:
            length = min(3 * length, longest)
    if not norm(residual) <= max(tolerance, 1e-5) * start:
        raise Unreliable(f"GMRES stalls at a relative residual of {norm(residual) / start:.0e}")
    X *= unit
    return X


def _cycle(apply: Operator, b: Array, length: int, goal: float) -> Array:
    """At most `length` steps of GMRES from zero, until the residual's norm is below `goal`.

    SciPy's GMRES runs on NumPy's BLAS, whose threads fight those of `apply` for the cores.
    """
    length = min(length, len(b))
    V, R = np.empty((len(b), length + 1), order="F"), np.zeros((length, length))
    side, rotations = np.zeros(length + 1), list[tuple[float, float]]()
    side[0] = norm(b)
    V[:, 0] = b / side[0]
    for k in range(length):
        w, basis, column = apply(V[:, k]), V[:, : k + 1], np.zeros(k + 1)
        size = norm(w)
        for _ in range(2):  # classical Gram-Schmidt is accurate if it is done twice
            weights = blas.dgemv(1.0, basis, w, trans=1)
            w, column = w - blas.dgemv(1.0, basis, weights), column + weights
        for j, (c, s) in enumerate(rotations):
            column[j : j + 2] = c * column[j] + s * column[j + 1], c * column[j + 1] - s * column[j]
        rest = norm(w)
        c, s, column[k] = lapack.dlartg(column[k], rest)
        if not abs(column[k]) > EPS * size:  # the operator is singular on this space
            break
        rotations.append((c, s))
        R[: k + 1, k], side[k : k + 2] = column, (c * side[k], -s * side[k])
        if abs(side[k + 1]) <= goal or rest <= EPS * size:
            break
        V[:, k + 1] = w / rest
    if not (k := len(rotations)):
        return np.zeros(len(b))
    return blas.dgemv(1.0, V[:, :k], scipy.linalg.solve_triangular(R[:k, :k], side[:k]))
