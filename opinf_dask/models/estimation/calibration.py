"""The one rule that turns an error indicator into an error estimate."""

from __future__ import annotations

import numpy as np

from opinf_dask.common.arrays import Array

#: The relative error of a full-order solve that went well: a hundred times the unit roundoff.
SOLVE_ERROR = 2e-14

# A higher quantile of a few dozen ratios would be their largest, which one outlier decides.
_QUANTILE = 0.9
# For normally distributed errors, the 99.6% quantile of their size is 1.75 times the 90% quantile.
_SAFETY = 1.75
# An indicator can be small by chance, which gives the ratios a heavier tail. Their largest shows
# that, and counts up to this factor. Empirical.
_HEAVY_TAIL = 1.5


@np.errstate(all="ignore")
def calibrate(errors: Array, indicators: Array) -> Array:
    """The factor c for which c · indicator ≥ error at nearly all unseen points.

    Both are given at held-out snapshots, along the first axis. Then

        c = 1.75 · (the 90% quantile of error / indicator),

    or the largest ratio where that is more, up to half as much again.
    That is a cross-validated conformal quantile (Vovk, Cross-conformal predictors, Annals of
    Mathematics and Artificial Intelligence, 2015), with a margin for the tail that few points
    cannot show. Points without a finite ratio are left out, and with none left c is infinite.
    """
    ratios = np.where(errors == 0, 0.0, errors / indicators)
    known = np.isfinite(ratios)
    # Sorting puts the unknown ratios last. It is far quicker than nanquantile for many columns.
    ordered = np.sort(np.where(known, ratios, np.inf), axis=0)
    if not len(ordered):
        return np.full(ordered.shape[1:], np.inf)
    place = _QUANTILE * np.maximum(known.sum(axis=0, keepdims=True) - 1, 0)
    low, high = (np.take_along_axis(ordered, f(place).astype(int), 0) for f in (np.floor, np.ceil))
    usual = _SAFETY * np.where(low == high, low, low + place % 1 * (high - low))[0]
    return np.clip(ratios.max(axis=0, initial=0, where=known), usual, _HEAVY_TAIL * usual)
