"""The reduced equation: its operators, and its coefficients at a set of points."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from opinf_dask.models import gauss_newton, kernels
from opinf_dask.problems.coefficients import evaluate
from opinf_dask.problems.parameters import Parameters
from opinf_dask.problems.structure import Structure
from opinf_dask.problems.terms import feature_count
from opinf_dask.solvers.result import Array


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

    def take(self, points: Any) -> Theta:
        """Some of the points."""
        return Theta(*(values[:, points] for values in self))


@dataclass(frozen=True, eq=False)
class Operators:
    """Σ θ²ⱼ H[j] x² + Σ θ¹ⱼ L[j] x + Σ θ⁰ⱼ c[j] = 0, where x² holds the products xᵢxⱼ with j ≤ i.

    The plain form of Operator Inference has one more L than θ¹, whose coefficient is 1. Operators
    that are `tall` have more rows than x has entries, and x minimizes the left side's norm.
    """

    c: Array
    L: Array
    H: Array
    tall: bool = False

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

    def linear_coefficients(self, theta: Theta) -> Array:
        """The coefficient of each L."""
        if len(self.L) == len(theta.linear):
            return theta.linear
        return np.vstack([theta.linear, np.ones(theta.linear.shape[1])])

    def solve(self, theta: Theta, start: Array | None) -> tuple[Array, Any]:
        """x and a status at each point. A quadratic equation needs Newton's first iterates."""
        linear = self.linear_coefficients(theta)
        if len(self.H):
            assert start is not None
            solve = gauss_newton.minimize if self.tall else kernels.solve_quadratic
            return solve(self.c, self.L, self.H, theta.constant, linear, theta.quadratic, start)
        if not self.tall:
            return kernels.solve_linear(self.c, self.L, theta.constant, linear)
        i, j = np.tril_indices(len(linear))
        constant = (linear[:, None] * theta.constant).reshape(-1, linear.shape[1])
        return kernels.solve_linear(*self._normal_equations, constant, linear[i] * linear[j])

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


def leading_features(counts: tuple[int, ...], rank: int, smaller: int) -> Any:
    """Where the features of a smaller rank lie among [θ⁰; θ¹ⱼ x; θ²ⱼ x²]."""
    chosen, offset = [], 0
    for degree, count in enumerate(counts):
        for _ in range(count):
            chosen.append(offset + np.arange(feature_count(degree, smaller)))
            offset += feature_count(degree, rank)
    return np.concatenate(chosen)
