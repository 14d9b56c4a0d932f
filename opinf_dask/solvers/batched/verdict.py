"""The one judgement of a solution: how far each entry can be trusted, and whether at all.

It works from evidence and does not know the equation. For a left side F with the derivative L at
X, the error of X is L⁻¹F(X) to first order, where F(X) is the true residual: the computed one,
plus the rounding of its terms and of the matrices. The compiled kernel has a twin of the first
stage, and leaves each point that fails it to this module.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from opinf_dask.common.arrays import EPS, Array, Mask
from opinf_dask.solvers.batched.rules import (
    DOUBTFUL,
    LOOSE,
    LOOSE_QUADRATIC,
    NOISE_FLOOR,
    SIMPLE,
    probes,
)
from opinf_dask.solvers.batched.wide import Wide
from opinf_dask.solvers.stacks import (
    diagonals,
    finite,
    flat,
    largest,
    norms,
    outer,
    per_point,
    symmetric,
)

#: The number of sampled perturbations, and their size in units of the matrices' rounding. Four
#: such samples all fall short of half of a rounding error's effect once in about 10⁵ entries.
SAMPLES, SHAKE = 4, 4.0
#: Two samples both lie this much closer to X than the truth does in about one case of 10⁴.
SAMPLING_SAFETY = 64.0
#: If corrections shrink by less than this factor, no digit of X is known. At a double root of a
#: quadratic equation the factor is a quarter or more.
CONTRACTION = 0.1
#: Corrections that contract by that factor reach rounding in this many steps.
WIDE_STEPS = 16


@dataclass(frozen=True)
class Inverse:
    """The inverse of the derivative L at each point, and what its method has found out.

    Attributes
    ----------
    solve
        From C to the Y with L(Y) + C = 0, which is NaN where the method does not apply. Its second
        argument says that a few digits will do.
    stable, unstable
        The points that are known to be so. Both are false where it is not known.
    definite
        The points at which a definite C is known to give a definite Y.
    solve_adjoint
        As `solve`, for the adjoint of L, if the method has that.
    """

    solve: Callable[[Array, bool], Array]
    stable: Mask
    unstable: Mask
    definite: Mask
    solve_adjoint: Callable[[Array, bool], Array] | None = None

    def adjoint(self) -> "Inverse":
        """The inverse of the adjoint of L."""
        assert self.solve_adjoint is not None
        return replace(self, solve=self.solve_adjoint, solve_adjoint=self.solve)


#: F at X, computed in `Wide` numbers and then rounded. With a seed, each matrix is first moved by
#: `perturbation`.
LeftSide: TypeAlias = Callable[[Wide, int | None], Array]


class Verdict(NamedTuple):
    """X and the error of each of its entries. Both are NaN at a point where no digit is known.

    At the points that are `swamped`, it took residuals in twice the precision to know them.
    """

    X: Array
    error: Array
    swamped: Mask


def judge(
    X: Array,
    bound: Array,
    inverse: Inverse,
    *,
    curvature: Callable[[Array], Array] | None = None,
    left_side: Callable[[Mask], tuple[LeftSide, Inverse]] | None = None,
    strict: bool = False,
) -> Verdict:
    """Decide how far each entry of X can be trusted.

    Parameters
    ----------
    X
        The solutions, with the points along the first axis. A point that is NaN stays so.
    bound
        The diagonal of a D with −D ≤ F(X) ≤ D. `stacks.dominant` makes one of entrywise bounds.
    inverse
        Of the derivative at X.
    curvature
        For a nonlinear equation, the part of F(X + Y) that is of second order in Y.
    left_side
        Given some of the points, F and the inverse for those alone. It serves the points at which
        the first-order bound is too large to hold. Without it they are refused.
    strict
        Whether to use it more readily, and for tiny states too, where the cost does not matter.
    """
    error, H = _propagated(bound, inverse)
    loose = LOOSE if strict or curvature is None else LOOSE_QUADRATIC
    sure = is_within(X, error, loose, 0.0 if strict else NOISE_FLOOR)
    if curvature is not None and (doubtful := sure & (norms(error) > DOUBTFUL * norms(X))).any():
        # Kantorovich's test. At a simple root, the quadratic term hardly responds to the error.
        response = abs(diagonals(inverse.solve(curvature(H), True)))
        sure &= ~doubtful | flat(response <= SIMPLE * diagonals(H)).all(axis=1)
    if sure.all():
        return Verdict(X, error, ~sure)
    X, rest = X.copy(), ~sure & finite(X)
    if left_side is not None and rest.any():
        X[rest], error[rest], sure[rest] = _sampled(X[rest], *left_side(rest))
    X[~sure] = error[~sure] = np.nan
    return Verdict(X, error, rest & sure)


def is_within(X: Array, error: Array, share: float, floor: float = NOISE_FLOOR) -> Mask:
    """Where each state's error is within a `share` of its row of X, or a `floor` of all of X."""
    rows = abs(X).max(axis=-1)
    allowed = share * rows + floor * per_point(flat(rows).max(axis=1), rows)
    return np.asarray(flat(diagonals(error) <= allowed).all(axis=1) & finite(X))


def _propagated(D: Array, inverse: Inverse) -> tuple[Array, Array]:
    """Each entry's error to first order, and the solution H for the constant term D.

    Where the inverse keeps definiteness, the error lies between −H and H, so its entries are below
    √(HᵢᵢHⱼⱼ) (Hewer and Kenney, The sensitivity of the stable Lyapunov equation, SIAM J. Control
    Optim., 1988). Elsewhere terms may cancel in H, and constant terms of the size of D with random
    signs stand in for the residual.
    """
    error = _envelope(H := inverse.solve(D[..., None] * np.eye(D.shape[-1]), True))
    if (mixed := ~inverse.definite & finite(error)).any():
        for signs in probes(error.shape[1:]):
            P = inverse.solve(signs * outer(np.sqrt(D), np.sqrt(D)), True)
            error[mixed] = np.maximum(error, np.maximum(abs(P), _envelope(P)))[mixed]
    return error, H


def _envelope(H: Array) -> Array:
    roots = np.sqrt(abs(diagonals(H)))
    return outer(roots, roots)


def refined_wide(
    start: Array, correction: Callable[[Wide], Array], unit: Array | float = 1.0
) -> tuple[Wide, Array]:
    """`start` with its corrections for as long as they shrink, and the last one's norm in units."""
    X, going, previous = Wide.of(start), np.ones(len(start), bool), np.full(len(start), np.inf)
    for _ in range(WIDE_STEPS):
        size = norms((step := correction(X)) / unit)
        going &= size < 0.5 * previous
        X, previous = X + np.where(per_point(going, step), step, 0.0), size
        going &= previous > EPS * norms(X.high / unit)
        if not going.any():
            break
    return X, previous


def _sampled(start: Array, left_side: LeftSide, inverse: Inverse) -> tuple[Array, Array, Mask]:
    """X refined by residuals in twice the precision, its error, and where that is known.

    The matrices can determine X well although rounding swamps its residual, as in the companion
    form of a narrow filter. What is left after refinement is the effect of their own rounding. It
    is measured by solving randomly perturbed equations (Kenney and Laub, Small-sample statistical
    condition estimates for general matrix functions, SIAM J. Sci. Comput., 1994). Each takes three
    corrections, whose ratios show whether the first-order effect is the whole.
    """
    X, previous = refined_wide(start, lambda X: inverse.solve(left_side(X, None), False))
    sizes, sure = np.zeros((3, *start.shape)), previous <= CONTRACTION * norms(X.high)
    sizes[0] = EPS * abs(X.high)
    for seed in range(SAMPLES if sure.any() else 0):
        perturbed = X
        for size in sizes:
            step = inverse.solve(left_side(perturbed, seed), False)
            np.maximum(size, abs(step), out=size)
            perturbed = perturbed + step
    first, second, third = sizes
    # In a state that is nearly zero, the second correction only removes the noise of the first.
    sure &= flat(third <= CONTRACTION * np.maximum(first, _envelope(first))).all(axis=1)
    sure &= flat(third).max(axis=1) <= CONTRACTION**2 * flat(first).max(axis=1)
    return X.high, 2 * (first + second), sure & finite(first)


def judge_by_samples(X: Array, samples: Sequence[Array]) -> Array:
    """Each entry's error where X has no residual, and NaN at a point where no digit is known.

    `samples` are solutions for matrices that were moved by `perturbation`. They show the effect of
    that, and of the method's own rounding. As in `_propagated`, an entry is taken to be no better
    known than the diagonal entries of its row and column.
    """
    moved = EPS * abs(X)
    for sample in samples:
        moved += abs(sample - X)
    moved *= SAMPLING_SAFETY
    error = np.maximum(moved, _envelope(moved))
    error[~(largest(error) <= CONTRACTION * largest(X))] = np.nan
    return error


def perturbation(rounding: Array, name: str, seed: int, keep_symmetry: bool) -> Array:
    """A random change of the matrix `name`, whose entries are uncertain by `rounding`."""
    change = (
        SHAKE
        * rounding
        * _noise(rounding.shape[1:] if rounding.ndim > 2 else rounding.shape, name, seed)
    )
    return symmetric(change) if keep_symmetry else change


def _noise(shape: tuple[int, ...], name: str, seed: int) -> Array:
    """Numbers of either sign and of size 0.5 to 1.5, so that none is small and no two cancel."""
    noise = np.random.default_rng([seed, *name.encode()]).uniform(-1, 1, shape)
    return noise + 0.5 * np.sign(noise)
