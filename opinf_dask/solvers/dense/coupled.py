"""Coupled Lyapunov equations, by GMRES preconditioned with the single equations."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg

from opinf_dask.common.arrays import Array
from opinf_dask.errors import SolverError
from opinf_dask.solvers.dense.elimination import eliminated, is_small
from opinf_dask.solvers.dense.gmres import gmres
from opinf_dask.solvers.dense.kernels import (
    lyapunov_operator,
    norm,
    product,
    random_symmetric,
)
from opinf_dask.solvers.dense.operators import SUSPICIOUS_GAP
from opinf_dask.solvers.dense.pencil import Form, forms
from opinf_dask.solvers.dense.refinement import (
    Attempt,
    Operator,
    Unreliable,
    first_of,
    require_regular,
    solve_refined,
    solve_stiff,
)
from opinf_dask.solvers.dense.units import Units, candidates, solve_in_any_units
from opinf_dask.solvers.result import Solved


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

    def solve(units: Units | None) -> Attempt:
        if units is None:
            return first_of(_tries(A, constant, coupling))
        return first_of(_tries([units.pencil(Ai) for Ai in A], units.constant(constant), coupling))

    def choose(failed: bool) -> Iterator[Units]:
        sizes = np.abs(A).sum(axis=0) + np.abs(coupling).max() * np.eye(len(A[0]))
        return candidates(sizes, None, np.abs(constant).sum(axis=0), None, False, failed)

    try:
        return solve_in_any_units(solve, choose)
    except Unreliable as reason:
        raise SolverError(
            f"The coupled Lyapunov equations are singular, or too nearly so to solve: {reason}. "
            "Check the signs in the coupling matrix, or keep the parameters away from this point."
        ) from None


def _tries(
    A: Sequence[Array] | Array, Q: Array, coupling: Array
) -> Iterator[Callable[[], Attempt]]:
    size, generic = 2 * max(map(norm, A)) + norm(coupling), random_symmetric(Q.shape)
    apply = partial(_apply, A, coupling)

    def bound(X: Array) -> Array:
        return _apply(np.abs(A), np.abs(coupling), X)

    def by_residual(sweep: _Sweep) -> Attempt:
        # GMRES solves a singular system for special Q, but never for a generic one.
        gmres(apply, sweep, size, generic, 1e-3 / np.sqrt(Q.size))
        invert = partial(gmres, apply, sweep, size)
        if sweep.is_stiff:
            return solve_stiff(apply, invert, bound, Q, "gmres")
        return solve_refined(apply, invert, size, Q, "gmres")

    def probed(invert: Operator, method: str) -> Attempt:
        solve = partial(solve_stiff, apply, invert, bound, method=method)
        require_regular(solve, Q.shape)
        return solve(Q)

    def by_error(sweep: _Sweep, C: Array) -> Array:
        return gmres(lambda X: sweep(apply(X)), lambda X: X, 1.0, sweep(C))

    small = is_small(Q.shape)
    for mixing in _mixings(A, coupling):
        sweep = _Sweep.of(A, coupling, mixing)
        if not (small and sweep.is_stiff):
            yield partial(by_residual, sweep)
        # Rounding in large or fast states swamps the residual, but not its image under a sweep.
        if not small:
            yield partial(probed, partial(by_error, sweep), "gmres")
    if small:
        yield lambda: probed(eliminated(apply, Q.shape), "elimination")


def _apply(A: Sequence[Array] | Array, coupling: Array, X: Array) -> Array:
    image = np.empty(X.shape)
    for i, weights in enumerate(coupling):
        image[i] = lyapunov_operator(A[i], X[i]) + _combine(weights, X)
    return image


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
    gaps: list[float]

    @classmethod
    def of(cls, A: Sequence[Array] | Array, coupling: Array, mixing: Array) -> "_Sweep":
        mixed = product(mixing.T, product(coupling, mixing))
        reduced = [next(forms(_combine(column**2, A))) for column in mixing.T]
        reach = norm(coupling - np.diag(coupling.diagonal()))
        shifts = [_regular_shift(form, mixed[i, i], reach) for i, form in enumerate(reduced)]
        gaps = [
            form.lyapunov_gap(shift) / (form.size or 1.0)
            for form, shift in zip(reduced, shifts, strict=True)
        ]
        return cls(mixing, mixed, reduced, shifts, gaps)

    @property
    def is_stiff(self) -> bool:
        return min(self.gaps) < SUSPICIOUS_GAP

    def __call__(self, C: Array) -> Array:
        Y = np.zeros(C.shape)
        for i in reversed(range(len(C))):
            side = _combine(self.mixing[:, i], C) - _combine(self.coupling[i], Y)
            form, shift, graded = self.forms[i], self.shifts[i], self.gaps[i] < SUSPICIOUS_GAP
            Y[i] = form.graded(side, False, shift) if graded else form.lyapunov(side, shift)
        return np.stack([_combine(row, Y) for row in self.mixing])


def _regular_shift(form: Form, shift: float, reach: float) -> float:
    """πᵢᵢ, or a value within the coupling's `reach` of it if that equation alone is singular."""
    if form.lyapunov_gap(shift) >= 1e-8 * reach:
        return shift
    return max(shift + reach * np.array([-0.1, 0.1, -0.013, 0.013]), key=form.lyapunov_gap)
