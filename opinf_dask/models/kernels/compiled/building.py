"""Compiling a kernel on first use, and keeping the result on disk wherever that is possible."""

import hashlib
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numba
from numba import extending, types
from numba.core.registry import cpu_target

# The platform, the processor and the instruction sets that Numba generates code for.
TARGET = " ".join(cpu_target.target_context.codegen().magic_tuple())

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "boundscheck": False, "no_cfunc_wrapper": True}
_INTERNAL: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}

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

_lock = threading.Lock()


def kernel(*arguments: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compile a function for these argument types when it is first called. It frees the GIL."""

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        build = cache(lambda: _compile(function, types.void(*arguments)))

        @wraps(function)
        def call(*values: Any) -> None:
            with _lock:
                compiled = build()
            compiled(*values)

        return call

    return decorate


def _compile(function: Callable[..., None], signature: Any) -> Any:
    # Numba tries NUMBA_CACHE_DIR, the install folder and the user's cache folder, and replaces
    # files atomically. But it watches only the file that defines the function, and two kinds of
    # processor on one file system can race for the same entry. A name of its own settles both.
    # Whatever is wrong with the cache (nowhere to write, a full disk, a damaged file), compiling
    # without it is the remedy, and a real error in compiling comes up again there.
    with suppress(Exception):
        function.__qualname__ = f"{function.__name__}_{_fingerprint()}"
        return numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(function)
    return numba.njit(signature, nogil=True, **_OPTIONS)(function)


def _fingerprint() -> str:
    """A digest of everything that the machine code depends on."""
    digest = hashlib.sha256(f"{numba.__version__} {TARGET}".encode())
    folder = Path(__file__).parent
    for source in [folder.parent / "rules.py", *sorted(folder.glob("*.py"))]:
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]
