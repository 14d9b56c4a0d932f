"""What the Lyapunov and Riccati equations share: tuned solvers, which know only their letters."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import ClassVar

import numpy as np

from opinf_dask.common.arrays import Array, Flags
from opinf_dask.common.matrices import dense as dense_matrix
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.composed import is_complex
from opinf_dask.problems.descriptor import typical, without_algebraic_states
from opinf_dask.problems.estimate import LARGEST_CHECKED
from opinf_dask.problems.implicit import Implicit
from opinf_dask.problems.point import PointSolver
from opinf_dask.problems.problem import KINDS, Problem
from opinf_dask.problems.single import SingleEquation
from opinf_dask.problems.stacks import Stacks, constant_term
from opinf_dask.problems.transforms import INVARIANT, SOURCE, Transform
from opinf_dask.problems.units import Units
from opinf_dask.solvers import batched, dense
from opinf_dask.solvers.algebraic import response_units
from opinf_dask.solvers.batched import small
from opinf_dask.solvers.border import BorderModes
from opinf_dask.solvers.least import solve_gramians
from opinf_dask.solvers.result import Solved
from opinf_dask.solvers.structures import Companion


class ClassicalEquation(SingleEquation):
    """An equation with batched, dense and low-rank solvers of its own."""

    _low_rank_obstacle = "Q, and G if there is one, must have low rank. Use solver='dense'."

    transforms: ClassVar[Mapping[str, Transform]] = {
        **SingleEquation.transforms,
        "horizon": INVARIANT,
        "X0": SOURCE,  # held as EᵀX₀E
    }
    #: What stands before the name of the plain class in that of a variant.
    variant: ClassVar[str] = ""
    #: Whether it embeds a complex equation that may be regular where it is singular itself.
    may_rotate = False

    def __init_subclass__(cls) -> None:
        solved = next((base for base in cls.__mro__[1:] if "equation" in vars(base)), None)
        if solved and vars(cls).keys() & {"transforms", "products", "summands", "terms"}:
            raise TypeError(
                f"{cls.__name__} changes the equation of {solved.__name__}, whose solvers would "
                "ignore the change. Subclass SingleEquation, which has a general solver."
            )
        super().__init_subclass__()

    def _variant(self, matrices: Mapping[str, Affine]) -> type[Problem]:
        variant = "FiniteHorizon" if "horizon" in matrices else ""
        variant = "Complex" if any(map(is_complex, matrices.values())) else variant
        if variant == self.variant:
            return type(self)
        kind = next(base for base in type(self).__mro__ if "equation" in vars(base))
        return KINDS[variant + kind.__name__.removeprefix(self.variant)]

    def _ordinary(self) -> tuple[dict[str, Affine], Affine | None]:
        return without_algebraic_states(self.original, self.parameters, self.discrete)

    @property
    def without_terms(self) -> str | None:
        return "this one holds an inverse" if isinstance(self.instantaneous, Implicit) else None

    @cached_property
    def _structure(self) -> Companion | None:
        """The mass, damping and stiffness at a typical point, if its own solver is to take them.

        Small ones go to the batched solvers, and so do dense ones that are not posed with a mass.
        """
        if self.discrete or self.n <= LARGEST_CHECKED or self.n % 2 or self._low_rank_width is None:
            return None
        if "E" not in self.matrices and self.layout == "dense":
            return None
        A, E = (
            typical(m, self.parameters) if (m := self.matrices.get(name)) else None for name in "AE"
        )
        return Companion.of(A, E)

    @property
    def is_structure(self) -> bool:
        return self._structure is not None

    @property
    def displacement_half(self) -> int:
        return int(self._structure is not None and not self._structure.covariance)

    @cached_property
    def _units(self) -> Units | None:
        found = None
        if self._typical and self._structure is not None:
            found = self._structure.units()
        elif self._typical and self.is_descriptor and self.layout == "low-rank":
            samples = map(self._thin_at, self.parameters.central())
            found = response_units([(m["A"], m["E"], m["M"]) for m in samples], self.discrete)
        return super()._units if found is None else Units(*found, self.transforms)

    @cached_property
    def is_descriptor(self) -> bool:
        """Whether its matrices stand for those of a system with a singular E."""
        return self.matrices is not self.original

    @property
    def _low_rank_width(self) -> int | None:
        return self.source.width

    def solve_stack(
        self, matrices: Stacks, error: bool = True, rounding: batched.Rounding = None
    ) -> batched.Batch:
        posed, factor = solver_matrices(matrices)
        options = {"discrete": self.discrete, "error": error}
        if not self.gramian or self.quadratic:
            return batched.solve(posed, rounding=rounding, stable=self.gramian, **options)
        # For one small equation, to look for border modes costs more than a solve that fails.
        expected = (
            posed["A"].shape[-1] == self.n and posed["A"].size > 256 and self.has_border_modes
        )
        return solve_gramians(posed, factor, rounding=rounding, expected=expected, **options)

    def point_solver(self, repeated: bool) -> PointSolver | None:
        if not self.algebraic or (self.n > small.LARGEST and not repeated):
            return None
        return PointSolver(self.matrices, self.parameters, self.discrete, self.gramian, repeated)

    @cached_property
    def has_border_modes(self) -> bool:
        """Whether a typical point has modes on the stability border. Asked of small ones only."""
        if not self._typical:
            return False
        A, E = (dense_matrix(self._typical[0].get(name)) for name in "AE")
        with suppress(np.linalg.LinAlgError):
            return BorderModes.of(A, E, self.discrete) is not None
        return False

    def _solve_dense(self, matrices: Stacks) -> Solved:
        posed = solver_matrices(matrices)[0]
        if self.quadratic:
            return dense.Riccati(**posed, discrete=self.discrete).solve()
        return dense.solve_lyapunov(**posed, discrete=self.discrete, stable=self.gramian)

    def stack_work(self, n: int) -> float:
        # A few products for each squaring or doubling, and the loops' overhead at small sizes.
        return (30.0 * n**3 + 400.0 * n**2) * (2.5 if self.quadratic else 1.0)

    def core_work(self, n: int, matrices: Stacks | None = None, accuracy: float = 0.0) -> float:
        usual, by_adi = super().core_work(n), 2.1e6 + 420.0 * n**2 + 1.05 * n**3
        if matrices is None or usual <= by_adi:
            return usual
        share = batched.thin_share(
            *solver_matrices(matrices), discrete=self.discrete, accuracy=accuracy
        )
        return usual + share * (by_adi - usual)

    def solve_cores(self, matrices: Stacks, accuracy: float = 0.0) -> tuple[Array, Flags]:
        posed, factor = solver_matrices(matrices)
        options = {"discrete": self.discrete, "stable": self.gramian}
        return batched.solve_cores(posed, factor, accuracy=accuracy, **options)


def solver_matrices(matrices: Stacks) -> tuple[dict[str, Array], Array | None]:
    """The matrices as the solvers name them, and an M with Q = MᵀM if one is known."""
    given = {name: matrix for name, matrix in matrices.items() if name not in ("M", "W")}
    return given | {"Q": constant_term(matrices)}, None if "W" in matrices else matrices.get("M")
