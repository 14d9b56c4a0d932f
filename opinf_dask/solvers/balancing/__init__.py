"""The one place that finds diagonal scalings from the entries of matrices.

`balance` finds units for a problem's states once, in which the entries of its solutions are of
comparable size. `osborne` is its quick counterpart for each point of a stack, and has a twin in the
compiled kernel. The equilibrations prepare a matrix for a decision on its rank or its eigenvalues.
"""

from opinf_dask.solvers.balancing.matrices import (
    equilibration,
    pencil_equilibration,
    scalings,
)
from opinf_dask.solvers.balancing.points import BALANCING_STEPS, IMBALANCE, osborne
from opinf_dask.solvers.balancing.scaling import balance, symmetrizing_factors

__all__ = [
    "BALANCING_STEPS",
    "IMBALANCE",
    "balance",
    "equilibration",
    "osborne",
    "pencil_equilibration",
    "scalings",
    "symmetrizing_factors",
]
