"""What a sweep or a statistic reports, as in ``outputs={"trace": outputs.Trace()}``."""

from opinf_dask.outputs.kinds import (
    Custom,
    Eigenvalues,
    Entry,
    Gain,
    H2Norm,
    Linear,
    Matrix,
    Norm,
    Output,
    Quadratic,
    Trace,
)

__all__ = [
    "Custom",
    "Eigenvalues",
    "Entry",
    "Gain",
    "H2Norm",
    "Linear",
    "Matrix",
    "Norm",
    "Output",
    "Quadratic",
    "Trace",
]
