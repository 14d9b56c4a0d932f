"""What an output is reduced on: the equation, and the matrices that coordinates stand for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.common.checks import readable_bytes
from opinf_dask.common.memory import memory_limit
from opinf_dask.errors import InputError
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.composed import is_complex
from opinf_dask.problems.implicit import Implicit
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.solution import Solution, definiteness
from opinf_dask.snapshots.encoding import Encoding, pack


@dataclass(frozen=True, eq=False)
class Subject:
    """The equation that outputs are taken of, as far as it is known.

    Attributes
    ----------
    problem
        None for imported solutions, and for a model of format version 1.
    feedback
        Without a problem: what is known of B, R and E.
    definiteness
        1 or -1 if all solutions seen are semidefinite of that sign, else 0.
    """

    shape: tuple[int, ...]
    parameters: Parameters
    problem: Problem | None = None
    feedback: Mapping[str, Affine] = field(default_factory=dict)
    definiteness: int = 1

    @property
    def semidefinite(self) -> bool:
        """Whether X is positive semidefinite wherever it exists."""
        return self.problem is not None and self.problem.semidefinite

    @property
    def matrices(self) -> dict[str, Affine]:
        """The matrices under the names that the user gave them, and not transposed."""
        return dict(self.feedback) if self.problem is None else self.problem.as_given

    @property
    def is_covariance(self) -> bool:
        """Whether X is a covariance of the state, so that the problem holds the dual system."""
        return self.problem is not None and self.problem.is_covariance

    def labels(self, **dims: str) -> dict[str, tuple[str, ...]]:
        """The user's names along each dimension, as in ``labels(row="state")``."""
        known = {} if self.problem is None else self.problem.labels
        return {dim: known[kind] for dim, kind in dims.items() if kind in known}


@dataclass(frozen=True, eq=False)
class Span:
    """The matrices that coordinates x stand for.

    Attributes
    ----------
    modes
        Encoded matrices, one a column, of which x weighs the leading ones. With None, x is the core
        itself, flattened.
    table, x
        Typical points, and their coordinates.
    accuracy
        The relative error that X has anyway.
    alone
        Whether it serves the one point of `table` only.
    """

    subject: Subject
    encoding: Encoding
    modes: Array | None
    table: Array
    x: Array
    accuracy: float = 0.0
    alone: bool = False

    @classmethod
    def around(cls, solution: Solution, subject: Subject | None = None) -> Span:
        """The span of one solution's own frame, with that solution as its typical point."""
        core, frame, scales = solution.parts
        if frame is not None and not core.size:  # X = 0 has no columns, and evaluators need one
            core, frame = np.zeros((1, 1)), np.eye(len(frame), 1)
        if subject is None:
            problem = solution.problem
            known = Parameters.unbounded(solution.point) if problem is None else problem.parameters
            subject = Subject(solution.shape, known, problem, definiteness=definiteness(core))
        return cls(
            subject,
            Encoding(solution.shape, frame, scales),
            None,
            subject.parameters.row(solution.point)[None],
            core.reshape(1, -1),
            alone=frame is not None,
        )

    @classmethod
    def stand_in(cls, subject: Subject) -> Span:
        """A span of one meaningless matrix, on which outputs are checked before any solve."""
        encoding = Encoding(subject.shape, np.eye(subject.shape[-1], 1))
        known = subject.parameters
        table = known.probes(1)[:1] if known.bounded else np.ones((1, len(known)))
        modes = np.ones((encoding.length, 1))
        return cls(subject, encoding, modes, table, np.ones((1, 1)), alone=True)

    def pinned(self, matrix: Affine) -> Affine:
        """The matrix. If the span is `alone`, a function becomes its value and is not sampled."""
        if is_complex(matrix):
            raise InputError(
                f"{matrix.name} is complex, but the equation is real. Pass a real one."
            )
        if not (self.alone and isinstance(matrix, Implicit)):
            return matrix
        stand_in = self.modes is not None
        value = matrix.patterns[0] if stand_in else matrix.at(self.parameters, self.table[0])
        return Affine.of(value, matrix.name)

    def require_whole(self, remedy: str) -> None:
        """Refuse to form X if a few copies of it would not fit in memory."""
        if (needed := 8 * math.prod(self.encoding.shape)) > memory_limit() / 4:
            raise InputError(
                f"One whole X takes {readable_bytes(needed)}, too much for this machine's memory. "
                + remedy
            )

    @property
    def parameters(self) -> Parameters:
        """The parameters, in the order of a table's columns."""
        return self.subject.parameters

    @property
    def n(self) -> int:
        """The size of X."""
        return self.encoding.shape[-1]

    @property
    def size(self) -> int:
        """The most coordinates that x can have."""
        whole = self.encoding.equations * self.encoding.width**2
        return whole if self.modes is None else self.modes.shape[1]

    @cached_property
    def leading(self) -> dict[str, int]:
        """The dimension that an output of each matrix has in a coupled problem."""
        return {"equation": self.encoding.equations} if len(self.encoding.shape) == 3 else {}

    @cached_property
    def decoder(self) -> Decoder:
        """The part of this that a worker needs to turn coordinates into matrices."""
        return Decoder(self.encoding, self.modes)

    def norms(self, matrix: Matrix) -> Array:
        """The length of each column of a matrix that multiplies X, in the balanced states."""
        return np.sqrt((self.encoding.scaled(matrix) ** 2).sum(axis=0))

    def weigh(self, weight: Array) -> Array:
        """trace(weight · Y) for each coordinate's core Y, by equation if coupled."""
        weight, equations = (weight + weight.T) / 2, self.encoding.equations
        if self.modes is None:
            images = np.kron(np.eye(equations), weight.reshape(-1, 1))
        else:
            images = self.modes.T.reshape(self.size, equations, -1) @ pack(weight)
        return images if self.leading else images[:, 0]

    def map(self, function: Callable[[Array], Array]) -> Array:
        """A function of one matrix's core, by mode and, if coupled, by equation."""
        assert self.modes is not None
        values = [[function(Y) for Y in self.encoding.cores(mode)] for mode in self.modes.T]
        return np.array(values) if self.leading else np.array(values)[:, 0]


@dataclass(frozen=True, eq=False)
class Decoder:
    """From coordinates to cores. See `Span`."""

    encoding: Encoding
    modes: Array | None

    def __call__(self, x: Array) -> Array:
        """The cores, of shape (points, width, width), or (points, equations, width, width)."""
        shape = (len(x), *self.encoding.shape[:-2], self.encoding.width, self.encoding.width)
        if self.modes is None or not len(x):
            return x.reshape(shape)
        return self.encoding.cores(x @ self.modes[:, : x.shape[1]].T).reshape(shape)

    def isometric(self, x: Array) -> Array:
        """Small matrices with the norm and the eigenvalues of X."""
        return self.encoding.isometric(self(x))

    def perturbed(self, x: Array, dx: Array) -> Iterator[Array]:
        """Two sets of coordinates that differ from x by 2 to 4 times `dx` in each entry.

        The first change is positive, and the second has random signs. Their sizes are random too,
        so that no simple difference of entries cancels both. Cores stay symmetric.
        """
        rng, width = np.random.default_rng(0), self.encoding.width
        shape = (2, width, width) if self.modes is None else (2, 1, x.shape[1])
        patterns = rng.uniform(2, 4, shape)
        patterns[1] *= rng.choice([-1, 1], shape[1:])
        if self.modes is None:
            patterns = np.triu(patterns) + np.triu(patterns, 1).mT
        return (x + np.resize(pattern, x.shape[1]) * dx for pattern in patterns)
