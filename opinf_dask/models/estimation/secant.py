"""The secant error estimator of a frame model.

The factor between a residual and the error spans decades where a system is stiff or lightly damped.
So each point is also solved in the leading part of the frame. With the solution Y, that coarser
solution Yc and the residual R of the full equation,

    error ≈ ‖Y − Yc‖ · ‖R(Y)‖ / ‖R(Y) − R(Yc)‖.

The quotient of the two differences measures the factor at this point, and in a direction like that
of the error. It stands in for the stability constant in the residual bounds of Rozza, Huynh and
Patera, Archives of Computational Methods in Engineering, 2008.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from opinf_dask.common.arrays import Array, nonzero
from opinf_dask.models.estimation.calibration import SOLVE_ERROR, calibrate

# An error below this that the secant misses tenfold is put down to the solvers' own accuracy.
_SOLVER_NOISE = 1e-9
# The factor where too few snapshots have an error above the floor to calibrate it. Empirical.
_DEFAULT_FACTOR = 6.0
# The secant scatters by about this factor even where the held-out snapshots agree. Empirical.
_LEAST_FACTOR = 1.5


class Secant(NamedTuple):
    """The coarser solutions, ‖Y − Yc‖ / ‖Y‖, and the ratio ‖R(Y)‖ / ‖R(Y) − R(Yc)‖."""

    x: Array
    step: Array
    ratio: Array


class Effectivity(NamedTuple):
    """The estimated error is `floor` plus a factor times the `indicator`.

    There is a factor for the user's states, and one for the balanced ones.
    """

    factor: float = 1.0
    balanced_factor: float = 1.0
    floor: float = 0.0
    usual_ratio: float = 0.0

    def indicator(self, step: Array, ratio: Array) -> Array:
        """step · ratio. A stiff term can swamp both residuals, so a low ratio is raised.

        It becomes the geometric mean of itself and the `usual_ratio`.
        """
        return step * ratio * np.sqrt(np.maximum(1, self.usual_ratio / nonzero(ratio)))

    @classmethod
    def of(
        cls, errors: Array, steps: Array, ratios: Array, lost: Array, bias: float
    ) -> Effectivity:
        """Calibrate on held-out snapshots, one a row.

        `errors` and `steps` have a column for the user's states and one for the balanced ones.
        `lost` is what was cut off each snapshot, and `bias` the error that all of them may share.
        """
        usual = float(np.median(ratios[ratios < np.inf])) if (ratios < np.inf).any() else 0.0
        indicators = cls(usual_ratio=usual).indicator(steps, ratios[:, None])
        errors = errors - lost[:, None]
        noise = (errors > 10 * indicators) & (errors < _SOLVER_NOISE)
        floor = SOLVE_ERROR + bias + 2 * float(errors.max(initial=0, where=noise))
        measured = errors > floor + lost[:, None]
        factors = np.maximum(
            calibrate(np.where(measured, errors, np.nan), indicators), _LEAST_FACTOR
        )
        factors[(measured.sum(axis=0) < 3) & ~(factors > _DEFAULT_FACTOR)] = _DEFAULT_FACTOR
        own, balanced = np.nan_to_num(factors, posinf=_DEFAULT_FACTOR).tolist()
        return cls(own, balanced, floor, usual)
