"""Iterative refinement, and the evidence that a solution brings to the verdict."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from opinf_dask.common.arrays import EPS, Array, Mask
from opinf_dask.solvers.batched.equations import Equations, Linear
from opinf_dask.solvers.batched.rules import (
    ACCEPTED,
    EVENING_STEPS,
    REFINEMENTS,
    RESIDUALS,
    ROUNDINGS,
    SETTLED,
    SMALL_STEP,
    UNEVEN,
)
from opinf_dask.solvers.batched.verdict import Inverse, LeftSide, Verdict, judge
from opinf_dask.solvers.stacks import dominant, finite, flat, norms, per_point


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

    @cached_property
    def evened(self) -> "Checked":
        """The same evidence with the scales that give the least det D, by Sinkhorn's iteration.

        Any scales give a bound. The first take states to be fully correlated, which overrates a
        slow state beside a fast one.
        """
        checked = self
        for _ in range(EVENING_STEPS - 1):
            D, scales = checked.bound, checked.scales
            ratios = flat(D / scales**2)
            if not (uneven := ratios.max(axis=1) > UNEVEN * ratios.min(axis=1)).any():
                break
            least = 1e-20 * per_point(ratios.max(axis=1), D) * scales**2
            scales = np.where(per_point(uneven, D), np.sqrt(np.maximum(D, least) / EPS), scales)
            checked = self._scaled(self.linear, self.X, self.residual, scales)
        return replace(checked)  # a copy, since a cycle would keep the arrays alive

    @property
    def bound(self) -> Array:
        """The diagonal of a D with −D ≤ the true residual ≤ D."""
        return RESIDUALS * self.left + ROUNDINGS * self.rounding

    @property
    def _states(self) -> int:
        return max(self.X.shape[-1], 3)

    def rows_within(self, factor: float) -> Mask:
        """Where each state's row of the residual is within `factor` times n EPS of its terms."""
        return flat(self.left - factor * self._states * self.rounding).max(axis=1) <= 0

    @property
    def accepted(self) -> Mask:
        """Where the residual as a whole is near rounding."""
        return finite(self.bound) & (
            flat(self.left).sum(axis=1) <= ACCEPTED * self._states * flat(self.rounding).sum(axis=1)
        )


def refined(
    equations: Equations, checked: Checked, inverse: Inverse, steps: int = REFINEMENTS
) -> Checked:
    """Correct each X by X ← X − L⁻¹F(X), while its residual F(X) is above rounding.

    A Riccati equation gets no further step after a large one, which changes its derivative L.
    """
    going, previous = finite(checked.X), np.full(len(checked.X), np.inf)
    gaining = np.zeros(len(going), bool)
    for _ in range(steps):
        going &= ~checked.rows_within(SETTLED) | gaining
        if not going.any():
            break
        step = inverse.solve(checked.residual, True)
        # A poor inverse is given up once its steps grow.
        going, previous = going & (norms(step) < 2 * previous), norms(step)
        X = np.where(per_point(going, step), checked.X + step, checked.X)
        before, checked = checked.residual, Checked.of(equations.linearized(X), X)
        if equations.quadratic and equations.E is not None:
            # XE cancels for an ill-conditioned E, so the bound on rounding is far too large. Steps
            # go on while they gain a digit and the residual has lost half of its own.
            left = norms(checked.residual)
            gaining = (left < 0.1 * norms(before)) & (left > EPS**0.5 * norms(equations.Q))
        if equations.quadratic:
            going &= norms(step) <= SMALL_STEP * norms(X)
    return checked


def judged(
    equations: Equations,
    checked: Checked,
    chosen: Mask,
    inverse: Inverse,
    method: Callable[[Equations], Inverse] | None,
) -> Verdict:
    """The verdict on the `chosen` points. A batched `method` can make `inverse` anew."""
    X, loop = checked.X, checked.linear.equations
    if equations.discrete:
        chosen = chosen & equations.has_gain(X)

    def left_side(points: Mask) -> tuple[LeftSide, Inverse]:
        own = inverse if method is None or points.all() else method(loop[points])
        return equations[points].left_side, own

    return judge(
        X if chosen.all() else np.where(per_point(chosen, X), X, np.nan),
        checked.evened.bound,
        inverse,
        curvature=partial(equations.curvature, X, loop.A) if equations.quadratic else None,
        left_side=left_side,
        # The dense inverses reach states so slow that they are tiny, yet have no digit.
        strict=method is None,
    )
