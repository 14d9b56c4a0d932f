"""An equation as a sum of terms that are constant, linear or quadratic in X."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.common.matrices import dense
from opinf_dask.parameters.coefficients import Coefficient

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Term:
    """θ(μ) · weight · (S + Sᵀ), added to equation number `target`, where S is

    ======  =================================================
    degree  S, with X the solution of equation `source`
    ======  =================================================
    0       left · rightᵀ
    1       left · X · rightᵀ
    2       left · X · inner[0] · inner[1]ᵀ · X · rightᵀ
    ======  =================================================

    Methods take `cores`, the modes Xᵢ as an array of shape (modes, equations, n, n). They give one
    result per *feature*: 1, each xᵢ, or each xᵢxⱼ with j ≤ i, when X = Σ xᵢXᵢ.
    """

    degree: int
    coefficient: Coefficient
    left: Matrix
    right: Matrix
    weight: float = 1.0
    inner: tuple[Matrix, ...] = ()
    source: int = 0
    target: int = 0

    def halves(self, cores: Array) -> tuple[Array, Array]:
        """For degree 2, the stacks Pᵢ and Tᵢ with S = Σ xᵢxⱼ PᵢTⱼᵀ."""
        first, second = (
            np.stack([outer @ (inner.T @ Y).T for Y in cores[:, self.source]])
            for outer, inner in zip((self.left, self.right), self.inner, strict=True)
        )
        return first, second

    def project(self, cores: Array) -> Array:
        """The inner products of the modes (rows) with the term's image of each feature."""
        tests, count = cores[:, self.target], len(cores)
        flat = tests.reshape(count, -1)
        if self.degree == 0:
            products = flat @ dense(self.left @ self.right.T).reshape(-1, 1)
        elif self.degree == 1:
            products = np.empty((count, count))
            for start in range(0, count, 8):
                batch = cores[start : start + 8, self.source]
                images = np.stack([(self.right @ (self.left @ Y).T).ravel() for Y in batch])
                products[:, start : start + 8] = flat @ images.T
        else:
            first, second = self.halves(cores)
            wide = np.hstack(list(second))
            first = first.transpose(0, 2, 1).reshape(count, -1)
            pairs = np.stack([first @ (wide.T @ Y).reshape(count, -1).T for Y in tests])
            products = _fold_pairs(pairs.transpose(1, 2, 0)).T
        return 2 * self.weight * products

    def images(self, cores: Array, rows: slice, halves: tuple[Array, Array] | None = None) -> Array:
        """The term's image of each feature: the given rows, from the diagonal block rightward."""
        columns = slice(rows.start, None)
        if self.degree == 2:
            first, second = halves or self.halves(cores)
            # Side by side, one product gives S + Sᵀ for the pairs (i, j) and (j, i) at once.
            near = np.concatenate([first[:, rows], second[:, rows]], axis=2)
            far = np.concatenate([second[:, columns], first[:, columns]], axis=2)
            pairs = np.matmul(near[:, None], far.transpose(0, 2, 1)[None])
            return self.weight * _fold_pairs(pairs)
        sides = [
            (self.left[rows], self.right[columns]),
            (self.right[rows], self.left[columns]),
        ]
        if self.degree == 0:
            return self.weight * sum(dense(near @ far.T) for near, far in sides)[None]  # type: ignore[index]
        images = [sum((far @ (near @ Y).T).T for near, far in sides) for Y in cores[:, self.source]]
        return self.weight * np.stack(images)


def _fold_pairs(pairs: Array) -> Array:
    """From one entry per ordered pair (i, j) to one per product xᵢxⱼ with j ≤ i."""
    i, j = np.tril_indices(len(pairs))
    folded = pairs[i, j] + pairs[j, i]
    folded[i == j] /= 2
    return folded


def feature_count(degree: int, rank: int) -> int:
    """How many features a term of this degree has."""
    return (1, rank, rank * (rank + 1) // 2)[degree]


def identity(n: int) -> Matrix:
    """The identity as a sparse matrix."""
    return sparse.eye_array(n, format="csr")


def unordered_pairs(items: Sequence[T]) -> Iterator[tuple[T, T, float]]:
    """Expand a square: each pair once, with weight 1/2 where an item meets itself."""
    for i, j in itertools.combinations_with_replacement(range(len(items)), 2):
        yield items[i], items[j], 0.5 if i == j else 1.0


def outer_key(term: Term, matrix: Matrix) -> tuple[int, bool]:
    """Equal for two outer factors that are the same block once X is written as U Y Uᵀ."""
    return id(matrix), term.degree > 0


def with_outers(
    terms: Sequence[Term], outers: dict[tuple[int, bool], Matrix], frame: Array | None
) -> list[Term]:
    """The terms as functions of Y, with their outer factors replaced by key."""
    return [
        replace(
            term,
            left=outers[outer_key(term, term.left)],
            right=outers[outer_key(term, term.right)],
            inner=term.inner if frame is None else tuple((m.T @ frame).T for m in term.inner),
        )
        for term in terms
    ]


def restrict(terms: Sequence[Term], frame: Array | None, test: Array | None) -> list[Term]:
    """The terms of Y ↦ Tᵀ F(U Y Uᵀ) T, for frame U and test space T. None is the identity."""
    outers = {}
    for term in terms:
        for matrix in (term.left, term.right):
            if (key := outer_key(term, matrix)) not in outers:
                outer = matrix if test is None else (matrix.T @ test).T
                outers[key] = outer @ frame if term.degree and frame is not None else outer
    return with_outers(terms, outers, frame)
