"""Lyapunov equations that are the real embedding of a complex one.

The complex equation is singular where λᵢ + λ̄ⱼ = 0, or λᵢλ̄ⱼ = 1 in discrete time. Its embedding has
the conjugate eigenvalues too, so it is also singular where λᵢ + λⱼ = 0, or λᵢλⱼ = 1. A rotating
frame removes that: A + iωE, or exp(iω)A in discrete time, has the same X and other such pairs.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.solvers import batched, stacks
from opinf_dask.solvers.stacks import at_points, flat

# A point is looked at if it is singular or has a relative error above the first. It is solved again
# if a rotation widens its narrowest gap by the second.
_POOR, _WIDER = 1e-11, 10.0
# The rotations that are tried: as angles, or as multiples of the smallest, the median and the
# largest modulus of an eigenvalue. They are in no simple ratio, as those of a model may be.
_ROTATIONS = np.array([0.618, -0.854, 1.236])


def extracted(matrix: Array) -> Array:
    """The complex matrix, or the stack of them, that a real one stands for."""
    rows, columns = matrix.shape[-2] // 2, matrix.shape[-1] // 2
    return matrix[..., :rows, :columns] + 1j * matrix[..., rows:, :columns]


@np.errstate(all="ignore")
def solve_embedded(
    matrices: Mapping[str, Array], discrete: bool, rounding: batched.Rounding
) -> batched.Batch:
    """As `batched.solve`, with a rotating frame wherever only the embedding is nearly singular."""
    batch = batched.solve(matrices, discrete=discrete, rounding=rounding)
    if not len(points := batch.poor(_POOR)):
        return batch
    posed, bounds = (
        {
            name: np.broadcast_to(given[name], batch.X.shape)[points]
            for name in "AEQ"
            if name in given
        }
        for given in (matrices, rounding or {})
    )
    A, E = posed["A"], posed.get("E")
    omega = _best_rotations(A, E, discrete)
    if len(moved := np.flatnonzero(omega)):
        posed["A"] = _rotated(A, E, omega, discrete)
        inherited = bounds.get("A" if discrete else "E", np.zeros(A.shape))
        added = EPS * (abs(A) + abs(posed["A"])) + abs(omega * _times_i(inherited))
        bounds["A"] = bounds.get("A", 0.0) + added
        posed, bounds = at_points(posed, moved), at_points(bounds, moved)
        batch.improve(points[moved], batched.solve(posed, discrete=discrete, rounding=bounds))
    return batch


@np.errstate(all="ignore")
def regular_embedding(A: Array, E: Array | None, discrete: bool) -> Array:
    """A stack of A, each in a rotating frame if only its embedding is nearly singular."""
    shape = np.broadcast_shapes((1, 1, 1), A.shape, () if E is None else E.shape)
    A, E = np.broadcast_to(A, shape), None if E is None else np.broadcast_to(E, shape)
    return _rotated(A, E, _best_rotations(A, E, discrete), discrete)


def _rotated(A: Array, E: Array | None, omega: Array, discrete: bool) -> Array:
    if discrete:
        return np.cos(omega) * A + np.sin(omega) * _times_i(A)
    return A + omega * _times_i(np.eye(A.shape[-1]) if E is None else E)


def is_disturbed(X: Array) -> bool:
    """Whether a solution is far from the embedding of any complex matrix."""
    return bool(abs(_times_i(X) + _times_i(X.T).T).max() > _POOR * abs(X).max())


def _times_i(matrix: Array) -> Array:
    upper, lower = np.split(matrix, 2, axis=-2)
    return np.concatenate([-lower, upper], axis=-2)


def _best_rotations(A: Array, E: Array | None, discrete: bool) -> Array:
    """The ω that leaves the widest relative gap between two eigenvalues, or 0 if none is needed."""
    F = extracted(A) if E is None else stacks.divide(extracted(E), extracted(A))
    poles = stacks.each(np.linalg.eigvals, F, np.full(F.shape[-1], np.nan, complex))

    def narrowest(omega: Array) -> Array:
        turned = poles * np.exp(1j * omega[:, None]) if discrete else poles + 1j * omega[:, None]
        left, right = turned[:, :, None], np.hstack([turned, turned.conj()])[:, None]
        if discrete:
            return flat(abs(left * right - 1)).min(axis=1)
        sizes = np.tile(abs(poles), 2)[:, None] + abs(poles)[:, :, None] + abs(omega)[:, None, None]
        return flat(abs(left + right) / sizes).min(axis=1)

    scales = np.ones((3, len(F))) if discrete else np.quantile(abs(poles), [0, 0.5, 1], axis=1)
    tried = np.vstack([np.zeros(len(F)), _ROTATIONS[:, None] * scales])
    gaps = np.nan_to_num([narrowest(omega) for omega in tried])
    gaps[0] = _WIDER * gaps[0] + EPS
    return tried[gaps.argmax(axis=0), np.arange(len(F)), None, None]
