"""The ADI iteration for F X Mᵀ + M X Fᵀ − M X BBᵀ X Mᵀ + R diag(signs) Rᵀ = 0.

A step with the shift p solves (F − KBᵀ + pM)V = R, adds V Y Vᵀ to X, and leaves an equation of the
same form with a new R of the same width. This is RADI (Benner, Bujanović, Kürschner and Saak,
Numerische Mathematik 138, 2018). Without B it is low-rank ADI (Li and White, SIMAX 24, 2002).
"""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from opinf_dask.common.arrays import EPS, Array
from opinf_dask.errors import SolverError
from opinf_dask.solvers.low_rank.factors import column_norms, eigenpairs
from opinf_dask.solvers.low_rank.pencil import Pencil, SingularShift
from opinf_dask.solvers.low_rank.shifts import Projector, plan

#: Beyond this rank, or this many steps, a dense solve is faster wherever it fits in memory.
MAX_RANK, MAX_STEPS = 2048, 1000
#: Steps before the rate of convergence is judged, steps between two choices of shifts, and the
#: latest iterates that such a choice uses. Empirical.
PATIENCE, CYCLE, WINDOW = 80, 10, 20


class Diverged(SolverError):
    """The residual grows, as it does along eigenvalues on the other side from the shifts."""


@dataclass
class Iterate:
    """X = Z diag(signs) Zᵀ with Z in blocks, and its feedback K = M X B + S."""

    K: Array
    blocks: list[Array] = field(default_factory=list)
    signs: Array = field(default_factory=lambda: np.zeros(0))
    #: A lower bound on ‖Z‖₂², from the longest column.
    size: float = 0.0
    #: Z is compressed once it has more columns than this. Empirical.
    _max_width: int = 512

    def add(self, Z: Array, signs: Array) -> None:
        self.blocks.append(Z)
        self.signs = np.append(self.signs, signs)
        self.size = max(self.size, float(column_norms(Z).max()) ** 2)
        if len(self.signs) > self._max_width:
            U, values = eigenpairs(self.blocks, self.signs, EPS**1.5)
            if np.count_nonzero(np.abs(values) > EPS * abs(values[0])) > MAX_RANK:
                raise SolverError(
                    f"The solution's numerical rank is above {MAX_RANK}, too high for the "
                    "low-rank solver. Use the dense solver, or a Q of lower rank."
                )
            U *= np.sqrt(np.abs(values))
            self.blocks, self.signs = [U], np.where(values < 0, -1.0, 1.0)
            self._max_width = max(self._max_width, min(2 * len(values), len(values) + 1024))


def likely_side(pencil: Pencil, R: Array) -> int:
    """The sign of the real parts of the eigenvalues that R excites most."""
    projector, K = Projector(pencil), np.zeros_like(pencil.B)
    modes = projector.modes(projector.krylov(R @ _mixture(R), K), R, K, None)
    return 1 if modes.values.real @ modes.residual > 0 else -1


def damp(pencil: Pencil, K: Array, R: Array, length: float, trail: deque[Array]) -> None:
    """Shrink R to `length` by steps with shifts on the left, under the fixed feedback K.

    The steps' directions are added to `trail`, even if they fail.
    """
    iterate(pencil, Iterate(K), R, np.ones(R.shape[1]), -1, length**2, np.inf, trail)


def iterate(
    pencil: Pencil,
    X: Iterate,
    R: Array,
    signs: Array,
    side: int,
    target: float,
    accuracy: float,
    trail: deque[Array] | None = None,
) -> None:
    """Add to X until ‖RᵀR‖ ≤ `target` and its estimated relative error is below `accuracy`.

    With a `trail`, the steps' directions go there instead, and X and its feedback stay as they are.
    """
    projector, mixture = Projector(pencil), _mixture(R)
    K, B = X.K, pencil.B if trail is None else pencil.B[:, :0]
    window = deque(projector.krylov(R @ mixture, K), maxlen=WINDOW)
    history = [float(np.linalg.norm(R.T @ R))]
    progress: list[tuple[int, float]] = []
    cost = 1 + pencil.factorization_cost / R.shape[1]
    while history[-1] > 0:
        directions = [*window, R @ mixture / projector.mass]
        modes = projector.modes(directions, R, K, signs if trail is None else None)
        error = modes.error / (accuracy * X.size) if X.size else 0 * modes.error
        if history[-1] <= target and error.sum() <= 1:
            return
        progress.append((len(history), history[-1] / target + error.sum()))
        if not modes.residual.any() or _too_slow(progress):
            raise SolverError(
                "The low-rank iteration stalled at a relative residual of "
                f"{history[-1] / history[0]:.1e} after {len(history) - 1} steps: the solution's "
                "singular values decay slowly, as with lightly damped modes, or the equation is "
                "singular. Use the dense solver."
            )
        # The Ritz values' shares are rough, so they are scaled to add up to the true residual.
        excess = modes.residual * (history[-1] / target / modes.residual.sum()) + error
        known = [shift for shift in pencil.shifts if shift.real * side > 0]
        steps = min(CYCLE, 2 + len(history))
        for shift in plan(modes.values, 4 * excess, known, side, cost, steps):
            try:
                V, Y = _step(pencil, shift, R, signs, K, B)
            except (SingularShift, np.linalg.LinAlgError) as cause:
                raise _diverged() from cause
            if trail is not None:
                trail.append(V)
            MV, width = pencil.M @ V, len(signs)
            R = R + MV @ (Y[:, :width] * signs)
            history.append(float(np.linalg.norm(R.T @ R)))
            if not history[-1] < 1e10 * max(min(history), target):
                raise _diverged()
            window.extend(part @ mixture for part in np.hsplit(V, V.shape[1] // width))
            if trail is None:
                K += MV @ (Y @ (V.T @ B))
                values, vectors = np.linalg.eigh(Y)
                X.add(V @ (vectors * np.sqrt(np.abs(values))), np.where(values < 0, -1.0, 1.0))


def _step(
    pencil: Pencil, shift: complex, R: Array, signs: Array, K: Array, B: Array
) -> tuple[Array, Array]:
    """The real increment V Y Vᵀ for a real shift, or for a complex one and its conjugate.

    With (F − KBᵀ)V + M V Λ = R C, the residual keeps its width exactly if P = Y⁻¹ solves
    ΛᵀP + PΛ + Cᵀ diag(signs) C + VᵀBBᵀV = 0.
    """
    V = pencil.solve(shift, R, K)
    if not np.isfinite(V).all():
        raise SingularShift
    if shift.imag:
        V, signs = np.hstack([V.real, V.imag]), np.append(signs, 0 * signs)
    b = V.T @ B
    constant = np.diag(signs) + b @ b.T
    if not shift.imag:
        return V, -2 * shift.real * np.linalg.inv(constant)
    # Λ = Re(shift) + Im(shift) J. The parts that commute and anticommute with J decouple.
    J = np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(R.shape[1]))
    even, odd = (constant - J @ constant @ J) / 2, (constant + J @ constant @ J) / 2
    P = even / shift.real + (shift.real * odd + shift.imag * J @ odd) / abs(shift) ** 2
    Y = -2 * np.linalg.inv(P)
    return V, (Y + Y.T) / 2


def _mixture(R: Array) -> Array:
    """Fixed weights that add the columns of R into one, from which the shifts are chosen."""
    return np.sqrt(np.arange(2.0, R.shape[1] + 2) / R.shape[1])[:, None]


def _too_slow(progress: list[tuple[int, float]]) -> bool:
    """Whether, at the recent rate, the steps will not suffice to bring the excess down to one."""
    steps = progress[-1][0]
    if steps < PATIENCE:
        return False
    best = min(excess for _, excess in progress)
    earlier = min(excess for step, excess in progress if step <= steps / 2)
    rate = np.log(earlier / best) / (steps / 2)
    # Convergence often speeds up once the slowest modes are damped, so twice the rate is assumed.
    return steps > MAX_STEPS or np.log(best) >= 2 * rate * (MAX_STEPS - steps)


def _diverged() -> Diverged:
    return Diverged(
        "The low-rank iteration diverged: (A, E) seems to have both stable and unstable "
        "eigenvalues, or the equation is singular. Use the dense solver."
    )
