"""Outputs of any symmetric matrix. On a model with modes, a point costs nothing of size n."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import Array, nonzero
from opinf_dask.common.checks import positive_integer
from opinf_dask.common.matrices import dense
from opinf_dask.errors import InputError
from opinf_dask.outputs import evaluators
from opinf_dask.outputs.base import Output, linear_map, paired, read_matrix
from opinf_dask.outputs.evaluators import Evaluator, Finish, NotNegative
from opinf_dask.outputs.forms import quadratic_forms
from opinf_dask.outputs.span import Span, Subject
from opinf_dask.parameters.coefficients import Coefficient
from opinf_dask.problems.affine import Affine
from opinf_dask.snapshots.encoding import Encoding, pack
from opinf_dask.solvers.tall import triangle

_ONE = Coefficient()


def _sign(span: Span) -> Finish:
    return NotNegative() if span.subject.semidefinite else Finish()


def _largest(encoding: Encoding) -> float:
    """The most that X changes when the balanced X changes by 1."""
    return 1.0 if encoding.scales is None else float(encoding.scales.max()) ** 2


def metric(encoding: Encoding, modes: Array) -> Array:
    """The triangle T for which ‖T x‖ is the norm of X in the user's states."""
    columns = [pack(encoding.isometric(encoding.cores(mode))).ravel() for mode in modes.T]
    return triangle([np.array(columns).T])


@dataclass(frozen=True, eq=False)
class Trace(Output):
    """trace(X), or trace(W X) for an n × n `weight` W, constant or ``{coefficient: matrix}``.

    Examples
    --------
    >>> import opinf_dask as od
    >>> X = od.Lyapunov([[-1, 0], [0, -1]], Q=[[4, 2], [2, 4]]).solve()  # [[2, 1], [1, 2]]
    >>> float(od.outputs.Trace()(X)), float(od.outputs.Trace([[1, 0], [0, 0]])(X))
    (4.0, 2.0)
    """

    weight: object = None

    _label = "trace of the solution"

    def _read(self, subject: Subject) -> Affine:
        weight = read_matrix(self.weight, "The weight of Trace", subject)
        weight.require_shape(subject.shape[-1], subject.shape[-1], "like X")
        return weight

    def _grows(self, subject: Subject) -> bool:
        if self.weight is None:
            return True
        (coefficient, W), *others = self._read(subject).terms
        if others or coefficient != _ONE:
            return False
        used = np.flatnonzero(abs(W).sum(axis=0) + abs(W).sum(axis=1))
        W = (W + W.T)[used][:, used]
        if np.all(2 * W.diagonal() >= abs(W).sum(axis=0)):
            return len(used) > 0
        return len(used) <= 2000 and np.linalg.eigvalsh(dense(W))[0] >= -1e-12 * abs(W).max()

    def _weight(self, subject: Subject) -> tuple[str, Affine] | None:
        if self.weight is None:
            return None
        return "Q", self._read(subject).map(lambda W: (W + W.T) / 2)

    def _reduce(self, span: Span) -> Evaluator:
        encoding = span.encoding
        if self.weight is None:
            own = np.ones(span.n) if encoding.scales is None else encoding.scales**2
            gain = float(np.linalg.norm(np.sort(own)[-2 * encoding.width :]))
            if (R := encoding.stretch) is None:
                weight = np.diag(own) if encoding.frame is None else np.eye(encoding.width)
            else:
                weight = R.T @ R
            return linear_map(span, span.leading, [(_ONE, span.weigh(weight), gain)], _sign(span))
        terms = []
        for coefficient, W in self._read(span.subject).terms:
            scaled = encoding.scaled(encoding.scaled(W).T)
            gain = float(np.linalg.norm(scaled.data if sparse.issparse(scaled) else scaled))
            images = span.weigh(dense(encoding.inside(encoding.inside(W).T)))
            terms.append((coefficient, images, gain))
        return linear_map(span, span.leading, terms)


@dataclass(frozen=True, eq=False)
class Quadratic(Output):
    """vᵀXv for a vector v of length n.

    Under a regulator it is the cost from the state x if v = Ex, so from v itself if there is no E.
    For a `SecondOrder` system, v is then the displacements q followed by the momenta Mq̇.

    v is constant, a list of numbers and expressions, or ``{coefficient: vector}``.

    Examples
    --------
    >>> import opinf_dask as od
    >>> X = od.Lyapunov([[-1, 0], [0, -1]], Q=[[4, 2], [2, 4]]).solve()  # [[2, 1], [1, 2]]
    >>> float(od.outputs.Quadratic([1, 1])(X))
    6.0
    """

    v: object

    _label = "quadratic form of the solution"

    def _row(self, subject: Subject) -> Affine:
        v, n = read_matrix(self.v, "The vector of Quadratic", subject), subject.shape[-1]
        if v.shape not in ((1, n), (n, 1)):
            raise InputError(
                f"Quadratic needs a vector of length {n}, but got shape {v.shape}. "
                "For a sum over several vectors use Trace(weight=V @ V.T) or H2Norm."
            )
        return v.map(lambda vector: dense(vector).reshape(1, n))

    def _grows(self, subject: Subject) -> bool:
        return True

    def _weight(self, subject: Subject) -> tuple[str, Affine]:
        return "M", self._row(subject)

    def _reduce(self, span: Span) -> Evaluator:
        form, _ = quadratic_forms(span, self._row(span.subject), summed=True)
        return replace(form, finish=_sign(span))


@dataclass(frozen=True, eq=False)
class Entry(Output):
    """X[i, j], counting from 0.

    Examples
    --------
    >>> import opinf_dask as od
    >>> X = od.Lyapunov([[-1, 0], [0, -1]], Q=[[4, 2], [2, 4]]).solve()  # [[2, 1], [1, 2]]
    >>> float(od.outputs.Entry(0, 1)(X))
    1.0
    """

    i: int
    j: int

    @property
    def _label(self) -> str:  # type: ignore[override]
        return f"entry ({self.i}, {self.j}) of the solution"

    def _rows(self, n: int) -> list[Array]:
        if not all(isinstance(k, Integral) and -n <= k < n for k in (self.i, self.j)):
            raise InputError(
                f"Entry({self.i}, {self.j}) is not in X. Use integers from 0 to {n - 1}."
            )
        return [np.eye(1, n, k % n) for k in (self.i, self.j)]

    def _grows(self, subject: Subject) -> bool:
        return (self.i - self.j) % subject.shape[-1] == 0

    def _weight(self, subject: Subject) -> tuple[str, Affine]:
        left, right = map(sparse.csr_array, self._rows(subject.shape[-1]))
        if self._grows(subject):
            return "M", Affine.of(dense(left), "M")
        return "Q", Affine.of((left.T @ right + right.T @ left) / 2, "Q")

    def _reduce(self, span: Span) -> Evaluator:
        terms = [(_ONE, *paired(span, *self._rows(span.n)))]
        finish = _sign(span) if self._grows(span.subject) else None
        return linear_map(span, span.leading, terms, finish)


@dataclass(frozen=True, eq=False)
class Norm(Output):
    """The Frobenius norm of X, over all matrices if coupled.

    Examples
    --------
    >>> import opinf_dask as od
    >>> X = od.Lyapunov([[-1, 0], [0, -1]], Q=[[4, 2], [2, 4]]).solve()  # [[2, 1], [1, 2]]
    >>> round(float(od.outputs.Norm()(X)) ** 2, 6)
    10.0
    """

    _label = "Frobenius norm of the solution"

    def _grows(self, subject: Subject) -> bool:
        return True

    def _reduce(self, span: Span) -> Evaluator:
        encoding = span.encoding
        if encoding.scales is None:
            return evaluators.FrobeniusNorm({}, None, 1.0)
        own = span.decoder if span.modes is None else metric(encoding, span.modes)
        return evaluators.FrobeniusNorm({}, own, _largest(encoding))


@dataclass(frozen=True, eq=False)
class Matrix(Output):
    """X itself, along ``row`` and ``column``. It is formed only at the points computed.

    Its error is the sweep's ``error_estimate``.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k", 1], [0, -2]], M=[[1, 1]])
    >>> od.sweep(problem, od.grid(k=[1, 2]), {"X": od.outputs.Matrix()}).X.dims
    ('k', 'row', 'column')
    """

    _label = "solution"

    def _reduce(self, span: Span) -> Evaluator:
        span.require_whole(
            "Ask for parts of it with Entry or Linear, or use model.predict(...).factors()."
        )
        return self._whole(span)

    def _whole(self, span: Span) -> evaluators.WholeMatrix:
        dims = span.leading | {"row": span.n, "column": span.n}
        labels = span.subject.labels(row="state", column="state")
        return evaluators.WholeMatrix(dims, span.decoder, labels=labels)


@dataclass(frozen=True, eq=False)
class Eigenvalues(Output):
    """The `k` eigenvalues of X of largest magnitude, largest first, along ``eigenvalue``.

    A point costs a symmetric eigenproblem as large as the numerical rank that the modes share.

    Examples
    --------
    >>> import opinf_dask as od
    >>> X = od.Lyapunov([[-1, 0], [0, -1]], Q=[[4, 2], [2, 4]]).solve()  # [[2, 1], [1, 2]]
    >>> od.outputs.Eigenvalues(2)(X)
    array([3., 1.])
    """

    k: int

    _label = "leading eigenvalues of the solution"

    def _grows(self, subject: Subject) -> bool:
        return self.k == 1

    def _reduce(self, span: Span) -> Evaluator:
        if (k := positive_integer(self.k, "The number of eigenvalues")) > span.n:
            raise InputError(f"X has only {span.n} eigenvalues, not {k}.")
        dims, encoding = span.leading | {"eigenvalue": k}, span.encoding
        if span.modes is None:
            return evaluators.Spectrum(dims, span.decoder, _largest(encoding))
        sizes = Norm()._reduce(span)(span.x, span.table)
        weights = np.max(np.abs(span.x) / nonzero(sizes)[:, None], axis=0)
        R = triangle(
            weight * Y
            for weight, mode in zip(weights, span.modes.T, strict=False)
            for Y in encoding.isometric(encoding.cores(mode))
        )
        _, values, Vt = np.linalg.svd(R)
        # By Weyl's inequality, dropping these moves an eigenvalue by 1e-4 of the model's error.
        V = Vt[: max(1, np.count_nonzero(values > max(1e-4 * span.accuracy, 1e-15)))].T
        cores = span.map(lambda Y: V.T @ encoding.isometric(Y) @ V)
        return evaluators.Spectrum(dims, cores, _largest(encoding))
