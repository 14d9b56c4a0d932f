"""A second try in balanced units, where an equation as given fails or loses its small entries."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import overload

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import SolverError
from opinf_dask.solvers.balancing import balance
from opinf_dask.solvers.dense.kernels import norm
from opinf_dask.solvers.dense.refinement import LEVEL, RESOLVED, Attempt, relative, rescaled
from opinf_dask.solvers.result import Solved


@dataclass(frozen=True)
class Units:
    """Powers of two for the rows and the columns of a model, as `balance` describes them."""

    left: Array
    right: Array

    @classmethod
    def of(
        cls, A: Array, E: Array | None, Q: Array, inputs: Array | None, discrete: bool
    ) -> "Units | None":
        # A solution that fades along a mesh is graded too, and this spares it the search.
        given = (A, E, Q.diagonal(), inputs)
        if all(_is_level(entries) for entries in given if entries is not None):
            return None
        sides = balance(A, E, np.sqrt(np.abs(Q.diagonal())), inputs, discrete=discrete)
        if sides is None:
            return None
        left, right = (np.exp2(np.round(np.log2(side))) for side in sides)
        return cls(left, 1 / left if E is None else right)

    @overload
    def pencil(self, A: Array) -> Array: ...
    @overload
    def pencil(self, A: None) -> None: ...
    def pencil(self, A: Array | None) -> Array | None:
        return None if A is None else A * np.outer(self.left, self.right)

    def constant(self, Q: Array) -> Array:
        return Q * np.outer(self.right, self.right)

    def restored(self, attempt: Attempt) -> Attempt:
        """An attempt in these units, brought back to the given ones."""
        back = 1 / np.outer(self.right, self.right)
        X = rescaled(attempt.X, np.outer(self.left, self.left))
        residual, reference = attempt.residual * back, attempt.reference * back
        return Attempt(X, residual, reference, attempt.method, attempt.doubt)


@np.errstate(all="ignore")
def solve_in_any_units(
    solve: Callable[[Units | None], Attempt], choose: Callable[[], Units | None]
) -> Solved:
    """Solve as given and, only if that falls short, in the units that `choose` gives."""
    try:
        best = solve(None)
    except SolverError as error:
        if (units := choose()) is None:
            raise
        try:
            best = units.restored(solve(units))
        except SolverError:
            raise error from None
    else:
        if not best.doubt <= RESOLVED and (units := choose()) is not None:
            with suppress(SolverError):
                best = min(best, units.restored(solve(units)), key=lambda attempt: attempt.doubt)
    return Solved(best.X, None, relative(norm(best.residual), norm(best.reference)), best.method)


def _is_level(entries: Array) -> bool:
    sizes = np.abs(entries)
    return bool(sizes.max() <= LEVEL * sizes.min(initial=np.inf, where=sizes > 0))
