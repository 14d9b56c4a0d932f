"""The decorators and the argument types that the compiled kernels are declared with."""

from functools import partial
from typing import Any

import numba
from numba import extending, types

from opinf_dask.common import compiling
from opinf_dask.models.kernels import rules

kernel = partial(compiling.kernel, sources=[rules.__file__])

_INTERNAL = compiling.OPTIONS | {"no_cpython_wrapper": True}
# A part of a kernel, callable from compiled code only. An inlined one is specialized to the
# constants in each call.
routine: Any = numba.njit(**_INTERNAL)
inlined: Any = numba.njit(forceinline=True, **_INTERNAL)
# A function that emits LLVM instructions. Its callers leave out the first argument.
intrinsic: Any = extending.intrinsic

VECTOR = types.Array(types.float64, 1, "C", readonly=True)
MATRIX = types.Array(types.float64, 2, "A", readonly=True)
BANDED = types.Array(types.float64, 3, "C", readonly=True)
OFFSETS = types.Array(types.intp, 1, "C", readonly=True)
RESULT = types.Array(types.float64, 2, "C")
STATUS = types.Array(types.uint8, 2, "C")
INDICES = types.Array(types.intp, 2, "C")
