"""A problem's matrices in other coordinates: X = U Y Uᵀ, with the equation tested by T."""

import functools
from collections.abc import Callable

import numpy as np

from opinf_dask.common.arrays import Array, Matrix

#: Which space multiplies each matrix from the left, transposed, and which from the right.
_SIDES = {"A": "UT", "E": "UT", "M": "-T", "Q": "TT", "B": "U-", "G": "UU", "S": "T-"}


def projector(name: str, U: Matrix, test: Matrix) -> Callable[[Matrix], Matrix] | None:
    """The linear map that projects the matrix `name`, or None if it has no side of size n."""
    if (sides := _SIDES.get(name.partition("[")[0])) is None:
        return None
    left, right = ({"U": U, "T": test, "-": None}[side] for side in sides)
    return functools.partial(_sandwich, left, right, sides[0] == sides[1])


def _sandwich(left: Matrix, right: Matrix, symmetric: bool, matrix: Matrix) -> Matrix:
    matrix = matrix if right is None else matrix @ right
    matrix = matrix if left is None else left.T @ matrix
    return (matrix + matrix.T) / 2 if symmetric else matrix


def implied_mass(U: Array, test: Array) -> Array | None:
    """UᵀT, which an absent E becomes, or None if that is the identity again."""
    mass = U.T @ test
    square = mass.shape[0] == mass.shape[1]
    return None if square and np.abs(mass - np.eye(len(mass))).max() < 1e-13 else mass
