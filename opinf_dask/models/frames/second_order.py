"""The projection of a structure, on one basis Φ for its displacements and its velocities.

In its balanced states a structure is still one, so Galerkin projection on diag(Φ, Φ) gives ΦᵀMΦ,
ΦᵀDΦ and ΦᵀKΦ. These stay definite, and the small structure is stable wherever the large one is
passive. Φ is the POD of both halves of the snapshots' directions.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from opinf_dask.models.frames.envelope import Envelope
from opinf_dask.models.frames.projections import Projection
from opinf_dask.models.frames.samples import Samples

KIND = "second-order"


@dataclass(frozen=True, eq=False)
class OneBasis(Projection):
    """All its frames come from its `envelope`. It knows a set of samples by their weights."""

    @property
    def step(self) -> int:
        return 2

    def envelope(self, samples: Samples) -> Envelope:
        make = partial(Envelope.of, self.problem.balanced, samples)
        return self.memo.get(samples.weights.tobytes(), make)

    def size_for(self, samples: Samples, error: float) -> int:
        halves = self.envelope(samples).halves(np.diag(samples.weights))
        values = np.linalg.svd(halves, compute_uv=False)
        return 2 * max(1, int(np.count_nonzero(values > error * len(samples) ** 0.5)))
