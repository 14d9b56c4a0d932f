"""The eigenvalues of many small pencils, each with an error that follows its conditioning."""

from opinf_dask.solvers.eigenvalues.pencils import eigensystem

__all__ = ["eigensystem"]
