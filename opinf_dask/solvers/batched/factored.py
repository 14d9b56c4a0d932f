"""A short cut for one larger equation after another, which keeps its inverse for derivatives.

The units and the method are chosen once. As in `small`, it keeps only a solution that is far inside
what `verdict.judge` accepts, and refuses nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.solvers.batched import balancing, doubling, hierarchy, inverses, small
from opinf_dask.solvers.batched.batch import Point
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.rules import (
    LOOSE,
    REFINEMENTS,
    RESIDUALS,
    ROUNDINGS,
    SETTLED,
    SMALL_STEP,
)
from opinf_dask.solvers.batched.updates import Updates
from opinf_dask.solvers.batched.verdict import Inverse, judge
from opinf_dask.solvers.stacks import TINY, dominant

Matrices = Mapping[str, Array]

# The most error in any state, relative to that state. The verdict allows a hundred times as much.
_PLAIN = LOOSE / 100


class Factored:
    """For stable Lyapunov equations and regulators like the `typical` one."""

    def __init__(self, typical: Matrices, discrete: bool) -> None:
        self._discrete = discrete
        rows, columns = (side[0, :, None] for side in balancing.units(self._stacked(typical)))
        factors = {"A": rows * columns.T, "Q": columns * columns.T, "B": rows, "S": columns}
        self._factors = factors | {"E": factors["A"], "R": np.ones(()), "X": rows * rows.T}
        self._typical = self._balanced(typical)
        symmetric = "R" not in typical and hierarchy.is_symmetric(self._stacked(self._typical))[0]
        self._methods: list[hierarchy.Method] = [inverses.smith]
        if symmetric:
            self._methods.insert(0, inverses.symmetric_modes)

    def expect(self, constant: Array, terms: Iterable[Array]) -> None:
        """Put `Updates` first if it suits a continuous Lyapunov equation with a constant E.

        A is its `constant` part plus any sum of the `terms`. That part is the better base, since it
        often has structure, unless it is undamped. Then it is the typical A.
        """
        factors = self._factors["A"]
        bases = map(self._stacked, [self._typical | {"A": factors * constant}, self._typical])
        if updates := Updates.of(bases, (factors * term for term in terms)):
            self._methods.insert(0, updates)

    def _balanced(self, matrices: Matrices) -> dict[str, Array]:
        return {name: self._factors[name] * matrix for name, matrix in matrices.items()}

    def _stacked(self, matrices: Matrices) -> Equations:
        stacks = {name: matrix[None] for name, matrix in matrices.items()}
        return Equations(**stacks, discrete=self._discrete, rounding={})

    def __call__(self, given: Matrices, rounding: Matrices) -> Point | None:
        """The solution for 2-D matrices, or None unless it is plainly right."""
        if not 1e-200 < (constant := np.vdot(given["Q"], given["Q"])) < 1e200:
            return None
        matrices, rounding = self._balanced(given), self._balanced(rounding)
        equations = loop = self._stacked(matrices)
        if not equations.has_regular_mass[0]:
            return None
        if equations.quadratic:
            start = doubling.doubled(equations)
            if not equations.has_gain(start)[0]:
                return None
            loop = equations.linearized(start).equations
        for method in self._methods:
            if not (inverse := method(loop)).stable[0]:
                continue
            first = start if equations.quadratic else inverse.solve(equations.Q, False)
            if (found := self._refined(matrices, rounding, inverse, first[0])) is None:
                continue
            X, residual, bound = found
            curvature = partial(equations.curvature, X[None], loop.A) if "R" in given else None
            error = judge(X[None], bound[None], inverse, curvature=curvature).error
            X, error = X * self._factors["X"], error * self._factors["X"]
            is_plain = (error[0].diagonal() <= _PLAIN * abs(X.diagonal())).all()
            if is_plain and 0 < abs(X).max() < np.inf:
                residual /= self._factors["Q"]
                relative = math.sqrt(np.vdot(residual, residual) / constant)
                return Point(X[None], error, relative, partial(self._linear, inverse))
        return None

    def _refined(
        self, matrices: Matrices, rounding: Matrices, inverse: Inverse, start: Array
    ) -> tuple[Array, Array, Array] | None:
        """X with each state's residual at rounding, that residual, and the `bound` of `judge`."""
        X, discrete = start, self._discrete
        for _ in range(REFINEMENTS + 1):
            K, A, Q = small.linearized(matrices, X, discrete)
            residual = small.left_side(A, Q, matrices.get("E"), X, discrete, -1)
            # The second term is for an indefinite X, whose diagonal can be far below its rows.
            rows = abs(X).max(axis=1)
            squares = np.maximum(abs(X.diagonal()), rows * (rows / (rows.max() + TINY)))
            scales = np.sqrt(squares + TINY)
            left = dominant(residual, scales)
            terms = EPS * dominant(small.terms(matrices, rounding, X, K, discrete), scales)
            if (left <= SETTLED * len(X) * terms).all():
                # A large step would have changed a closed loop, and perhaps its stability.
                moved = K is not None and np.linalg.norm(X - start) > SMALL_STEP * np.linalg.norm(X)
                return None if moved else (X, residual, RESIDUALS * left + ROUNDINGS * terms)
            X = X + inverse.solve(residual[None], True)[0]
        return None

    def _linear(
        self, inverse: Inverse, operator: Matrices, constants: Array, adjoint: bool
    ) -> Array | None:
        """See `Point.linear`."""
        inward, outward = self._factors["Q"], self._factors["X"]
        operator = self._balanced({name: M.reshape(inward.shape) for name, M in operator.items()})
        if adjoint:
            operator = {name: matrix.T for name, matrix in operator.items()}
            inverse, inward, outward = inverse.adjoint(), outward, inward
        found = np.empty(constants.shape)
        for Y, C in zip(found, constants * inward, strict=True):
            start = inverse.solve(C[None], False)[0]
            if (refined := self._refined(operator | {"Q": C}, {}, inverse, start)) is None:
                return None
            np.multiply(refined[0], outward, out=Y)
        return found
