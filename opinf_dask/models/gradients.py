"""The gradient of any output of any model."""

from __future__ import annotations

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.models.interface import Answers, OnlineSolver, OutputFunctional
from opinf_dask.models.model import Model
from opinf_dask.parameters.differences import STEP, Points, difference, with_column
from opinf_dask.problems.derivatives import is_differenced
from opinf_dask.problems.linearization import linearization_of

# A difference's step follows the cube root of the answers' error. Estimates of that error run a
# thousand times high for iterative solvers, and a step beyond the limit would leave four digits.
_OVERESTIMATE, _LONGEST_STEP = 1e3, 1e-2


@np.errstate(all="ignore")
def gradient(
    solver: OnlineSolver, functional: OutputFunctional, answers: Answers, values: Array
) -> Array:
    """The derivative of an output's `values`, with the parameters along a last axis.

    It is NaN where the value is not finite.
    """
    if not answers.table.size:
        return np.zeros((*values.shape, len(solver.parameters)), values.dtype)
    if (slope := functional.derivative(answers, solver.parameters)) is None:
        slope = _differenced(solver, functional, answers, values)
    return arranged(slope, values)


def arranged(slope: Array, values: Array) -> Array:
    """What `gradient` gives, from a derivative that has the parameters along its first axis."""
    if np.count_nonzero(finite := np.isfinite(values)) < finite.size:
        slope = np.where(finite, slope, np.nan)
    return slope.transpose(*range(1, slope.ndim), 0)


def differentiation(model: Model, functional: OutputFunctional) -> str:
    """In words, whether `gradient` is analytic, and of what it takes differences."""
    problem, parts = model.problem, list(functional.differenced)
    if problem is not None:
        if linearization_of(problem) is None:
            parts.append("the solution")
        elif names := [m.name for m in problem.matrices.values() if is_differenced(m)]:
            parts.append(", ".join(dict.fromkeys(names)))
    return "central differences of " + " and of ".join(parts) if parts else "analytic"


def _differenced(
    solver: OnlineSolver, functional: OutputFunctional, answers: Answers, centre: Array
) -> Array:
    """Central differences of the solver's own answers, which all outputs share."""
    table, errors = answers.table, np.nan_to_num(answers.estimate(), posinf=1.0)
    step = np.clip(np.cbrt(errors / _OVERESTIMATE), STEP, _LONGEST_STEP)

    def one(k: int) -> Array:
        def moved(values: Array, points: Points) -> Array:
            shifted = with_column(table[points], k, values)
            found = answers.memo.get((k, shifted.tobytes()), lambda: solver.answer(shifted))
            return functional.values(found)

        return difference(moved, [*solver.parameters.values()][k], table[:, k], step, centre)

    return np.array([one(k) for k in range(table.shape[1])])
