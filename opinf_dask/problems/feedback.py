"""The input matrix B and the input weight R of a linear-quadratic regulator."""

import functools

import numpy as np
import scipy.sparse as sparse

from opinf_dask.common.arrays import Matrix
from opinf_dask.errors import InputError
from opinf_dask.problems.affine import Affine, dense
from opinf_dask.problems.reading import Declared, read


def read_weight(given: object, name: str, size: int, reason: str, parameters: Declared) -> Affine:
    """A symmetric weight. It is the identity if left out, and a number is a multiple of that."""
    weight = read(1.0 if given is None else given, name, parameters)
    if weight.shape == (1, 1):
        weight = weight.map(functools.partial(_times_identity, size))
    weight.require_shape(size, size, reason)
    return (weight.map(dense) if name == "R" else weight).symmetrized()


def _times_identity(size: int, number: Matrix) -> Matrix:
    return float(number[0, 0]) * sparse.eye_array(size, format="csr")


def read_inputs(B: object, R: object, n: int, known: list[str]) -> tuple[Affine, Affine]:
    """Check B and R."""
    inputs = Affine.of(B, "B", known, vector="column")
    inputs.require_shape(n, None, "to match A")
    m = inputs.shape[1]
    return inputs, read_weight(R, "R", m, f"since B has {m} columns", dict.fromkeys(known))


def inverse_weight(R: Affine) -> Affine:
    """R⁻¹ as an affine matrix, which it is when the terms of R weigh different inputs."""
    inverses, ranks = [], 0
    for coefficient, matrix in R.terms:
        used = np.ix_(*[np.flatnonzero(matrix.any(axis=0))] * 2)
        inverse = np.zeros(R.shape)
        try:
            np.linalg.cholesky(matrix[used])
        except np.linalg.LinAlgError:
            raise InputError(
                f"R must be positive definite, and its term {str(coefficient)!r} is not. "
                "For an indefinite quadratic term pass G instead of B and R."
            ) from None
        inverse[used] = np.linalg.inv(matrix[used])
        inverses.append((coefficient.inverse(), (inverse + inverse.T) / 2))
        ranks += matrix.any(axis=0)
    if np.max(ranks) > 1:
        raise InputError(
            "The terms of R overlap, so R⁻¹ is not a sum of coefficients times matrices. Give one "
            "term per input, such as {'1 + rho': ...}, or pass G = BR⁻¹Bᵀ instead of B and R."
        )
    if np.min(ranks) < 1:
        raise InputError("R must be positive definite, but gives an input no weight.")
    return Affine("R⁻¹", tuple(inverses))
