"""Reduction of a pencil (A, E) to a form in which Lyapunov equations are quick to solve."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from opinf_dask.common.arrays import EPS, Array, Indices
from opinf_dask.errors import Cause, SolverError
from opinf_dask.solvers.dense import triangular
from opinf_dask.solvers.dense.kernels import LU, add_to_diagonal, congruence, norm, real_schur
from opinf_dask.solvers.dense.refinement import Unreliable
from opinf_dask.solvers.stacks import symmetric

#: Rates that span more than this leave the slowest less than half of its digits in a Schur form.
STIFF = 1e8


@dataclass(frozen=True)
class Form:
    """A pencil reduced to leftᵀ A right = T and leftᵀ E right = I.

    T is in real Schur form or, stored as a vector, diagonal.
    """

    T: Array
    left: Array
    right: Array
    eigenvalues: Array

    @property
    def method(self) -> str:
        return "eigendecomposition" if self.T.ndim == 1 else "bartels-stewart"

    @cached_property
    def size(self) -> float:
        return norm(self.T)

    def lyapunov(
        self, C: Array, shift: float = 0.0, *, discrete: bool = False, graded: bool = False
    ) -> Array:
        """The X with AᵀXE + EᵀXA + shift·EᵀXE = C or, without a shift, AᵀXA − EᵀXE = C.

        The `graded` solve is slower, and serves for eigenvalues far below the entries of T.
        """
        T, Y = self.T, congruence(C, self.right)
        if T.ndim == 1:
            Y /= np.multiply.outer(T, T) - 1 if discrete else np.add.outer(T, T + shift)
        elif graded:
            Y = triangular.graded(add_to_diagonal(T.copy(), shift / 2), Y, discrete)
        else:
            triangular.lyapunov(add_to_diagonal(T.copy(), shift / 2) if shift else T, Y, discrete)
        return congruence(Y, self.left.T)

    def is_mirrored(self, discrete: bool) -> bool:
        """Whether λᵢ + λⱼ = 0, or λᵢλⱼ = 1, for eigenvalues large enough to be accurate."""
        values = self.eigenvalues[np.abs(self.eigenvalues) >= 1e-3 * self.size]
        if discrete:
            return any(np.abs(values * z - 1).min() <= 4 * EPS for z in values)
        return any(np.abs(values + z).min() <= 4 * EPS * abs(z) for z in values)

    def margin(self, discrete: bool) -> float:
        """How far the least stable eigenvalue lies on the stable side of the boundary."""
        return float(margins(self.eigenvalues, discrete).min())

    def gap(self, discrete: bool, shift: float = 0.0) -> float:
        """The operator's least eigenvalue in modulus: min |λᵢ + λⱼ + shift|, or min |λᵢλⱼ − 1|."""
        values = self.eigenvalues
        return float(
            min(abs(values * z - 1 if discrete else values + (z + shift)).min() for z in values)
        )


def margins(eigenvalues: Array, discrete: bool) -> Array:
    """−Re λ, or 1 − |λ| in discrete time."""
    return 1 - np.abs(eigenvalues) if discrete else -eigenvalues.real


def factor_mass(E: Array | None) -> LU | None:
    """Factor the mass matrix, if there is one, and refuse a singular one."""
    if E is None:
        return None
    mass = LU.of(E)
    if not mass.rcond > 4 * EPS:
        raise SolverError(
            "The mass matrix E is singular to working precision (reciprocal condition number "
            f"{mass.rcond:.1e} after scaling). Eliminate the algebraic constraints from the model, "
            "so that E is invertible.",
            Cause.SINGULAR_MASS,
        )
    return mass


def with_mass(Y: Array, mass: LU | None) -> Array:
    """The X with EᵀXE = Y, which must be finite."""
    if mass is not None:
        Y = symmetric(mass.solve(mass.solve(Y, transposed=True).T, transposed=True))
    if not np.isfinite(Y).all():
        raise Unreliable("the solution overflows")
    return Y


def forms(A: Array, E: Array | None = None, mass: LU | None = None) -> Iterator[Form]:
    """Reductions of (A, E), the most promising first. `mass` is `factor_mass(E)`."""
    if _is_symmetric(A) and (E is None or _is_symmetric(E)):
        try:
            values, vectors = scipy.linalg.eigh(
                A, E, driver="evd" if E is None else "gvd", check_finite=False
            )
        except np.linalg.LinAlgError:
            pass  # E is not positive definite, which the Schur form does not need.
        else:
            yield Form(values, vectors, vectors, values)
            del vectors
    F = A if mass is None else mass.solve(A)
    if not np.isfinite(F).all():
        raise Unreliable("E⁻¹A overflows")
    # The QR algorithm keeps the slow modes of a stiff model only if its fast states come first.
    rates = np.abs(F.diagonal())
    stiff = rates.max() > STIFF * rates.min(initial=np.inf, where=rates > 0)
    order = np.argsort(-rates) if stiff else None
    yield _schur_form(F, mass, order)
    if order is not None:
        # Graded by columns, a matrix keeps its slow modes' vectors only when taken by rows.
        yield _schur_form(F, mass, order, transposed=True)
    if order is not None and E is not None and E.diagonal().all():
        yield _two_sided_form(A, E)


def _two_sided_form(A: Array, E: Array) -> Form:
    """The form from L⁻¹AU⁻¹, where E = LU with the slow states first.

    In E⁻¹A, the row of a fast state drowns those of slow ones that share its mass. Here each state
    is mixed with slower ones only.
    """
    scales = np.abs(E.diagonal()) ** -0.5
    order = np.argsort(np.abs(A.diagonal()) * scales**2)
    basis = np.diag(scales)[:, order]
    P, L, U = scipy.linalg.lu(basis.T @ E @ basis, check_finite=False)
    left = scipy.linalg.solve_triangular(L, (basis @ P).T, lower=True, check_finite=False).T
    right = scipy.linalg.solve_triangular(U, basis.T, trans="T", check_finite=False).T
    if not np.isfinite(F := left.T @ A @ right).all():
        raise Unreliable("E⁻¹A overflows")
    form = _schur_form(F, None, np.arange(len(A))[::-1])
    return replace(form, left=left @ form.left, right=right @ form.right)


def _is_symmetric(A: Array) -> bool:
    """Whether A is symmetric to the rounding of assembly and scaling, which refinement mends."""
    rounding = 1e-13 * norm(A)
    return norm(A[0] - A[:, 0]) <= rounding and norm(A - A.T) <= rounding


def _schur_form(F: Array, mass: LU | None, order: Indices | None, transposed: bool = False) -> Form:
    """The form of (A, E) from F = E⁻¹A, with the states taken in this `order`."""
    F = F.T if transposed else F
    try:
        T, U = real_schur(F if order is None else F[np.ix_(order, order)])
    except np.linalg.LinAlgError as error:
        raise Unreliable("the QR algorithm does not converge") from error
    if transposed:
        T, U = np.asfortranarray(T.T[::-1, ::-1]), np.asfortranarray(U[:, ::-1])
    if order is not None:
        U = U[np.argsort(order)]
    left = U if mass is None else mass.solve(U, transposed=True)
    # LAPACK gives a complex pair a ± i√|bc| the block [[a, b], [c, a]].
    imaginary = np.sqrt(abs(T.diagonal(-1))) * np.sqrt(abs(T.diagonal(1)))
    eigenvalues = T.diagonal() + 1j * (np.append(imaginary, 0) - np.append(0, imaginary))
    return Form(T, left, U, eigenvalues)
