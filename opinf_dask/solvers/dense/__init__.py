"""Dense full-order solvers. Each checks its solution against the original equation."""

from opinf_dask.solvers.dense.coupled import solve_coupled_lyapunov
from opinf_dask.solvers.dense.discrete_riccati import solve_discrete_riccati
from opinf_dask.solvers.dense.lyapunov import solve_discrete_lyapunov, solve_lyapunov
from opinf_dask.solvers.dense.riccati import solve_continuous_riccati, solve_riccati

__all__ = [
    "solve_continuous_riccati",
    "solve_coupled_lyapunov",
    "solve_discrete_lyapunov",
    "solve_discrete_riccati",
    "solve_lyapunov",
    "solve_riccati",
]
