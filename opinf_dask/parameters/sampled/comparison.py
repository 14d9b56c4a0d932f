"""Comparing a matrix function with the affine terms that stand for it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import Array, Mask, nonzero
from opinf_dask.parameters.coefficients import Coefficient, Values, evaluate
from opinf_dask.parameters.sampled.calls import MatrixFunction, Memo
from opinf_dask.parameters.sampled.expansion import expansion
from opinf_dask.parameters.sampled.interpolation import EXACT

# The expansion's error is the largest at a hundred samples or so. Other points may have more.
_MARGIN = 10.0
# A call and its comparison, in the operations of which a core does 1e10 a second: 40 µs of Python,
# and some 20 ns to assemble each entry.
_CALL, _ENTRY = 4e5, 200.0


@dataclass(frozen=True, eq=False)
class Comparison:
    """Tests M(μ)V = Σ θⱼ(μ) MⱼV for a random V of two columns, which shows a change of any entry.

    This is Freivalds' test (Probabilistic machines can use less running time, IFIP Congress, 1977).
    Each row may differ by the expansion's relative error times the size of the numbers in its sum.

    Attributes
    ----------
    images, allowances
        By term, MⱼV and the difference that it allows for each unit of θⱼ.
    floor
        The difference that is allowed at every point.
    """

    source: MatrixFunction
    coefficients: list[Coefficient]
    V: Array
    images: Array
    allowances: Array
    floor: Array

    @classmethod
    def of(cls, source: MatrixFunction) -> Comparison:
        """The test for the expansion that training uses. It is made once for each function."""
        if "comparison" in vars(source):
            return vars(source)["comparison"]
        found, rng = expansion(source), np.random.default_rng(0)
        sizes = sparse.csr_array(found.sizes)
        # The columns are equilibrated, so that a change in a small one shows beside a large one.
        rows = sparse.diags_array(1 / nonzero(sizes.max(axis=1).toarray().ravel()))
        columns = nonzero((rows @ sizes).max(axis=0).toarray().ravel())
        V = rng.uniform(1, 2, (len(columns), 2)) * rng.choice([-1, 1], (len(columns), 2))
        V /= columns[:, None]
        allowed = _MARGIN * max(found.error, EXACT) * np.abs(V)
        vars(source)["comparison"] = comparison = cls(
            source,
            [coefficient for coefficient, _ in found.terms],
            V,
            np.array([(matrix @ V).ravel() for _, matrix in found.terms]),
            np.array([(abs(matrix) @ allowed).ravel() for _, matrix in found.terms]),
            (sizes @ allowed).ravel(),
        )
        return comparison

    @property
    def work(self) -> float:
        """About how many operations a point takes."""
        return _CALL + _ENTRY * self.source.first.size

    def differs(self, columns: Values, memo: Memo) -> Mask:
        """At which points the function is not what the terms give, or is undefined."""
        table = self.source.call.table(columns)
        actual = np.full((len(table), len(self.floor)), np.nan)
        with np.errstate(all="ignore"):
            for i, matrix in enumerate(self.source.each(table, memo)):
                if matrix is not None:
                    actual[i] = (matrix @ self.V).ravel()
            theta = evaluate(self.coefficients, self.source.domain, table).T
            allowed = np.abs(theta) @ self.allowances + self.floor
            return ~np.all(np.abs(actual - theta @ self.images) <= allowed, axis=1)
