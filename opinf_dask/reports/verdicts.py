"""Sentences on a model's accuracy, which the report and a study's summary both say."""

from __future__ import annotations

import numpy as np
import xarray as xr

from opinf_dask.common.status import OUTSIDE
from opinf_dask.models.model import Model

#: A mean relative error above this is no approximation.
USELESS = 0.1


def held_out_gap(model: Model) -> str:
    """Why a converged model has held-out errors above its tolerance. Empty if it has none."""
    worst = model.cross_validation["error"].values.max(initial=0)
    if model.history is None or not model.converged or worst <= model.history.attrs["tol"]:
        return ""
    return (
        f"The largest held-out error, {worst:.1e}, is above the tolerance because it belongs to a "
        "model that lacks a snapshot, and training put each snapshot where one was most needed. "
        "The tolerance was confirmed for the final model, which has them all."
    )


def useless(model: Model, validation: xr.Dataset | None = None) -> str:
    """Why the model's results must not be used. Empty if nothing shows that.

    Fresh points in its domain decide. Without any, its training does.
    """
    if validation is not None:
        errors = validation["error"].values[validation["status"].values & OUTSIDE == 0]
        if len(errors):
            if np.fmin(errors, 1).mean() <= USELESS:
                return ""
            count, failed = np.count_nonzero(errors > USELESS), np.count_nonzero(np.isinf(errors))
            return (
                f"The model is of no use: it is over {USELESS:.0%} off at {count} of {len(errors)} "
                f"fresh points{f', and has no value at {failed} of them' * bool(failed)}. "
                "Do not use its results."
            )
    mean = np.fmin(model.cross_validation["error"].values, 1).mean() if model.trained else 0.0
    if model.converged or mean <= USELESS:
        return ""
    return (
        f"The model is of no use, as far as its snapshots tell: its mean held-out error is "
        f"{model.held_out_error:.1e}. Do not use its results."
    )
