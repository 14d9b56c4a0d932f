"""The derivative of a solution whose residual is swamped by rounding.

The matrices can determine such an X, and its derivative, to many digits. But the linearized
equation in working precision may have none: its constant term is formed from the rounded X, and its
operator from a rounded closed loop. So the tangent is refined as X was, by residuals in twice the
precision.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.solvers.batched.balancing import balanced
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.rules import LOOSE
from opinf_dask.solvers.batched.verdict import refined_wide
from opinf_dask.solvers.batched.wide import Wide
from opinf_dask.solvers.stacks import norms, per_point


def refined(
    equations: Equations, X: Array, changes: Iterable[Equations], solve: Callable[[Array], Array]
) -> Iterator[Array]:
    """How the solutions X move with each change of the matrices. NaN where that does not settle.

    `solve` goes from C to about the Y with L(Y) + C = 0, for the derivative L at X.
    """
    unit = balanced(equations).solution_unit

    def settled(start: Array, residual: Callable[[Wide], Array]) -> Wide:
        found, last = refined_wide(start, lambda Y: solve(residual(Y)), unit)
        return found + per_point(np.where(last <= LOOSE * norms(found.high / unit), 0, np.nan), X)

    solution = settled(X, partial(equations.left_side, seed=None))
    for change in changes:
        residual = partial(equations.slope, solution, change)
        yield settled(solve(residual(Wide.of(0 * X))), residual).high
