"""The projection of a structure, on one basis Φ for its displacements and its velocities.

In its balanced states a structure is still one, so Galerkin projection on diag(Φ, Φ) gives ΦᵀMΦ,
ΦᵀDΦ and ΦᵀKΦ. These stay definite, and the small structure is stable wherever the large one is
passive. Φ is the POD of both halves of the snapshots' directions.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from opinf_dask.common.arrays import Array
from opinf_dask.models.frames.projections import Projection
from opinf_dask.models.frames.samples import Samples
from opinf_dask.problems.affine import Affine
from opinf_dask.solvers.structures import paired
from opinf_dask.solvers.tall import orthonormalized, triangle
from opinf_dask.storage.tall import loaded, near

KIND = "second-order"


@dataclass(frozen=True, eq=False)
class OneBasis(Projection):
    """It factors the halves of a wide frame once, and knows that frame by its weights."""

    @property
    def step(self) -> int:
        return 2

    @property
    def in_wide_frame(self) -> bool:
        return False

    def _halves(self, wide: Array, weights: Array, mixing: Array) -> tuple[Array, Array]:
        """Singular values and right vectors of the halves of ``wide @ mixing``, side by side."""

        def factor() -> Array:
            return triangle([np.hstack(np.vsplit(loaded(wide), 2))])

        R = self.memo.get(weights.tobytes(), factor)
        return np.linalg.svd(R @ block_diag(mixing, mixing), full_matrices=False)[1:]

    def size_for(self, samples: Samples, error: float) -> int:
        wide, weights = samples.frame, samples.weights
        values = near(wide, self._halves, wide, weights, np.diag(weights))[0]
        return 2 * max(1, int(np.count_nonzero(values > error * len(samples) ** 0.5)))

    def frame(self, samples: Samples, directions: Array, weights: Array, size: int) -> Array:
        wide, mixing = loaded(samples.frame), directions * weights
        values, right = self._halves(wide, samples.weights, mixing)
        kept = max(1, min(size // 2, np.count_nonzero(values > samples.cut)))
        parts = zip(np.vsplit(wide, 2), np.vsplit(right[:kept].T / values[:kept], 2), strict=True)
        upper, lower = (half @ (mixing @ own) for half, own in parts)
        return paired(orthonormalized(upper + lower))

    def matrices(self, U: Array) -> dict[str, Affine]:
        return self.problem.balanced.project(U)
