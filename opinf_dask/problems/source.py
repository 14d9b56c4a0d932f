"""The constant term of an equation, given as Q or as M with Q = MᵀM."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.errors import InputError
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine, dense, transposed
from opinf_dask.problems.terms import Term, identity, unordered_pairs

_WIDEST = 512


@dataclass(frozen=True, eq=False)
class Symmetric:
    """A symmetric affine matrix, held whole, or as M for MᵀM if `squared`."""

    affine: Affine
    squared: bool

    @classmethod
    def source(cls, M: Any, Q: Any, n: int, known: Sequence[str], suffix: str = "") -> Symmetric:
        """Read the keywords M and Q, of which exactly one must be given."""
        if (M is None) == (Q is None):
            raise InputError("Give the constant term either as Q, or as M with Q = MᵀM.")
        if M is not None:
            affine = Affine.of(M, f"M{suffix}", known)
            affine.require_shape(None, n, f"so that MᵀM is {n} × {n} like A")
            return cls(affine, squared=True)
        return cls.whole(Affine.of(Q, f"Q{suffix}", known), n)

    @classmethod
    def whole(cls, affine: Affine, n: int) -> Symmetric:
        """Check a matrix that is given whole."""
        affine.require_shape(n, n, "like A")
        return cls(affine.symmetrized(), squared=False)

    @cached_property
    def factored(self) -> list[tuple[Array, Array]] | None:
        """Each whole term as W diag(signs) Wᵀ, or None if one has too high a rank."""
        from opinf_dask.solvers.low_rank import symmetric_factor

        limit = min(_WIDEST, max(16, self.affine.shape[1] // 4))
        factors = []
        for _, matrix in self.affine.terms:
            if (factor := symmetric_factor(matrix, limit)) is None:
                return None
            factors.append(factor)
        return factors

    @property
    def width(self) -> int | None:
        """The number of columns of `factor`, or None if there is no thin factor."""
        if self.squared:
            return self.affine.shape[0]
        return None if self.factored is None else sum(W.shape[1] for W, _ in self.factored)

    def at(self, parameters: Parameters, row: Array) -> Array:
        """The whole matrix at a point."""
        matrix = self.affine.at(parameters, row)
        return dense(matrix.T @ matrix if self.squared else matrix)

    def factor(self, parameters: Parameters, row: Array) -> tuple[Array, Array]:
        """W and signs, with the matrix at a point equal to W diag(signs) Wᵀ."""
        if self.squared:
            W = dense(self.affine.at(parameters, row)).T
            return W, np.ones(W.shape[1])
        assert self.factored is not None
        values = self.affine.values(parameters, row)
        weights = np.concatenate([v * s for v, (_, s) in zip(values, self.factored, strict=True)])
        # Diagonalised, since terms of mixed sign often sum to a semidefinite matrix.
        basis, triangle = np.linalg.qr(np.hstack([W for W, _ in self.factored]))
        sizes, vectors = np.linalg.eigh((triangle * weights) @ triangle.T)
        kept = np.abs(sizes) > 1e-14 * np.abs(sizes).max(initial=0)
        if not kept.any():
            return np.zeros((self.affine.shape[0], 1)), np.ones(1)
        return basis @ vectors[:, kept] * np.sqrt(np.abs(sizes[kept])), np.sign(sizes[kept])

    def sides(self, thin: bool) -> list[tuple[Matrix, Matrix]]:
        """Each whole term as left · rightᵀ, with few columns if `thin` and the rank allows."""
        if thin and self.factored is not None:
            empty = np.zeros((self.affine.shape[0], 1))
            return [(W * signs, W) if W.size else (empty, empty) for W, signs in self.factored]
        eye = identity(self.affine.shape[0])
        return [(matrix, eye) for _, matrix in self.affine.terms]

    def terms(self, target: int = 0, thin: bool = True) -> Iterator[Term]:
        """The matrix as constant terms of an equation."""
        if self.squared:
            for (a, left), (b, right), weight in unordered_pairs(self.affine.map(transposed).terms):
                yield Term(0, a * b, left, right, weight, target=target)
        else:
            for c, (left, right) in zip(self.affine.coefficients, self.sides(thin), strict=True):
                yield Term(0, c, left, right, 0.5, target=target)
