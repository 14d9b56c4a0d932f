"""The derivatives of raw numbers that are linear in X, and of its norm."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from opinf_dask.common.arrays import Array, nonzero
from opinf_dask.outputs.evaluators import Evaluator, FrobeniusNorm, LinearMap
from opinf_dask.outputs.forms import Forms
from opinf_dask.outputs.gains import GainProducts
from opinf_dask.outputs.span import Decoder
from opinf_dask.parameters.derivatives import jacobian_of
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.derivatives import partials
from opinf_dask.problems.linearization import Sensitivity
from opinf_dask.problems.stacks import times


class Motion(NamedTuple):
    """Solutions x at the points of a table, an output's `raw` numbers there, and how x moves."""

    parameters: Parameters
    table: Array
    x: Array
    raw: Array
    sensitivity: Sensitivity

    def weighted(self, weights: Array) -> Array:
        """The derivative of a single raw number whose gradient in x is `weights`."""
        slope = self.sensitivity.weighted(weights.reshape(len(weights), self.x.shape[1]))
        return slope.reshape(len(slope), *self.raw.shape)


def through_tangents(evaluator: Evaluator, motion: Motion) -> Array:
    """What the motion of X does to raw numbers that are linear in it."""
    return np.stack([evaluator.raw(own, motion.table) for own in motion.sensitivity.tangents])


def linear_map(evaluator: LinearMap, motion: Motion) -> Array:
    """Σⱼ (θⱼ ∂x + ∂θⱼ x) @ images[j]."""
    images, theta = evaluator.images[:, : motion.x.shape[1]], evaluator._theta(motion.table)
    if single := math.prod(images.shape[2:]) == 1:
        flat = images.reshape(len(images), -1)
        slope = motion.weighted(flat if theta is None else theta.T @ flat)
    else:
        slope = through_tangents(evaluator, motion)
    if theta is not None:
        own = jacobian_of(evaluator, evaluator.coefficients, motion.parameters)(motion.table)
        if single:
            slope += np.einsum("kjp,jp->kp", own, flat @ motion.x.T).reshape(slope.shape)
        else:
            slope += [evaluator._sum(motion.x, images, change) for change in own]
    return slope


def forms(evaluator: Forms, motion: Motion) -> Array:
    """The diagonal of M ∂X Mᵀ + 2 ∂M X Mᵀ, or its sum."""
    M, X = evaluator._stack(evaluator.M, motion.table), evaluator.decoder(motion.x)
    if math.prod(evaluator.shape) == 1:
        slope = motion.weighted(np.broadcast_to(M.mT @ M, X.shape))
    else:
        slope = through_tangents(evaluator, motion)
    for k, change in partials(evaluator.M, motion.parameters, motion.table).items():
        slope[k] += 2 * evaluator._total(np.vecdot(M @ X, evaluator._aligned(change)))
    return slope


def gain_products(evaluator: GainProducts, motion: Motion) -> Array:
    """Bᵀ ∂X F + ∂Bᵀ X F + Bᵀ X ∂F, for each F side by side."""
    parameters, table, encoding = motion.parameters, motion.table, evaluator.decoder.encoding
    slope, X = through_tangents(evaluator, motion), evaluator.decoder(motion.x)
    X = X if encoding.frame is not None else encoding.unbalanced(X)[0]
    rows = evaluator.B.stack(parameters, table).mT @ X
    moved = {k: change.mT @ X for k, change in partials(evaluator.B, parameters, table).items()}
    start = 0
    for F in evaluator.rights:
        width = rows.shape[-1] if F is None else F.shape[1]
        part, start = slope[..., start : start + width], start + width
        stack = F.stack(parameters, table) if F is not None and moved else None
        for k, change in moved.items():
            part[k] += times(change, stack)
        if F is not None:
            for k, change in partials(F, parameters, table).items():
                part[k] += rows @ change
    return slope


def norm(evaluator: FrobeniusNorm, motion: Motion) -> Array:
    """⟨X, ∂X⟩ / ‖X‖."""
    metric, x, size = evaluator.metric, motion.x, nonzero(motion.raw)
    if isinstance(metric, Decoder):
        return paired_with(metric.isometric(x), metric, motion) / size
    if metric is not None:
        x = x @ (T := metric[: x.shape[1], : x.shape[1]]).T @ T
    return motion.weighted(x) / size


def paired_with(weight: Array, decoder: Decoder, motion: Motion) -> Array:
    """⟨weight, ∂Y⟩ for the Y of `Decoder.isometric`, summed over coupled equations."""
    encoding = decoder.encoding
    if decoder.modes is None and encoding.frame is None and encoding.scales is None:
        return motion.sensitivity.weighted(weight.reshape(motion.x.shape))
    changes = (weight * decoder.isometric(own) for own in motion.sensitivity.tangents)
    return np.stack([change.sum(axis=tuple(range(1, change.ndim))) for change in changes])
