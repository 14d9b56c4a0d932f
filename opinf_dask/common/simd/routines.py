"""The decorators that the parts of a kernel are declared with."""

from pathlib import Path
from typing import Any

import numba
from numba import extending

from opinf_dask.common import compiling

#: The files that the machine code of every kernel depends on.
SOURCES = sorted(Path(__file__).parent.glob("*.py"))

_INTERNAL = compiling.OPTIONS | {"no_cpython_wrapper": True}
# A part of a kernel, callable from compiled code only. It is compiled once, whatever constants it
# is called with. An inlined one is specialized to those in each call.
routine: Any = extending.register_jitable(**_INTERNAL)
inlined: Any = numba.njit(forceinline=True, **_INTERNAL)
# A function that emits LLVM instructions. Its callers leave out the first argument.
intrinsic: Any = extending.intrinsic
