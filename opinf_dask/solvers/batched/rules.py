"""The limits that the NumPy and compiled solvers share.

Those that decide a verdict are checked by `python -m workflows.hard_equations`.
"""

from functools import cache

import numpy as np

from opinf_dask.common.arrays import EPS, Array

#: In place of a `Cause`: no method has decided on the point yet.
PENDING = 255

#: With a larger condition number, the rounding of a balanced matrix leaves no digit of its inverse.
MAX_CONDITION = 1 / (8 * EPS)

#: A sum of n terms is wrong by up to n/2 times EPS of their sizes. A residual within about that is
#: left as it is, and a larger one is refined in up to so many steps.
SETTLED, REFINEMENTS = 0.6, 3
#: A solution is accepted if its whole residual is within this many times n EPS of its terms.
ACCEPTED = 4.0
#: It is final if each state's row is within this many, which leaves that state eleven digits.
RESOLVED = 1e4
#: The true residual is taken to be this many times the computed one, plus this many times EPS of
#: each term: half of EPS for the rounding of its matrix, and half for that of the products.
RESIDUALS, ROUNDINGS = 1.5, 1.0
#: Scales that make the residual's bound this much larger in one state than in another are fitted
#: to the terms, in so many steps. Each halves the excess, in decades.
UNEVEN, EVENING_STEPS = 1e3, 10
#: A Newton step below this relative size leaves the closed loop, and its stability, as it was.
SMALL_STEP = 1e-7
#: Up to this relative error, a first-order bound leaves out only as small a share of itself. The
#: second is for quadratic equations, whose bound is often decades above their error.
LOOSE, LOOSE_QUADRATIC = 1e-4, 1e-2
#: An error below this share of the largest entry is not held against a state that is nearly zero.
NOISE_FLOOR = 1e-12
#: Rounding moves a double root, whose closed loop is only marginally stable, by √EPS of its part of
#: X. So a Riccati solution with a larger relative error than the first of these must pass
#: Kantorovich's test: the quadratic term's response to that error is at most the second times it.
#: At a double root it is a quarter or more.
DOUBTFUL, SIMPLE = 1e-11, 0.01

#: Squarings in Smith's series. They reach a stability margin of 1e-11, relative to the matrix.
SQUARINGS = 40
#: Steps of doubling. They reach a margin of 1e-7 in the closed loop.
DOUBLINGS = 28
#: The norm of a power of the iteration matrix at which the rest of a series is below rounding.
NEGLIGIBLE = 0.5 * EPS**0.5
#: The same for a correction or an error estimate, which need three digits.
ROUGH = 0.03
#: Squaring T moves its eigenvalues by about EPS ‖T‖³, so powers that grow beyond this without their
#: trace are no proof of instability.
TRANSIENT = 1e3

#: Above this size the matrices of a group of points leave the cache, and BLAS does as well.
MAX_COMPILED = 128


@cache
def probes(shape: tuple[int, ...]) -> Array:
    """Symmetric matrices with no structure, large enough that one of them shows any direction."""
    noise = np.random.default_rng(0).standard_normal((3, *shape))
    return 4 * (noise + noise.mT)
