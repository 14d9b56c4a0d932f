"""An array whose arithmetic is written on a tape, by NumPy's protocols for other array types.

It holds the address of each entry. So NumPy itself does all indexing, reshaping and broadcasting,
on the addresses, and views behave as they do for numbers. Truth values are 0 and 1.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.linalg import lapack

from opinf_dask.common.arrays import Array, Indices
from opinf_dask.common.tapes import operations as op
from opinf_dask.common.tapes.tape import ONE, ZERO, DeclinedError, Tape

Axes: TypeAlias = int | tuple[int, ...] | None


class Traced(NDArrayOperatorsMixin):
    """Real numbers at the `addresses` of a `tape`."""

    dtype = np.dtype(float)

    def __init__(self, tape: Tape, addresses: Indices) -> None:
        self.tape, self.addresses = tape, np.asarray(addresses)

    def _of(self, given: object) -> Indices:
        """The addresses of a traced array, of constants, or of a list of either."""
        if isinstance(given, Traced):
            return given.addresses
        if isinstance(given, list | tuple):
            return np.array([self._of(item) for item in given], np.intp)
        return self.tape.constants(np.asarray(given).astype(float, casting="same_kind"))

    def _at(self, addresses: Indices) -> Traced:
        return Traced(self.tape, addresses)

    def view_of(self, given: object) -> Array:
        """An ordinary array that holds the entries of `given` from here on in each replay."""
        addresses, view = self.tape.reserve((source := self._of(given)).shape)
        self.tape.write(op.COPY, addresses, source)
        return view

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size", "flags"):
            return getattr(self.addresses, name)
        if name in ("T", "mT"):
            return self._at(getattr(self.addresses, name))
        if name in ("reshape", "ravel", "transpose", "swapaxes", "diagonal", "copy"):
            method = getattr(self.addresses, name)
            return lambda *arguments, **keywords: self._at(method(*arguments, **keywords))
        if name in ("sum", "all", "any", "min", "max"):
            return partial(self._reduced, name)
        raise AttributeError(name)

    def __len__(self) -> int:
        return len(self.addresses)

    def __iter__(self) -> Iterator[Traced]:
        return map(self._at, self.addresses)

    def __getitem__(self, index: Any) -> Traced:
        return self._at(self.addresses[_fixed(index)])

    def __setitem__(self, index: Any, given: object) -> None:
        self.addresses[_fixed(index)] = self._of(given)

    def __bool__(self) -> bool:
        return self.tape.guard(self.addresses.item())

    def __array__(self, *arguments: object, **keywords: object) -> Array:
        raise TypeError("A traced array has no fixed numbers.")

    def _reduced(self, kind: str, axis: Axes = None, keepdims: bool = False) -> Any:
        """A sum, or whether `all` or `any` entries are true, or their `min` or `max`."""
        if kind in ("all", "any"):
            count = (self == 0 if kind == "all" else self != 0).sum(axis, keepdims)
            return count == 0 if kind == "all" else count != 0
        axes = normalize_axis_tuple(range(self.ndim) if axis is None else axis, self.ndim)
        shape = [1 if k in axes else size for k, size in enumerate(self.shape)]
        rows = np.moveaxis(self.addresses, axes, range(-len(axes), 0)).reshape(*shape, -1)
        if kind == "sum":
            found = self.tape.contract(rows, ONE)
        else:
            step = partial(self.tape.apply, op.MINIMUM if kind == "min" else op.MAXIMUM)
            found = reduce(step, np.moveaxis(rows, -1, 0))
        return self._at(found if keepdims else found.squeeze(axes))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        (out,) = keywords.pop("out", [None])
        if method != "__call__" or keywords or not isinstance(out, Traced | None):
            return NotImplemented
        if ufunc in op.OF_UFUNC:
            result = self._at(self.tape.apply(op.OF_UFUNC[ufunc], *map(self._of, inputs)))
        else:
            result = self.__array_function__(ufunc, (), inputs, {})
        if out is None or result is NotImplemented:
            return result
        out[...] = result
        return out

    def __array_function__(
        self, function: Callable[..., Any], types: object, arguments: Any, keywords: Any
    ) -> Any:
        if function in (np.zeros, np.empty, np.ones):
            return self._at(np.full(arguments[0], ONE if function is np.ones else ZERO))
        if function is np.array or function is np.asarray:
            return self._at(self._of(arguments[0]).copy())
        if function in (np.concatenate, np.stack, np.vstack):
            parts = [self._of(part) for part in arguments[0]]
            return self._at(function(parts, *arguments[1:], **keywords))
        if function in (np.broadcast_to, np.moveaxis, np.real, np.take_along_axis):
            return self._at(function(self.addresses, *arguments[1:], **keywords))
        if function not in _FUNCTIONS:
            return NotImplemented
        traced = (own if isinstance(own, str) else self._at(self._of(own)) for own in arguments)
        return _FUNCTIONS[function](*traced, **keywords)


def _fixed(index: Any) -> Any:
    """An index in which each traced mask is the one of the recording, behind guards."""
    if isinstance(index, Traced):
        return np.reshape([bool(entry) for entry in index.ravel()], index.shape)
    return tuple(map(_fixed, index)) if isinstance(index, tuple) else index


def _argsort(a: Traced, axis: int, kind: str) -> Indices:
    """The order of the recording, behind a guard that it is still strict."""
    order = np.argsort(a.tape.memory[a.addresses], axis)
    ordered = a._at(np.moveaxis(np.take_along_axis(a.addresses, order, axis), axis, 0))
    if len(ordered) > 1 and not (ordered[:-1] < ordered[1:]).all():
        raise DeclinedError
    return order


def _eigh(a: Traced, vectors: bool) -> Any:
    """A step of its own, which calls LAPACK."""
    matrices = a.view_of(a).reshape(-1, *a.shape[-2:])
    (w_at, w), (V_at, V) = a.tape.reserve(a.shape[:-1]), a.tape.reserve(a.shape)
    each = list(
        zip(matrices, w.reshape(matrices.shape[:2]), V.reshape(matrices.shape), strict=True)
    )

    def step() -> bool:
        for matrix, values, columns in each:
            values[:], columns[:], failed = lapack.dsyev(matrix, vectors, True)
            if failed:
                return True
        return False

    a.tape.call(step)
    return (a._at(w_at), a._at(V_at)) if vectors else a._at(w_at)


def _where(condition: Traced, a: Traced, b: Traced) -> Traced:
    return a._at(a.tape.apply(op.WHERE, a.addresses, b.addresses, condition.addresses))


def _vecdot(a: Traced, b: Traced) -> Traced:
    return a._at(a.tape.contract(a.addresses, b.addresses))


def _matmul(a: Traced, b: Traced) -> Traced:
    if b.ndim == 1 or a.ndim == 1:
        return _vecdot(a, b if b.ndim == 1 else b.mT)
    return _vecdot(a[..., None, :], b.mT[..., None, :, :])


def _einsum(subscripts: str, a: Traced, b: Traced) -> Traced:
    inputs, kept = subscripts.split("->")
    summed = "".join(sorted(set(inputs) - {*kept, ",", "."}))
    pairs = (a.addresses, np.ones(b.shape, int)), (np.ones(a.shape, int), b.addresses)
    left, right = (a._at(np.einsum(subscripts + summed, *pair)) for pair in pairs)
    shape = (*left.shape[: left.ndim - len(summed)], -1)
    return _vecdot(left.reshape(shape), right.reshape(shape))


def _solve(square: Any, right: Any) -> Any:
    """Gauss-Jordan elimination, whose rows change places without a branch."""
    m, points = square.shape[-1], np.broadcast_shapes(square.shape[:-2], right.shape[:-2])
    parts = [np.broadcast_to(own, (*points, m, own.shape[-1])) for own in (square, right)]
    rows = list(np.moveaxis(np.concatenate(parts, axis=-1), -2, 0))
    for k in range(m):
        for i in range(k + 1, m):
            swap = abs(rows[k][..., :1]) < abs(rows[i][..., :1])
            rows[k], rows[i] = np.where(swap, rows[i], rows[k]), np.where(swap, rows[k], rows[i])
        if not rows[k][..., 0].all():
            raise np.linalg.LinAlgError
        unit = rows[k][..., 1:] / rows[k][..., :1]
        rows = [unit if i == k else r[..., 1:] - r[..., :1] * unit for i, r in enumerate(rows)]
    return np.stack(rows, axis=-2)


def _cholesky(matrix: Any) -> Any:
    factor = np.zeros(matrix.shape, like=matrix)
    for k in range(matrix.shape[-1]):
        column = matrix[..., k:, k] - np.vecdot(factor[..., k:, :], factor[..., k, None, :])
        if not (column[..., 0] > 0).all():
            raise np.linalg.LinAlgError
        factor[..., k:, k] = column / np.sqrt(column[..., :1])
    return factor


#: NumPy's functions that are made of the tape's operations.
_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    np.greater: lambda a, b: b < a,
    np.greater_equal: lambda a, b: b <= a,
    np.not_equal: lambda a, b: (a == b) == 0,
    np.isfinite: lambda a: abs(a) < np.inf,
    np.isnan: lambda a: a != a,
    np.invert: lambda a: a == 0,
    np.bitwise_and: np.minimum,
    np.bitwise_or: np.maximum,
    np.count_nonzero: lambda a, axis=None: (a != 0).sum(axis),
    np.nan_to_num: lambda a: a if np.isfinite(a).all() else NotImplemented,
    np.fmax: lambda a, b: np.where((b > a) | np.isnan(a), b, a),
    np.fmin: lambda a, b: np.where((b < a) | np.isnan(a), b, a),
    np.argsort: _argsort,
    np.linalg.eigh: partial(_eigh, vectors=True),
    np.linalg.eigvalsh: partial(_eigh, vectors=False),
    np.where: _where,
    np.vecdot: _vecdot,
    np.matmul: _matmul,
    np.einsum: _einsum,
    np.linalg.solve: _solve,
    np.linalg.cholesky: _cholesky,
}
