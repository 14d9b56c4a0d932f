"""A singular E of index 1, translated into an ordinary equation with the same solution.

Let Π project on the null space of E, with E as the equation holds it. The index is 1 just if
Ê = E + κAΠ is invertible. Then J = κΠÊ⁻¹ gives the instantaneous response of the algebraic states,
and P = I − JA projects on the finite modes. X is the solution of the projected equation, which has
MP for M (Stykel, Math. Control Signals Systems 16, 2004). It satisfies XAΠ = 0, so it also
solves the ordinary equation with Ê for E. That only turns the infinite poles into poles at 1/κ that
nothing excites. In discrete time κ = 1 and A becomes A − AΠ, which puts them at zero.

Ê is as sparse as A and E, so a solve with A − sÊ does the work of one with the Schur complement,
which is never formed (Freitas, Rommes and Martins, IEEE Transactions on Power Systems 23, 2008).

With inputs, the state is Px − JBu. Its cost is that of Px and u, with another S and R.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import EPS, Array, Json, Matrix
from opinf_dask.common.matrices import dense, nonzeros
from opinf_dask.errors import InputError
from opinf_dask.parameters.coefficients import factors_of
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.sampled.calls import Call, MatrixFunction
from opinf_dask.parameters.sampled.expansion import Expansion, expansion
from opinf_dask.problems.affine import Affine, Terms
from opinf_dask.problems.composed import Composed, added, multiplied, negated
from opinf_dask.problems.implicit import Implicit
from opinf_dask.solvers.algebraic import divider, fastest_rate, null_projector
from opinf_dask.solvers.stacks import divide

#: A product below this share of the sizes of its factors has cancelled. It allows for a condition
#: number of 1e5 in the algebraic equations.
CANCELLED = 1e-11
# The added poles are this much faster than the fastest finite one at a typical point.
_AHEAD = 4.0
# Up to this size a dense solve at each point is as fast as setting up a sparse one.
_LARGEST_DENSE = 300


def without_algebraic_states(
    matrices: dict[str, Affine], parameters: Parameters, discrete: bool
) -> tuple[dict[str, Affine], Affine | None]:
    """The ordinary equation's matrices, and −MJ unless it is zero.

    The matrices stay as they are unless some vector is in the null space of E at all points.
    """
    if "E" not in matrices or (null := null_projector(matrices["E"].patterns)) is None:
        return matrices, None
    pencil = _Pencil(matrices["A"], matrices["E"], null, parameters, discrete)
    found, instantaneous = matrices | {"E": pencil.mass}, None
    if discrete:
        found["A"] = _product(matrices["A"].name, matrices["A"], pencil.differential)
    if "Q" in found and pencil.is_seen_by(found["Q"]):
        found |= _factored(found.pop("Q"))
    if "S" in found and pencil.is_seen_by(found["S"].transposed()):
        finite, direct = pencil.split(found["S"].transposed())
        cross = _product("R", direct, found["B"])
        found |= {"S": finite.transposed(), "R": added("R", found["R"], cross, cross.transposed())}
    if "M" in found and pencil.is_seen_by(found["M"]):
        found["M"], instantaneous = pencil.split(found["M"])
        found |= _with_feedthrough(found, instantaneous)
    return found, instantaneous


class _Pencil:
    """A and E, with Π and with Ê at a typical point."""

    def __init__(
        self, A: Affine, E: Affine, null: sparse.csr_array, parameters: Parameters, discrete: bool
    ) -> None:
        self.A, self.null, self.parameters = A, null, parameters
        self.differential = Affine.of(rest := sparse.eye_array(A.shape[0]) - null, "I − Π")
        A0, E0 = (sparse.csr_array(typical(matrix, parameters)) for matrix in (A, E))
        self.factor = 1.0
        if not discrete:
            trial = -float(abs(E0).max() or 1.0) / float(abs(A0 @ null).max() or 1.0)
            rate = fastest_rate(A0, _index_one(E0 + trial * (A0 @ null)), rest)
            self.factor = -(2.0 ** -np.ceil(np.log2(_AHEAD * rate))) if rate else trial
        self.divide = _index_one(E0 + self.factor * (A0 @ null))
        self.scaled_null = Affine.of(self.factor * null, "κΠ")
        if isinstance(E, Implicit):
            E = _Pointwise(E.name, ["with null space"], [E, Affine.of(null, "Π")], parameters)
        self.mass = added(E.name, E, _product(E.name, A, self.scaled_null))

    def is_seen_by(self, M: Affine) -> bool:
        """Whether MΠ can be other than zero."""
        return not is_zero(_product(M.name, M, self.scaled_null))

    def split(self, M: Affine) -> tuple[Affine, Affine]:
        """MP and −MJ."""
        seen = _product(M.name, M, self.scaled_null)
        response: Affine = _Pointwise(M.name, ["quotient"], [seen, self.mass], self.parameters)
        if not isinstance(seen, Implicit) and not isinstance(self.mass, Implicit):
            # If the typical response meets no varying term of the algebraic equations, it is exact.
            fixed = seen.map(lambda term: self.divide(dense(term)))
            varying = [(c, m) for c, m in self.A.terms if any(f.symbols for f in factors_of([c]))]
            met = (
                _product("", _product("", fixed, Affine("", (t,))), self.scaled_null)
                for t in varying
            )
            response = fixed if all(map(is_zero, met)) else response
        direct = negated(response)
        finite = added(M.name, M, _product(M.name, direct, self.A))
        return _product(M.name, finite, self.differential), direct


class _Pointwise(Composed):
    """An operation that is not linear in its operands, so that its terms are interpolated.

    ``["quotient"]`` is the first operand times the inverse of the second. ``["with null space"]``
    is the first, and NaN where its product with the second is not zero.
    """

    def __init__(
        self, name: str, operation: Json, operands: Sequence[Affine], parameters: Parameters
    ) -> None:
        super().__init__(name, operation, operands)
        self.parameters = parameters

    def combine(self, values: Sequence[Matrix]) -> Matrix:
        first, second = values
        if self.operation == ["with null space"]:
            excess = dense(abs(first @ second) - CANCELLED * (abs(first) @ abs(second)).max())
            return first * np.where(
                excess.max(axis=(-2, -1), keepdims=first.ndim > 2) > 0, np.nan, 1
            )
        if not sparse.issparse(second):
            return divide(second.mT, dense(first).mT).mT
        solve = divider(second)
        return np.full(first.shape, np.nan) if solve is None else solve(dense(first))

    def stack(self, parameters: Parameters, table: Array) -> Array:
        if self.operands[1].shape[0] <= _LARGEST_DENSE:
            return super().stack(parameters, table)
        return np.array([dense(self.at(parameters, row)) for row in table])

    def rounded_stack(self, parameters: Parameters, table: Array) -> tuple[Array, Array | None]:
        """A quotient x = a b⁻¹ is off by (δa − x δb) b⁻¹, to first order."""
        stack = self.stack(parameters, table)
        if self.operation != ["quotient"]:
            return stack, None
        a, b = (operand.stack(parameters, table) for operand in self.operands)
        inverse = np.abs(divide(b, np.eye(b.shape[-1])))
        return stack, 2 * EPS * (np.abs(a) + np.abs(stack) @ np.abs(b)) @ inverse

    def __call__(self, **point: float) -> Matrix:
        return self.at(self.parameters, self.parameters.row(point))

    @cached_property
    def _expansion(self) -> Expansion:
        if self.operation == ["with null space"]:
            matrix = self.operands[0]
            return Expansion(matrix.terms, matrix.error, abs(matrix.patterns[0]))
        call = Call.of(self, f"{self.name} of the algebraic states", self.parameters)
        return expansion(MatrixFunction.of(call, None, "row", call(call.first_row)))

    @property
    def terms(self) -> Terms:  # type: ignore[override]
        return self._expansion.terms

    @property
    def error(self) -> float:  # type: ignore[override]
        return self._expansion.error

    @cached_property
    def patterns(self) -> list[Matrix]:
        return [self.combine([typical(m, self.parameters) for m in self.operands])]

    def over(self, parameters: Parameters) -> Affine:
        if parameters == self.parameters:
            return self
        return _Pointwise(
            self.name, self.operation, [m.over(parameters) for m in self.operands], parameters
        )


def is_zero(matrix: Affine) -> bool:
    """Whether it is known to vanish at all points."""
    return not isinstance(matrix, Implicit) and not any(map(nonzeros, matrix.patterns))


def _product(name: str, left: Affine, right: Affine) -> Affine:
    """The product, without the terms that cancel to rounding."""
    product = multiplied(name, left, right)
    if isinstance(product, Implicit):
        return product
    sizes = dict(multiplied(name, left.map(abs), right.map(abs)).terms)
    kept = [(c, m) for c, m in product.terms if (abs(m) > CANCELLED * sizes[c]).sum()]
    return Affine(name, tuple(kept)) if kept else Affine.of(0 * product.patterns[0], name)


def typical(matrix: Affine, parameters: Parameters) -> Matrix:
    """The matrix near the centre of the ranges. A function is not called again."""
    if isinstance(matrix, Implicit):
        return matrix.patterns[0]
    # Formulas often vanish at 1, or where two parameters are equal.
    generic = 0.9 + 0.05 * np.cos(np.arange(1, len(parameters) + 1))
    return matrix.at(parameters, parameters.central()[0] if parameters.bounded else generic)


def _index_one(mass: Matrix) -> Callable[[Array], Array]:
    if (solve := divider(mass)) is None:
        raise InputError(
            "E is singular, and (A, E) has a higher index than 1: the algebraic equations do not "
            "determine the algebraic states, as with the multipliers of constraints or a pressure. "
            "Reduce the index to 1, by eliminating the constraints or by differentiating them."
        )
    return solve


def _factored(Q: Affine) -> dict[str, Affine]:
    """Q as MᵀWM, where M picks the states that Q weighs."""
    rows = sparse.eye_array(Q.shape[0], format="csr")
    if not isinstance(Q, Implicit):
        rows = rows[np.flatnonzero(sum(abs(term).sum(axis=0) for term in Q.patterns))]
    M = Affine.of(rows, Q.name)
    return {"M": M, "W": multiplied(Q.name, M, Q, M.transposed())}


def _with_feedthrough(matrices: Mapping[str, Affine], direct: Affine) -> dict[str, Affine]:
    """The S and R that count what the inputs add to the weighted outputs at once."""
    if "G" in matrices and not is_zero(_product("G", direct, matrices["G"])):
        raise InputError(
            "E is singular, and the inputs act at once on algebraic states that have a cost. That "
            "changes their weight, so give B and R in place of G."
        )
    if "B" not in matrices or is_zero(D := _product("S", direct, matrices["B"])):
        return {}
    weighted = multiplied("S", matrices["W"], D) if "W" in matrices else D
    S = multiplied("S", matrices["M"].transposed(), weighted)
    return {
        "S": added("S", matrices["S"], S) if "S" in matrices else S,
        "R": added("R", matrices["R"], multiplied("R", D.transposed(), weighted)),
    }
