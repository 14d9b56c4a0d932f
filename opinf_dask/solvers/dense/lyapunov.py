"""The Lyapunov operator of a pencil: X ↦ AᵀXE + EᵀXA, or AᵀXA − EᵀXE in discrete time.

It is inverted in the Schur form of E⁻¹A (Bartels and Stewart, Solution of the matrix equation
AX + XB = C, Comm. ACM, 1972). The discrete equation is solved as it stands, since the usual
bilinear map to a continuous one loses its accuracy near the eigenvalue −1.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.solvers.dense import smith
from opinf_dask.solvers.dense.elimination import eliminated, is_small
from opinf_dask.solvers.dense.kernels import congruence, lyapunov_operator, norm
from opinf_dask.solvers.dense.pencil import factor_mass, forms
from opinf_dask.solvers.dense.refinement import SHARP_GAP, Inverse, Unreliable, refined, relative
from opinf_dask.solvers.result import Solved, unstable

#: An eigenvalue this far from the boundary, beside the pencil's norm, is on that side of it
#: unless it is defective, which rounding moves by √EPS and more.
SAFE_MARGIN = 1e-6


@np.errstate(all="ignore")
def solve_lyapunov(
    A: Array, Q: Array, E: Array | None = None, *, discrete: bool = False, stable: bool = False
) -> Solved:
    """The X that the operator maps to −Q. Smith's series goes first where it is faster.

    Raises
    ------
    UnstableError
        If `stable` is set, and an eigenvalue of a symmetric pencil is plainly not stable.
    Unreliable
        Unless the equation is plainly well conditioned, and stable if that is asked.
    """
    series = smith.solve_discrete if discrete else smith.solve_continuous
    if E is None and Q.any() and (solved := series(A, Q, stable)):
        return solved
    inverse = next(lyapunov_inverses(A, E, discrete), None)
    if inverse is None or inverse.margin is None or not inverse.sharp:
        raise Unreliable("the equation may be singular")
    if stable and not inverse.margin > 0:
        plainly = inverse.method == "eigendecomposition" and inverse.margin < -SAFE_MARGIN
        raise unstable(discrete) if plainly else Unreliable("the pencil may be unstable")

    def left_side(X: Array) -> Array:
        return apply(A, E, discrete, X) + Q

    X, residual = refined(inverse.solve(-Q), left_side, inverse.solve, norm_bound(A, E, discrete))
    return Solved(X, None, relative(residual, norm(Q)), inverse.method)


def norm_bound(A: Array, E: Array | None, discrete: bool) -> float:
    """A bound on the operator's norm."""
    a, e = norm(A), 1.0 if E is None else norm(E)
    return a * a + e * e if discrete else 2 * a * e


def apply(A: Array, E: Array | None, discrete: bool, X: Array) -> Array:
    """The operator's image of X."""
    return congruence(X, A) - congruence(X, E) if discrete else lyapunov_operator(A, X, E)


def lyapunov_inverses(A: Array, E: Array | None, discrete: bool) -> Iterator[Inverse]:
    """Inverses of the operator, the most promising first. There are none if it is singular."""
    for form in forms(A, E, factor_mass(E)):
        least = SHARP_GAP * (max(1.0, form.size * form.size) if discrete else form.size)
        margin = form.margin(discrete) / (max(1.0, form.size) if discrete else form.size or 1.0)
        sharp = form.margin(discrete) > least or form.gap(discrete) > least
        if not sharp and form.is_mirrored(discrete):
            return
        solve = partial(form.lyapunov, discrete=discrete, graded=not sharp)
        yield Inverse(solve, form.method, sharp, margin)
    if is_small(A.shape):
        yield Inverse(eliminated(partial(apply, A, E, discrete), A.shape), "elimination")
