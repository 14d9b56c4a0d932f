"""Sums, products and block matrices of matrices in any form.

The result is a plain `Affine` if every operand is one. Otherwise it is evaluated from its operands
at each point, so that a function is still called, and a table is still interpolated, exactly.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import Array, Json, Matrix
from opinf_dask.common.matrices import as_matrix, dense
from opinf_dask.parameters.coefficients import Coefficient
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.rounding import UNIT_ROUNDOFF
from opinf_dask.parameters.sampled.calls import Memo
from opinf_dask.problems.affine import Affine, Terms, hash_matrices
from opinf_dask.problems.implicit import Implicit, take_step


class Composed(Implicit):
    """The result of an `operation` on `operands`.

    The operation is ``["sum"]``, ``["product"]``, a step of one operand, or ``["blocks", shape,
    corners]``, which puts each operand with its first entry at its corner of a zero matrix.
    ``["complex"]`` joins a real and an imaginary part. It is always the last operation, and
    transposing it conjugates too.
    """

    def __init__(self, name: str, operation: Json, operands: Sequence[Affine]) -> None:
        self.name, self.operation, self.operands = name, operation, tuple(operands)

    def _then(self, *step: Json) -> Affine:
        if not is_complex(self):
            return Composed(self.name, list(step), [self])
        if step == ("symmetrized",):  # `embedding.embedded` checks both parts at once
            return self
        real, imag = (getattr(part, step[0])(*step[1:]) for part in self.operands)
        return with_parts(self.name, real, negated(imag) if step == ("transposed",) else imag)

    def combine(self, values: Sequence[Matrix]) -> Matrix:
        """The operation on one matrix, or one dense stack, for each operand."""
        match self.operation:
            case ["sum"]:
                return reduce(operator.add, values)
            case ["product"]:
                return reduce(operator.matmul, values)
            case ["blocks", shape, corners]:
                return _assembled(shape, corners, values)
            case ["complex"]:
                return values[0] + 1j * values[1]
        return take_step(self.operation, values[0])

    @cached_property
    def terms(self) -> Terms:  # type: ignore[override]
        """The operands' terms multiplied out, with one term for each distinct coefficient."""
        found: dict[Coefficient, Matrix] = {}
        for coefficient, matrix in self._expanded():
            found[coefficient] = found[coefficient] + matrix if coefficient in found else matrix
        return tuple((c, as_matrix(matrix, self.name)) for c, matrix in found.items())

    def _expanded(self) -> list[tuple[Coefficient, Matrix]]:
        match self.operation:
            case ["sum"]:
                return [term for operand in self.operands for term in operand.terms]
            case ["blocks", shape, corners]:
                keep_sparse = any(
                    sparse.issparse(m) for part in self.operands for _, m in part.terms
                )
                convert = sparse.csr_array if keep_sparse else dense
                placed = zip(self.operands, corners, strict=True)
                return [
                    (c, _assembled(shape, [corner], [convert(matrix)]))
                    for operand, corner in placed
                    for c, matrix in operand.terms
                ]
        return [
            (reduce(operator.mul, (c for c, _ in chosen)), self.combine([m for _, m in chosen]))
            for chosen in itertools.product(*(operand.terms for operand in self.operands))
        ]

    @property
    def error(self) -> float:  # type: ignore[override]
        """The relative errors of the operands' terms, added up."""
        return math.fsum(operand.error for operand in self.operands)

    @cached_property
    def patterns(self) -> list[Matrix]:
        return [self.combine([reduce(operator.add, m.patterns) for m in self.operands])]

    @property
    def given(self) -> list[Coefficient]:
        return [coefficient for operand in self.operands for coefficient in operand.given]

    def __str__(self) -> str:
        if is_complex(self):
            if any(isinstance(part, Implicit) for part in self.operands):
                return "complex, " + " and ".join(dict.fromkeys(map(str, self.operands)))
            return "complex, coefficients " + ", ".join(dict.fromkeys(map(str, self.given)))
        return "from " + ", ".join(dict.fromkeys(operand.name for operand in self.operands))

    def identity(self) -> Json:
        return [self.operation, [hash_matrices("", {"": operand}) for operand in self.operands]]

    def over(self, parameters: Parameters) -> Affine:
        return Composed(self.name, self.operation, [m.over(parameters) for m in self.operands])

    def at(self, parameters: Parameters, row: Array, memo: Memo | None = None) -> Matrix:
        memo = {} if memo is None else memo
        return self.combine([operand.at(parameters, row, memo) for operand in self.operands])

    def stack(self, parameters: Parameters, table: Array) -> Array:
        with np.errstate(all="ignore"):
            stack = self.combine([operand.stack(parameters, table) for operand in self.operands])
        return dense(stack)

    @np.errstate(all="ignore")
    def rounded_stack(self, parameters: Parameters, table: Array) -> tuple[Array, Array | None]:
        """The operands' errors to first order, and one rounding of each term that is summed."""
        values, bounds = zip(
            *(m.rounded_stack(parameters, table) for m in self.operands), strict=True
        )
        stack, kind = dense(self.combine(values)), self.operation[0]
        if kind not in ("sum", "product") and all(bound is None for bound in bounds):
            return stack, None
        sizes = [abs(value) for value in values]
        errors = [UNIT_ROUNDOFF * s if b is None else b for s, b in zip(sizes, bounds, strict=True)]
        if kind != "product":
            own = UNIT_ROUNDOFF * abs(stack) if kind == "sum" else 0.0
            return stack, abs(dense(self.combine(errors))) + own
        size, bound = sizes[0], errors[0]
        for right, error in zip(sizes[1:], errors[1:], strict=True):
            size, bound = size @ right, bound @ right + size @ (error + UNIT_ROUNDOFF * right)
        return stack, bound


def _assembled(shape: Sequence[int], corners: Json, values: Sequence[Matrix]) -> Matrix:
    """A zero matrix with each value at its corner. It is sparse if any value is."""
    if any(map(sparse.issparse, values)):
        blocks = list(zip(map(sparse.coo_array, values), corners, strict=True))
        rows = np.concatenate([block.row + i for block, (i, _) in blocks])
        columns = np.concatenate([block.col + j for block, (_, j) in blocks])
        entries = np.concatenate([block.data for block, _ in blocks])
        return sparse.csr_array((entries, (rows, columns)), shape=tuple(shape))
    points = np.broadcast_shapes(*(value.shape[:-2] for value in values))
    whole = np.zeros((*points, *shape))
    for value, (i, j) in zip(values, corners, strict=True):
        whole[..., i : i + value.shape[-2], j : j + value.shape[-1]] = value
    return whole


def _composed(name: str, operation: Json, operands: Sequence[Affine]) -> Affine:
    if any(map(is_complex, operands)):
        return with_parts(name, *_complex_parts(name, operation, operands))
    matrix = Composed(name, operation, operands)
    if any(isinstance(operand, Implicit) for operand in operands):
        return matrix
    return Affine(name, matrix.terms, matrix.error)


def _complex_parts(name: str, operation: Json, operands: Sequence[Affine]) -> tuple[Affine, Affine]:
    reals, imags = zip(*map(real_and_imaginary, operands), strict=True)
    if operation != ["product"]:
        return _composed(name, operation, reals), _composed(name, operation, imags)
    a, b = reals[0], imags[0]
    for c, d in zip(reals[1:], imags[1:], strict=True):
        real = added(name, multiplied(name, a, c), negated(multiplied(name, b, d)))
        a, b = real, added(name, multiplied(name, a, d), multiplied(name, b, c))
    return a, b


def with_parts(name: str, real: Affine, imag: Affine) -> Affine:
    """The complex matrix with these parts."""
    return Composed(name, ["complex"], [real, imag])


def is_complex(matrix: Affine) -> bool:
    """Whether it has an imaginary part, even if that is zero."""
    return isinstance(matrix, Composed) and matrix.operation == ["complex"]


def real_and_imaginary(matrix: Affine) -> Sequence[Affine]:
    """The two parts of a matrix that is real or complex."""
    if isinstance(matrix, Composed) and is_complex(matrix):
        return matrix.operands
    return matrix, zero_like(matrix)


def zero_like(matrix: Affine) -> Affine:
    """The zero of that shape, which is sparse if the matrix is."""
    thin = sparse.issparse(matrix.patterns[0])
    return Affine.of(sparse.csr_array(matrix.shape) if thin else np.zeros(matrix.shape), "0")


def added(name: str, *operands: Affine) -> Affine:
    """The sum of matrices of one shape."""
    return _composed(name, ["sum"], operands)


def multiplied(name: str, *operands: Affine) -> Affine:
    """The matrix product."""
    return _composed(name, ["product"], operands)


def negated(matrix: Affine) -> Affine:
    """The negative."""
    return _composed(matrix.name, ["negated"], [matrix])


def blocks(name: str, rows: Sequence[Sequence[Affine | None]]) -> Affine:
    """A block matrix, where None is a zero block. Each row and column needs one other block."""
    columns = zip(*rows, strict=True)
    tops = np.cumsum([0, *(next(filter(None, row)).shape[0] for row in rows)]).tolist()
    lefts = np.cumsum([0, *(next(filter(None, column)).shape[1] for column in columns)]).tolist()
    placed = [
        (block, [tops[i], lefts[j]])
        for i, row in enumerate(rows)
        for j, block in enumerate(row)
        if block is not None
    ]
    operation = ["blocks", [tops[-1], lefts[-1]], [corner for _, corner in placed]]
    return _composed(name, operation, [block for block, _ in placed])
