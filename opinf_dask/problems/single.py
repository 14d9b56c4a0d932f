"""What the uncoupled equations share: A, an optional mass matrix E, and the constant term."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.common.matrices import dense, transposed
from opinf_dask.parameters.coefficients import Coefficient
from opinf_dask.parameters.sampled.calls import Memo
from opinf_dask.problems.affine import Affine, Terms
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.products import Middles, Product
from opinf_dask.problems.reading import (
    Declared,
    Names,
    SolverChoice,
    as_list,
    read,
    read_dynamics,
    read_source,
)
from opinf_dask.problems.source import Symmetric
from opinf_dask.problems.stacks import Stacks, constant_term
from opinf_dask.problems.terms import Term, identity
from opinf_dask.problems.transforms import (
    INVARIANT,
    OPERATOR,
    OUTPUT,
    SOURCE,
    WEIGHT,
    Transform,
    letter,
)
from opinf_dask.solvers import general
from opinf_dask.solvers.batched import Batch, Rounding
from opinf_dask.solvers.sylvester import SylvesterSum


class SingleEquation(Problem):
    """One equation Q + Σ `products` = 0, with an operator A and an optional mass matrix E."""

    transforms: ClassVar[Mapping[str, Transform]] = {
        "A": OPERATOR,
        "E": OPERATOR,
        "Q": SOURCE,
        "M": OUTPUT,
        "W": WEIGHT,
    }
    # The general solver's iteration keeps 80 matrices, and its preconditioner about 20.
    workspace = 110

    @property
    def solver_arguments(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for name in self.transforms if name != "W")

    def __init__(
        self,
        A: object,
        *,
        M: object = None,
        Q: object = None,
        E: object = None,
        parameters: Declared = None,
        solver: SolverChoice = "auto",
        states: Names = None,
        **others: object,
    ) -> None:
        matrices = read_dynamics(A, E, parameters)
        n = matrices["A"].shape[0]
        matrices |= read_source(M, Q, n, parameters)
        for key, given in others.items():
            entries = [(key, given)]
            if key in self.lists:
                entries = [(f"{key}[{i}]", entry) for i, entry in enumerate(as_list(given, key))]
            for name, matrix in entries:
                transform = self.transforms.get(key, INVARIANT)  # `_hold` refuses an unknown one
                matrices[name] = _read_like(transform, matrix, name, n, parameters)
        self._hold(matrices, parameters, solver, labels={"state": states})

    @cached_property
    def source(self) -> Symmetric:
        """The constant term."""
        return Symmetric.source(self.matrices)

    @cached_property
    def semidefinite(self) -> bool:
        return self.role == "kalman" or (self.gramian and self.source.semidefinite)

    @property
    def posed(self) -> str:
        return self._written(self.equation)

    def listed(self, key: str) -> list[str]:
        """The names under which the entries of one of the `lists` are held."""
        return [f"{key}[{i}]" for i in range(sum(letter(name) == key for name in self.matrices))]

    @property
    @abstractmethod
    def products(self) -> tuple[Product, ...]:
        """The terms in X."""

    @property
    def quadratic(self) -> bool:
        return any(product.between for product in self.products)

    def summands(self, matrices: Stacks, X: Array) -> list[Array]:
        return [constant_term(matrices), *(p.value(matrices, X) for p in self.products)]

    def derivative(self, matrices: Stacks, X: Array) -> SylvesterSum:
        """The derivative of the left side in X, at X."""
        return SylvesterSum(
            tuple(pair for p in self.products for pair in p.derivative(matrices, X))
        )

    def solve_stack(self, matrices: Stacks, error: bool = True, rounding: Rounding = None) -> Batch:
        return general.solve_general(self, matrices, rounding or {}, self.gramian)

    def stack_work(self, n: int) -> float:
        return general.work(n) * (6.0 if self.quadratic else 1.0)  # so many Newton steps

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        self.require_terms()
        return tuple(self._terms())

    def _terms(self) -> Iterator[Term]:
        yield from self.source.terms()
        for product in self.products:
            yield from product.expanded(self._transposes, self._middles(product.between))

    def _middles(self, between: tuple[str, ...]) -> Middles | None:
        """The terms of the G or the FFᵀ between two X."""
        if not between:
            return None
        if len(between) == 1:
            G = Symmetric(self.matrices[between[0]], False)
            return list(zip(G.affine.coefficients, G.sides(thin=True), strict=True))
        terms = self.matrices[between[0]].terms
        return [(a * b, (left, right)) for a, left in terms for b, right in terms]

    def residual_basis(self, U: Array) -> tuple[Array, int] | None:
        """Orthonormal columns that span the residual of any X = U Y Uᵀ, or None if Q is not thin.

        The number counts the leading columns that span all terms but AᵀXE and its transpose.
        """
        if (width := self.source.width) is None or width >= self.n:
            return None
        probes = np.random.default_rng(0).standard_normal((self.n, width + 4))
        near, far = [] if "E" in self.matrices else [U], list[Array]()
        alone = [p for p in self.products if "A" in p.names] == [Product("A", "E")]
        for name, matrix in self.matrices.items():
            for _, term in matrix.terms:
                if (columns := self.transform(name).reach(U, term, probes)) is not None:
                    (far if name == "A" and alone else near).append(columns)
        basis = np.linalg.qr(np.hstack([*near, *far])).Q
        return basis, min(basis.shape[1], sum(columns.shape[1] for columns in near))

    def pencil(self, matrices: Stacks, X: Array | None = None) -> tuple[Array, Array | None]:
        return matrices["A"], matrices.get("E")

    def solver_argument(self, name: str, row: Array) -> Matrix:
        if name == "Q":
            return self.source.at(self.parameters, row)
        if name == "M" and "W" in self.matrices:
            return self.source.factor(self.parameters, row)[0].T
        if name in self.lists:
            return [self.at(entry, row, lambda matrix: matrix) for entry in self.listed(name)]
        return self.at(name, row, convert=dense if name == "R" else lambda matrix: matrix)

    def _thin_at(self, row: Array) -> dict[str, Matrix]:
        W, signs = self.source.factor(self.parameters, row)
        matrices = {"M": W.T, "W": np.diag(signs)}
        memo: Memo = {}
        for name in self.matrices.keys() - {"M", "W", "Q", "G"}:
            matrix = self.matrices[name].at(self.parameters, row, memo)
            matrices[name] = sparse.csr_array(matrix) if name in ("A", "E", "X0") else dense(matrix)
        return matrices

    def _transposes(self, name: str) -> Terms:
        """The terms of a matrix's transpose. An absent E is the identity.

        They are made once, since later stages recognize a shared factor by its identity.
        """
        known = vars(self).setdefault("_transposed", {})
        if name not in known and name not in self.matrices:
            known[name] = ((Coefficient(), identity(self.n)),)
        elif name not in known:
            convert = sparse.csr_array if self.layout == "low-rank" else lambda matrix: matrix
            known[name] = tuple((c, transposed(convert(m))) for c, m in self.matrices[name].terms)
        return known[name]

    def _written(self, template: str, *definitions: str) -> str:
        """An equation without its E if there is none, and with M defined if it stands for Q."""
        if "E" not in self.matrices:
            template = template.replace("Eᵀ", "").replace("E", "")
        if "M" in self.matrices and self.role is None:
            definitions = ("Q = MᵀM", *definitions)
        return template + (", with " + " and ".join(definitions) if definitions else "")


def _read_like(
    transform: Transform, given: object, name: str, n: int, parameters: Declared
) -> Affine:
    """Read a matrix, which has n entries along each side that its transform acts on."""
    rows, columns = transform.sides(n, n)
    matrix = read(given, name, parameters, vector="row" if columns else "column")
    matrix.require_shape(rows, columns, "to match A")
    return matrix.symmetrized() if transform.symmetric else matrix
