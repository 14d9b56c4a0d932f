"""Low-rank solvers for large sparse Lyapunov and Riccati equations."""

from opinf_dask.solvers.low_rank.constant_term import symmetric_factor
from opinf_dask.solvers.low_rank.equations import (
    solve_discrete_lyapunov,
    solve_lyapunov,
    solve_riccati,
)

__all__ = ["solve_discrete_lyapunov", "solve_lyapunov", "solve_riccati", "symmetric_factor"]
