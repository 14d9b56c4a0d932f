"""The model that solves the equation itself at each point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import xarray as xr

from opinf_dask.bases.basis import Basis
from opinf_dask.bases.pod import pod
from opinf_dask.common.arrays import Array, Json
from opinf_dask.errors import OpInfWarning, silenced, warn
from opinf_dask.models.exact.batched import BatchedAnswers, BatchedFunctional, BatchedSolver
from opinf_dask.models.exact.pointwise import PointwiseAnswers, PointwiseFunctional, PointwiseSolver
from opinf_dask.models.interface import Answers, OutputFunctional
from opinf_dask.models.model import Comparison, Model
from opinf_dask.models.storage import Arrays, Lineage, Stored
from opinf_dask.outputs.base import Custom, Output, embedded_output
from opinf_dask.outputs.norms import RootOfVariance, WhereSemidefinite
from opinf_dask.outputs.span import Span
from opinf_dask.parameters.coefficients import Coefficient
from opinf_dask.problems.embedding import ComplexEquation
from opinf_dask.problems.estimate import has_own_solver, is_batched
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.solution import Solution
from opinf_dask.snapshots.encoding import distance
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.snapshots.solving import solve_snapshots

# So many points are tried for a sample solution, since some may be unstable.
_TYPICAL_TRIES = 4
# With the corners, these make a few dozen solutions for `basis`.
_BASIS_POINTS = 16


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExactModel(Model):
    """No reduction at all. It is right wherever the equation has a solution, in any range."""

    methods: ClassVar = {"exact": "exact solves"}

    problem: Problem
    #: See `near`.
    first_tries: Array | None = None

    @classmethod
    def of(cls, problem: Problem, reason: str = "each point is solved in full") -> Self:
        """The model of a problem. Nothing is solved yet."""
        problem.require_memory()
        lineage = Lineage(problem.equation, problem.fingerprint, problem.fingerprint)
        return cls(method="exact", reason=reason, lineage=lineage, problem=problem)

    @cached_property
    def solver(self) -> BatchedSolver | PointwiseSolver:
        solved = self.problem.embedding or self.problem
        return (BatchedSolver if is_batched(solved) else PointwiseSolver)(solved)

    @cached_property
    def _embedded(self) -> ExactModel | None:
        """For a complex equation, the model of its real embedding."""
        real = self.problem.embedding
        return None if real is None else replace(self, problem=real)

    def functional(self, output: Output) -> OutputFunctional:
        if self._embedded is None:
            return super().functional(output)
        real = embedded_output(output, self.problem)
        name = output.long_name or output._label
        return self._embedded.functional(replace(real, units=output.units, long_name=name))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.problem.shape

    @property
    def rank(self) -> int:
        return self.problem.n

    @property
    def table(self) -> Array:
        return np.empty((0, len(self.parameters)))

    @cached_property
    def basis(self) -> Basis:
        """It uses none. This is the POD of a few dozen solutions, which are made when asked for."""
        known = self.parameters
        return pod(solve_snapshots(self.problem, known.dataset(known.probes(_BASIS_POINTS))))

    @property
    def cross_validation(self) -> xr.Dataset:
        errors = dict.fromkeys(["error", "projection_error"], ("sample", np.empty(0)))
        return xr.Dataset(errors, attrs={"method": self.method, "reason": self.reason})

    def truncate(self, rank: int) -> Model:
        if rank != self.rank:
            warn(
                "An exact model has no modes to drop, so it stays as it is. Train with "
                "method='opinf' or 'frame' for one that can be truncated."
            )
        return self

    def near(self, table: Array) -> Self:
        return replace(self, first_tries=table)

    @cached_property
    def _typical(self) -> Solution | None:
        """One true solution, if any of a few points has one."""
        known = self.parameters
        table = known.probes(_TYPICAL_TRIES) if known.bounded else np.ones((1, len(known)))
        for row in [
            *(() if self.first_tries is None else self.first_tries),
            *table[:_TYPICAL_TRIES],
        ]:
            with silenced(category=OpInfWarning):
                answers = self.solver.answer(row[None])
            if not answers.status[0]:
                return self._solution(answers)
        return None

    def _functional(self, output: Output) -> OutputFunctional:
        subject, batched = self.subject, isinstance(self.solver, BatchedSolver)
        span = Span.stand_in(subject)
        if batched:
            point = dict(zip(self.parameters, span.table[0].tolist(), strict=True))
            identity = np.broadcast_to(np.eye(self.rank), self.shape)
            span = Span.around(Solution(identity, point=point), subject)
        # A user's function shows its shape only on a solution, and a root needs to know its sign.
        signed = batched and isinstance(output._plain, RootOfVariance) and not subject.semidefinite
        if (signed or isinstance(output._plain, Custom)) and (X := self._typical) is not None:
            X = Solution(np.asarray(X), point=X.point, problem=self.problem) if batched else X
            span = Span.around(X)
        evaluator = output._reduce(span)
        if signed and not self.problem.quadratic:  # an indefinite X is that of an unstable system
            evaluator = WhereSemidefinite.of(evaluator, self.problem.n)
        if batched:
            sharpened = self.problem.quadratic and not has_own_solver(self.problem)
            return BatchedFunctional(evaluator, sharpened)
        return PointwiseFunctional(evaluator, output, subject)

    def _solution(self, answers: Answers) -> Solution:
        if self._embedded is not None:
            assert isinstance(self.problem, ComplexEquation)
            return self.problem.extract(self._embedded._solution(answers))
        assert isinstance(answers, BatchedAnswers | PointwiseAnswers)
        core, frame, scales = answers.solution(0).parts
        return Solution(core, frame, scales=scales, **self._labelled(answers))

    def predict(self, /, **point: float) -> Solution:
        X = self.problem.solve(**point)
        X.method = self.method
        return X

    def compare(self, snapshots: Snapshots, answers: Answers) -> Comparison:
        assert isinstance(answers, BatchedAnswers | PointwiseAnswers)
        errors = np.full(len(answers.table), np.nan)
        for i, (index, record) in enumerate(snapshots.samples):
            if not answers.status[i]:
                truth = snapshots.arrays.read(index, record)
                errors[i] = distance(truth, answers.solution(i)) / (record.norm or 1.0)
        return Comparison(errors, errors, np.zeros(len(errors)))

    def _contents(self) -> tuple[Json, Arrays, Sequence[Coefficient]]:
        return {}, {}, ()

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        return cls(**stored.shared)
