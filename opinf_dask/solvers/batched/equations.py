"""A stack of equations of any class, and the linear equation that holds near a solution."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from opinf_dask.common.arrays import EPS, Array, Indices, Mask
from opinf_dask.solvers import stacks
from opinf_dask.solvers.batched.rules import MAX_CONDITION
from opinf_dask.solvers.batched.verdict import perturbation
from opinf_dask.solvers.batched.wide import Dual, Wide
from opinf_dask.solvers.stacks import TINY, diagonals, flat, per_point, symmetric, times

NAMES = ("A", "Q", "E", "B", "R", "S", "G", "coupling")


@dataclass(frozen=True)
class Equations:
    """Lyapunov equations; Riccati equations if there is B and R, or G; or coupled equations.

    Every matrix has the points along its first axis. A and Q of coupled equations have the
    equations along their second. Each entry is taken to be rounded once. `rounding` bounds any
    further error of a matrix's entries, by its name.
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
    rounding: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def named(
        cls, stacks: Mapping[str, Array], rounding: Mapping[str, Array], discrete: bool
    ) -> "Equations":
        """From stacks by name. Coupled equations have the names A[0], Q[0], … and coupling."""
        both = dict(stacks), dict(rounding)
        for given, letter in itertools.product(both, "AQ" if "coupling" in stacks else ""):
            names = [f"{letter}[{i}]" for i in range(stacks["coupling"].shape[-1])]
            if given.keys() & names:
                zero = np.zeros(stacks["A[0]"].shape)
                given[letter] = np.stack([given.pop(name, zero) for name in names], axis=1)
        return cls(**both[0], discrete=discrete, rounding=both[1])

    def __len__(self) -> int:
        return len(self.A)

    def __getitem__(self, points: Indices | Mask | slice) -> "Equations":
        return self.map(lambda _, matrix: matrix[points])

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

    def map(self, change: Callable[[str, Array], Array]) -> "Equations":
        """The equations with each matrix, and its rounding, changed according to its name."""
        changed = {name: change(name, matrix) for name, matrix in self.matrices.items()}
        rounding = {name: change(name, bound) for name, bound in self.rounding.items()}
        return Equations(**changed, discrete=self.discrete, rounding=rounding)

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

    @property
    def has_regular_mass(self) -> Mask:
        """Where E is invertible to working precision, in these units."""
        if self.E is None:
            return np.ones(len(self), bool)
        return stacks.norms(self.E) * stacks.norms(self.inverse_mass) < MAX_CONDITION * self.n**0.5

    def weight(self, X: Array | None) -> Array:
        """The matrix that the gain inverts: R, or R + BᵀXB in discrete time. None is X = 0."""
        assert self.B is not None
        assert self.R is not None
        return self.R + self.B.mT @ (X @ self.B) if self.discrete and X is not None else self.R

    def input_weight(self, X: Array | None) -> Array:
        """The G of the quadratic term near X, which is B weight⁻¹ Bᵀ if it is not given."""
        if self.G is not None:
            return self.G
        assert self.B is not None
        return symmetric(self.B @ stacks.inverse(self.weight(X)) @ self.B.mT)

    def has_gain(self, X: Array | None) -> Mask:
        """Where rounding leaves the `weight` invertible."""
        if self.B is None:
            return np.ones(len(self), bool)
        sizes = self._sizes.weight(None if X is None else abs(X))
        return stacks.symmetric_condition(self.weight(X), sizes) < MAX_CONDITION

    def linearized(self, X: Array) -> "Linear":
        """The Lyapunov equations of the closed loop under the gain K of X. They share its residual.

        Their constant term is Q + KᵀRK − SK − KᵀSᵀ (Kleinman, On an iterative technique for Riccati
        equation computations, IEEE Trans. Automat. Control, 1968). In this form an error in K
        changes the residual only to second order. In continuous time, (BK)ᵀX is summed as Kᵀ(BᵀX).
        Its rounding errors then lie along K, where the closed loop damps them, which gains digits
        if X is large where the inputs hardly reach.
        """
        if not self.quadratic:
            return Linear(self, self._sizes, self)
        sizes, E = self._sizes, self.E
        right = X @ self.A if self.discrete else X if E is None else X @ E
        if self.G is not None:  # it stands for both B and R, and XE for K
            K, B, R, B_size, R_size = right, self.G, self.G, sizes.G, sizes.G
        else:
            assert self.B is not None
            assert self.R is not None
            B, R, B_size, R_size = self.B, self.R, sizes.B, sizes.R
            Z = B.mT @ right if self.S is None else B.mT @ right + self.S.mT
            K = stacks.divide(self.weight(X), Z)
        assert B_size is not None
        assert R_size is not None
        gain = abs(K)
        cost_size = gain.mT @ (R_size @ gain)
        if sizes.S is not None:
            cost_size = cost_size + 2 * sizes.S @ gain
        sizes = replace(sizes, A=sizes.A + B_size @ gain, Q=sizes.Q + symmetric(cost_size))
        loop = Equations(self.A - B @ K, self.Q, E, discrete=self.discrete)
        if self.G is None and not self.discrete:
            summed = Equations(self.A, self.Q + symmetric(K.mT @ (R @ K - 2 * Z)), E)
        else:
            cost = K.mT @ (R @ K) if self.S is None else (K.mT @ R - 2 * self.S) @ K
            summed = replace(loop, Q=self.Q + symmetric(cost))
        return Linear(loop, sizes, summed)

    def curvature(self, X: Array, loop: Array, change: Array) -> Array:
        """The second-order term of the left side at X + `change`, for the closed `loop` of X."""
        right = loop if self.discrete else self.E
        pull = change if right is None else change @ right
        return pull.mT @ self.input_weight(X) @ pull

    def left_side(self, X: Wide, seed: int | None) -> Array:
        """The residual as `verdict.LeftSide` describes it."""
        given = {name: Wide.of(matrix) for name, matrix in self.matrices.items()}
        if seed is not None:
            for name, size in self._sizes.matrices.items():
                given[name] += perturbation(EPS * size, name, seed, name in "QRG")
        return symmetric(self._summed(given, X).high)

    def slope(self, X: Wide, change: "Equations", Y: Wide) -> Array:
        """The derivative of `left_side` as X moves by Y, and the matrices by their `change`."""
        given = {name: Dual.moving(M, getattr(change, name)) for name, M in self.matrices.items()}
        return symmetric(cast(Dual, self._summed(given, Dual.moving(X, Y))).slope.high)

    def _summed(self, given: Mapping[str, Wide], X: Wide) -> Wide:
        """The left side. It is stationary in the gain K, which therefore counts as constant."""
        A, E, total = given["A"], given.get("E"), given["Q"]
        EX = X if E is None else E.mT @ X
        right = (A.mT @ X if self.discrete else EX).mT
        if self.discrete:
            total += A.mT @ right - (X if E is None else E.mT @ EX.mT)
        else:
            total += (half := A.mT @ right) + half.mT
        if "coupling" in given:
            mixed = given["coupling"] @ X.reshape(*self.A.shape[:2], -1)
            total += mixed.reshape(*self.A.shape)
        if "G" in given:
            total -= right.mT @ (given["G"] @ right)
        if "B" in given:
            B, weight = given["B"], given["R"]
            Z = B.mT @ right + given["S"].mT if "S" in given else B.mT @ right
            weight = weight + B.mT @ (B.mT @ X).mT if self.discrete else weight
            K: Array | Wide = stacks.divide(weight.high, Z.high)
            if isinstance(X, Dual):  # the slope, unlike the value, feels the rounding of K
                K = Wide.of(K) + stacks.divide(weight.high, (Z - weight @ K).high)
            total += K.mT @ (weight @ K - Z) - Z.mT @ K
        return total

    @cached_property
    def _sizes(self) -> "Equations":
        """Matrices whose entries, times EPS, bound the errors of these."""
        sizes = {name: abs(matrix) for name, matrix in self.matrices.items()}
        for name, bound in self.rounding.items():
            sizes[name] = sizes[name] + bound / EPS
        return Equations(**sizes, discrete=self.discrete, rounding={})


@dataclass(frozen=True)
class Linear:
    """The derivative of some equations at one X, as the operator of Lyapunov `equations`.

    At that X, `summed` has their left side. `sizes` has those of the numbers behind each entry.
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
        size = abs(X)
        # A common factor of the scales cancels. This one keeps the products within range.
        scales = scales * per_point(np.sqrt(flat(size).max(axis=1) + 1), scales)
        v = 1 / scales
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


def _mixed(coupling: Array, X: Array) -> Array:
    """Σⱼ πᵢⱼXⱼ, entry by entry, so that symmetry is kept to the last bit."""
    total = np.zeros(X.shape)
    for j in range(X.shape[1]):
        total += coupling[:, :, j, None, None] * X[:, None, j]
    return total
