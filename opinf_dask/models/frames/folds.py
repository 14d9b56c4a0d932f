"""Frames of some of the snapshots, and their errors at the others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import dask
import numpy as np

from opinf_dask.clusters.execution import compute, share
from opinf_dask.common.arrays import Array, Indices, Matrix, nonzero
from opinf_dask.common.memo import Memo
from opinf_dask.common.threads import serial_blas
from opinf_dask.models.estimation.secant import Effectivity
from opinf_dask.models.frames.envelope import Envelope
from opinf_dask.models.frames.equation import Equation, point_work
from opinf_dask.models.frames.projections import Projection
from opinf_dask.models.frames.residuals import sketched
from opinf_dask.models.frames.samples import Samples
from opinf_dask.models.frames.solver import FrameAnswers, FrameSolver
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.stacks import constant_term
from opinf_dask.solvers.tall import triangle
from opinf_dask.storage.tall import Tall, derived, loaded, near

#: What a held-out point counts as where the model has no value.
FAILURE = 1.0
# Each fold projects the equation anew, so there are few.
_FOLDS = 3
# Folds with fewer operations than this, in all, are done sooner than they are sent.
_WORTH_TASKS = 1e9


class Fold(NamedTuple):
    """A model's answers at the samples `held`, with its relative errors there.

    The columns of `errors` are: in the user's states, in the balanced ones, and of the projection.
    """

    held: Indices
    answers: FrameAnswers
    errors: Array


@dataclass(frozen=True, eq=False)
class FrameData:
    """The offline data that the frame models of one set of snapshots share."""

    problem: Problem
    domain: Parameters
    samples: Samples
    memo: Memo = field(default_factory=Memo)

    @cached_property
    def orientation(self) -> int:
        """1 if the poles must be stable, -1 if none may be, and 0 if the snapshots cannot tell."""
        problem, samples = self.problem.balanced, self.samples
        if problem.flags_instability:
            return 1
        if not problem.reversible:
            return 0
        frame = samples.frame
        projected = near(frame, lambda: problem.project(frame[:, :32]))
        small = problem.matrices_at(samples.table[:16], projected)
        values = np.linalg.eigvalsh(constant_term(small))
        slack = 1e-10 * np.abs(values).max()
        return samples.definiteness * (int(values.min() >= -slack) - int(values.max() <= slack))

    @cached_property
    def kind(self) -> Problem:
        """See `Equation.kind`."""
        problem = self.problem.balanced
        matrices = problem.project(np.eye(problem.n, 1))
        gramian = not problem.quadratic and self.orientation != 0
        return problem.holding(matrices, self.domain, gramian=gramian)

    def solver(self, projection: Projection, U: Array) -> FrameSolver:
        """Not calibrated yet, and with no guard."""
        if envelope := projection.envelope(self.samples):
            return self._assembled(projection, *envelope.reduced(envelope.coordinates(U)))
        return near(U, self._solver, projection, U)

    def _solver(self, projection: Projection, frame: Array) -> FrameSolver:
        U = loaded(frame)
        sketch, stretch = sketched(self.problem.balanced, U), self.samples.encoding(U).stretch
        return self._assembled(projection, projection.matrices(U), sketch, stretch)

    def _assembled(
        self,
        projection: Projection,
        matrices: dict[str, Affine],
        sketch: dict[str, Affine],
        stretch: Array | None,
    ) -> FrameSolver:
        facts = self.orientation < 0, projection.step, self.samples.cut
        return FrameSolver(self.domain, Equation(self.kind, matrices, *facts), sketch, stretch)

    def frame(self, projection: Projection, size: int) -> Array:
        """The frame of all snapshots."""
        samples = self.samples
        if envelope := projection.envelope(samples):
            return envelope.frame(size)
        directions = np.eye(len(samples.weights)), samples.weights
        return derived(samples.frame, projection.frame, samples, *directions, size)

    def tested(self, projection: Projection, U: Array, held: Indices) -> Fold:
        """The model in a frame, at some of the samples."""
        return near(U, self._tested, projection, U, held)

    def _tested(self, projection: Projection, U: Array, held: Indices) -> Fold:
        answers = self.solver(projection, U).answer(self.samples.table[held])
        _ = answers.secant  # solved here, on the worker
        samples, U = self.samples, loaded(U)
        wide, D = loaded(samples.frame), samples.encoding(U).scaling
        if D is None and projection.in_wide_frame:
            # U lies in the wide frame, in whose coordinates the distances are the same.
            U, wide = wide.T @ U, np.eye(wide.shape[1])
        return Fold(held, answers, self._errors(answers, held, U, wide, D))

    def _errors(
        self, answers: FrameAnswers, held: Indices, U: Array, wide: Array, D: Matrix | None
    ) -> Array:
        solutions = [self.samples.solutions[i] for i in held]
        vectors, values = [wide @ own.V for own in solutions], [own.values for own in solutions]
        return distances(U, D, answers.cores, vectors, values)

    def tested_within(
        self, projection: Projection, envelope: Envelope, C: Array, held: Indices
    ) -> Fold:
        """`tested`, for the frame with the coordinates C in an envelope."""
        answers = self._assembled(projection, *envelope.reduced(C)).answer(self.samples.table[held])
        errors = self._errors(answers, held, C, envelope.directions, envelope.stretch)
        return Fold(held, answers, errors)

    def fold(self, projection: Projection, size: int) -> Fold:
        """The first of the `folds`."""
        return _fold(self, projection, size, 0, min(_FOLDS, len(self.samples)))

    def folds(self, projection: Projection, size: int) -> list[Fold]:
        """Each sample's error in a frame that was chosen without it."""
        count = min(_FOLDS, len(self.samples))
        quick = len(self.samples) * point_work(self.kind, size) < _WORTH_TASKS
        # The steps with a `Tall` each go to a worker, and an envelope stays in this process.
        if quick or isinstance(self.samples.frame, Tall) or projection.envelope(self.samples):
            return [_fold(self, projection, size, i, count) for i in range(count)]
        shared = share(self), share(projection)
        return list(compute(*(dask.delayed(_fold)(*shared, size, i, count) for i in range(count))))


def _fold(data: FrameData, projection: Projection, size: int, number: int, count: int) -> Fold:
    samples, held = data.samples, np.arange(len(data.samples)) % count == number
    with serial_blas():
        directions = data.memo.get(number, Memo).get(
            "directions", lambda: samples.directions(np.flatnonzero(~held))
        )
        if envelope := projection.envelope(samples):
            C = envelope.chosen(np.multiply(*directions), samples.cut, size)
            return data.tested_within(projection, envelope, C, np.flatnonzero(held))
        U = derived(samples.frame, projection.frame, samples, *directions, size)
        return data.tested(projection, U, np.flatnonzero(held))


def distances(
    U: Array, D: Matrix | None, cores: Array, vectors: list[Array], values: list[Array]
) -> Array:
    """The errors of cores in the frame U against solutions V diag(values) Vᵀ. See `Fold`.

    All are balanced, and a vector v has the length ‖Dv‖ in the user's states.
    """
    balanced = _distances(U, cores, vectors, values)
    if D is None:
        return balanced[:, [0, 0, 1]]
    Q, R = np.linalg.qr(D @ U)
    own = _distances(Q, R @ cores @ R.T, [D @ V for V in vectors], values)
    return np.column_stack([own[:, 0], balanced[:, 0], own[:, 1]])


def _distances(U: Array, cores: Array, vectors: list[Array], values: list[Array]) -> Array:
    """From each V diag(values) Vᵀ to U Y Uᵀ and to its own projection, over its norm."""
    found = []
    for Y, V, own in zip(cores, vectors, values, strict=True):
        inside = U.T @ V
        outside = triangle([V - U @ inside]) if len(own) else inside[:0]
        best, across = inside * own @ inside.T, inside * own @ outside.T
        lost = np.hypot(2**0.5 * np.linalg.norm(across), np.linalg.norm(outside * own @ outside.T))
        size = nonzero(np.hypot(np.linalg.norm(best), lost))
        found.append([np.hypot(lost, np.linalg.norm(Y - best)) / size, lost / size])
    return np.array(found)


def by_sample(folds: Sequence[Fold], values: Sequence[Array]) -> Array:
    """The folds' values, in the order of the samples."""
    return np.concatenate(values)[np.argsort(np.concatenate([fold.held for fold in folds]))]


def effectivity_of(samples: Samples, folds: Sequence[Fold], projection: Projection) -> Effectivity:
    """The calibration of the secant estimator on these folds."""
    rounding = envelope.rounding if (envelope := projection.envelope(samples)) else 0.0
    steps = [np.column_stack([f.answers.user_step(), f.answers.secant.step]) for f in folds]
    return Effectivity.of(
        by_sample(folds, [fold.errors[:, :2] for fold in folds]),
        by_sample(folds, steps),
        by_sample(folds, [fold.answers.secant.ratio for fold in folds]),
        np.array([own.lost for own in samples.solutions]),
        samples.bias + rounding,
    )
