"""The constant term of an equation, given as Q or as M with Q = MᵀM."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.common.matrices import dense, nonzeros, transposed
from opinf_dask.errors import SolverError
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.implicit import Implicit
from opinf_dask.problems.terms import Term, identity, unordered_pairs
from opinf_dask.solvers.low_rank import symmetric_factor

# No wider factor of Q is sought. A low-rank solver would solve with each column at every step.
_WIDEST = 512


@dataclass(frozen=True, eq=False)
class Symmetric:
    """A symmetric affine matrix: held whole, or if `squared` as MᵀM or as MᵀWM with a `weight`."""

    affine: Affine
    squared: bool
    weight: Affine | None = None

    @classmethod
    def source(cls, matrices: Mapping[str, Affine], suffix: str = "") -> Symmetric:
        """The constant term among a problem's matrices."""
        if f"M{suffix}" in matrices:
            return cls(matrices[f"M{suffix}"], True, matrices.get("W"))
        return cls(matrices[f"Q{suffix}"], False)

    @cached_property
    def factored(self) -> list[tuple[Array, Array]] | None:
        """Each whole term as W diag(signs) Wᵀ, or None if one has too high a rank."""
        return self._factors([matrix for _, matrix in self.affine.terms])

    def _factors(self, matrices: list[Matrix]) -> list[tuple[Array, Array]] | None:
        limit = min(_WIDEST, max(16, self.affine.shape[1] // 4))
        factors = []
        for matrix in matrices:
            if (factor := symmetric_factor(matrix, limit)) is None:
                return None
            factors.append(factor)
        return factors

    @cached_property
    def width(self) -> int | None:
        """The number of columns of `factor`, or None if there is no thin factor."""
        if self.squared:
            return self.affine.shape[0]
        sampled = isinstance(self.affine, Implicit)
        factors = self._factors(self.affine.patterns) if sampled else self.factored
        return None if factors is None else sum(W.shape[1] for W, _ in factors)

    @property
    def semidefinite(self) -> bool:
        """Whether it is known to be positive semidefinite at every point."""
        if self.squared or any(coefficient.powers for coefficient in self.affine.given):
            return self.squared
        # A matrix with no other entries than positive diagonal ones needs no factorization.
        if all(nonzeros(m) == nonzeros(m.diagonal() > 0) for _, m in self.affine.terms):
            return True
        return self.factored is not None and all((s > 0).all() for _, s in self.factored)

    def at(self, parameters: Parameters, row: Array) -> Array:
        """The whole matrix at a point."""
        matrix = self.affine.at(parameters, row)
        if self.weight is not None:
            return dense(matrix).T @ dense(self.weight.at(parameters, row)) @ dense(matrix)
        return dense(matrix.T @ matrix if self.squared else matrix)

    def factor(self, parameters: Parameters, row: Array) -> tuple[Array, Array]:
        """W and signs, with the matrix at a point equal to W diag(signs) Wᵀ."""
        if self.squared:
            W = dense(self.affine.at(parameters, row)).T
            if self.weight is None:
                return W, np.ones(W.shape[1])
            return _diagonalized(W, dense(self.weight.at(parameters, row)))
        if isinstance(self.affine, Implicit):
            if (factors := self._factors([self.affine.at(parameters, row)])) is None:
                raise SolverError(
                    f"{self.affine.name} is not of low rank here. Use solver='dense'."
                )
            return _diagonalized(factors[0][0], np.diag(factors[0][1]))
        assert self.factored is not None
        values = self.affine.values(parameters, row)
        weights = np.concatenate([v * s for v, (_, s) in zip(values, self.factored, strict=True)])
        return _diagonalized(np.hstack([W for W, _ in self.factored]), np.diag(weights))

    def sides(self, thin: bool) -> list[tuple[Matrix, Matrix]]:
        """Each whole term as left · rightᵀ, with few columns if `thin` and the rank allows."""
        if thin and self.factored is not None:
            empty = np.zeros((self.affine.shape[0], 1))
            return [(W * signs, W) if W.size else (empty, empty) for W, signs in self.factored]
        eye = identity(self.affine.shape[0])
        return [(matrix, eye) for _, matrix in self.affine.terms]

    def terms(self, target: int = 0, thin: bool = True) -> Iterator[Term]:
        """The matrix as constant terms of an equation."""
        if self.weight is not None:
            halves = [(c, dense(m).T) for c, m in self.affine.terms]
            for w, inner in self.weight.terms:
                for (a, left), (b, right), weight in unordered_pairs(halves):
                    yield Term(0, a * b * w, left @ dense(inner), right, weight, target=target)
        elif self.squared:
            for (a, left), (b, right), weight in unordered_pairs(
                [(c, transposed(m)) for c, m in self.affine.terms]
            ):
                yield Term(0, a * b, left, right, weight, target=target)
        else:
            for c, (left, right) in zip(self.affine.coefficients, self.sides(thin), strict=True):
                yield Term(0, c, left, right, 0.5, target=target)


def _diagonalized(outer: Array, inner: Array) -> tuple[Array, Array]:
    """outer · inner · outerᵀ as W diag(signs) Wᵀ, since mixed signs often sum to a definite one."""
    basis, triangle = np.linalg.qr(outer)
    sizes, vectors = np.linalg.eigh(triangle @ inner @ triangle.T)
    kept = np.abs(sizes) > 1e-14 * np.abs(sizes).max(initial=0)
    if not kept.any():
        return np.zeros((len(outer), 1)), np.ones(1)
    return basis @ vectors[:, kept] * np.sqrt(np.abs(sizes[kept])), np.sign(sizes[kept])
