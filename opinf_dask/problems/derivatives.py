"""The derivatives of a problem's matrices in the parameters, at many points."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.parameters.coefficients import factors_of
from opinf_dask.parameters.derivatives import jacobian_of
from opinf_dask.parameters.differences import Points, difference, with_column
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.composed import Composed
from opinf_dask.problems.implicit import Implicit
from opinf_dask.problems.tabulated import Tabulated


def columns_of(matrices: Iterable[Affine], parameters: Parameters) -> list[int]:
    """The columns of a table on which some matrices depend."""
    factors = factors_of(coefficient for matrix in matrices for coefficient in matrix.given)
    used = {symbol for factor in factors for symbol in factor.symbols}
    return [k for k, symbol in enumerate(parameters.symbols) if symbol in used]


def is_differenced(matrix: Affine) -> bool:
    """Whether `partials` takes differences of it, or of a part of it."""
    if type(matrix) is Composed:
        return any(map(is_differenced, matrix.operands))
    if isinstance(matrix, Implicit):
        return not isinstance(matrix, Tabulated)
    return any(factor.is_function for factor in factors_of(matrix.coefficients))


def partials(matrix: Affine, parameters: Parameters, table: Array) -> dict[int, Array]:
    """The stack ∂M/∂μₖ for each column k of the table that M depends on."""
    columns = columns_of([matrix], parameters)
    if not columns:
        return {}
    if not isinstance(matrix, Implicit):
        slopes = _slopes(matrix, parameters, table)
        return {k: (slopes[k].T @ matrix._flat).reshape(-1, *matrix.shape) for k in columns}
    if type(matrix) is Composed:  # a subclass may have operations that are not linear
        return _composed(matrix, parameters, table, columns)
    if isinstance(matrix, Tabulated):
        values = parameters.columns(table)
        return {k: matrix.lookup.derivative(values, parameters.symbols[k]) for k in columns}
    each, centre = list(parameters.values()), matrix.stack(parameters, table)

    def differenced(k: int) -> Array:
        def stack(values: Array, points: Points) -> Array:
            return matrix.stack(parameters, with_column(table[points], k, values))

        return difference(stack, each[k], table[:, k], centre=centre)

    return {k: differenced(k) for k in columns}


def _slopes(matrix: Affine, parameters: Parameters, table: Array) -> Array:
    return jacobian_of(matrix, matrix.coefficients, parameters)(table)


def _composed(
    matrix: Composed, parameters: Parameters, table: Array, columns: list[int]
) -> dict[int, Array]:
    """A product is linear in each operand, and every other operation in all of them together."""
    slopes = [partials(operand, parameters, table) for operand in matrix.operands]
    if matrix.operation != ["product"]:
        zeros = [np.zeros(operand.shape) for operand in matrix.operands]
        pairs = list(zip(slopes, zeros, strict=True))
        return {k: matrix.combine([own.get(k, zero) for own, zero in pairs]) for k in columns}
    values = [operand.stack(parameters, table) for operand in matrix.operands]
    found: dict[int, Array] = {}
    for i, own in enumerate(slopes):
        for k, slope in own.items():
            found[k] = found.get(k, 0.0) + matrix.combine([*values[:i], slope, *values[i + 1 :]])
    return found


def weighted_partials(matrix: Affine, weight: Array, parameters: Parameters, table: Array) -> Array:
    """⟨weight, ∂M/∂μₖ⟩, of shape (parameters, points). It takes one inner product for each term."""
    flat = weight.reshape(len(table), -1)
    if not isinstance(matrix, Implicit):
        slopes = _slopes(matrix, parameters, table)
        products = matrix._flat @ flat.T
        if len(table) == 1:
            return slopes[..., 0].dot(products)
        return np.einsum("kjp,jp->kp", slopes, products)
    found = np.zeros((len(parameters), len(table)))
    for k, slope in partials(matrix, parameters, table).items():
        found[k] = np.vecdot(flat, slope.reshape(flat.shape))
    return found
