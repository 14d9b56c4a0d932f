"""The direct feedthrough that a descriptor system's algebraic states give from input to output."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.common.matrices import dense
from opinf_dask.errors import warn
from opinf_dask.outputs.span import Span
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.composed import added, multiplied
from opinf_dask.problems.descriptor import CANCELLED
from opinf_dask.solvers.balancing import equilibration

# Each state counts as at least this share of the largest. Times `CANCELLED`, that allows the solve
# for the algebraic states a few hundred rounding errors.
_SPREAD = 0.01


@dataclass(frozen=True, eq=False)
class Feedthrough:
    """F, with a row for each sensor. White noise of the covariance W adds diag(FWFᵀ) to theirs.

    In continuous time that is infinite, unless F is zero to the share `tolerance` of `size`.
    """

    parameters: Parameters
    F: Affine
    size: Array
    W: Affine | None
    tolerance: float
    discrete: bool

    @classmethod
    def of(cls, span: Span, sensors: Affine, D: Affine | None) -> Feedthrough | None:
        """That of these sensors, with the system's own `D`. None if no state reacts at once."""
        problem = span.subject.problem
        if problem is None or problem.instantaneous is None:
            return None
        left, right = span.pinned(sensors), span.pinned(problem.instantaneous).transposed()
        if span.modes is not None or span.encoding.frame is not None:
            # A model must not solve the algebraic equations at each point.
            left, right = (Affine(m.name, m.terms, m.error) for m in (left, right))
        F = multiplied("D", left, right)
        C, N, E = (
            m.at(span.parameters, span.table[0]) for m in (left, right, problem.matrices["E"])
        )
        # A solve leaves errors in every state, of one size in the units in which E is equilibrated.
        units = equilibration(E)[0][:, None]
        size = abs(C) @ (np.abs(dense(N)) + _SPREAD * units * np.abs(dense(N) / units).max(axis=0))
        if D is not None:
            rows, columns = F.shape if span.subject.is_covariance else F.shape[::-1]
            D.require_shape(rows, columns, "for the system")
            F = added("D", F, D if span.subject.is_covariance else D.transposed())
        tolerance = CANCELLED + (10 * F.error if type(F) is Affine else 0.0)
        W = problem.matrices.get("W")
        found = cls(span.parameters, F, size, W, tolerance, problem.discrete)
        if np.isnan(found.variances(span.table)).any():
            warn(
                "The inputs reach the outputs at once, through the algebraic states. That "
                "feedthrough makes the H2 norm and the RMS value infinite, so they are NaN and "
                "flagged. Filter the inputs, or read states that they do not reach at once."
            )
        return found

    def variances(self, table: Array) -> Array:
        """By point and sensor. NaN stands for infinity."""
        F = self.F.stack(self.parameters, table)
        F = np.where(np.abs(F) <= self.tolerance * self.size, 0, F)
        squares = np.sum(
            F * (F if self.W is None else F @ self.W.stack(self.parameters, table)), -1
        )
        squares = np.broadcast_to(squares, (len(table), self.F.shape[0]))
        return squares if self.discrete else np.where(squares == 0, 0, np.nan)
