"""Scaling each point's states and equations by powers of two, which is exact."""

from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.solvers.batched import stacks
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.rules import BALANCING_STEPS, IMBALANCE, TINY
from opinf_dask.solvers.batched.stacks import binary, diagonals, flat, outer, per_point, times


@dataclass(frozen=True)
class Balanced:
    """Equations in better units, and the factors that take X and the residual back."""

    equations: Equations
    solution_unit: Array
    residual_unit: Array


def balanced(given: Equations) -> Balanced:
    """The equations with E near 1, R near 1, and each state's row as large as its column."""
    rows = columns = np.ones((len(given), given.n))
    equations = given
    if given.E is not None:
        rows, columns = _equilibrated(abs(given.E))
        equations = _scaled(given, rows, columns)
    states = _states(equations)
    rows, columns = rows / states, columns * states
    if not given.quadratic:
        # X is linear in Q, so its unit is free. This one keeps squares within range.
        size = flat(abs(diagonals(given.Q)) * _each_equation(columns, given) ** 2).max(axis=1)
        unit = binary(np.sqrt(size))[:, None]
        rows, columns = rows * unit, columns / unit
    return Balanced(
        _scaled(given, rows, columns),
        _each_equation(outer(rows, rows), given),
        _each_equation(outer(1 / columns, 1 / columns), given),
    )


def _each_equation(values: Array, equations: Equations) -> Array:
    return values if equations.coupling is None else values[:, None]


def _scaled(given: Equations, rows: Array, columns: Array) -> Equations:
    """The equations with the rows and columns of A and E scaled, and R's diagonal near 1."""
    both = _each_equation(outer(rows, columns), given)
    factors = {"A": both, "E": both, "coupling": np.ones(())}
    factors["Q"] = _each_equation(outer(columns, columns), given)
    if given.G is not None:
        factors["G"] = outer(rows, rows)
    if given.R is not None:
        u = 1 / binary(np.sqrt(diagonals(given.R)))
        factors |= {"B": outer(rows, u), "S": outer(columns, u), "R": outer(u, u)}
    matrices = {name: matrix * factors[name] for name, matrix in given.matrices.items()}
    return Equations(**matrices, discrete=given.discrete)


def _equilibrated(size: Array) -> tuple[Array, Array]:
    """Ruiz's scaling of rows and columns to a largest entry near 1. It keeps a symmetry."""
    rows, columns = np.ones(size.shape[:2]), np.ones(size.shape[:2])
    for _ in range(BALANCING_STEPS):
        scaled = size * outer(rows, columns)
        r, c = binary(np.sqrt(scaled.max(axis=2))), binary(np.sqrt(scaled.max(axis=1)))
        going = ((r != 1) | (c != 1)).any(axis=1, keepdims=True)
        if not going.any():
            break
        rows, columns = rows / r, columns / c
    return rows, columns


def _states(equations: Equations) -> Array:
    """Osborne's balancing of A, or of a Riccati equation's Hamiltonian, for all states at once.

    The diagonal counts too, or the states of a triangular matrix would drift apart for ever.
    """
    A = abs(equations.A) if equations.coupling is None else abs(equations.A).sum(axis=1)
    if equations.E is not None:
        rate = 1.0 if equations.discrete else per_point(diagonals(A).mean(axis=1), A)
        A = A + rate * abs(equations.E)
    d = np.ones(A.shape[:2])
    if equations.quadratic:
        G, Q = _reach(equations), abs(equations.Q)
        g, q = flat(G).max(axis=1), flat(Q).max(axis=1)
        d *= binary((g / q) ** 0.25)[:, None]
    for _ in range(BALANCING_STEPS):
        row, column = times(A, d), times(A.mT, 1 / d)
        if equations.quadratic:
            row, column = row + times(G, 1 / d), column + times(Q, d)
        ratio = np.where(np.minimum(row, column) > TINY, row / column / d / d, 1.0)
        going = (np.maximum(ratio, 1 / ratio) > IMBALANCE).any(axis=1, keepdims=True)
        if not going.any():
            break
        d = np.where(going, d * ratio**0.25, d)
    return binary(d)


def _reach(equations: Equations) -> Array:
    """About the size of each entry of G = BR⁻¹Bᵀ."""
    if equations.G is not None:
        return abs(equations.G)
    assert equations.B is not None
    assert equations.R is not None
    B = abs(equations.B) / np.sqrt(stacks.diagonals(equations.R))[:, None]
    return B @ B.mT
