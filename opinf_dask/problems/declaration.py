"""What an equation declares and holds, and all that follows from that without a full solve."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from opinf_dask.common.arrays import Array, Flags, Mask, Matrix, slices
from opinf_dask.common.checks import one_of, readable_bytes
from opinf_dask.common.display import Described
from opinf_dask.common.matrices import dense, nonzeros
from opinf_dask.common.memory import memory_limit
from opinf_dask.common.status import UNSTABLE
from opinf_dask.errors import InputError, SolverError
from opinf_dask.parameters.coefficients import Coefficient, lookups_of
from opinf_dask.parameters.sampled.calls import Memo
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.composed import is_complex
from opinf_dask.problems.point import PointSolver
from opinf_dask.problems.reading import Declared, Names, SolverChoice, read_labels, read_parameters
from opinf_dask.problems.regions import LEFT_HALF_PLANE, StabilityRegion
from opinf_dask.problems.rounding import rounded_stacks
from opinf_dask.problems.stacks import Stacks
from opinf_dask.problems.terms import Term
from opinf_dask.problems.transforms import Transform, implied_mass, letter
from opinf_dask.problems.units import Units
from opinf_dask.problems.user_solver import UserSolver
from opinf_dask.solvers.dense import Unreliable
from opinf_dask.solvers.result import Solved

if TYPE_CHECKING:
    from opinf_dask.solvers.batched import Batch, Rounding

# Below this size a dense solve takes a fraction of a second and has no rank to truncate.
_LOW_RANK_FROM = 400
# Stacks of this many numbers (4 MB) stay in the cache.
_NUMBERS = 2**19
# The user's names for the matrices that a problem of each role holds under another.
_GIVEN_AS: dict[str | None, dict[str, str]] = {
    "controllability": {"M": "B"},
    "observability": {"M": "C"},
    "kalman": {"B": "C", "M": "G", "W": "Q"},
}


class DeclaredEquation(Described, ABC):
    """The part of a `Problem` that its solvers see.

    An equation declares its `transforms`, its stability `region`, its terms and its closed loop
    (`pencil`). Balancing, projection, residuals and stores follow from those. Methods that take
    `Stacks` depend on nothing else, so they serve projected matrices too.
    """

    #: The equation in the matrices as they are held. Stores are recognised by this text.
    equation: str
    #: How each matrix that it may hold changes with the basis of the states.
    transforms: ClassVar[Mapping[str, Transform]]
    #: The matrices that are given as lists. The entries of N are held as N[0], N[1] and so on.
    lists: ClassVar[tuple[str, ...]] = ()
    #: Where stable poles lie.
    region: ClassVar[StabilityRegion] = LEFT_HALF_PLANE
    #: Whether time is discrete. It follows from the region.
    discrete: ClassVar[bool]
    #: Whether the sign of X shows that all poles are stable, or that none is (Lyapunov's theorem).
    reversible: ClassVar[bool] = False
    #: Whether a solution counts only if the equation's operator is stable, as a Gramian's must be.
    requires_stability: ClassVar[bool] = False
    #: Whether X solves an algebraic equation, and so has a residual. Over a horizon it does not.
    algebraic: ClassVar[bool] = True
    #: Whether it is linear in X, and `Problem.adjoint` poses the equation of its adjoint operator.
    has_adjoint: ClassVar[bool] = False
    #: The peak memory of a dense solve, in matrices of X's size.
    workspace: ClassVar[int]
    #: What a user's solver may ask for.
    solver_arguments: ClassVar[tuple[str, ...]]
    _low_rank_obstacle: ClassVar[str] = "this equation is only solved densely. Use solver='dense'."

    def _hold(
        self,
        matrices: Mapping[str, Affine],
        parameters: Declared,
        solver: SolverChoice | UserSolver = "auto",
        *,
        role: str | None = None,
        gramian: bool = False,
        labels: Mapping[str, Names] | None = None,
        system: Mapping[str, Affine] | None = None,
        translate: bool = True,
    ) -> None:
        """Every constructor ends here, with matrices whose shapes it has checked."""
        # Only the matrices show which variant of an equation it is, and a constructor reads them.
        self.__class__ = self._variant({**(system or {}), **matrices})  # type: ignore[assignment]
        if unknown := sorted(set(map(letter, matrices)) - set(self.transforms)):
            raise InputError(
                f"{type(self).__name__} does not declare how its matrix {unknown[0]} changes with "
                "the basis of the states. Add it to the class's transforms."
            )
        self.matrices = dict(matrices)
        self.n = self.matrices["A" if "A" in matrices else "A[0]"].shape[0]
        #: None, "controllability", "observability" or "kalman". The first and last hold Aᵀ.
        self.role = role
        #: Whether X is a Gramian, so that an unstable A is an error.
        self.gramian = gramian or role in ("controllability", "observability")
        self.gramian |= self.requires_stability
        self.labels = read_labels(labels or {}, self._label_sizes())
        self.parameters = read_parameters(parameters, self.coefficients)
        #: The matrices before a singular E was translated. Stores and fingerprints take these.
        self.original = {name: m.over(self.parameters) for name, m in matrices.items()}
        #: With a singular E: what the constant term's factor M feels at once of a force on each
        #: equation. None if it feels nothing.
        self.instantaneous: Affine | None
        self.matrices, self.instantaneous = self._ordinary() if translate else (self.original, None)
        #: The B, C and D of ``system=``, as the user has them, for outputs.
        self.system = {name: m.over(self.parameters) for name, m in (system or {}).items()}
        if callable(solver):
            solver = UserSolver.of(solver, self.solver_arguments)
        elif not isinstance(solver, UserSolver):
            one_of(solver, ("auto", "dense", "low-rank"), "solver")
        self.solver: str | UserSolver = solver
        self._check()
        if self.solver == "low-rank" and self._low_rank_width is None:
            raise InputError(f"There is no low-rank solver here: {self._low_rank_obstacle}")

    def _variant(self, matrices: Mapping[str, Affine]) -> type[DeclaredEquation]:
        """The class that holds these matrices."""
        for matrix in filter(is_complex, matrices.values()):
            raise InputError(
                f"{matrix.name} is complex, and {type(self).__name__} takes only real matrices. If "
                "its imaginary part is zero, pass its .real."
            )
        return type(self)

    def _ordinary(self) -> tuple[dict[str, Affine], Affine | None]:
        """The `matrices` and the `instantaneous` part that the `original` matrices stand for."""
        return self.original, None

    def _check(self) -> None:
        """Refuse what only this equation cannot take."""

    def _label_sizes(self) -> dict[str, int]:
        return {"state": self.n}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of X."""
        return self.n, self.n

    def transform(self, name: str) -> Transform:
        """How the matrix that is held as `name` changes with the basis of the states."""
        return self.transforms[letter(name)]

    @property
    def posed(self) -> str:
        """The equation as the user posed it, with the letters defined."""
        return self.equation

    @property
    def quadratic(self) -> bool:
        """Whether X enters nonlinearly, so that it has several roots and closes a loop."""
        return False

    @property
    def flags_instability(self) -> bool:
        """Whether a point has no solution where the system, or its closed loop, is not stable."""
        return self.gramian or self.quadratic

    @property
    def is_covariance(self) -> bool:
        """Whether X is a covariance of the state, so that the matrices are the dual system's."""
        return self.role in ("controllability", "kalman")

    @property
    def is_cost(self) -> bool:
        """Whether xᵀXx is known to be a cost, or the energy of the outputs, from the state x."""
        return self.role == "observability" or (self.quadratic and not self.is_covariance)

    @property
    def as_given(self) -> dict[str, Affine]:
        """The matrices under the names that the user gave them, and not transposed."""
        names, dual = _GIVEN_AS.get(self.role, {}), set("AEBM" * self.is_covariance)
        held = self.matrices.items()
        return self.system | {names.get(k, k): m.transposed() if k in dual else m for k, m in held}

    @property
    def semidefinite(self) -> bool:
        """Whether X is known to be positive semidefinite wherever it exists."""
        return False

    @property
    def without_terms(self) -> str | None:
        """Why the equation has no `terms`, which Operator Inference and Galerkin need, or None."""
        return None

    def require_terms(self) -> None:
        """Refuse an equation that is `without_terms`."""
        if self.without_terms:
            raise InputError(
                "Operator Inference and Galerkin need an equation that is a polynomial in X, but "
                f"{self.without_terms}. Use method='frame' or emulate, or sweep the problem itself."
            )

    @property
    @abstractmethod
    def terms(self) -> tuple[Term, ...]:
        """The equation, as terms whose sum is zero."""

    @property
    def coefficients(self) -> list[Coefficient]:
        """The user's coefficients, with one that stands for each matrix given as a function."""
        return [c for matrix in self.matrices.values() for c in matrix.given]

    @property
    def approximation_error(self) -> float:
        """The relative error of the matrices behind `terms` and `project`, added up.

        It is 0 unless a matrix is a function that is not affine. The error that it causes in X
        depends on the equation's condition. Solves and `matrices_at` are always exact.
        """
        return sum(matrix.error for matrix in self.matrices.values())

    def at(self, name: str, row: Array, convert: Callable[[Matrix], Matrix] = dense) -> Matrix:
        """A matrix at a point, or None if the problem does not have it."""
        if name not in self.matrices:
            return None
        return convert(self.matrices[name].at(self.parameters, row))

    def matrices_at(
        self, table: Array, matrices: Mapping[str, Affine] | None = None
    ) -> dict[str, Array]:
        """The problem's matrices, or those from `project`, as dense stacks over a table's points.

        A constant matrix is 2-D. One with an infinite coefficient is NaN there.
        """
        chosen = self.matrices if matrices is None else matrices
        return {name: affine.stack(self.parameters, table) for name, affine in chosen.items()}

    @abstractmethod
    def summands(self, matrices: Stacks, X: Array) -> list[Array]:
        """The parts whose sum is the equation's left side, with Q first."""

    def left_side(self, matrices: Stacks, X: Array) -> Array:
        """The equation's residual at each point."""
        Q, *rest = self.summands(matrices, X)
        return sum(rest, Q)

    def pencil(self, matrices: Stacks, X: Array | None = None) -> tuple[Array, Array | None]:
        """The (A, E) whose eigenvalues are the poles, where None is the identity.

        Only a Riccati equation, whose loop is closed, needs X.
        """
        raise InputError(f"A {type(self).__name__} problem has no single set of poles.")

    @property
    def gain_sizes(self) -> dict[str, int] | None:
        """The dimensions of `gain` by name, or None if there is no gain."""
        return None

    def gain(self, matrices: Stacks, X: Array) -> Array:
        """K for u = −Kx, or a filter's L."""
        raise InputError(f"A {type(self).__name__} problem has no gain. Pose a Riccati problem.")

    @abstractmethod
    def solve_stack(self, matrices: Stacks, error: bool = True, rounding: Rounding = None) -> Batch:
        """Solve at each point, with an estimate of each entry's error if `error`.

        The estimate counts the `rounding` of the matrices, as `rounded_at` gives it.
        """

    def rounded_at(self, table: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """`matrices_at`, and entrywise bounds for those that are rounded more than once."""
        return rounded_stacks(self.matrices, self.parameters, table)

    def solve_table(self, table: Array) -> Batch:
        """The built-in dense solution at each point of a table, with its error or its cause."""
        if len(table) == 1 and self._short_cut:
            with np.errstate(all="ignore"):
                if point := self._short_cut(table[0]):
                    return point.solution.batch
        matrices, rounding = self.rounded_at(table)
        return self.solve_stack(matrices, rounding=rounding)

    def point_solver(self, repeated: bool) -> PointSolver | None:
        """A faster way than `solve_stack` to single points that are plain, if there is one."""
        return None

    @cached_property
    def _short_cut(self) -> PointSolver | None:
        return self.point_solver(repeated=False)

    def solve_cores(self, matrices: Stacks, accuracy: float = 0.0) -> tuple[Array, Flags]:
        """X and its status for projected matrices, where a relative error of `accuracy` will do."""
        batch = self.solve_stack(matrices, error=False)
        return batch.X, batch.status

    def reversed(self, matrices: Stacks) -> dict[str, Array]:
        """The matrices of a `reversible` equation backward in time, whose solution is −X."""
        A, E = matrices["A"], matrices.get("E", np.eye(matrices["A"].shape[-1]))
        return {**matrices, "A": E, "E": A} if self.discrete else {**matrices, "A": -A}

    def core_work(self, n: int, matrices: Stacks | None = None, accuracy: float = 0.0) -> float:
        """The operations of `solve_cores` at size `n`. Sample `matrices` may show a faster way."""
        return 2 / 3 * self.stack_work(n)  # the error estimate is the last third

    @abstractmethod
    def stack_work(self, n: int) -> float:
        """About how many operations a point of `solve_stack` takes at size `n`."""

    def unstable(self, table: Array) -> Mask:
        """At which points there is no solution, because the system or its loop is not stable."""
        found, step = np.zeros(len(table), bool), max(1, _NUMBERS // math.prod(self.shape))
        for part in slices(len(table), step):
            found[part] = self.solve_stack(self.matrices_at(table[part]), False).status & UNSTABLE
        return found

    def project(self, U: Array, test: Array | None = None) -> dict[str, Affine]:
        """The matrices of Y ↦ Tᵀ F(U Y Uᵀ) T, for the left side F and T = `test` or U.

        An absent E becomes UᵀT, unless that is the identity. `matrices_at` makes stacks of them.
        """
        test = U if test is None else test
        projected = {
            name: affine.map(partial(self.transform(name).project, U, test))
            for name, affine in self.matrices.items()
        }
        if "E" not in projected and (mass := implied_mass(U, test)) is not None:
            projected["E"] = Affine.of(mass, "E")
        return projected

    def project_at(self, row: Array, U: Array) -> dict[str, Array]:
        """What `project` gives at one point, for an orthonormal U. A function is only called."""
        held = self._held_at(row)
        return {name: dense(self.transform(name).project(U, U, m)) for name, m in held.items()}

    def leading(self, matrices: Stacks, size: int) -> dict[str, Array]:
        """Projected matrices for the first `size` columns of their bases."""
        found = {}
        for name, matrix in matrices.items():
            rows, columns = self.transform(name).sides(size, size)
            found[name] = matrix[..., :rows, :columns]
        return found

    @cached_property
    def _typical(self) -> list[dict[str, Matrix]]:
        """The matrices at two points either side of the centre, where symmetry often has zeros."""
        if not self.parameters.bounded:
            return []
        rows = self.parameters.central()
        if lookups := lookups_of(self.coefficients).values():  # the centre may be a missing node
            rows = np.vstack([rows, self.parameters.probes()])
            columns = self.parameters.columns(rows)
            rows = rows[np.isfinite(sum(lookup.interpolate(columns, 0) for lookup in lookups))][:2]
        return [self._held_at(row) for row in rows]

    @cached_property
    def _units(self) -> Units | None:
        return Units.of(self._typical, self.transforms, self.discrete) if self._typical else None

    @property
    def scales(self) -> Array | None:
        """The d of X = diag(d) X' diag(d), or None if the units are good or there are no ranges."""
        return None if self._units is None else self._units.states

    def _solve_dense(self, matrices: Stacks) -> Solved:
        """A short cut for one large equation. `solve_stack` decides wherever this is unreliable."""
        raise Unreliable("the equation has no short cut")

    @property
    def deflated(self) -> Self:
        """This problem with its border modes made stable, if all points share them unexcited.

        X and the transfer function stay as they are. Its projections are then not on the border,
        and its adjoint has a solution whatever the constant term.
        """
        return self

    @property
    def is_structure(self) -> bool:
        """Whether A and E hold a mass, a damping and a stiffness that go to their own solver."""
        return False

    @property
    def displacement_half(self) -> int:
        """For a structure: 0 if the upper half of X's states is like displacements, or else 1."""
        return 0

    def residual_basis(self, U: Array) -> tuple[Array, int] | None:
        """A thin basis for the residual of any X = U Y Uᵀ, if one is known."""
        return None

    def _unit_inputs(self, matrices: Stacks) -> tuple[Array | None, Array | None]:
        """B and S of a Riccati equation's `_thin_at`, for inputs in which R is the identity."""
        return None, None

    def _solve_low_rank(self, matrices: Mapping[str, Matrix], tol: float = 1e-12) -> Solved:
        raise SolverError(self._low_rank_obstacle)

    def _held_at(self, row: Array) -> dict[str, Matrix]:
        memo: Memo = {}
        return {
            name: affine.at(self.parameters, row, memo) for name, affine in self.matrices.items()
        }

    def _thin_at(self, row: Array) -> dict[str, Matrix]:
        """The matrices, none dense and n × n: Q as MᵀWM and G as BR⁻¹Bᵀ, with signs in W and R."""
        raise SolverError(self._low_rank_obstacle)

    def _check_foreign(self, matrices: Mapping[str, Matrix], solved: Solved) -> None:
        """Refuse a user's solution that has a small residual, but is not the one wanted."""

    @property
    def _low_rank_width(self) -> int | None:
        """The number of columns that a low-rank solver carries, or None if it cannot be used."""
        return None

    @abstractmethod
    def solver_argument(self, name: str, row: Array) -> Matrix:
        """One of `solver_arguments` at a point."""

    @cached_property
    def layout(self) -> str:
        """``"dense"`` or ``"low-rank"``: the form that solutions are computed and stored in."""
        if self.solver in ("dense", "low-rank"):
            return str(self.solver)
        if self.n < _LOW_RANK_FROM:
            return "dense"
        operators = [self.matrices[name] for name in ("A", "E") if name in self.matrices]
        if any(nonzeros(m) > self.n**2 / 20 for op in operators for m in op.patterns):
            return "dense"
        width = self._low_rank_width
        return "low-rank" if width is not None and width <= self.n / 20 else "dense"

    @property
    def dense_bytes(self) -> int:
        """The memory that one dense solve needs."""
        return 8 * self.workspace * math.prod(self.shape)

    def _memory_obstacle(self, limit: int | None) -> str | None:
        limit = limit or memory_limit()
        if self.dense_bytes <= limit:
            return None
        return (
            f"A dense solve at n = {self.n} needs about {readable_bytes(self.dense_bytes)} "
            f"({self.dense_bytes} bytes), and {readable_bytes(limit)} is available."
        )
