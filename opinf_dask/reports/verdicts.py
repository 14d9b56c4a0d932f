"""Sentences on a model's accuracy, which the report and a study's summary both say."""

from __future__ import annotations

import json
import re

import numpy as np
import xarray as xr

from opinf_dask.common.arrays import Array, Mask
from opinf_dask.common.datasets import as_flags
from opinf_dask.common.status import OUTSIDE
from opinf_dask.models.model import Model
from opinf_dask.statistics.digits import ZERO_OR_SINGULAR

#: A relative error above this leaves not even one correct digit. It stands in for a tolerance.
USELESS = 0.1
#: The warnings whose causes the report finds by itself, and so need not be told of.
REPORTED = re.compile(
    r"Training has not converged|Of the sweep's|The system is unstable at|Of [\d,]+ points, "
    r"|\d+ of \d+ points failed|[\d,]+ of [\d,]+ samples lie outside|The model gives"
    r"|The output .* (has no correct digit|failed or is not finite) at|The .* is unbounded:"
    r"|The model's estimated error is over"
)


def measured(errors: xr.DataArray) -> tuple[Array, int]:
    """The errors at the points where the model has a value, and the number of the others."""
    found = errors.values[errors.values < errors.attrs.get("failure", np.inf)]
    return found, errors.size - len(found)


def promised(model: Model, validation: xr.Dataset) -> Mask:
    """The points of a validation at which the model claims to be right."""
    counted = as_flags(validation["status"].values) & OUTSIDE == 0
    if model.history is not None and model.history.attrs.get("unstable_share"):
        # Near the border of stability no tolerance holds, and points carry their large errors.
        counted &= validation["error_estimate"].values <= model.matrix_tol
    return counted


def remedy(model: Model, output: str | None = None) -> str:
    """How the author of a study can make a model, or one of its outputs, more accurate."""
    if not model.trained:
        return ZERO_OR_SINGULAR
    if model.lineage.equation == "imported":
        return "Import more solutions, or describe the equation in [problem]."
    if model.history is None:
        advice = "replace the points by a tol"
    elif output is None or not model.converged:
        advice = "raise max_snapshots"
    elif output in model.outputs:
        advice = f"set a smaller atol for {output}"
    elif output:
        advice = f"set outputs = {json.dumps([*model.outputs, output], ensure_ascii=False)}"
    else:
        advice = "list it in outputs, with a smaller atol"
    return f'In [training], {advice}, or use method = "exact".'


def held_out_gap(model: Model) -> str:
    """Why a converged model has held-out errors above its tolerance. Empty if it has none."""
    worst = measured(model.cross_validation["error"])[0].max(initial=0)
    if model.matrix_tol is None or not model.converged or worst <= model.matrix_tol:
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
        errors = validation["error"].values[promised(model, validation)]
        if len(errors):
            if np.fmin(errors, 1).mean() <= USELESS:
                return ""
            count, failed = np.count_nonzero(errors > USELESS), np.count_nonzero(np.isinf(errors))
            return (
                f"The model is of no use: it is over {USELESS:.0%} off at {count} of {len(errors)} "
                f"fresh points{f', and has no value at {failed} of them' * bool(failed)}. "
                "Do not use its results."
            )
    held = model.cross_validation["error"].values
    if model.converged or not model.trained or np.fmin(held, 1).mean() <= USELESS:
        return ""
    return (
        f"The model is of no use, as far as its snapshots tell: it is over {USELESS:.0%} off at "
        f"{np.count_nonzero(held > USELESS)} of {len(held)} that were left out in turn. "
        "Do not use its results."
    )
