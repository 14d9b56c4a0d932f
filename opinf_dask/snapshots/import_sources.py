"""The solutions to import, one item for each point, from arrays, labelled stacks and files."""

from __future__ import annotations

import functools
import os
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from opinf_dask.errors import InputError
from opinf_dask.files.matrices import read_array, read_matrix
from opinf_dask.files.text import split_source


def solution_items(solutions: Any, points: xr.Dataset) -> list[Any]:
    """One item per point: a solution, a Dask Delayed of one, or a function that loads one."""
    if isinstance(solutions, list | tuple):
        return [_item(solution) for solution in solutions]
    if isinstance(solutions, str | os.PathLike):
        source = _absolute(solutions)
        stack = _point_major(read_array(source))
        if split_source(source)[0].suffix.lower() == ".npy":  # mapped, so each task reads its part
            return [functools.partial(_read_slice, source, i) for i in range(len(stack))]
        return list(stack)
    if isinstance(solutions, xr.DataArray):
        solutions = _aligned(solutions, points)
    elif not hasattr(solutions, "shape"):
        raise InputError(
            f"solutions must be a stack of matrices or a list, not a {type(solutions).__name__}."
        )
    if isinstance(solutions, np.ndarray):
        return list(_point_major(solutions))
    stack = _point_major(da.asarray(solutions))
    single = stack.rechunk((1, *stack.shape[1:]))
    return list(single.map_blocks(itemgetter(0), meta=single._meta).to_delayed().ravel())


def _item(solution: Any) -> Any:
    if isinstance(solution, str | os.PathLike):
        return functools.partial(_read_one, _absolute(solution))
    if isinstance(solution, xr.DataArray):
        solution = solution.data
    return solution.rechunk(-1).to_delayed().item() if isinstance(solution, da.Array) else solution


def _absolute(source: str | os.PathLike[str]) -> str:
    path, selector = split_source(source)
    if not path.is_file():
        raise InputError(f"The file {path} does not exist. Check the path.")
    return str(path.absolute()) + (f":{selector}" if selector else "")


def _read_one(source: str) -> Any:
    stacked = split_source(source)[0].suffix.lower() in (".mat", ".npy", ".npz")
    values = read_array(source) if stacked else read_matrix(source)
    return _point_major(values) if values.ndim == 3 else values


def _read_slice(source: str, index: int) -> Any:
    return np.array(_point_major(read_array(source))[index])


def _point_major(stack: Any) -> Any:
    """The stack with its matrices in the last two axes."""
    if stack.ndim not in (3, 4):
        raise InputError(
            f"The stack has shape {stack.shape}. It must be (points, n, n), or "
            "(points, s, n, n) for coupled equations."
        )
    last = stack.shape[0] == stack.shape[1] and stack.shape[-1] != stack.shape[-2]
    if stack.ndim == 3 and len(set(stack.shape)) == 1:  # a cube: only symmetry tells the axes apart
        front, side = np.asarray(stack[0], dtype=complex), np.asarray(stack[..., 0], dtype=complex)
        last = np.linalg.norm(side - side.T) < np.linalg.norm(front - front.T)
    return stack.T if last else stack


def _aligned(stack: xr.DataArray, points: xr.Dataset) -> Any:
    """The data of a labelled stack, flattened in the order of the points."""
    leading = [dimension for dimension in points.sizes if dimension in stack.dims]
    for name in set(stack.coords) & set(points.variables):
        ours, theirs = stack[name].values, points[name].values
        if ours.dtype.kind == "f" and (
            ours.shape != theirs.shape or not np.allclose(ours, theirs, 1e-6, 0)
        ):
            raise InputError(
                f"The stack's coordinate {name!r} differs from the points'. Pass points=None to "
                "use the stack's own, or put both in one order."
            )
    if stack.chunks is None and not stack.variable._in_memory:
        stack = stack.chunk(dict.fromkeys(leading, 1))
    data = stack.transpose(*leading, ...).data
    return data.reshape(-1, *data.shape[len(leading) :]) if len(leading) > 1 else data
