"""Solvers for stacks of small equations, one equation at each of many points.

Each matrix is a stack of shape (points, rows, columns) in any memory order, or 2-D if it is the
same at all points. Each point is balanced, solved and judged by itself. One that fails is NaN and
has a nonzero cause. It raises nothing, and leaves the others as they would be without it.

Large jobs of small matrices run in compiled code if Numba is installed, and the rest in NumPy.
Both hand the points that they cannot solve on to slower and surer methods, the dense solvers last.
`hierarchy` has their order, and `verdict` the one test that each result must pass.
"""

from opinf_dask.solvers.batched.batch import Batch
from opinf_dask.solvers.batched.entries import (
    Rounding,
    solve,
    solve_cores,
    solve_coupled_lyapunov,
    thin_share,
)

__all__ = [
    "Batch",
    "Rounding",
    "solve",
    "solve_cores",
    "solve_coupled_lyapunov",
    "thin_share",
]
