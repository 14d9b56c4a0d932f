"""What a sweep or a statistic reports, as in ``outputs={"trace": outputs.Trace()}``.

An `Output` is reduced once, on the `span` of a model's basis. That gives one of the `evaluators`,
which maps the coordinates of X to values and their errors at each point.
"""

from opinf_dask.outputs import embedding as _embedding  # noqa: F401 (it registers its rules)
from opinf_dask.outputs.base import Custom, Linear, Output
from opinf_dask.outputs.determinant import LogDet
from opinf_dask.outputs.gains import Gain
from opinf_dask.outputs.hankel import HankelValues
from opinf_dask.outputs.kinds import Eigenvalues, Entry, Matrix, Norm, Quadratic, Trace
from opinf_dask.outputs.norms import RMS, H2Norm
from opinf_dask.outputs.poles import Damping, Poles, StabilityMargin

__all__ = [
    "RMS",
    "Custom",
    "Damping",
    "Eigenvalues",
    "Entry",
    "Gain",
    "H2Norm",
    "HankelValues",
    "Linear",
    "LogDet",
    "Matrix",
    "Norm",
    "Output",
    "Poles",
    "Quadratic",
    "StabilityMargin",
    "Trace",
]
