"""The lines of a run's closing summary."""

from typing import Any

import xarray as xr

from opinf_dask.common.status import FAILED, OUTSIDE
from opinf_dask.models.model import Model
from opinf_dask.studies.reporter import Reporter


def of_model(model: Model, validation: xr.Dataset | None, shapes: str) -> dict[str, str]:
    """What was trained, and how accurate it is."""
    size = " × ".join(map(str, model.shape))
    facts = {
        "equation": f"{model.lineage.equation}, size {size}",
        **({"matrices": shapes} if shapes else {}),
        "parameters": repr(model.parameters),
        "model": f"rank {model.rank}, by {model.method} from {len(model.table)} snapshots",
        "held-out error": (
            f"{model.held_out_error:.1e} mean, {model.cross_validation['error'].values.max():.1e} largest, "
            "at snapshots left out of the fit"
        ),
    }
    if model.history is not None:
        attrs = model.history.attrs
        facts["tolerance"] = (
            f"{attrs['tol']:.1e} {'met' if model.converged else 'NOT MET'}: largest error "
            f"{attrs['error']:.1e}, after {attrs['solves']} solves"
        )
    if validation is not None:
        errors = validation["error"].values
        facts["validation error"] = (
            f"{errors.mean():.1e} mean, {errors.max():.1e} largest, at {len(errors)} fresh points"
        )
    return facts


def shortfall(model: Model, validation: xr.Dataset | None) -> str:
    """Why a model that was trained to a tolerance cannot be trusted to it. Empty if it can."""
    if model.history is None:
        return ""
    tol, error = model.history.attrs["tol"], model.history.attrs["error"]
    if not model.converged:
        cause = model.history.attrs["message"]
        return f"The error reached is {error:.1e}, for tol = {tol:.1e}. {cause}"
    if validation is not None:
        inside = validation["error"].values[(validation["status"].values & OUTSIDE) == 0]
        if (worst := inside.max(initial=0)) > tol:
            return (
                f"Training confirmed tol = {tol:.1e}, but validation found an error of "
                f"{worst:.1e}. Train to a smaller tol."
            )
    return ""


def tally(results: xr.Dataset) -> dict[str, Any]:
    """Lazy counts over a sweep."""
    status = results["status"].data
    return {
        "points": status.size,
        "failed": ((status & FAILED) > 0).sum(),
        "outside": ((status & OUTSIDE) > 0).sum(),
        "estimate": results["error_estimate"].fillna(0).data.max(),
    }


def of_sweep(counts: dict[str, Any], reporter: Reporter) -> str:
    """A computed `tally` as a line. Doubtful points draw a warning too."""
    points = f"{counts['points']:,} point{'s' * (counts['points'] != 1)}"
    labels = {"failed": "failed and are NaN", "outside": "lie outside the trained domain"}
    doubts = [f"{counts[key]:,} {label}" for key, label in labels.items() if counts[key]]
    if doubts:
        reporter.warn(f"Of the sweep's {points}, {' and '.join(doubts)}. See the variable status.")
    largest = [f"largest estimated error {counts['estimate']:.1e}"]
    return ", ".join([points, *doubts, *largest * int(counts["failed"] < counts["points"])])
