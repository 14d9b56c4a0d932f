"""The reduced equation: its operators, and its coefficients at a set of points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from opinf_dask.models import kernels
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

    The plain form of Operator Inference has one more L than θ¹, whose coefficient is 1.
    """

    c: Array
    L: Array
    H: Array

    @property
    def rank(self) -> int:
        """The length of x."""
        return self.c.shape[1]

    def linear_coefficients(self, theta: Theta) -> Array:
        """The coefficient of each L."""
        if len(self.L) == len(theta.linear):
            return theta.linear
        return np.vstack([theta.linear, np.ones(theta.linear.shape[1])])

    def solve(self, theta: Theta, start: Array | None) -> tuple[Array, Any]:
        """x and a status at each point. A quadratic equation needs Newton's first iterates."""
        linear = self.linear_coefficients(theta)
        if start is None or not len(self.H):
            return kernels.solve_linear(self.c, self.L, theta.constant, linear)
        return kernels.solve_quadratic(
            self.c, self.L, self.H, theta.constant, linear, theta.quadratic, start
        )

    def leading(self, rank: int) -> Operators:
        """The leading blocks, which for a Galerkin projection are those of the smaller basis."""
        pairs = feature_count(2, rank)
        blocks = self.c[:, :rank], self.L[:, :rank, :rank], self.H[:, :rank, :pairs]
        return Operators(*map(np.ascontiguousarray, blocks))

    def projected(self, W: Array) -> Operators:
        """The Galerkin projection on orthonormal directions W."""
        H = np.empty((len(self.H), W.shape[1], feature_count(2, W.shape[1])))
        (i, j), (k, l) = np.tril_indices(len(W)), np.tril_indices(W.shape[1])
        for packed, small in zip(self.H, H, strict=True):
            forms = np.zeros((W.shape[1], len(W), len(W)))
            forms[:, i, j] = W.T @ packed
            forms = W.T @ forms @ W
            small[...] = (forms[:, k, l] + forms[:, l, k]) * np.where(k == l, 0.5, 1.0)
        return Operators(self.c @ W, W.T @ self.L @ W, H)


def leading_features(counts: tuple[int, ...], rank: int, smaller: int) -> Any:
    """Where the features of a smaller rank lie among [θ⁰; θ¹ⱼ x; θ²ⱼ x²]."""
    chosen, offset = [], 0
    for degree, count in enumerate(counts):
        for _ in range(count):
            chosen.append(offset + np.arange(feature_count(degree, smaller)))
            offset += feature_count(degree, rank)
    return np.concatenate(chosen)
