"""Smith's series X = Σⱼ (Sʲ)ᵀ C Sʲ, the solution of X = SᵀXS + C.

When the spectrum of A is compact, and on one side of the stability boundary, a Lyapunov equation
has this form with a small S. A few matrix products then replace the Schur decomposition. Powers
of S that die out quickly, without growing first, also show the equation to be well conditioned,
so that its residual measures the error. The solvers here return None in every other case,
and for the unstable side if they are asked for a `stable` one. See Smith, Matrix equation
XA + BX = C, SIAM J. Appl. Math., 1968.
"""

import numpy as np

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.solvers.dense.kernels import (
    add_to_diagonal,
    congruence,
    flush,
    inverse,
    lyapunov_operator,
    norm,
    product,
    symmetric_product,
    thin_factor,
)
from opinf_dask.solvers.dense.refinement import relative
from opinf_dask.solvers.result import Solved

#: The Schur form is cheaper below this order, and beyond this many terms.
MIN_ORDER, MAX_TERMS = 64, 128
#: Powers that grow by more than this would cost the sum two digits.
MAX_GROWTH = 10.0
#: The relative residual of a well conditioned equation, a few hundred times EPS.
TOLERANCE = 1e-13


def solve_continuous(A: Array, Q: Array, stable: bool) -> Solved | None:
    """Solve AᵀX + XA + Q = 0 with S = (A − γI)(A + γI)⁻¹, γ the mean eigenvalue."""
    n = len(A)
    shift = float(A.trace()) / n
    # The mean of λ² stays below 4γ² for all but very lopsided spectra.
    if n < MIN_ORDER or not np.einsum("ij,ji", A, A) < 4 * n * shift * shift:
        return None
    if stable and shift > 0:
        return None
    W = inverse(add_to_diagonal(A / shift, 1))
    X = _series(add_to_diagonal(-2 * W, 1), Q, W)
    if X is None:
        return None
    X *= -2 / shift
    return _checked(X, lyapunov_operator(A, X) + Q, Q)


def solve_discrete(A: Array, Q: Array, stable: bool) -> Solved | None:
    """Solve AᵀXA − X + Q = 0 with S = A or, if A is unstable, S = A⁻¹."""
    if len(A) < MIN_ORDER:
        return None
    X = _series(A, Q, None)
    if X is None:
        if stable:
            return None
        S = inverse(A.copy())
        X = _series(S, Q, S)
        if X is None:
            return None
        X *= -1
    return _checked(X, congruence(X, A) - X + Q, Q)


def _checked(X: Array, residual: Array, Q: Array) -> Solved | None:
    size = relative(norm(residual), norm(Q))
    return Solved(X, None, size, "smith") if size <= TOLERANCE else None


def _series(S: Array, Q: Array, W: Array | None) -> Array | None:
    """The sum for C = WᵀQW, if it converges quickly."""
    terms = _terms_needed(S)
    if terms is None:
        return None
    # Term by term on a thin factor of Q, if all the terms together are not much wider than X.
    factor = thin_factor(Q, 2 * len(Q) // terms)
    if factor is not None:
        rows = np.empty((terms, *factor.shape))
        rows[0] = factor if W is None else product(factor, W)
        for j in range(1, terms):
            rows[j] = flush(product(rows[j - 1], S))
        stacked = rows.reshape(-1, len(Q))
        return symmetric_product(stacked.T, stacked)
    X = Q.copy() if W is None else congruence(Q, W)
    # Squaring S doubles the number of terms in the sum.
    for step in range((terms - 1).bit_length()):
        if step:
            S = flush(product(S, S))
        X += congruence(X, S)
    return X


def _terms_needed(S: Array) -> int | None:
    """The first j at which Sʲ shrinks random vectors to √ε, so that the terms left are below ε."""
    V = np.random.default_rng(0).standard_normal((2, len(S)))
    V /= norm(V)
    for j in range(1, MAX_TERMS + 1):
        V = product(V, S)
        size = norm(V)
        if size < 0.3 * np.sqrt(EPS):
            return j
        # Give up early on a decay that is far too slow to arrive in time.
        if not size < MAX_GROWTH * EPS ** (j / (4 * MAX_TERMS)):
            break
    return None
