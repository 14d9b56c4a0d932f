"""All that sweeps, statistics, plots and studies know of whatever answers points.

    answers = model.solver.answer(table)           # on a worker: coordinates and a status
    functional = model.functional(output)          # once, on the driver
    values, errors = functional.assess(answers)    # on a worker
    slopes = gradient(model.solver, functional, answers, values)    # see `models.gradients`

An `OnlineSolver` and an `OutputFunctional` travel to the workers, so they hold no more than a point
needs.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from opinf_dask.common.arrays import Array, Flags, Mask
from opinf_dask.common.memo import Memo
from opinf_dask.outputs.derivatives import Motion, derivative, differenced
from opinf_dask.outputs.evaluators import Evaluator, WholeMatrix
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.linearization import Sensitivity


@dataclass(frozen=True, eq=False)
class Answers(ABC):
    """The solutions at a block of points. Several threads may use them at once.

    Attributes
    ----------
    table
        The points, one a row.
    x
        Their coordinates, one a row. NaN where the status says that there is no value.
    status
        The bits of `common.status`.
    """

    table: Array
    x: Array
    status: Flags
    memo: Memo = field(default_factory=Memo, kw_only=True)

    def raw(self, evaluator: Evaluator, part: slice = slice(None)) -> Array:
        """An output's raw numbers. Costly ones are computed once, for its values and its errors."""
        if evaluator.cost <= 8 * math.prod(evaluator.shape):
            return evaluator.raw(self.x[part], self.table[part])
        return self.memo.get(evaluator.key, lambda: evaluator.raw(self.x, self.table))[part]

    @property
    def sensitivity(self) -> Sensitivity | None:
        """How x moves with the parameters, if that is known. All outputs share its solves."""
        return self.memo.get("sensitivity", self._sensitivity)

    def _sensitivity(self) -> Sensitivity | None:
        return None

    @abstractmethod
    def estimate(self) -> Array:
        """The estimated relative Frobenius error of X: NaN where x is, and infinite if unknown."""

    def balanced_estimate(self) -> Array:
        """The same for X in the balanced states, which training holds to its tolerance too."""
        return self.estimate()

    @abstractmethod
    def residual(self) -> Array:
        """The norm of the full equation's residual over that of Q, if `knows_residual`."""


class OnlineSolver(ABC):
    """Solves at any points. A point that fails is flagged, and leaves the others as they are."""

    @property
    @abstractmethod
    def parameters(self) -> Parameters:
        """The parameters, in the order of a table's columns."""

    @property
    @abstractmethod
    def cost(self) -> int:
        """Memory or work per point, in numbers, by which blocks of points are sized."""

    @property
    @abstractmethod
    def work(self) -> float:
        """About how many floating-point operations a point takes, with its estimate."""

    @property
    def modes(self) -> int | None:
        """The length of x, if x weighs a basis and so is worth showing as ``coefficients``."""
        return None

    @property
    def pace(self) -> int | None:
        """How many points it answers fastest at once, if that is limited by the cache."""
        return None

    @property
    def knows_residual(self) -> bool:
        """Whether its answers have a `residual`."""
        return True

    @property
    def unchecked(self) -> OnlineSolver:
        """The solver without the checks of `models.checked`, as training needs it."""
        return self

    def for_points(self, count: int) -> OnlineSolver:
        """The solver for a call of so many points in all, which it will get in blocks."""
        return self

    def repeated(self) -> OnlineSolver:
        """The solver for many calls at single points, for which a longer set-up pays."""
        return self

    def short_cut(self, table: Array) -> tuple[Array, Callable[[], Sensitivity]] | None:
        """The x of `answer` at one good point, and what makes its sensitivity. It may decline.

        Both are for an evaluator. The caller silences NumPy's warnings.
        """
        return None

    def is_recordable(self) -> bool:
        """Whether `short_cut` takes the traced arrays of `common.tapes` by now."""
        return False

    @abstractmethod
    def answer(self, table: Array) -> Answers:
        """Solve at each row of a table."""

    def outside(self, table: Array) -> Mask:
        """Which points lie outside the ranges of `parameters`, by more than rounding."""
        low, high = self._limits
        inside = (low <= table.T) & (high >= table.T)
        return ~np.logical_and.reduce(inside, axis=0)

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        low, high = (bound[:, None] for bound in self.parameters.bounds)
        return low - 1e-12 * abs(low), high + 1e-12 * abs(high)


@dataclass(frozen=True, eq=False)
class OutputFunctional(ABC):
    """An output, reduced for one model.

    Attributes
    ----------
    dims, labels
        The axes beside that of the points, with their sizes, and the names along some of them.
        They start as the evaluator's, and are renamed where a dataset uses a name already.
    attrs
        ``long_name`` and ``units``.
    grows
        Whether the output grows without bound as the system approaches instability.
    """

    evaluator: Evaluator
    dims: Mapping[str, int] = field(default_factory=dict, kw_only=True)
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict, kw_only=True)
    attrs: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    grows: bool = field(default=False, kw_only=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value at one point."""
        return self.evaluator.shape

    @property
    def cost(self) -> int:
        """As `OnlineSolver.cost`."""
        return self.evaluator.cost

    @property
    def dtype(self) -> str:
        """The type of the values. Errors are always real."""
        return self.evaluator.dtype

    @property
    def is_whole(self) -> bool:
        """Whether this is X itself, whose error is `Answers.estimate`."""
        return isinstance(self.evaluator, WholeMatrix)

    def values(self, answers: Answers) -> Array:
        """The values, of shape (points, *shape)."""
        return self.evaluator.finish.values(answers.raw(self.evaluator), answers.table)

    def derivative(self, answers: Answers, parameters: Parameters) -> Array | None:
        """That of `values`, with a first axis for the parameters. None asks for differences.

        A class that overrides `values` for answers with a `sensitivity` must override this too.
        """
        if (sensitivity := answers.sensitivity) is None:
            return None
        raw = answers.raw(self.evaluator)
        motion = Motion(parameters, answers.table, answers.x, raw, sensitivity)
        return derivative(self.evaluator, motion)

    @property
    def differenced(self) -> tuple[str, ...]:
        """What its gradient takes differences of, in words."""
        return differenced(self.evaluator)

    @abstractmethod
    def assess(self, answers: Answers) -> tuple[Array, Array]:
        """The values and their estimated absolute errors, which are NaN where the values are."""
