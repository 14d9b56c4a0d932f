"""Linear equations that have several constant terms at each point."""

from dataclasses import replace

import numpy as np

from opinf_dask.common.arrays import Array, Mask
from opinf_dask.solvers.batched import entries, inverses
from opinf_dask.solvers.batched.balancing import balanced
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.refinement import Checked, refined
from opinf_dask.solvers.batched.rules import RESOLVED

# Up to this size, the compiled kernel solves anew faster than NumPy applies a known inverse.
_SMALL = 16
# The kernel takes eight points at once, so that it gains nothing on fewer.
_FEW = 8


def solve_repeated(A: Array, E: Array | None, constants: Array, *, discrete: bool) -> Array:
    """The solutions of Lyapunov equations for `constants` of shape (terms, points, n, n).

    Each point's operator is inverted once for all its terms. A solution that this leaves with a
    residual above rounding goes to the general solver, and is NaN if that fails too.
    """
    terms, count, n, _ = constants.shape
    given = {k: np.broadcast_to(m, (count, n, n)) for k, m in (("A", A), ("E", E)) if m is not None}
    found, left = np.zeros(constants.shape), np.asarray(constants.any(axis=(2, 3)))
    if n > _SMALL and (terms > 1 or count < _FEW):
        _by_series(given, constants, discrete, found, left)
    if terms == 1 and left.all():
        return entries.solve(given | {"Q": constants[0]}, discrete=discrete, error=False).X[None]
    if left.any():
        points = np.nonzero(left)[1]
        rest = {name: matrix[points] for name, matrix in given.items()} | {"Q": constants[left]}
        found[left] = entries.solve(rest, discrete=discrete, error=False).X
    return found


def _by_series(
    given: dict[str, Array], constants: Array, discrete: bool, found: Array, left: Mask
) -> None:
    """Fill in what Smith's series solves, with one set of powers, and strike it from `left`."""
    sizes = np.nansum(np.abs(constants), axis=0)
    units = balanced(Equations(given["A"], sizes, given.get("E"), discrete=discrete))
    inverse = inverses.smith(units.equations)
    for X, constant, pending in zip(found, constants, left, strict=True):
        own = replace(units.equations, Q=constant / units.residual_unit)
        start = inverse.solve(own.Q, False)
        checked = Checked.of(own.linearized(start), start)
        if not checked.rows_within(RESOLVED).all():
            checked = refined(own, checked, inverse)
        X[...] = np.where(pending[:, None, None], checked.X * units.solution_unit, 0.0)
        pending &= ~checked.rows_within(RESOLVED)
