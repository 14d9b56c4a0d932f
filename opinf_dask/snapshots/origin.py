"""What is known about the equation behind a set of snapshots."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from opinf_dask.common.arrays import Json
from opinf_dask.parameters.coefficients import Coefficient, Factor
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine, hash_matrices, lookup_factors
from opinf_dask.problems.description import describe, rebuild
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.source import Symmetric
from opinf_dask.problems.structure import Structure
from opinf_dask.problems.terms import Term


@dataclass(frozen=True, eq=False)
class Origin:
    """A whole problem or, for imported solutions, a structure and perhaps the constant term."""

    shape: tuple[int, ...]
    parameters: Parameters
    imported: Structure | None
    matrices: Mapping[str, Affine]
    problem: Problem | None = None

    @classmethod
    def of(cls, problem: Problem) -> Origin:
        """The origin of snapshots that we solve for."""
        return cls(problem.shape, problem.parameters, None, problem.original, problem)

    @property
    def equation(self) -> str:
        """The equation as text."""
        return "imported" if self.problem is None else self.problem.equation

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The terms whose matrices are known. Refused for a problem that is `without_terms`."""
        if self.problem is not None:
            return self.problem.terms
        names = sorted(self.matrices, key=lambda name: (len(name), name[1:]))
        sources = [Symmetric.source(self.matrices, name[1:]) for name in names]
        return tuple(term for i, source in enumerate(sources) for term in source.terms(target=i))

    @cached_property
    def structure(self) -> Structure:
        """The coefficients of the equation's terms."""
        if self.imported is not None:
            return self.imported
        constant, linear, quadratic = (
            list(dict.fromkeys(t.coefficient for t in self.terms if t.degree == degree))
            for degree in range(3)
        )
        return Structure(linear, constant, quadratic)

    @property
    def coefficients(self) -> list[Coefficient]:
        """Every coefficient that is stored."""
        given = [c for matrix in self.matrices.values() for c in matrix.given]
        return [*given, *(self.imported.coefficients if self.imported else ())]

    @cached_property
    def fingerprint(self) -> str:
        """A hash that differs between origins whose snapshots must not be mixed."""
        if self.problem is not None:
            return self.problem.fingerprint
        header = [self.shape, sorted(self.parameters.symbols), self.structure.to_json()]
        return hash_matrices(json.dumps(header), self.matrices)

    def to_json(self) -> dict[str, Json]:
        """Attributes from which, with the matrices, `from_json` rebuilds this."""
        if self.problem is not None:
            return describe(self.problem)
        return {
            "equation": self.equation,
            "kind": None,
            "gramian": False,
            "shape": list(self.shape),
            "parameters": self.parameters.to_json(),
            "structure": self.structure.to_json(),
        }

    @classmethod
    def from_json(
        cls,
        attrs: Mapping[str, Json],
        matrices: Mapping[str, Affine],
        functions: Mapping[str, Factor],
    ) -> Origin:
        """The inverse of `to_json`. A user's solver is not stored, so the problem's is "auto"."""
        if attrs["kind"] is not None:
            return cls.of(rebuild(attrs, matrices))
        known = {**functions, **lookup_factors(matrices.values())}
        structure = Structure.from_json(attrs["structure"], known)
        parameters = Parameters.from_json(attrs["parameters"])
        return cls(tuple(attrs["shape"]), parameters, structure, matrices)
