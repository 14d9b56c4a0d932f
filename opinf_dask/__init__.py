"""Parametric Lyapunov and Riccati equations by Operator Inference on Dask, Zarr and xarray.

The names listed here, with `opinf_dask.outputs` and `opinf_dask.plots`, are the public interface.
Each is imported on first use, so that importing the package costs nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from opinf_dask._version import __version__

if TYPE_CHECKING:
    from opinf_dask import outputs, plots
    from opinf_dask.analysis.results import open_results
    from opinf_dask.analysis.statistics.extrema import extremum
    from opinf_dask.analysis.statistics.propagation import propagate
    from opinf_dask.analysis.statistics.sampling import draw
    from opinf_dask.analysis.statistics.sensitivity import sobol
    from opinf_dask.analysis.statistics.thresholds import exceedance
    from opinf_dask.analysis.sweep import sweep
    from opinf_dask.bases.basis import Basis
    from opinf_dask.bases.pod import pod
    from opinf_dask.clusters.start import cluster
    from opinf_dask.errors import (
        ClusterError,
        InputError,
        MissingExtraError,
        OpInfError,
        OpInfWarning,
        SolverError,
        StoreError,
    )
    from opinf_dask.models.model import Model
    from opinf_dask.models.storage import load_model
    from opinf_dask.problems.coupled_lyapunov import CoupledLyapunov
    from opinf_dask.problems.discrete_lyapunov import DiscreteLyapunov
    from opinf_dask.problems.lyapunov import Lyapunov
    from opinf_dask.problems.parameters import Parameter
    from opinf_dask.problems.points import grid, points
    from opinf_dask.problems.riccati import Riccati
    from opinf_dask.problems.solution import Solution
    from opinf_dask.problems.structure import Structure
    from opinf_dask.snapshots.snapshots import Snapshots, open_snapshots
    from opinf_dask.snapshots.solving import solve_snapshots
    from opinf_dask.studies.files.export import export
    from opinf_dask.studies.files.matrices import read_matrix
    from opinf_dask.studies.files.tables import read_points
    from opinf_dask.studies.importing import import_snapshots
    from opinf_dask.training.adaptive import train
    from opinf_dask.training.fitting import fit
    from opinf_dask.training.validation import validate

_HOMES = {
    "problems.lyapunov": ("Lyapunov",),
    "problems.discrete_lyapunov": ("DiscreteLyapunov",),
    "problems.coupled_lyapunov": ("CoupledLyapunov",),
    "problems.riccati": ("Riccati",),
    "problems.parameters": ("Parameter",),
    "problems.points": ("grid", "points"),
    "problems.solution": ("Solution",),
    "problems.structure": ("Structure",),
    "snapshots.snapshots": ("Snapshots", "open_snapshots"),
    "snapshots.solving": ("solve_snapshots",),
    "bases.basis": ("Basis",),
    "bases.pod": ("pod",),
    "models.model": ("Model",),
    "models.storage": ("load_model",),
    "training.fitting": ("fit",),
    "training.adaptive": ("train",),
    "training.validation": ("validate",),
    "analysis.sweep": ("sweep",),
    "analysis.results": ("open_results",),
    "analysis.statistics.extrema": ("extremum",),
    "analysis.statistics.propagation": ("propagate",),
    "analysis.statistics.sampling": ("draw",),
    "analysis.statistics.sensitivity": ("sobol",),
    "analysis.statistics.thresholds": ("exceedance",),
    "clusters.start": ("cluster",),
    "studies.importing": ("import_snapshots",),
    "studies.files.matrices": ("read_matrix",),
    "studies.files.tables": ("read_points",),
    "studies.files.export": ("export",),
    "errors": (
        "ClusterError",
        "InputError",
        "MissingExtraError",
        "OpInfError",
        "OpInfWarning",
        "SolverError",
        "StoreError",
    ),
}

__all__ = [
    "Basis",
    "ClusterError",
    "CoupledLyapunov",
    "DiscreteLyapunov",
    "InputError",
    "Lyapunov",
    "MissingExtraError",
    "Model",
    "OpInfError",
    "OpInfWarning",
    "Parameter",
    "Riccati",
    "Snapshots",
    "Solution",
    "SolverError",
    "StoreError",
    "Structure",
    "__version__",
    "cluster",
    "draw",
    "exceedance",
    "export",
    "extremum",
    "fit",
    "grid",
    "import_snapshots",
    "load_model",
    "open_results",
    "open_snapshots",
    "outputs",
    "plots",
    "pod",
    "points",
    "propagate",
    "read_matrix",
    "read_points",
    "sobol",
    "solve_snapshots",
    "sweep",
    "train",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name in ("outputs", "plots"):
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
