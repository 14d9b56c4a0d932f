"""Matrices that depend on the parameters as Σ θⱼ(μ) Mⱼ."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import Array, Json, Matrix
from opinf_dask.common.matrices import (
    as_matrix,
    dense,
    nonzeros,
    scaled,
    symmetric_part,
    times_identity,
    transposed,
)
from opinf_dask.errors import Cause, InputError
from opinf_dask.parameters.coefficients import (
    Coefficient,
    Factor,
    evaluate,
    factors_of,
    lookups_of,
)
from opinf_dask.parameters.lookup import LookupTable, is_lookup
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.rounding import CoefficientRounding
from opinf_dask.parameters.sampled.calls import Memo
from opinf_dask.problems.tables import as_table, split_table

Terms: TypeAlias = tuple[tuple[Coefficient, Matrix], ...]

# Adding sparse terms one by one takes quadratic time, so more than this go in one product.
_MANY_TERMS = 256


class Affine:
    """Σ θⱼ(μ) Mⱼ, under the name that messages use for it.

    `error` is the relative error of the sum, where it stands for a function that is not affine.
    """

    def __init__(self, name: str, terms: Terms, error: float = 0.0) -> None:
        self.name, self.terms, self.error = name, terms, error

    @classmethod
    def of(
        cls, given: object, name: str, known: Sequence[str] = (), *, vector: str = "row"
    ) -> Affine:
        """Read ``{coefficient: matrix}``, rows with expressions, a DataArray or a constant."""
        if isinstance(given, Affine):
            return given
        if is_lookup(given):
            return Affine(name, lookup_terms(LookupTable.of(given, name)))
        if not isinstance(given, Mapping):
            table = as_table(given, name, vector)
            parts = {"1": given} if table is None else split_table(table, name)
            read = {key: as_matrix(matrix, name, vector=vector) for key, matrix in parts.items()}
            return Affine(name, tuple((Coefficient.of(key, name), m) for key, m in read.items()))
        if not given:
            raise InputError(f"{name} has no terms. Give a matrix, or {{coefficient: matrix}}.")
        terms = []
        for i, (key, part) in enumerate(given.items()):
            place = f"{name}[{i}]" if callable(key) else f"{name}[{key!r}]"
            outer = Coefficient.of(key, place, known)
            terms += [(outer * c, m) for c, m in Affine.of(part, place, known, vector=vector).terms]
        if len({matrix.shape for _, matrix in terms}) > 1:
            shapes = ", ".join(f"{str(c)!r}: {matrix.shape}" for c, matrix in terms)
            raise InputError(f"The terms of {name} must have one shape, but have {shapes}.")
        return Affine(name, tuple(terms))

    @property
    def patterns(self) -> list[Matrix]:
        """Matrices that show the shape and the sparsity, at no cost."""
        return [matrix for _, matrix in self.terms]

    @property
    def shape(self) -> tuple[int, int]:
        """The shape at every point."""
        return self.patterns[0].shape

    @property
    def coefficients(self) -> list[Coefficient]:
        """The θⱼ."""
        return [coefficient for coefficient, _ in self.terms]

    @property
    def given(self) -> list[Coefficient]:
        """The user's θⱼ, or for a function one that stands for it. No terms are sought."""
        return self.coefficients

    @cached_property
    def constant(self) -> bool:
        """Whether no parameter enters."""
        return not any(factor.symbols for factor in factors_of(self.given))

    def __str__(self) -> str:
        return "coefficients " + ", ".join(map(str, self.coefficients))

    def identity(self) -> Json:
        """What identifies a function in hashes and stores. None if the terms do."""
        return None

    def map(self, function: Callable[[Matrix], Matrix]) -> Affine:
        """Apply a linear function to each term. The four below leave a function a function."""
        return Affine(self.name, tuple((c, function(m)) for c, m in self.terms), self.error)

    def transposed(self) -> Affine:
        """The transpose."""
        return self.map(transposed)

    def times_identity(self, size: int) -> Affine:
        """A 1 × 1 matrix as that multiple of the identity."""
        return self.map(lambda number: times_identity(number, size))

    def scaled(self, left: Array | None, right: Array | None) -> Affine:
        """diag(left) · matrix · diag(right), where None is the identity."""
        return self.map(lambda matrix: scaled(matrix, left, right))

    def symmetrized(self) -> Affine:
        """Remove asymmetry that rounding explains, and refuse more."""
        terms = ((c, symmetric_part(m, self.name, f"its term {str(c)!r}")) for c, m in self.terms)
        return Affine(self.name, tuple(terms), self.error)

    def require_shape(self, rows: int | None, columns: int | None, reason: str) -> None:
        """Refuse another shape. None stands for any size."""
        if rows not in (None, self.shape[0]) or columns not in (None, self.shape[1]):
            swapped = rows in (None, self.shape[1]) and columns in (None, self.shape[0])
            raise InputError(
                f"{self.name} has shape {self.shape}, but must have shape "
                f"({rows or 'any'}, {columns or 'any'}) {reason}."
                + (" Pass its transpose." if swapped else "")
            )

    def over(self, parameters: Parameters) -> Affine:
        """This matrix for these ranges, unless it has an unknown name or is infinite in them."""
        for factor in factors_of(self.coefficients):
            factor.check(parameters)
        return self

    def values(self, parameters: Parameters, row: Array) -> Array:
        """The θⱼ at one point, which must be finite."""
        values = evaluate(self.coefficients, parameters, row)
        for coefficient, value in zip(self.coefficients, values, strict=True):
            if not np.isfinite(value):
                if lookups_of([coefficient]):
                    raise Cause.NOT_FINITE.error(f"A table in {self.name} has no value here.")
                raise InputError(
                    f"The coefficient {str(coefficient)!r} of {self.name} is infinite or undefined "
                    f"at {parameters.label(row)}. Leave that point out."
                )
        return values

    def at(self, parameters: Parameters, row: Array, memo: Memo | None = None) -> Matrix:
        """The matrix at one point, sparse if every term is."""
        values = self.values(parameters, row)
        if len(values) > _MANY_TERMS:
            whole = sparse.csr_array(values[None]) @ self._flat
            whole = whole.reshape(self.shape)
            return (
                sparse.csr_array(whole)
                if all(map(sparse.issparse, self.patterns))
                else dense(whole)
            )
        parts = (float(v) * matrix for v, (_, matrix) in zip(values, self.terms, strict=True))
        return sum(parts, next(parts))

    @cached_property
    def _flat(self) -> Matrix:
        """The terms, one a row. Sparse only where that saves more than it costs."""
        size = self.shape[0] * self.shape[1]
        large = size > 1024 and (total := size * len(self.terms)) > 2**16
        if large and sum(nonzeros(m) for _, m in self.terms) < total / 16:
            rows = [sparse.coo_array(m).reshape(1, size) for _, m in self.terms]
            return sparse.vstack(rows, format="csc")
        return np.array([dense(m).ravel() for _, m in self.terms])

    def stack(self, parameters: Parameters, table: Array) -> Array:
        """The dense matrix at each point, NaN where it is undefined. 2-D if it is constant."""
        if self.constant:
            return dense(self.at(parameters, np.zeros(len(parameters))))
        return self._combined(evaluate(self.coefficients, parameters, table), self._flat)

    def rounded_stack(self, parameters: Parameters, table: Array) -> tuple[Array, Array | None]:
        """`stack`, and a bound on each entry's error unless that is a single rounding."""
        if self.constant or self._rounding.exact:
            return self.stack(parameters, table), None
        values = evaluate(self.coefficients, parameters, table)
        bounds = self._rounding.bounds(values, parameters.columns(table))
        return self._combined(values, self._flat), self._combined(bounds, self._flat_sizes)

    @np.errstate(all="ignore")
    def relative_rounding(self, parameters: Parameters, row: Array) -> tuple[float, float]:
        """Bounds on the relative error at one point: in norm, and in the worst nonzero row."""
        if self.constant or not (sizes := _row_sums(self.at(parameters, row))).any():
            return 0.0, 0.0
        bounds = self._rounding.bounds(self.values(parameters, row), parameters.columns(row))
        errors = bounds @ self._term_sizes
        return float(errors.max() / sizes.max()), float((errors / sizes)[sizes > 0].max())

    @cached_property
    def _rounding(self) -> CoefficientRounding:
        return CoefficientRounding(self.coefficients, self._additions)

    @cached_property
    def _additions(self) -> float:
        """The roundings in adding up the terms, which grow as a random walk."""
        most = sum(((matrix != 0) * 1 for _, matrix in self.terms[1:]), (self.patterns[0] != 0) * 1)
        return float(most.max() ** 0.5) if most.max() > 1 else 0.0

    @cached_property
    def _term_sizes(self) -> Array:
        return np.array([_row_sums(matrix) for _, matrix in self.terms])

    @cached_property
    def _flat_sizes(self) -> Matrix:
        return abs(self._flat)

    def _combined(self, values: Array, flat: Matrix) -> Array:
        with np.errstate(all="ignore"):
            stack = (values.T @ flat).reshape(values.shape[1], *self.shape)
        if not np.isfinite(values).all():
            stack[~np.isfinite(values).all(axis=0)] = np.nan
        return stack


def _row_sums(matrix: Matrix) -> Array:
    return np.asarray(abs(matrix).sum(axis=1)).ravel()


def lookup_terms(lookup: LookupTable) -> Terms:
    """A table as terms, whose coefficients are some of its entries."""
    constant, places, modes = lookup.skeleton
    entries = [Coefficient(((Factor.entry(lookup, place), 1),)) for place in places.tolist()]
    if not entries:  # it must still be undefined outside its grid
        return ((Coefficient(((Factor.entry(lookup), 1),)), constant),)
    varying = tuple(zip(entries, modes, strict=True))
    return ((Coefficient(), constant), *varying) if constant.any() else varying


def lookup_factors(matrices: Iterable[Affine]) -> dict[str, Factor]:
    """What `Coefficient.from_json` needs of the tables in some matrices."""
    lookups = lookups_of(coefficient for matrix in matrices for coefficient in matrix.given)
    return {label: Factor.entry(lookup) for label, lookup in lookups.items()}


def hash_matrices(header: str, matrices: Mapping[str, Affine]) -> str:
    """A hash that ignores the order of terms, and whether a matrix is held dense or sparse."""
    digest = hashlib.sha256(header.encode())
    for name, affine in sorted(matrices.items()):
        if (identity := affine.identity()) is not None:
            digest.update(json.dumps([name, identity]).encode())
            continue
        for coefficient, matrix in sorted(affine.terms, key=lambda term: str(term[0])):
            digest.update(json.dumps([name, coefficient.to_json(), matrix.shape]).encode())
            rows = sparse.csr_array(matrix).sorted_indices()
            for part, dtype in ((rows.indptr, "<i8"), (rows.indices, "<i8"), (rows.data, "<f8")):
                digest.update(part.astype(dtype).tobytes())
    return digest.hexdigest()
