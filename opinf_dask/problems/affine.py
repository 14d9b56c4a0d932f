"""Matrices that depend on the parameters as Σ θⱼ(μ) Mⱼ."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.errors import InputError
from opinf_dask.parameters.coefficients import Coefficient, evaluate, factors_of
from opinf_dask.parameters.parameters import Parameters


def as_matrix(given: Any, name: str, *, vector: str = "row") -> Matrix:
    """A finite float64 copy, sparse if `given` is. A 1-D input becomes a row or a column."""
    try:
        matrix = given if sparse.issparse(given) else np.asarray(given)
    except ValueError as error:
        raise InputError(f"{name} is not a matrix: its rows differ in length.") from error
    if matrix.dtype.kind == "c":
        raise InputError(
            f"{name} is complex, and only real equations are supported. "
            "If its imaginary part is zero, pass its .real."
        )
    if matrix.dtype.kind not in "fiub":
        hint = " Read a file with read_matrix." if isinstance(given, str) else ""
        raise InputError(
            f"{name} must be a matrix of numbers or {{coefficient: matrix}}, "
            f"not a {type(given).__name__}.{hint}"
        )
    if matrix.ndim > 2 or 0 in matrix.shape:
        raise InputError(f"{name} must be a non-empty matrix, but has shape {matrix.shape}.")
    if matrix.ndim < 2:
        matrix = matrix.reshape((1, -1) if vector == "row" else (-1, 1))
    if sparse.issparse(matrix):
        # Converted first, since duplicate small integers would wrap around when summed.
        matrix = sparse.csr_array(matrix.astype(np.float64), copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    else:
        matrix = np.array(matrix, dtype=np.float64, order="C")
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        raise InputError(f"{name} contains NaN or infinity. Check how it was assembled or read.")
    return matrix


def dense(matrix: Matrix) -> Array:
    """The matrix as a NumPy array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def transposed(matrix: Matrix) -> Matrix:
    """The transpose, in a form whose rows can be sliced quickly."""
    return sparse.csr_array(matrix.T) if sparse.issparse(matrix) else matrix.T


def nonzeros(matrix: Matrix) -> int:
    """The number of entries that are not zero."""
    return int(matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix))


@dataclass(frozen=True, eq=False)
class Affine:
    """Σ θⱼ(μ) Mⱼ, under the name that messages use for it."""

    name: str
    terms: tuple[tuple[Coefficient, Matrix], ...]

    @classmethod
    def of(cls, given: Any, name: str, known: Sequence[str] = (), *, vector: str = "row") -> Affine:
        """Read ``{coefficient: matrix}``, or one constant matrix."""
        if isinstance(given, Affine):
            return given
        if not isinstance(given, Mapping):
            return cls(name, ((Coefficient(), as_matrix(given, name, vector=vector)),))
        if not given:
            raise InputError(f"{name} has no terms. Give a matrix, or {{coefficient: matrix}}.")
        terms = []
        for i, (key, matrix) in enumerate(given.items()):
            place = f"{name}[{i}]" if callable(key) else f"{name}[{key!r}]"
            terms.append(
                (Coefficient.of(key, place, known), as_matrix(matrix, place, vector=vector))
            )
        if len({matrix.shape for _, matrix in terms}) > 1:
            shapes = ", ".join(f"{str(c)!r}: {matrix.shape}" for c, matrix in terms)
            raise InputError(f"The terms of {name} must have one shape, but have {shapes}.")
        return cls(name, tuple(terms))

    @property
    def shape(self) -> tuple[int, int]:
        """The shape that all terms share."""
        return self.terms[0][1].shape

    @property
    def coefficients(self) -> list[Coefficient]:
        """The θⱼ."""
        return [coefficient for coefficient, _ in self.terms]

    def map(self, function: Callable[[Matrix], Matrix]) -> Affine:
        """Apply a linear function to each term."""
        return Affine(self.name, tuple((c, function(matrix)) for c, matrix in self.terms))

    def require_shape(self, rows: int | None, columns: int | None, reason: str) -> None:
        """Refuse another shape. None stands for any size."""
        if rows not in (None, self.shape[0]) or columns not in (None, self.shape[1]):
            swapped = rows in (None, self.shape[1]) and columns in (None, self.shape[0])
            raise InputError(
                f"{self.name} has shape {self.shape}, but must have shape "
                f"({rows or 'any'}, {columns or 'any'}) {reason}."
                + (" Pass its transpose." if swapped else "")
            )

    def symmetrized(self) -> Affine:
        """Remove asymmetry that rounding explains, single precision included, and refuse more."""
        for coefficient, matrix in self.terms:
            entries = matrix.data if sparse.issparse(matrix) else matrix
            with np.errstate(over="ignore"):
                single = bool(np.all(entries.astype(np.float32) == entries))
            gap, size = abs(matrix - matrix.T).max(), abs(matrix).max()
            if gap > (1e-6 if single else 1e-10) * size:
                raise InputError(
                    f"{self.name} must be symmetric, but its term {str(coefficient)!r} differs "
                    f"from its transpose by {gap / size:.1e} of its largest entry. "
                    f"If its symmetric part is meant, pass ({self.name} + {self.name}.T) / 2."
                )
        return self.map(lambda matrix: as_matrix((matrix + matrix.T) / 2, self.name))

    def check(self, parameters: Parameters) -> None:
        """Refuse an unknown name, or a coefficient that is not finite somewhere in the domain."""
        for factor in factors_of(self.coefficients):
            factor.check(parameters)

    def values(self, parameters: Parameters, row: Array) -> Array:
        """The θⱼ at one point, which must be finite."""
        values = evaluate(self.coefficients, parameters, row)
        for coefficient, value in zip(self.coefficients, values, strict=True):
            if not np.isfinite(value):
                raise InputError(
                    f"The coefficient {str(coefficient)!r} of {self.name} is infinite or undefined "
                    f"at {parameters.label(row)}. Leave that point out."
                )
        return values

    def at(self, parameters: Parameters, row: Array) -> Matrix:
        """The matrix at one point, sparse if every term is."""
        values = self.values(parameters, row)
        scaled = (float(v) * matrix for v, (_, matrix) in zip(values, self.terms, strict=True))
        return sum(scaled, next(scaled))

    @cached_property
    def _flat(self) -> Matrix:
        """The terms, one a row. Sparse only where that saves more than it costs."""
        size = self.shape[0] * self.shape[1]
        if size > 1024 and sum(nonzeros(m) for _, m in self.terms) < size * len(self.terms) / 16:
            rows = [sparse.coo_array(m).reshape(1, size) for _, m in self.terms]
            return sparse.vstack(rows, format="csc")
        return np.array([dense(m).ravel() for _, m in self.terms])

    def stack(self, parameters: Parameters, table: Array) -> Array:
        """The dense matrix at each point, NaN where it is undefined. 2-D if it is constant."""
        if not any(factor.symbols for factor in factors_of(self.coefficients)):
            return dense(self.at(parameters, np.zeros(len(parameters))))
        values = evaluate(self.coefficients, parameters, table)
        with np.errstate(all="ignore"):
            stack = (values.T @ self._flat).reshape(len(table), *self.shape)
        if not np.isfinite(values).all():
            stack[~np.isfinite(values).all(axis=0)] = np.nan
        return stack


def hash_matrices(header: str, matrices: Mapping[str, Affine]) -> str:
    """A hash that ignores the order of terms, and whether a matrix is held dense or sparse."""
    digest = hashlib.sha256(header.encode())
    for name, affine in sorted(matrices.items()):
        for coefficient, matrix in sorted(affine.terms, key=lambda term: str(term[0])):
            digest.update(json.dumps([name, coefficient.to_json(), matrix.shape]).encode())
            rows = sparse.csr_array(matrix).sorted_indices()
            for part, dtype in ((rows.indptr, "<i8"), (rows.indices, "<i8"), (rows.data, "<f8")):
                digest.update(part.astype(dtype).tobytes())
    return digest.hexdigest()
