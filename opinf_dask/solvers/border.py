"""Modes on the stability border that the constant term of a Gramian's equation does not excite.

Let the columns of V span the border modes of (A, E), so that AV = EVΛ. The Gramian, which is the
least semidefinite solution of AᵀXE + EᵀXA + Q = 0, exists if QV = 0 and all other modes are stable.
Then XEV = 0, so X also solves the equation with A − σEVV⁺ in place of A, for any V⁺V = I. That
moves the border modes left by σ and no others, as in Wielandt's deflation (Saad, Numerical Methods
for Large Eigenvalue Problems, 2011, section 4.2), and leaves an ordinary stable equation. In
discrete time, A − AVV⁺ moves them to zero.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from opinf_dask.common.arrays import EPS, Array, Mask
from opinf_dask.errors import UnstableError
from opinf_dask.solvers.balancing import equilibration, scalings
from opinf_dask.solvers.dense.pencil import margins
from opinf_dask.solvers.null_space import null_space, rank_tolerance

# An excitation above this share is never put down to rounding. The dense solvers have this limit.
_WORST_ANGLE = 1e-5


@dataclass(frozen=True)
class BorderModes:
    """V = diag(scales) · vectors, where `vectors` are orthonormal and have the error `angle`."""

    vectors: Array
    scales: Array
    angle: float
    discrete: bool

    @classmethod
    def of(
        cls, A: Array, E: Array | None, discrete: bool, uncertainty: float = 0.0
    ) -> "BorderModes | None":
        """All modes on the border, if there are any. `uncertainty` adds to their error.

        In poor units, a matrix that is far from normal seems to have further such modes. So the
        scaling that shows the fewest is right.
        """
        mass, found = _mass(A, E), []
        for rows, scales in scalings(np.abs(A) + typical_rate(A, mass) * np.abs(mass)):
            F, G = (rows[:, None] * matrix * scales for matrix in (A, mass))
            if not (modes := cls._in_units(F, G, scales, discrete, uncertainty)).vectors.size:
                return None
            found.append(modes)
        return min(found, key=lambda modes: modes.vectors.size)

    @classmethod
    def _in_units(
        cls, A: Array, mass: Array, scales: Array, discrete: bool, uncertainty: float
    ) -> "BorderModes":
        found = [_root_vectors(A, mass, pole) for pole in ([1, -1] if discrete else [0])]
        V = np.linalg.qr(np.hstack([vectors for vectors, _ in found])).Q
        found.append(_oscillations(_moved(A, mass, V @ V.T, discrete), mass, discrete))
        V = np.linalg.qr(np.hstack([vectors for vectors, _ in found])).Q
        angle = uncertainty + sum(angle for vectors, angle in found if vectors.size)
        return cls(V, scales, min(angle, _WORST_ANGLE), discrete)

    @property
    def projector(self) -> Array:
        """VV⁺."""
        return self.scales[:, None] * self.vectors @ (self.vectors.T / self.scales)

    def unseen_by(self, weight: Array) -> Mask:
        """Whether each row of `weight`, which is Q or a factor of it, vanishes on the modes."""
        weight = weight * self.scales
        seen, size = (np.linalg.norm(rows, axis=-1) for rows in (weight @ self.vectors, weight))
        return np.all(seen <= self.angle * size, axis=-1)

    def belong_to(self, A: Array, E: Array | None) -> Mask:
        """Whether these are border modes of each pencil in a stack, too."""
        rates, remainder = self._fit(A, E)
        margin = margins(np.linalg.eigvals(rates), self.discrete)
        rate = typical_rate(A, _mass(A, E))[..., 0]
        # Rounding splits a Jordan block by the root of its size, but leaves the mean eigenvalue.
        near = np.all(np.abs(margin) <= np.sqrt(self.angle) * rate, axis=-1)
        near &= np.abs(margin.mean(axis=-1)) <= self.angle * rate[..., 0]
        return near & np.all(np.abs(remainder) <= self.angle * self._reach(A, E), axis=(-2, -1))

    def _reach(self, A: Array, E: Array | None) -> Array:
        """The size of each equation, as a column."""
        mass = _mass(A, E)
        return (np.abs(A) + typical_rate(A, mass) * np.abs(mass)) @ self.scales[:, None]

    def _fit(self, A: Array, E: Array | None) -> tuple[Array, Array]:
        """Λ by least squares, and AV − EVΛ."""
        V, reach = self.scales[:, None] * self.vectors, self._reach(A, E)
        AV, EV = A @ V, _mass(A, E) @ V
        Q, R = np.linalg.qr(EV / reach)
        rates = np.linalg.solve(R, Q.mT @ (AV / reach))
        return rates, AV - EV @ rates

    def uncertainty(self, A: Array, E: Array | None, Q: Array) -> tuple[Array, Array]:
        """Entrywise bounds on the changes of A and Q that would make the deflation exact."""
        inverse = np.abs(self.vectors.T / self.scales)
        seen = np.abs(Q @ (self.scales[:, None] * self.vectors)) @ inverse
        added = EPS * np.abs(self.moved(A, E) - A)
        return np.abs(self._fit(A, E)[1]) @ inverse + added, seen + seen.mT

    def deflated(self, A: Array, E: Array | None, weight: Array) -> Array:
        """`moved` for one equation. Raises UnstableError if its `weight` excites the modes."""
        if not self.unseen_by(weight):
            raise excited(self.discrete)
        return self.moved(A, E)

    def moved(self, A: Array, E: Array | None) -> Array:
        """The A, or the stack of them, in which these modes are stable."""
        return _moved(A, _mass(A, E), self.projector, self.discrete)


def _mass(A: Array, E: Array | None) -> Array:
    return np.eye(A.shape[-1]) if E is None else E


def _moved(A: Array, E: Array, projector: Array, discrete: bool) -> Array:
    return A - (A if discrete else typical_rate(A, E) * E) @ projector


def typical_rate(A: Array, E: Array | None) -> Array:
    """A typical rate of the pencil in any units, from its cycles of one and of two states."""
    E = _mass(A, E)
    mass = np.abs(np.diagonal(E, axis1=-2, axis2=-1))
    mass = np.where(mass > 0, mass, np.abs(E).max(axis=-1))
    F = np.abs(A) / mass[..., None]
    rates = np.sqrt(F * F.mT).max(axis=-1)
    logs = np.log(np.where(rates > 0, rates, 1)).sum(axis=-1)
    return np.exp(logs / np.maximum(np.count_nonzero(rates, axis=-1), 1))[..., None, None]


def _root_vectors(A: Array, E: Array, pole: int) -> tuple[Array, float]:
    """The eigenvectors for a real `pole` with their Jordan chains, and their error."""
    # What is left of entries that cancel is noise, which equilibration would magnify.
    A = np.where(np.abs(A - pole * E) > 4 * EPS * np.abs(A), A - pole * E, 0)
    n, V, angle = len(A), np.zeros((len(A), 0)), 0.0
    with suppress(np.linalg.LinAlgError):
        # The condition number in the best of all units (Bauer, Numerische Mathematik 5, 1963).
        reach = np.abs(np.linalg.inv(A)) @ (np.abs(A) + typical_rate(A, E) * np.abs(E))
        if np.abs(np.linalg.eigvals(reach)).max() < _WORST_ANGLE**-2:
            return V, angle
    while True:
        # So are the entries of V below its error. A chain goes on by a v with Av in E span(V).
        both = np.hstack([A, E @ np.where(np.abs(V) > angle, V, 0)])
        found = null_space(both, equilibration(both), min(angle, _WORST_ANGLE**2))
        if min(found.vectors.shape[1], n) <= V.shape[1]:
            return V, angle
        V = np.linalg.qr((found.scales[:, None] * found.vectors)[:n]).Q
        angle += found.angle


def _oscillations(A: Array, E: Array, discrete: bool) -> tuple[Array, float]:
    """A real basis of the complex modes that lie on the border to rounding, and its error."""
    F, scales = scipy.linalg.matrix_balance(np.linalg.solve(E, A), permute=False)
    values, vectors = np.linalg.eig(F)
    rounding = rank_tolerance(len(F)) * np.linalg.norm(F, 1)
    on = np.abs(margins(values, discrete)) <= rounding
    chosen = on & (values.imag > rounding)
    gap = np.abs(values[chosen, None] - values[~on]).min(initial=np.linalg.norm(F, 1))
    V = scales @ vectors[:, chosen]
    return np.hstack([V.real, V.imag]), rounding / gap if V.size else 0.0


def excited(discrete: bool) -> UnstableError:
    """The error for a border mode that the constant term excites."""
    place = "on the unit circle" if discrete else "on the imaginary axis"
    return UnstableError(
        f"The system is not stable, so it has no Gramian: A (with E, if given) has an eigenvalue "
        f"{place}, as a rigid-body or consensus mode does, and the inputs reach that mode (or, for "
        "observability, the outputs see it). Damp or ground it, or pose the other Gramian."
    )
