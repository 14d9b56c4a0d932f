"""The inverse of a Lyapunov operator whose A differs from a fixed one by a matrix of low rank.

Dampers, links and local feedback change A to A₀ + UΘWᵀ, for U and W of k columns. With the inverse
S of the operator of A₀, the solution is X = S(C + ZWᵀ + WZᵀ), where Z = XUΘ solves a linear system
of order nk. In the eigenvectors of A₀, which are found once, S costs n² operations. See Kuzmanović
and Truhar, Sherman-Morrison-Woodbury formula for Sylvester and T-Sylvester equations with
applications, International Journal of Computer Mathematics, 2013.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import lapack

from opinf_dask.common.arrays import EPS, Array, Matrix
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.verdict import Inverse

#: The system for Z takes the work of k³/3 matrix products, and Smith's series that of 60 or more.
MAX_RANK = 4
# A base may cost a solve ten digits. A few refinements then still reach rounding.
_MOST_LOSS = 1e10
# Eigenvectors with a smaller share of nonzero entries, as in modal coordinates, are kept sparse.
_SPARSE = 0.03


def spaces(terms: Iterable[Array]) -> tuple[Array, Array] | None:
    """Orthonormal U and W that span the columns and the rows of all terms, if they are so few."""
    rng, sketches = np.random.default_rng(0), []
    for term in terms:
        test = rng.standard_normal((len(term), MAX_RANK + 1)) / (np.linalg.norm(term) or 1.0)
        sketches.append([term @ test, term.T @ test])
    bases = []
    for side in zip(*sketches, strict=True):
        basis, sizes, _ = np.linalg.svd(np.hstack(side), full_matrices=False)
        bases.append(basis[:, sizes > 100 * EPS * sizes[0]])
    if bases and all(0 < basis.shape[1] <= MAX_RANK for basis in bases):
        return bases[0], bases[1]
    return None


class Updates:
    """A method for one continuous equation at a time. Each has the E of the `base`.

    The eigenvectors are kept real: a complex pair is its real and its imaginary part, each of which
    is the other's `partner`.
    """

    def __init__(self, base: Equations, U: Array, W: Array) -> None:
        F, n = base.over_mass(base.A)[0], base.n
        values, vectors = np.linalg.eig(F)
        self._alpha, self._beta = values.real, values.imag
        self._partner = np.arange(n) + np.sign(self._beta).astype(int)
        V = np.where(self._beta < 0, -vectors.imag, vectors.real)
        back, right = np.linalg.inv(V), V if base.E is None else base.inverse_mass[0] @ V
        self._base, self._spaces = base.A[0].copy(), (U, W)
        self._U, self._W = back @ U, right.T @ W
        self._condition = np.linalg.norm(back) * np.linalg.norm(right)
        # The matrices V of the congruences VCVᵀ into the eigenvectors and back, and their adjoints.
        self._ways = [[_compact(V) for V in way] for way in ((right.T, back.T), (back, right))]
        self._weights = _weights(self._alpha, self._beta)
        self._loss = (self._condition / n) ** 2 * abs(self._weights[0]).max() * abs(values).max()
        self._responses = self._find_responses()

    @classmethod
    def of(cls, bases: Iterable[Equations], terms: Iterable[Array]) -> Updates | None:
        """From the first of some `bases` that suits, for its A plus any sum of the `terms`."""
        if (found := spaces(terms)) is None:
            return None
        for base in bases:
            with suppress(np.linalg.LinAlgError):
                if (updates := cls(base, *found))._loss < _MOST_LOSS:
                    return updates
        return None

    def _find_responses(self) -> Array:
        """The map from Z[j, b] to entry [i, a] of S(ZWᵀ + WZᵀ)U, with the axes a, i, b, j."""
        U, W, (plain, mixed, both) = self._U, self._W, self._weights
        same = np.arange(len(U))
        found = np.zeros((U.shape[1], len(U), W.shape[1], len(U)))
        orders = itertools.product([same, self._partner], repeat=2)
        for (rows, columns), g in zip(orders, [plain, mixed.T, mixed, both], strict=True):
            for a, b in np.ndindex(U.shape[1], W.shape[1]):
                weighted = g * U[:, a]
                found[a, :, b] += (W[rows, b, None] * weighted)[:, columns]
                found[a, same, b, rows] += weighted @ W[columns, b]
        return found

    def _at_base(self, C: Array, adjoint: bool) -> Array:
        """S(C), or its adjoint, in the eigenvectors."""
        (plain, mixed, both), swapped = self._weights, C[self._partner]
        total = plain * C
        total += both * swapped.take(self._partner, axis=1)
        swapped *= mixed
        swapped *= -2.0 if adjoint else 2.0
        total += swapped
        total = total + total.T
        total *= 0.5
        return total

    def __call__(self, equations: Equations) -> Inverse:
        """The inverse at one point. It gives NaN unless the equation is plainly stable."""
        (left, right), U, W, n = self._spaces, self._U, self._W, equations.n
        change = equations.A[0] - self._base
        theta = left.T @ change @ right
        system = (-theta.T @ self._responses.reshape(len(theta), -1)).reshape(W.size, W.size)
        system.flat[:: W.size + 1] += 1.0
        factors, pivots, _ = lapack.dgetrf(system.T, overwrite_a=True)

        def modal(C: Array, adjoint: bool) -> Array:
            Y = self._at_base(C, adjoint)
            side = Y @ (W if adjoint else U @ theta)
            Z = (
                lapack.dgetrs(factors, pivots, side.T.ravel(), trans=not adjoint)[0]
                .reshape(-1, n)
                .T
            )
            Z, other = (Z @ theta.T, U) if adjoint else (Z, W)
            Y += self._at_base(np.hstack([Z, other]) @ np.hstack([other, Z]).T, adjoint)
            return Y

        # Lyapunov's theorem: a definite P proves stability if its true residual is less than I.
        P = modal(np.eye(n), False)
        half = P * self._alpha - P.take(self._partner, axis=1) * self._beta + P @ U @ theta @ W.T
        unexplained = np.linalg.norm(change - left @ theta @ right.T)
        blur = self._condition * (unexplained + 4 * EPS * np.linalg.norm(self._base))
        residual = np.linalg.norm(half + half.T + np.eye(n)) + 2 * blur * np.linalg.norm(P)
        stable = np.array([residual < 1e-3 and not lapack.dpotrf(P)[1]])

        def solve(adjoint: bool, C: Array, rough: bool) -> Array:
            if not stable[0]:
                return np.full(C.shape, np.nan)
            inward, outward = self._ways[adjoint]
            X = _congruence(outward, modal(_congruence(inward, C[0]), adjoint))
            return (0.5 * (X + X.T))[None]

        unknown = np.zeros(1, bool)
        return Inverse(partial(solve, False), stable, unknown, stable, partial(solve, True))


def _weights(alpha: Array, beta: Array) -> tuple[Array, Array, Array]:
    """Division by −(λᵢ + λⱼ) in real numbers, for the eigenvalues α + iβ.

    These weigh an entry of C, that in the partner of its row, and that in both partners.
    """
    real, plus, minus = alpha[:, None] + alpha, beta[:, None] + beta, beta[:, None] - beta
    first, second = real**2 + plus**2, real**2 + minus**2
    over = 1 / (first * second)
    mixed = -beta[:, None] * (real**2 + plus * minus) * over
    return -0.5 * real * (first + second) * over, mixed, -2 * real * np.outer(beta, beta) * over


def _compact(V: Array) -> Matrix:
    return sparse.csr_array(V) if np.count_nonzero(V) < _SPARSE * V.size else V


def _congruence(V: Matrix, C: Array) -> Array:
    """VCVᵀ for a symmetric C."""
    product: Array = V @ (V @ C).T
    return product
