"""The compiled kernel at one point after another, on numbers or on a tape.

It takes 2-D matrices and their rounding by name, and gives a `Point`. It gives None for a point
that the kernel does not solve, and leaves the decision on that to `entries.solve`.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, cast

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.common.tapes import Traced
from opinf_dask.solvers.batched import entries
from opinf_dask.solvers.batched.batch import Batch, Point
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.small import identity

Matrices = Mapping[str, Array]


class Kernel:
    """The compiled kernel, laid out once for the equations and once for each linear solve."""

    def __init__(self, layout: _Layout, discrete: bool, stable: bool) -> None:
        self._layout, self._discrete, self._stable = layout, discrete, stable
        self._linear_layouts: dict[int, _Layout | None] = {}
        self._lock = threading.Lock()

    @classmethod
    def of(
        cls, matrices: Matrices, rounding: Matrices, discrete: bool, stable: bool, solved: int
    ) -> Kernel | None:
        """For points like this one, if it can be had. See `entries.prepared` for `solved`."""
        stable = stable or "R" in matrices or "G" in matrices
        layout = _Layout.of(_stacked(matrices, rounding, discrete), stable, True, solved)
        return None if layout is None else cls(layout, discrete, stable)

    def __call__(self, matrices: Matrices, rounding: Matrices) -> Point | None:
        if (traced := _traced(matrices)) is not None:
            X = _recorded(traced, _stacked(matrices, rounding, self._discrete), self._stable, True)
            return Point(X, np.full(X.shape, np.nan), np.nan, self._linear)  # a tape keeps only X
        with self._lock:
            if (batch := self._layout.solve(matrices, rounding)).cause[0]:
                return None
            assert batch.error is not None
            return Point(batch.X.copy(), batch.error.copy(), batch.residual[0], self._linear)

    def _linear(self, operator: Matrices, constants: Array, adjoint: bool) -> Array | None:
        """The constant terms share the lanes of one call."""
        count = len(constants)
        # The kernel declines a constant term of zero, so I takes its place.
        zero = (constants == 0).all(axis=tuple(range(1, constants.ndim)))
        zero = zero.reshape(count, *[1] * (constants.ndim - 1))
        given = _by_name({"Q": np.where(zero, identity(constants.shape[-1]), constants)})
        given |= {name: matrix.mT if adjoint else matrix for name, matrix in operator.items()}
        if (traced := _traced(given)) is not None:
            X = _recorded(traced, _stacked(given, {}, self._discrete, count), False, False)
            return np.where(zero, 0.0, X)
        with self._lock:
            if count not in self._linear_layouts:
                equations = _stacked(given, {}, self._discrete, count)
                self._linear_layouts[count] = _Layout.of(equations, False, False, 0)
            if (layout := self._linear_layouts[count]) is None:
                return None
            batch = layout.solve(given, {})
            return None if np.count_nonzero(batch.cause) else np.where(zero, 0.0, batch.X)


class _Layout(NamedTuple):
    """A call that solves what the `buffers` and their `bounds` then hold, into `batch`."""

    buffers: dict[str, Array]
    bounds: dict[str, Array]
    run: Callable[[], None]
    batch: Batch

    @classmethod
    def of(cls, equations: Equations, stable: bool, error: bool, solved: int) -> _Layout | None:
        own = equations.map(lambda _, matrix: matrix.copy())
        if (found := entries.prepared(own, stable, error, solved)) is None:
            return None
        return cls(_by_name(own.matrices), _by_name(own.rounding), *found)

    def solve(self, matrices: Matrices, rounding: Matrices) -> Batch:
        for name, matrix in matrices.items():
            self.buffers[name][...] = matrix
        for name, matrix in rounding.items():
            self.bounds[name][...] = matrix
        self.run()
        return self.batch


def _traced(matrices: Matrices) -> Traced | None:
    arrays: Iterable[object] = matrices.values()
    return next((own for own in arrays if isinstance(own, Traced)), None)


def _recorded(traced: Traced, equations: Equations, stable: bool, error: bool) -> Array:
    """Put a call of the kernel on a tape, whose memory it reads. The result is traced."""
    found = entries.prepared(equations.map(lambda _, M: traced.view_of(M)), stable, error, 0)
    assert found is not None
    run, batch = found
    addresses, X = traced.tape.reserve(batch.X.shape)
    cause, solved = batch.cause.data, bytes(len(batch.cause))

    def step() -> bool:
        run()
        X[...] = batch.X
        return cause != solved

    traced.tape.call(step)
    return cast(Array, Traced(traced.tape, addresses))


def _stacked(matrices: Matrices, rounding: Matrices, discrete: bool, count: int = 1) -> Equations:
    stacks, bounds = (
        {name: np.broadcast_to(M, (count, *M.shape[-2:])) for name, M in given.items()}
        for given in (matrices, rounding)
    )
    return Equations.named(stacks, bounds, discrete)


def _by_name(stacks: Matrices) -> dict[str, Array]:
    """Views of the stacks of some `Equations`, under the names that `Equations.named` takes."""
    views = {name: stack for name, stack in stacks.items() if stack.ndim == 3}
    for name in stacks.keys() - views.keys():
        views |= {f"{name}[{i}]": own for i, own in enumerate(stacks[name].swapaxes(0, 1))}
    return views
