"""The input matrix B and the input weight R of a linear-quadratic regulator."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from opinf_dask.errors import InputError
from opinf_dask.problems.affine import Affine, dense


def read_inputs(B: Any, R: Any, n: int, known: Sequence[str]) -> tuple[Affine, Affine]:
    """Check B and R. R is the identity if left out, and a number stands for a multiple of it."""
    inputs = Affine.of(B, "B", known, vector="column")
    inputs.require_shape(n, None, "to match A")
    m = inputs.shape[1]
    weight = Affine.of(1.0 if R is None else R, "R", known).map(dense)
    if weight.shape == (1, 1):
        weight = weight.map(lambda number: number * np.eye(m))
    weight.require_shape(m, m, f"since B has {m} columns")
    return inputs, weight.symmetrized()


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
