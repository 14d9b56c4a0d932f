"""The decisions that every back end takes alike: when a point has failed, and when it is done.

**Singularity.** Each matrix ``A = Σ t[j] L[j]`` is also solved against a fixed vector ``p``
with entries of order one. With ``s = Σ |t[j]| ‖L[j]‖``, the product ``s ‖A⁻¹ p‖`` estimates the
condition number, counting cancellation between the terms, and must stay below `MAX_CONDITION`.

**Newton's method.** For a quadratic residual ``f`` with Jacobian ``J`` and quadratic part ``h``,
take the step ``d = -J⁻¹ f(x)`` and its correction ``e = -J⁻¹ h(d)``. Then, exactly::

    -J⁻¹ f(x + λ d) = (1 - λ) d + λ² e.

If ``θ = ‖e‖ / ‖d‖`` is at most 1/2, the next iterate is ``x + d + e``, which converges cubically.
Otherwise it is ``x + λ d`` with ``λ = 1 / (2θ)``, which minimizes the bound on the right-hand
side. The error left by a full step is of the order of ``‖e‖ max(θ, ‖d‖ / ‖x‖)``. The iteration
ends when `SAFETY` times that, or ``‖e‖`` itself, is below the tolerance, or when ``f(x)`` is lost
in the rounding of its own terms. No rule depends on the scale of ``x`` or of the equation.
"""

from functools import cache

import numpy as np

from opinf_dask.common.arrays import Array, Flags

Solution = tuple[Array, Flags]

#: Beyond this, rounding leaves x fewer than two digits.
MAX_CONDITION = 1e14
#: The error of a step is known only in order of magnitude, and this allows it three more.
SAFETY = 1000.0


@cache
def probe(rank: int) -> Array:
    """A vector with no pattern that a structured matrix could have in its range."""
    p = np.sin(np.arange(1.0, rank + 1) ** 2)
    p += np.copysign(0.5, p)
    p.flags.writeable = False
    return p
