"""The Hamiltonian matrix [[A, −G], [−Q, −Aᵀ]] of the equation AᵀX + XA − XGX + Q = 0.

Its eigenvalues are those of the closed loop A − GX and their negatives, and [I; X] spans its
stable invariant subspace (Laub, A Schur method for solving algebraic Riccati equations, IEEE
Trans. Automat. Control, 1979).
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from opinf_dask.common.arrays import Array
from opinf_dask.solvers.dense.kernels import LU, add_to_diagonal, norm, product, real_schur
from opinf_dask.solvers.dense.refinement import Unreliable
from opinf_dask.solvers.stacks import symmetric

ON_THE_AXIS = "the Hamiltonian matrix has eigenvalues on the imaginary axis"
#: With scaling, the iteration needs about ten steps. Many more mean an eigenvalue on the axis.
SIGN_STEPS = 40


def central_modulus(A: Array, G: Array, Q: Array) -> float:
    """Estimate √(|λ|min |λ|max) over the closed loop's eigenvalues."""
    H = _hamiltonian(A, G, Q)
    largest = _spectral_radius(lambda v: product(H, v), len(H))
    factors, pivots, singular = lapack.dgetrf(H, overwrite_a=True)
    if singular:
        raise Unreliable(ON_THE_AXIS)
    smallest = 1 / _spectral_radius(lambda v: lapack.dgetrs(factors, pivots, v)[0], len(H))
    return float(np.sqrt(largest * smallest))


def schur_solution(A: Array, G: Array, Q: Array) -> Array:
    """X = U₂U₁⁻¹, from the stable Schur vectors [U₁; U₂] of the Hamiltonian matrix."""
    n = len(A)
    # An unstable mode makes X about ‖A‖/‖G‖ however small Q is, and U₁ needs ‖X‖ near 1.
    unit = max(1.0, norm(A) / norm(G)) if G.any() else 1.0
    H = _hamiltonian(A, G * unit, Q / unit)
    if not np.isfinite(H).all():
        raise Unreliable("the solution overflows")
    try:
        T, U = real_schur(H, sort="lhp")
    except np.linalg.LinAlgError:
        raise Unreliable(ON_THE_AXIS) from None  # Reordering moved one across the axis.
    if np.count_nonzero(T.diagonal() < 0) != n:
        raise Unreliable(ON_THE_AXIS)
    top = LU.of(U[:n, :n])
    if not top.rcond > 0:
        raise Unreliable("an unstable mode cannot be controlled")
    return unit * symmetric(top.solve(U[n:, :n].T, transposed=True))


def sign_solution(A: Array, G: Array, Q: Array) -> Array:
    """X from the matrix sign function W of the Hamiltonian matrix, as (W + I)[I; X] = 0.

    It needs only inverses, which keep rates apart that orthogonal transformations would mix. See
    Byers, Solving the algebraic Riccati equation with the matrix sign function, Linear Algebra
    Appl., 1987.
    """
    n, W = len(A), _hamiltonian(A, G, Q)
    for _ in range(SIGN_STEPS):
        factors = LU.of(W)
        if not factors.rcond > 0:
            raise Unreliable(ON_THE_AXIS)
        V = factors.solve(np.eye(2 * n))
        # Centering the moduli on 1 halves their range, in decades, at every step.
        radii = [_spectral_radius(partial(product, M), 2 * n) for M in (V, W)]
        scale = np.sqrt(radii[0]) / np.sqrt(radii[1])
        W = (scale * W + V / scale) / 2
        if not np.isfinite(W).all():
            raise Unreliable(ON_THE_AXIS)
        if np.abs(np.einsum("ij,ji->i", W, W) - 1).max() < 1e-10:
            break
    W = add_to_diagonal(W, 1)
    # Rows for unstable modes fix X through G, and those for stable ones through Q.
    rows = np.abs(W[:, n:]).max(axis=1, keepdims=True)
    rows[n:] = np.maximum(rows[n:], 1)
    rows[:n] = np.maximum(rows[:n], 1e-300) / np.clip(np.abs(W.diagonal()[:n, None]), 1e-8, 1)
    W /= rows
    if not np.isfinite(W).all():
        raise Unreliable("the solution overflows")
    return symmetric(-scipy.linalg.lstsq(W[:, n:], W[:, :n], 1e-300, lapack_driver="gelsy")[0])


def _hamiltonian(A: Array, G: Array, Q: Array) -> Array:
    n = len(A)
    H = np.empty((2 * n, 2 * n), order="F")
    H[:n, :n], H[:n, n:] = A, -G.T
    H[n:, :n], H[n:, n:] = -Q.T, -A.T
    return H


def _spectral_radius(multiply: Callable[[Array], Array], order: int) -> np.float64:
    """A few steps of the power method, averaged over an even number as eigenvalues come as ±λ."""
    v, rates = np.random.default_rng(0).standard_normal((order, 1)), []
    for _ in range(8):
        v = multiply(v / norm(v))
        rates.append(norm(v))
    return np.exp(np.log(rates[-4:]).mean())
