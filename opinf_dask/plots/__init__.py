"""Plots of models and results. Each draws on `ax`, or on a new figure, and returns the axes."""

from opinf_dask.plots.accuracy import error_by_point, error_by_rank
from opinf_dask.plots.entries import panels
from opinf_dask.plots.images import matrix, mode
from opinf_dask.plots.responses import poles, response_curve, response_map
from opinf_dask.plots.statistics import histogram, sobol_indices
from opinf_dask.plots.training import history, regularization, singular_values, training_points

__all__ = [
    "error_by_point",
    "error_by_rank",
    "histogram",
    "history",
    "matrix",
    "mode",
    "panels",
    "poles",
    "regularization",
    "response_curve",
    "response_map",
    "singular_values",
    "sobol_indices",
    "training_points",
]
