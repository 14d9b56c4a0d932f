"""What is known about the equation behind a set of snapshots."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from opinf_dask.parameters.coefficients import Coefficient, Factor
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems import coupled_lyapunov, discrete_lyapunov, lyapunov, riccati
from opinf_dask.problems.affine import Affine, hash_matrices
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.source import Symmetric
from opinf_dask.problems.structure import Structure
from opinf_dask.problems.terms import Term

_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        lyapunov.Lyapunov,
        discrete_lyapunov.DiscreteLyapunov,
        coupled_lyapunov.CoupledLyapunov,
        riccati.Riccati,
    )
}


@dataclass(frozen=True, eq=False)
class Origin:
    """A whole problem or, for imported solutions, a structure and perhaps the constant term."""

    shape: tuple[int, ...]
    parameters: Parameters
    structure: Structure
    matrices: Mapping[str, Affine]
    problem: Problem | None = None

    @classmethod
    def of(cls, problem: Problem) -> Origin:
        """The origin of snapshots that we solve for."""
        constant, linear, quadratic = (
            list(dict.fromkeys(t.coefficient for t in problem.terms if t.degree == degree))
            for degree in range(3)
        )
        structure = Structure(linear, constant, quadratic)
        return cls(problem.shape, problem.parameters, structure, problem.matrices, problem)

    @property
    def equation(self) -> str:
        """The equation as text."""
        return "imported" if self.problem is None else self.problem.equation

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The terms whose matrices are known."""
        if self.problem is not None:
            return self.problem.terms
        sources = [Symmetric(m, name[0] == "M") for name, m in _by_index(self.matrices)]
        return tuple(term for i, source in enumerate(sources) for term in source.terms(target=i))

    @property
    def coefficients(self) -> list[Coefficient]:
        """Every coefficient that is stored."""
        given = [c for matrix in self.matrices.values() for c in matrix.coefficients]
        return [*given, *self.structure.coefficients]

    @cached_property
    def fingerprint(self) -> str:
        """A hash that differs between origins whose snapshots must not be mixed."""
        if self.problem is not None:
            return self.problem.fingerprint
        header = [self.shape, sorted(self.parameters.symbols), self.structure.to_json()]
        return hash_matrices(json.dumps(header), self.matrices)

    def to_json(self) -> dict[str, Any]:
        """Attributes from which, with the matrices, `from_json` rebuilds this."""
        kinds = (kind.__name__ for kind in type(self.problem).__mro__)
        return {
            "equation": self.equation,
            "kind": next((kind for kind in kinds if kind in _KINDS), None),
            "gramian": self.problem is not None and self.problem.gramian,
            "shape": list(self.shape),
            "parameters": self.parameters.to_json(),
            "structure": self.structure.to_json(),
        }

    @classmethod
    def from_json(
        cls,
        attrs: Mapping[str, Any],
        matrices: Mapping[str, Affine],
        functions: Mapping[str, Factor],
    ) -> Origin:
        """The inverse of `to_json`. A user's solver is not stored, so the problem's is "auto"."""
        parameters = Parameters.from_json(attrs["parameters"])
        if attrs["kind"] is None:
            structure = Structure.from_json(attrs["structure"], functions)
            return cls(tuple(attrs["shape"]), parameters, structure, matrices)
        arguments: dict[str, Any] = {}
        for name, matrix in _by_index(matrices):
            if "[" in name:
                arguments.setdefault(name.partition("[")[0], []).append(matrix)
            else:
                arguments[name] = matrix
        problem = _KINDS[attrs["kind"]](**arguments, parameters=parameters)
        problem.gramian = attrs["gramian"]
        return cls.of(problem)


def _by_index(matrices: Mapping[str, Affine]) -> list[tuple[str, Affine]]:
    """Ordered so that Q[2] precedes Q[10]."""
    return sorted(matrices.items(), key=lambda item: (len(item[0]), item[0]))
