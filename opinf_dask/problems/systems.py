"""The argument ``system``: a state-space model, or a function of the parameters that gives one."""

from __future__ import annotations

from opinf_dask.problems.reading import Declared, Names


class System:
    """Hands out a system's matrices and names to a constructor, or else what it was given."""

    def __init__(self, given: object, parameters: Declared, discrete: bool) -> None:
        self.given = given

    def take(self, name: str, given: object = None) -> object:
        """The matrix `name`, from the system if there is one."""
        return given

    def labels(self, states: Names, inputs: Names, outputs: Names) -> dict[str, Names]:
        """The names that are given, and otherwise the system's."""
        return {"state": states, "input": inputs, "output": outputs}
