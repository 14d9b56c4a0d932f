"""A function that is recorded at its first good call, and replayed at the later ones."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from opinf_dask.common import compiling
from opinf_dask.common.arrays import Array
from opinf_dask.common.tapes.tape import FAILED, DeclinedError, Rows, Step, Tape
from opinf_dask.common.tapes.traced import Traced

Function = Callable[[Array], Sequence[Array] | None]


def interpret(rows: Rows, memory: Array) -> None:
    """Without Numba, nothing is recorded."""
    raise NotImplementedError


class Replayed:
    """A `function` from a vector to some arrays, or to None for a point that it declines.

    It must depend on nothing else that changes. It is recorded once `ready` says that Numba is in
    use. A point that would take another branch than the recording did goes to the function itself.
    """

    def __init__(self, function: Function, ready: Callable[[], bool]) -> None:
        self._function, self._ready = function, ready
        self._lock, self._recordable = threading.Lock(), True
        self._recording: tuple[Array, Array, list[Step], list[Array]] | None = None

    def __call__(self, vector: Array) -> Sequence[Array] | None:
        if self._recording is None:
            with np.errstate(all="ignore"):
                found = self._function(vector)
                due = self._recordable and self._ready()
                if due and found and all(np.isfinite(array).all() for array in found):
                    self._record(vector)
            return found
        memory, argument, steps, results = self._recording
        with self._lock:
            memory[FAILED] = 0.0
            argument[...] = vector
            for step in steps:
                if step():
                    break
            else:
                if not memory[FAILED]:
                    return [result.copy() if result.ndim else result[()] for result in results]
        with np.errstate(all="ignore"):
            return self._function(vector)

    def _record(self, vector: Array) -> None:
        tape = Tape(compiling.select(f"{__package__}.compiled", interpret, np.inf))
        addresses, argument = tape.reserve(vector.shape)
        argument[...], traced = vector, Traced(tape, addresses)
        try:
            results = list(map(traced.view_of, self._function(cast(Array, traced)) or ()))
        except DeclinedError:
            return
        except Exception:  # The function has just worked on numbers, so this comes of tracing.
            self._recordable = False
            return
        if results:
            self._recording = tape.memory, argument, tape.steps(), results
