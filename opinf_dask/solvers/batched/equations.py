"""A stack of equations of any class, and the linear equation that holds near a solution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opinf_dask.common.arrays import Array, Indices, Mask
from opinf_dask.solvers.batched import stacks
from opinf_dask.solvers.batched.rules import EPS, TINY
from opinf_dask.solvers.batched.stacks import diagonals, flat, per_point, symmetric, times

NAMES = ("A", "Q", "E", "B", "R", "S", "G", "coupling")


@dataclass(frozen=True)
class Equations:
    """Lyapunov equations; Riccati equations if there is B and R, or G; or coupled equations.

    Every matrix has the points along its first axis. A and Q of coupled equations have the
    equations along their second.
    """

    A: Array
    Q: Array
    E: Array | None = None
    B: Array | None = None
    R: Array | None = None
    S: Array | None = None
    G: Array | None = None
    coupling: Array | None = None
    discrete: bool = False

    def __len__(self) -> int:
        return len(self.A)

    def __getitem__(self, points: Indices | Mask | slice) -> "Equations":
        return self.map(lambda matrix: matrix[points])

    @property
    def n(self) -> int:
        """The number of states."""
        return int(self.A.shape[-1])

    @property
    def quadratic(self) -> bool:
        """Whether these are Riccati equations."""
        return self.B is not None or self.G is not None

    @property
    def matrices(self) -> dict[str, Array]:
        """The matrices that are given, by name."""
        return {name: matrix for name in NAMES if (matrix := getattr(self, name)) is not None}

    def map(self, change: Callable[[Array], Array]) -> "Equations":
        """The equations with each matrix changed."""
        changed = {name: change(matrix) for name, matrix in self.matrices.items()}
        return Equations(**changed, discrete=self.discrete)

    def over_mass(self, matrix: Array) -> Array:
        """``matrix @ inv(E)``."""
        return matrix if self.E is None else matrix @ self.inverse_mass

    def reduced(self, constant: Array) -> Array:
        """E⁻ᵀ C E⁻¹: with A E⁻¹ for A, the constant term that gives the same X without E."""
        return constant if self.E is None else self.over_mass(self.over_mass(constant).mT)

    @cached_property
    def inverse_mass(self) -> Array:
        """E⁻¹, NaN where there is none."""
        assert self.E is not None
        return stacks.inverse(self.E)

    @cached_property
    def input_weight(self) -> Array:
        """G, which is BR⁻¹Bᵀ if it is not given."""
        if self.G is not None:
            return self.G
        assert self.B is not None
        assert self.R is not None
        return symmetric(self.B @ stacks.inverse(self.R) @ self.B.mT)

    def linearized(self, X: Array) -> "Linear":
        """The Lyapunov equations of the closed loop under the gain of X. They share its residual.

        In this form an error in the gain changes the residual only to second order. In continuous
        time, (BK)ᵀX is summed as Kᵀ(BᵀX). Its rounding errors then lie along K, where the closed
        loop damps them, which gains digits if X is large where the inputs hardly reach.
        """
        if not self.quadratic:
            return Linear(self, self._sizes, self)
        sizes, E, summed = self._sizes, self.E, None
        right = X @ self.A if self.discrete else X if E is None else X @ E
        if self.G is not None:
            assert sizes.G is not None
            BK, BK_size = self.G @ right, sizes.G @ abs(right)
            cost, cost_size = right.mT @ BK, abs(right).mT @ BK_size
        else:
            assert self.B is not None
            assert self.R is not None
            weight = self.R + self.B.mT @ X @ self.B if self.discrete else self.R
            Z = self.B.mT @ right if self.S is None else self.B.mT @ right + self.S.mT
            K = stacks.inverse(weight) @ Z
            BK, BK_size = self.B @ K, abs(self.B) @ (gain := abs(K))
            cost, cost_size = K.mT @ (self.R @ K), gain.mT @ (abs(self.R) @ gain)
            if self.S is not None:
                cost, cost_size = cost - 2 * self.S @ K, cost_size + 2 * abs(self.S) @ gain
            if not self.discrete:
                summed = Equations(self.A, self.Q + symmetric(K.mT @ (self.R @ K - 2 * Z)), E)
        loop = Equations(self.A - BK, self.Q + symmetric(cost), E, discrete=self.discrete)
        sizes = replace(sizes, A=sizes.A + BK_size, Q=sizes.Q + symmetric(cost_size))
        return Linear(loop, sizes, loop if summed is None else summed)

    @cached_property
    def _sizes(self) -> "Equations":
        return self.map(abs)


@dataclass(frozen=True)
class Linear:
    """Lyapunov `equations`, and the `sizes` of the numbers that were summed to give each entry.

    At the X that they were made for, `summed` has the same left side, with less harm from rounding.
    """

    equations: Equations
    sizes: Equations
    summed: Equations

    def residual(self, X: Array) -> Array:
        """The left side of the equations at X."""
        A, E, Q, coupling = self.summed.A, self.summed.E, self.summed.Q, self.summed.coupling
        XE = X if E is None else X @ E
        if self.equations.discrete:
            return symmetric(A.mT @ (X @ A) - (X if E is None else E.mT @ XE)) + Q
        half = A.mT @ XE
        total = half + half.mT
        total += Q
        return total if coupling is None else total + _mixed(coupling, X)

    def scales(self, X: Array) -> Array:
        """About the root of each diagonal entry's terms in the residual, up to one factor.

        A state counts as large as its neighbours, since their terms may just cancel in it.
        """
        size = abs(X)
        largest = per_point(flat(size).max(axis=1), size[..., 0]) + TINY
        x = np.sqrt(np.maximum(diagonals(size) / largest, (size.max(axis=-1) / largest) ** 2))
        A, E = self.sizes.A, self.sizes.E
        own = x if E is None else times(E.mT, x)
        fed, rates = times(A.mT, x), A.sum(axis=-2) + TINY
        own = own + fed / rates + 1e-60
        return own if self.equations.discrete else np.sqrt(own * (fed + 1e-60 * rates))

    def rounding(self, X: Array, scales: Array) -> Array:
        """`dominant` for one rounding of each term of the residual."""
        A, E, coupling = self.sizes.A, self.sizes.E, self.sizes.coupling
        size, v = abs(X), 1 / scales
        through_A, through_E = (
            times(size, times(A, v)),
            times(size, v if E is None else times(E, v)),
        )
        if self.equations.discrete:
            through_A, through_E = through_E, through_A
        total = times(A.mT, through_E) + (through_A if E is None else times(E.mT, through_A))
        total += times(self.sizes.Q, v)
        if coupling is not None:
            total += times(_mixed(coupling, size), v)
        return EPS * scales * total


def dominant(matrix: Array, scales: Array) -> Array:
    """The diagonal of a D with −D ≤ matrix ≤ D, by Gershgorin's theorem after scaling."""
    return scales * times(abs(matrix), 1 / scales)


def _mixed(coupling: Array, X: Array) -> Array:
    """Σⱼ πᵢⱼXⱼ, entry by entry, so that symmetry is kept to the last bit."""
    total = np.zeros(X.shape)
    for j in range(X.shape[1]):
        total += coupling[:, :, j, None, None] * X[:, None, j]
    return total
