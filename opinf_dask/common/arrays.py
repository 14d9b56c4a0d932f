"""The few array and matrix types that the package names, and cutting arrays into parts."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

#: A float64 array. NumPy's own annotations lose the precision too often to demand it.
Array: TypeAlias = NDArray[Any]
#: Positions in an array.
Indices: TypeAlias = NDArray[np.intp]
#: A yes or no for each entry.
Mask: TypeAlias = NDArray[np.bool_]
#: The status bits of each point.
Flags: TypeAlias = NDArray[np.uint8]
#: A float64 NumPy matrix or SciPy sparse array. The two share no static type.
Matrix: TypeAlias = Any
#: What a store keeps in its attributes: nested dicts and lists of text and numbers.
Json: TypeAlias = Any
#: A rectangular part of an array.
Region: TypeAlias = tuple[slice, ...]

#: The spacing of doubles at 1.
EPS = float(np.finfo(float).eps)


def nonzero(scale: Array | np.floating) -> Array:
    """A scale that is safe to divide by: zeros become ones."""
    return np.where(scale == 0, 1.0, scale)


def slices(length: int, step: int) -> list[slice]:
    """An axis in parts of `step` entries. The last may be shorter."""
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def regions(shape: Sequence[int], pieces: Sequence[int]) -> Iterator[Region]:
    """The parts of an array that is cut into pieces of this shape, in C order."""
    return itertools.product(*map(slices, shape, pieces))


def slab(shape: Sequence[int], entries: int) -> list[int]:
    """The shape with its first axes shortened, to leave at most this many entries."""
    sizes = []
    for size in reversed(shape):
        sizes.append(max(1, min(size, entries)))
        entries //= sizes[-1]
    return sizes[::-1]
