"""The decorator and the argument types that the compiled kernels are declared with."""

from functools import partial

from numba import types

from opinf_dask.common import compiling, status
from opinf_dask.common.simd.routines import SOURCES
from opinf_dask.models.kernels import rules

kernel = partial(compiling.kernel, sources=[rules.__file__, status.__file__, *SOURCES])

VECTOR = types.Array(types.float64, 1, "C", readonly=True)
MATRIX = types.Array(types.float64, 2, "A", readonly=True)
BANDED = types.Array(types.float64, 3, "C", readonly=True)
OFFSETS = types.Array(types.intp, 1, "C", readonly=True)
RESULT = types.Array(types.float64, 2, "C")
STATUS = types.Array(types.uint8, 2, "C")
INDICES = types.Array(types.intp, 2, "C")
