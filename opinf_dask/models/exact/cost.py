"""What an exact solve costs, from counts of operations. A core does about 1e10 in a second."""

import math

from opinf_dask.problems.estimate import has_own_solver
from opinf_dask.problems.problem import Problem

# What Python spends on one call of a solver, and of a function that gives a matrix: 200 and 20 µs.
_CALL, _FUNCTION = 2e6, 2e5


def stack_cost(problem: Problem, n: int) -> int:
    """The numbers that one point of `solve_stack` holds at size `n`, with its matrices."""
    varying = sum(not matrix.constant for matrix in problem.matrices.values())
    return n * n * (2 * math.prod(problem.shape[:-2]) + max(varying, 1))


def solve_work(problem: Problem) -> float:
    """The operations of the exact solve at one point of a sweep.

    A user's solver is taken to cost what the built-in one would.
    """
    n, work = problem.n, problem.stack_work(problem.n)
    if problem.layout == "low-rank":
        # Sparse factorizations on a planar mesh, a few dozen of them.
        work = (5e7 + 5e3 * n**1.5) * (4.0 if problem.quadratic else 1.0)
        # A structure's small equation has a few hundred states, and is solved several times.
        work += problem.is_structure * problem.stack_work(min(n, 400))
    functions = sum(any(f.is_function for f, _ in c.powers) for c in problem.coefficients)
    return work + _CALL * has_own_solver(problem) + _FUNCTION * bool(functions)
