"""Lyapunov equations that are the real embedding of a complex one.

The complex equation is singular where λᵢ + λ̄ⱼ = 0, or λᵢλ̄ⱼ = 1 in discrete time. Its embedding has
the conjugate eigenvalues too, so it is also singular where λᵢ + λⱼ = 0, or λᵢλⱼ = 1. A rotating
frame removes that: A + iωE, or exp(iω)A in discrete time, has the same X and other such pairs.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.errors import Cause
from opinf_dask.solvers import batched, stacks
from opinf_dask.solvers.stacks import TINY, flat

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
    before = _relative_errors(batch)
    points = np.flatnonzero((batch.cause == Cause.SINGULAR) | (before > _POOR) & (batch.cause == 0))
    if not len(points):
        return batch
    shape = batch.X.shape
    posed, bounds = (
        {name: np.broadcast_to(m, shape)[points] for name, m in given.items() if name in "AEQ"}
        for given in (matrices, rounding or {})
    )
    omega = _best_rotations(posed["A"], posed.get("E"), discrete)[:, None, None]
    if (moved := omega[:, 0, 0] != 0).any():
        other = "A" if discrete else "E"
        A, B = posed["A"], posed.get(other, np.eye(shape[-1]))
        a, b = (np.cos(omega), np.sin(omega)) if discrete else (1.0, omega)
        posed["A"] = a * A + b * _times_i(B)
        own, added = (bounds.get(name, 0.0) + EPS * abs(m) for name, m in [("A", A), (other, B)])
        bounds["A"] = own + abs(b * _times_i(added))
        posed, bounds = ({name: m[moved] for name, m in d.items()} for d in (posed, bounds))
        again = batched.solve(posed, discrete=discrete, rounding=bounds)
        better = _relative_errors(again) < before[points[moved]]
        errors = None if again.error is None else again.error[better]
        part = batched.Batch(again.X[better], errors, again.residual[better], again.cause[better])
        batch.put(points[moved][better], part)
    return batch


def is_disturbed(X: Array) -> bool:
    """Whether a solution is far from the embedding of any complex matrix."""
    return bool(abs(_times_i(X) + _times_i(X.T).T).max() > _POOR * abs(X).max())


def _times_i(matrix: Array) -> Array:
    upper, lower = np.split(matrix, 2, axis=-2)
    return np.concatenate([-lower, upper], axis=-2)


def _relative_errors(batch: batched.Batch) -> Array:
    """Infinite at a point without a solution."""
    assert batch.error is not None
    shares = stacks.safe_norms(batch.error) / (stacks.safe_norms(batch.X) + TINY)
    return np.where(batch.cause, np.inf, shares)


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
    return tried[gaps.argmax(axis=0), np.arange(len(F))]
