"""The limits that the NumPy and compiled solvers share."""

from functools import cache

import numpy as np

from opinf_dask.common.arrays import Array

EPS = float(np.finfo(float).eps)
TINY = 1e-290

#: A matrix with a larger condition number, once balanced, is singular.
MAX_CONDITION = 1 / (8 * EPS)
#: Balancing stops when each state's row and column are within this factor of each other.
IMBALANCE = 8.0
BALANCING_STEPS = 40

#: A residual of this many roundings of its terms, for each state, is left as it is. The Schur
#: method leaves more. A larger one is refined.
SETTLED = 0.6
REFINEMENTS = 3
#: A solution whose residual stays above this many goes to the next method.
ACCEPTED = 4.0
#: The error estimate allows for this many times the computed residual, and for every term being
#: rounded once, by half of EPS, in the worst direction.
RESIDUALS, ROUNDINGS = 1.5, 0.5
#: Scales that make the residual's bound this much larger in one state than in another are fitted
#: to the terms, in so many steps. Each halves the excess, in decades.
UNEVEN, EVENING_STEPS = 1e3, 10
#: A Newton step below this relative size leaves the closed loop, and its stability, as it was.
SMALL_STEP = 1e-7
#: Rounding moves a double root, whose closed loop is only marginally stable, by √EPS of its part of
#: X. So a Riccati solution with a larger relative error than the first of these must pass
#: Kantorovich's test: the quadratic term's response to that error is at most the second times it.
#: At a double root it is a quarter or more. The dense solvers decide on those that fail.
DOUBTFUL, SIMPLE = 1e-11, 0.01

#: Squarings in Smith's series. They reach a stability margin of 1e-11, relative to the matrix.
SQUARINGS = 40
#: Steps of doubling. They reach a margin of 1e-7 in the closed loop.
DOUBLINGS = 28
#: The norm of a power of the iteration matrix at which the rest of a series is below rounding.
NEGLIGIBLE = 0.5 * EPS**0.5
#: The same for a correction or an error estimate, which need few digits.
ROUGH = 0.03

#: Above this size the matrices of a group of points leave the cache, and BLAS does as well.
MAX_COMPILED = 128


@cache
def probes(shape: tuple[int, ...]) -> Array:
    """Symmetric matrices with no structure, large enough that one of them shows any direction."""
    noise = np.random.default_rng(0).standard_normal((3, *shape))
    return 4 * (noise + noise.mT)
