"""The ways to pose a problem that stores record beyond plain matrices, each with its true X."""

import numpy as np
import scipy.linalg
import xarray as xr

import opinf_dask as od
from tests.studies.commands import A0, A1, M, exact

RANGE = {"parameters": {"mu": (0.5, 2)}}
A, Q, N = {"1": A0, "mu": A1}, M.T @ M, 0.3 * np.eye(3, k=1)
MASS, STIFFNESS = np.diag([1.0, 3]), np.array([[5.0, -2], [-2, 2]])


def table():
    nodes = [0.5, 1, 2]
    values = np.array([A0 + mu * A1 for mu in nodes])
    return od.Lyapunov(xr.DataArray(values, {"mu": nodes}, ["mu", "row", "column"]), M=M), exact


def structure():
    def truth(mu):
        lower = -np.linalg.solve(MASS, np.hstack([STIFFNESS, mu * np.eye(2)]))
        first_order = np.vstack([np.eye(2, 4, 2), lower])
        return scipy.linalg.solve_continuous_lyapunov(first_order, -np.diag([0, 0, 1.0, 0]))

    system = od.SecondOrder(MASS, {"mu": np.eye(2)}, STIFFNESS, B=[1, 0])
    return od.Lyapunov.controllability(system=system, **RANGE), truth


def descriptor():
    def truth(mu):
        return np.outer([1 + mu, 1], [1 + mu, 1]) / (2 * mu * (1 + mu))

    circuit = [[-1, 1], [1, "-1 - mu"]]
    return od.Lyapunov.controllability(circuit, [1, 0], E=np.diag([1.0, 0]), **RANGE), truth


def horizon():
    def truth(mu):
        flow = scipy.linalg.expm(0.4 * (A0 + mu * A1))
        return exact(mu) + flow.T @ (np.eye(3) - exact(mu)) @ flow

    return od.Lyapunov(A, M=M, horizon=0.4, X0=np.eye(3), **RANGE), truth


def stochastic():
    def truth(mu):
        At = (A0 + mu * A1).T
        operator = np.kron(At, np.eye(3)) + np.kron(np.eye(3), At) + np.kron(N.T, N.T)
        return np.linalg.solve(operator, -Q.ravel()).reshape(3, 3)

    return od.StochasticLyapunov(A, N=[N], M=M, **RANGE), truth


def hermitian():
    def truth(mu):
        return scipy.linalg.solve_continuous_lyapunov((A0 + mu * A1 + 1j * N).conj().T, -Q)

    return od.Lyapunov({"1": A0 + 1j * N, "mu": A1}, M=M, **RANGE), truth


#: Each with the method of its stored model. A model that is not exact has its snapshots beside it.
POSED = {
    table: "galerkin",
    structure: "frame",
    descriptor: "galerkin",
    horizon: "frame",
    stochastic: "galerkin",
    hermitian: "exact",
}
