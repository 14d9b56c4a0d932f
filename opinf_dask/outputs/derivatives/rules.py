"""The chain rule through each kind of evaluator, and then through `Finish.derivative`.

A derivative has the parameters along its first axis and the points along its second. Rules go by
the exact class, so a new evaluator or finish is differenced until it is given one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.outputs import evaluators
from opinf_dask.outputs.derivatives import linear, spectra
from opinf_dask.outputs.derivatives.linear import Motion
from opinf_dask.outputs.determinant import Factors
from opinf_dask.outputs.embedding import ComplexPencil, Extraction
from opinf_dask.outputs.evaluators import Evaluator, Finish, Wrapped, lengths
from opinf_dask.outputs.forms import Forms
from opinf_dask.outputs.gains import GainProducts
from opinf_dask.outputs.norms import Root, WhereSemidefinite
from opinf_dask.outputs.poles import Pencil
from opinf_dask.parameters.coefficients import factors_of
from opinf_dask.parameters.differences import STEP, Points, difference, with_column
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.derivatives import is_differenced
from opinf_dask.solvers.stacks import per_point

# Where X moves fast, a difference step shrinks, but never below this share of it. Empirical.
_SHORTEST = 1e-3

#: From an evaluator and a motion to the derivative of the raw numbers.
_RAW: dict[type, Callable[[Any, Motion], Array]] = {
    evaluators.LinearMap: linear.linear_map,
    evaluators.WholeMatrix: linear.through_tangents,
    evaluators.FrobeniusNorm: linear.norm,
    evaluators.Spectrum: spectra.symmetric_eigenvalues,
    Factors: spectra.factors,
    Forms: linear.forms,
    Pencil: spectra.poles,
    ComplexPencil: spectra.complex_poles,
    GainProducts: linear.gain_products,
}


def _inner(evaluator: Evaluator) -> Evaluator:
    """What has the same derivative wherever `evaluator` has a value."""
    while isinstance(evaluator, Wrapped) and type(evaluator) in (Wrapped, WhereSemidefinite):
        evaluator = evaluator.inner
    return evaluator


def _first(finish: Finish) -> Finish:
    """The finish before a complex output is extracted from its embedding."""
    return finish.first if isinstance(finish, Extraction) else finish


def _has_rule(evaluator: Evaluator) -> bool:
    return type(_inner(evaluator)) in _RAW and "derivative" in vars(type(_first(evaluator.finish)))


def takes_tangents(evaluator: Evaluator) -> bool:
    """Whether `derivative` may need ∂X for each parameter, where one adjoint does not do."""
    inner = _inner(evaluator)
    adjoint = type(inner) in (evaluators.LinearMap, evaluators.FrobeniusNorm, Forms)
    return not (adjoint and _has_rule(evaluator) and math.prod(inner.shape) == 1)


def differenced(evaluator: Evaluator) -> tuple[str, ...]:
    """What `derivative` takes differences of, in words."""
    if not _has_rule(evaluator):
        return ("the output",)
    inner, finish = _inner(evaluator), _first(evaluator.finish)
    held = [*vars(inner).values(), *vars(finish).values()]
    own = any(isinstance(matrix, Affine) and is_differenced(matrix) for matrix in held)
    own |= any(factor.is_function for factor in factors_of(getattr(inner, "coefficients", ())))
    own |= isinstance(finish, Root) and finish.algebraic is not None
    return ("the output's matrices",) * own


def derivative(evaluator: Evaluator, motion: Motion, correction: Array | None = None) -> Array:
    """The total derivative of an output, of shape (parameters, points, *shape).

    If a correction has been added to the raw numbers, then `correction` is its derivative.
    """
    if not _has_rule(evaluator):
        return _along_tangents(evaluator, motion)
    inner, finish = _inner(evaluator), evaluator.finish
    embedded = isinstance(finish, Extraction) and isinstance(inner, Pencil)
    slope = _RAW[ComplexPencil if embedded else type(inner)](inner, motion)
    slope = slope if correction is None else slope + correction
    return finish.derivative(motion.raw, slope, motion.table)


def _along_tangents(evaluator: Evaluator, motion: Motion) -> Array:
    """Central differences in which X follows its tangent, so that nothing is solved again."""
    table, x = motion.table, motion.x
    centre = evaluator.finish.values(motion.raw, table)

    def one(k: int, tangent: Array) -> Array:
        def moved(values: Array, points: Points) -> Array:
            change = per_point(values - table[points, k], x) * tangent[points]
            return evaluator(x[points] + change, with_column(table[points], k, values))

        reach = lengths(x) / np.abs(lengths(tangent) * table[:, k])
        step = STEP * np.clip(np.nan_to_num(reach, nan=1.0), _SHORTEST, 1.0)
        return difference(moved, [*motion.parameters.values()][k], table[:, k], step, centre)

    return np.array([one(k, tangent) for k, tangent in enumerate(motion.sensitivity.tangents)])
