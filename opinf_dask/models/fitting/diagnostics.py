"""What the training points can tell apart: the ranks of the coefficient and data matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from opinf_dask.common.arrays import Array, nonzero
from opinf_dask.models.fitting import inference
from opinf_dask.models.fitting.data import TrainingData
from opinf_dask.models.operators import Theta
from opinf_dask.problems.structure import DEGREES


def _relations(values: Array) -> Array:
    """The rows v with ``v @ values = 0``: combinations of θ that vanish at every point."""
    if not len(values):
        return np.empty((0, 0))
    scale = nonzero(np.abs(values).max(axis=1))
    scaled = values / scale[:, None]
    R = np.linalg.qr((scaled / nonzero(np.abs(scaled).max(axis=0))).T, mode="r")
    _, s, Vt = np.linalg.svd(R)
    return Vt[np.count_nonzero(s > 1e-14 * s[0]) :] / scale


def blind_spots(data: TrainingData) -> Theta:
    """By degree, the relations that hold at the training points by accident of their placing.

    A regression knows nothing of a point that breaks one. Known constant terms need no learning.
    """
    relations = Theta(*map(_relations, data.theta))
    return (
        relations if data.constant is None else relations._replace(constant=relations.constant[:0])
    )


def rank_diagnostics(data: TrainingData, rank: int) -> dict[str, Any]:
    """Each matrix's rank beside its number of columns. Full ranks mean a unique fit."""
    found: dict[str, Any] = {"snapshots": len(data.table)}
    for name, values in zip(DEGREES, data.theta, strict=True):
        found |= {
            f"{name}_terms": len(values),
            f"{name}_rank": len(values) - len(_relations(values)),
        }
    x = data.coordinates[:, :rank]
    scales = inference.balance(data.theta, x, np.ones(len(x)))
    D = inference.data_matrix(Theta(*(t / s for t, s in zip(data.theta, scales, strict=True))), x)
    s = np.linalg.svd(D, compute_uv=False)
    return found | {
        "data_columns": D.shape[1],
        "data_rank": int(np.count_nonzero(s > 1e-14 * s[0])),
        "data_condition": float(s[0] / s[-1]) if s[-1] else float("inf"),
    }
