"""The projection of a structure, on one basis Φ for its displacements and its velocities.

In its balanced states a structure is still one, so Galerkin projection on diag(Φ, Φ) gives ΦᵀMΦ,
ΦᵀDΦ and ΦᵀKΦ. These stay definite, and the small structure is stable wherever the large one is
passive. Φ is the POD of the snapshots' directions, in one of two ways.

``"second-order"``
    Of both halves, which suits X.
``"displacements"``
    Of the displacements alone. The fast modes then count for little, although they may hold most of
    the energy, and Φ first follows how the slow ones change. That suits most outputs.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from opinf_dask.models.frames.envelope import Envelope
from opinf_dask.models.frames.projections import Projection
from opinf_dask.models.frames.samples import Samples

KINDS = BOTH_HALVES, DISPLACEMENTS = "second-order", "displacements"


@dataclass(frozen=True, eq=False)
class OneBasis(Projection):
    """All its frames come from its `envelope`. It knows a set of samples by their weights."""

    @property
    def step(self) -> int:
        return 2

    @property
    def in_wide_frame(self) -> bool:
        return False

    def envelope(self, samples: Samples) -> Envelope:
        used = (self.problem.displacement_half,) if self.kind == DISPLACEMENTS else (0, 1)
        make = partial(Envelope.of, self.problem.balanced, samples, used)
        return self.memo.get(samples.weights.tobytes(), make)

    def size_for(self, samples: Samples, error: float) -> int:
        halves = self.envelope(samples).halves(np.diag(samples.weights))
        values = np.linalg.svd(halves, compute_uv=False)
        if self.kind == DISPLACEMENTS:  # an output's error goes with the square of what is left out
            error = error**0.5 * values[0] / len(samples) ** 0.5
        return 2 * max(1, int(np.count_nonzero(values > error * len(samples) ** 0.5)))
