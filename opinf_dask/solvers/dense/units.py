"""A second try in balanced units, where an equation as given fails or loses its small entries."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import overload

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import SolverError
from opinf_dask.solvers.balancing import balance, symmetrizing_factors
from opinf_dask.solvers.dense.kernels import norm
from opinf_dask.solvers.dense.refinement import (
    LEVEL,
    RESOLVED,
    UNCERTAIN,
    Attempt,
    relative,
    require_certain,
    rescaled,
    state_sizes,
)
from opinf_dask.solvers.result import Solved


@dataclass(frozen=True)
class Units:
    """Powers of two for the rows and the columns of a model, as `balance` describes them."""

    left: Array
    right: Array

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
        if attempt.doubt > UNCERTAIN:
            # What is small and uncertain in these units may be large in the given ones.
            sizes = state_sizes(attempt.X)
            noise = 1e-11 * sizes.max() * self.left.max()
            require_certain(relative(noise, float((sizes * self.left).max())))
        X = rescaled(attempt.X, np.outer(self.left, self.left))
        residual, reference = attempt.residual * back, attempt.reference * back
        return Attempt(X, residual, reference, attempt.method, attempt.doubt)


def candidates(
    A: Array, E: Array | None, Q: Array, inputs: Array | None, discrete: bool, failed: bool
) -> Iterator[Units]:
    """Better units for an equation that has `failed` as given, or only lost its small entries."""

    def rounded(left: Array, right: Array) -> Units:
        left, right = (np.exp2(np.round(np.log2(side))) for side in (left, right))
        return Units(left, 1 / left if E is None else right)

    # A solution that fades along a mesh is graded too, and this spares it the search.
    tame = np.abs(A).max() <= 4 * max(np.abs(A.diagonal()).max(), discrete)
    tame = tame and all(_is_level(M) for M in (A, E, Q.diagonal(), inputs) if M is not None)
    outputs = np.sqrt(np.abs(Q.diagonal()))
    if not tame and (sides := balance(A, E, outputs, inputs, discrete=discrete)):
        yield rounded(*sides)
    # Even convection is worth undoing when it has blurred the eigenvalues beyond use.
    if E is None and (failed or _amplifies(A)) and (left := symmetrizing_factors(A)) is not None:
        yield rounded(left, left)


@np.errstate(all="ignore")
def solve_in_any_units(
    solve: Callable[[Units | None], Attempt], choose: Callable[[bool], Iterator[Units]]
) -> Solved:
    """Solve as given and, only if that falls short, in the `candidates` that `choose` gives."""
    best: Attempt | SolverError
    try:
        best = solve(None)
    except SolverError as error:
        best = error.with_traceback(None)
    if isinstance(best, SolverError) or not best.doubt <= RESOLVED:
        for units in choose(isinstance(best, SolverError)):
            with suppress(SolverError):
                attempt = units.restored(solve(units))
                if isinstance(best, SolverError) or attempt.doubt < best.doubt:
                    best = attempt
                    break
    if isinstance(best, SolverError):
        raise best
    return Solved(best.X, None, relative(norm(best.residual), norm(best.reference)), best.method)


def _amplifies(A: Array) -> bool:
    """Whether most states pass on more than they lose, and not by exchanging it as waves do."""
    sizes = np.abs(A)
    return bool(
        np.mean(sizes.sum(axis=0) > 2.002 * sizes.diagonal()) > 0.5 and np.all(A * A.T >= 0)
    )


def _is_level(entries: Array) -> bool:
    sizes = np.abs(entries)
    return bool(sizes.max() <= LEVEL * sizes.min(initial=np.inf, where=sizes > 0))
