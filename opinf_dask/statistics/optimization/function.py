"""An output as a plain function of the parameters, for optimizers and samplers."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from opinf_dask.common.arrays import Array
from opinf_dask.common.status import OUTSIDE
from opinf_dask.common.tapes import Replayed
from opinf_dask.errors import InputError, warn
from opinf_dask.models.gradients import arranged, gradient
from opinf_dask.models.interface import Answers, OnlineSolver, OutputFunctional
from opinf_dask.models.kinds import as_model
from opinf_dask.models.model import Model
from opinf_dask.outputs.derivatives import Motion, derivative
from opinf_dask.outputs.evaluators import Evaluator
from opinf_dask.problems.problem import Problem
from opinf_dask.statistics.study import one_output

Value: TypeAlias = float | Array


def _by_short_cut(
    solver: OnlineSolver, evaluator: Evaluator, with_gradient: bool, row: Array
) -> list[Array] | None:
    if (solved := solver.short_cut(table := row[None])) is None:
        return None
    x, sensitivity = solved
    values = evaluator.finish.values(raw := evaluator.raw(x, table), table)
    if not with_gradient:
        return [values[0]]
    slope = derivative(evaluator, Motion(solver.parameters, table, x, raw, sensitivity()))
    return [values[0], arranged(slope, values)[0]]


class OutputFunction:
    """What `as_function` returns."""

    def __init__(self, solver: OnlineSolver, functional: OutputFunctional) -> None:
        self._solver, self._functional, self._count = solver, functional, len(solver.parameters)
        # A function of the user's must get plain numbers, and may change between calls.
        ready = bool if functional.differenced else solver.is_recordable
        self._value, self._both = (
            Replayed(partial(_by_short_cut, solver, functional.evaluator, slope), ready)
            for slope in (False, True)
        )

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the entries of x, and of a gradient's last axis."""
        return tuple(self._solver.parameters)

    @property
    def bounds(self) -> list[tuple[float | None, float | None]]:
        """Each parameter's range, as `scipy.optimize` takes it. None where there is none."""
        return [(own.low, own.high) for own in self._solver.parameters.values()]

    def __reduce__(self) -> tuple[object, ...]:
        return OutputFunction, (self._solver, self._functional)

    def __call__(self, x: ArrayLike | None = None, /, **point: float) -> Value:
        """The value at a point, or at each row of a table. NaN where there is no solution."""
        given = self._read(x, point)
        if given.ndim == 1 and (found := self._value(given)):
            return found[0]
        with np.errstate(all="ignore"):
            answers, rows = self._answer(given)
            return self._functional.values(answers)[rows]

    def value_and_gradient(
        self, x: ArrayLike | None = None, /, **point: float
    ) -> tuple[Value, Array]:
        """The value, and its derivatives along a last axis, from one solve and one adjoint."""
        given = self._read(x, point)
        if given.ndim == 1 and given.size and (found := self._both(given)):
            return found[0], found[1]
        with np.errstate(all="ignore"):
            answers, rows = self._answer(given)
            values = self._functional.values(answers)
            return values[rows], gradient(self._solver, self._functional, answers, values)[rows]

    def _answer(self, given: Array) -> tuple[Answers, int | slice]:
        """The answers, and the index that gives results the shape of the argument."""
        answers = self._solver.answer(given[None] if given.ndim == 1 else given)
        if OUTSIDE in answers.status.tolist():
            warn(
                f"A point is outside the trained domain ({self._solver.parameters!r}), where the "
                "result may be far off. Keep to the function's bounds, or train on wider ranges."
            )
        return answers, 0 if given.ndim == 1 else slice(None)

    def _read(self, x: ArrayLike | None, point: Mapping[str, float]) -> Array:
        if x is None:
            return self._solver.parameters.row(point)
        if point:
            raise InputError("Give the point either as one vector or by name, not both.")
        try:
            if (given := np.array(x, ndmin=1)).dtype != np.float64:
                given = given.astype(float, casting="same_kind")
        except (TypeError, ValueError) as error:
            raise InputError(
                f"x must hold real numbers, but is {x!r}. For a point by name, call f(**point)."
            ) from error
        if given.ndim > 2 or given.shape[-1] != self._count:
            raise InputError(
                f"x has the shape {given.shape}, but needs a value for each of "
                f"{', '.join(self.parameters) or 'no parameters'}, along its last axis."
            )
        return given

    def __repr__(self) -> str:
        return (
            f"<{self._functional.attrs['long_name']} as a function of {self._solver.parameters!r}>"
        )


def as_function(source: Model | Problem, output: object = None) -> OutputFunction:
    """An output as a function f(μ), which is set up once and is then fast at single points.

    It solves as a sweep does, and gives NaN where that has no value. It can be pickled if the
    problem's and the output's own functions can.

    Parameters
    ----------
    source
        A problem, which is then solved exactly, or a model.
    output
        One from `opinf_dask.outputs`, a function of the solution, or the name of one that the model
        was trained for. It may be left out if that is only one.

    Returns
    -------
    f
        Call it as ``f(**point)``, or as ``f(x)`` with x in the order of ``f.parameters``. Several
        points go in the rows of x. ``f.value_and_gradient`` takes the same, and ``f.bounds`` holds
        the ranges.

    Examples
    --------
    >>> from opinf_dask import Lyapunov, outputs
    >>> f = as_function(Lyapunov([["-k"]], Q=[[1.0]]), outputs.Trace())
    >>> value, slope = f.value_and_gradient(k=0.5)
    >>> round(float(value), 12), slope.round(12)
    (1.0, array([-2.]))
    """
    model = as_model(source)
    functional = model.functional(one_output(model, output)[1])
    return OutputFunction(model.solver.repeated(), functional)
