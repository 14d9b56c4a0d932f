"""Putting each point's equations into the units that `solvers.balancing` finds, which is exact."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.solvers.balancing import (
    IMBALANCE,
    balance,
    equilibration,
    osborne,
    symmetrizing_factors,
)
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.stacks import TINY, binary, diagonals, flat, outer, per_point, times


@dataclass(frozen=True)
class Balanced:
    """Equations in better units, and the factors that take X and the residual back."""

    equations: Equations
    solution_unit: Array
    residual_unit: Array


def balanced(given: Equations) -> Balanced:
    """The equations with E near 1, R near 1, and each state's row as large as its column."""
    return _in_units(given, *units(given))


def units(given: Equations) -> tuple[Array, Array]:
    """The factors of the rows and of the columns of A in `balanced`."""
    rows = columns = np.ones((len(given), given.n))
    equations = given
    if given.E is not None:
        rows, columns = equilibration(given.E)
        equations = _scaled(given, rows, columns)
    states = _states(equations)
    return rows / states, columns * states


def alternatives(given: Equations) -> Iterator[Balanced]:
    """Units in which to try a stack of one hard point.

    After those of `balanced` come the given ones, those that follow the flow from Q through the
    graph of A, and those that undo convection.
    """
    yield (first := balanced(given))
    if np.ptp(np.log(first.solution_unit)) > 2 * np.log(IMBALANCE):
        yield _in_units(given, *np.ones((2, 1, given.n)))
    A, Q = (abs(M[0]).reshape(-1, given.n, given.n).sum(axis=0) for M in (given.A, given.Q))
    if given.coupling is not None:
        A = A + abs(given.coupling).max() * np.eye(given.n)
    E = None if given.E is None else given.E[0]
    inputs = np.sqrt(_reach(given)[0].diagonal()) if given.quadratic else None
    if sides := balance(A, E, np.sqrt(Q.diagonal()), inputs, discrete=given.discrete):
        rows, columns = (binary(side)[None] for side in sides)
        yield _in_units(given, rows, 1 / rows if E is None else columns)
    if E is None and (factors := symmetrizing_factors(A)) is not None:
        yield _in_units(given, rows := binary(factors)[None], 1 / rows)


def _in_units(given: Equations, rows: Array, columns: Array) -> Balanced:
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
        u = 1 / binary(np.sqrt(_input_costs(given)))
        factors |= {"B": outer(rows, u), "S": outer(columns, u), "R": outer(u, u)}
    return given.map(lambda name, matrix: matrix * factors[name])


def _states(equations: Equations) -> Array:
    A = abs(equations.A) if equations.coupling is None else abs(equations.A).sum(axis=1)
    if equations.E is not None:
        rate = 1.0 if equations.discrete else per_point(diagonals(A).mean(axis=1), A)
        A = A + rate * abs(equations.E)
    return osborne(A, _reach(equations) if equations.quadratic else None, abs(equations.Q))


def _reach(equations: Equations) -> Array:
    """About the size of each entry of G = BR⁻¹Bᵀ."""
    if equations.G is not None:
        return abs(equations.G)
    assert equations.B is not None
    B = abs(equations.B) / np.sqrt(_input_costs(equations))[:, None]
    return B @ B.mT


def _input_costs(equations: Equations) -> Array:
    """The size of the diagonal of R, or in discrete time of R + BᵀQB, and 1 where it is zero."""
    assert equations.B is not None
    assert equations.R is not None
    costs = abs(diagonals(equations.R))
    if equations.discrete:
        x = abs(diagonals(equations.Q))
        if equations.E is not None:
            x = 1 / (equations.E**2 / (x[:, None] + TINY)).max(axis=2)
        costs = costs + times(equations.B.mT**2, x)
    return np.where(costs > 0, costs, 1.0)
