"""The reduced equation: its operators, and its coefficients at a set of points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opinf_dask.common.arrays import Array, Flags, Indices, Mask, slices
from opinf_dask.common.status import NOT_CONVERGED
from opinf_dask.models import gauss_newton, kernels
from opinf_dask.models.kernels.quadratic import hessians
from opinf_dask.parameters.coefficients import evaluate
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.structure import Structure
from opinf_dask.problems.terms import feature_count

# What a point typically takes from the nearest snapshot. It only enters the count of operations.
_NEWTON_STEPS = 4


class Theta(NamedTuple):
    """The coefficients by degree, each with a row per coefficient and a column per point."""

    constant: Array
    linear: Array
    quadratic: Array

    @classmethod
    def at(cls, structure: Structure, parameters: Parameters, table: Array) -> Theta:
        """Evaluate at the points of a table, or at one row."""
        values = evaluate(structure.coefficients, parameters, table)
        values = values.reshape(len(values), -1)
        first, second = len(structure.constant), len(values) - len(structure.quadratic)
        return cls(values[:first], values[first:second], values[second:])

    def take(self, points: slice | Indices | Mask) -> Theta:
        """Some of the points."""
        return Theta(*(values[:, points] for values in self))


@dataclass(frozen=True, eq=False)
class Operators:
    """Σ θ²ⱼ H[j] x² + Σ θ¹ⱼ L[j] x + Σ θ⁰ⱼ c[j] = 0, where x² holds the products xᵢxⱼ with j ≤ i.

    The plain form of Operator Inference has one more L than θ¹, whose coefficient is 1. Operators
    that are `tall` have more rows than x has entries, and x minimizes the left side's norm.

    A quadratic equation has many roots. The Jacobian at the stabilizing one is never singular, so
    its determinant keeps one sign over the domain, and the roots next to it have the other. That
    sign is the `orientation`, or 0 if unknown. Tall operators take it from a square `companion`.
    """

    c: Array
    L: Array
    H: Array
    tall: bool = False
    orientation: int = 0
    companion: Operators | None = None

    @classmethod
    def of_features(cls, F: Array, theta: Theta, rank: int) -> Operators:
        """The tall operators whose left side is F [θ⁰; θ¹ⱼ x; θ²ⱼ x²]."""
        widths = [feature_count(degree, rank) for degree in range(3)]
        ends = np.cumsum([len(t) * width for t, width in zip(theta, widths, strict=True)])
        c, L, H = (
            np.ascontiguousarray(block.reshape(len(F), len(t), width).swapaxes(0, 1))
            for block, t, width in zip(np.split(F, ends[:2], axis=1), theta, widths, strict=True)
        )
        return cls(c[:, :, 0].copy(), L, H, tall=True)

    @property
    def rank(self) -> int:
        """The length of x."""
        return self.L.shape[2]

    @property
    def work(self) -> float:
        """About how many floating-point operations a solve takes."""
        r, rows = self.rank, self.L.shape[1]
        terms = len(self.L) * (len(self.L) + 1) // 2 if self.tall else len(self.L)
        if not len(self.H):
            return 2 * terms * r**2 + 2 * r**3 / 3
        step = 2 * rows * r * (len(self.L) + len(self.H) * r) + 2 * r**2 * (rows - 2 * r / 3)
        return _NEWTON_STEPS * step

    def determinant_signs(self, theta: Theta) -> Array:
        """The determinant's sign at each point. Zero unless the operator is square and linear."""
        if len(self.H) or self.tall:
            return np.zeros(theta.linear.shape[1])
        matrices = np.tensordot(self.linear_coefficients(theta).T, self.L, 1)
        return np.asarray(np.linalg.slogdet(np.nan_to_num(matrices))[0])

    def linear_coefficients(self, theta: Theta) -> Array:
        """The coefficient of each L."""
        if len(self.L) == len(theta.linear):
            return theta.linear
        return np.vstack([theta.linear, np.ones(theta.linear.shape[1])])

    def solve(self, theta: Theta, start: Array | None) -> tuple[Array, Flags]:
        """x and a status at each point. A quadratic equation needs Newton's first iterates."""
        linear = self.linear_coefficients(theta)
        if len(self.H):
            assert start is not None
            return self._root(theta, linear, start)
        if not self.tall:
            return kernels.solve_linear(self.c, self.L, theta.constant, linear)
        i, j = np.tril_indices(len(linear))
        constant = (linear[:, None] * theta.constant).reshape(-1, linear.shape[1])
        return kernels.solve_linear(*self._normal_equations, constant, linear[i] * linear[j])

    def _root(self, theta: Theta, linear: Array, start: Array) -> tuple[Array, Flags]:
        equation = self.c, self.L, self.H, theta.constant, linear, theta.quadratic
        if self.tall:
            x, status = gauss_newton.minimize(*equation, start)
        else:
            x, status = kernels.solve_quadratic(*equation, start, orientation=self.orientation)
        if self.companion is not None:
            wrong = self.companion._signs(theta, x) != self.orientation
            x[wrong], status[wrong] = np.nan, NOT_CONVERGED
        # Where Q vanishes zero is a root, and the iterates that approach it are noise.
        if (free := ~theta.constant.any(axis=0)).any():
            x[free & (np.linalg.norm(x, axis=1) <= 1e-14 * np.linalg.norm(start, axis=1))] = 0.0
        return x, status

    @np.errstate(all="ignore")
    def _signs(self, theta: Theta, x: Array) -> Array:
        """The sign of the Jacobian's determinant at each point."""
        slopes = hessians(self.H).transpose(0, 3, 1, 2).reshape(-1, self.rank, self.rank)
        matrices, linear = np.concatenate([self.L, slopes]), self.linear_coefficients(theta)
        signs, step = np.empty(len(x)), max(1, 2**18 // self.rank**2)
        for part in slices(len(x), step):
            weights = np.vstack(
                [linear[:, part], *(t * x[part].T for t in theta.quadratic[:, part])]
            )
            signs[part] = np.linalg.slogdet(np.tensordot(weights.T, matrices, 1))[0]
        return signs

    def oriented(self, theta: Theta, coordinates: Array, galerkin: Operators | None) -> Operators:
        """With the orientation that all these snapshots show, if they agree on one."""
        if not len(self.H):
            return self
        companion = galerkin.leading(self.rank) if self.tall and galerkin is not None else None
        signs = (companion or self)._signs(theta, coordinates[:, : self.rank])
        if not signs.min() == signs.max() != 0:
            return self
        return replace(self, orientation=int(signs[0]), companion=companion)

    @cached_property
    def _normal_equations(self) -> tuple[Array, Array]:
        """The c that goes with each θ¹ᵢθ⁰ⱼ, and the L with each θ¹ᵢθ¹ⱼ for j ≤ i."""
        i, j = np.tril_indices(len(self.L))
        pairs = self.L[i].swapaxes(1, 2) @ self.L[j]
        pairs = (pairs + pairs.swapaxes(1, 2)) * np.where(i == j, 0.5, 1.0)[:, None, None]
        return (self.c @ self.L).reshape(-1, self.rank), pairs

    def leading(self, rank: int) -> Operators:
        """The leading blocks, which for a projection are those of the smaller basis."""
        rows, pairs = slice(None if self.tall else rank), feature_count(2, rank)
        blocks = self.c[:, rows], self.L[:, rows, :rank], self.H[:, rows, :pairs]
        c, L, H = map(np.ascontiguousarray, blocks)
        return Operators(c, L, H, self.tall)

    def projected(self, W: Array) -> Operators:
        """The equation for x along orthonormal directions W. Square rows are projected too."""
        test = np.eye(self.c.shape[1]) if self.tall else W
        H = np.empty((len(self.H), test.shape[1], feature_count(2, W.shape[1])))
        (i, j), (k, l) = np.tril_indices(len(W)), np.tril_indices(W.shape[1])
        for packed, small in zip(self.H, H, strict=True):
            forms = np.zeros((test.shape[1], len(W), len(W)))
            forms[:, i, j] = test.T @ packed
            forms = W.T @ forms @ W
            small[...] = (forms[:, k, l] + forms[:, l, k]) * np.where(k == l, 0.5, 1.0)
        return Operators(self.c @ test, test.T @ self.L @ W, H, self.tall)


def leading_features(counts: tuple[int, ...], rank: int, smaller: int) -> Indices:
    """Where the features of a smaller rank lie among [θ⁰; θ¹ⱼ x; θ²ⱼ x²]."""
    chosen, offset = [], 0
    for degree, count in enumerate(counts):
        for _ in range(count):
            chosen.append(offset + np.arange(feature_count(degree, smaller)))
            offset += feature_count(degree, rank)
    return np.concatenate(chosen)
