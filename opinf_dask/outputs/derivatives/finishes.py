"""From the derivative `slope` of an output's raw numbers to that of its values."""

from __future__ import annotations

from functools import partial

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.outputs.determinant import SumOfLogarithms
from opinf_dask.outputs.evaluators import Finish, along
from opinf_dask.outputs.gains import Feedback
from opinf_dask.outputs.norms import Root
from opinf_dask.outputs.poles import LeastDamping, Margin
from opinf_dask.parameters.differences import difference, with_column
from opinf_dask.problems.derivatives import partials
from opinf_dask.solvers.stacks import divide


def unchanged(finish: Finish, raw: Array, slope: Array, table: Array) -> Array:
    """The values are the raw numbers."""
    return slope


def root(finish: Root, raw: Array, slope: Array, table: Array) -> Array:
    """(∂raw + 2⟨D, ∂D⟩) / (2 value). It is zero for a variance that stays zero.

    The feedthrough of algebraic states is differenced.
    """
    if finish.algebraic is not None:

        def added(k: int, values: Array) -> Array:
            return finish._squares(np.zeros(raw.shape), with_column(table, k, values))

        for k, parameter in enumerate(finish.parameters.values()):
            slope[k] += difference(partial(added, k), parameter, table[:, k])
    elif finish.D is not None:
        D = finish.D.stack(finish.parameters, table)
        for k, change in partials(finish.D, finish.parameters, table).items():
            slope[k] += 2 * along((D * change).sum(axis=(1, 2)), raw)
    values = finish.values(raw, table)
    return np.where(values > 0, slope / (2 * values), np.where(slope == 0, 0.0, np.nan))


def feedback(finish: Feedback, raw: Array, slope: Array, table: Array) -> Array:
    """W⁻¹(∂N − ∂W K) for K = W⁻¹N."""
    W, n = finish._weight(raw, table), finish.n
    K, change = finish._gain(W, raw, table), slope[..., :n]
    if raw.shape[-1] > n:
        change -= slope[..., n:] @ K
    for k, dR in partials(finish.R, finish.parameters, table).items():
        change[k] -= dR @ K
    if finish.S is not None:
        for k, dS in partials(finish.S, finish.parameters, table).items():
            change[k] += dS.mT
    return finish._oriented(divide(W, change))


def margin(finish: Margin, raw: Array, slope: Array, table: Array) -> Array:
    """That of the least stable pole's margin."""
    return finish.region.margin_slopes(raw[:, 0], slope[:, :, 0])


def least_damping(finish: LeastDamping, raw: Array, slope: Array, table: Array) -> Array:
    """With s = |s| exp(iφ), the ratio is −cos φ, and ∂φ = Im(∂s / s)."""
    points, least = np.arange(len(raw)), finish._angles(raw).argmax(axis=1)
    s, change = finish.region.exponents(raw[points, least], slope[:, points, least])
    return s.imag / np.abs(s) * (change / s).imag


def sum_of_logarithms(finish: SumOfLogarithms, raw: Array, slope: Array, table: Array) -> Array:
    """Σ ∂f / f over the factors f."""
    return (slope / raw).sum(axis=(-2, -1))
