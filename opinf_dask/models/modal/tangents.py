"""The derivative of a reduced equation's solution in the parameters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array, slices
from opinf_dask.models.kernels.quadratic import hessians
from opinf_dask.models.operators import Operators, Theta
from opinf_dask.parameters.derivatives import jacobian_of
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.linearization import Sensitivity
from opinf_dask.problems.structure import Structure
from opinf_dask.solvers.stacks import divide

# The Jacobians of one pass hold this many numbers (8 MB).
_NUMBERS = 2**20


@dataclass(eq=False)
class ReducedSensitivity(Sensitivity):
    """For the left side f with the Jacobian J, the tangent solves J ∂x + ∂f/∂μ = 0.

    Tall operators minimize ‖f‖, so their equation is Jᵀf = 0, and that is differentiated instead.
    """

    operators: Operators
    structure: Structure
    parameters: Parameters
    table: Array
    theta: Theta
    x: Array

    @property
    def _slopes(self) -> Array:
        return jacobian_of(self.operators, self.structure.coefficients, self.parameters)(self.table)

    def theta_slopes(self) -> Iterator[Theta]:
        """∂θ/∂μₖ for each parameter."""
        ends = np.cumsum([len(self.theta.constant), len(self.theta.linear)])
        return (Theta(*np.split(own, ends)) for own in self._slopes)

    def _tangents(self) -> Array:
        operators, found = self.operators, np.empty((len(self.parameters), *self.x.shape))
        step = max(1, _NUMBERS // (operators.L[0].size * (2 + len(operators.H))))
        slopes = self._slopes
        if len(operators.L) > len(self.theta.linear):  # one more term, whose coefficient is 1
            slopes = np.insert(slopes, len(operators.c) + len(self.theta.linear), 0.0, axis=1)
        for part in slices(len(self.x), step):
            found[:, part] = self._solve(self.theta.take(part), slopes[..., part].T, self.x[part])
        return found

    def _solve(self, theta: Theta, slopes: Array, x: Array) -> Array:
        """`slopes` has the shape (points, terms, parameters)."""
        c, L, D = self.operators.c, self.operators.L, hessians(self.operators.H)
        linear, first = self.operators.linear_coefficients(theta), len(c)
        bends = np.tensordot(x, D, (1, 3))  # the Jacobians of the quadratic terms
        J = np.tensordot(linear.T, L, 1) + np.einsum("jp,pjar->par", theta.quadratic, bends)
        terms = np.concatenate(
            [
                np.broadcast_to(c, (len(x), *c.shape)),
                np.tensordot(x, L, (1, 2)),
                np.einsum("pjar,pr->pja", bends, x) / 2,
            ],
            axis=1,
        )
        right = terms.mT @ slopes
        if self.operators.tall:
            f = np.einsum("jp,pja->pa", np.vstack([theta.constant, linear, theta.quadratic]), terms)
            pulls = [np.tensordot(f, L, (1, 1)), np.einsum("pa,pjar->pjr", f, bends)]
            curvature = np.einsum("jp,pjrs->prs", theta.quadratic, np.tensordot(f, D, (1, 1)))
            right = J.mT @ right + np.concatenate(pulls, axis=1).mT @ slopes[:, first:]
            J = J.mT @ J + curvature
        return -divide(J, right).transpose(2, 0, 1)
