"""A problem's matrices in other coordinates: X = U Y Uᵀ, with the equation tested by T."""

import numpy as np

from opinf_dask.common.arrays import Array, Matrix

#: Which space multiplies each matrix from the left, transposed, and which from the right.
_SIDES = {"A": "UT", "E": "UT", "M": "-T", "Q": "TT", "B": "U-", "G": "UU", "S": "T-"}


def sides(name: str, U: Array, test: Array) -> tuple[Array | None, Array | None]:
    """What stands left and right of the matrix `name`. None where that side is not of size n."""
    letters, spaces = _SIDES.get(name.partition("[")[0], "--"), {"U": U, "T": test}
    return spaces.get(letters[0]), spaces.get(letters[1])


def project(name: str, U: Array, test: Array, matrix: Matrix) -> Matrix:
    """One matrix of an equation, or one term of it, projected."""
    left, right = sides(name, U, test)
    matrix = matrix if right is None else matrix @ right
    matrix = matrix if left is None else left.T @ matrix
    return (matrix + matrix.T) / 2 if name[0] in "QG" else matrix


def implied_mass(U: Array, test: Array) -> Array | None:
    """UᵀT, which an absent E becomes, or None if that is the identity again."""
    mass = U.T @ test
    square = mass.shape[0] == mass.shape[1]
    return None if square and np.abs(mass - np.eye(len(mass))).max() < 1e-13 else mass
