"""A model that solves the projected equation at each point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np
import scipy.sparse as sparse
import xarray as xr

from opinf_dask.bases.basis import Basis
from opinf_dask.bases.directions import farthest_points
from opinf_dask.common.arrays import Array, Json
from opinf_dask.common.checks import positive_integer
from opinf_dask.common.memo import Memo
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import InputError
from opinf_dask.models.checked import checked
from opinf_dask.models.estimation.secant import Effectivity
from opinf_dask.models.frames import second_order, two_sided
from opinf_dask.models.frames.equation import COARSE
from opinf_dask.models.frames.folds import FAILURE, FrameData, by_sample, distances, effectivity_of
from opinf_dask.models.frames.functionals import FrameFunctional
from opinf_dask.models.frames.projections import Projection
from opinf_dask.models.frames.residuals import Residual
from opinf_dask.models.frames.samples import Eigenpairs, Samples
from opinf_dask.models.frames.solver import FrameAnswers, FrameSolver
from opinf_dask.models.interface import Answers, OnlineSolver, OutputFunctional
from opinf_dask.models.model import Comparison, Model
from opinf_dask.models.stability.checks import LARGEST_UNPROJECTED, PoleCheck, monitored
from opinf_dask.models.storage import Arrays, Lineage, Stored
from opinf_dask.outputs.base import Output
from opinf_dask.outputs.evaluators import Evaluator
from opinf_dask.outputs.kinds import Matrix
from opinf_dask.outputs.span import Decoder, Span, Subject
from opinf_dask.parameters.coefficients import Coefficient
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import dense
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.solution import Solution
from opinf_dask.snapshots.encoding import Encoding, eigenpairs
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.storage.tall import loaded, near

# Outputs are reduced with this many typical solutions.
_TYPICAL = 8
#: Outputs are calibrated at this many points. Five of them then lie above the 90% quantile.
CALIBRATION_POINTS = 48


@dataclass(frozen=True, eq=False, repr=False)
class FrameBasis(Basis):
    """The k(k + 1)/2 symmetric products of a frame's columns. The singular values are the frame's.

    Each mode is one entry of the core, so `modes` is a sparse identity.
    """

    def mode(self, index: int) -> Solution:
        assert self.encoding is not None
        return self.encoding.solution(self.encoding.core(dense(self.modes[:, [index]])[:, 0]))

    def truncate(self, rank: int) -> Basis:
        raise InputError("The basis of a frame model is not truncated alone. Use model.truncate.")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrameModel(Model):
    """X = U Y Uᵀ in the balanced states, where the core Y solves an equation of the same kind.

    Attributes
    ----------
    frame
        U.
    errors
        By sample: the held-out error and projection error.
    guard_frame, partly_unstable
        What a Gramian's problem is projected on to tell where it is unstable, where None is no
        projection, and whether it is so anywhere in the ranges.
    draft
        Whether it lacks the exact residual and the guard, which training does without.
    calibration_points
        At how many points its outputs are calibrated. A first look in training takes fewer.
    memo
        What follows from the frame alone, and so is shared with copies of the model.
    """

    methods: ClassVar = {"frame": "projection on the snapshots' frame"}

    problem: Problem
    data: FrameData
    projection: Projection
    frame: Array
    effectivity: Effectivity
    errors: Array
    guard_frame: Array | None = None
    partly_unstable: bool = False
    draft: bool = False
    calibration_points: int = CALIBRATION_POINTS
    memo: Memo = field(default_factory=Memo)

    @classmethod
    def drafted(cls, data: FrameData, projection: Projection, size: int, lineage: Lineage) -> Self:
        """The calibrated model in a frame of at most this size."""
        with serial_blas():
            U = data.frame(projection, size)
            folds = data.folds(projection, U.shape[1])
        errors = by_sample(folds, [fold.errors[:, [0, 2]] for fold in folds])
        return cls(
            method="frame",
            reason="it was asked for",
            lineage=lineage,
            problem=data.problem,
            data=data,
            projection=projection,
            frame=U,
            effectivity=effectivity_of(data.samples, folds, projection),
            errors=np.nan_to_num(errors, nan=FAILURE),
            draft=True,
        )

    def guarded(self, guard_frame: Array | None, partly_unstable: bool) -> Self:
        """The finished model."""
        return replace(self, guard_frame=guard_frame, partly_unstable=partly_unstable, draft=False)

    @cached_property
    def encoding(self) -> Encoding:
        """How a core stands for a matrix."""
        return self.data.samples.encoding(self.frame)

    @property
    def _projected(self) -> FrameSolver:
        return self.memo.get("solver", partial(self.data.solver, self.projection, self.frame))

    @cached_property
    def solver(self) -> OnlineSolver:
        with serial_blas():
            found = replace(self._projected, effectivity=self.effectivity)
            if self.draft:
                return found
            problem, encoding = self.problem, self.encoding
            residual = near(
                self.frame, lambda: Residual.of(problem, encoding.scaled(encoding.frame))
            )
            if problem.gramian or (problem.quadratic and problem.n <= LARGEST_UNPROJECTED):
                guard = PoleCheck(self.partly_unstable, monitored(problem, self.guard_frame))
                found = replace(found, guard=guard)
        return checked(replace(found, residual=residual), problem)

    @property
    def decoder(self) -> Decoder:
        return Decoder(self.encoding, None)

    @property
    def parameters(self) -> Parameters:
        return self.data.domain

    @property
    def shape(self) -> tuple[int, ...]:
        return self.problem.shape

    @property
    def rank(self) -> int:
        return self.frame.shape[1]

    @cached_property
    def basis(self) -> Basis:
        modes = sparse.eye_array(self.encoding.length, format="csc")
        weights = self.data.samples.weights
        return FrameBasis(modes, weights, "frame", True, self.encoding, self.lineage.snapshots)

    @property
    def table(self) -> Array:
        return self.data.samples.table

    @property
    def subject(self) -> Subject:
        return replace(super().subject, definiteness=self.data.samples.definiteness)

    @cached_property
    def cross_validation(self) -> xr.Dataset:
        labels = {"error": "error", "projection_error": "projection error"}
        variables = {
            name: ("sample", column, {"long_name": f"held-out relative {label}"})
            for (name, label), column in zip(labels.items(), self.errors.T, strict=True)
        }
        points = self.parameters.dataset(self.table).data_vars
        coords = {f"{name}_" if name in labels else name: v for name, v in points.items()}
        attrs = {"method": self.method, "reason": self.reason, "variant": self.projection.kind}
        return xr.Dataset(variables, coords, attrs)

    @property
    def _choices(self) -> list[Json]:
        return [self.rank, self.method, self.projection.kind]

    def _reduce(self, output: Output, encoding: Encoding) -> Evaluator:
        samples = self.data.samples
        assert encoding.frame is not None
        inside = encoding.frame.T @ samples.frame
        typical = [(inside @ own.V, own.values) for own in samples.solutions[:_TYPICAL]]
        x = np.array([(V * values @ V.T).ravel() for V, values in typical])
        accuracy = float(np.median(self.errors[:, 0]))
        return output._reduce(
            Span(self.subject, encoding, None, self.table[:_TYPICAL], x, accuracy)
        )

    def _enriched(self) -> tuple[Encoding, FrameSolver]:
        """A wider frame, whose coarser solution has about the size of this model."""
        size = math.ceil(self.rank / COARSE) + self.projection.step
        U = self.data.frame(self.projection, size)
        return self.data.samples.encoding(U), self.data.solver(self.projection, U)

    def _compared(self) -> tuple[FrameAnswers, FrameAnswers, Encoding]:
        """Its answers and the enriched frame's. Every sixth point is a snapshot's, so is stable."""
        count = self.calibration_points
        table = self.parameters.probes(count)[:count]
        solved = self.table[farthest_points(self.parameters.to_unit(self.table), count // 6)]
        table[: 6 * len(solved) : 6] = solved
        encoding, enriched = self.memo.get("enriched", self._enriched)
        return self._projected.answer(table), enriched.answer(table), encoding

    def _functional(self, output: Output) -> OutputFunctional:
        lost = max(own.lost for own in self.data.samples.solutions)
        with serial_blas():
            evaluator = near(self.frame, self._reduce, output, self.encoding)
            known = self.effectivity.floor, self.effectivity.balanced_factor
            functional = FrameFunctional(evaluator, self.shape[-1], lost, *known)
            if isinstance(output, Matrix):
                return functional
            own, enriched, encoding = self.memo.get(self.calibration_points, self._compared)
            wider = near(self.frame, self._reduce, output, encoding)
            return functional.calibrated(own, enriched, wider)

    def _solution(self, answers: Answers) -> Solution:
        assert isinstance(answers, FrameAnswers)
        labels = self._labelled(answers) | {"coefficients": answers.coefficients()[0]}
        return self.encoding.solution(answers.cores[0], **labels)

    def compare(self, snapshots: Snapshots, answers: Answers) -> Comparison:
        assert isinstance(answers, FrameAnswers)
        rows = snapshots._map(partial(_compare, self.encoding), answers.cores)
        return Comparison(*np.transpose(rows))

    def truncate(self, rank: int) -> Model:
        if (rank := positive_integer(rank, "rank")) > self.rank:
            raise InputError(
                f"Cannot truncate rank {self.rank} to {rank}. Fit again for a wider frame."
            )
        if rank == self.rank:
            return self
        model = self.drafted(self.data, self.projection, rank, self.lineage)
        reason = f"truncated from rank {self.rank}"
        model = replace(model, reason=reason, outputs=self.outputs, forgotten=self.forgotten)
        return model.guarded(self.guard_frame, self.partly_unstable)

    def _contents(self) -> tuple[Json, Arrays, Sequence[Coefficient]]:
        samples = self.data.samples
        facts = {
            _key(self.projection.kind): self.projection.kind,
            "law": list(self.effectivity),
            "partly_unstable": self.partly_unstable,
            "samples": [samples.cut, samples.definiteness, samples.bias],
            "ranks": [len(own.values) for own in samples.solutions],
        }
        arrays: Arrays = {
            "points": (("sample", "parameter"), samples.table),
            "frame": (("state", "column"), self.frame),
            "wide_frame": (("state", "direction"), samples.frame),
            "weights": (("direction",), samples.weights),
            "vectors": (("direction", "pair"), np.hstack([own.V for own in samples.solutions])),
            "values": (("pair",), np.concatenate([own.values for own in samples.solutions])),
            "lost": (("sample",), np.array([own.lost for own in samples.solutions])),
            "errors": (("sample", "measure"), self.errors),
            "scales": (("state",), samples.scales),
            "centre": (("parameter",), self.projection.centre),
            "dual_factor": (("state", "dual_column"), getattr(self.projection, "dual", None)),
            "guard_frame": (("state", "guard_column"), self.guard_frame),
        }
        return facts, arrays, ()

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        facts, problem, get = stored.facts, stored.shared["problem"], stored.get
        ends = np.cumsum(facts["ranks"])[:-1]
        parts = np.split(get("vectors"), ends, axis=1), np.split(get("values"), ends), get("lost")
        solutions = [Eigenpairs(*own) for own in zip(*parts, strict=True)]
        wide = get("wide_frame"), get("weights")
        samples = Samples(stored.table, *wide, solutions, get("scales"), *facts["samples"])
        return cls(
            data=FrameData(problem, stored.parameters, samples),
            projection=_restored_projection(stored),
            frame=get("frame"),
            effectivity=Effectivity(*facts["law"]),
            errors=get("errors"),
            guard_frame=get("guard_frame"),
            partly_unstable=facts["partly_unstable"],
            **stored.shared,
        )


def _key(kind: str) -> str:
    """Where a store names its projection. Releases that lack a kind must not find that one."""
    return "oblique" if kind in ("standard", *second_order.KINDS, two_sided.KIND) else "projection"


def _restored_projection(stored: Stored) -> Projection:
    kind = stored.facts.get("projection") or stored.facts["oblique"]
    known = stored.shared["problem"], kind, stored.get("centre")
    if kind == two_sided.KIND:
        return two_sided.TwoSided(*known, dual=stored.get("dual_factor"))
    return (second_order.OneBasis if kind in second_order.KINDS else Projection)(*known)


def _compare(encoding: Encoding, X: Solution, Y: Array) -> Array:
    V, values = eigenpairs(X, encoding.scales)
    assert encoding.frame is not None
    return distances(loaded(encoding.frame), encoding.scaling, Y[None], [V], [values])[0]
