"""The derivative of a solution in the parameters, by the implicit function theorem.

Write the equation as F(X, μ) = 0, with the derivative L in X. The tangent ∂X/∂μₖ solves
L(∂X/∂μₖ) + ∂F/∂μₖ = 0. For a number ⟨W, X⟩, one adjoint equation L*(Z) + W = 0 serves all
parameters, since its derivative is ⟨Z, ∂F/∂μₖ⟩ (Giles and Pierce, An introduction to the adjoint
approach to design, Flow, Turbulence and Combustion, 2000).
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap

import numpy as np

from opinf_dask.common.arrays import Array, Mask, slices
from opinf_dask.parameters.differences import STEP, Points, difference, with_column
from opinf_dask.problems import variations
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.classical import ClassicalEquation
from opinf_dask.problems.coupled_lyapunov import CoupledLyapunov
from opinf_dask.problems.derivatives import columns_of, partials, weighted_partials
from opinf_dask.problems.estimate import is_batched
from opinf_dask.problems.point import SolvedPoint
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.single import SingleEquation
from opinf_dask.problems.stacks import Stacks, constant_term, times
from opinf_dask.problems.transforms import letter
from opinf_dask.problems.variations import Mixing, Variation
from opinf_dask.solvers import batched
from opinf_dask.solvers.batched import tangents
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.repeated import solve_repeated
from opinf_dask.solvers.embedded import regular_embedding
from opinf_dask.solvers.general.inverse import group_size, invert
from opinf_dask.solvers.stacks import diagonals, finite, flat, outer


class Sensitivity(ABC):
    """How the coordinates x of some solutions move with the parameters."""

    _known: Array | None = None

    @abstractmethod
    def _tangents(self) -> Array: ...

    @property
    def tangents(self) -> Array:
        """∂x/∂μ, of shape (parameters, points, coordinates). NaN where there is none."""
        # Python 3.11's cached_property would make the threads of a sweep take turns here.
        if self._known is None:
            self._known = self._tangents()
        return self._known

    def weighted(self, weights: Array) -> Array:
        """w · ∂x/∂μ of shape (parameters, points), for a row w of `weights` at each point."""
        return np.vecdot(self.tangents, weights)


@dataclass(eq=False)
class Differenced(Sensitivity):
    """That of the solutions X, flattened in x, for a problem's `matrices` or projections of them.

    It takes central differences of X, and so needs to know nothing of the equation.
    """

    problem: Problem
    matrices: Mapping[str, Affine]
    table: Array
    x: Array

    def _tangents(self) -> Array:
        parameters, found = self.problem.parameters, np.zeros((self.table.shape[1], *self.x.shape))
        here = self._solved(self.table)
        assert here.error is not None
        # In units of the diagonal, the states' own units hide no entry behind a larger one.
        sizes = abs(diagonals(here.X))
        sizes = np.where(diagonals(here.error) < sizes, sizes, sizes.max(axis=-1, keepdims=True))
        roots = np.sqrt(np.where(sizes > 0, sizes, 1.0))
        unit = flat(outer(roots, roots))

        def moved(k: int, values: Array, points: Points) -> Array:
            return flat(self._solved(with_column(self.table[points], k, values)).X)

        for k in columns_of(self.matrices.values(), parameters):
            parameter, values = [*parameters.values()][k], self.table[:, k]
            found[k] = difference(partial(moved, k), parameter, values, STEP, flat(here.X), unit)
        return found

    def _solved(self, table: Array) -> batched.Batch:
        # Without its error, an ill-conditioned X would keep more noise.
        return self.problem.solve_stack(self.problem.matrices_at(table, self.matrices))


class Linearization(Sensitivity):
    """The same by the linearized equation. A single `point` lends its matrices and its solver.

    Where L is singular, as it is for a mode on the stability border that nothing excites, the
    solutions are differenced after all.
    """

    def __init__(
        self,
        problem: Problem,
        matrices: Mapping[str, Affine],
        table: Array,
        x: Array,
        point: SolvedPoint | None = None,
    ) -> None:
        self.problem, self.matrices, self.table, self.x = problem, matrices, table, x
        self._point = point
        if point is None:
            self._stacks: Stacks = problem.matrices_at(table, matrices)
            leading = problem.shape[:-2]
            n = math.isqrt(x.shape[1] // math.prod(leading))
            self._X = x.reshape(-1, *leading, n, n)
        else:
            self._stacks, self._X = point.matrices, point.solution.X
        varying = {name for name, matrix in matrices.items() if not matrix.constant}
        self._by_matrix: dict[str, list[Variation | Mixing]] = {}
        for variation in self._variations(varying):
            if variation.name in varying:
                self._by_matrix.setdefault(variation.name, []).append(variation)

    @abstractmethod
    def _variations(self, varying: Set[str]) -> Iterator[Variation | Mixing]:
        """∂F in the matrices that are `varying`, and perhaps in others."""

    @abstractmethod
    def _solve(self, constants: Array, adjoint: bool) -> Array:
        """The Y with L(Y) + C = 0, or L*(Y) + C = 0, for each stack C along the first axis."""

    def _operator(self) -> Stacks:
        """The matrices of L by name, for the solver of a single point."""
        raise NotImplementedError

    def _at_point(self, constants: Array, adjoint: bool) -> Array | None:
        """`_solve` for constant terms without an axis of points, unless that solver declines."""
        assert self._point is not None
        return self._point.solution.linear(self._operator(), constants, adjoint)

    def _differenced(self, points: Mask) -> Array:
        return Differenced(self.problem, self.matrices, self.table[points], self.x[points]).tangents

    def _constants(self, names: Iterable[str]) -> Array:
        """∂F/∂μₖ for each k, as far as it comes from these matrices."""
        parameters = self.problem.parameters
        constants = np.zeros((len(parameters), *self._X.shape))
        for name in names:
            for k, change in partials(self.matrices[name], parameters, self.table).items():
                for variation in self._by_matrix[name]:
                    variation.add(constants[k], change)
        return constants

    def refined_tangents(self) -> Array:
        """The tangents of an equation of the batched solvers, by `tangents.refined`."""
        problem, stacks = self.problem, self._stacks
        suffixes = [name[1:] for name in stacks if letter(name) == "A"]
        operators = {name: m for name, m in stacks.items() if letter(name) not in "MWQ"}
        sources = {f"Q{suffix}": constant_term(stacks, suffix) for suffix in suffixes}

        def posed(given: Stacks) -> Equations:
            whole = {k: np.broadcast_to(m, (len(self.x), *m.shape[-2:])) for k, m in given.items()}
            return Equations.named(whole, {}, problem.discrete)

        def change(k: int, Q: Array) -> Equations:
            moved = {name: slopes[name].get(k, 0 * m) for name, m in operators.items()}
            return replace(posed(moved | sources), Q=Q)

        def solve(C: Array) -> Array:
            return np.asarray(self._solve(C[None], False)[0])

        slopes = {k: partials(self.matrices[k], problem.parameters, self.table) for k in operators}
        changes = starmap(
            change, enumerate(self._constants(sorted(self._by_matrix.keys() - operators)))
        )
        each = tangents.refined(posed(operators | sources), self._X, changes, solve)
        found = np.reshape(list(each), (-1, *self.x.shape))
        singular = ~finite(solve(np.eye(self._X.shape[-1]) + np.zeros(self._X.shape)))
        if singular.any():
            found[:, singular] = self._differenced(singular)
        return found

    def _tangents(self) -> Array:
        parameters = self.problem.parameters
        if self._point is None:
            constants = self._constants(self._by_matrix)
        else:
            constants = np.zeros((len(parameters), *self._X.shape), like=self._X)
            for name, changes in self._point.assembly.partials(self.table).items():
                for variation in self._by_matrix[name]:
                    variation.add(constants[:, 0], changes)
            if (found := self._at_point(constants[:, 0], False)) is not None:
                return found.reshape(len(parameters), *self.x.shape)
        found = self._solve(constants, False).reshape(len(parameters), *self.x.shape)
        if (failed := np.isnan(found[..., 0])).any():
            failed &= np.isfinite(constants).reshape(found.shape).all(axis=2)
            if (points := np.asarray(failed.any(axis=0))).any():
                found[:, points] = self._differenced(points)
        return found

    def weighted(self, weights: Array) -> Array:
        if len(weights) < len(self.x):
            weights = np.broadcast_to(weights, self.x.shape)
        W = weights.reshape(self._X.shape)
        W = 0.5 * (W + W.mT)
        if self._point is not None and (Z := self._at_point(W, True)) is not None:
            return self.paired(Z)
        found = self.paired(Z := self._solve(W[None], True)[0])
        if np.count_nonzero(failed := np.isnan(Z.reshape(self.x.shape)[:, 0])):
            found[:, failed] = np.vecdot(self._differenced(failed), weights[failed])
        return found

    def paired(self, Z: Array) -> Array:
        """⟨Z, ∂F/∂μ⟩, of shape (parameters, points)."""
        weights = {}
        for name, (first, *others) in self._by_matrix.items():
            weights[name] = first.adjoint(Z)
            for variation in others:
                weights[name] = weights[name] + variation.adjoint(Z)
        if self._point is not None:
            return self._point.assembly.paired(weights, self.table)
        parameters, total = self.problem.parameters, np.zeros(self.table.shape[::-1])
        for name, weight in weights.items():
            total += weighted_partials(self.matrices[name], weight, parameters, self.table)
        return total


@dataclass(eq=False)
class _Parts(Sensitivity):
    """That of several sets of points, each with its mask. At any other point it is NaN."""

    parts: list[tuple[Mask, Sensitivity]]
    shape: tuple[int, ...]

    def _tangents(self) -> Array:
        found = np.full(self.shape, np.nan)
        for points, own in self.parts:
            found[:, points] = own.tangents
        return found

    def weighted(self, weights: Array) -> Array:
        found = np.full(self.shape[:2], np.nan)
        for points, own in self.parts:
            found[:, points] = own.weighted(weights[points] if len(weights) > 1 else weights)
        return found


@dataclass(eq=False)
class _Refined(Sensitivity):
    """That of solutions whose residual is swamped by rounding."""

    linearization: Linearization

    def _tangents(self) -> Array:
        return self.linearization.refined_tangents()


def linearization_of(problem: Problem) -> type[Linearization] | None:
    """The class that linearizes this problem. None if it has no derivative that can be inverted."""
    if not problem.algebraic:
        return None
    if isinstance(problem, ClassicalEquation):
        singular = problem.gramian and is_batched(problem) and problem.has_border_modes
        return None if singular else _Classical
    if isinstance(problem, CoupledLyapunov):
        return _Coupled
    return _Declared if type(problem).summands is SingleEquation.summands else None


def at_point(problem: Problem, table: Array, x: Array, point: SolvedPoint) -> Sensitivity:
    """That of the one solution x, which a `PointSolver` has found."""
    kind = _Coupled if point.solution.X.ndim == 4 else _Classical
    return kind(problem, problem.matrices, table, x, point)


def sensitivity(
    problem: Problem,
    matrices: Mapping[str, Affine],
    table: Array,
    x: Array,
    swamped: Mask | None = None,
) -> Sensitivity:
    """That of solutions, one a row of x, which is NaN at the points that have none.

    `swamped` is that of the `Batch` that they come from.
    """
    kind, solved = linearization_of(problem), ~np.isnan(x[:, 0])
    hard = solved & (swamped if swamped is not None and kind in (_Classical, _Coupled) else False)
    if (plain := solved & ~hard).all():
        return (kind or Differenced)(problem, matrices, table, x)
    parts: list[tuple[Mask, Sensitivity]] = []
    if plain.any():
        parts.append((plain, sensitivity(problem, matrices, table[plain], x[plain])))
    if kind and hard.any():
        parts.append((hard, _Refined(kind(problem, matrices, table[hard], x[hard]))))
    return _Parts(parts, (table.shape[1], *x.shape))


class _Declared(Linearization):
    """Any equation that is the sum of its `products`."""

    problem: SingleEquation

    def _variations(self, varying: Set[str]) -> Iterator[Variation]:
        yield from variations.of_constant_term(self._stacks)
        for product in self.problem.products:
            yield from variations.of_product(product, self._stacks, self._X, varying)

    def _solve(self, constants: Array, adjoint: bool) -> Array:
        found, count, step = np.empty(constants.shape), len(self.x), group_size(self._X.shape[-1])
        whole = {k: np.broadcast_to(m, (count, *m.shape[-2:])) for k, m in self._stacks.items()}
        for part in slices(count, step):
            stacks, X = {name: m[part] for name, m in whole.items()}, self._X[part]
            L, (A, E) = self.problem.derivative(stacks, X), self.problem.pencil(stacks, X)
            if adjoint:
                L, A, E = L.adjoint(), A.mT, None if E is None else E.mT
            inverse = invert(L, Equations(A, X, E, discrete=self.problem.discrete))
            for Y, C in zip(found[:, part], constants[:, part], strict=True):
                Y[...] = inverse.solve(C, False)
                Y += inverse.solve(L(Y) + C, True)
        return found


class _Classical(Linearization):
    """L is the Lyapunov operator of the closed loop, which the tuned solvers invert."""

    problem: ClassicalEquation
    #: The closed loop, which `_variations` finds on its way.
    _loop: tuple[Array, Array | None]

    def _variations(self, varying: Set[str]) -> Iterator[Variation]:
        problem, stacks, X = self.problem, self._stacks, self._X
        if not varying.isdisjoint("MWQ"):
            yield from variations.of_constant_term(stacks)
        if "B" in stacks:
            K = problem.gain(stacks, X)
            K = K.mT if problem.role == "kalman" else K
            A, E = self._loop = stacks["A"] - stacks["B"] @ K, stacks.get("E")
            stacks = {**stacks, "A": A}
            yield from variations.of_feedback(K, times(X, A if problem.discrete else E))
        else:
            self._loop = problem.pencil(stacks, X)
        for product in problem.products:
            yield from variations.of_product(product, stacks, X, varying)

    def _operator(self) -> Stacks:
        A, E = self._loop
        if self.problem.may_rotate:
            A = regular_embedding(A, E, self.problem.discrete)
        return {"A": A} if E is None else {"A": A, "E": E}

    def _solve(self, constants: Array, adjoint: bool) -> Array:
        posed = {name: m.mT if adjoint else m for name, m in self._operator().items()}
        return solve_repeated(posed["A"], posed.get("E"), constants, discrete=self.problem.discrete)


class _Coupled(Linearization):
    def _variations(self, varying: Set[str]) -> Iterator[Variation | Mixing]:
        yield Mixing("coupling", self._X)
        for i in range(self.problem.shape[0]):
            yield Variation(f"A[{i}]", 1.0, self._X[:, i], None, i)
            yield from variations.of_constant_term(self._stacks, i)

    def _operator(self) -> Stacks:
        names = ["coupling", *(f"A[{i}]" for i in range(self._X.shape[1]))]
        return {name: self._stacks[name] for name in names}

    def _solve(self, constants: Array, adjoint: bool) -> Array:
        coupling, *A = (matrix.mT if adjoint else matrix for matrix in self._operator().values())
        sides = (list(C.swapaxes(0, 1)) for C in constants)
        return np.array(
            [batched.solve_coupled_lyapunov(A, Q, coupling, error=False).X for Q in sides]
        )
