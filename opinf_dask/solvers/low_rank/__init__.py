"""Low-rank solvers for large sparse Lyapunov and Riccati equations."""

from opinf_dask.solvers.low_rank.constant_term import symmetric_factor
from opinf_dask.solvers.low_rank.lyapunov import solve_discrete_lyapunov, solve_lyapunov
from opinf_dask.solvers.low_rank.riccati import solve_discrete_riccati, solve_riccati

__all__ = [
    "solve_discrete_lyapunov",
    "solve_discrete_riccati",
    "solve_lyapunov",
    "solve_riccati",
    "symmetric_factor",
]
