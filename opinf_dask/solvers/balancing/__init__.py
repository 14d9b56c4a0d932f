"""Units for the states in which the entries of a solution are of comparable size."""

from opinf_dask.solvers.balancing.scaling import balance, symmetrizing_factors

__all__ = ["balance", "symmetrizing_factors"]
