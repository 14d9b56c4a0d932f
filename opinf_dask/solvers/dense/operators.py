"""The Lyapunov operator of a pencil, continuous or discrete, and inverses that can be trusted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn

import numpy as np
from scipy.linalg import lapack

from opinf_dask.common.arrays import Array
from opinf_dask.solvers.dense.elimination import eliminated, is_small
from opinf_dask.solvers.dense.kernels import (
    EPS,
    LU,
    add_to_diagonal,
    congruence,
    lyapunov_operator,
    norm,
)
from opinf_dask.solvers.dense.pencil import Form, forms
from opinf_dask.solvers.dense.refinement import (
    Attempt,
    Operator,
    Unreliable,
    require_regular,
    solve_refined,
    solve_stiff,
)

#: Below this relative gap, the operator's smallest eigenvalue may be a zero blurred by rounding.
SUSPICIOUS_GAP = 1e-11
#: An eigenvalue this far out, beside the pencil's norm, is unstable whatever rounding did to it.
PLAINLY_UNSTABLE = 1e-6


class NotStable(Unreliable):
    """A pencil that has to be stable is not, or only by less than rounding can blur."""


@dataclass(frozen=True)
class Inverse:
    """An approximate inverse of the operator, good enough for iterative refinement."""

    solve: Operator
    method: str
    #: The reduction of the pencil, from which it may or may not have come.
    form: Form
    #: Whether the operator is so far from singular that this inverts it to several digits.
    sharp: bool = False


@dataclass(frozen=True)
class LyapunovOperator:
    """X ↦ AᵀXE + EᵀXA, or AᵀXA − EᵀXE in discrete time, with the factors `mass` of E."""

    A: Array
    E: Array | None
    mass: LU | None
    discrete: bool

    def __call__(self, X: Array) -> Array:
        if self.discrete:
            return congruence(X, self.A) - congruence(X, self.E)
        return lyapunov_operator(self.A, X, self.E)

    def solve(self, inverse: Inverse, Q: Array) -> Attempt:
        """The X that this operator maps to −Q."""
        if not inverse.sharp:
            return solve_stiff(self, inverse.solve, self._bound, Q, inverse.method)
        a, e = norm(self.A), 1.0 if self.E is None else norm(self.E)
        size = a * a + e * e if self.discrete else 2 * a * e
        return solve_refined(self, inverse.solve, size, Q, inverse.method)

    def inverses(self, stable: bool) -> Iterator[Callable[[], Inverse]]:
        """Ways to an inverse, the most promising first. Each raises `Unreliable` if it fails.

        With `stable`, each also vouches for the stability of the pencil.
        """
        for form in forms(self.A, self.E, self.mass):
            unstable = stable and form.margin(self.discrete) < -PLAINLY_UNSTABLE * form.size
            if unstable or self._is_sharp(form):
                yield partial(self._from_form, form, stable)
            elif form.is_mirrored(self.discrete):
                pair = "have the product 1" if self.discrete else "sum to zero"
                yield partial(self._refuse, form, stable, f"two eigenvalues {pair}")
                return
            elif is_small(self.A.shape):
                yield partial(self._by_elimination, form, stable)
                return
            else:
                yield partial(self._from_stiff_form, form, stable)
            if unstable:
                return

    def probe(self, inverse: Inverse) -> None:
        """Raise `Unreliable` unless `inverse` solves a generic equation."""
        require_regular(partial(self.solve, inverse), self.A.shape)

    def _bound(self, X: Array) -> Array:
        A, E = np.abs(self.A), None if self.E is None else np.abs(self.E)
        return congruence(X, A) + congruence(X, E) if self.discrete else lyapunov_operator(A, X, E)

    def _is_sharp(self, form: Form) -> bool:
        least = SUSPICIOUS_GAP * (max(1.0, form.size * form.size) if self.discrete else form.size)
        if form.margin(self.discrete) > least:
            return True
        return (form.stein_gap() if self.discrete else form.lyapunov_gap()) > least

    def _refuse(self, form: Form, stable: bool, reason: str) -> NoReturn:
        near = form.margin(self.discrete) < PLAINLY_UNSTABLE * (1.0 if self.discrete else form.size)
        raise (NotStable if stable and near else Unreliable)(reason) from None

    def _from_form(self, form: Form, stable: bool) -> Inverse:
        if stable and not form.margin(self.discrete) > 0:
            raise NotStable("an eigenvalue is not stable")
        return Inverse(form.stein if self.discrete else form.lyapunov, form.method, form, True)

    def _from_stiff_form(self, form: Form, stable: bool) -> Inverse:
        solve = partial(form.graded, discrete=self.discrete)
        inverse = replace(self._from_form(form, stable), solve=solve, sharp=False)
        try:
            self.probe(inverse)
        except Unreliable as reason:
            self._refuse(form, stable, str(reason))
        return inverse

    def _by_elimination(self, form: Form, stable: bool) -> Inverse:
        try:
            inverse = Inverse(eliminated(self, self.A.shape), "elimination", form)
            self.probe(inverse)
        except Unreliable as reason:
            self._refuse(form, stable, str(reason))
        if stable:
            # Lyapunov's theorem, for want of eigenvalues. Each state is driven at its own size, so
            # that a fast unstable one cannot hide behind a slow one.
            drive = self._bound(np.abs(self.solve(inverse, np.eye(len(self.A))).X))
            for Q in (np.eye(len(self.A)), np.diag(drive.diagonal() + 1)):
                X = self.solve(inverse, Q).X
                roots = np.sqrt(X.diagonal())
                scaled = add_to_diagonal(X / roots / roots[:, None], 1000 * EPS)
                if not np.all(roots > 0) or lapack.dpotrf(scaled)[1]:
                    raise NotStable("an eigenvalue is not stable")
        return inverse
