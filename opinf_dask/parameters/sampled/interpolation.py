"""Matrix empirical interpolation: a few modes, whose weights follow from as many entries.

See Negri, Manzoni and Amsallem, Efficient model reduction of parametrized systems by matrix
discrete empirical interpolation, J. Comput. Phys. 303, 2015.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array, Indices
from opinf_dask.errors import InputError
from opinf_dask.parameters.sampled.calls import MatrixFunction
from opinf_dask.parameters.sampled.samples import Samples

#: An error below this is taken for rounding. It leaves five digits to the condition of the fit.
EXACT = 1e-11
#: Terms are added until the error is below the first, and below the second while they are few.
_TARGET, _FINE_TARGET, _FEW_TERMS = 1e-7, 1e-9, 24
#: Chosen limits on the terms and on their error, and the samples that only measure that error.
_MOST_TERMS, _WORST_ERROR, _HELD_OUT = 96, 1e-3, 48


@dataclass(frozen=True, eq=False)
class Interpolation:
    """The varying entries are about ``entries[pivots] @ mixing @ modes``.

    `units` measures each varying entry, and `by_entry` says whether an error is the largest over
    the entries, each against its own size, or else relative in the Frobenius norm.
    """

    samples: Samples
    units: Array
    by_entry: bool
    pivots: Indices
    mixing: Array
    modes: Array
    error: float

    @property
    def places(self) -> Indices:
        """The flat indices of the entries that are interpolated."""
        return self.samples.places[self.samples.varying][self.pivots]

    def error_of(self, weights: Array) -> float:
        """The largest error at the samples, given the weights of the modes there."""
        truth = self.samples.values[:, self.samples.varying] / self.units
        return _error(truth - weights @ self.modes / self.units, truth, self.by_entry)


def interpolate(source: MatrixFunction) -> Interpolation:
    """Double the samples until the error at those held out is small, or will not become so."""
    samples, count = Samples(source, np.empty((0, len(source.domain)))), 24
    while True:
        samples = samples.grown(count + _HELD_OUT)
        found = _interpolate(samples, by_entry=True)
        if found.error <= _TARGET and 3 * len(found.pivots) <= 2 * count:
            return found
        if count >= 4 * _MOST_TERMS or not samples.has_room(2 * count + _HELD_OUT):
            break
        count *= 2
    if found.error > 1e-4:
        # Tiny entries, such as the tails of a Gaussian, need no relative accuracy. Try the norm.
        found = min(found, _interpolate(samples, by_entry=False), key=lambda one: one.error)
    if found.error > _WORST_ERROR:
        raise InputError(
            f"The function {source.label} is not smooth enough, or varies in too many ways, to be "
            f"approximated for training: {len(found.pivots)} terms from {count} samples leave a "
            f"relative error of {found.error:.1e}. Use the exact sweep, sweep(problem, ...), which "
            "just calls it, or narrow the ranges."
        )
    return found


def _error(difference: Array, truth: Array, by_entry: bool) -> float:
    if by_entry:
        return float(np.max(np.abs(difference) / np.maximum(np.abs(truth), 1e-2), initial=0))
    norms = np.linalg.norm(truth, axis=1)
    sizes = np.maximum(norms, 1e-2 * norms.mean())
    return float(np.max(np.linalg.norm(difference, axis=1) / sizes))


def _interpolate(samples: Samples, by_entry: bool) -> Interpolation:
    sizes = samples.sizes[samples.varying]
    units = sizes if by_entry else np.full(len(sizes), sizes.max())
    values = samples.values[:, samples.varying] / units
    known = values[:-_HELD_OUT]
    norms = np.linalg.norm(known, axis=1, keepdims=True)
    vectors, singular, _ = np.linalg.svd(
        (known / np.maximum(norms, 1e-2 * norms.mean() or 1.0)).T, full_matrices=False
    )
    rank = int(np.count_nonzero(singular > 1e-13 * singular.max(initial=0)))
    modes = vectors.T[: min(rank, _MOST_TERMS)]
    # Gaussian elimination on the modes picks nested entries, so one pass tries every count.
    rest, left, pivots = modes.copy(), values.copy(), []
    errors = [_error(left, values, by_entry)]
    for k, mode in enumerate(rest):
        pivots.append(pivot := int(np.abs(mode).argmax()))
        for rows in (rest[k + 1 :], left):
            rows -= np.outer(rows[:, pivot] / mode[pivot], mode)
        errors.append(_error(left, values, by_entry))

    def enough(target: float) -> int:
        met = (k for k, error in enumerate(errors) if error <= target)
        return next(met, int(np.argmin(errors)))

    count = max(enough(_TARGET), min(enough(_FINE_TARGET), _FEW_TERMS))
    if errors[-1] <= EXACT and len(modes) <= max(count + 4, _FEW_TERMS):
        count = len(modes)
    chosen = np.array(pivots[:count], dtype=np.intp)
    mixing = np.linalg.inv(modes[:count, chosen]) / units[chosen, None]
    return Interpolation(
        samples, units, by_entry, chosen, mixing, modes[:count] * units, errors[count]
    )
