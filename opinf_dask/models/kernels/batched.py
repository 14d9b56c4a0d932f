"""The kernels in NumPy and batched LAPACK, a bounded block of points at a time."""

import numpy as np
from numpy.typing import NDArray

from opinf_dask.common.arrays import EPS, Array, slices
from opinf_dask.common.status import NOT_CONVERGED, SINGULAR
from opinf_dask.models.kernels.quadratic import hessians, products
from opinf_dask.models.kernels.rules import MAX_CONDITION, SAFETY, Solution, probe
from opinf_dask.solvers.stacks import divide, norms

# Entries in the largest temporary array: 2 MB stays in cache.
WORKSPACE = 2**18


@np.errstate(all="ignore")
def solve_linear(c: Array, L: Array, t0: Array, t1: Array) -> Solution:
    """Assemble and solve each point's system by LU with partial pivoting."""
    count, rank = t0.shape[1], c.shape[1]
    x, status = np.empty((count, rank)), np.zeros(count, np.uint8)
    scale = norms(L) @ np.abs(t1)
    for block in _blocks(count, rank * rank):
        b = t0[:, block].T @ c
        x[block], regular = _checked_solve(_combine(L, t1[:, block]), -b, scale[block])
        # The right-hand side serves as a second probe.
        size = norms(x[block])
        regular &= (scale[block] * size <= MAX_CONDITION * norms(b)) & (size < np.inf)
        if not regular.all():
            x[block][~regular], status[block][~regular] = np.nan, SINGULAR
    return x, status


@np.errstate(all="ignore")
def solve_quadratic(
    c: Array,
    L: Array,
    H: Array,
    t0: Array,
    t1: Array,
    t2: Array,
    start: Array,
    rtol: float,
    max_steps: int,
    orientation: int,
) -> Solution:
    """Iterate on each block of points, dropping them as they finish."""
    count, rank = start.shape
    roots, status = np.full((count, rank), np.nan), np.full(count, NOT_CONVERGED, np.uint8)
    D = hessians(H).transpose(0, 3, 1, 2).reshape(-1, rank, rank)
    packed = H.transpose(0, 2, 1).reshape(-1, rank)
    scales = np.array([norms(c) @ np.abs(t0), norms(L) @ np.abs(t1), norms(H) @ np.abs(t2)])
    for block in _blocks(count, max(rank * rank, len(packed))):
        points = np.arange(block.start, block.stop)
        b, A = t0[:, block].T @ c, _combine(L, t1[:, block])
        x, t, scale = start[block], t2[:, block].T, scales[:, block]
        size = norms(x)
        for step in range(max_steps):
            slope = _combine(D, _weighted(t, x).T)
            J = A + slope
            f = b + ((A + 0.5 * slope) @ x[:, :, None])[:, :, 0]
            d, regular = _checked_solve(J, -f, scale[1] + scale[2] * size)
            e = -divide(J, (_weighted(t, products(d)) @ packed)[:, :, None])[:, :, 0]
            d_norm, e_norm = norms(d), norms(e)
            regular &= d_norm + e_norm < np.inf
            if step == 0:
                status[points[~regular]] = SINGULAR

            settled = norms(f) <= EPS * (scale[0] + (scale[1] + scale[2] * size) * size)
            full = 2 * e_norm <= d_norm
            damping = np.where(settled, 0.0, 0.5 * d_norm / e_norm)
            x = x + np.where(full[:, None], d + e, damping[:, None] * d)
            size = norms(x)
            error = e_norm * np.fmin(1.0, SAFETY * np.fmax(e_norm / d_norm, d_norm / size))
            done = regular & (settled | (full & (error <= rtol * size)))

            going = regular & ~done
            if not going.all():
                if orientation:
                    done[done] = np.linalg.slogdet(J[done])[0] == orientation
                roots[points[done]], status[points[done]] = x[done], 0
                if not going.any():
                    break
                points, b, A, x, t, size = (v[going] for v in (points, b, A, x, t, size))
                scale = scale[:, going]
    return roots, status


@np.errstate(all="ignore")
def feature_norms(F: Array, t0: Array, t1: Array, t2: Array, x: Array) -> Array:
    """Form the features of a block of points and apply `F` in one matrix product."""
    found = np.empty(len(x))
    for block in _blocks(len(x), F.shape[1]):
        parts = [t0[:, block].T, _weighted(t1[:, block].T, x[block])]
        if len(t2):
            parts.append(_weighted(t2[:, block].T, products(x[block])))
        found[block] = norms(np.concatenate(parts, axis=1) @ F.T)
    return found


@np.errstate(all="ignore")
def relative_distance(x: Array, y: Array) -> Array:
    """Subtract the padded `x` from `y`, and compare lengths."""
    difference = y.copy()
    difference[:, : x.shape[1]] -= x
    distance = norms(difference)
    return np.divide(distance, norms(y), out=distance, where=distance != 0)


@np.errstate(all="ignore")
def nearest(points: Array, anchors: Array) -> NDArray[np.intp]:
    """Compare every point with every anchor."""
    index = np.empty(points.shape[1], np.intp)
    for block in _blocks(len(index), anchors.size):
        offsets = points[:, block, None] - anchors.T[:, None, :]
        index[block] = np.einsum("dnk,dnk->nk", offsets, offsets).argmin(axis=1)
    return index


def _blocks(count: int, entries_per_point: int) -> list[slice]:
    return slices(count, max(WORKSPACE // max(entries_per_point, 1), 16))


def _combine(matrices: Array, weights: Array) -> Array:
    """``Σ weights[j, n] matrices[j]`` for each point ``n``."""
    terms, rank, _ = matrices.shape
    return (weights.T @ matrices.reshape(terms, rank * rank)).reshape(-1, rank, rank)


def _weighted(t: Array, v: Array) -> Array:
    """The row ``[t[n, 0] v[n], t[n, 1] v[n], ...]`` for each point ``n``."""
    return (t[:, :, None] * v[:, None, :]).reshape(len(v), -1)


def _checked_solve(A: Array, b: Array, scale: Array) -> tuple[Array, NDArray[np.bool_]]:
    """``A⁻¹ b`` for each point, and whether ``A`` is regular next to terms of size `scale`."""
    B = np.empty((*b.shape, 2))
    B[:, :, 0], B[:, :, 1] = b, probe(b.shape[1])
    X = divide(A, B)
    return X[:, :, 0], scale * norms(X[:, :, 1]) < MAX_CONDITION
