"""What all outputs share, and the names that users give them."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import ClassVar

import numpy as np

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.common.matrices import dense
from opinf_dask.errors import InputError, silenced
from opinf_dask.outputs.evaluators import Evaluator, Finish, LinearMap
from opinf_dask.outputs.functions import (
    UserFunction,
    VectorizedFunction,
    further_arguments,
    real_numbers,
    require_one_argument,
)
from opinf_dask.outputs.span import Span, Subject
from opinf_dask.parameters.coefficients import Coefficient, factors_of
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.solution import Solution

# `Linear` calls its function once for each entry of X, up to n = 64.
_MOST_CALLS = 64**2


@dataclass(frozen=True, eq=False)
class Output(ABC):
    """The base of all outputs. Make your own with `Linear` or `Custom`.

    ``output(X)`` applies it to one `Solution`. In a coupled problem, outputs of one matrix get a
    dimension ``equation``.

    Attributes
    ----------
    units, long_name
        The attributes of the dataset's variable.

    Examples
    --------
    >>> import opinf_dask as od
    >>> energy = od.outputs.Trace(units="J", long_name="mean energy")
    >>> od.sweep(od.Lyapunov([["-k"]], Q=[[1]]), od.grid(k=[1]), {"E": energy}).E.units
    'J'
    """

    _: KW_ONLY
    units: str | None = None
    long_name: str | None = None

    #: Whether a point takes an eigenproblem or a solve of size n, whatever the model's rank.
    expensive: ClassVar[bool] = False
    _label: ClassVar[str]

    @abstractmethod
    def _reduce(self, span: Span) -> Evaluator: ...

    def _grows(self, subject: Subject) -> bool:
        """Whether it grows without bound as the system approaches instability."""
        return False

    def _uses_solution(self, problem: Problem) -> bool:
        """Whether it depends on X, so that training can improve it."""
        return True

    def _weight(self, subject: Subject) -> tuple[str, Affine] | None:
        """If its raw number is trace(W X): ``("Q", W)``, or ``("M", M)`` for W = MᵀM."""
        return None

    def __call__(self, X: Solution) -> Array:
        """The value for one solution, from ``problem.solve``, ``model.predict`` or a store."""
        if not isinstance(X, Solution):
            raise InputError(
                f"{type(self).__name__} takes a Solution, as problem.solve and model.predict "
                f"return, not a {type(X).__name__}."
            )
        if X.embedding is None:
            return self._apply(X, None)
        if X.problem is None:  # a solution that was pickled
            raise InputError("This complex solution has lost its problem. Set X.problem again.")
        X.embedding.problem = X.problem.embedding
        return embedded_output(self, X.problem)._apply(X.embedding, None)

    @property
    def _plain(self) -> Output:
        """The output whose work this one does, which is itself unless it is `embedded_output`."""
        return self

    def _apply(self, X: Solution, subject: Subject | None) -> Array:
        span = Span.around(X, subject)
        return self._reduce(span)(span.x, span.table)[0]


@functools.singledispatch
def embedded_output(output: Output, problem: Problem) -> Output:
    """The output of a complex problem's embedding that has the same value. See `embedding`."""
    raise InputError(f"{type(output).__name__} is not defined for a complex equation.")


def read_matrix(given: object, name: str, subject: Subject) -> Affine:
    """An output's own matrix, in any form that a problem takes."""
    return Affine.of(given, name, list(subject.parameters), vector="row")


def linear_map(
    span: Span,
    dims: Mapping[str, int],
    terms: Iterable[tuple[Coefficient, Array, Array | float]],
    finish: Finish | None = None,
) -> LinearMap:
    """From each term's coefficient, its images of the coordinates, and its gain."""
    coefficients, images, gains = zip(*terms, strict=True)
    for factor in factors_of(coefficients):
        factor.check(span.parameters)
    parts = span.parameters, coefficients, np.array(images), np.array(gains)
    return LinearMap(dims, *parts, finish=finish or Finish())


def paired(span: Span, left: Matrix, right: Matrix) -> tuple[Array, float]:
    """trace(left X rightᵀ) for each coordinate, and its gain."""
    encoding = span.encoding
    images = span.weigh(dense(encoding.inside(left.T) @ encoding.inside(right.T).T))
    first, second = (dense(m.T @ m) for m in map(encoding.scaled, (left.T, right.T)))
    return images, math.sqrt(max(np.sum(first * second), 0.0))


def named_axes(dims: Sequence[str] | None, shape: tuple[int, ...]) -> dict[str, int]:
    """The user's names for the axes of a value, or default ones."""
    if dims is None:
        dims = ["component"] if len(shape) == 1 else [f"axis_{i}" for i in range(len(shape))]
    dims = [dims] if isinstance(dims, str) else dims
    if len(set(dims)) != len(shape):
        raise InputError(f"dims is {dims}, but the output has shape {shape}. Name each axis once.")
    return dict(zip(dims, shape, strict=True))


@dataclass(frozen=True, eq=False)
class Custom(Output):
    """Any function of the solution. A bare function among the outputs means the same.

    Its error is its response to perturbations of X, which takes a few more calls. The error is
    infinite where that response does not shrink with the perturbation, or where the function fails
    at a perturbed X. Where it returns NaN, a sweep's status is ``output_undefined``.

    Parameters
    ----------
    function
        It gets a `Solution`, whose ``point`` holds the parameters. It returns a number or an array.
    dims
        The names of that array's axes.
    vectorized
        If true, one call serves a block of points, which is far faster. X is then an array with the
        points on its first axis, and so is the result. Further arguments of the function name
        parameters, or matrices as the problem was given them, and are stacked likewise.

    Examples
    --------
    >>> from opinf_dask import Lyapunov, grid, sweep
    >>> problem = Lyapunov.controllability([["-k"]], [[1.0]])
    >>> energy = Custom(lambda X, k: k * X[:, 0, 0] / 2, vectorized=True)
    >>> sweep(problem, grid(k=[1.0, 2.0]), {"energy": energy}).energy.values
    array([0.25, 0.25])
    """

    function: Callable[..., object]
    dims: Sequence[str] | None = None
    vectorized: bool = field(default=False, kw_only=True)

    _label = "custom output"

    def __post_init__(self) -> None:
        if not callable(self.function):
            name, given = type(self).__name__, type(self.function).__name__
            raise InputError(f"{name} takes a function of the solution, not a {given}.")
        if not self.vectorized:
            require_one_argument(self.function, type(self).__name__)

    def _call(self, X: Solution) -> Array:
        return real_numbers(self.function(X), type(self).__name__)

    def _reduce(self, span: Span) -> Evaluator:
        parts = self.function, span.parameters, span.decoder
        evaluator = UserFunction({}, *parts, span.subject.problem)
        if self.vectorized:
            span.require_whole("A vectorized Custom gets X in full. Leave vectorized out.")
            arguments = further_arguments(self.function, span.subject)
            evaluator = VectorizedFunction({}, *parts, None, arguments)
        # A number of points other than n shows a vectorized function that mistakes their axis.
        rows = [0] * (2 + (span.n == 2) if self.vectorized else 1)
        with silenced(category=RuntimeWarning):
            shape = evaluator.values_at(span.x[rows], span.table[rows]).shape[1:]
        calibrated = span.modes is not None or span.accuracy > 0
        return replace(evaluator, dims=named_axes(self.dims, shape), calibrated=calibrated)

    def _apply(self, X: Solution, subject: Subject | None) -> Array:
        return super()._apply(X, subject) if self.vectorized else self._call(X)[()]


@dataclass(frozen=True, eq=False)
class Linear(Custom):
    """Your own function that is linear in X, such as ``lambda X: X @ v``.

    It gets a `Solution`, returns a number or an array with the axes `dims`, and is called once per
    mode. It must not depend on the parameters.

    Examples
    --------
    >>> import opinf_dask as od
    >>> X = od.Lyapunov([[-1, 0], [0, -1]], Q=[[4, 2], [2, 4]]).solve()  # [[2, 1], [1, 2]]
    >>> od.outputs.Linear(lambda X: X @ [1, 0], dims=["row"])(X)
    array([2., 1.])
    """

    vectorized: bool = field(default=False, init=False, repr=False)

    _label = "linear output"

    def _reduce(self, span: Span) -> Evaluator:
        def at(x: Array) -> Array:
            core = span.decoder(x[None])[0]
            return self._call(span.encoding.solution((core + core.swapaxes(-1, -2)) / 2))

        if span.modes is None and (span.size > _MOST_CALLS or span.encoding.frame is not None):
            return super()._reduce(span)
        images = np.array([at(np.eye(1, span.size, i)[0]) for i in range(span.size)])
        x = -1.5 - np.cos(np.arange(len(images)))
        gap = np.abs(at(x) - np.tensordot(x, images, 1)).max()
        if not gap <= 1e-6 * np.abs(images).max() + 1e-13:
            raise InputError("The function of Linear is not linear in X. Use Custom for it.")
        gain = np.linalg.norm(images, axis=0)  # the function's norm on the span of the modes
        dims = named_axes(self.dims, images.shape[1:])
        return linear_map(span, dims, [(Coefficient(), images, gain)])


def named_outputs(outputs: object) -> dict[str, Output]:
    """Accept outputs by name, a list of them, one, or None. Unnamed ones go by their class."""
    if not isinstance(outputs, Mapping):
        listed = outputs if isinstance(outputs, list | tuple) else [outputs] * (outputs is not None)
        outputs = {getattr(o, "__name__", type(o).__name__).lower(): o for o in listed}
        if len(outputs) < len(listed):
            raise InputError(
                "Two outputs are of one kind. Name them: outputs={'a': ..., 'b': ...}."
            )
    named = {}
    for name, output in outputs.items():
        if isinstance(output, type):
            raise InputError(f"The output {name!r} is a class. Call it: {output.__name__}(...).")
        if not callable(output):
            raise InputError(
                f"The output {name!r} is {output!r}. Use one from opinf_dask.outputs, such as "
                "outputs.Trace(), or a function of the solution."
            )
        # It becomes a folder of a Zarr store.
        usable = isinstance(name, str) and name.strip(".") and not set(name) & set("/\\")
        if not usable or name.startswith("__") or name == "zarr.json":
            raise InputError(f"{name!r} cannot name a variable. Use letters, digits and _.")
        named[name] = output if isinstance(output, Output) else Custom(output)
    return named


def in_real_terms(output: Output, subject: Subject) -> tuple[Output, Subject]:
    """Both as they are, or for a complex problem as they apply to its embedding."""
    if (problem := subject.problem) is None or (real := problem.embedding) is None:
        return output, subject
    return embedded_output(output, problem), Subject(real.shape, real.parameters, real)


def shape_of(output: Output, subject: Subject) -> tuple[int, ...] | None:
    """Check an output before any solve. None for a user's function, which needs a true solution."""
    output, subject = in_real_terms(output, subject)
    if isinstance(output._plain, Custom):
        return None
    return output._reduce(Span.stand_in(subject)).shape
