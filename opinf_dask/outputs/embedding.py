"""The outputs of a complex equation, read from the real equation that embeds it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import InputError
from opinf_dask.outputs.base import Custom, Output, embedded_output, named_axes
from opinf_dask.outputs.determinant import LogDet
from opinf_dask.outputs.evaluators import Evaluator, Finish, LinearMap, Wrapped
from opinf_dask.outputs.gains import Gain
from opinf_dask.outputs.hankel import HankelValues
from opinf_dask.outputs.kinds import Eigenvalues, Entry, Matrix, Norm, Quadratic, Trace
from opinf_dask.outputs.norms import RMS, H2Norm
from opinf_dask.outputs.poles import Damping, Pencil, Poles, StabilityMargin
from opinf_dask.outputs.span import Span, Subject
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.composed import blocks, multiplied, real_and_imaginary
from opinf_dask.problems.embedding import ComplexEquation, embedded, hermitian
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.reading import read
from opinf_dask.problems.solution import Solution
from opinf_dask.solvers.embedded import extracted
from opinf_dask.solvers.stacks import divide, each


@dataclass(frozen=True, eq=False)
class Extraction(Finish):
    """A linear map after the `first` finish. It has no negative weights, so it maps errors too."""

    first: Finish
    extract: Callable[[Array], Array]

    def values(self, raw: Array, table: Array) -> Array:
        return self.extract(self.first.values(raw, table))

    def errors(self, raw: Array, error: Array, table: Array) -> Array:
        return np.abs(self.extract(self.first.errors(raw, error, table)))

    def derivative(self, raw: Array, slope: Array, table: Array) -> Array:
        return np.array([self.extract(own) for own in self.first.derivative(raw, slope, table)])


@dataclass(frozen=True, eq=False)
class Embedded(Output):
    """What `extract` makes of a `real` output of the embedding of a complex `problem`.

    An `imag` output, if there is one, stands beside it along a last axis. Both are then linear.
    """

    problem: Problem
    real: Output
    extract: Callable[[Array], Array]
    imag: Output | None = None

    @property
    def _plain(self) -> Output:
        return self.real

    @property
    def _label(self) -> str:  # type: ignore[override]
        return self.real._label

    def _grows(self, subject: Subject) -> bool:
        return self.imag is None and self.real._grows(subject)

    def _reduce(self, span: Span) -> Evaluator:
        inner = self.real._reduce(span)
        if self.imag is not None:
            inner = _side_by_side(inner, self.imag._reduce(span))
        sample = self.extract(np.zeros((1, *inner.shape), inner.dtype))
        dims = dict(zip(inner.dims, sample.shape[1:], strict=False))
        kinds = {"row": "state", "column": "state"}
        if isinstance(self.real, RMS) and self.real._given(span.subject) is None:
            kinds["output"] = "state"
        names = {dim: self.problem.labels.get(kinds.get(dim, dim), ()) for dim in dims}
        labels = {dim: own for dim, own in names.items() if len(own) == dims[dim]}
        finish = Extraction(inner.finish, self.extract)
        return Wrapped(dims, inner, labels=labels, finish=finish, dtype=sample.dtype.name)


def _side_by_side(real: Evaluator, imag: Evaluator) -> LinearMap:
    assert isinstance(real, LinearMap)
    assert isinstance(imag, LinearMap)
    units = np.repeat(np.eye(2), [len(real.coefficients), len(imag.coefficients)], axis=0)
    images = np.concatenate([real.images, imag.images])[..., None] * units[:, None]
    gains = np.concatenate([real.gains, imag.gains])[:, None] * units
    coefficients = real.coefficients + imag.coefficients
    return LinearMap({"part": 2}, real.parameters, coefficients, images, gains)


def _joined(weight: float, parts: Array) -> Array:
    return weight * (parts[..., 0] + 1j * parts[..., 1])


def _first_half(values: Array) -> Array:
    return values[..., : values.shape[-1] // 2]


def _every_second(values: Array) -> Array:
    return values[..., ::2]


def _matrix(given: object, name: str, problem: Problem) -> Affine:
    return read(given, name, problem.parameters, vector="column" if name == "B" else "row")


# Each eigenvalue and each diagonal entry of X appears twice in its embedding.
_EXTRACTIONS: dict[type[Output], Callable[[Array], Array]] = {
    Norm: partial(np.multiply, 0.5**0.5),
    H2Norm: partial(np.multiply, 0.5**0.5),
    LogDet: partial(np.multiply, 0.5),
    RMS: _first_half,
    Eigenvalues: _every_second,
    HankelValues: _every_second,
    Matrix: hermitian,
    Gain: extracted,
    StabilityMargin: np.asarray,
    Damping: np.asarray,
}


def _with_embedded_arguments(output: Output, problem: Problem) -> Output:
    changes: dict[str, object] = {}
    for name in (field.name for field in dataclasses.fields(output)):
        if name == "k":
            if isinstance(k := getattr(output, name), int) and k > problem.n:
                raise InputError(f"X has only {problem.n} rows, so k cannot be {k}.")
            changes[name] = 2 * k
        elif name.isupper() and (given := getattr(output, name)) is not None:
            changes[name] = embedded(_matrix(given, name, problem))
    extract = next(own for kind, own in _EXTRACTIONS.items() if isinstance(output, kind))
    return Embedded(problem, replace(output, **changes), extract)  # type: ignore[arg-type]


for _kind in _EXTRACTIONS:
    embedded_output.register(_kind, _with_embedded_arguments)


@embedded_output.register
def _trace(output: Trace, problem: Problem) -> Output:
    """Re trace(WX) is half of the embedded trace, and Im trace(WX) = Re trace(−iWX)."""
    half = partial(np.multiply, 0.5)
    if output.weight is None:
        return Embedded(problem, output, half)
    W = _matrix(output.weight, "The weight of Trace", problem)
    W.require_shape(problem.n, problem.n, "like X")
    try:
        return Embedded(problem, Trace(embedded(W, hermitian=True)), half)
    except InputError:
        turned = multiplied(W.name, _matrix(-1j, "W", problem).times_identity(problem.n), W)
        return Embedded(problem, Trace(embedded(W)), partial(_joined, 0.5), Trace(embedded(turned)))


@embedded_output.register
def _quadratic(output: Quadratic, problem: Problem) -> Output:
    """vᴴXv, from the real vector [Re v, Im v]."""
    v = _matrix(output.v, "The vector of Quadratic", problem)
    if v.shape not in ((1, problem.n), (problem.n, 1)):
        raise InputError(f"Quadratic needs a vector of length {problem.n}, not shape {v.shape}.")
    real, imag = (part.map(lambda m: m.reshape(1, -1)) for part in real_and_imaginary(v))
    return Embedded(problem, Quadratic(blocks(v.name, [[real, imag]])), np.asarray)


@embedded_output.register
def _entry(output: Entry, problem: Problem) -> Output:
    output._rows(problem.n)  # which refuses an index outside X
    i, j = output.i % problem.n, output.j % problem.n
    if i == j:
        return Embedded(problem, Entry(i, j), np.asarray)
    return Embedded(problem, Entry(i, j), partial(_joined, 1.0), Entry(problem.n + i, j))


@dataclass(frozen=True, eq=False)
class ComplexPencil(Pencil):
    """The poles of the complex pencil. The embedding has them too, beside their conjugates."""

    #: Whether the problem holds Aᴴ, whose poles are the conjugates of the user's.
    dual: bool

    def raw(self, x: Array, table: Array) -> Array:
        A, E = self._pencil(self._matrices(table)[0], x, table)
        F = extracted(A) if E is None else divide(extracted(E), extracted(A))
        poles = each(np.linalg.eigvals, F, np.full(F.shape[-1], np.nan, complex))
        poles = poles.conj() if self.dual else poles
        order = np.argsort(self.problem.region.margins(poles) - 1j * poles.imag, axis=-1)
        return np.take_along_axis(poles, order, axis=-1)

    def enclose(self, x: Array, table: Array, dx: Array) -> tuple[Array, Array]:
        poles, (doubled, errors) = self.raw(x, table), super().enclose(x, table, dx)
        distances = np.abs(poles[..., None] - doubled[:, None])
        nearest = np.argmin(np.nan_to_num(distances), axis=-1)
        return poles, distances.min(axis=-1) + np.take_along_axis(errors, nearest, axis=-1)


@dataclass(frozen=True, eq=False)
class _ComplexPoles(Poles):
    def _reduce(self, span: Span) -> Evaluator:
        return replace(super()._reduce(span), dims={"pole": span.n // 2})

    def _pencil(self, span: Span) -> Pencil:
        real = super()._pencil(span)
        return ComplexPencil({}, real.problem, real.solution, span.subject.is_covariance)


@embedded_output.register
def _poles(output: Poles, problem: Problem) -> Output:
    return _ComplexPoles()


class _OfComplex:
    """A user's function of the complex X, as a real function of the embedding."""

    def __init__(self, output: Custom, problem: ComplexEquation) -> None:
        self.__wrapped__, self.problem = output.function, problem  # it keeps the signature
        #: Whether the last result was complex, and so has its two parts along a last axis.
        self.is_complex = False

    def __call__(self, X: Solution | Array, **named: Array) -> Array:
        named = {name: extracted(a) if a.ndim == 3 else a for name, a in named.items()}
        X = self.problem.extract(X) if isinstance(X, Solution) else hermitian(X)
        value = np.asarray(self.__wrapped__(X, **named))
        self.is_complex = value.dtype.kind == "c"
        return np.stack([value.real, value.imag], axis=-1) if self.is_complex else value

    def joined(self, values: Array) -> Array:
        return _joined(1.0, values) if self.is_complex else values


@dataclass(frozen=True, eq=False, kw_only=True)
class _EmbeddedCustom(Embedded):
    dims: Sequence[str] | None

    def _reduce(self, span: Span) -> Evaluator:
        evaluator = super()._reduce(span)
        return replace(evaluator, dims=named_axes(self.dims, evaluator.shape), labels={})


@embedded_output.register
def _custom(output: Custom, problem: ComplexEquation) -> Output:
    function = _OfComplex(output, problem)
    real = Custom(function, vectorized=output.vectorized)
    return _EmbeddedCustom(problem, real, function.joined, dims=output.dims)
