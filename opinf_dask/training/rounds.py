"""One round of adaptive training: the smallest model of some snapshots that meets a tolerance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from opinf_dask.bases.compression import MARGIN, compress_at
from opinf_dask.bases.directions import weighted
from opinf_dask.common.arrays import Array
from opinf_dask.common.threads import serial_blas
from opinf_dask.models.fitting.cross_validation import CrossValidation, Fit
from opinf_dask.models.model import Model, Selection
from opinf_dask.models.surrogate import Surrogate
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.training.candidates import Survey, find_pole, scrutinize, survey
from opinf_dask.training.preparation import Prepared, largest_rank, prepare, usable_rank

# The share of the tolerance that the estimate may use. The estimate has a margin of its own.
_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class Attempt:
    """A model, short of its modes, and its estimates over the domain."""

    prepared: Prepared
    validation: CrossValidation
    fit: Fit
    surrogate: Surrogate
    survey: Survey
    passed: bool

    @property
    def rank(self) -> int:
        """The number of modes."""
        return self.fit.operators.rank

    def model(self) -> Model:
        """The whole model."""
        if not self.passed:
            reason = "the least estimated error"
        elif self.fit.method == "opinf":
            reason = "it meets the tolerance"
        else:
            reason = "it meets the tolerance, and is the first method tried that does"
        selection = Selection.of(self.validation, self.fit, reason)
        return self.prepared.model(self.surrogate, selection)


def frame_cut(tol: float) -> float:
    """What the frame of low-rank snapshots may drop."""
    return MARGIN * min(tol, 1e-3)


def _least_rank(R: Array, tol: float, most: int) -> int:
    """The rank at which the snapshots' own projections meet the tolerance. No less can do."""
    columns = weighted(R, True)
    parts = (np.linalg.svd(columns, full_matrices=False)[0].T @ columns) ** 2
    left_out = np.sqrt(np.cumsum(parts[::-1], axis=0)[::-1].max(axis=1))
    return int(np.clip(np.count_nonzero(left_out > tol), 1, most))


def best_attempt(snapshots: Snapshots, tol: float, method: str, unit: Array) -> Attempt:
    """The lowest rank whose estimates at `unit` meet `tol`, or else the best model there is."""
    compressed = compress_at(snapshots, frame_cut(tol))
    most = min(usable_rank(weighted(compressed.R, True)), largest_rank(snapshots))
    least = _least_rank(compressed.R, tol, most)
    usual = max(least + 2 + least // 3, _least_rank(compressed.R, tol / 10, most))
    # An ill-conditioned equation needs many more modes than its solutions do. That shows when
    # snapshots pile up at a low rank.
    highest = min(most, max(usual, len(snapshots) // 3))
    domain = snapshots.parameters
    prepared = prepare(snapshots, compressed, highest, kind="pod", normalize=True, domain=domain)
    with serial_blas():
        validation = CrossValidation(prepared.data)
        methods = validation.methods if method == "auto" else (method,)

        def by(name: str, rank: int, places: Array) -> Attempt:
            fit = validation.fit(name, rank)
            surrogate = Surrogate.calibrated(validation, fit)
            found = survey(surrogate, places)
            if found.worst <= _SHARE * tol:
                found = scrutinize(surrogate, places)
            return Attempt(prepared, validation, fit, surrogate, found, found.worst <= _SHARE * tol)

        def attempt(rank: int) -> Attempt:
            tried: list[Attempt] = []
            for name in methods:
                tried.append(by(name, rank, unit))
                if tried[-1].passed:
                    return tried[-1]
            if method == "auto":
                pole = find_pole(tried[-1].surrogate, unit)
                if pole is not None or validation.needs_least_squares(rank):
                    # Least squares smooths a true pole over, so it is made to face this one.
                    places = unit if pole is None else np.vstack([unit, pole])
                    tried.append(by("least-squares", rank, places))
            return _best(tried)

        best = attempt(highest)
        if not best.passed and least < highest:
            best = _best([attempt((least + highest) // 2), best])
        low = least
        while best.passed and low < best.rank:
            middle = (low + best.rank) // 2
            if (other := attempt(middle)).passed:
                best = other
            else:
                low = middle + 1
        return (
            best
            if best.passed
            else replace(best, survey=scrutinize(best.surrogate, best.survey.unit))
        )


def _best(attempts: list[Attempt]) -> Attempt:
    """The first that passed, or the first whose worst estimate is near the least."""
    least = min(attempt.survey.worst for attempt in attempts)
    near = (attempt for attempt in attempts if attempt.survey.worst <= 1.05 * least)
    return next((attempt for attempt in attempts if attempt.passed), None) or next(near)
