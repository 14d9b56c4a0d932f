"""The flow of a Lyapunov or Riccati equation over some time, and its doubling.

Every such flow is a linear fractional map X ↦ H + FᵀX(I + GX)⁻¹F, with G = 0 for a Lyapunov
equation. Two of them compose by the step of the doubling algorithm (Anderson, Second-order
convergent algorithms for the steady-state Riccati equation, Int. J. Control, 1978). So a horizon of
2ᵏ short steps takes k compositions, and no growing exponential is formed unless X itself grows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array, Indices, Mask
from opinf_dask.solvers import stacks
from opinf_dask.solvers.stacks import diagonals, flat, symmetric

# Doubling a flow whose F has grown to g loses about g² roundings, so this costs three digits.
_GROWTH = 30.0
# A centre far above the later X costs digits, so this even number of steps comes before a move.
_SETTLING = 32


@dataclass(frozen=True)
class Flow:
    """X ↦ H + FᵀX(I + GX)⁻¹F at each point. G is None for a linear equation.

    `drift` is the diagonal of F − I. Over a short step a slow state has Fᵢᵢ = 1 to rounding, and
    only this keeps its rate.
    """

    F: Array
    drift: Array
    H: Array
    G: Array | None = None

    def __getitem__(self, points: Indices | Mask | slice) -> Flow:
        G = None if self.G is None else self.G[points]
        return Flow(self.F[points], self.drift[points], self.H[points], G)

    def __setitem__(self, points: Indices, part: Flow) -> None:
        self.F[points], self.drift[points], self.H[points] = part.F, part.drift, part.H
        if self.G is not None:
            self.G[points] = part.G

    def __call__(self, X: Array) -> Array:
        if self.G is not None:
            X = X @ stacks.inverse(self.G @ X + np.eye(X.shape[-1]))
        return self.H + symmetric(self.F.mT @ (X @ self.F))

    def about(self, X: Array) -> Flow:
        """The flow Y ↦ self(X + Y), whose F is that of the loop that X closes."""
        if self.G is None:
            return Flow(self.F, self.drift, self(X))
        GX = self.G @ X
        W = stacks.inverse(GX + np.eye(X.shape[-1]))
        F, drift = _product(W, -np.einsum("pij,pji->pi", W, GX), self.F, self.drift)
        return Flow(F, drift, self.H + symmetric(self.F.mT @ (X @ F)), symmetric(W @ self.G))

    def doubled(self) -> Flow:
        """The flow over twice the time."""
        later = self.about(self.H)
        G = None if self.G is None else self.G + symmetric(self.F @ later.G @ self.F.mT)
        return Flow(*_product(self.F, self.drift, later.F, later.drift), later.H, G)

    def escapes(self, X: Array) -> Mask:
        """Where the solution from X has a pole within the flow's time, in continuous time.

        An eigenvalue of I + GX starts at 1, and passes through zero at the pole.
        """
        assert self.G is not None
        values = np.linalg.eigvals(np.nan_to_num(self.G @ X, posinf=0, neginf=0)) + 1
        # Rounding splits a double eigenvalue by about √ε, perhaps off the real axis.
        negative = (values.real <= 0) & (abs(values.imag) <= 1e-6 * abs(values))
        return np.asarray(negative.any(axis=1))


def _product(F: Array, f: Array, W: Array, w: Array) -> tuple[Array, Array]:
    """FW and its drift, from two matrices and theirs."""
    P, states = F @ W, np.arange(F.shape[-1])
    crossed = F * W.mT
    crossed[:, states, states] = f + w + f * w
    drift = crossed.sum(axis=-1)
    near = abs(drift) < 0.5
    drift = np.where(near, drift, diagonals(P) - 1)
    P[:, states, states] = np.where(near, 1 + drift, diagonals(P))
    return P, drift


def advance_linear(flow: Flow, X: Array, steps: Array) -> Array:
    """X after so many steps of a linear flow, taken by the binary digits of their number."""
    X, points = X.copy(), np.arange(len(X))
    while len(points):
        if (odd := steps % 2 == 1).any():
            X[points[odd]] = flow[odd](X[points[odd]])
        if not (going := (steps := steps // 2) > 0).all():
            flow, points, steps = flow[going], points[going], steps[going]
        flow = flow.doubled()
    return X


def advance_shared(flow: Flow, X: Array, steps: Array) -> Array:
    """As `advance_linear`, for the flow of one point, which all share. It is doubled only once."""
    X = X.copy()
    while True:
        odd, steps = steps % 2 == 1, steps // 2
        X[odd] = flow(X[odd])
        if not (steps > 0).any():
            return X
        flow = flow.doubled()


def advance_quadratic(flow: Flow, centre: Array, Y: Array, steps: Array, indefinite: Mask) -> Array:
    """X = `centre` + Y after so many steps of a flow of Y. NaN where it escapes.

    A flow holds the solution from Y = 0, which may grow or escape where that from Y does not. There
    the flow is centred on the current X before it is doubled. Only points that are `indefinite`
    can escape.
    """
    centre, Y, points = centre.copy(), Y.copy(), np.arange(len(Y))

    def escapes(at: Indices, start: Array) -> Mask:
        found = indefinite[points[at]].copy()
        if found.any():
            found[found] = flow[at[found]].escapes(start[found])
        return found

    while len(points):
        everywhere = np.arange(len(points))
        grown = flat(abs(flow.F * flow.F.mT)).max(axis=1) > _GROWTH**2
        moved = (grown | escapes(everywhere, flow.H)) & (steps > 0)
        digits = np.where(moved, np.minimum(steps, _SETTLING - steps % 2), steps % 2)
        for count in range(1, int(digits.max()) + 1):
            if len(at := np.flatnonzero(digits >= count)):
                start = Y[points[at]]
                Y[points[at]] = np.where(escapes(at, start)[:, None, None], np.nan, flow[at](start))
        steps = (steps - digits) / 2
        if len(at := np.flatnonzero(moved & (steps > 0))):
            start = Y[points[at]]
            flow[at] = flow[at].about(start)
            flow.H[at] -= start
            centre[points[at]] += start
            Y[points[at]] = np.where(escapes(at, flow.H[at])[:, None, None], np.nan, 0.0)
        if not (going := (steps > 0) & stacks.finite(Y[points])).all():
            flow, points, steps = flow[going], points[going], steps[going]
        flow = flow.doubled()
    return centre + Y
