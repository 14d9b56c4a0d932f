"""The choice of ADI shifts, from a small model of what is left of the residual.

A step with shift p multiplies the residual's component along an eigenvalue λ by
(λ − p̄)/(λ + p). Projecting the pencil onto the latest iterates gives Ritz values, and the size of
each component. Shifts are then chosen greedily against the largest component, and an existing
factorization is preferred while it damps that component well enough. For shifts from projections,
see Benner, Kürschner and Saak, Electronic Transactions on Numerical Analysis 43, 2014.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import schur

from opinf_dask.common.arrays import Array, Mask
from opinf_dask.solvers.low_rank.factors import orthonormal, side_by_side
from opinf_dask.solvers.low_rank.pencil import Pencil

Complex = NDArray[np.complex128]
#: A Ritz value with a smaller damping ratio is taken to lie on the imaginary axis. Empirical.
LEAST_DAMPING = 1e-9


@dataclass(frozen=True)
class Modes:
    """Ritz values, with the share that each has in the residual and in the error of X."""

    values: Complex
    residual: Array
    error: Array


class Projector:
    """Projects a pencil in an inner product that undoes the scaling of M."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        diagonal = pencil.M.diagonal()
        # For a definite M, Galerkin projection keeps the Ritz values on the spectrum's side.
        self.galerkin = pencil.symmetric_mass and bool(np.all(diagonal > 0) or np.all(diagonal < 0))
        size = np.abs(diagonal) if np.all(diagonal) else abs(pencil.M).sum(axis=1)
        self.mass = np.where(size > 0, size, 1.0)[:, None]

    def krylov(self, r: Array, K: Array) -> list[Array]:
        """Four Krylov directions to start from, which need no factorization."""
        directions = []
        for _ in range(4):
            v = r / self.mass
            if not v.any():
                break
            directions.append(v / np.abs(v).max())
            r = self.pencil.F @ directions[-1] - K @ (self.pencil.B.T @ directions[-1])
        return directions

    def modes(self, directions: list[Array], R: Array, K: Array, signs: Array | None) -> Modes:
        """The modes of (F − KBᵀ, M) in the span of `directions`.

        With `signs`, the feedback that the residual R diag(signs) Rᵀ will add is anticipated.
        """
        pencil, root = self.pencil, np.sqrt(self.mass)
        V = side_by_side(directions)
        V *= root
        V = np.ascontiguousarray(orthonormal(V))
        V /= root
        MV = pencil.M @ V
        T = V if self.galerkin else MV / self.mass
        b = V.T @ pencil.B
        projected = np.hstack([T.T @ (pencil.F @ V) - (T.T @ K) @ b.T, T.T @ R])
        projected = np.linalg.lstsq(T.T @ MV, projected, rcond=None)[0]
        H, r = np.hsplit(projected, [V.shape[1]])
        if signs is not None and b.any():
            H = _closed_loop(H, b @ b.T, (r * signs) @ r.T)
        values, vectors = np.linalg.eig(H)
        weights = np.sum(np.abs(np.linalg.lstsq(vectors, r, rcond=None)[0]) ** 2, axis=1)
        keep = (values != 0) & (values.imag >= 0)
        values, vectors, weights = values[keep], vectors[:, keep], weights[keep]
        # Rounding must not pass for damping: a mode on the imaginary axis has to stall.
        decay = np.maximum(np.abs(values.real), LEAST_DAMPING * np.abs(values))
        values = np.copysign(decay, values.real) + 1j * values.imag

        def share(basis: Array) -> Array:
            return weights * np.abs(np.sum(vectors.conj() * ((basis.T @ basis) @ vectors), axis=0))

        return Modes(values, share(MV), share(V) / (2 * decay))


def _closed_loop(H: Array, G: Array, Q: Array) -> Array:
    """H − YG for the stabilizing Y of HY + YHᵀ − YGY + Q = 0, or H if that cannot be had."""
    k, size = len(H), np.sqrt(np.linalg.norm(G) * np.linalg.norm(Q))
    if size <= 0.1 * np.abs(np.linalg.eigvals(H)).min():
        return H
    G, Q = G * (size / np.linalg.norm(G)), Q * (size / np.linalg.norm(Q))
    try:
        _, U, stable = schur(np.block([[H.T, -G], [-Q, -H]]), sort="lhp")
        return H - np.linalg.solve(U[:k, :k].T, U[k:, :k].T) @ G if stable == k else H
    except np.linalg.LinAlgError:
        return H


def _damping(values: Complex, shifts: Complex) -> Array:
    """The factor by which each shift (row), with its conjugate, scales each mode (column)."""
    p = shifts[:, None]
    factor = np.abs((values - p.conj()) / (values + p))
    return np.where(p.imag != 0, factor * np.abs((values - p) / (values + p.conj())), factor)


def plan(
    values: Complex, excess: Array, known: list[complex], side: int, cost: float, steps: int
) -> list[complex]:
    """At most `steps` shifts that bring each mode's `excess` over its target toward one.

    `side` is the sign of the spectrum's real parts, `known` are the shifts already factorized,
    and `cost` is the price of another factorization, counted in steps.
    """
    values = side * np.abs(values.real) + 1j * values.imag
    # The more a factorization costs, the weaker the damping that is accepted. The fit is empirical.
    enough = min(0.75, max(0.25, 0.17 * np.log(cost) + 0.1))
    shifts = np.array(known, dtype=complex)
    damping = _damping(values, shifts)
    chosen: list[int] = []
    while len(chosen) < steps and (not chosen or excess.sum() > 1):
        worst = int(np.argmax(excess))
        best = damping[:, worst].min(initial=1)
        # A mode that is nearly done is cheaper to finish with a poor shift than with a new one.
        if best > enough and max(excess[worst], 2) * best ** (cost / 2) > 1:
            pending = (damping.min(axis=0, initial=1) > enough) & (excess * len(excess) > 1)
            shifts = np.append(shifts, _new_shift(values, worst, pending, enough))
            damping = _damping(values, shifts)
        chosen.append(int(np.argmin(damping[:, worst])))
        excess = excess * damping[chosen[-1]] ** 2
    # Steps commute, and in this order no factorization is evicted between its uses.
    return [complex(shifts[index]) for index in sorted(chosen)]


def _new_shift(values: Complex, worst: int, pending: Mask, enough: float) -> complex:
    """A shift that damps the worst mode enough, and does the most for the other `pending` modes."""
    value = values[worst]
    # The offset keeps the shift off a mirrored eigenvalue, where F + pM would be singular.
    stretch = 1.04 * 1.3 ** np.arange(-7, 8)
    candidates = (np.sign(value.real) * abs(value) * stretch).astype(complex)
    damping = _damping(values, candidates)
    if damping[:, worst].min() > enough:
        candidates = value.real * stretch + 1j * value.imag
        damping = _damping(values, candidates)
    pending[worst] = True
    score = np.sum(np.maximum(damping[:, pending], 0.5 * enough) ** 2, axis=1)
    score += 1e-3 * damping[:, worst]
    return complex(
        candidates[np.argmin(np.where(damping[:, worst] <= 0.9 * enough, score, np.inf))]
    )
