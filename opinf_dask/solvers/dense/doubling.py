"""The structure-preserving doubling algorithm for AᵀX + XA − XGX + Q = 0.

A Cayley transform gives the equation the discrete form X = H + AᵀX(I + GX)⁻¹A. The step

    A ← A(I + GH)⁻¹A,    G ← G + A(I + GH)⁻¹GAᵀ,    H ← H + AᵀH(I + GH)⁻¹A

keeps that form and its solution, and squares its closed loop S = (I + GX)⁻¹A. So H tends to X
quadratically, and the vanishing of A shows that the closed loop is stable. See Chu, Fan and Lin,
A structure-preserving doubling algorithm for continuous-time algebraic Riccati equations, Linear
Algebra Appl., 2005.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.solvers.dense.hamiltonian import central_modulus
from opinf_dask.solvers.dense.kernels import (
    add_to_diagonal,
    congruence,
    flush,
    inverse,
    norm,
    product,
    symmetric_product,
    thin_factor,
)
from opinf_dask.solvers.dense.refinement import Unreliable

#: Enough for closed-loop eigenvalues that span the sixteen decades of double precision.
MAX_STEPS = 34
#: A closed loop is safely stable if its distance from the axis, over ‖A‖, is more than the first
#: of these, and its powers stay below the second.
SAFE_MARGIN, SAFE_GROWTH = 1e-6, 1e3


def doubling_solution(A: Array, G: Array, Q: Array) -> tuple[Array, bool]:
    """The stabilizing solution, and whether its closed loop proved to be safely stable."""
    # The odd factor keeps the shift off an unstable eigenvalue of A that the estimate has hit.
    shift = 1.07 * central_modulus(A, G, Q)
    scale = max(norm(A), shift)
    return _doubled(*_cayley(A, G, Q, shift), shift / scale)


def discrete_doubling_solution(A: Array, G: Array, Q: Array) -> tuple[Array, bool]:
    """Likewise for X = Q + AᵀX(I + GX)⁻¹A."""
    if not np.isfinite(G).all():
        raise Unreliable("doubling overflows")
    M = thin_factor(G, len(G) // 4)
    return _doubled(A, G if M is None else M, Q.copy(), 1.0)


def _doubled(A: Array, G: Array, H: Array, rate: float) -> tuple[Array, bool]:
    """Double until A vanishes. A closed loop that takes one step has about the margin `rate`."""
    probe = np.random.default_rng(0).standard_normal((len(A), 4))
    probe /= norm(probe)
    growth = 0.0
    for step in range(MAX_STEPS):
        S, next_G = _step(A, G, H)
        H += symmetric_product(A.T, product(S.T, H).T)
        # The next update of H is quadratic in the next A, which a probe sizes up beforehand.
        size = norm(product(A, product(S, probe)))
        growth = max(growth, size)
        if not size < 1 / EPS:
            break
        if size < 0.3 * np.sqrt(EPS):
            return H, rate / 2**step > SAFE_MARGIN and growth < SAFE_GROWTH
        A, G, H = flush(product(A, flush(S))), next_G(), flush(H)
    raise Unreliable("the closed loop does not settle")


def _cayley(A: Array, G: Array, Q: Array, shift: float) -> tuple[Array, Array, Array]:
    """The discrete form whose closed loop has the eigenvalues (λ + shift)/(λ − shift).

    Its G is given as a thin factor if the rank is low, as it is for a system with few inputs.
    """
    shifted = add_to_diagonal(A.copy(), -shift)
    V = inverse(shifted.copy())
    VG = product(V, G)
    W = inverse(shifted.T + product(Q, VG))
    W *= 2 * shift
    H = symmetric_product(W, product(Q, V))
    if (M := thin_factor(G, len(G) // 4)) is not None:
        M = product(M, V.T)
        if (L := _capacitance(M, product(M, Q))) is not None:
            return add_to_diagonal(W.T, 1), np.sqrt(2 * shift) * _divide(L, M), H
    G = symmetric_product(VG, W)  # before the next line overwrites W
    return add_to_diagonal(W.T, 1), G, H


def _step(A: Array, G: Array, H: Array) -> tuple[Array, Callable[[], Array]]:
    """(I + GH)⁻¹A, and the next G on demand. A G that is not square is an M, standing for MᵀM."""
    if len(G) < len(A):
        M, MH = G, product(G, H)
        if len(M) <= len(A) // 3 and (L := _capacitance(M, MH)) is not None:
            # Woodbury's identity: (I + GH)⁻¹ = I − NᵀNH with N = L⁻¹M.
            N = _divide(L, M)
            S = A - product(N.T, product(_divide(L, MH), A))
            return S, lambda: _compressed(np.vstack([M, product(N, A.T)]))
        G = symmetric_product(M.T, M)
    W = inverse(add_to_diagonal(product(G, H), 1))
    return product(W, A), lambda: flush(G + congruence(symmetric_product(W, G), A.T))


def _capacitance(M: Array, MH: Array) -> Array | None:
    """The Cholesky factor L of I + MHMᵀ, which an indefinite H may leave without one."""
    L, failed = lapack.dpotrf(add_to_diagonal(product(MH, M.T), 1), lower=True)
    return None if failed or not np.isfinite(L).all() else L


def _divide(L: Array, M: Array) -> Array:
    return scipy.linalg.solve_triangular(L, M, lower=True, check_finite=False)


def _compressed(M: Array) -> Array:
    """The fewest rows that keep MᵀM to rounding, each entry judged by its own row and column."""
    scales = abs(M).max(axis=0)
    scaled = M / np.where(scales > 0, scales, 1)
    if not np.isfinite(scaled).all():
        raise Unreliable("doubling overflows")
    values, vectors = scipy.linalg.eigh(product(scaled, scaled.T), driver="evd")
    return flush(product(vectors[:, values >= EPS * values[-1]].T, M))
