"""What the Riccati equations share: inputs and their weights, the gain, and the dual filter."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Self

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.common.matrices import dense
from opinf_dask.errors import InputError, SolverError
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.classical import ClassicalEquation
from opinf_dask.problems.closed_loop import close_loop
from opinf_dask.problems.composed import added, multiplied
from opinf_dask.problems.feedback import check_weight, read_inputs, read_weight
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.reading import (
    Declared,
    Names,
    SolverChoice,
    read,
)
from opinf_dask.problems.solution import definiteness
from opinf_dask.problems.stacks import Stacks
from opinf_dask.problems.systems import System
from opinf_dask.problems.transforms import CROSS, INPUT, QUADRATIC, WEIGHT, Transform
from opinf_dask.solvers.result import Solved
from opinf_dask.solvers.stacks import divide
from opinf_dask.solvers.sylvester import Pair, SylvesterSum


class Regulator(ClassicalEquation):
    """A linear equation less NᵀH⁻¹N, where the feedback is K = H⁻¹N."""

    #: The filter's equation, with places for Nᵀ, N and the constant term.
    _dual: ClassVar[str]
    transforms: ClassVar[Mapping[str, Transform]] = {
        **ClassicalEquation.transforms,
        "B": INPUT,
        "R": WEIGHT,
        "S": CROSS,
        "G": QUADRATIC,
    }
    quadratic = True

    @classmethod
    def kalman(
        cls,
        A: object = None,
        C: object = None,
        *,
        Q: object = None,
        R: object = None,
        G: object = None,
        S: object = None,
        E: object = None,
        horizon: object = None,
        X0: object = None,
        system: object = None,
        parameters: Declared = None,
        solver: SolverChoice = "auto",
        states: Names = None,
        inputs: Names = None,
        outputs: Names = None,
    ) -> Self:
        """The error covariance X of the steady Kalman filter, whose gain L is `outputs.Gain`.

        The model is Eẋ = Ax + Gw, or Ex⁺ = Ax + Gw in discrete time, with y = Cx + v. The filter
        adds L(y − Cx̂) to the right side, so in discrete time X and L are those of the one-step
        prediction. The problem holds the dual regulator, with Aᵀ, Eᵀ and B = Cᵀ, and passes that
        to a user's solver.

        Parameters
        ----------
        A, C, E, system, parameters, solver, states, inputs, outputs
            As in `Lyapunov`. C takes any form that A takes.
        Q, R
            The covariances of w and v, by default the identity. A number is a multiple of it.
        G
            The noise input. By default the identity, or the B of `system`. The system's inputs are
            then the noise, so with its feedthrough D the measurement is y = Cx + Dw + v.
        S
            The covariance of Gw with v, if they are correlated.
        horizon, X0
            The time for which the filter has run, and the covariance at its start.

        Examples
        --------
        >>> import opinf_dask as od
        >>> X = od.Riccati.kalman([[0]], C=[[1]], Q=4, R="r").solve(r=1)
        >>> od.outputs.Gain()(X).round(6)
        array([[2.]])
        """
        plant = System(system, parameters, cls.discrete)
        matrices = plant.dynamics(A, E)
        n, C = matrices["A"].shape[0], plant.require("C", C)
        C.require_shape(None, n, "to match A")
        matrices = {name: m.transposed() for name, m in (matrices | {"B": C}).items()}
        count = C.shape[0]
        matrices["R"] = read_weight(R, "R", count, f"since C has {count} rows", parameters)
        noise = "G" if G is not None else "G, by default the system's B,"
        D = plant.feedthrough() if G is None else None
        if (G := plant.take("B", G)) is None:
            matrices["Q"] = read_weight(Q, "Q", n, "like A, since G is not given", parameters)
        else:
            G = read(G, "G", parameters, vector="column")
            G.require_shape(n, None, "to match A")
            reason = f"since {noise} has {G.shape[1]} columns"
            matrices["M"] = G.transposed()
            matrices["W"] = read_weight(Q, "Q", G.shape[1], reason, parameters)
        matrices |= _read_cross(S, matrices["B"], "like Cᵀ", parameters)
        if D is not None:
            matrices |= _with_noise_feedthrough(matrices, D)
        matrices |= plant.horizon(horizon, X0, matrices)
        notes = plant.notes(states, inputs, outputs)
        return cls.holding(matrices, parameters, solver, role="kalman", translate=True, **notes)

    def _check(self) -> None:
        if "R" in self.matrices and not self.discrete:
            check_weight(self.matrices["R"], self.parameters)

    @property
    def _low_rank_width(self) -> int | None:
        outputs = self.source.width
        return None if outputs is None else max(self.matrices["B"].shape[1], outputs)

    def _label_sizes(self) -> dict[str, int]:
        return super()._label_sizes() | (self.gain_sizes or {})

    @property
    def gain_sizes(self) -> dict[str, int] | None:
        if "B" not in self.matrices:
            return None
        n, m = self.matrices["B"].shape
        return {"state": n, "output": m} if self.role == "kalman" else {"input": m, "state": n}

    @abstractmethod
    def _fraction(self, matrices: Stacks, X: Array) -> tuple[Array, Array]:
        """H and N."""

    def summands(self, matrices: Stacks, X: Array) -> list[Array]:
        if "B" not in matrices:
            return super().summands(matrices, X)
        H, N = self._fraction(matrices, X)
        return [*super().summands(matrices, X), -N.mT @ divide(H, N)]

    def derivative(self, matrices: Stacks, X: Array) -> SylvesterSum:
        """The Lyapunov operator of the closed loop (Kleinman, 1968; Hewer, 1971)."""
        A, E = self.pencil(matrices, X)
        discrete = Pair(0.5, A, A), Pair(-0.5, E, E)
        return SylvesterSum(discrete if self.discrete else (Pair(1.0, A, E),))

    def gain(self, matrices: Stacks, X: Array) -> Array:
        if "B" not in matrices:
            raise InputError("A problem that was given G has no gain. Give it B and R instead.")
        K = divide(*self._fraction(matrices, X))
        return K.mT if self.role == "kalman" else K

    def closed_loop(self, K: object) -> Problem:
        sizes = self.gain_sizes
        return super().closed_loop(K) if sizes is None else close_loop(self, K, sizes)

    def pencil(self, matrices: Stacks, X: Array | None = None) -> tuple[Array, Array | None]:
        assert X is not None
        K = divide(*self._fraction(matrices, X))
        return matrices["A"] - matrices["B"] @ K, matrices.get("E")

    def _check_foreign(self, matrices: Mapping[str, Matrix], solved: Solved) -> None:
        if solved.frame is None:
            whole = {name: dense(matrix) for name, matrix in matrices.items()}
            stabilizing = self.region.contains(*self.pencil(whole, solved.core))
        else:
            definite = self.source.squared and "G" not in self.matrices
            stabilizing = not definite or definiteness(solved.core) == 1
        if not stabilizing:
            raise SolverError(
                f"The solver {self.solver} returned a solution that is not stabilizing."
            )

    def _filter(self) -> str:
        """The filter's equation as the user posed it."""
        product = ("AXCᵀ", "CXAᵀ") if self.discrete else ("EXCᵀ", "CXEᵀ")
        if "S" in self.matrices:
            product = (f"({product[0]} + S)", f"({product[1]} + Sᵀ)")
        return self._written(self._dual.format(*product, "GQGᵀ" if "W" in self.matrices else "Q"))


def read_regulator(
    plant: System, A: object, B: object, E: object, M: object, Q: object, R: object, S: object
) -> dict[str, Affine]:
    """The matrices of a regulator with inputs."""
    matrices = plant.dynamics(A, E)
    n = matrices["A"].shape[0]
    matrices |= plant.source(M, Q, n, controlled=True)
    B, R = read_inputs(plant.require("B", B, vector="column"), R, n, plant.parameters)
    return matrices | {"B": B, "R": R} | _read_cross(S, B, "like B", plant.parameters)


def _read_cross(S: object, B: Affine, reason: str, parameters: Declared) -> dict[str, Affine]:
    if S is None:
        return {}
    cross = read(S, "S", parameters, vector="column")
    cross.require_shape(*B.shape, reason)
    return {"S": cross}


def _with_noise_feedthrough(matrices: Mapping[str, Affine], D: Affine) -> dict[str, Affine]:
    """A filter's R + DQDᵀ and S = GQDᵀ, which describe the whole measurement noise Dw + v."""
    if "S" in matrices:
        raise InputError(
            "The system's noise w reaches its outputs through D, and S does not tell how Dw is "
            "correlated with v. Give G=system.B, and count Dw as part of v in R and S."
        )
    QDt = multiplied("Q Dᵀ", matrices["W"], D.transposed())
    return {
        "R": added("R", matrices["R"], multiplied("D Q Dᵀ", D, QDt)).symmetrized(),
        "S": multiplied("S", matrices["M"].transposed(), QDt),
    }
