"""Ways to invert the Lyapunov operator at many points, each set up once for several solves."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from opinf_dask.common.arrays import EPS, Array, Indices
from opinf_dask.errors import SolverError
from opinf_dask.solvers import dense, stacks
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.rules import MAX_CONDITION, NEGLIGIBLE, ROUGH, SQUARINGS, TRANSIENT
from opinf_dask.solvers.batched.verdict import Inverse
from opinf_dask.solvers.dense.pencil import margins
from opinf_dask.solvers.stacks import diagonals, flat, norms, outer, per_point, symmetric
from opinf_dask.solvers.sylvester import packed_positions

#: How far below zero rounding may put an eigenvalue of a definite X with a unit diagonal.
_INERTIA_ROUNDING = 1000 * EPS


def smith(equations: Equations, squarings: int = SQUARINGS) -> Inverse:
    """X = Σ TᵀᵏCTᵏ by repeated squaring, if all eigenvalues are stable or none is.

    The powers of T settle stability too: they vanish, or their trace shows an eigenvalue above 1.
    See Smith, Matrix equation XA + BX = C, SIAM J. Appl. Math., 1968.
    """
    T, M, sign = _iteration(equations)
    n, count = equations.n, len(T)
    points, powers = np.arange(count), list[tuple[Indices, Array, Array]]()
    converged, grows, swells = np.zeros((3, count), bool)
    for _ in range(squarings):
        size = norms(T)
        # Within these limits a power has not vanished, and its trace is at most 2n.
        if not NEGLIGIBLE < size.min(initial=np.inf) <= size.max(initial=0) < 2 * n**0.5:
            trace = abs(diagonals(T).sum(axis=1))
            converged[points] = size <= NEGLIGIBLE
            grows[points] = trace > 2 * n
            swells[points] |= size > TRANSIENT * np.maximum(trace, 1)
            going = (size > NEGLIGIBLE) & (size < 1e100) & ~grows[points]
            if not going.all():
                points, T, size = points[going], T[going], size[going]
            if not len(points):
                break
        powers.append((points, T, size))
        T = T @ T

    def summed(X: Array, rough: bool, adjoint: bool) -> Array:
        X = per_point(sign, X) * X
        for points, T, size in powers:
            T = T.mT if adjoint else T
            if rough and np.count_nonzero(needed := size > ROUGH) < len(size):
                points, T = points[needed], T[needed]
            if len(points) == count:
                X += T.mT @ (X @ T)
            elif len(points):
                X[points] += T.mT @ (X[points] @ T)
        X[~converged] = np.nan
        return X

    def solve(C: Array, rough: bool) -> Array:
        return symmetric(summed(C if M is None else M.mT @ (C @ M), rough, False))

    def solve_adjoint(C: Array, rough: bool) -> Array:
        X = summed(C, rough, True)
        return symmetric(X if M is None else M @ (X @ M.mT))

    unstable = (sign < 0) & converged | (sign > 0) & grows & ~swells
    return Inverse(solve, converged & (sign > 0), unstable, converged, solve_adjoint)


def _iteration(equations: Equations) -> tuple[Array, Array | None, Array]:
    """T, M and a sign with X = TᵀXT + sign MᵀCM. The sign is −1 if a point looks unstable."""
    A, n = equations.A, equations.n
    E = np.eye(n) if equations.E is None else equations.E
    F = equations.over_mass(A)
    if equations.discrete:
        M = None if equations.E is None else equations.inverse_mass
        expands = np.linalg.slogdet(F)[1] > 0
        if expands.any():
            back, chosen = stacks.inverse(A), per_point(expands, A)
            F = np.where(chosen, E @ back, F)
            M = np.where(chosen, back, np.eye(n) if M is None else M)
        return F, M, np.where(expands, -1.0, 1.0)
    sign = np.where(diagonals(F).sum(axis=1) > 0, -1.0, 1.0)
    shift = per_point(sign * typical_rate(F), A)
    M = stacks.inverse(A - shift * E)
    T = 2 * shift * (M if equations.E is None else E @ M) + np.eye(n)
    return T, np.sqrt(2 * abs(shift)) * M, sign


def typical_rate(stack: Array) -> Array:
    """The geometric mean of the eigenvalues' moduli, as the shift of a Cayley transform."""
    return np.exp(np.linalg.slogdet(stack)[1] / stack.shape[-1])


def symmetric_modes(equations: Equations) -> Inverse:
    """By the eigenvectors of a symmetric A with a positive definite E."""
    A, n = equations.A, equations.n
    W = None if equations.E is None else stacks.inverse(stacks.cholesky(equations.E))
    values, V = stacks.eigenpairs(np.linalg.eigh, A if W is None else W @ A @ W.mT)
    V = V if W is None else W.mT @ V
    return _modal(equations.discrete, values, V, V.mT, 4 * n * EPS * abs(values).max(axis=1))


def modes(equations: Equations) -> Inverse:
    """By the eigenvectors of any pencil that is not close to a defective one."""
    F = equations.over_mass(equations.A)
    values, V = stacks.eigenpairs(np.linalg.eig, F)
    V = V.astype(complex)  # NumPy's choice of type depends on the other points
    back = stacks.inverse(V)
    blur = 4 * EPS * norms(F) * norms(back)
    right = V if equations.E is None else equations.inverse_mass @ V
    return _modal(equations.discrete, values.astype(complex), right, back, blur)


def _modal(discrete: bool, values: Array, V: Array, back: Array, blur: Array) -> Inverse:
    """X = backᵀ (VᵀCV / gaps) back, for eigenvalues that are known to within `blur`."""
    gaps = 1 - outer(values, values) if discrete else -(values[:, None] + values[..., None])
    reach = 1 + abs(values).max(axis=1) if discrete else 2.0
    gaps[~(flat(abs(gaps)).min(axis=1) > 100 * reach * blur)] = np.nan
    inside = margins(values, discrete)
    stable = inside.min(axis=1) > blur

    def solve(C: Array, rough: bool) -> Array:
        return symmetric((back.mT @ (V.mT @ C @ V / gaps) @ back).real)

    def solve_adjoint(C: Array, rough: bool) -> Array:
        return symmetric((V @ (back @ C @ back.mT / gaps) @ V.mT).real)

    unstable, definite = inside.min(axis=1) < -blur, stable | (inside < 0).all(axis=1)
    return Inverse(solve, stable, unstable, definite, solve_adjoint)


def packed_operator(A: Array, coupling: Array) -> Array:
    """The linear part of coupled equations at each point, acting on the upper triangles of X."""
    (count, s, n, _), (i, j) = A.shape, np.triu_indices(A.shape[-1])
    entries = np.arange(len(i))
    blocks = np.zeros((count, s, len(i), s, len(i)))
    blocks[:, :, entries, :, entries] = coupling
    for e in range(s):
        block = blocks[:, e, :, e]
        for a, b in (i, j), (j, i):
            block[:, entries[:, None], packed_positions(n)[b]] += A[:, e].mT[:, a]
    return blocks.reshape(count, s * len(i), -1)


def packed(equations: Equations) -> Inverse:
    """By Gaussian elimination on all the distinct entries of coupled equations at once."""
    assert equations.coupling is not None
    (count, s, n, _), (i, j) = equations.A.shape, np.triu_indices(equations.n)
    L = packed_operator(equations.A, equations.coupling)
    factors = [lapack.dgetrf(matrix)[:2] for matrix in L]

    def solve(C: Array, rough: bool) -> Array:
        sides = zip(factors, flat(-C[..., i, j]), strict=True)
        x = np.array([lapack.dgetrs(*factor, side)[0] for factor, side in sides])
        x[singular] = np.nan
        return x.reshape(count, s, -1)[..., packed_positions(n)]

    sizes = abs(L).sum(axis=1).max(axis=1)
    rconds = [lapack.dgecon(lu, size)[0] for (lu, _), size in zip(factors, sizes, strict=True)]
    singular = ~(np.array(rconds) * MAX_CONDITION > 100)
    return _by_inertia(solve, equations)


def by_inertia(
    solve: Callable[[Array, bool], Array], shape: tuple[int, ...], sizes: Callable[[Array], Array]
) -> Inverse:
    """Lyapunov's theorem: the equations are stable if a definite constant term gives a definite X.

    The second constant term drives each state at its own size, so that a fast unstable state cannot
    hide behind a slow one. `sizes` gives that of each state's terms at some X.
    """
    drive, lowest = np.ones(shape[:-1]), np.full(shape[0], np.inf)
    for _ in range(2):
        P = solve(drive[..., None] * np.eye(shape[-1]), True)
        roots = np.sqrt(abs(diagonals(P)))
        scaled = P / outer(roots, roots)
        values = np.linalg.eigvalsh(np.nan_to_num(scaled, posinf=0, neginf=0))
        lowest = np.minimum(lowest, np.where(stacks.finite(P), flat(values).min(axis=1), np.nan))
        drive = 1 + sizes(P)
    stable = lowest > -_INERTIA_ROUNDING
    return Inverse(solve, stable, lowest <= -_INERTIA_ROUNDING, stable)


def _by_inertia(solve: Callable[[Array, bool], Array], equations: Equations) -> Inverse:
    def sizes(P: Array) -> Array:
        linear = equations.linearized(P)
        return linear.rounding(P, linear.scales(P)) / EPS

    inverse = by_inertia(solve, equations.A.shape, sizes)
    if equations.coupling is None:
        return inverse
    # With a negative rate between two equations, definite terms need not give a definite X.
    rates = equations.coupling * (1 - np.eye(equations.A.shape[1]))
    return replace(inverse, definite=inverse.stable & (flat(rates).min(axis=1) >= 0))


def one_point(equations: Equations) -> Iterator[Inverse]:
    """The dense solvers' inverses for a stack of one point."""
    A, E, coupling = equations.A[0], equations.E, equations.coupling
    if coupling is None:
        found = dense.lyapunov_inverses(A, None if E is None else E[0], equations.discrete)
    else:
        found = dense.coupled_inverses(A, coupling[0])
    with suppress(SolverError):
        for inverse in found:
            yield _stacked(inverse, equations)


def _stacked(inverse: dense.Inverse, equations: Equations) -> Inverse:
    def solve(C: Array, rough: bool) -> Array:
        with suppress(SolverError):
            if np.isfinite(C).all():
                return inverse.solve(-C[0])[None]
        return np.full(C.shape, np.nan)

    if inverse.margin is None:
        return _by_inertia(solve, equations)
    stable = np.array([inverse.margin > 0])
    return Inverse(solve, stable, ~stable, stable)
