"""Hankel singular values: those of LᵀEZ, for the Gramians ZZᵀ and LLᵀ of a system.

This is the square-root method (Laub, Heath, Paige and Ward, IEEE Transactions on Automatic Control,
1987). One Gramian is the solution X, and the other solves the adjoint equation.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import EPS, Array, nonzero
from opinf_dask.common.checks import positive_integer
from opinf_dask.common.matrices import dense
from opinf_dask.errors import InputError, SolverError
from opinf_dask.outputs.base import Output
from opinf_dask.outputs.evaluators import Evaluator, lengths
from opinf_dask.outputs.norms import Root, sensors
from opinf_dask.outputs.span import Decoder, Span, Subject
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.solution import Solution
from opinf_dask.problems.stacks import times
from opinf_dask.problems.terms import identity

# After scaling to a unit diagonal, a negative eigenvalue beyond this many roundings for each state
# shows that the small diagonal entries are noise, which the scaling would blow up.
_ROUNDINGS = 100


def square_root(X: Array, scales: Array | None = None) -> Array:
    """Z with ZZᵀ = X for a stack of semidefinite matrices. NaN counts as zero.

    Each is scaled to a unit diagonal first, which keeps the digits of small states. Where that
    fails, the problem's `scales` serve.
    """
    X = np.nan_to_num(X)
    roots = nonzero(_roots(X))
    values, vectors = np.linalg.eigh(X / roots[:, None] / roots[..., None])
    if (noisy := values[:, 0] < -_ROUNDINGS * EPS * X.shape[-1]).any():
        roots[noisy] = 1.0 if scales is None else scales
        own = roots[noisy]
        values[noisy], vectors[noisy] = np.linalg.eigh(X[noisy] / own[:, None] / own[..., None])
    # Rounding moves eigenvalues both ways, so the most negative one shows which others are noise.
    values[values <= np.maximum(-2 * values[:, :1], 0)] = 0
    return roots[..., None] * vectors * np.sqrt(values)[:, None]


def factor(X: Solution) -> Array:
    """Z with ZZᵀ = X for a Gramian, dense or of low rank."""
    core, frame, scales = X.parts
    Z = square_root(core[None], X.problem.scales if frame is None else None)[0]
    Z = Z if frame is None else frame @ Z
    return Z if scales is None else scales[:, None] * Z


def _roots(X: Array) -> Array:
    return np.sqrt(np.abs(X.diagonal(axis1=-2, axis2=-1)))


def other_gramian(subject: Subject, B: object, C: object, name: str) -> Problem:
    """The equation of the Gramian that X is not. B or C is given, or else comes from the system."""
    problem = subject.problem
    if not (problem and problem.has_adjoint and (problem.is_covariance or problem.is_cost)):
        raise InputError(
            f"{name} needs a Gramian with its matrices. Pose it with controllability(system=...) "
            "or observability(system=...)."
        )
    letter, given = ("C", C) if subject.is_covariance else ("B", B)
    if given is None and (given := problem.system.get(letter)) is None:
        raise InputError(f"{name} needs {letter} as well. Pass {letter}=, or pose it by system=.")
    adjoint = problem.adjoint(M=sensors(subject, letter, given, name))
    # As a Gramian it has a solution despite modes on the stability border that it does not see.
    return adjoint.holding(adjoint.matrices, adjoint.parameters, adjoint.solver, gramian=True)


@dataclass(frozen=True, eq=False)
class HankelSquares(Evaluator):
    """The largest eigenvalues of FᵀYF, for the core Y of X and the `other` Gramian FFᵀ."""

    other: Problem
    decoder: Decoder
    #: The units of the states, where the cores are not balanced already.
    scales: Array | None
    #: The factors at the last table, which its values and its errors both need.
    _last: list[tuple[Array, tuple[Array, Array]]] = field(default_factory=list)

    @property
    def cost(self) -> int:
        n = self.other.n
        return n**2 * (12 + n // 4) if self.other.layout == "dense" else max(100 * n, 2**18)

    def _factors(self, table: Array) -> tuple[Array, Array]:
        """F at each point, and the most that each entry of FFᵀ is off."""
        for known, found in self._last[:]:
            if np.array_equal(known, table):
                return found
        found = (self._stacked if self.other.layout == "dense" else self._one_by_one)(table)
        self._last[:] = [(table.copy(), found)]
        return found

    def _stacked(self, table: Array) -> tuple[Array, Array]:
        batch, E = self.other.solve_table(table), self.other.matrices_at(table).get("E")
        assert batch.error is not None
        V = dense(self.decoder.encoding.inside(identity(self.other.n)))
        V = times(V, None if E is None else E.mT)
        F, error = V @ square_root(batch.X, self.other.scales), abs(V) @ batch.error @ abs(V).mT
        F = np.where(batch.status[:, None, None] == 0, F, np.nan)
        shape = (len(table), *error.shape[1:])
        return np.broadcast_to(F, (*shape[:2], F.shape[2])), np.broadcast_to(error, shape)

    def _one_by_one(self, table: Array) -> tuple[Array, Array]:
        encoding = self.decoder.encoding
        F, error = np.full((2, len(table), encoding.width, encoding.width), np.nan)
        for i, row in enumerate(table):
            with suppress(SolverError):
                other = self.other.solve_row(row)
                E = self.other.at("E", row, sparse.csr_array)
                V = encoding.inside(identity(self.other.n) if E is None else E.T)
                R = np.linalg.qr((V @ factor(other)).T).R
                F[i], sizes = np.pad(R.T, [(0, 0), (0, len(R.T) - len(R))]), lengths(dense(V))
                change = (other.error_estimate or EPS) * other.norm()
                error[i] = change * np.outer(sizes, sizes)
        return F, error

    def raw(self, x: Array, table: Array) -> Array:
        F = self._factors(table)[0]
        product = np.nan_to_num(F).mT @ square_root(self.decoder(x), self.scales)
        squares = np.linalg.svd(product, compute_uv=False)[:, : self.shape[0]] ** 2
        squares = np.pad(squares, [(0, 0), (0, self.shape[0] - squares.shape[1])])
        return np.where(np.isnan(x[:, :1] + F[:, 0, :1]), np.nan, squares)

    def spread(self, x: Array, table: Array, raw: Array, dx: Array) -> Array:
        sizes = np.linalg.norm(self._factors(table)[0], axis=-1)
        return _form(self.decoder(dx), sizes) + self.rounding(x, table, raw)

    def gain(self, x: Array, table: Array, raw: Array) -> Array:
        return lengths(self._factors(table)[0])[:, None] ** 2

    def rounding(self, x: Array, table: Array, raw: Array) -> Array:
        """What the other Gramian's error and the two factorizations cause, by Weyl's inequality."""
        (F, error), roots = self._factors(table), _roots(self.decoder(x))
        sizes = np.vecdot(np.linalg.norm(F, axis=-1), roots)[:, None] ** 2
        return _form(error, roots) + 4 * EPS * math.sqrt(roots.shape[1]) * sizes


def _form(matrices: Array, vectors: Array) -> Array:
    return np.einsum("pi,pij,pj->p", vectors, matrices, vectors)[:, None]


@dataclass(frozen=True, eq=False)
class HankelValues(Output):
    """The `k` largest Hankel singular values σ = √eig(P EᵀQE), along ``hankel``.

    X is one of the Gramians P and Q. The other is solved for at each point, at full order, also if
    X comes from a trained model.

    Parameters
    ----------
    k
        How many.
    C, B
        The output matrix for a controllability Gramian, or the input matrix for an observability
        Gramian. By default that of ``system=``.

    Examples
    --------
    >>> from opinf_dask import Lyapunov
    >>> X = Lyapunov.controllability([[-1.0]], [[2.0]]).solve()
    >>> HankelValues(1, C=[[3.0]])(X)
    array([3.])
    """

    k: int
    C: object = None
    B: object = None

    expensive = True
    _label = "Hankel singular values"

    def _grows(self, subject: Subject) -> bool:
        return self.k == 1

    def _reduce(self, span: Span) -> Evaluator:
        if (k := positive_integer(self.k, "The number of Hankel values")) > span.n:
            raise InputError(f"The system has only {span.n} Hankel values, not {k}.")
        other = other_gramian(span.subject, self.B, self.C, "HankelValues")
        problem, encoding = span.subject.problem, span.encoding
        plain = encoding.frame is None and encoding.scales is None
        scales = problem.scales if problem is not None and plain else None
        return HankelSquares(
            {"hankel": k}, other, span.decoder, scales, finish=Root(span.parameters)
        )
