"""The affine terms of a matrix function: exact where it has any, and interpolated otherwise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Matrix
from opinf_dask.errors import InputError
from opinf_dask.parameters.coefficients import Coefficient
from opinf_dask.parameters.sampled.calls import MatrixFunction
from opinf_dask.parameters.sampled.closed_forms import closed_form
from opinf_dask.parameters.sampled.interpolation import EXACT, interpolate
from opinf_dask.parameters.sampled.weights import Weights, weights_of

_MOST_ENTRIES = 256  # those of a 16 × 16 matrix, whose terms then take half a megabyte


@dataclass(frozen=True, eq=False)
class Expansion:
    """Terms, and the largest error of their sum that was seen, which is 0 if it was rounding.

    The error is relative to `sizes`, a matrix of a typical size for each entry.
    """

    terms: tuple[tuple[Coefficient, Matrix], ...]
    error: float
    sizes: Matrix


def expansion(source: MatrixFunction) -> Expansion:
    """Found once for each function, and kept with it, so that it travels to workers too."""
    if "expansion" not in vars(source):
        vars(source)["expansion"] = _sampled(source) if source.domain.bounded else _by_entry(source)
    return vars(source)["expansion"]


def _sampled(source: MatrixFunction) -> Expansion:
    found = interpolate(source)
    samples = found.samples
    if not samples.varying.any():
        return Expansion(((Coefficient(), source.first),), 0.0, abs(source.first))
    typical = samples.sizes
    sizes = samples.matrix(typical if found.by_entry else 0 * typical + np.linalg.norm(typical))
    if found.error <= EXACT and (form := closed_form(found)) is not None:
        samples, coefficients, entries = form
        matrices = map(samples.matrix, entries)
        return Expansion(tuple(zip(coefficients, matrices, strict=True)), 0.0, sizes)
    weights, error = weights_of(found)
    modes = np.zeros((len(found.modes), len(samples.places)))
    modes[:, samples.varying] = found.modes
    coefficients = [factor.coefficient for factor in weights.factors]
    terms = list(zip(coefficients, map(samples.matrix, modes), strict=True))
    if (constant := np.where(samples.varying, 0, samples.values[0])).any():
        terms.insert(0, (Coefficient(), samples.matrix(constant)))
    return Expansion(tuple(terms), 0.0 if error <= EXACT else error, sizes)


def _by_entry(source: MatrixFunction) -> Expansion:
    """Without ranges nothing can be sampled, but each entry of a small matrix can be a term."""
    size = source.shape[0] * source.shape[1]
    if size > _MOST_ENTRIES:
        raise InputError(
            f"The terms of the function {source.label} are found from samples over its ranges. "
            f"Give parameters= with a range for each of: {', '.join(source.domain)}."
        )
    weights = Weights(source, np.arange(size), np.eye(size), source.domain)
    units = np.eye(size).reshape(size, *source.shape)
    terms = zip((factor.coefficient for factor in weights.factors), units, strict=True)
    return Expansion(tuple(terms), 0.0, abs(source.first))
