"""All of a problem's matrices at a single point, and their derivatives, in a few array operations.

The matrices that are sums of terms lie end to end in one vector. That is a fixed matrix times the
vector of all their coefficients.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.parameters.coefficients import coefficient_tree, evaluate
from opinf_dask.parameters.derivatives import Jacobian
from opinf_dask.parameters.expressions import compile_trees
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.rounding import CoefficientRounding
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.derivatives import partials, weighted_partials


class Assembly:
    """For `affines` that all depend on the parameters. The caller silences NumPy's warnings."""

    def __init__(self, affines: Mapping[str, Affine], parameters: Parameters) -> None:
        self._parameters, self._symbols = parameters, parameters.symbols
        sums = {name: matrix for name, matrix in affines.items() if type(matrix) is Affine}
        self._others = {name: matrix for name, matrix in affines.items() if name not in sums}
        ends = itertools.accumulate(math.prod(matrix.shape) for matrix in sums.values())
        self._places = [
            (name, slice(end - math.prod(matrix.shape), end), matrix.shape)
            for (name, matrix), end in zip(sums.items(), ends, strict=True)
        ]
        self._rounded = [place for place in self._places if not sums[place[0]]._rounding.exact]
        self._coefficients = [c for matrix in sums.values() for c in matrix.coefficients]
        trees = [tree for c in self._coefficients if (tree := coefficient_tree(c)) is not None]
        self._program = compile_trees(trees) if len(trees) == len(self._coefficients) else None
        more = [matrix._additions for matrix in sums.values() for _ in matrix.terms]
        self._rounding = CoefficientRounding(self._coefficients, np.array(more))
        self._terms = _side_by_side([matrix._flat for matrix in sums.values()])
        self._entries, self._sizes = self._terms.T, abs(self._terms).T

    @property
    def has_only_expressions(self) -> bool:
        """Whether there is no table and no function of the user's."""
        return self._program is not None and not self._others

    def __call__(self, row: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """What `rounded_stacks` gives, as 2-D arrays."""
        columns = dict(zip(self._symbols, row, strict=True))
        if self._program is None:
            values = evaluate(self._coefficients, self._parameters, row)
        else:
            values = np.array(self._program(columns), like=row)
        entries, matrices, rounding = self._entries @ values, {}, {}
        for name, place, shape in self._places:
            matrices[name] = entries[place].reshape(shape)
        if self._rounded:
            bounds = self._sizes @ self._rounding.bounds(values, columns)
            for name, place, shape in self._rounded:
                rounding[name] = bounds[place].reshape(shape)
        for name, matrix in self._others.items():
            stack, bound = matrix.rounded_stack(self._parameters, row[None])
            matrices[name] = stack.reshape(matrix.shape)
            if bound is not None:
                rounding[name] = bound.reshape(matrix.shape)
        return matrices, rounding

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self._coefficients, self._parameters)

    def partials(self, table: Array) -> dict[str, Array]:
        """Each matrix's derivatives at a table's one point, with the parameters on a first axis."""
        changes = self._jacobian(table)[..., 0] @ self._terms
        found = {name: changes[:, place].reshape(-1, *shape) for name, place, shape in self._places}
        for name, matrix in self._others.items():
            found[name] = np.zeros((len(self._symbols), *matrix.shape))
            for k, change in partials(matrix, self._parameters, table).items():
                found[name][k] = change
        return found

    def paired(self, weights: Mapping[str, Array], table: Array) -> Array:
        """The sum of `weighted_partials` over the matrices, at a table's one point."""
        flat = [weights[name].ravel() for name, _, _ in self._places]
        products = self._terms @ np.concatenate([np.empty(0), *flat])
        total = self._jacobian(table)[..., 0] @ products[:, None]
        for name, matrix in self._others.items():
            total += weighted_partials(matrix, weights[name], self._parameters, table)
        return total


def _side_by_side(blocks: list[Matrix]) -> Matrix:
    """The block-diagonal matrix, which is sparse if any block is."""
    if any(map(sparse.issparse, blocks)):
        return sparse.csr_array(sparse.block_diag(list(map(sparse.coo_array, blocks))))
    return scipy.linalg.block_diag(*blocks) if blocks else np.zeros((0, 0))
