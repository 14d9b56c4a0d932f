"""The online kernels: solve and assess a reduced equation at many points at once.

At each of ``N`` points the equation for ``x``, of length ``r``, is::

    Σ t2[j] H[j] x² + Σ t1[j] L[j] x + Σ t0[j] c[j] = 0,

where ``x²`` holds the ``q = r (r + 1) / 2`` distinct `products`. The operators ``c``, ``L`` and
``H`` have shapes ``(n0, r)``, ``(n1, r, r)`` and ``(n2, r, q)``, and their coefficients ``t0``,
``t1`` and ``t2`` have shapes ``(n0, N)``, ``(n1, N)`` and ``(n2, N)``.

A point that fails is all NaN and has a nonzero status. It raises nothing, warns of nothing and
leaves the other points as they would be without it.
"""

import numpy as np
from numpy.typing import NDArray

from opinf_dask.models.kernels import batched, single
from opinf_dask.models.kernels.quadratic import products
from opinf_dask.models.kernels.rules import NOT_CONVERGED, SINGULAR, Array, Solution

__all__ = [
    "NOT_CONVERGED",
    "SINGULAR",
    "feature_norms",
    "nearest",
    "products",
    "relative_distance",
    "solve_linear",
    "solve_quadratic",
]


def solve_linear(c: Array, L: Array, t0: Array, t1: Array) -> Solution:
    """Solve ``Σ t1[j] L[j] x + Σ t0[j] c[j] = 0`` at each point.

    Returns
    -------
    x : (N, r) ndarray
    status : (N,) ndarray of uint8
        `SINGULAR` where the matrix is singular to working precision or a coefficient is not
        finite, and 0 elsewhere.
    """
    backend = single if t0.shape[1] == 1 else batched
    return backend.solve_linear(c, L, t0, t1)


def solve_quadratic(
    c: Array,
    L: Array,
    H: Array,
    t0: Array,
    t1: Array,
    t2: Array,
    start: Array,
    *,
    rtol: float = 1e-14,
    max_steps: int = 50,
) -> Solution:
    """Solve the quadratic equation at each point by a damped Newton iteration.

    Parameters
    ----------
    start : (N, r) ndarray
        The first iterate, which decides the root that is found.
    rtol : float
        The error allowed in ``x``, relative to its norm.
    max_steps : int
        The most Jacobians to factor at one point.

    Returns
    -------
    x : (N, r) ndarray
    status : (N,) ndarray of uint8
        `SINGULAR` where the Jacobian at `start` is singular to working precision or an input is
        not finite, `NOT_CONVERGED` where the iteration reaches no root, and 0 elsewhere.
    """
    backend = single if t0.shape[1] == 1 else batched
    return backend.solve_quadratic(c, L, H, t0, t1, t2, start, rtol, max_steps)


def feature_norms(F: Array, t0: Array, t1: Array, t2: Array, x: Array) -> Array:
    """``‖F f‖`` at each point, for ``f = [t0; t1[0] x; t1[1] x; ...; t2[0] x²; ...]``.

    `F` must be zero below its diagonal. The product is formed before its norm, so a result as
    small as the rounding in ``F f`` is resolved.
    """
    return batched.feature_norms(F, t0, t1, t2, x)


def relative_distance(x: Array, y: Array) -> Array:
    """``‖y - x‖ / ‖y‖`` row by row, with `x` padded by zeros, and 0 where both vanish."""
    return batched.relative_distance(x, y)


def nearest(points: Array, anchors: Array) -> NDArray[np.intp]:
    """For each column of `points`, the index of the closest row of `anchors`.

    The distance is Euclidean. A tie goes to the first anchor, as does a point that is not finite.
    """
    return batched.nearest(points, anchors)
