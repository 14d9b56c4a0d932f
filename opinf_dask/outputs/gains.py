"""The gain of a regulator or a filter: K = W⁻¹(BᵀXF + Sᵀ).

In continuous time F = E and W = R. In discrete time F = A and W = R + BᵀXB. A filter is held as the
regulator of the transposed system, so its gain is Kᵀ. The raw numbers are BᵀXF, with BᵀXB beside it
in discrete time.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.common.matrices import dense
from opinf_dask.errors import InputError
from opinf_dask.outputs.base import Output, linear_map, read_matrix
from opinf_dask.outputs.evaluators import Evaluator, Finish
from opinf_dask.outputs.last_step import of_last_step
from opinf_dask.outputs.span import Decoder, Span
from opinf_dask.parameters.coefficients import Coefficient, evaluate
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.derivatives import partials
from opinf_dask.problems.feedback import read_inputs
from opinf_dask.problems.stacks import times
from opinf_dask.problems.terms import identity
from opinf_dask.solvers.stacks import divide


@dataclass(frozen=True, eq=False)
class Feedback(Finish):
    """From the raw numbers to K."""

    parameters: Parameters
    R: Affine
    S: Affine | None
    n: int
    transpose: bool

    def _weight(self, raw: Array, table: Array) -> Array:
        W = self.R.stack(self.parameters, table)
        return W + raw[..., self.n :] if raw.shape[-1] > self.n else W

    def _gain(self, W: Array, raw: Array, table: Array) -> Array:
        right = raw[..., : self.n]
        if self.S is not None:
            right = right + self.S.stack(self.parameters, table).swapaxes(-1, -2)
        return divide(W, right)

    def _oriented(self, K: Array) -> Array:
        return K.swapaxes(-1, -2) if self.transpose else K

    def values(self, raw: Array, table: Array) -> Array:
        return self._oriented(self._gain(self._weight(raw, table), raw, table))

    def errors(self, raw: Array, error: Array, table: Array) -> Array:
        """|W⁻¹| (ΔN + ΔW |K|) for K = W⁻¹N. ΔW counts the rounding of W and of the solve."""
        W = self._weight(raw, table)
        inverse, change = divide(W, np.eye(W.shape[-1])), 2 * EPS * np.abs(W)
        if (bound := self.R.rounded_stack(self.parameters, table)[1]) is not None:
            change = change + bound
        if raw.shape[-1] > self.n:
            change = change + error[..., self.n :]
        moved = error[..., : self.n] + _product(change, np.abs(self._gain(W, raw, table)))
        return self._oriented(_product(np.abs(inverse), moved))

    def derivative(self, raw: Array, slope: Array, table: Array) -> Array:
        """W⁻¹(∂N − ∂W K) for K = W⁻¹N."""
        W = self._weight(raw, table)
        K, change = self._gain(W, raw, table), slope[..., : self.n]
        if raw.shape[-1] > self.n:
            change -= slope[..., self.n :] @ K
        for k, dR in partials(self.R, self.parameters, table).items():
            change[k] -= dR @ K
        if self.S is not None:
            for k, dS in partials(self.S, self.parameters, table).items():
                change[k] += dS.mT
        return self._oriented(divide(W, change))


def _product(left: Array, right: Array) -> Array:
    return left * right if left.shape[-1] == 1 else left @ right


@dataclass(frozen=True, eq=False)
class GainProducts(Evaluator):
    """BᵀX [F₁ F₂ …] from whole cores. An F of None is the identity.

    Without a frame the matrices are assembled at each point. With one they are projected: each is
    Uᵀ D times the problem's, and stays a sum of terms because it is as wide as X.
    """

    parameters: Parameters
    decoder: Decoder
    B: Affine
    rights: tuple[Affine | None, ...]
    #: With a frame, the typical norms of the columns of each F.
    gains: Array | None

    @property
    def cost(self) -> int:
        return 3 * (super().cost + self.decoder.encoding.length)

    def _apply(self, x: Array, table: Array, absolute: bool, B: Array | None = None) -> Array:
        own = np.abs if absolute else np.real
        framed, parts = self.decoder.encoding.frame is not None, []
        X = self.decoder(x) if framed else self.decoder.encoding.unbalanced(self.decoder(x))[0]
        rows = own(self.B.stack(self.parameters, table) if B is None else B).mT @ X
        for F in self.rights:
            if F is None:
                parts.append(rows)
            elif framed:
                theta = own(evaluate(F.coefficients, self.parameters, table))[:, :, None, None]
                terms = zip(theta, F.terms, strict=True)
                products = (np.tensordot(t * rows, own(m), 1) for t, (_, m) in terms)
                parts.append(reduce(np.add, products))
            else:
                parts.append(times(rows, own(F.stack(self.parameters, table))))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def raw(self, x: Array, table: Array) -> Array:
        return self._apply(x, table, absolute=False)

    def spread(self, x: Array, table: Array, raw: Array, dx: Array) -> Array:
        spread = self._apply(dx, table, absolute=True)
        if (bound := self.B.rounded_stack(self.parameters, table)[1]) is None:
            return spread
        # B enters each product at most twice.
        return spread + 2 * self._apply(np.abs(x), table, absolute=True, B=bound)

    def gain(self, x: Array, table: Array, raw: Array) -> Array:
        def columns(F: Affine | None) -> Array:
            if F is None:
                return np.ones((len(table), self.B.shape[0]))
            norms = np.linalg.norm(F.stack(self.parameters, table), axis=-2)
            return np.broadcast_to(norms, (len(table), F.shape[1]))

        gains = self.gains
        if gains is None:
            gains = np.hstack([columns(F) for F in self.rights])[:, None]
        return columns(self.B)[..., None] * gains


@dataclass(frozen=True, eq=False)
class Gain(Output):
    """The regulator's feedback K, for u = −Kx, along ``input`` and ``state``.

    K = R⁻¹(BᵀXE + Sᵀ), or in discrete time (R + BᵀXB)⁻¹(BᵀXA + Sᵀ). For a Kalman filter it is the
    observer's gain L, along ``state`` and ``output``. Over a horizon it is the gain of the last
    step that leads to X, which for a regulator is the first in time.

    B, R and E are those of the Riccati problem. Give them only if the model does not know them:
    where the problem had G, or the snapshots were imported.

    Examples
    --------
    >>> import opinf_dask as od
    >>> X = od.Riccati([[0, 1], [0, 0]], B=[[0], [1]], M=[[1, 0]]).solve()
    >>> od.outputs.Gain()(X).round(3)
    array([[1.   , 1.414]])
    """

    B: object = None
    R: object = None
    E: object = None

    _label = "feedback gain"

    def _matrices(self, span: Span) -> Mapping[str, Affine]:
        subject, problem = span.subject, span.subject.problem
        given = {name: getattr(self, name) for name in "BRE" if getattr(self, name) is not None}
        matrices = {**(subject.feedback if problem is None else problem.matrices), **given}
        if "B" not in matrices or span.leading:
            raise InputError(
                "Gain needs a Riccati problem with an input matrix B. If the problem was given G, "
                "or the snapshots were imported, pass Gain(B=..., R=..., E=...)."
            )
        if problem is None or given:
            inputs = read_inputs(matrices["B"], matrices.get("R"), span.n, list(span.parameters))
            matrices["B"], matrices["R"] = inputs
        if "E" in given:
            matrices["E"] = read_matrix(given["E"], "E", subject)
            matrices["E"].require_shape(span.n, span.n, "like X")
        return matrices

    def _reduce(self, span: Span) -> Evaluator:
        return of_last_step(self._of_solution, span)

    def _of_solution(self, span: Span) -> Evaluator:
        matrices, problem, n = self._matrices(span), span.subject.problem, span.n
        matrices = {name: span.pinned(matrix) for name, matrix in matrices.items()}
        B = matrices["B"]
        filtering = problem is not None and problem.quadratic and span.subject.is_covariance
        discrete = problem is not None and problem.region.discrete
        rights = (matrices["A"], B) if discrete else (matrices.get("E"),)
        dims = (
            {"state": n, "output": B.shape[1]} if filtering else {"input": B.shape[1], "state": n}
        )
        build = _on_cores if span.modes is None else _on_modes
        return replace(
            build(span, dims, B, rights),
            labels=span.subject.labels(**{dim: dim for dim in dims}),
            finish=Feedback(span.parameters, matrices["R"], matrices.get("S"), n, filtering),
        )


def _or_identity(span: Span, F: Affine | None) -> Affine:
    return Affine("E", ((Coefficient(), identity(span.n)),)) if F is None else F


def _on_cores(
    span: Span, dims: dict[str, int], B: Affine, rights: tuple[Affine | None, ...]
) -> Evaluator:
    encoding = span.encoding
    if encoding.frame is None:
        return GainProducts(dims, span.parameters, span.decoder, B, rights, None)
    typical = [_or_identity(span, F).at(span.parameters, span.table[0]) for F in rights]
    gains = np.concatenate([span.norms(F) for F in typical])
    B, *reduced = (_or_identity(span, F).map(encoding.inside).map(dense) for F in (B, *rights))
    return GainProducts(dims, span.parameters, span.decoder, B, tuple(reduced), gains)


def _on_modes(
    span: Span, dims: dict[str, int], B: Affine, rights: tuple[Affine | None, ...]
) -> Evaluator:
    encoding, factors = span.encoding, [_or_identity(span, F) for F in rights]
    terms = []
    for b, inputs in B.terms:
        rows = span.map(dense(encoding.inside(inputs)).T.__matmul__).reshape(-1, encoding.width)
        rows = rows if encoding.frame is None else rows @ encoding.frame.T
        for F in factors:
            for f, matrix in F.terms:
                parts = [matrix if own is F else sparse.csr_array(own.shape) for own in factors]
                wide = parts[0] if len(parts) == 1 else sparse.hstack(parts).tocsr()
                gains = np.outer(span.norms(inputs), span.norms(wide))
                terms.append(
                    (b * f, (rows @ encoding.scaled(wide)).reshape(-1, *gains.shape), gains)
                )
    return linear_map(span, dims, terms)
