"""The projection from two sides, for outputs trace(W X) alone.

The dual equation has A and E transposed, and W as its constant term. Pool the snapshots as S Sᵀ
and the dual solutions as Z Zᵀ. With the singular value decomposition Sᵀ E Z = Ψ Σ Φᵀ, the frame
spans the leading columns of S Ψ, and the test basis those of Z Φ. That is balanced truncation by
the square-root method (Tombs and Postlethwaite, International Journal of Control, 1987), over all
sampled points at once. The output's error is then about the product of the two bases' errors, and
X itself may be far off. Stability is likely but not certain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from opinf_dask.bases.compression import FINEST_CUT
from opinf_dask.common.arrays import Array
from opinf_dask.models.frames.projections import Projection
from opinf_dask.models.frames.samples import Samples
from opinf_dask.problems.affine import Affine
from opinf_dask.snapshots.encoding import Encoding
from opinf_dask.snapshots.frame import build_frame
from opinf_dask.snapshots.snapshots import Snapshots

KIND = "two-sided"
# The dual solutions are cut this much finer than the snapshots. A frame is at most as wide as they
# are, and needs a wider one to calibrate its error. Empirical.
_FINER = 1e-4


def pooled_factor(duals: Sequence[Snapshots], cut: float) -> Array:
    """Z, in the user's states, from the solutions of some dual equations."""
    blocks = []
    for own in duals:
        frame = build_frame(own.arrays, own.samples, max(_FINER * cut, FINEST_CUT))
        scaled = Encoding(own.origin.shape, None, own.arrays.scales).scaled(frame.U)
        blocks.append(scaled * np.sqrt(frame.weights) / np.linalg.norm(scaled @ frame.weights))
    return np.hstack(blocks)


@dataclass(frozen=True, eq=False)
class TwoSided(Projection):
    """`dual` is Z. E is taken at the point `centre`."""

    dual: Array = field(kw_only=True)

    @cached_property
    def _seen(self) -> Array:
        """Zᵀ Eᵀ D, where D turns the balanced states into the user's."""
        E = self.problem.at("E", self.centre, sparse.csr_array)
        seen = (self.dual if E is None else E @ self.dual).T
        return seen if self.problem.scales is None else seen * self.problem.scales

    def size_for(self, samples: Samples, error: float) -> int:
        """A low guess: an output's error goes with the square of the singular values left out."""
        values = np.linalg.svd(self._seen @ samples.frame * np.sqrt(samples.weights))[1]
        return max(4, int(np.count_nonzero(values > error**0.5 * values[0])))

    def frame(self, samples: Samples, directions: Array, weights: Array, size: int) -> Array:
        S = samples.frame @ (directions * np.sqrt(weights))
        _, values, right = np.linalg.svd(self._seen @ S, full_matrices=False)
        kept = min(size, max(1, np.count_nonzero(values > 1e-14 * values[0])))
        return np.linalg.qr(S @ right[:kept].T).Q

    def matrices(self, U: Array) -> dict[str, Affine]:
        # This Φ spans the same nested spaces as the singular vectors, and makes UᵀET triangular.
        Phi, R = np.linalg.qr(self._seen @ U)
        scales = self.problem.scales
        trial = U if scales is None else scales[:, None] * U
        return self.problem.project(trial, self.dual @ (Phi / np.diagonal(R)))
