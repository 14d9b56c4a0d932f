"""Inverting a `SylvesterSum` at many points: by elimination if it is small, else by iteration."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from opinf_dask.common.arrays import EPS, Array, Mask
from opinf_dask.solvers import stacks
from opinf_dask.solvers.batched import inverses
from opinf_dask.solvers.batched.balancing import balanced
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.verdict import Inverse
from opinf_dask.solvers.stacks import TINY, diagonals, flat, norms, per_point
from opinf_dask.solvers.sylvester import SylvesterSum, packed_positions

#: Up to this size, elimination on the n(n + 1)/2 unknowns is faster than the iteration.
LARGEST_PACKED = 14
# The iteration keeps two matrices for each of so many directions, and then restarts.
_DIRECTIONS, _RESTARTS = 40, 10
# Its relative residuals. Refinement supplies further digits, and an error estimate needs few.
_FINE, _ROUGH = 1e-9, 1e-5
# The points of a group hold about this many numbers (32 MB) in their operators or directions.
_NUMBERS = 2**22


def group_size(n: int) -> int:
    """At how many points to invert operators on n × n matrices at once."""
    return max(1, _NUMBERS // (4 * n**4 if n <= LARGEST_PACKED else 2 * _DIRECTIONS * n * n))


def work(n: int) -> float:
    """About the operations of a solve with its error, for an operator of a few pairs."""
    unknowns = n * (n + 1) / 2
    # The iteration takes five solves of some twelve steps, each with twenty products.
    return 2 * unknowns**3 + 3e3 * n**2 + 40.0 * n**5 if n <= LARGEST_PACKED else 2500.0 * n**3


def invert(operator: SylvesterSum, loop: Equations) -> Inverse:
    """The inverse of an operator whose main part is the Lyapunov operator of `loop`.

    A sum of Lyapunov operators and of maps X ↦ NᵀXN is resolvent positive. It is then stable if,
    and only if, a definite constant term gives a definite X, and only if its main part is stable.
    """
    positive = all(
        (left is right and weight > 0) or left is loop.E or right is loop.E
        for weight, left, right in operator.pairs
    )
    beside_E = (side for _, *both in operator.pairs for side in both if side is not loop.E)
    sides = [abs(side) for side in beside_E if side is not None]
    eye = np.broadcast_to(np.eye(loop.n), loop.A.shape)
    units = balanced(replace(loop, A=sum(sides, 0 * eye), Q=eye))
    factors = np.sqrt(diagonals(units.solution_unit))[..., None]
    factors = factors / np.sqrt(diagonals(units.residual_unit))[:, None]
    scaled = operator.mapped(lambda matrix: matrix * factors)
    if loop.n <= LARGEST_PACKED:
        solve = _by_elimination(scaled, loop.n)
    else:
        loop = replace(units.equations, A=loop.A * factors)
        solve = partial(_by_iteration, scaled, _preconditioner(main := inverses.smith(loop), loop))
    inverse = inverses.by_inertia(solve, eye.shape, lambda P: diagonals(abs(scaled)(abs(P))))
    unstable = inverse.unstable
    if loop.n <= LARGEST_PACKED:
        unstable = ~inverse.stable  # elimination fails only on a singular operator
    elif positive:
        unstable = unstable | main.unstable | ~(main.stable | inverse.stable)
        if (undecided := ~inverse.stable & ~unstable & main.stable).any():
            unstable |= undecided & _amplifies(scaled, main, eye)
    return Inverse(
        lambda C, rough: units.solution_unit * solve(C / units.residual_unit, rough),
        inverse.stable & ~unstable,
        unstable,
        inverse.stable & positive,
    )


def _amplifies(operator: SylvesterSum, main: Inverse, P: Array) -> Mask:
    """Where a positive operator is so unstable that the power method shows it.

    With the main part L, the map T(P) = P − L⁻¹(operator(P)) keeps P semidefinite. If T(P) ≥ P, its
    spectral radius is at least 1 (Collatz and Wielandt), and the operator is not stable.
    """
    for _ in range(_DIRECTIONS):
        P = P / per_point(norms(P), P)
        growth = main.solve(operator(P), False)
        P = P + growth
    lowest = np.linalg.eigvalsh(np.nan_to_num(growth))[:, 0]
    return (lowest >= -_ROUGH * norms(growth)) & (norms(growth) > _ROUGH)


def _by_elimination(operator: SylvesterSum, n: int) -> Callable[[Array, bool], Array]:
    i, j = np.triu_indices(n)
    inverse = stacks.inverse(operator.packed(n))

    def solve(C: Array, rough: bool) -> Array:
        return stacks.times(inverse.mT, -C[:, i, j])[..., packed_positions(n)]

    return solve


def _preconditioner(main: Inverse, loop: Equations) -> Callable[[Array], Array]:
    """The main part's inverse: by Smith's series, by its modes, or else the identity."""
    others = None if main.definite.all() else inverses.modes(loop)

    def precondition(C: Array) -> Array:
        X = main.solve(C, True)
        for other in () if others is None else (others.solve(C, True), C):
            X = np.where(per_point(stacks.finite(X), X), X, other)
        return X

    return precondition


def _by_iteration(
    operator: SylvesterSum, precondition: Callable[[Array], Array], C: Array, rough: bool
) -> Array:
    """The X with operator(X) + C = 0, or NaN where the iteration stalls.

    This is the generalized conjugate residual method (Eisenstat, Elman and Schultz, SIAM J. Numer.
    Anal., 1983). It has the iterates of GMRES, and runs at all points in step.
    """
    X, residual = np.zeros(C.shape), C
    start = norms(C)
    goal = (_ROUGH if rough else _FINE) * start
    for _ in range(_RESTARTS):
        before, directions = norms(residual), list[tuple[Array, Array]]()
        while len(directions) < _DIRECTIONS and (going := norms(residual) > goal).any():
            step = precondition(residual)
            image = operator(step)
            for earlier, its_image in directions:
                overlap = per_point(np.vecdot(flat(image), flat(its_image)), C)
                step, image = step - overlap * earlier, image - overlap * its_image
            scale = per_point(going / (norms(image) + TINY), C)
            directions.append((step := scale * step, image := scale * image))
            length = per_point(np.vecdot(flat(residual), flat(image)), C)
            X, residual = X - length * step, residual - length * image
        residual = C + operator(X)
        goal = np.maximum(goal, EPS * norms(abs(operator)(abs(X))))
        if not ((norms(residual) > goal) & (norms(residual) < 0.5 * before)).any():
            break
    solved = norms(residual) <= np.minimum(10 * goal, 1e-2 * start)
    return np.where(per_point(solved, X), X, np.nan)
