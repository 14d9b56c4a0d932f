"""Refining solutions until their residuals are rounding, and estimating the error that is left."""

from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array, Mask
from opinf_dask.solvers.batched.equations import Equations, Linear, dominant
from opinf_dask.solvers.batched.inverses import Inverse
from opinf_dask.solvers.batched.rules import (
    ACCEPTED,
    DOUBTFUL,
    EPS,
    EVENING_STEPS,
    REFINEMENTS,
    RESIDUALS,
    ROUNDINGS,
    SETTLED,
    SIMPLE,
    UNEVEN,
    probes,
)
from opinf_dask.solvers.batched.stacks import diagonals, finite, flat, norms, outer, per_point


@dataclass(frozen=True)
class Checked:
    """Solutions with their residuals, and the `dominant` diagonals of those and of rounding."""

    X: Array
    residual: Array
    left: Array
    rounding: Array
    scales: Array
    linear: Linear

    @classmethod
    def of(cls, linear: Linear, X: Array) -> "Checked":
        """Put X into the equations."""
        return cls._scaled(linear, X, linear.residual(X), linear.scales(X))

    @classmethod
    def _scaled(cls, linear: Linear, X: Array, residual: Array, scales: Array) -> "Checked":
        bounds = dominant(residual, scales), linear.rounding(X, scales)
        return cls(X, residual, *bounds, scales, linear)

    def bound(self) -> Array:
        """The diagonal of a D with −D ≤ the true residual ≤ D.

        Any scales give one. The first take states to be fully correlated, which overrates a slow
        state beside a fast one. Sinkhorn's iteration finds those with the least det D.
        """
        checked = self
        for _ in range(EVENING_STEPS):
            D, scales = RESIDUALS * checked.left + ROUNDINGS * checked.rounding, checked.scales
            ratios = flat(D / scales**2)
            if not (uneven := ratios.max(axis=1) > UNEVEN * ratios.min(axis=1)).any():
                break
            least = 1e-20 * per_point(ratios.max(axis=1), D) * scales**2
            scales = np.where(per_point(uneven, D), np.sqrt(np.maximum(D, least) / EPS), scales)
            checked = self._scaled(self.linear, self.X, self.residual, scales)
        return D

    @property
    def _states(self) -> int:
        return max(self.X.shape[-1], 3)

    @property
    def unsettled(self) -> Mask:
        """Where some state's row of the residual is above its own rounding."""
        return flat(self.left - SETTLED * self._states * self.rounding).max(axis=1) > 0

    @property
    def accepted(self) -> Mask:
        """Where the residual as a whole is near rounding."""
        return finite(self.left) & (
            flat(self.left).sum(axis=1) <= ACCEPTED * self._states * flat(self.rounding).sum(axis=1)
        )


def refined(equations: Equations, checked: Checked, inverse: Inverse) -> Checked:
    """Correct each X by its residual, while that is above rounding."""
    for _ in range(REFINEMENTS):
        if not (unsettled := checked.unsettled).any():
            break
        step = inverse.solve(checked.residual, True)
        X = np.where(per_point(unsettled & finite(step), step), checked.X + step, checked.X)
        checked = Checked.of(equations.linearized(X), X)
    return checked


def estimated_error(checked: Checked, inverse: Inverse) -> tuple[Array, Array]:
    """Each entry's error, to first order, and the H that it comes from.

    The error solves the linear equation with the true residual as its constant term, which lies
    between −D and D for a known diagonal D. If the solution H for D is definite, the error lies
    between −H and H, so its entries are below √(HᵢᵢHⱼⱼ). Elsewhere terms may cancel in H, and
    constant terms of the size of D with random signs stand in for the residual.
    """
    D = checked.bound()
    error = _envelope(H := inverse.solve(D[..., None] * np.eye(D.shape[-1]), True))
    if (mixed := ~inverse.definite & finite(error)).any():
        for signs in probes(error.shape[1:]):
            P = inverse.solve(signs * outer(np.sqrt(D), np.sqrt(D)), True)
            error[mixed] = np.maximum(error, np.maximum(abs(P), _envelope(P)))[mixed]
    return error, H


def is_simple(equations: Equations, checked: Checked, inverse: Inverse, H: Array) -> Mask:
    """Where a Riccati root is known to be no double one, given the H of `estimated_error`."""
    if (simple := abs(diagonals(H)).sum(axis=1) <= DOUBTFUL * norms(checked.X)).all():
        return simple
    right = checked.linear.equations.A if equations.discrete else equations.E
    P = H if right is None else H @ right
    response = inverse.solve(P.mT @ equations.input_weight @ P, True)
    return simple | (abs(diagonals(response)) <= SIMPLE * diagonals(H)).all(axis=1)


def _envelope(H: Array) -> Array:
    roots = np.sqrt(abs(diagonals(H)))
    return outer(roots, roots)
