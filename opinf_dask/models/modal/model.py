"""A model whose coordinates weigh a few modes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np
import xarray as xr

from opinf_dask.bases.basis import Basis
from opinf_dask.clusters.execution import compute
from opinf_dask.common.arrays import Array, Json, nonzero
from opinf_dask.common.threads import serial_blas
from opinf_dask.models.checked import checked
from opinf_dask.models.estimation.hierarchical import shrink_factor
from opinf_dask.models.fitting.cross_validation import (
    METHODS,
    PROJECTIONS,
    WORST,
    CrossValidation,
    Selection,
)
from opinf_dask.models.fitting.data import TrainingData
from opinf_dask.models.fitting.diagnostics import blind_spots, rank_diagnostics
from opinf_dask.models.fitting.inference import WEIGHTS
from opinf_dask.models.interface import Answers, OnlineSolver, OutputFunctional
from opinf_dask.models.modal import stored as layout
from opinf_dask.models.modal.duals import Dual, dual_key
from opinf_dask.models.modal.functionals import ModalFunctional, visible_share
from opinf_dask.models.modal.surrogate import Surrogate
from opinf_dask.models.model import PROJECTION, Comparison, Model
from opinf_dask.models.storage import Arrays, Stored
from opinf_dask.outputs.base import Output
from opinf_dask.outputs.evaluators import Evaluator, lengths
from opinf_dask.outputs.kinds import Matrix
from opinf_dask.outputs.span import Decoder, Span, Subject
from opinf_dask.parameters.coefficients import Coefficient
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.solution import Solution
from opinf_dask.snapshots.encoding import Encoding, distance
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.storage.tall import near


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModalModel(Model):
    """A small equation for the coordinates of X in a basis.

    Attributes
    ----------
    wide
        The model's own modes, and then those that its estimates use.
    duals
        By `dual_key`, what corrects the outputs that are far smaller than X.
    guard_frame
        What the problem is projected on to tell where it is unstable. None is no projection.
    """

    methods: ClassVar = {
        "opinf": "Operator Inference",
        "opinf-plain": "plain Operator Inference",
        "galerkin": "Galerkin projection",
        "least-squares": "least-squares projection",
    }

    wide: Basis
    surrogate: Surrogate
    data: TrainingData
    selection: Selection
    duals: Mapping[str, Dual] = field(default_factory=dict)
    guard_frame: Array | None = None
    #: Outputs as they were reduced on `wide`, which models of one basis share.
    reduced: dict[Output, Evaluator] | None = None

    @cached_property
    def solver(self) -> OnlineSolver:
        return checked(self.surrogate, self.problem)

    @property
    def parameters(self) -> Parameters:
        return self.surrogate.parameters

    @property
    def rank(self) -> int:
        return self.surrogate.operators.rank

    @cached_property
    def basis(self) -> Basis:
        return replace(self.wide, modes=self.wide.modes[:, : self.rank])

    @property
    def encoding(self) -> Encoding:
        """How a vector of the basis stands for a matrix."""
        assert self.wide.encoding is not None
        return self.wide.encoding

    @property
    def shape(self) -> tuple[int, ...]:
        return self.encoding.shape

    @property
    def table(self) -> Array:
        return self.data.table

    @property
    def subject(self) -> Subject:
        return replace(super().subject, definiteness=self.data.definiteness)

    @cached_property
    def cross_validation(self) -> xr.Dataset:
        chosen = self.selection
        search = np.array(list(chosen.search.values())).reshape(-1, len(WEIGHTS))
        variables = {
            "error": (
                "sample",
                chosen.errors,
                {"long_name": "held-out relative error", "failure": WORST},
            ),
            "projection_error": (
                "sample",
                chosen.projection_errors,
                {"long_name": "held-out relative projection error"},
            ),
            "search": (("variant", "weight"), search, {"long_name": "mean held-out error"}),
        }
        labels = {"variant": np.array(list(chosen.search), dtype=object), "weight": WEIGHTS}
        points = self.parameters.dataset(self.table).data_vars
        coords = {f"{n}_" if n in (*variables, *labels) else n: v for n, v in points.items()}
        attrs = {"method": self.method, "reason": self.reason}
        attrs |= {name: getattr(chosen, name) for name in ("variant", "weight")}
        return xr.Dataset(variables, coords | labels, attrs)

    @property
    def diagnostics(self) -> dict[str, float]:
        return rank_diagnostics(self.data, self.rank)

    @property
    def _choices(self) -> list[Json]:
        own = [self.rank, self.method, self.wide.kind, self.wide.normalized, self.wide.source]
        return own + sorted(self.duals) + ["balanced"] * (self.encoding.scales is not None)

    @property
    def decoder(self) -> Decoder:
        return Decoder(self.encoding, self.basis.modes)

    @property
    def caveats(self) -> dict[str, str]:
        if not (self.selection.search and any(map(len, blind_spots(self.data)))):
            return {}
        text = "They are too few, or lie on a line or curve, and the model holds only there."
        return {"The snapshots cannot tell all terms apart": text}

    @property
    def rivals(self) -> tuple[str, ...]:
        return tuple(m for m in METHODS if self.data.galerkin is not None or m not in PROJECTIONS)

    def errors_by_rank(
        self, ranks: Sequence[int], methods: Sequence[str], test: Snapshots | None = None
    ) -> dict[str, list[float]]:
        validation, found = CrossValidation(self.data), defaultdict(list)
        tested = None if test is None else self._tester(test)
        with serial_blas():
            for rank in ranks:
                for method in methods:
                    if tested is not None:
                        operators = validation.fit(method, rank).operators
                        other = Surrogate.of(self.data, method, operators, self.surrogate.estimator)
                        error, floor = tested(other)
                    else:
                        chosen = self.selection
                        if (method, rank) != (self.method, self.rank):
                            chosen = Selection.of(validation, validation.fit(method, rank))
                        error, floor = chosen.errors, chosen.projection_errors
                    found[method].append(float(np.fmin(error, WORST).mean()))
                found[PROJECTION].append(float(floor.mean()))
        return dict(found)

    def _tester(self, test: Snapshots) -> Callable[[Surrogate], tuple[Array, Array]]:
        """The errors and the projection errors of equations on the leading modes."""
        table = self.table_of(test)
        if self.encoding.scales is not None:  # the modes are not orthogonal in the user's states

            def compared(other: Surrogate) -> tuple[Array, Array]:
                found = replace(self, surrogate=other).compare(test, other.answer(table))
                return found.error, found.projection

            return compared
        floors = self.compare(test, self.surrogate.answer(table)).projection
        (best,) = compute(test.encoded_as(self.encoding).matrix.T @ self.basis.modes)
        norms = nonzero(np.array([record.norm for _, record in test.samples]))

        def reduced(other: Surrogate) -> tuple[Array, Array]:
            floor = np.hypot(floors, lengths(best[:, other.modes :]) / norms)
            gaps = lengths(best[:, : other.modes] - other.answer(table).x)
            return np.hypot(floor, gaps / norms), floor

        return reduced

    def _evaluator(self, output: Output) -> Evaluator:
        known = {} if self.reduced is None else self.reduced
        if output not in known:
            # X itself has no error of its own, and so needs no further modes.
            modes = (self.basis if isinstance(output, Matrix) else self.wide).modes
            x = self.data.coordinates[:, : modes.shape[1]]
            accuracy = float(np.median(self.data.projection_errors(self.rank)))
            span = Span(self.subject, self.encoding, modes, self.table, x, accuracy)
            known[output] = near(self.encoding.frame, output._reduce, span)
        return known[output]

    def _functional(self, output: Output) -> OutputFunctional:
        evaluator, visible = self._evaluator(output), None
        if self.duals and (dual := self.duals.get(dual_key(output, self.subject) or "")):
            return dual.functional(evaluator, self.data, self.surrogate)
        if self.wide.rank == self.data.size and not isinstance(output, Matrix):
            visible = visible_share(evaluator, self.data, self.surrogate.estimator)
        return ModalFunctional(evaluator, visible, n=self.shape[-1], bias=self.data.bias)

    def _solution(self, answers: Answers) -> Solution:
        x, encoding, modes = answers.x[0], self.encoding, self.basis.modes
        labels = self._labelled(answers)
        return encoding.solution(lambda: encoding.core(modes @ x), coefficients=x, **labels)

    def compare(self, snapshots: Snapshots, answers: Answers) -> Comparison:
        return Comparison(*np.transpose(snapshots._map(partial(_compare, self.basis), answers.x)))

    def truncate(self, rank: int) -> ModalModel:
        if (rank := self.basis.truncate(rank).rank) == self.rank:
            return self
        with serial_blas():
            validation = CrossValidation(self.data)
            fit = validation.fit(self.method, rank)
            surrogate = Surrogate.calibrated(validation, fit)
        if (factor := self.surrogate.residual_factor) is not None:
            factor = shrink_factor(factor, self.data.theta, self.rank, rank)
        guard, traces = self.surrogate.guard, self.surrogate.traces
        return replace(
            self,
            reason=f"truncated from rank {self.rank}",
            history=None,
            surrogate=replace(surrogate, residual_factor=factor, guard=guard, traces=traces),
            selection=Selection.of(validation, fit),
        )

    def _contents(self) -> tuple[Json, Arrays, Sequence[Coefficient]]:
        return layout.contents(layout.Parts(*(getattr(self, n) for n in layout.Parts._fields)))

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        return cls(**layout.restore(stored)._asdict(), **stored.shared)


def _compare(basis: Basis, X: Solution, x: Array) -> list[float]:
    encoding = basis.encoding
    assert encoding is not None
    vector, lost = encoding.encode(X)
    best, size = vector @ basis.modes, np.hypot(np.linalg.norm(vector), lost) or 1.0
    floor = np.hypot(np.linalg.norm(vector - basis.modes @ best), lost)
    balanced = np.hypot(floor, np.linalg.norm(x - best)) / size
    if encoding.scales is None or np.isnan(balanced):
        return [balanced, balanced, floor / size]
    error, floor = (
        distance(X, encoding.solution(encoding.core(basis.modes @ y))) / (X.norm() or 1.0)
        for y in (x, best)
    )
    return [error, balanced, min(floor, error)]
