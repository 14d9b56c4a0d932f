"""From snapshots to the small data that models are fitted to, and from a fit back to a model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import dask.array as da
import numpy as np

from opinf_dask.bases.basis import Basis
from opinf_dask.bases.compression import Compressed
from opinf_dask.bases.directions import completed, numerical_rank, weighted
from opinf_dask.bases.tsqr import lift, r_factor
from opinf_dask.common.arrays import Array, nonzero
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import InputError
from opinf_dask.models.fitting.cross_validation import CrossValidation, Fit, Selection
from opinf_dask.models.fitting.data import TrainingData, enriched_rank
from opinf_dask.models.fitting.projection import Expansion
from opinf_dask.models.modal.guard import guarded
from opinf_dask.models.modal.model import ModalModel
from opinf_dask.models.modal.surrogate import Surrogate
from opinf_dask.models.operators import Operators
from opinf_dask.models.stability.region import Region, probe_count
from opinf_dask.models.storage import Lineage
from opinf_dask.outputs.base import Output
from opinf_dask.outputs.evaluators import Evaluator
from opinf_dask.outputs.kinds import metric
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.snapshots.encoding import Encoding
from opinf_dask.snapshots.origin import Origin
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.storage.tall import loaded, near


@dataclass(frozen=True, eq=False)
class Prepared:
    """Training data, with the modes and the terms that it was projected from."""

    snapshots: Snapshots
    data: TrainingData
    basis: Basis
    expansion: Expansion
    #: See `ModalModel.reduced`.
    reduced: dict[Output, Evaluator] = field(default_factory=dict)

    @cached_property
    def unbalanced(self) -> Expansion:
        """The terms in the user's states."""
        return replace(self.expansion, terms=self.snapshots.origin.terms)

    @property
    def frame(self) -> Array | None:
        """That of the modes."""
        return None if self.basis.encoding is None else self.basis.encoding.frame

    def draft(self, validation: CrossValidation, fit: Fit, reason: str = "") -> ModalModel:
        """A fit as a model that can be scored. `complete` adds what scoring does not need."""
        return ModalModel(
            method=fit.method,
            reason=reason,
            lineage=lineage_of(self.snapshots),
            problem=self.snapshots.problem,
            wide=self.basis,
            surrogate=Surrogate.calibrated(validation, fit),
            data=self.data,
            selection=Selection.of(validation, fit),
            reduced=self.reduced,
        )

    def complete(self, model: ModalModel, region: Region | None) -> ModalModel:
        """Add the exact residual and the guard. A Gramian needs the `region` in which it exists."""
        surrogate, domain = model.surrogate, self.data.domain
        if self.expansion.complete:
            terms, basis = self.unbalanced, model.basis
            # Interpolated matrices have dozens of terms, and no exact residual anyway.
            rough = model.problem is not None and model.problem.approximation_error > 0
            factor_of = terms.rough_factor if rough else terms.residual_factor
            factor = near(self.frame, lambda: factor_of(*cores_of(basis)))
            surrogate = replace(surrogate, residual_factor=factor)
        frame = None if region is None else region.frame
        everywhere = region is not None and len(region.beyond) > 0
        known = model.problem, self.basis, model.selection.errors
        with serial_blas():
            surrogate = guarded(surrogate, *known, frame, everywhere)
            if (guard := surrogate.guard) is not None and region is None:
                probed = surrogate.answer(domain.probes(probe_count(guard.size)))
                wrong = surrogate.rejected(guard, probed.table, probed.theta, probed.x, None)
                surrogate = replace(surrogate, guard=replace(guard, everywhere=bool(wrong.any())))
        return replace(model, surrogate=surrogate, guard_frame=frame, reduced=None)


def cores_of(basis: Basis) -> tuple[Array, Array | None]:
    """The modes as cores and a frame, in the user's states."""
    assert basis.encoding is not None
    return basis.encoding.unbalanced(basis.encoding.cores(basis.modes.T))


def lineage_of(snapshots: Snapshots) -> Lineage:
    """That of a model of these snapshots."""
    return Lineage(snapshots.origin.equation, snapshots.origin.fingerprint, snapshots.fingerprint)


def largest_rank(snapshots: Snapshots) -> int:
    """The highest rank that is chosen automatically. Beyond it a model is no longer cheap."""
    return 64 if snapshots.origin.structure.quadratic else 128


def working_size(rank: int) -> int:
    """Enough modes for a model, its enriched companion, and the bases of the folds."""
    enriched = enriched_rank(rank)
    return enriched + max(6, enriched // 4)


def with_basis(snapshots: Snapshots, basis: Basis) -> Compressed:
    """Factor the modes of a given basis and the snapshots side by side."""
    encoding = basis.encoding or Encoding(snapshots.origin.shape)
    own, theirs = encoding.scales, snapshots.arrays.scales
    if own is not None and (theirs is None or not np.array_equal(own, theirs)):
        raise InputError(
            "This basis is that of a model whose states were balanced otherwise than these "
            "snapshots' are. Make the basis with pod(snapshots)."
        )
    if encoding.length != len(basis.modes):
        raise InputError(
            f"The modes have length {len(basis.modes)}, and these snapshots {encoding.length}. "
            "Make the basis with pod(snapshots)."
        )
    encoded = snapshots.encoded_as(encoding)
    modes = da.from_array(basis.modes, chunks=(encoded.matrix.chunks[0], -1), name=False)
    matrix = da.hstack([modes, encoded.matrix]).rechunk({1: -1})
    return Compressed(replace(encoded, matrix=matrix), r_factor(matrix))


def usable_rank(columns: Array) -> int:
    """The numerical rank of the snapshots, which must not all be zero."""
    if not columns.any():
        raise InputError("Every snapshot is zero, so there is nothing to learn. Is Q zero?")
    return numerical_rank(np.linalg.svd(columns, compute_uv=False))


def prepare(
    snapshots: Snapshots,
    compressed: Compressed,
    rank: int,
    *,
    kind: str,
    normalize: bool,
    domain: Parameters,
    given: Basis | None = None,
) -> Prepared:
    """Project everything on enough modes for models up to `rank`.

    The modes start with those of a `given` basis, for which `compressed` comes from `with_basis`.
    """
    (encoded, R), origin = compressed, snapshots.origin
    leading = 0 if given is None else given.rank
    columns = weighted(R[:, leading:], normalize)
    singular_values = np.linalg.svd(columns, compute_uv=False)
    # Directions at rounding level stay. Without them a fold's basis would span its own test points.
    modes, W = lift(encoded.matrix, R, completed(columns, leading, kind, working_size(rank)))
    coordinates = R[:, leading:].T @ W
    outside = np.linalg.norm(R[:, leading:] - W @ coordinates.T, axis=0)

    encoding = encoded.encoding
    if encoding.scales is not None and origin.problem is not None:
        origin = Origin.of(origin.problem.balanced)
    expansion = Expansion.of(origin, _hull(origin.parameters, domain))
    projected = sketch = None
    if expansion.terms:
        projected, sketch = near(encoding.frame, _project, expansion, encoding, modes)
    norms = nonzero(np.hypot(np.linalg.norm(R[:, leading:], axis=0), encoded.lost))
    own = given is None or given.source == snapshots.fingerprint
    data = TrainingData(
        domain=domain,
        structure=expansion.structure,
        table=snapshots.table,
        coordinates=coordinates,
        outside=np.hypot(outside, encoded.lost),
        frame_loss=float(np.max(encoded.lost / norms)) + snapshots.bias,
        bias=snapshots.bias,
        definiteness=snapshots.definiteness,
        kind=kind,
        normalized=normalize,
        fixed=0 if own else leading,
        constant=None if projected is None else projected.c,
        galerkin=projected if expansion.complete else None,
        sketch=sketch,
        metric=None if encoding.scales is None else metric(encoding, modes),
    )
    source = snapshots.fingerprint if given is None else given.source
    values = singular_values if given is None else given.singular_values
    return Prepared(
        snapshots, data, Basis(modes, values, kind, normalize, encoding, source), expansion
    )


def _project(
    expansion: Expansion, encoding: Encoding, modes: Array
) -> tuple[Operators, Array | None]:
    known = encoding.cores(modes.T), loaded(encoding.frame)
    with serial_blas():
        sketch = expansion.residual_sketch(*known) if expansion.complete else None
        return expansion.galerkin(*known), sketch


def _hull(declared: Parameters, trained: Parameters) -> Parameters:
    """Where two coefficients must agree to count as one: more than the points happen to cover."""
    ranges = {}
    for (name, p), low, high in zip(trained.items(), *trained.bounds, strict=True):
        given = declared[name]
        if given.low is not None and given.high is not None:
            low, high = min(low, given.low), max(high, given.high)
        elif high - low < 1e-6 * (abs(high) or 1.0):
            low, high = low - 0.1 * (abs(low) or 1.0), high + 0.1 * (abs(high) or 1.0)
        ranges[name] = replace(p, low=low, high=high)
    return Parameters(ranges)
