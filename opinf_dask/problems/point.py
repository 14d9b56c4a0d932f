"""Lyapunov, Riccati and coupled equations at one point after another, with the set-up done once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.common.matrices import dense
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.assembly import Assembly
from opinf_dask.problems.rounding import constant_term_rounding, rounded_stacks
from opinf_dask.problems.stacks import constant_term
from opinf_dask.problems.transforms import letter
from opinf_dask.solvers.batched import small
from opinf_dask.solvers.batched.batch import Point
from opinf_dask.solvers.batched.factored import Factored
from opinf_dask.solvers.batched.points import Kernel

_Matrices = dict[str, Array]

# The kernel works on several points at once. On a single one, NumPy draws level with it here.
_LARGEST_COMPILED = 32
# While the kernel is not compiled, it is asked for again after so many points.
_ASK_AFTER = 256


class SolvedPoint(NamedTuple):
    """A solution, the `matrices` at its point, and the `assembly` of those that vary."""

    solution: Point
    matrices: _Matrices
    assembly: Assembly


class PointSolver:
    """From a row of parameter values to its solution, or None where that is not plain.

    `Problem.solve_table` decides on those points. If the calls will be `repeated`, a longer set-up
    pays: the compiled kernel for small equations, and perhaps an eigendecomposition for large ones.
    """

    def __init__(
        self,
        affines: Mapping[str, Affine],
        parameters: Parameters,
        discrete: bool,
        stable: bool,
        repeated: bool,
    ) -> None:
        self._given = affines, parameters, discrete, stable, repeated
        self._discrete, self._stable = discrete, stable
        self._assembly = Assembly({k: m for k, m in affines.items() if not m.constant}, parameters)
        constant = {name: matrix for name, matrix in affines.items() if matrix.constant}
        stacks, bounds = rounded_stacks(constant, parameters, np.zeros((1, len(parameters))))
        self._constant = {name: M.reshape(M.shape[-2:]) for name, M in stacks.items()}
        self._rounding = {name: M.reshape(M.shape[-2:]) for name, M in bounds.items()}
        #: The suffixes of the constant terms MᵀWM that vary. The others are held as Q.
        self._squared = []
        for name in (name for name in affines if letter(name) == "M"):
            if name in constant and ("W" in constant or "W" not in affines):
                _square(self._constant, self._rounding, name[1:])
            else:
                self._squared.append(name[1:])
        self._n = next(m for name, m in affines.items() if letter(name) == "A").shape[0]
        self._is_game = "R" in constant and _is_game(self._constant)
        self._kernel: Kernel | None = None
        self._factored: Factored | None = None
        self._solved = 0 if repeated and self._n <= _LARGEST_COMPILED else None

    def __reduce__(self) -> tuple[object, ...]:
        return PointSolver, self._given

    def __call__(self, row: Array) -> SolvedPoint | None:
        """The caller silences NumPy's warnings."""
        varying, bounds = self._assembly(row)
        if self._is_game or ("R" in varying and _is_game(varying)):
            return None
        solution = (self._kernel or self._without_kernel)(*self._whole(varying, bounds))
        if solution is None:
            return None
        return SolvedPoint(solution, self._constant | varying, self._assembly)

    @property
    def is_recordable(self) -> bool:
        """Whether it can go on a tape: it has the kernel, and all coefficients are expressions."""
        return self._kernel is not None and self._assembly.has_only_expressions

    def _whole(self, varying: _Matrices, bounds: _Matrices) -> tuple[_Matrices, _Matrices]:
        """All the matrices and their rounding, as the solvers name them."""
        matrices, rounding = self._constant | varying, self._rounding | bounds
        for suffix in self._squared:
            _square(matrices, rounding, suffix)
            # The kernel's layout needs a bound at every point if it does at any.
            rounding.setdefault(f"Q{suffix}", np.zeros((self._n, self._n)))
        return matrices, rounding

    def _without_kernel(self, matrices: _Matrices, rounding: _Matrices) -> Point | None:
        form = self._discrete, self._stable
        if (solved := self._solved) is not None:
            self._solved = solved + 1
            if solved % _ASK_AFTER == 0:
                self._kernel = Kernel.of(matrices, rounding, *form, min(solved, _ASK_AFTER))
            if self._kernel is not None:
                return self._kernel(matrices, rounding)
        if "coupling" in matrices or "G" in matrices:
            return None
        if self._n <= small.LARGEST:
            return small.solve_small(matrices, rounding, *form)
        if self._factored is None:
            self._factored = self._factor(matrices)
        return self._factored(matrices, rounding)

    def _factor(self, matrices: _Matrices) -> Factored:
        """Set up for the centre of the ranges, or without ranges for these first `matrices`."""
        affines, parameters = self._given[:2]
        if parameters.bounded:
            matrices = self._whole(*self._assembly(parameters.central()[0]))[0]
        factored, A = Factored(matrices, self._discrete), affines["A"]
        plain = matrices.keys() <= {"A", "Q", *(self._constant.keys() & {"E"})}
        if plain and not self._discrete and type(A) is Affine:
            constant = sum((dense(m) for c, m in A.terms if not c.powers), np.zeros(A.shape))
            factored.expect(constant, (dense(m) for c, m in A.terms if c.powers))
        return factored


def _is_game(matrices: _Matrices) -> bool:
    """Whether R is not positive definite. The solution must then meet further conditions."""
    try:
        np.linalg.cholesky(matrices["R"])
    except np.linalg.LinAlgError:
        return True
    return False


def _square(matrices: _Matrices, rounding: _Matrices, suffix: str) -> None:
    """Replace M and W by Q = MᵀWM."""
    matrices[f"Q{suffix}"] = constant_term(matrices, suffix)
    if (bound := constant_term_rounding(matrices, rounding, f"M{suffix}")) is not None:
        rounding[f"Q{suffix}"] = bound
    for name in f"M{suffix}", "W":
        matrices.pop(name, None)
        rounding.pop(name, None)
