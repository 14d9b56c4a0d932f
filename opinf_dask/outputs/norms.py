"""Roots of variances: the H₂ norm of a system, and the RMS value of each of its outputs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import Array
from opinf_dask.common.matrices import nonzeros
from opinf_dask.errors import InputError, warn
from opinf_dask.outputs.base import Output
from opinf_dask.outputs.evaluators import Evaluator, Finish, Wrapped, lengths
from opinf_dask.outputs.feedthrough import Feedthrough
from opinf_dask.outputs.forms import quadratic_forms
from opinf_dask.outputs.span import Span, Subject
from opinf_dask.parameters.differences import Points, difference, with_column
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine, hash_matrices
from opinf_dask.problems.derivatives import partials
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.reading import read
from opinf_dask.solvers.stacks import per_point

# A relative eigenvalue above minus this is put down to rounding, which allows a condition of 1e10.
_ROUNDED = 1e-6


@dataclass(frozen=True, eq=False)
class Root(Finish):
    """√(raw + ‖D‖²).

    A square that is negative by less than `slack` is put down to the model's error: the value is 0,
    and its error says so. Beyond that the system is not stable, and there is no value. The sensors
    have the relative error `approximation`. An `algebraic` feedthrough includes D.
    """

    parameters: Parameters
    D: Affine | None = None
    slack: float = np.inf
    approximation: float = 0.0
    algebraic: Feedthrough | None = None

    def _squares(self, raw: Array, table: Array) -> Array:
        if self.algebraic is not None:
            variances = self.algebraic.variances(table)
            return raw + (variances if raw.ndim > 1 else variances.sum(axis=1))
        if self.D is None:
            return raw
        D = self.D.stack(self.parameters, table)
        return raw + _by_sensor(D * D, raw)

    def values(self, raw: Array, table: Array) -> Array:
        squares = self._squares(raw, table)
        return np.sqrt(np.where(squares < -self.slack, np.nan, np.maximum(squares, 0)))

    def errors(self, raw: Array, error: Array, table: Array) -> Array:
        values = self.values(raw, table)
        error = error + np.maximum(-self._squares(raw, table), 0)
        error = error + 2 * self.approximation * np.abs(raw)
        lower = np.sqrt(np.maximum(values**2 - error, 0))
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(lower > 0, error / (values + lower), np.sqrt(error) + 0 * values)

    def derivative(self, raw: Array, slope: Array, table: Array) -> Array:
        """(∂raw + 2⟨D, ∂D⟩) / (2 value). It is zero for a variance that stays zero.

        The feedthrough of algebraic states is differenced.
        """
        if self.algebraic is not None:

            def added(k: int, values: Array, points: Points) -> Array:
                moved = with_column(table[points], k, values)
                return self._squares(np.zeros(raw[points].shape), moved)

            for k, parameter in enumerate(self.parameters.values()):
                slope[k] += difference(partial(added, k), parameter, table[:, k])
        elif self.D is not None:
            D = self.D.stack(self.parameters, table)
            for k, change in partials(self.D, self.parameters, table).items():
                slope[k] += 2 * _by_sensor(D * change, raw)
        values = self.values(raw, table)
        return np.where(values > 0, slope / (2 * values), np.where(slope == 0, 0.0, np.nan))


def _by_sensor(squares: Array, raw: Array) -> Array:
    """The sum of each row's entries, or of all if `raw` has one number for each point."""
    return np.asarray(squares.sum(axis=-1 if raw.ndim > 1 else (-2, -1)))


@dataclass(frozen=True, eq=False)
class WhereSemidefinite(Wrapped):
    """An output of whole matrices X, which is NaN unless X is positive semidefinite."""

    n: int

    @classmethod
    def of(cls, inner: Evaluator, n: int) -> WhereSemidefinite:
        """The same as `inner` where X is semidefinite."""
        return cls(inner.dims, inner, n, labels=inner.labels, finish=inner.finish)

    def raw(self, x: Array, table: Array) -> Array:
        raw, x, n = self.inner.raw(x, table), np.nan_to_num(x), self.n
        slack = (_ROUNDED * lengths(x) + 1e-300)[:, None, None, None] * np.eye(n)
        X = x.reshape(len(x), x.shape[1] // n**2, n, n) + slack
        try:
            np.linalg.cholesky(X)  # several times cheaper, and mostly enough
        except np.linalg.LinAlgError:
            return np.where(per_point(np.linalg.eigvalsh(X).min(axis=(1, 2)) < 0, raw), np.nan, raw)
        return raw

    def enclose(self, x: Array, table: Array, dx: Array) -> tuple[Array, Array]:
        return Evaluator.enclose(self, x, table, dx)


def sensors(subject: Subject, letter: str, given: object, name: str) -> Affine:
    """The M of M X Mᵀ, for the output `name`: C as it is given, or Bᵀ."""
    M = read(given, letter, subject.parameters, vector="row" if letter == "C" else "column")
    rows, columns = (None, subject.shape[-1]) if letter == "C" else (subject.shape[-1], None)
    M.require_shape(rows, columns, f"for {name}")
    return M if letter == "C" else M.transposed()


def _is_same(first: Affine, second: Affine | None) -> bool:
    return second is not None and len({hash_matrices("", {"": m}) for m in (first, second)}) == 1


def _system_feedthrough(problem: Problem | None) -> Affine | None:
    """The D of ``system=``, which counts only where X is one of that system's own Gramians."""
    if problem is None or problem.quadratic or (D := problem.system.get("D")) is None:
        return None
    M = problem.original.get("M")
    if M is not None and (problem.role or _is_same(M, problem.system.get("C"))):
        return D
    if any(map(nonzeros, D.patterns)):
        warn(
            "The system's D is left out, since X is not one of that system's own Gramians. To add "
            "it, give D to H2Norm. To leave it out on purpose, give the output its own C or B."
        )
    return None


@dataclass(frozen=True, eq=False)
class RootOfVariance(Output):
    """An output that exists only where X is positive semidefinite."""

    def _grows(self, subject: Subject) -> bool:
        return True

    def _feedthrough(self, subject: Subject, given: object) -> Affine | None:
        if given is None:
            return None
        D = read(given, "D", subject.parameters)
        if (problem := subject.problem) is None or problem.discrete:
            return D
        if any(map(nonzeros, D.patterns)):
            if problem.instantaneous is not None:  # which D may cancel
                return D
            raise InputError(
                f"In continuous time the {self._label} is infinite unless D is zero. Leave D out, "
                "by giving the output its own C or B, for that of the strictly proper part."
            )
        return None

    def _root(self, span: Span, M: Affine, summed: bool, feedthrough: object) -> Evaluator:
        subject, slack, D = span.subject, np.inf, self._feedthrough(span.subject, feedthrough)
        square, approximation = quadratic_forms(span, span.pinned(M), summed)
        if not subject.semidefinite:
            raw = square.raw(span.x, span.table)
            sizes = square.gain(span.x, span.table, raw) * per_point(lengths(span.x), raw)
            slack = (10 * span.accuracy + 1e-13) * float(np.nanmax(sizes, initial=0))
        if subject.definiteness != 1 and not subject.semidefinite:
            warn(
                "The solutions are not all positive semidefinite, so A is not stable everywhere. "
                f"{type(self).__name__} is not the {self._label} there, and is NaN where its "
                "square is negative."
            )
        if D is not None and not summed:
            D.require_shape(M.shape[0], None, "for the system's outputs")
        algebraic = Feedthrough.of(span, M, D)
        return replace(square, finish=Root(span.parameters, D, slack, approximation, algebraic))


@dataclass(frozen=True, eq=False)
class RMS(RootOfVariance):
    """The root mean square √diag(C X Cᵀ) of each output y = Cx, along ``output``.

    X is a covariance, such as a controllability Gramian. `C` may take any form that A takes. By
    default it is that of ``system=``, and without one the result is the RMS value of each state.
    The system's D then counts as it does for `H2Norm`.

    Examples
    --------
    >>> from opinf_dask import Lyapunov
    >>> RMS()(Lyapunov.controllability([[-0.5, 0], [0, -2]], [[1, 0], [0, 1]]).solve())
    array([1. , 0.5])
    """

    C: object = None

    _label = "root mean square"

    def _given(self, subject: Subject) -> object:
        if self.C is None and subject.problem is not None and subject.is_covariance:
            return subject.problem.system.get("C")
        return self.C

    def _sensors(self, subject: Subject) -> Affine:
        if (C := self._given(subject)) is None:
            C = sparse.eye_array(subject.shape[-1], format="csr")
        return sensors(subject, "C", C, "RMS")

    def _reduce(self, span: Span) -> Evaluator:
        subject = span.subject
        kind = "state" if self._given(subject) is None else "output"
        labels = subject.labels(output=kind) if self.C is None else {}
        D = _system_feedthrough(subject.problem) if self.C is None and kind == "output" else None
        root = self._root(span, self._sensors(subject), summed=False, feedthrough=D)
        return replace(root, labels=labels)


@dataclass(frozen=True, eq=False)
class H2Norm(RootOfVariance):
    """The H₂ norm: √trace(C X Cᵀ) or √trace(BᵀXB), with ‖D‖² added under the root.

    Parameters
    ----------
    C
        The output matrix, if X is a controllability Gramian or a filter's covariance.
    B
        The input matrix, if X is an observability Gramian or a regulator's cost. Given both, the
        one that goes with the problem is used. Given neither, they come from ``system=``.
    D
        The feedthrough of a discrete system. That of a singular E's algebraic states is added to
        it. In continuous time the norm is then infinite, and is flagged, unless the sum is zero.
        The D of ``system=`` is taken only with that system's own Gramians. It has no part in a
        regulator's cost or a filter's error, and is left out with a warning if Q or M is given.

    Examples
    --------
    >>> import opinf_dask as od
    >>> X = od.Lyapunov.controllability([[-2]], [[1]]).solve()
    >>> round(float(od.outputs.H2Norm(C=[[3]])(X)), 6)
    1.5
    """

    C: object = None
    B: object = None
    D: object = None

    _label = "H2 norm"

    def _given(self, subject: Subject) -> dict[str, object]:
        given = {name: getattr(self, name) for name in "CB" if getattr(self, name) is not None}
        if subject.problem is None or given:
            return given
        return dict(subject.problem.system)

    def _sensors(self, subject: Subject) -> Affine:
        """The M of trace(M X Mᵀ)."""
        given, problem, covariance = self._given(subject), subject.problem, subject.is_covariance
        if "C" in given and "B" in given and not covariance:
            if problem is None or (problem.gramian and not problem.is_cost):
                raise InputError(
                    "It is not known which Gramian this is. Give H2Norm only C for a "
                    "controllability Gramian, or only B for an observability Gramian."
                )
            del given["C"]
        if "C" in given:
            return sensors(subject, "C", given["C"], "H2Norm")
        if "B" not in given or covariance:
            raise InputError(
                "H2Norm needs the output matrix C with a controllability Gramian or a covariance, "
                "and the input matrix B with an observability Gramian or a Riccati cost."
            )
        return sensors(subject, "B", given["B"], "H2Norm")

    def _warn_if_weighed_twice(self, subject: Subject, M: Affine) -> None:
        """Warn if C is the weight that X already holds, where B was most likely meant."""
        problem = subject.problem
        if problem is None or self.C is None or self.B is not None or "M" not in problem.matrices:
            return
        if problem.is_cost and _is_same(M, problem.matrices["M"]):
            warn(
                "X already holds this C, so the result is the H2 norm only if B = Cᵀ. With an "
                "observability Gramian or a Riccati cost, use H2Norm(B=B)."
            )

    def _weight(self, subject: Subject) -> tuple[str, Affine]:
        return "M", self._sensors(subject)

    def _reduce(self, span: Span) -> Evaluator:
        self._warn_if_weighed_twice(span.subject, M := self._sensors(span.subject))
        given = any(matrix is not None for matrix in (self.C, self.B, self.D))
        D = self.D if given else _system_feedthrough(span.subject.problem)
        return self._root(span, M, summed=True, feedthrough=D)
