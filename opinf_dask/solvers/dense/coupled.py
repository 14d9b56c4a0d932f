"""Coupled Lyapunov equations, by GMRES preconditioned with the single equations.

See Damm, Direct methods and ADI-preconditioned Krylov subspace methods for generalized Lyapunov
equations, Numer. Linear Algebra Appl., 2008.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg

from opinf_dask.common.arrays import Array
from opinf_dask.solvers.dense.elimination import eliminated, is_small
from opinf_dask.solvers.dense.gmres import gmres
from opinf_dask.solvers.dense.kernels import lyapunov_operator, norm, product
from opinf_dask.solvers.dense.pencil import Form, forms
from opinf_dask.solvers.dense.refinement import SHARP_GAP, Inverse, Unreliable, refined, relative
from opinf_dask.solvers.result import Solved
from opinf_dask.solvers.stacks import symmetric


@np.errstate(all="ignore")
def solve_coupled_lyapunov(
    A: Sequence[Array] | Array, Q: Sequence[Array] | Array, coupling: Array
) -> Solved:
    """Solve AᵢᵀXᵢ + XᵢAᵢ + Σⱼ πᵢⱼXⱼ + Qᵢ = 0 for i = 1, …, s, with a core of shape (s, n, n).

    Only the system as a whole has to be nonsingular, not each equation alone. Each Schur form
    is computed once, and an iteration costs O(sn³).

    Raises
    ------
    Unreliable
        Unless the system is plainly well conditioned, and GMRES converges.
    """
    constant = np.asarray(Q)
    inverse = None if is_small(constant.shape) else next(coupled_inverses(A, coupling), None)
    if inverse is None or not inverse.sharp:
        raise Unreliable("the equations may be singular, or are small enough for elimination")

    def left_side(X: Array) -> Array:
        return _apply(A, coupling, X) + constant

    X, residual = refined(inverse.solve(-constant), left_side, inverse.solve, _size(A, coupling))
    return Solved(X, None, relative(residual, norm(constant)), inverse.method)


def _size(A: Sequence[Array] | Array, coupling: Array) -> float:
    return 2 * max(map(norm, A)) + norm(coupling)


def coupled_inverses(A: Sequence[Array] | Array, coupling: Array) -> Iterator[Inverse]:
    """Inverses of the coupled operator, the most promising first."""
    shape, size = (len(A), *A[0].shape), _size(A, coupling)
    apply = partial(_apply, A, coupling)

    def by_error(sweep: _Sweep, C: Array) -> Array:
        return gmres(lambda X: sweep(apply(X)), lambda X: X, 1.0, sweep(C))

    if is_small(shape):
        yield Inverse(eliminated(apply, shape), "elimination")
    generic = symmetric(np.random.default_rng(0).standard_normal(shape))
    for mixing in _mixings(A, coupling):
        sweep = _Sweep.of(A, coupling, mixing)
        with suppress(Unreliable):
            # GMRES solves a singular system for special Q, but never for a generic one.
            gmres(apply, sweep, size, generic, 1e-3 / np.sqrt(generic.size))
            yield Inverse(partial(gmres, apply, sweep, size), "gmres", not any(sweep.stiff))
        # Rounding in large or fast states swamps the residual, but not its image under a sweep.
        yield Inverse(partial(by_error, sweep), "gmres")
        # Nearly singular equations stall GMRES, but if they are alike, one sweep inverts them.
        yield Inverse(sweep, "gauss-seidel")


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
    #: Which equations are so nearly singular that they take the graded solve.
    stiff: list[bool]

    @classmethod
    def of(cls, A: Sequence[Array] | Array, coupling: Array, mixing: Array) -> "_Sweep":
        mixed = product(mixing.T, product(coupling, mixing))
        reduced = [next(forms(_combine(column**2, A))) for column in mixing.T]
        reach = norm(coupling - np.diag(coupling.diagonal()))
        shifts = [_regular_shift(form, mixed[i, i], reach) for i, form in enumerate(reduced)]
        stiff = [
            form.gap(False, shift) / (form.size or 1.0) < SHARP_GAP
            for form, shift in zip(reduced, shifts, strict=True)
        ]
        return cls(mixing, mixed, reduced, shifts, stiff)

    def __call__(self, C: Array) -> Array:
        Y = np.zeros(C.shape)
        for i in reversed(range(len(C))):
            side = _combine(self.mixing[:, i], C) - _combine(self.coupling[i], Y)
            Y[i] = self.forms[i].lyapunov(side, self.shifts[i], graded=self.stiff[i])
        return np.stack([_combine(row, Y) for row in self.mixing])


def _regular_shift(form: Form, shift: float, reach: float) -> float:
    """πᵢᵢ, or a value within the coupling's `reach` of it if that equation alone is singular."""
    if form.gap(False, shift) >= 1e-8 * reach:
        return shift
    # Empirical. The offsets have unrelated sizes, so that not all of them are singular too.
    return max(shift + reach * np.array([-0.1, 0.1, -0.013, 0.013]), key=partial(form.gap, False))
