"""The online solver of a frame model."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from opinf_dask.common.arrays import Array, Indices, nonzero
from opinf_dask.common.status import NOT_CONVERGED, SINGULAR, UNSTABLE
from opinf_dask.models.estimation.secant import Effectivity, Secant
from opinf_dask.models.exact import stack_cost
from opinf_dask.models.frames.equation import COARSE, Equation
from opinf_dask.models.frames.residuals import Residual
from opinf_dask.models.interface import Answers, OnlineSolver
from opinf_dask.models.stability.checks import StabilityCheck
from opinf_dask.outputs.evaluators import lengths
from opinf_dask.parameters.coefficients import evaluate
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.linearization import Sensitivity, sensitivity
from opinf_dask.problems.stacks import constant_term
from opinf_dask.snapshots.encoding import pack

# A step below this is rounding, and then the step from zero stands in for it.
_LEAST_STEP = 1e-13


@dataclass(frozen=True, eq=False)
class FrameAnswers(Answers):
    """x is the core, flattened."""

    source: FrameSolver

    @property
    def cores(self) -> Array:
        """Of shape (points, k, k)."""
        size = self.source.equation.size
        return self.x.reshape(len(self.x), size, size)

    @property
    def leading_block(self) -> Array:
        """x, with zeros for all that lies outside the frame of the coarser solution."""
        size, block = self.source.equation.coarse, np.zeros(self.cores.shape)
        block[:, :size, :size] = self.cores[:, :size, :size]
        return block.reshape(self.x.shape)

    def _sensitivity(self) -> Sensitivity:
        equation = self.source.equation
        return sensitivity(equation.kind, equation.matrices, self.table, self.x)

    def coefficients(self) -> Array:
        """The coordinates in the model's basis."""
        return pack(self.cores)

    def taken(self, points: Indices) -> FrameAnswers:
        """Those at some of the points, which are given in order."""
        if len(points) == len(self.x):
            return self
        part = FrameAnswers(self.table[points], self.x[points], self.status[points], self.source)
        part.memo.get("secant", lambda: Secant(*(values[points] for values in self.secant)))
        return part

    @property
    def secant(self) -> Secant:
        """Solved once for all that need it."""
        return self.memo.get("secant", self._secant)

    @np.errstate(all="ignore")
    def _secant(self) -> Secant:
        equation, Y = self.source.equation, self.cores
        coarse = equation.coarser(self.table, Y)
        step = lengths(Y - coarse) / nonzero(lengths(Y)) + _LEAST_STEP
        if not equation.kind.algebraic:
            # There are no residuals, so the error is taken to fall geometrically with the width.
            ratio = np.minimum(step, 1) ** (1 / COARSE - 1)
            return Secant(coarse.reshape(self.x.shape), step, ratio)
        tested = equation.kind.matrices_at(self.table, self.source.sketch)
        own, other = (equation.kind.left_side(tested, core) for core in (Y, coarse))
        whole = np.linalg.norm(constant_term(tested), axis=(-2, -1)) + lengths(own)
        ratio = lengths(own) / nonzero(lengths(own - other) + _LEAST_STEP * whole)
        return Secant(coarse.reshape(self.x.shape), step, ratio)

    def user_step(self) -> Array:
        """The secant's step in the user's states."""
        if (R := self.source.stretch) is None:
            return self.secant.step
        change = R @ (self.x - self.secant.x).reshape(self.cores.shape) @ R.T
        return lengths(change) / nonzero(lengths(R @ self.cores @ R.T)) + _LEAST_STEP

    def estimate(self) -> Array:
        own = self.source.effectivity
        return own.factor * own.indicator(self.user_step(), self.secant.ratio) + own.floor

    def balanced_estimate(self) -> Array:
        own = self.source.effectivity
        return own.balanced_factor * own.indicator(*self.secant[1:]) + own.floor

    def residual(self) -> Array:
        assert self.source.residual is not None
        return self.source.residual(self.source.equation.kind, self.table, self.cores)


@dataclass(frozen=True, eq=False)
class FrameSolver(OnlineSolver):
    """Nothing in it grows with n, unless the `guard` needs the problem itself.

    Attributes
    ----------
    sketch
        See `residuals.sketched`.
    stretch
        See `Encoding.stretch`.
    guard
        Tells where no Gramian exists, since the frame need not hold the mode that goes unstable.
    """

    domain: Parameters
    equation: Equation
    sketch: dict[str, Affine]
    stretch: Array | None
    effectivity: Effectivity = field(default_factory=Effectivity)
    residual: Residual | None = None
    guard: StabilityCheck | None = None

    @property
    def parameters(self) -> Parameters:
        return self.domain

    @property
    def cost(self) -> int:
        return 2 * stack_cost(self.equation.kind, self.equation.size)

    @property
    def work(self) -> float:
        k, columns = self.sketch["A"].shape
        sketch = 8.0 * k * columns * (k + columns)
        return self.equation.work + sketch + (0.0 if self.guard is None else self.guard.work)

    @property
    def knows_residual(self) -> bool:
        return self.residual is not None

    def answer(self, table: Array) -> FrameAnswers:
        (Y, status), outside = self.equation.solve(table), self.outside(table)
        x = Y.reshape(len(Y), self.equation.size**2)
        # That a projection is unstable or singular says nothing of the system.
        status = np.where(status > 0, NOT_CONVERGED, 0).astype(np.uint8)
        if status.any():
            kind = self.equation.kind
            defined = np.isfinite(evaluate(kind.coefficients, kind.parameters, table)).all(axis=0)
            status[~defined] = SINGULAR
        if self.guard is not None:
            unstable = self.guard.rejects(table, x, status | outside) & (status != SINGULAR)
            x[unstable], status[unstable] = np.nan, UNSTABLE
        return FrameAnswers(table, x, status | outside, self)
