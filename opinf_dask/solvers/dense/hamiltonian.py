"""Solutions of AᵀX + XA − XGX + Q = 0 from its Hamiltonian matrix [[A, −G], [−Q, −Aᵀ]]."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from opinf_dask.solvers.dense.kernels import LU, norm, product, symmetric_part
from opinf_dask.solvers.dense.refinement import Unreliable
from opinf_dask.solvers.result import Array

POWER_STEPS = 8


def hamiltonian(A: Array, G: Array, Q: Array, unit: float = 1.0) -> Array:
    """The Hamiltonian matrix of the equation for X / unit, stored by columns."""
    n = len(A)
    H = np.empty((2 * n, 2 * n), order="F")
    H[:n, :n], H[:n, n:] = A, G.T * -unit
    H[n:, :n], H[n:, n:] = Q.T / -unit, -A.T
    return H


def central_modulus(A: Array, G: Array, Q: Array) -> float:
    """Estimate √(|λ|min |λ|max) over the closed loop's eigenvalues, which the Hamiltonian shares."""
    H = hamiltonian(A, G, Q)
    start = np.random.default_rng(0).standard_normal((len(H), 1))

    def growth(multiply):  # type: ignore[no-untyped-def]
        v, rates = start, []
        for _ in range(POWER_STEPS):
            v = multiply(v / norm(v))
            rates.append(norm(v))
        # Eigenvalues come in pairs ±λ, so only an even number of steps settles.
        return float(np.exp(np.log(rates[-4:]).mean()))

    largest = growth(lambda v: product(H, v))
    factors, pivots, singular = lapack.dgetrf(H, overwrite_a=True)
    if singular:
        raise Unreliable("the Hamiltonian matrix has the eigenvalue zero")
    return float(np.sqrt(largest / growth(lambda v: lapack.dgetrs(factors, pivots, v)[0])))


def schur_solution(A: Array, G: Array, Q: Array, unit: float) -> Array:
    """X = U₂U₁⁻¹ from a basis [U₁; U₂] of the stable subspace. Most accurate if ‖X‖ ≈ unit."""
    n = len(A)
    try:
        U, stable = scipy.linalg.schur(
            hamiltonian(A, G, Q, unit), sort="lhp", overwrite_a=True, check_finite=False
        )[1:]
    except np.linalg.LinAlgError:
        stable = None  # Reordering moved an eigenvalue across the axis.
    if stable != n:
        raise Unreliable("the Hamiltonian matrix has eigenvalues on the imaginary axis")
    top = LU.of(U[:n, :n])
    if not top.rcond > 0:
        raise Unreliable("an unstable mode cannot be controlled")
    return unit * symmetric_part(top.solve(U[n:, :n].T, transposed=True))
