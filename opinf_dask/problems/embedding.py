"""Complex equations, as the real ones in which each matrix Z is [[Re Z, −Im Z], [Im Z, Re Z]].

That map keeps sums and products, and turns Zᴴ into a transpose. So the real equation's solution is
the same embedding of the Hermitian X, and has the same verdict.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.common.matrices import symmetric_part
from opinf_dask.errors import InputError
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.classical import ClassicalEquation
from opinf_dask.problems.composed import blocks, negated, real_and_imaginary
from opinf_dask.problems.implicit import Implicit
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.solution import Solution
from opinf_dask.problems.user_solver import UserSolver
from opinf_dask.solvers.embedded import extracted


def embedded(matrix: Affine, hermitian: bool = False) -> Affine:
    """The real matrix that stands for one that is real or complex. It must be `hermitian` if so."""
    real, imag = real_and_imaginary(matrix)
    whole = blocks(matrix.name, [[real, negated(imag)], [imag, real]])
    if not hermitian:
        return whole
    try:
        if isinstance(whole, Implicit):
            symmetric_part(whole.patterns[0], matrix.name, "it")
        return whole.symmetrized()
    except InputError:
        raise InputError(
            f"{matrix.name} must be Hermitian, but differs from its conjugate transpose. If its "
            f"Hermitian part is meant, pass ({matrix.name} + {matrix.name}.conj().T) / 2."
        ) from None


def hermitian(matrix: Array) -> Array:
    """`extracted` for a symmetric matrix, with a result that is Hermitian to the bit."""
    Z = extracted(matrix)
    return (Z + Z.conj().mT) / 2


class ComplexEquation(ClassicalEquation):
    """An equation with ᴴ in place of ᵀ. It holds the user's matrices, and solves `embedding`."""

    variant = "Complex"

    def _ordinary(self) -> tuple[dict[str, Affine], Affine | None]:
        return self.original, None

    def _check(self) -> None:
        if isinstance(self.solver, UserSolver):
            raise InputError("A complex equation takes no solver function. Leave solver out.")
        self.equation, self.gramian = type(self).equation, self.embedding.gramian

    @cached_property
    def embedding(self) -> Problem:
        matrices = {
            name: m if name == "horizon" else embedded(m, self.transform(name).symmetric)
            for name, m in self.original.items()
        }
        real = self.holding(
            matrices,
            self.parameters,
            self.solver,
            role=self.role,
            gramian=self.gramian,
            system={name: embedded(matrix) for name, matrix in self.system.items()},
            translate=True,
        )
        # A stable system, or loop, has no such pairs of poles as `solvers.embedded` removes.
        real.may_rotate = not (real.quadratic or real.gramian or real.is_descriptor)
        return real

    @property
    def is_structure(self) -> bool:
        return False

    @property
    def posed(self) -> str:
        return self.embedding.posed.replace("ᵀ", "ᴴ")

    @property
    def without_terms(self) -> str:
        return "the terms of a complex one are not real"

    @cached_property
    def layout(self) -> str:
        return self.embedding.layout

    @property
    def dense_bytes(self) -> int:
        return self.embedding.dense_bytes

    @property
    def _low_rank_width(self) -> int | None:
        return self.embedding._low_rank_width

    def solve_row(self, row: Array, limit: int | None = None) -> Solution:
        return self.extract(self.embedding.solve_row(row, limit))

    def extract(self, real: Solution) -> Solution:
        """The Hermitian solution that one of the embedding stands for."""
        core, frame = real.core, real.frame
        if frame is None:
            core = hermitian(core)
        else:
            frame, triangle = np.linalg.qr(frame[: self.n] + 1j * frame[self.n :])
            core = triangle @ core @ triangle.conj().T / 2
            core = (core + core.conj().T) / 2
        return Solution(
            core,
            frame,
            residual=lambda: real.residual,
            error_estimate=lambda: real.error_estimate or 0.0,
            point=real.point,
            method=real.method,
            problem=self,
            embedding=real,
        )
