"""The structure-preserving doubling algorithm for AᵀX + XA − XGX + Q = 0."""

import numpy as np

from opinf_dask.solvers.dense.hamiltonian import central_modulus
from opinf_dask.solvers.dense.kernels import LU, add_to_diagonal, norm, product, symmetric_part
from opinf_dask.solvers.dense.refinement import Unreliable
from opinf_dask.solvers.result import Array

MAX_STEPS = 30


def doubling_solution(A: Array, G: Array, Q: Array) -> tuple[Array, int]:
    """The stabilizing solution, and the number of steps taken."""
    A, G, H = _cayley(A, G, Q, 1.07 * central_modulus(A, G, Q))
    for steps in range(MAX_STEPS):
        size = norm(A)
        if size < 1e-8:
            return H, steps
        if not size < 1e30:
            break
        for M in (A, G, H):
            M[abs(M) < 1e-60 * abs(M).max()] = 0
        W = LU.of(add_to_diagonal(product(G, H), 1))
        S = W.solve(A)
        G = G + symmetric_part(product(product(A, W.solve(G)), A.T))
        H = H + symmetric_part(product(A.T, product(H, S)))
        A = product(A, S)
    raise Unreliable("doubling does not converge")


def _cayley(A: Array, G: Array, Q: Array, shift: float) -> tuple[Array, Array, Array]:
    shifted = add_to_diagonal(A.copy(), -shift)
    inverse = LU.of(shifted).solve(np.eye(len(A)))
    P = product(inverse, G)
    W = 2 * shift * LU.of(shifted.T + product(Q, P)).solve(np.eye(len(A)))
    G = symmetric_part(product(P, W))
    H = symmetric_part(product(W, product(Q, inverse)))
    return add_to_diagonal(W.T, 1), G, H
