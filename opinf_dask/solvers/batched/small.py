"""A short cut for one equation of a few states, where the calls cost more than the arithmetic.

It inverts the whole n² × n² operator L, which gives a Newton step, the test of stability and the
entrywise error bound |L⁻¹| (|residual| + rounding) at once (Higham, Perturbation theory and
backward error for AX − XB = C, BIT, 1993). It keeps only a solution that is far inside what
`verdict.judge` accepts, and refuses nothing. At these sizes `dot` takes half the time of `@`.
"""

import math
from collections.abc import Mapping
from functools import cache, partial

import numpy as np
from scipy.linalg import lapack

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.solvers.batched.batch import Point
from opinf_dask.solvers.batched.rules import DOUBTFUL, RESIDUALS, ROUNDINGS

#: Above this size, inverting L takes about as long as the batched solvers do.
LARGEST = 12
#: Up to this condition number, the computed L⁻¹ has six digits.
_WELL_CONDITIONED = 1e10
#: Up to this one, a solve that is not refined has nine.
_NINE_DIGITS = 1e7
#: The gain is not updated after the Newton step, which leaves the square of this in the residual.
_LAST_STEP = 1e-9


def solve_small(
    matrices: Mapping[str, Array], rounding: Mapping[str, Array], discrete: bool, stable: bool
) -> Point | None:
    """The solution for 2-D matrices, or None unless it is plainly well conditioned."""
    loop, cost, E, n = matrices["A"], matrices["Q"], matrices.get("E"), len(matrices["A"])
    I, X, K, residual = identity(n), None, None, cost
    # A discrete operator can be regular although E is not, and the verdict refuses such an E.
    if E is not None and not _condition(E, *lapack.dgesv(E, I)[2:]) < _WELL_CONDITIONED:
        return None
    if "R" in matrices:
        if (X := _by_eigenvectors(matrices, discrete)) is None:
            return None
        K, loop, cost = linearized(matrices, X, discrete)
        residual = left_side(loop, cost, E, X, discrete, -1)
    operator = _operator_matrix(loop, I if E is None else E, discrete)
    factors, pivots, singular = lapack.dgetrf(operator)
    inverse = lapack.dgetri(factors, pivots)[0]
    if not (condition := _condition(operator, inverse, singular)) < _WELL_CONDITIONED:
        return None
    # Lyapunov's theorem: the loop is stable if the constant term I gives a definite solution.
    if (stable or K is not None) and lapack.dpotrf(-I.ravel().dot(inverse).reshape(n, n))[1]:
        return None
    for _ in range(2 if X is None else 1):
        step = residual.ravel().dot(inverse).reshape(n, n)
        X = (0.0 if X is None else X) - 0.5 * (step + step.T)
        residual = left_side(loop, cost, E, X, discrete, -1)
    assert X is not None
    bound = RESIDUALS * abs(residual) + ROUNDINGS * EPS * terms(matrices, rounding, X, K, discrete)
    error = bound.ravel().dot(abs(inverse)).reshape(n, n)
    diagonals = X.diagonal().tolist(), error.diagonal().tolist(), step.diagonal().tolist()
    for x, dx, moved in zip(*diagonals, strict=True):
        if not (dx < DOUBTFUL * abs(x) and abs(moved) < _LAST_STEP * abs(x)):
            return None
    if not 1e-200 < (constant := np.vdot(matrices["Q"], matrices["Q"])) < 1e200:
        return None
    relative = math.sqrt(np.vdot(residual, residual) / constant)
    return Point(X[None], error[None], relative, partial(_linear, inverse, condition))


def _linear(
    inverse: Array, condition: float, _: Mapping[str, Array], constants: Array, adjoint: bool
) -> Array | None:
    """See `Point.linear`."""
    if condition > _NINE_DIGITS:
        return None
    Y = constants.reshape(len(constants), -1).dot(inverse.T if adjoint else inverse)
    Y = Y.reshape(constants.shape)
    return -0.5 * (Y + Y.mT)


def _condition(matrix: Array, inverse: Array, singular: int) -> float:
    return math.inf if singular else math.sqrt(np.vdot(matrix, matrix) * np.vdot(inverse, inverse))


@cache
def identity(n: int) -> Array:
    """The identity, made once."""
    return np.eye(n)


def _operator_matrix(A: Array, E: Array, discrete: bool) -> Array:
    """The matrix that maps the entries of X, as a row, to those of its image."""
    A_left, E_right = A[:, None, :, None], E[:, None]
    if discrete:
        return (A_left * A[:, None] - E[:, None, :, None] * E_right).reshape(A.size, -1)
    half = A_left * E_right
    return (half + half.transpose(1, 0, 3, 2)).reshape(A.size, -1)


def _by_eigenvectors(matrices: Mapping[str, Array], discrete: bool) -> Array | None:
    """X = U₂U₁⁻¹ from the stable eigenvectors of the Hamiltonian, if R is positive definite."""
    A, Q, B, n = matrices["A"], matrices["Q"], matrices["B"], len(matrices["A"])
    factor, weighted, indefinite = lapack.dposv(matrices["R"], B.T)
    if "S" in matrices:
        K = lapack.dpotrs(factor, matrices["S"].T)[0]
        A, Q = A - B @ K, Q - matrices["S"] @ K
    if "E" in matrices:
        back = lapack.dgesv(matrices["E"], identity(n))[2]
        A, Q = A @ back, back.T @ Q @ back
    H = np.empty((2 * n, 2 * n))
    H[:n, :n], H[:n, n:], H[n:, :n], H[n:, n:] = A, -B.dot(weighted), -Q, -A.T
    if discrete:  # the Cayley transform of the symplectic pencil, which has the same subspace
        total, I = H.copy(), identity(2 * n)
        total[:, n:] *= -1
        H[n:, n:] += 2 * I[:n, :n]
        H = lapack.dgesv(total + I, H - I)[2]
    if indefinite or not math.isfinite(np.vdot(H, H)):
        return None
    # For a complex pair LAPACK gives the real and imaginary parts, which span the same subspace.
    real, _, _, U, failed = lapack.dgeev(H, compute_vl=False)
    U = U.T[real < 0]
    if failed or len(U) != n:
        return None
    X: Array = lapack.dgesv(U[:, :n], U[:, n:])[2]
    return 0.5 * (X + X.T)


def linearized(
    matrices: Mapping[str, Array], X: Array, discrete: bool
) -> tuple[Array | None, Array, Array]:
    """The gain of X if there is one, and the A and Q of the Lyapunov equation that holds near X."""
    if "R" not in matrices:
        return None, matrices["A"], matrices["Q"]
    K = _gain(matrices, X, discrete)
    return K, *_closed_loop(matrices, -K)


def terms(
    matrices: Mapping[str, Array],
    rounding: Mapping[str, Array],
    X: Array,
    K: Array | None,
    discrete: bool,
) -> Array:
    """The sizes of the numbers that each entry of the left side is summed from."""
    sizes = {name: abs(matrix) for name, matrix in matrices.items()}
    for name, bound in rounding.items():
        sizes[name] += bound / EPS
    loop, cost = (sizes["A"], sizes["Q"]) if K is None else _closed_loop(sizes, abs(K))
    return left_side(loop, cost, sizes.get("E"), abs(X), discrete, 1)


def _gain(matrices: Mapping[str, Array], X: Array, discrete: bool) -> Array:
    B, weight = matrices["B"], matrices["R"]
    Z = B.T.dot(X)
    if discrete:
        weight, Z = weight + Z.dot(B), Z.dot(matrices["A"])
    elif "E" in matrices:
        Z = Z.dot(matrices["E"])
    K: Array = lapack.dgesv(weight, Z + matrices["S"].T if "S" in matrices else Z)[2]
    return K


def _closed_loop(matrices: Mapping[str, Array], F: Array) -> tuple[Array, Array]:
    """A + BF, and a matrix whose symmetric part is the cost of the feedback u = Fx."""
    weighted = F.T.dot(matrices["R"])
    weighted = weighted + 2 * matrices["S"] if "S" in matrices else weighted
    return matrices["A"] + matrices["B"].dot(F), matrices["Q"] + weighted.dot(F)


def left_side(A: Array, Q: Array, E: Array | None, X: Array, discrete: bool, sign: int) -> Array:
    """That of the Lyapunov equation, with this `sign` before a discrete one's EᵀXE."""
    XE = X if E is None else X.dot(E)
    if discrete:
        half = 0.5 * (Q + A.T.dot(X).dot(A) + sign * (X if E is None else E.T.dot(XE)))
    else:
        half = 0.5 * Q + A.T.dot(XE)
    total: Array = half + half.T
    return total
