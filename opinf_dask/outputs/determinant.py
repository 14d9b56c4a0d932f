"""The logarithm of the determinant of X."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import EPS, Array, nonzero
from opinf_dask.errors import warn
from opinf_dask.outputs.base import Output
from opinf_dask.outputs.evaluators import Evaluator, Finish, with_rounding
from opinf_dask.outputs.span import Decoder, Span, Subject
from opinf_dask.problems.solution import Solution


@dataclass(frozen=True, eq=False)
class Factors(Evaluator):
    """Numbers whose product is det X: the eigenvalues of D⁻¹XD⁻¹, and the entries of D² = |diag X|.

    That scaling makes their accuracy independent of the units of the states (Demmel and Veselić,
    SIAM Journal on Matrix Analysis and Applications, 1992).
    """

    decoder: Decoder

    @property
    def cost(self) -> int:
        return 8 * (self.decoder.encoding.length + self.decoder.encoding.shape[-1])

    def raw(self, x: Array, table: Array) -> Array:
        encoding = self.decoder.encoding
        raw = np.ones((len(x), *self.shape, 2, n := encoding.shape[-1]), like=x)
        if encoding.width < n:  # X is held in a frame of lower rank
            raw[..., 0, :] = 0
        else:
            X = self.decoder.isometric(np.nan_to_num(x))
            raw[..., 1, :] = nonzero(np.abs(X.diagonal(axis1=-2, axis2=-1)))
            raw[..., 0, :] = np.linalg.eigvalsh(_divided(X, raw[..., 1, :]))
        raw[np.isnan(x[:, 0])] = np.nan
        return raw

    def spread(self, x: Array, table: Array, raw: Array, dx: Array) -> Array:
        # By Weyl's inequality. Any D gives the same product, so D itself has no error.
        error = np.zeros(raw.shape)
        if self.decoder.encoding.width == raw.shape[-1]:
            scaled = _divided(self.decoder.isometric(dx), raw[..., 1, :])
            error[..., 0, :] = np.linalg.norm(scaled, axis=(-2, -1))[..., None]
        return error

    def gain(self, x: Array, table: Array, raw: Array) -> Array:
        encoding, gain = self.decoder.encoding, np.zeros(raw.shape)
        if encoding.width == raw.shape[-1]:
            gain[..., 1, :] = squares = np.diagonal(encoding.isometric(np.eye(encoding.width)))
            gain[..., 0, :] = (squares / raw[..., 1, :]).max(axis=-1, keepdims=True)
        return gain


def _divided(X: Array, sizes: Array) -> Array:
    roots = np.sqrt(sizes)
    return X / roots[..., None] / roots[..., None, :]


@dataclass(frozen=True)
class SumOfLogarithms(Finish):
    """An eigenvalue within `noise` of zero has no known sign, and counts as positive."""

    noise: float

    @np.errstate(divide="ignore")
    def values(self, raw: Array, table: Array) -> Array:
        negative = np.count_nonzero(raw[..., 0, :] < 0, axis=-1) % 2 == 1
        negative &= np.abs(raw[..., 0, :]).min(axis=-1) > self.noise
        return np.where(negative, np.nan, np.log(np.abs(raw)).sum(axis=(-2, -1)))

    @np.errstate(all="ignore")
    def errors(self, raw: Array, error: Array, table: Array) -> Array:
        sizes = np.abs(raw)
        terms = -np.log1p(-np.fmin(error / sizes, 1)) + 2 * EPS * np.abs(np.log(sizes))
        return terms.sum(axis=(-2, -1))

    def derivative(self, raw: Array, slope: Array, table: Array) -> Array:
        """Σ ∂f / f over the factors f."""
        return (slope / raw).sum(axis=(-2, -1))


@dataclass(frozen=True, eq=False)
class LogDet(Output):
    """log det X: the volume of a Gramian's ellipsoid, or the entropy of a covariance.

    The error is infinite where X is singular to within its own error, as the Gramian of many states
    with few inputs mostly is. A solution of low rank gives −∞. Where the determinant is negative
    the value is NaN.

    Examples
    --------
    >>> from opinf_dask import Lyapunov
    >>> X = Lyapunov.controllability([[-0.5, 0], [0, -0.25]], [[1, 0], [0, 1]]).solve()
    >>> round(float(LogDet()(X)), 4)
    0.6931
    """

    expensive = True
    _label = "log determinant of the solution"

    def _grows(self, subject: Subject) -> bool:
        return True

    def _reduce(self, span: Span) -> Evaluator:
        # Where X is known to be semidefinite, every negative eigenvalue is an error.
        noise = np.inf if span.subject.semidefinite else 10 * span.accuracy + EPS**0.5
        return Factors(span.leading, span.decoder, finish=SumOfLogarithms(noise))

    def _apply(self, X: Solution, subject: Subject | None) -> Array:
        span = Span.around(X, subject)
        evaluator, x = self._reduce(span), span.x
        dx = with_rounding(x, (X.error_estimate or 0.0) * np.abs(x))
        (value,), (error,) = evaluator.finished(*evaluator.enclose(x, span.table, dx), span.table)
        if subject is None and np.isinf(error).any():
            warn(
                "X is singular to within its error, so no digit of log det X is known. Look at its "
                "leading eigenvalues with outputs.Eigenvalues."
            )
        return value
