"""Operator Inference: the operators of the reduced equation, by regularized least squares.

Each regression returns one equation per entry of `WEIGHTS`, from a single SVD. The normal
equations would square away the small weights, which are the useful ones.

The method is that of Peherstorfer and Willcox, Computer Methods in Applied Mechanics and
Engineering, 2016, as Wen, Li and Zhang apply it to matrix equations (arXiv:2511.16033).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from opinf_dask.common.arrays import Array, nonzero
from opinf_dask.models.kernels import products
from opinf_dask.models.operators import Operators, Theta

#: The penalty is (weight · largest singular value of the data matrix)² ‖operators‖².
WEIGHTS = 10.0 ** np.arange(-16, -1)


def _ridge(D: Array, targets: Array) -> Array:
    """V diag(s / (s² + λ²)) Uᵀ targets for D = U diag(s) Vᵀ, and each λ of `WEIGHTS`."""
    try:
        U, s, Vt = np.linalg.svd(D, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails on rare matrices
        U, s, Vt = scipy.linalg.svd(D, full_matrices=False, lapack_driver="gesvd")
    filters = s / nonzero(s**2 + (WEIGHTS[:, None] * s[0]) ** 2)
    return Vt.T @ (filters[:, :, None] * (U.T @ targets))


def data_matrix(theta: Theta, x: Array) -> Array:
    """A row [θ⁰, θ¹ⱼ x, θ²ⱼ x²] per snapshot."""
    features = np.ones((len(x), 1)), x, products(x) if len(theta.quadratic) else x
    blocks = (t.T[:, :, None] * f[:, None] for t, f in zip(theta, features, strict=True))
    return np.hstack([block.reshape(len(x), -1) for block in blocks])


def _solve(theta: Theta, x: Array, scales: Theta, rows: Array, targets: Array) -> list[Operators]:
    """Fit operators to ``data_matrix(theta, x)``, penalized as if θ were divided by `scales`."""
    scaled = Theta(*(t / s for t, s in zip(theta, scales, strict=True)))
    solutions = _ridge(rows[:, None] * data_matrix(scaled, x), rows[:, None] * targets)
    rank, offset, parts = x.shape[1], 0, []
    for scale, width in zip(scales, (1, rank, rank * (rank + 1) // 2), strict=True):
        block = solutions[:, offset : offset + len(scale) * width]
        block = block.reshape(len(WEIGHTS), len(scale), width, rank).swapaxes(2, 3)
        parts.append(np.ascontiguousarray(block / scale[:, :, None]))
        offset += len(scale) * width
    return [Operators(c[:, :, 0], L, H) for c, L, H in zip(*parts, strict=True)]


def balance(theta: Theta, x: Array, rows: Array) -> Theta:
    """The scale of each θ that gives its block of the data matrix unit norm.

    Modes are not scaled one by one: that would amplify the noise in the last of them.
    """
    size = np.linalg.norm(x, axis=1)
    blocks = (t * rows * size**degree for degree, t in enumerate(theta))
    return Theta(*(nonzero(np.linalg.norm(block, axis=1, keepdims=True)) for block in blocks))


def row_weights(theta: Theta, x: Array) -> Array:
    """Weights that make each snapshot's equation count alike, whatever its size."""
    rows, size = np.ones(len(x)), np.linalg.norm(x, axis=1)
    for _ in range(2):
        scale = balance(theta, x, rows).linear
        rows = 1 / nonzero(np.linalg.norm(theta.linear / scale, axis=0) * size)
        rows = np.where(size > 0, rows, rows[np.argmax(size)])
    return rows / rows.max()


def anchored(
    theta: Theta, x: Array, c: Array, free: Any = None, definite: bool = False
) -> list[Operators]:
    """Fix the constant terms at `c`, and pull each linear operator toward a multiple of I.

    With Lⱼ = aⱼI + Δⱼ, it first fits the scalars aⱼ, and then minimizes

        Σ ‖Σ θ²ⱼ Hⱼ x² + Σ θ¹ⱼ Lⱼ x + Σ θ⁰ⱼ cⱼ‖² + λ² (Σ ‖Δⱼ‖² + Σ ‖Hⱼ‖²)

    over the snapshots. The constant terms marked in the mask `free` are learned too, from `c`.
    Where the data leave the operators open, a Σ θ¹ⱼaⱼ that changes its sign gives them a spurious
    pole. If `definite`, all its terms get one sign.
    """
    free = np.zeros(len(c), dtype=bool) if free is None else free
    rows = row_weights(theta, x)
    scales = balance(theta, x, rows)
    right = -theta.constant.T @ c
    columns = (theta.linear / scales.linear * rows)[:, :, None] * x
    target = (rows[:, None] * right).ravel()
    shares = np.linalg.lstsq(columns.reshape(len(columns), -1).T, target)[0]
    if definite:
        shares = -np.copysign(shares, theta.linear.sum(axis=1))
    a = shares / scales.linear[:, 0]
    # A term that carries little of the equation is expected to need little correction. With more
    # unknowns than snapshots, this keeps the fit from spreading the corrections over all terms.
    freedom = np.sqrt(np.abs(shares) / (np.abs(shares).max() or 1.0) + 1e-3)
    fits = _solve(
        theta._replace(constant=theta.constant[free]),
        x,
        Theta(scales.constant[free], scales.linear / freedom[:, None], scales.quadratic),
        rows,
        right - (a @ theta.linear)[:, None] * x,
    )
    prior, spread = a[:, None, None] * np.eye(x.shape[1]), np.eye(len(c))[:, free]
    return [Operators(c + spread @ fit.c, prior + fit.L, fit.H) for fit in fits]


def self_anchored(theta: Theta, x: Array, anchor: int) -> list[Operators]:
    """Without Q: guess the constant terms, fix the one numbered `anchor`, and learn the rest.

    The guess is the best equation whose linear operators are multiples of I.
    """
    rows = row_weights(theta, x)
    scales = balance(theta, x, rows)
    constant = (theta.constant / scales.constant * rows).T
    columns = (theta.linear / scales.linear * rows)[:, :, None] * x
    span = scipy.linalg.orth(columns.reshape(len(columns), -1).T).T.reshape(-1, *x.shape)
    fitted = np.linalg.pinv(constant, rcond=1e-13) @ span
    misfit = (span - constant @ fitted).reshape(len(span), -1)
    mixture = np.linalg.svd(misfit, full_matrices=False)[0][:, -1]
    c = np.tensordot(mixture, fitted, 1) / scales.constant
    return anchored(theta, x, c, np.arange(len(c)) != anchor)


def plain(theta: Theta, x: Array, ratio: float = 1.0, balanced: bool = False) -> list[Operators]:
    """The published form, whose right-hand side is x.

    The quadratic weight is `ratio` times the other.
    Only x is made dimensionless, unless `balanced` scales the θ too.
    """
    ones = np.ones(len(x))
    columns = (theta.linear / nonzero(np.abs(theta.linear).max(axis=1, keepdims=True))).T
    has_one = np.linalg.norm(columns @ np.linalg.lstsq(columns, ones)[0] - ones) < 1e-12 * len(x)
    if not has_one:
        theta = theta._replace(linear=np.vstack([theta.linear, ones]))
    if balanced:
        scales = balance(theta, x, ones)
    else:
        size = float(np.sqrt(np.mean(x**2) * x.shape[1])) or 1.0
        scales = Theta(*(np.full((len(t), 1), size**degree) for degree, t in enumerate(theta)))
    fits = _solve(theta, x, scales._replace(quadratic=scales.quadratic * ratio), ones, x)
    equations, identity = [], np.eye(x.shape[1])[None]
    for fit in fits:
        L = [fit.L, -identity] if has_one else [fit.L[:-1], fit.L[-1:] - identity]
        equations.append(Operators(fit.c, np.concatenate(L), fit.H))
    return equations
