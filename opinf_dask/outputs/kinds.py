"""What a sweep reports. Each output is reduced on the modes once, so a point never touches n."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import Array
from opinf_dask.common.checks import positive_integer, readable_bytes
from opinf_dask.common.memory import memory_limit
from opinf_dask.errors import InputError, OpInfWarning
from opinf_dask.outputs import evaluators
from opinf_dask.outputs.evaluators import Evaluator, LinearMap, Span
from opinf_dask.parameters.coefficients import Coefficient, factors_of
from opinf_dask.problems.affine import Affine, as_matrix, dense
from opinf_dask.problems.feedback import inverse_weight, read_inputs
from opinf_dask.problems.solution import Solution
from opinf_dask.problems.terms import identity, unordered_pairs
from opinf_dask.solvers.tall import triangle

_ONE = Coefficient()


@dataclass(frozen=True, eq=False)
class Output(ABC):
    """The base of all outputs. Make your own with `Linear` or `Custom`.

    In a coupled problem, outputs of one matrix get a dimension ``equation``.

    Attributes
    ----------
    units, long_name
        The attributes of the dataset's variable.
    """

    _: KW_ONLY
    units: str | None = None
    long_name: str | None = None

    _label: ClassVar[str]

    @abstractmethod
    def _reduce(self, span: Span) -> Evaluator: ...


def _linear(
    span: Span, dims: dict[str, int], terms: Iterable[tuple[Coefficient, Array, Any]]
) -> LinearMap:
    """From each term's coefficient, its images of the modes, and its gain."""
    coefficients, images, gains = zip(*terms, strict=True)
    for factor in factors_of(coefficients):
        factor.check(span.parameters)
    return LinearMap(dims, span.parameters, coefficients, np.array(images), np.array(gains))


def _read(given: Any, name: str, span: Span) -> Affine:
    return Affine.of(given, name, list(span.parameters))


def _norm(matrix: Any) -> float:
    return float(np.linalg.norm(matrix.data if sparse.issparse(matrix) else matrix))


def _paired(span: Span, left: Any, right: Any) -> tuple[Array, float]:
    """trace(left X rightᵀ) for each mode, and its gain."""
    first, second = span.inside(left.T).T, dense(span.inside(right.T).T)
    images = span.map(lambda Y: np.sum((first @ Y) * second))
    return images, math.sqrt(max(np.sum(dense(left @ left.T) * dense(right @ right.T)), 0.0))


@dataclass(frozen=True, eq=False)
class Trace(Output):
    """trace(X), or trace(W X) for an n × n `weight` W, constant or ``{coefficient: matrix}``."""

    weight: Any = None

    _label = "trace of the solution"

    def _reduce(self, span: Span) -> Evaluator:
        if self.weight is None:
            gain = math.sqrt(min(span.n, 2 * span.encoding.width))
            return _linear(span, span.leading, [(_ONE, span.map(np.trace), gain)])
        weight = _read(self.weight, "The weight of Trace", span)
        weight.require_shape(span.n, span.n, "like X")

        def images(W: Any) -> Array:
            small = span.inside(span.inside(W).T)
            return span.map(lambda Y: (small * Y).sum())

        return _linear(span, span.leading, [(c, images(W), _norm(W)) for c, W in weight.terms])


@dataclass(frozen=True, eq=False)
class Quadratic(Output):
    """vᵀXv for a vector v of length n: in a Riccati problem, the cost from the state v."""

    v: Any

    _label = "quadratic form of the solution"

    def _reduce(self, span: Span) -> Evaluator:
        v = dense(as_matrix(self.v, "The vector of Quadratic"))
        if v.size != span.n or 1 not in v.shape:
            raise InputError(
                f"Quadratic needs a vector of length {span.n}, but got shape {np.shape(self.v)}. "
                "For a sum over several vectors use Trace(weight=V @ V.T) or H2Norm."
            )
        v = v.reshape(1, -1)
        return _linear(span, span.leading, [(_ONE, *_paired(span, v, v))])


@dataclass(frozen=True, eq=False)
class Entry(Output):
    """X[i, j], counting from 0."""

    i: int
    j: int

    @property
    def _label(self) -> str:  # type: ignore[override]
        return f"entry ({self.i}, {self.j}) of the solution"

    def _reduce(self, span: Span) -> Evaluator:
        indices = self.i, self.j
        if not all(isinstance(k, Integral) and -span.n <= k < span.n for k in indices):
            raise InputError(
                f"Entry({self.i}, {self.j}) is not in X. Use integers from 0 to {span.n - 1}."
            )
        rows = (np.eye(1, span.n, k % span.n) for k in indices)
        return _linear(span, span.leading, [(_ONE, *_paired(span, *rows))])


@dataclass(frozen=True, eq=False)
class Norm(Output):
    """The Frobenius norm of X, over all matrices if coupled."""

    _label = "Frobenius norm of the solution"

    def _reduce(self, span: Span) -> Evaluator:
        return evaluators.FrobeniusNorm({}, _norm(span.modes[:, 0]))


@dataclass(frozen=True, eq=False)
class Matrix(Output):
    """X itself, along ``row`` and ``column``. It is formed only at the points computed."""

    _label = "solution"

    def _reduce(self, span: Span) -> Evaluator:
        if (needed := 8 * math.prod(span.encoding.shape)) > memory_limit() / 4:
            raise InputError(
                f"One whole X takes {readable_bytes(needed)}, too much for this machine's memory. "
                "Ask for parts of it with Entry or Linear, or use model.predict(...).factors()."
            )
        dims = span.leading | {"row": span.n, "column": span.n}
        return evaluators.WholeMatrix(dims, span.encoding, span.modes)


@dataclass(frozen=True, eq=False)
class H2Norm(Output):
    """√trace(C X Cᵀ): the H₂ norm, if X is the controllability Gramian and C the output matrix.

    With an observability Gramian pass Bᵀ. C is constant or ``{coefficient: matrix}``.
    """

    C: Any

    _label = "H2 norm"

    def _reduce(self, span: Span) -> Evaluator:
        C = _read(self.C, "C", span)
        C.require_shape(None, span.n, "for H2Norm")
        if span.definiteness != 1:
            warnings.warn(
                "The snapshots are not all positive semidefinite, so A is not stable everywhere. "
                "H2Norm is not the H2 norm there, and is NaN where its square is negative.",
                OpInfWarning,
                stacklevel=5,
            )
        terms = []
        for (a, left), (b, right), weight in unordered_pairs(C.terms):
            images, gain = _paired(span, left, right)
            terms.append((a * b, 2 * weight * images, 2 * weight * gain))
        square = _linear(span, span.leading, terms)
        return evaluators.Root(span.leading, square, 10 * span.accuracy + 1e-14)


@dataclass(frozen=True, eq=False)
class Gain(Output):
    """The regulator's feedback K = R⁻¹BᵀXE, for u = −Kx, along ``input`` and ``state``.

    B, R and E are those of the Riccati problem. Give them only if the model does not know them:
    where the problem had G, or the snapshots were imported.
    """

    B: Any = None
    R: Any = None
    E: Any = None

    _label = "feedback gain"

    def _reduce(self, span: Span) -> Evaluator:
        given = {name: getattr(self, name) for name in "BRE" if getattr(self, name) is not None}
        matrices = {**span.feedback, **given}
        if "B" not in matrices or span.leading:
            raise InputError(
                "Gain needs the model of a Riccati problem with an input matrix B. If the problem "
                "was given G, or the snapshots were imported, pass Gain(B=..., R=..., E=...)."
            )
        B, R = read_inputs(matrices["B"], matrices.get("R"), span.n, list(span.parameters))
        E = _read(matrices.get("E", identity(span.n)), "E", span)
        E.require_shape(span.n, span.n, "like X")
        terms = []
        for r, inverse in inverse_weight(R).terms:
            for b, inputs in B.terms:
                left = dense(inputs) @ inverse
                small = span.inside(left).T
                rows = span.map(small.__matmul__).reshape(-1, span.encoding.width)
                rows = rows if span.encoding.frame is None else rows @ span.encoding.frame.T
                for e, mass in E.terms:
                    images = (rows @ mass).reshape(-1, B.shape[1], span.n)
                    gains = np.outer(np.linalg.norm(left, axis=0), np.sqrt((mass**2).sum(axis=0)))
                    terms.append((r * b * e, images, gains))
        return _linear(span, {"input": B.shape[1], "state": span.n}, terms)


@dataclass(frozen=True, eq=False)
class Eigenvalues(Output):
    """The `k` eigenvalues of X of largest magnitude, largest first, along ``eigenvalue``.

    A point costs a symmetric eigenproblem as large as the numerical rank that the modes share.
    """

    k: int

    _label = "leading eigenvalues of the solution"

    def _reduce(self, span: Span) -> Evaluator:
        if (k := positive_integer(self.k, "The number of eigenvalues")) > span.n:
            raise InputError(f"X has only {span.n} eigenvalues, not {k}.")
        sizes = np.linalg.norm(span.x, axis=1, keepdims=True) * _norm(span.modes[:, 0])
        weights = np.max(np.abs(span.x) / np.where(sizes > 0, sizes, 1), axis=0)
        weighted = zip(weights, span.modes.T, strict=True)
        R = triangle(w * Y for w, mode in weighted for Y in span.encoding.cores(mode))
        _, values, Vt = np.linalg.svd(R)
        # Dropping these directions moves an eigenvalue far less than the model's own error does.
        V = Vt[: max(1, np.count_nonzero(values > max(1e-4 * span.accuracy, 1e-15)))].T
        return evaluators.Spectrum(
            span.leading | {"eigenvalue": k}, span.map(lambda Y: V.T @ Y @ V)
        )


def _probe(function: Callable[[Solution], Any], solution: Solution, name: str) -> Array:
    if not callable(function):
        raise InputError(
            f"{name} takes a function of the solution, not a {type(function).__name__}."
        )
    value = np.asarray(function(solution))
    if value.dtype.kind not in "fiub":
        raise InputError(f"The function of {name} must return real numbers, not {value.dtype}.")
    return value.astype(float)


def _named(dims: Sequence[str] | None, shape: tuple[int, ...]) -> dict[str, int]:
    if dims is None:
        dims = ["component"] if len(shape) == 1 else [f"axis_{i}" for i in range(len(shape))]
    dims = [dims] if isinstance(dims, str) else dims
    if len(set(dims)) != len(shape):
        raise InputError(f"dims is {dims}, but the output has shape {shape}. Name each axis once.")
    return dict(zip(dims, shape, strict=True))


@dataclass(frozen=True, eq=False)
class Linear(Output):
    """Your own function that is linear in X, such as ``lambda X: X @ v``.

    It gets a `Solution`, returns a number or an array with the axes `dims`, and is called once per
    mode. It must not depend on the parameters.
    """

    function: Callable[[Solution], Any]
    dims: Sequence[str] | None = None

    _label = "linear output"

    def _reduce(self, span: Span) -> Evaluator:
        def at(x: Array) -> Array:
            core = span.encoding.core(span.modes @ x)
            return _probe(self.function, Solution(core, span.encoding.frame), "Linear")

        images = np.array([at(x) for x in np.eye(span.modes.shape[1])])
        x = -1.5 - np.cos(np.arange(len(images)))
        if (
            not np.abs(at(x) - np.tensordot(x, images, 1)).max()
            <= 1e-6 * np.abs(images).max() + 1e-13
        ):
            raise InputError("The function of Linear is not linear in X. Use Custom for it.")
        gain = np.linalg.norm(images, axis=0)  # on the modes only: all that can be seen of it
        return _linear(span, _named(self.dims, images.shape[1:]), [(_ONE, images, gain)])


@dataclass(frozen=True, eq=False)
class Custom(Output):
    """Any function of the solution. A bare function among the outputs means the same.

    It gets a `Solution`, whose ``point`` holds the parameters, and returns a number or an array
    with the axes `dims`. It is called once per point, which is far slower than `Linear`.
    """

    function: Callable[[Solution], Any]
    dims: Sequence[str] | None = None

    _label = "custom output"

    def _reduce(self, span: Span) -> Evaluator:
        value = _probe(self.function, span.solution(span.x[0], span.table[0]), "Custom")
        return evaluators.PointByPoint(_named(self.dims, value.shape), span, self.function)
