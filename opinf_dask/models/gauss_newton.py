"""Least squares for a quadratic equation with more rows than unknowns, at many points."""

import numpy as np

from opinf_dask.common.arrays import Array, Flags
from opinf_dask.common.status import NOT_CONVERGED
from opinf_dask.models.kernels.quadratic import hessians
from opinf_dask.solvers.stacks import divide

# The Jacobians of a batch stay in the cache.
_BATCH_ENTRIES = 200_000
# Ten times what a point typically takes from the nearest snapshot.
_MOST_STEPS = 40


@np.errstate(all="ignore")
def minimize(
    c: Array, L: Array, H: Array, t0: Array, t1: Array, t2: Array, start: Array
) -> tuple[Array, Flags]:
    """The x that minimize ‖Σ t2[j] H[j] x² + Σ t1[j] L[j] x + Σ t0[j] c[j]‖, and their status.

    The arguments are those of `kernels.solve_quadratic`, with taller operators. Each step is
    that of Gauss and Newton, JᵀJ d = Jᵀf, cut to half the norm of x.
    """
    (rows, rank), x = L.shape[1:], np.array(start, dtype=float)
    halves = np.array([hessians(0.5 * h).reshape(rows * rank, rank).T for h in H])
    operators = np.vstack([L.reshape(len(L), -1), halves.reshape(-1, rows * rank)])
    done, step = np.zeros(len(x), dtype=bool), max(1, _BATCH_ENTRIES // (rows * rank))
    for first in range(0, len(x), step):
        active = np.arange(first, min(first + step, len(x)))
        before = np.full(len(active), np.inf)
        for _ in range(_MOST_STEPS):
            y = x[active]
            slope = (t2.T[active, :, None] * y[:, None]).reshape(len(y), -1) @ operators[len(L) :]
            secant = (t1.T[active] @ operators[: len(L)] + slope).reshape(-1, rows, rank)
            f = (t0.T[active] @ c)[:, :, None] + secant @ y[:, :, None]
            J = secant + slope.reshape(secant.shape)
            d = divide(J.swapaxes(1, 2) @ J, J.swapaxes(1, 2) @ f)[:, :, 0]
            size = np.linalg.norm(d, axis=1) / (np.linalg.norm(y, axis=1) + 1e-300)
            x[active] = y - d * np.where(y.any(axis=1), np.minimum(1, 0.5 / size), 1)[:, None]
            # Steps shrink only down to the rounding of the normal equations.
            done[active] = (size < 1e-12) | ((size < 1e-8) & (size > before / 2))
            going = ~done[active] & np.isfinite(d).all(axis=1)
            active, before = active[going], size[going]
            if not len(active):
                break
    x[~done] = np.nan
    return x, np.where(done, 0, NOT_CONVERGED).astype(np.uint8)
