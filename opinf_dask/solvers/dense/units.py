"""A second try in balanced units, where an equation as given fails or loses its small entries."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import overload

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import SolverError
from opinf_dask.solvers.balancing import balance
from opinf_dask.solvers.dense.kernels import norm
from opinf_dask.solvers.dense.refinement import RESOLVED, Attempt, relative, rescaled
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


def best_of(tries: Iterable[Callable[[], Attempt | None]], patient: bool = True) -> Attempt:
    """The first attempt that resolves its small entries, or else the one that comes nearest.

    Unless `patient`, any attempt will do. If all fail, the first error is raised.
    """
    best: Attempt | None = None
    errors = []
    for solve in tries:
        try:
            attempt = solve()
        except SolverError as error:
            errors.append(error.with_traceback(None))
            continue
        if attempt is not None and (best is None or attempt.doubt < 0.1 * best.doubt):
            best = attempt
            if best.doubt <= RESOLVED or not patient:
                break
    if best is None:
        raise errors[0]
    return best


@np.errstate(all="ignore")
def solve_in_any_units(
    solve: Callable[[Units | None], Attempt], choose: Callable[[], Units | None]
) -> Solved:
    """Solve as given and, only if that falls short, in the units that `choose` gives."""

    def balanced() -> Attempt | None:
        units = choose()
        return None if units is None else units.restored(solve(units))

    best = best_of([partial(solve, None), balanced])
    return Solved(best.X, None, relative(norm(best.residual), norm(best.reference)), best.method)
