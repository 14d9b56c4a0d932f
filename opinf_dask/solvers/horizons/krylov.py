"""Nested bases in which a large sparse equation over a horizon is solved.

The range of X(t) lies close to a rational Krylov space of the system, at all times up to the
horizon (Kirsten and Simoncini, Order reduction methods for solving large-scale differential matrix
Riccati equations, arXiv:1905.12119, 2019).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from opinf_dask.common.arrays import Array, Matrix
from opinf_dask.errors import Cause
from opinf_dask.solvers.superlu import splu

# The poles lie this factor apart, which takes about as long in factorizations as in solves.
_POLE_RATIO = 6.0
# A new column that is this small beside its source is rounding.
_NEGLIGIBLE = 1e-13
#: The dense solves on a wider basis would take longer than those of an ordinary dense problem.
WIDEST = 600


def growing_bases(
    A: Matrix, E: Matrix | None, sources: Array, horizon: float, discrete: bool
) -> Iterator[tuple[Array, bool]]:
    """Orthonormal bases that each extend the last by a quarter, and whether X lies in them exactly.

    `sources` are the columns that span Q and EᵀX₀E. The poles run from the slowest rate that the
    horizon can show to the fastest of the system.
    """
    E = sparse.eye_array(A.shape[0], format="csr") if E is None else E
    try:
        over_mass = splu(sparse.csc_array(E.T), "COLAMD").solve
    except RuntimeError:
        raise Cause.SINGULAR_MASS.error("The mass matrix E is singular.") from None
    block = over_mass(sources)
    probe = np.random.default_rng(0).standard_normal(A.shape[0])
    fastest = np.linalg.norm(over_mass(A.T @ probe)) / np.linalg.norm(probe)
    slowest = 1 / max(horizon, 1e-300)
    count = int(np.ceil(np.log(max(fastest / slowest, 1.0)) / np.log(_POLE_RATIO)))
    poles = slowest * _POLE_RATIO ** np.arange(count) + discrete
    steps = [lambda V: over_mass(A.T @ V), *filter(None, (_resolvent(A, E, s) for s in poles))]
    basis, width = np.empty((A.shape[0], 0)), 0
    for step in itertools.cycle(steps):
        block = _new_columns(basis, block)
        basis = np.hstack([basis, block])
        if not block.shape[1] or basis.shape[1] >= 1.25 * width + len(steps):
            yield basis, not block.shape[1]
            width = basis.shape[1]
        if not block.shape[1] or basis.shape[1] > WIDEST:
            return
        block = step(block)


def _resolvent(A: Matrix, E: Matrix, pole: float) -> Callable[[Array], Array] | None:
    """V ↦ (A − pole · E)⁻ᵀEᵀV, or None if the pole is an eigenvalue of an unstable system."""
    try:
        factors = splu(sparse.csc_array((A - pole * E).T), "COLAMD")
    except RuntimeError:
        return None
    return lambda V: factors.solve(E.T @ V)


def _new_columns(basis: Array, block: Array) -> Array:
    """Orthonormal columns for what a block adds to a basis. Gram-Schmidt is accurate done twice."""
    block = block / np.maximum(np.linalg.norm(block, axis=0), 1e-300)
    for least in (_NEGLIGIBLE, 0.5):
        if block.shape[1]:
            U, sizes, _ = scipy.linalg.svd(block - basis @ (basis.T @ block), full_matrices=False)
            block = U[:, sizes > least]
    return block
