"""The online kernels: solve and assess a reduced equation at many points at once.

At each of ``N`` points the equation for ``x``, of length ``r``, is::

    Σ t2[j] H[j] x² + Σ t1[j] L[j] x + Σ t0[j] c[j] = 0,

where ``x²`` holds the ``q = r (r + 1) / 2`` distinct `products`. The operators ``c``, ``L`` and
``H`` have shapes ``(n0, r)``, ``(n1, r, r)`` and ``(n2, r, q)``, and their coefficients ``t0``,
``t1`` and ``t2`` have shapes ``(n0, N)``, ``(n1, N)`` and ``(n2, N)``.

A point that fails is all NaN and has a nonzero status. It raises nothing, warns of nothing and
leaves the other points as they would be without it.

Large jobs run in compiled code if Numba is installed, and the rest in NumPy and LAPACK. The two
agree to rounding. Set the environment variable ``OPINF_DASK_KERNEL`` to ``numpy`` or ``numba`` to
force one.
"""

import numpy as np
from numpy.typing import NDArray

from opinf_dask.common.arrays import Array
from opinf_dask.errors import InputError
from opinf_dask.models.kernels import batched
from opinf_dask.models.kernels.dispatch import select
from opinf_dask.models.kernels.quadratic import products
from opinf_dask.models.kernels.rules import Solution

__all__ = [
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
    (n0, r), n1, N = c.shape, len(L), t0.shape[-1]
    _expect((L.shape, t0.shape, t1.shape), ((n1, r, r), (n0, N), (n1, N)), "L, t0, t1")
    return select(batched.solve_linear, N, 3000 + 100 * r * r, r)(c, L, t0, t1)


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
    orientation: int = 0,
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
    orientation : int
        If 1 or -1, a root counts only where the Jacobian's determinant has this sign.

    Returns
    -------
    x : (N, r) ndarray
    status : (N,) ndarray of uint8
        `SINGULAR` where the Jacobian at `start` is singular to working precision or an input is
        not finite, `NOT_CONVERGED` where the iteration reaches no root, and 0 elsewhere.
    """
    (n0, r), n1, n2, N = c.shape, len(L), len(H), len(start)
    _expect(
        (L.shape, H.shape, t0.shape, t1.shape, t2.shape, start.shape),
        ((n1, r, r), (n2, r, r * (r + 1) // 2), (n0, N), (n1, N), (n2, N), (N, r)),
        "L, H, t0, t1, t2, start",
    )
    solve = select(batched.solve_quadratic, N, 15000 + 500 * r * r, r)
    return solve(c, L, H, t0, t1, t2, start, rtol, max_steps, orientation)


def feature_norms(F: Array, t0: Array, t1: Array, t2: Array, x: Array) -> Array:
    """``‖F f‖`` at each point, for ``f = [t0; t1[0] x; t1[1] x; ...; t2[0] x²; ...]``.

    The product is formed before its norm, so a result as small as the rounding in ``F f`` is
    resolved. Zeros below the diagonal of `F` save work.
    """
    (N, r), n0, n1, n2 = x.shape, len(t0), len(t1), len(t2)
    features = n0 + n1 * r + n2 * r * (r + 1) // 2
    _expect(
        (F.shape, t0.shape, t1.shape, t2.shape),
        ((len(F), features), (n0, N), (n1, N), (n2, N)),
        "F, t0, t1, t2",
    )
    return select(batched.feature_norms, N, 50 * features + F.size / 2)(F, t0, t1, t2, x)


def relative_distance(x: Array, y: Array) -> Array:
    """``‖y - x‖ / ‖y‖`` row by row, with `x` padded by zeros, and 0 where both vanish."""
    N, R = y.shape
    _expect((x.shape,), ((N, min(x.shape[-1], R)),), "x")
    return select(batched.relative_distance, N, 50 * R)(x, y)


def nearest(points: Array, anchors: Array) -> NDArray[np.intp]:
    """For each column of `points`, the index of the closest row of `anchors`.

    The distance is Euclidean. A tie goes to the first anchor, as does a point that is not finite.
    """
    d, N = points.shape
    _expect((anchors.shape,), ((max(len(anchors), 1), d),), "anchors")
    return select(batched.nearest, N, 20 * anchors.size)(points, anchors)


def _expect(shapes: tuple[object, ...], expected: tuple[object, ...], names: str) -> None:
    # Compiled code checks no bounds, so a wrong shape must stop here.
    if shapes != expected:
        raise InputError(f"The shapes of {names} are {shapes}, but must be {expected}.")
