"""Sparse polynomial regression: least squares on a set of Chebyshev terms that is grown greedily.

Each step adds the neighbouring terms that correlate most with the residual, and the leave-one-out
error decides how many steps are kept (Migliorati, ENUMATH, 2013; Blatman and Sudret, J. Comput.
Phys., 2011). Unlike interpolation it takes any points, so a box that is split hands its points to
its halves.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from opinf_dask.common.arrays import Array, Indices
from opinf_dask.models.polynomial.series import chebyshev_table, factor_rows, products

Term = tuple[int, ...]

# A step adds a quarter more terms, up to one term for two points. The search ends after three
# steps in a row that do not lower the leave-one-out error.
_GROWTH, _TERMS_PER_POINT, _PATIENCE = 0.25, 0.5, 3
# With many functions, this many random combinations of them choose the terms.
_SKETCH = 16


@dataclass(frozen=True, eq=False)
class Regression:
    """Terms of these `degrees`, whose values at the points are QR. A point is a column of y."""

    degrees: Indices
    Q: Array
    R: Array

    def coefficients(self, y: Array) -> Array:
        """The least-squares fit of each row."""
        return np.ascontiguousarray(linalg.solve_triangular(self.R, (y @ self.Q).T).T)

    def leave_one_out(self, y: Array) -> Array:
        """The residual at each point if it were left out: r / (1 − h), for its leverage h."""
        return _leave_one_out(y - y @ self.Q @ self.Q.T, np.vecdot(self.Q, self.Q))


def _leave_one_out(residual: Array, leverage: Array) -> Array:
    return residual / np.maximum(1 - leverage, 1e-12)


def _moved(term: Term, axis: int, step: int) -> Term:
    return (*term[:axis], term[axis] + step, *term[axis + 1 :])


def _neighbours(added: list[Term], chosen: set[Term]) -> set[Term]:
    """The terms just above those added that have, along every axis, a chosen term just below.

    A step is one degree or two, since an even function has no odd terms.
    """
    above = {_moved(t, axis, step) for t in added for axis in range(len(t)) for step in (1, 2)}
    return {
        term
        for term in above - chosen
        if all(
            _moved(term, axis, -1) in chosen or _moved(term, axis, -2) in chosen
            for axis, degree in enumerate(term)
            if degree
        )
    }


def regress(z: Array, y: Array, target: float) -> Regression:
    """Choose terms for the rows of y at the points z, until the RMS error is below `target`."""
    dimension, count = z.shape
    if len(y) > _SKETCH:
        y = np.random.default_rng(0).normal(0, _SKETCH**-0.5, (_SKETCH, len(y))) @ y
    most = max(1, int(_TERMS_PER_POINT * count))
    Q, R = np.empty((most, count)), np.zeros((most, most))  # a term a row, until the end
    terms, candidates, added = list[Term](), set[Term](), [(0,) * dimension]
    residual, leverage, basis = y.copy(), np.zeros(count), np.ones((1, count))
    least, kept, misses = np.inf, 1, 0
    while True:
        old, new = slice(len(terms)), slice(len(terms), len(terms) + len(added))
        for _ in range(2):  # block Gram–Schmidt, which is accurate if it is done twice
            overlap = basis @ Q[old].T
            basis -= overlap @ Q[old]
            R[old, new] += overlap.T
        columns, R[new, new] = linalg.qr(basis.T, mode="economic", check_finite=False)
        Q[new] = columns.T
        terms += added
        residual -= residual @ columns @ Q[new]
        leverage += np.vecdot(columns, columns)
        error = np.linalg.norm(_leave_one_out(residual, leverage)) / count**0.5
        least, kept, misses = (error, len(terms), 0) if error < least else (least, kept, misses + 1)
        if error <= target or misses > _PATIENCE or len(terms) == most:
            return Regression(np.array(terms[:kept]), Q[:kept].T, R[:kept, :kept])
        candidates = (candidates - set(added)) | _neighbours(added, set(terms))
        degrees = np.array(listed := sorted(candidates))
        basis = products(chebyshev_table(z, degrees.max()), factor_rows(degrees))
        scores = np.linalg.norm(residual @ basis.T, axis=0) / np.linalg.norm(basis, axis=1)
        size = min(max(dimension + 1, int(_GROWTH * len(terms))), most - len(terms))
        best = np.argsort(-scores, kind="stable")[:size]
        added, basis = [listed[i] for i in best], basis[best]
