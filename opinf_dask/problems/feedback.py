"""The weights of a regulator's inputs, or the covariances of a filter's noise."""

from collections.abc import Sequence

import numpy as np

from opinf_dask.common.matrices import dense
from opinf_dask.errors import InputError
from opinf_dask.parameters.coefficients import Factor
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.implicit import Implicit
from opinf_dask.problems.reading import Declared, read
from opinf_dask.solvers.batched.rules import MAX_CONDITION
from opinf_dask.solvers.stacks import symmetric_condition


def read_weight(given: object, name: str, size: int, reason: str, parameters: Declared) -> Affine:
    """A symmetric weight. It is the identity if left out, and a number is a multiple of that."""
    weight = read(1.0 if given is None else given, name, parameters)
    if weight.shape == (1, 1):
        weight = weight.times_identity(size)
    weight.require_shape(size, size, reason)
    return weight.symmetrized()


def read_inputs(
    B: object, R: object, n: int, parameters: Declared | Sequence[str]
) -> tuple[Affine, Affine]:
    """Check B and R."""
    declared = dict.fromkeys(parameters, ()) if isinstance(parameters, Sequence) else parameters
    inputs = read(B, "B", declared, vector="column")
    inputs.require_shape(n, None, "to match A")
    m = inputs.shape[1]
    return inputs, read_weight(R, "R", m, f"since B has {m} columns", declared)


def check_weight(R: Affine, parameters: Parameters) -> None:
    """Refuse an R that a continuous equation cannot invert: always, or where a coefficient is 0."""
    if R.constant:
        weight = R.stack(parameters, np.zeros((1, len(parameters))))[None]
        if not symmetric_condition(weight, abs(weight))[0] < MAX_CONDITION:
            raise InputError(
                "R must be invertible in continuous time, and is singular. Give each input or "
                "sensor a weight, however small."
            )
    elif not isinstance(R, Implicit) and inverse_weight(R) is not None:
        for coefficient in R.coefficients:
            if not any(factor.is_function for factor, _ in coefficient.powers):
                Factor.of(f"1/({coefficient})", "R").check(parameters)


def inverse_weight(R: Affine) -> Affine | None:
    """R⁻¹ as an affine matrix, which it is if the terms of R weigh different inputs."""
    terms = [(c, dense(matrix)) for c, matrix in R.terms]
    if np.any(np.sum([matrix.any(axis=0) for _, matrix in terms], axis=0) != 1):
        return None
    inverses = []
    for coefficient, matrix in terms:
        used = np.ix_(*[np.flatnonzero(matrix.any(axis=0))] * 2)
        inverse = np.zeros(R.shape)
        try:
            inverse[used] = np.linalg.inv(matrix[used])
        except np.linalg.LinAlgError:
            return None
        inverses.append((coefficient.inverse(), (inverse + inverse.T) / 2))
    return Affine("R⁻¹", tuple(inverses))
