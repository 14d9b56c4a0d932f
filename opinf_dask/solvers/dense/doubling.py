"""The structure-preserving doubling algorithm for AᵀX + XA − XGX + Q = 0.

A Cayley transform gives the equation the discrete form X = H + AᵀX(I + GX)⁻¹A. The step

    A ← A(I + GH)⁻¹A,    G ← G + A(I + GH)⁻¹GAᵀ,    H ← H + AᵀH(I + GH)⁻¹A

keeps that form and its solution, and squares its closed loop S = (I + GX)⁻¹A. So H tends to X
quadratically, and the vanishing of A shows that the closed loop is stable.
"""

import numpy as np

from opinf_dask.solvers.dense.hamiltonian import central_modulus
from opinf_dask.solvers.dense.kernels import (
    EPS,
    LU,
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
from opinf_dask.solvers.result import Array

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
    A, G, H = _cayley(A, G, Q, shift)
    probe = np.random.default_rng(0).standard_normal((len(A), 4))
    probe /= norm(probe)
    growth, thin = 0.0, True
    for step in range(MAX_STEPS):
        # G starts with the rank of the inputs, and never loses any.
        factor = thin_factor(G, len(G) // 2) if thin else None
        thin = factor is not None
        S, G = _full_step(A, G, H) if factor is None else _thin_step(A, G, H, factor)
        H += symmetric_product(A.T, product(S.T, H).T)
        # The next update of H is quadratic in the next A, which a probe sizes up beforehand.
        size = norm(product(A, product(S, probe)))
        growth = max(growth, size)
        if not size < 1 / EPS:
            break
        if size < 0.3 * np.sqrt(EPS):
            return H, shift / 2**step > SAFE_MARGIN * scale and growth < SAFE_GROWTH
        A, G, H = flush(product(A, S)), flush(G), flush(H)
    raise Unreliable("doubling does not converge")


def _full_step(A: Array, G: Array, H: Array) -> tuple[Array, Array]:
    """(I + GH)⁻¹A and the next G."""
    W = inverse(add_to_diagonal(product(G, H), 1))
    return flush(product(W, A)), G + congruence(symmetric_product(W, G), A.T)


def _thin_step(A: Array, G: Array, H: Array, M: Array) -> tuple[Array, Array]:
    """The same for G = MᵀM, by Woodbury's identity (I + GH)⁻¹ = I − Mᵀ(I + MHMᵀ)⁻¹MH."""
    MH, MA = product(M, H), product(M, A.T)
    K = LU.of(add_to_diagonal(product(MH, M.T), 1))
    S = A - product(M.T, K.solve(product(MH, A)))
    return flush(S), G + symmetric_product(MA.T, K.solve(MA))


def _cayley(A: Array, G: Array, Q: Array, shift: float) -> tuple[Array, Array, Array]:
    """The discrete form whose closed loop has the eigenvalues (λ + shift)/(λ − shift)."""
    shifted = add_to_diagonal(A.copy(), -shift)
    V = inverse(shifted.copy())
    VG = product(V, G)
    W = inverse(shifted.T + product(Q, VG))
    W *= 2 * shift
    G, H = symmetric_product(VG, W), symmetric_product(W, product(Q, V))
    return add_to_diagonal(W.T, 1), G, H
