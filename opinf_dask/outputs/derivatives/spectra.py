"""The derivatives of eigenvalues.

A simple eigenvalue of F with the right and left eigenvectors v and w moves by wᴴ ∂F v / wᴴv. The
copies of a repeated one split, and have no derivative unless ∂F moves them all alike (Lancaster, On
eigenvalues of matrices dependent on a parameter, Numerische Mathematik, 1964).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from opinf_dask.common.arrays import EPS, Array, Mask, nonzero
from opinf_dask.outputs.derivatives.linear import Motion, paired_with
from opinf_dask.outputs.determinant import Factors
from opinf_dask.outputs.embedding import ComplexPencil
from opinf_dask.outputs.evaluators import Spectrum
from opinf_dask.outputs.poles import Pencil
from opinf_dask.problems.derivatives import partials
from opinf_dask.solvers import stacks
from opinf_dask.solvers.embedded import extracted
from opinf_dask.solvers.stacks import divide

# Eigenvalues count as repeated if this many roundings explain their distance. Their eigenvectors,
# and so their derivatives, would have under four digits.
_ROUNDINGS = 1e4
# Copies move alike if their derivatives agree to this share.
_ALIKE = 1e-6
# The step of a complex-step derivative, whose square is far below rounding.
_IMAGINARY = 1e-100


def _diagonal(changes: Array, repeated: Mask, noise: Array) -> Array:
    """The derivatives, from ∂F in the basis of eigenvectors and the pairs that are `repeated`."""
    slopes = stacks.diagonals(changes)
    if not repeated.any():
        return slopes
    split = np.abs(changes) + np.abs(slopes[..., :, None] - slopes[..., None, :])
    allowed = _ALIKE * np.abs(slopes)[..., None] + noise
    unlike = repeated & ~((split <= allowed) & (split.mT <= allowed))
    return np.where(unlike.any(axis=-1), np.nan, slopes)


def _repeated(values: Array, errors: Array) -> Mask:
    gaps = np.abs(values[..., :, None] - values[..., None, :])
    close = gaps <= _ROUNDINGS * np.fmin(errors[..., :, None], errors[..., None, :])
    return close & ~np.eye(values.shape[-1], dtype=bool)


def _noise(change: Array) -> Array:
    return _ROUNDINGS * EPS * np.abs(change).max(axis=(-2, -1), keepdims=True)


def symmetric_eigenvalues(evaluator: Spectrum, motion: Motion) -> Array:
    """vᵀ ∂X v. Eigenvalues that are zero to rounding have the derivative that rounding gives."""
    values, V = np.linalg.eigh(evaluator.projected(np.nan_to_num(motion.x)))
    rounding = EPS * np.abs(values).max(axis=-1, keepdims=True)
    repeated = _repeated(values, np.where(np.abs(values) > 2 * _ROUNDINGS * rounding, rounding, -1))
    order = np.argsort(-np.abs(values), axis=-1, kind="stable")[..., : evaluator.shape[-1]]
    found = np.zeros((len(motion.parameters), *motion.raw.shape), like=motion.x)
    for slope, tangent in zip(found, motion.sensitivity.tangents, strict=True):
        change = evaluator.projected(tangent)
        own = _diagonal(V.mT @ change @ V, repeated, _noise(change))
        slope[..., : order.shape[-1]] = np.take_along_axis(own, order, axis=-1)
    return found


def factors(evaluator: Factors, motion: Motion) -> Array:
    """Only their product counts, so the last factor takes all of ∂ log det X = trace(X⁻¹ ∂X)."""
    decoder = evaluator.decoder
    found = np.zeros((len(motion.parameters), *motion.raw.shape), like=motion.x)
    if decoder.encoding.width < motion.raw.shape[-1]:
        return found + np.nan
    X, roots = decoder.isometric(motion.x), np.sqrt(motion.raw[..., 1, :])
    units = stacks.outer(roots, roots)
    inverse = divide(X / units, np.eye(X.shape[-1])) / units
    if X.ndim == 3:
        slope = paired_with(inverse, decoder, motion)
    else:
        changes = (inverse * decoder.isometric(own) for own in motion.sensitivity.tangents)
        slope = np.stack([change.sum(axis=(-2, -1)) for change in changes])
    found[..., -1, -1] = slope * motion.raw[..., -1, -1]
    return found


def poles(evaluator: Pencil, motion: Motion) -> Array:
    """Those of a real pencil."""
    return _pole_slopes(motion.raw, _pencils(evaluator, motion))


def complex_poles(evaluator: Pencil, motion: Motion) -> Array:
    """Those of the complex pencil that a real one embeds, in which a real pole would be double."""
    pencils = (
        (extracted(A), None if E is None else extracted(E)) for A, E in _pencils(evaluator, motion)
    )
    if not isinstance(evaluator, ComplexPencil):
        return _pole_slopes(motion.raw, pencils, with_conjugates=True)
    own = np.conj if evaluator.dual else np.asarray
    return own(_pole_slopes(own(motion.raw), pencils))


def _pole_slopes(
    poles: Array, pencils: Iterator[tuple[Array, Array | None]], with_conjugates: bool = False
) -> Array:
    """Those of F = E⁻¹A, or for a singular E by the eigenvalues 1/(λ − s) of (A − sE)⁻¹E."""
    A, E = next(pencils)
    singular = np.asarray(np.isinf(poles).any(axis=1, keepdims=True))
    finite = np.where(np.isinf(poles), 0, poles)
    shift = finite.real.max(axis=1, keepdims=True) + nonzero(np.abs(finite).mean(axis=1))[:, None]

    def quotient(A: Array, E: Array) -> tuple[Array, Array]:
        chosen = singular[..., None]
        return np.where(chosen, A - shift[..., None] * E, E), np.where(chosen, E, A)

    below, above = (None, A) if E is None else quotient(A, E)
    F = above if below is None else divide(below, above)
    values, V = stacks.eigenpairs(np.linalg.eig, F)
    back = stacks.inverse(V := V.astype(complex))
    errors = EPS * (np.vecdot(np.abs(back), (np.abs(F) @ np.abs(V)).mT) + np.abs(values))
    repeated = _repeated(values, np.nan_to_num(errors, nan=np.inf))
    images = np.where(singular, 1 / (poles - shift), poles)

    def listed(own: Array) -> Array:
        return np.hstack([own, own.conj()]) if with_conjugates else own

    order = np.abs(images[:, :, None] - listed(values)[:, None]).argmin(axis=-1)
    found = []
    for change, dE in pencils:
        if below is not None and dE is not None:
            lower, upper = quotient(change, dE)
            change = divide(below, upper - lower @ F)
        slopes = listed(_diagonal(back @ change @ V, repeated, _noise(change)))
        found.append(np.take_along_axis(slopes, order, -1))
    return np.where(singular, -((poles - shift) ** 2), 1) * np.array(found)


def _pencils(evaluator: Pencil, motion: Motion) -> Iterator[tuple[Array, Array | None]]:
    """(A, E), and then its derivative in each parameter.

    A closed loop is a rational function of X and the matrices, so an imaginary step gives that to
    rounding (Squire and Trapp, SIAM Review, 1998).
    """
    x, table, given = motion.x, motion.table, evaluator.matrices
    matrices = evaluator.problem.matrices_at(table, given)
    yield evaluator._pencil(matrices, x, table)
    slopes = {name: partials(matrix, motion.parameters, table) for name, matrix in given.items()}
    for k in range(len(motion.parameters)):
        moved = {name: m + 1j * _IMAGINARY * slopes[name].get(k, 0) for name, m in matrices.items()}
        X = None
        if (solution := evaluator.solution) is not None:
            dX = solution.raw(motion.sensitivity.tangents[k], table)
            X = solution.raw(x, table) + 1j * _IMAGINARY * dX
        A, E = evaluator.problem.pencil(moved, X)
        yield A.imag / _IMAGINARY, None if E is None else E.imag / _IMAGINARY
