"""The solution at one point, from a full-order solve or from a model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, DTypeLike

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.common.checks import readable_bytes
from opinf_dask.common.memory import memory_limit
from opinf_dask.errors import InputError, warn
from opinf_dask.solvers.tall import triangle

if TYPE_CHECKING:
    import xarray as xr


class Factors(NamedTuple):
    """X = U Y Uᵀ, with orthonormal U and diagonal Y ordered by decreasing magnitude."""

    U: Array
    Y: Array


class SemidefiniteFactor(NamedTuple):
    """X ≈ Z Zᵀ. `clipped` is the relative Frobenius norm of the negative part left out."""

    Z: Array
    clipped: float


#: Other solutions, each with a weight. The weighted sum of their distances estimates the error.
Neighbours: TypeAlias = "Sequence[tuple[float, Solution]]"
T = TypeVar("T")


def _force(value: T | Callable[[], T]) -> T:
    return value() if callable(value) else value


class Solution:
    """A symmetric matrix X = frame · core · frameᵀ, formed in full only on request.

    For a complex equation it is Hermitian, with ᴴ in place of ᵀ.

    ``np.asarray(X)`` gives the matrix, and ``X @ v`` multiplies without forming it. A coupled
    problem's solution has shape (s, n, n), and ``X[i]`` is its i-th matrix.

    Attributes
    ----------
    point
        The parameter values.
    method
        The solver, or the model's method.
    coefficients
        The coordinates in the model's basis. None for a full-order solve.

    Examples
    --------
    >>> import opinf_dask as od
    >>> X = od.Lyapunov([[-1, 0], [0, -2]], M=[[2, 0]]).solve()
    >>> (X @ [1, 1]).round(6), bool(X.error_estimate < 1e-12)
    (array([2., 0.]), True)
    """

    # Above NumPy's priority, so that `v @ X` comes here and X is not formed.
    __array_priority__ = 100

    def __init__(
        self,
        core: Array | Callable[[], Array],
        frame: Array | None = None,
        *,
        scales: Array | None = None,
        point: Mapping[str, float] | None = None,
        method: str = "",
        residual: float | Callable[[], float | None] | None = None,
        error_estimate: float | Callable[[], float] | None = None,
        coefficients: Array | None = None,
        problem: Any = None,
        embedding: Solution | None = None,
        neighbours: Neighbours | Callable[[], Neighbours] = (),
    ) -> None:
        self._neighbours = neighbours
        self._core, self._residual, self._error_estimate = core, residual, error_estimate
        self._frame, self._scales = frame, scales
        self.point = dict(point or {})
        self.method = method
        #: For a complex X, the solution of the real equation that it was extracted from.
        self.embedding = embedding
        self.coefficients = coefficients
        #: The `Problem` that this solves, where it is known. Its class imports this one.
        self.problem = problem

    @cached_property
    def parts(self) -> tuple[Array, Array | None, Array | None]:
        """Y, U and d as they are held, with X = diag(d) U Y Uᵀ diag(d). None is the identity."""
        return _force(self._core), self._frame, self._scales

    @cached_property
    def _sides(self) -> tuple[Array, Array | None]:
        """Y and V with X = V Y Vᵀ, where V keeps small states exact and need not be orthonormal."""
        core, frame, scales = self.parts
        if scales is None:
            return core, frame
        if frame is None:
            return core * np.outer(scales, scales), None
        return core, scales[:, None] * frame

    @cached_property
    def _orthonormal(self) -> tuple[Array, Array | None]:
        core, outer = self._sides
        if outer is None or self._scales is None:
            return core, outer
        basis, R = np.linalg.qr(outer)
        values, vectors = _by_magnitude(R @ core @ R.T)
        return np.diag(values), basis @ vectors

    @property
    def core(self) -> Array:
        """The symmetric matrix between the frames."""
        return self._orthonormal[0]

    @property
    def frame(self) -> Array | None:
        """Orthonormal columns, or None where the core is X itself."""
        return self._frame if self._scales is None else self._orthonormal[1]

    @cached_property
    def residual(self) -> float | None:
        """The Frobenius norm of the equation's residual over that of Q, where it is known."""
        return _force(self._residual)

    @cached_property
    def error_estimate(self) -> float | None:
        """An estimate of the relative Frobenius error, from a solve or from a model."""
        return _force(self._error_estimate)

    @cached_property
    def neighbours(self) -> Neighbours:
        """Solutions that are about as right as this one, where its solver can give some.

        They show the error of an output that is too small beside X for `error_estimate` to tell.
        """
        return _force(self._neighbours)

    @property
    def has_neighbours(self) -> bool:
        """Whether `neighbours` are at hand without another solve."""
        return not callable(self._neighbours)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of X."""
        return self.parts[0].shape if self._frame is None else (len(self._frame),) * 2

    @property
    def ndim(self) -> int:
        """2, or 3 if coupled."""
        return len(self.shape)

    @property
    def T(self) -> Solution:
        """X itself, since each of its matrices is symmetric. A Hermitian X is conjugated."""
        if self.embedding is None:
            return self
        frame = None if self.frame is None else self.frame.conj()
        return Solution(self.core.conj(), frame, point=self.point, method=self.method)

    def __getstate__(self) -> dict[str, object]:
        # A prediction's parts are closures over its model. Neither it nor a problem need travel.
        forced = {"_residual": self.residual, "_error_estimate": self.error_estimate}
        return vars(self) | forced | {"_core": self.parts[0], "problem": None, "_neighbours": ()}

    def __repr__(self) -> str:
        where = ", ".join(f"{name}={value:.6g}" for name, value in self.point.items())
        form = "dense" if self.frame is None else f"rank {self.frame.shape[1]}"
        quality = {"residual": self.residual, "estimated error": self.error_estimate}
        facts = [" × ".join(map(str, self.shape)), form, where, self.method]
        facts += [f"{name} {value:.1e}" for name, value in quality.items() if value is not None]
        return f"<Solution {', '.join(filter(None, facts))}>"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        core, outer = self._sides
        if outer is None:
            return np.array(core, dtype=dtype, copy=copy)
        if (needed := 16 * len(outer) ** 2) > memory_limit():
            raise InputError(
                f"Forming X needs {readable_bytes(needed)} of memory. Use X @ v or X.factors()."
            )
        X = outer @ core @ outer.conj().T
        X += X.conj().T
        X /= 2
        return np.asarray(X, dtype=dtype)

    def __matmul__(self, other: Matrix) -> Array:
        core, outer = self._sides
        return core @ other if outer is None else outer @ (core @ (outer.conj().T @ other))

    def __rmatmul__(self, other: Matrix) -> Array:
        core, outer = self._sides
        return other @ core if outer is None else other @ outer @ core @ outer.conj().T

    def __sub__(self, other: ArrayLike) -> Array:
        return np.asarray(self) - np.asarray(other)

    def __rsub__(self, other: ArrayLike) -> Array:
        return np.asarray(other) - np.asarray(self)

    def __add__(self, other: ArrayLike) -> Array:
        return np.asarray(self) + np.asarray(other)

    __radd__ = __add__

    def __mul__(self, other: ArrayLike) -> Array:
        return np.asarray(self) * np.asarray(other)

    __rmul__ = __mul__

    def __truediv__(self, other: ArrayLike) -> Array:
        return np.asarray(self) / np.asarray(other)

    def __neg__(self) -> Array:
        return -np.asarray(self)

    def __getitem__(self, key: Any) -> Any:
        core, outer = self._sides
        if core.ndim == 3 and isinstance(key, int | np.integer):
            return Solution(core[key], point=self.point, method=self.method)
        if outer is None:
            return core[key]
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        if np.ndim(rows) and np.ndim(columns):  # paired indices, as NumPy reads them
            return np.sum((outer[rows] @ core) * outer[columns].conj(), axis=-1)
        return outer[rows] @ core @ outer[columns].conj().T

    def norm(self) -> float:
        """The Frobenius norm."""
        core, outer = self._sides
        if outer is not None and self._scales is not None and core.size:
            R = triangle([outer])  # a third of the work of an orthonormal frame
            core = R @ core @ R.T
        return float(np.linalg.norm(core))

    def trace(self) -> float | Array:
        """The trace, one per equation if coupled."""
        return np.trace(self.core, axis1=-2, axis2=-1).real

    def factors(self, *, psd: bool = False) -> Any:
        """Factor X by its eigenvalues, leaving out those that are zero to rounding.

        Returns
        -------
        U, Y
            With X = U Y Uᵀ, U orthonormal, and Y diagonal and of either sign.
        Z, clipped
            If `psd`: X ≈ Z Zᵀ, as balanced truncation needs it, and the relative Frobenius norm of
            the negative part that was dropped. Warns if that is more than X's error explains.
        """
        if self.core.ndim == 3:
            raise InputError("A coupled solution has several matrices. Use X[i].factors().")
        values, vectors = _by_magnitude(self.core)
        kept = np.abs(values) > 1e-15 * np.abs(values).max(initial=0)
        values, vectors = values[kept], vectors[:, kept]
        U = vectors if self.frame is None else self.frame @ vectors
        if not psd:
            return Factors(U, np.diag(values))
        clipped = float(np.linalg.norm(values[values < 0])) / (self.norm() or 1.0)
        if clipped > max(1e-8, 10 * (self.error_estimate or 0)):
            warn(
                f"X is not positive semidefinite: Z leaves out {clipped:.1e} of its norm. "
                "Is A stable here? X.factors() keeps both signs."
            )
        return SemidefiniteFactor(U[:, values > 0] * np.sqrt(values[values > 0]), clipped)

    def to_xarray(self) -> xr.DataArray:
        """X with dimensions ``row`` and ``column``, and the parameters as coordinates."""
        import xarray as xr

        dims = ("equation", "row", "column")[-len(self.shape) :]
        attrs = {"long_name": "solution", "method": self.method}
        coords: dict[str, object] = dict(self.point)
        if self.problem is not None and (states := self.problem.labels.get("state")):
            coords |= {"row": list(states), "column": list(states)}
        return xr.DataArray(np.asarray(self), dims=dims, coords=coords, name="X", attrs=attrs)


def _by_magnitude(symmetric: Array) -> tuple[Array, Array]:
    """Eigenvalues and vectors, largest first."""
    values, vectors = np.linalg.eigh(symmetric)
    order = np.argsort(-np.abs(values), kind="stable")
    return values[order], vectors[:, order]


def definiteness(core: Array) -> int:
    """1 if positive semidefinite, -1 if negative semidefinite, else 0, to within 1e-7 ‖X‖."""
    blocks = core.reshape(int(np.prod(core.shape[:-2])), *core.shape[-2:])
    shift = 1e-7 * float(np.linalg.norm(core)) * np.eye(core.shape[-1])
    if not shift.any():
        return 1
    sign = 1 if np.trace(blocks, axis1=1, axis2=2).sum() >= 0 else -1
    factored = (scipy.linalg.lapack.dpotrf(sign * X + shift, overwrite_a=True) for X in blocks)
    return sign if all(info == 0 for _, info in factored) else 0
