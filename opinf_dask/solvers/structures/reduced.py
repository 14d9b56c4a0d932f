"""The equation of a projected structure, solved in energy coordinates.

In the modes of the projected structure, with frequencies Ω, the state is [Ωq; q̇]. Its squared
length is twice the energy, and A = [[0, Ω], [−Ω, −D]] is dissipative and well scaled in any units
(Veselić, Damped Oscillations of Linear Systems, 2011).
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, lapack

from opinf_dask.common.arrays import EPS, Array, Indices, Mask
from opinf_dask.errors import Cause
from opinf_dask.solvers import batched, dense
from opinf_dask.solvers.border import BorderModes
from opinf_dask.solvers.dense.pencil import Form, forms
from opinf_dask.solvers.result import unstable
from opinf_dask.solvers.structures.basis import Basis, Projected

# An entry passes through a few roundings: its assembly, its coefficient, their sum, the projection.
_ROUNDINGS = 4.0


@dataclass(frozen=True)
class Weights:
    """The terms W diag(signs) Wᵀ − (EᵀXB + S)(BᵀXE + Sᵀ) of an equation. B has no columns in a
    Lyapunov equation. Each matrix is split in the halves of the state, as (2, size, columns)."""

    W: Array
    signs: Array
    B: Array
    S: Array


@dataclass(frozen=True)
class Reduced:
    """A projected equation, whose solution Y stands for X = L Y Lᵀ.

    For a covariance L = diag(Φ, Φ). For a cost L = [[DᵀΦ, MΦ], [Φ, 0]], and Y is then the
    covariance of [q; q̇] in the transposed structure. Either way, the range of L holds the solves
    with the pencil.
    """

    matrices: Projected
    weights: Weights
    covariance: bool

    @classmethod
    def of(cls, basis: Basis, weights: Weights) -> "Reduced":
        """The Galerkin projection on a basis."""
        structure, Phi, matrices = basis.structure, basis.columns, basis.projected
        W, B, S = (Phi.T @ halves for halves in (weights.W, weights.B, weights.S))
        if structure.covariance:
            W[0], S[0] = (Phi.T @ (structure.M @ halves[0]) for halves in (weights.W, weights.S))
        else:
            B[0] = Phi.T @ (structure.M @ weights.B[0])
            B[1] += Phi.T @ (structure.D @ weights.B[0]) - matrices.D @ B[0]
        return cls(matrices, Weights(W, weights.signs, B, S), structure.covariance)

    def part(self, kept: Indices) -> "Reduced":
        """The equation for some of the columns."""
        W, B, S = (M[:, kept] for M in (self.weights.W, self.weights.B, self.weights.S))
        weights = replace(self.weights, W=W, B=B, S=S)
        return Reduced(self.matrices.part(kept), weights, self.covariance)

    def solve(self, errors: bool = False) -> list[Array]:
        """Y, and if asked for, its first-order changes by rounding in K, D and the solve."""
        modes, weights = Modes.of(self.matrices), self.weights
        # The first half of a covariance is a displacement, and that of a cost is a momentum.
        unit = modes.frequencies ** (1.0 if self.covariance else -1.0)
        forward, back = (block_diag(modes.shapes * u, modes.shapes) for u in (unit, 1 / unit))
        W, S = (forward.T @ np.vstack(list(halves)) for halves in (weights.W, weights.S))
        B, Q = back.T @ np.vstack(list(weights.B)), (W * weights.signs) @ W.T
        A = self._dynamics(modes.frequencies, modes.squares / modes.frequencies, modes.D)
        if B.shape[1]:
            Y = _stabilizing(
                {"A": A, "Q": Q, "B": B, "R": np.eye(B.shape[1])} | ({"S": S} if S.any() else {})
            )
            gain = (Y @ B + S).T
            loop, Q = next(forms(A - B @ gain)) if errors else None, Q - gain.T @ gain
        else:
            A, loop = self._stable(A, W, modes)
            Y = loop.lyapunov(-Q)
        found = [Y]
        if errors:
            assert loop is not None
            zero = np.zeros(len(modes.D))
            stiffer = modes.K_rounding * ~modes.rigid / modes.frequencies
            more_damped = np.diag(modes.D_rounding * ~modes.free)
            changes = (
                self._dynamics(zero, stiffer, 0 * modes.D),
                self._dynamics(zero, zero, more_damped),
            )
            halves = [*(Y @ change for change in changes), Y @ A + Q / 2]
            found += [loop.lyapunov(-half - half.T) for half in halves]
            # The last is Newton's correction. Once applied, it overstates the error that is left.
            found[0] = Y + found[-1]
        if not self.covariance:
            momenta, q = np.vsplit(back, 2)
            back = np.vstack([q, momenta - self.matrices.D.T @ q])
        return [back @ matrix @ back.T for matrix in found]

    def _dynamics(self, up: Array, down: Array, D: Array) -> Array:
        """[[0, diag(up)], [−diag(down), −D]], as the equation holds it."""
        A = np.block([[0 * D, np.diag(up)], [-np.diag(down), -D]])
        return A.T if self.covariance else A

    def _stable(self, A: Array, W: Array, modes: "Modes") -> tuple[Array, Form]:
        """A with its border modes moved, which W must not excite, and its Schur form."""
        if modes.rigid.any():
            A = self._rigid_motions(modes).deflated(A, None, W.T)
        damping = (modes.D + modes.D.T)[np.ix_(~modes.free, ~modes.free)] / 2
        # Damping that is definite beyond its rounding reaches every other mode.
        doubtful = lapack.dpotrf(damping - np.diag(_ROUNDINGS * modes.D_rounding[~modes.free]))[1]
        if doubtful and (border := BorderModes.of(A, None, False, modes.angle)) is not None:
            A = border.deflated(A, None, W.T)
        form = next(forms(A))
        if not form.margin(discrete=False) > 0:
            raise unstable(discrete=False)
        return A, form

    def _rigid_motions(self, modes: "Modes") -> BorderModes:
        """The positions of the rigid-body modes and, where nothing resists them, their speeds."""
        eye, coupling = np.eye(len(modes.D)), modes.D.T if self.covariance else modes.D
        drifting = eye[:, modes.free & ~coupling.any(axis=0)]
        V = block_diag(eye[:, modes.rigid], drifting)
        if self.covariance:  # the left eigenvectors: the momenta, and the positions that they drive
            momenta = np.vstack([coupling / modes.frequencies[:, None], eye])[:, modes.rigid]
            V = np.hstack([momenta, np.vstack([drifting, 0 * drifting])])
        return BorderModes(np.linalg.qr(V).Q, np.ones(len(V)), modes.angle, False)


@dataclass(frozen=True)
class Modes:
    """Mode shapes in the basis, and the matrices in them. What rounding alone made is set to zero.

    Attributes
    ----------
    squares, frequencies
        The diagonal of K, and its roots. A rigid-body mode takes the lowest frequency of the rest.
    rigid, free
        Which modes have no stiffness, and which of those have no damping either.
    K_rounding, D_rounding
        How far rounding can have moved each diagonal entry.
    angle
        How far it can have turned the rigid-body modes.
    """

    shapes: Array
    squares: Array
    frequencies: Array
    D: Array
    rigid: Mask
    free: Mask
    K_rounding: Array
    D_rounding: Array
    angle: float

    @classmethod
    def of(cls, matrices: Projected) -> "Modes":
        """Those of a projected structure."""
        shapes, squares = _eigenvectors((matrices.K + matrices.K.T) / 2)

        def rounding(bound: Array, matrix: Array) -> Array:
            own = np.sum(np.abs(shapes) * (np.abs(matrix) @ np.abs(shapes)), axis=0)
            return np.sum(shapes * (bound @ shapes), axis=0) + EPS * own

        K_rounding = rounding(matrices.K_rounding, matrices.K)
        # A shape that is off by ε has a Rayleigh quotient that is off by ε² times the largest.
        rigid = (
            np.abs(squares) <= _ROUNDINGS * K_rounding + (len(squares) * EPS) ** 2 * squares.max()
        )
        if rigid.any():
            # These shapes separate the rigid-body modes that are damped from those that are not.
            D = shapes[:, rigid].T @ matrices.D @ shapes[:, rigid]
            shapes[:, rigid] = shapes[:, rigid] @ np.linalg.eigh(D + D.T)[1]
        D, D_rounding = shapes.T @ matrices.D @ shapes, rounding(matrices.D_rounding, matrices.D)
        lowest = np.abs(squares[~rigid]).min(initial=np.inf)
        angle = _ROUNDINGS * K_rounding[rigid].max(initial=0) / lowest + len(squares) * EPS
        free = rigid & (
            np.abs(D.diagonal()) <= _ROUNDINGS * D_rounding + angle**2 * np.abs(D).max()
        )
        # Only gyroscopic forces can act on a mode without damping.
        skew = (D - D.T) / 2
        skew[np.abs(skew) <= len(D) * EPS * np.abs(D).max() + angle * np.abs(skew).max()] = 0
        D = np.where(free | free[:, None], skew, D)
        frequencies = np.sqrt(np.where(rigid, lowest if lowest < np.inf else 1.0, np.abs(squares)))
        return cls(
            shapes,
            np.where(rigid, 0, squares),
            frequencies,
            D,
            rigid,
            free,
            K_rounding,
            D_rounding,
            angle,
        )


def _eigenvectors(K: Array) -> tuple[Array, Array]:
    """The eigenvectors and eigenvalues of K, with the small eigenvalues as accurate as its entries.

    One pass leaves errors of ε‖K‖. The next takes the lower part of the spectrum by itself.
    """
    squares, shapes = np.linalg.eigh(K)
    low = np.abs(squares) < np.sqrt(EPS) * np.abs(squares).max()
    if low.any():
        inner = shapes[:, low].T @ K @ shapes[:, low]
        turn, squares[low] = _eigenvectors((inner + inner.T) / 2)
        shapes[:, low] = shapes[:, low] @ turn
    return shapes, squares


def _stabilizing(matrices: dict[str, Array]) -> Array:
    with suppress(dense.Unreliable):
        return dense.Riccati(**matrices, discrete=False).solve().core
    batch = batched.solve(matrices, discrete=False, error=False)
    if batch.cause[0]:
        raise Cause(batch.cause[0]).error("The projected structure has no stabilizing solution.")
    return batch.X[0]


def lift(basis: Basis, Z: Array) -> Array:
    """L Z, for the L of `Reduced`."""
    structure, (first, second) = basis.structure, (basis.columns @ half for half in np.vsplit(Z, 2))
    if not structure.covariance:
        first, second = structure.D.T @ first + structure.M @ second, first
    return np.vstack([first, second])


def restrict(basis: Basis, U: Array) -> Array:
    """Lᵀ U."""
    structure, (first, second) = basis.structure, np.vsplit(U, 2)
    if not structure.covariance:
        first, second = structure.D @ first + second, structure.M @ first
    return np.vstack([basis.columns.T @ first, basis.columns.T @ second])
