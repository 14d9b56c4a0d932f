"""The poles of a system, closed loop for a Riccati equation, and what is read from them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.errors import InputError
from opinf_dask.outputs.base import Output
from opinf_dask.outputs.evaluators import Evaluator, Finish, WholeMatrix, lengths
from opinf_dask.outputs.last_step import of_last_step
from opinf_dask.outputs.span import Span
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.coupled_lyapunov import CoupledLyapunov
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.regions import StabilityRegion
from opinf_dask.problems.rounding import rounded_stacks
from opinf_dask.problems.stacks import Stacks
from opinf_dask.problems.stochastic_lyapunov import StochasticLyapunov
from opinf_dask.solvers.eigenvalues import eigensystem
from opinf_dask.solvers.stacks import per_point
from opinf_dask.solvers.sylvester import Pair, SylvesterSum

#: The largest n for which poles are computed: QR takes 10n³, so about 1e9 operations a point.
LARGEST = 500
# The relative step of a difference quotient in X, as usual the root of the rounding unit.
_STEP = EPS**0.5


def _margins(poles: Array, region: StabilityRegion) -> Array:
    """An infinite pole is no mode of the system, and so counts as stable."""
    return np.where(np.isinf(poles), np.inf, region.margins(poles))


def _ordered(poles: Array, errors: Array, region: StabilityRegion) -> tuple[Array, Array]:
    """Least stable first, and of a conjugate pair the upper one."""
    order = np.argsort(_margins(poles, region) - 1j * poles.imag, axis=-1)
    order += order.shape[1] * np.arange(len(order))[:, None]
    return poles.take(order), errors.take(order)


@dataclass(frozen=True, eq=False)
class Pencil(Evaluator):
    """The poles. `solution` forms X, and is None where they do not depend on it."""

    problem: Problem
    solution: WholeMatrix | None

    @property
    def size(self) -> int:
        """The size of the eigenproblem."""
        return self.problem.n

    @property
    def cost(self) -> int:
        return self.size**2 * (12 + self.size // 4)

    @property
    def matrices(self) -> dict[str, Affine]:
        """The problem's, with a singular E as it was given."""
        pencil = {name: m for name, m in self.problem.original.items() if name in ("A", "E")}
        return self.problem.matrices | pencil

    def _matrices(self, table: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """The matrices and their rounding errors."""
        return rounded_stacks(self.matrices, self.problem.parameters, table)

    def _pencil(self, matrices: Stacks, x: Array, table: Array) -> tuple[Array, Array | None]:
        X = None if self.solution is None else self.solution.raw(x, table)
        A, E = self.problem.pencil(matrices, X)
        return np.broadcast_to(A, (len(table), *A.shape[-2:])), E

    def raw(self, x: Array, table: Array) -> Array:
        pencil = self._pencil(self._matrices(table)[0], x, table)
        return _ordered(*eigensystem(*pencil), self.problem.region)[0]

    def enclose(self, x: Array, table: Array, dx: Array) -> tuple[Array, Array]:
        matrices, bounds = self._matrices(table)
        A, E = self._pencil(matrices, x, table)
        change = np.broadcast_to(EPS * np.abs(matrices["A"]) + bounds.get("A", 0.0), A.shape)
        for moved in () if self.solution is None else self.solution.decoder.perturbed(x, dx):
            change = change + np.abs(self._pencil(matrices, moved, table)[0] - A)
        return _ordered(*eigensystem(A, E, change, bounds.get("E")), self.problem.region)

    def rounding(self, x: Array, table: Array, raw: Array) -> Array:
        return self.enclose(x, table, np.zeros(x.shape))[1]

    def gain(self, x: Array, table: Array, raw: Array) -> Array:
        if self.solution is None:
            return np.zeros(1)
        moved = self.enclose(x, table, _STEP * np.abs(x))[1]
        return moved / per_point(_STEP * lengths(x) + 1e-300, raw)


@dataclass(frozen=True, eq=False)
class SecondMoments(Pencil):
    """Half the poles of the equation for the second moments. Without noise, the first is A's."""

    problem: StochasticLyapunov | CoupledLyapunov

    @property
    def size(self) -> int:
        return math.prod(self.problem.shape[:-1]) * (self.problem.n + 1) // 2

    def _pencil(self, matrices: Stacks, x: Array, table: Array) -> tuple[Array, Array | None]:
        operator, E = self.problem.packed_operator(matrices) / 2, matrices.get("E")
        mass = None if E is None else SylvesterSum((Pair(0.5, E, E),)).packed(self.problem.n)
        return np.broadcast_to(operator, (len(table), self.size, self.size)), mass

    def enclose(self, x: Array, table: Array, dx: Array) -> tuple[Array, Array]:
        matrices, bounds = self._matrices(table)
        sizes = {name: abs(matrix) for name, matrix in matrices.items()}
        # Four roundings cover the products, and that of this subtraction.
        most = {name: (1 + 4 * EPS) * size + bounds.get(name, 0.0) for name, size in sizes.items()}
        pairs = zip(self._pencil(most, x, table), self._pencil(sizes, x, table), strict=True)
        changes = (None if high is None or low is None else high - low for high, low in pairs)
        pencil = self._pencil(matrices, x, table)
        return _ordered(*eigensystem(*pencil, *changes), self.problem.region)


@dataclass(frozen=True)
class Margin(Finish):
    """From the poles to the least of their margins."""

    region: StabilityRegion

    def values(self, raw: Array, table: Array) -> Array:
        return _margins(raw[:, 0], self.region)

    def errors(self, raw: Array, error: Array, table: Array) -> Array:
        own = _margins(raw, self.region)
        return np.maximum(own[:, 0] - np.fmin.reduce(own - error, axis=1), error[:, 0])

    def derivative(self, raw: Array, slope: Array, table: Array) -> Array:
        """That of the least stable pole's margin."""
        return self.region.margin_slopes(raw[:, 0], slope[:, :, 0])


@dataclass(frozen=True)
class LeastDamping(Finish):
    """From the poles to the cosine of their largest angle with the negative real axis."""

    region: StabilityRegion

    def _angles(self, poles: Array) -> Array:
        decay, turn = -poles.real, poles.imag
        if self.region.discrete:
            decay, turn = -np.log(np.abs(poles)), np.angle(poles)
        angles = np.where((decay == 0) & (turn == 0), np.pi / 2, np.arctan2(np.abs(turn), decay))
        return np.where(np.isinf(poles), 0.0, angles)

    @np.errstate(divide="ignore")
    def values(self, raw: Array, table: Array) -> Array:
        return np.sin(np.pi / 2 - self._angles(raw).max(axis=1))  # exactly 0 at a right angle

    @np.errstate(all="ignore")
    def errors(self, raw: Array, error: Array, table: Array) -> Array:
        angles, size, radius, widest = self._angles(raw), np.abs(raw), error, np.array(np.pi)
        if self.region.discrete:
            # The logarithm maps a disc that does not hold 0 into a disc of this radius.
            radius, outer = -np.log1p(-error / size), size + error
            widest = np.where(outer < 1, np.arctan2(np.pi, -np.log(outer)), np.pi)
            size = np.abs(np.log(raw))
        swing = np.where(np.isinf(raw), 0.0, np.fmin(np.arcsin(radius / size), np.pi))
        low = np.cos(np.minimum(angles + swing, widest).max(axis=1))
        high = np.cos(np.maximum(angles - swing, 0).max(axis=1))
        values = np.cos(angles.max(axis=1))
        return np.maximum(values - low, high - values) + 2 * EPS

    def derivative(self, raw: Array, slope: Array, table: Array) -> Array:
        """With s = |s| exp(iφ), the ratio is −cos φ, and ∂φ = Im(∂s / s)."""
        points, least = np.arange(len(raw)), self._angles(raw).argmax(axis=1)
        s, change = self.region.exponents(raw[points, least], slope[:, points, least])
        return s.imag / np.abs(s) * (change / s).imag


@dataclass(frozen=True, eq=False)
class _OfPoles(Output):
    """An output that takes all poles at each point."""

    expensive = True

    def _uses_solution(self, problem: Problem) -> bool:
        return problem.quadratic

    def _poles(self, span: Span) -> Evaluator:
        return of_last_step(self._pencil, span)

    def _pencil(self, span: Span) -> Pencil:
        name, problem = type(self).__name__, span.subject.problem
        if problem is None:
            raise InputError(
                f"{name} needs the matrices, and this model has none: its solutions were imported, "
                "or an earlier release saved it. Sweep the problem itself, or train again."
            )
        if span.leading:
            raise InputError(
                f"Coupled equations have no single pencil, so {name} is not defined. "
                "StabilityMargin is."
            )
        if span.n > LARGEST:
            raise InputError(
                f"{name} takes a dense eigenproblem at each point, and n = {span.n} is above its "
                f"limit of {LARGEST}. Use scipy.sparse.linalg.eigs at the points that matter."
            )
        solution = WholeMatrix({}, span.decoder) if self._uses_solution(problem) else None
        return Pencil({}, problem, solution)


@dataclass(frozen=True, eq=False)
class Poles(_OfPoles):
    """The complex eigenvalues of (A, E), along ``pole``, least stable first.

    For a Riccati equation they are those of the closed loop. Open-loop poles keep their values
    where the status is ``unstable``. A singular E has infinite ones, which come last. A point costs
    a dense eigenproblem, so n is at most 500.

    The error of a pole follows its condition number. A defective pole of multiplicity k is known
    only to the k-th root of the rounding unit.

    Examples
    --------
    >>> import opinf_dask as od
    >>> X = od.Lyapunov.controllability([[0, 1], [-2, -3]], [[0], [1]]).solve()
    >>> od.outputs.Poles()(X).round(6)
    array([-1.+0.j, -2.+0.j])
    """

    _label = "poles"

    def _reduce(self, span: Span) -> Evaluator:
        return replace(self._poles(span), dims={"pole": span.n}, dtype="complex128")


@dataclass(frozen=True, eq=False)
class StabilityMargin(_OfPoles):
    """−max Re λ over the `Poles`, or 1 − max abs(λ) in discrete time. Negative if unstable.

    For a `StochasticLyapunov` or a `CoupledLyapunov` it counts the noise or the jumps too: it is
    half the rate at which the second moments decay. That takes an eigenproblem with n(n + 1)/2
    unknowns for each equation, and at most 500 in all.

    Examples
    --------
    >>> import opinf_dask as od
    >>> X = od.Lyapunov.controllability([[0, 1], [-5, -2]], [[0], [1]]).solve()
    >>> round(float(od.outputs.StabilityMargin()(X)), 6)
    1.0
    """

    _label = "stability margin"

    def _reduce(self, span: Span) -> Evaluator:
        if not isinstance(problem := span.subject.problem, StochasticLyapunov | CoupledLyapunov):
            return replace(self._poles(span), finish=Margin(self._pencil(span).problem.region))
        moments = SecondMoments({}, problem, None, finish=Margin(problem.region))
        if moments.size > LARGEST:
            raise InputError(
                f"The margin in the mean square takes an eigenproblem of size {moments.size}, "
                f"above the limit of {LARGEST}. With Q = I, the system is stable just where X "
                "exists and is positive definite."
            )
        return moments


@dataclass(frozen=True, eq=False)
class Damping(_OfPoles):
    """The least damping ratio ζ = −Re s / abs(s) over the `Poles`. Negative where unstable.

    In continuous time s = λ, and in discrete time s = log λ. At s = 0 the ratio counts as 0.

    Examples
    --------
    >>> from opinf_dask import Lyapunov
    >>> X = Lyapunov.controllability([[0, 1], [-4, -1]], [[0], [1]]).solve()
    >>> round(float(Damping()(X)), 6)
    0.25
    """

    _label = "least damping ratio"

    def _reduce(self, span: Span) -> Evaluator:
        return replace(self._poles(span), finish=LeastDamping(self._pencil(span).problem.region))
