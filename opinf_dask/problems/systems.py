"""The argument ``system``: a state-space model, or a function of the parameters that gives one."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import TypedDict

import numpy as np

from opinf_dask.common.matrices import nonzeros
from opinf_dask.errors import InputError
from opinf_dask.parameters.sampled.calls import wrong_time
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.composed import is_complex, multiplied
from opinf_dask.problems.feedback import read_weight
from opinf_dask.problems.reading import (
    Declared,
    Names,
    read,
    read_call,
    read_dynamics,
    read_result,
    read_source,
)
from opinf_dask.problems.second_order import SecondOrder

_AUTOMATIC_SYSTEM = re.compile(r"sys\[\d+\](\$\w+?)*[_.]")
_AUTOMATIC_SIGNAL = re.compile(r"[xuy]\[\d+\]")
_KINDS = {"state": "A", "input": "B", "output": "C"}


class Notes(TypedDict):
    """The names, and the system's B, C and D as far as nothing was given in their place."""

    labels: dict[str, Names]
    system: dict[str, Affine]


class System:
    """Hands a constructor the matrices and names that it was given, and otherwise the system's."""

    def __init__(self, given: object, parameters: Declared, discrete: bool) -> None:
        self.discrete = discrete
        self.parameters, self.model, self.replaced = parameters, given, set[str]()
        #: The system's own matrices.
        self.matrices: dict[str, Affine] = {}
        if given is None:
            return
        call = None
        if callable(given) and not hasattr(given, "A") and not hasattr(given, "dt"):
            call = read_call(given, "system", parameters)
            call = replace(call, discrete=discrete) if call.keywords else call
            self.model = call(call.first_row)
        if isinstance(self.model, SecondOrder):
            if discrete:
                raise InputError("SecondOrder is in continuous time. Use Lyapunov or Riccati.")
            self.matrices = self.model.first_order(parameters)
            return
        self._check(discrete)
        for name in "ABCDE":
            matrix = getattr(self.model, name, None)
            if matrix is None or 0 in getattr(matrix, "shape", ()):
                continue
            one_input = "B" in self.matrices and self.matrices["B"].shape[1] == 1
            vector = "column" if name == "B" or (name == "D" and one_input) else "row"
            if call is None or not call.keywords:
                self.matrices[name] = read(matrix, name, parameters, vector=vector)
            else:
                self.matrices[name] = read_result(call, name, name, vector, matrix)

    def _check(self, discrete: bool) -> None:
        if getattr(self.model, "A", None) is None:
            raise InputError(
                "system must be, or return, a state-space model with .A, .B and .C, but gives a "
                f"{type(self.model).__name__}. Convert it, as with control.ss(...)."
            )
        if fault := wrong_time(self.model, discrete):
            raise InputError(fault)

    def take(self, name: str, given: object = None) -> object:
        """The matrix that was given in place of the system's `name`, or the system's."""
        if given is None:
            return self.matrices.get(name)
        self.replaced.add(name)
        return given

    def require(self, name: str, given: object, vector: str = "row") -> Affine:
        """Read a matrix that one of the two must supply."""
        if (matrix := self.take(name, given)) is None:
            raise InputError(f"{name} is missing. Give it, or a system= that has it.")
        return read(matrix, name, self.parameters, vector=vector)

    def dynamics(self, A: object, E: object) -> dict[str, Affine]:
        """A, and E if there is one."""
        if self.matrices and A is not None:
            raise InputError("Give either A or system=, not both.")
        return read_dynamics(self.require("A", A), self.take("E", E), self.parameters)

    def feedthrough(self) -> Affine | None:
        """The system's D, unless it is zero or belongs to a C that was replaced."""
        if (D := self.matrices.get("D")) is None or "C" in self.replaced:
            return None
        return D if any(map(nonzeros, D.patterns)) else None

    def source(self, M: object, Q: object, n: int, controlled: bool = False) -> dict[str, Affine]:
        """The constant term, which is CᵀC unless it is given."""
        if M is None and Q is None:
            M = self.take("C")
            if controlled and self.feedthrough() is not None:
                raise InputError(
                    "The system has a feedthrough D, so the cost of its outputs is not xᵀCᵀCx. "
                    "Give Q = CᵀC and S = CᵀD, and add DᵀD to R."
                )
        return read_source(M, Q, n, self.parameters)

    def horizon(self, horizon: object, X0: object, held: Mapping[str, Affine]) -> dict[str, Affine]:
        """The horizon and the start, if there are any, for the A and E that the problem holds."""
        if horizon is None or (isinstance(horizon, float) and horizon == np.inf):
            if X0 is not None:
                raise InputError("X0 is the start of a finite horizon. Give horizon= as well.")
            return {}
        T = read(horizon, "horizon", self.parameters)
        if T.shape != (1, 1) or is_complex(T):
            raise InputError(
                "horizon must be one real number or expression. To sweep it, give it a name, as in "
                "horizon='T', and put T in the grid."
            )
        if isinstance(horizon, Real) and (horizon < 0 or (self.discrete and horizon % 1)):
            raise InputError(
                f"The horizon is {horizon}. It must not be negative, and in discrete time it is a "
                "whole number of steps."
            )
        if X0 is None:
            return {"horizon": T}
        start = read_weight(X0, "X0", held["A"].shape[0], "like A", self.parameters)
        if "E" in held:
            start = multiplied("X0", held["E"].transposed(), start, held["E"]).symmetrized()
        return {"horizon": T, "X0": start}

    def notes(self, states: Names, inputs: Names, outputs: Names) -> Notes:
        """What a problem keeps beside its equation. Call it after the matrices are taken."""
        lost = self.replaced | ({"D"} if self.replaced & {"B", "C"} else set())
        ports = {name: m for name, m in self.matrices.items() if name in set("BCD") - lost}
        labels = dict(zip(_KINDS, (states, inputs, outputs), strict=True))
        for kind, matrix in _KINDS.items():
            own = getattr(self.model, f"{kind}_labels", None) or ()
            if labels[kind] is None and matrix not in self.replaced:
                labels[kind] = _chosen_names(own)
        return {"labels": labels, "system": ports}


def _chosen_names(labels: Iterable[str]) -> list[str] | None:
    """The names without what python-control made up, or None if it made up all of them.

    It calls a signal x[0], and an interconnection puts its subsystem's name before that, by default
    a count such as sys[3]. That count differs between two calls that build the same system.
    """
    names = [_AUTOMATIC_SYSTEM.sub("", str(label)) for label in labels]
    if all(_AUTOMATIC_SIGNAL.fullmatch(name) for name in names):
        return None
    # Two unnamed subsystems may use one name, which their place then tells apart.
    return [name if names.count(name) == 1 else f"{name} ({i})" for i, name in enumerate(names)]
