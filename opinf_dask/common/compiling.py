"""Compiled kernels: loading Numba only once it pays, caching its work, and doing without it.

A module of compiled kernels imports Numba freely and declares them with `kernel`. Everything else
reaches that module through `select`, and offers a NumPy twin for each function that it takes.
"""

import hashlib
import importlib
import inspect
import os
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from opinf_dask.errors import InputError, MissingExtraError, OpInfWarning, require

P = ParamSpec("P")
T = TypeVar("T")

VARIABLE = "OPINF_DASK_KERNEL"
# Loading Numba takes a few times this long, but a process that has come so far is likely to go on.
PATIENCE_SECONDS = 0.1
#: For `numba.njit`: division by zero gives infinity or NaN, and no index is checked.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "boundscheck": False, "no_cfunc_wrapper": True}

_lock = threading.RLock()
_numpy_seconds: defaultdict[str, float] = defaultdict(float)
_unusable: set[str] = set()
_uncached: set[str] = set()
_patience: ContextVar[float] = ContextVar("patience", default=0.0)
_may_compile: ContextVar[bool] = ContextVar("may_compile", default=True)


class _CompilerError(MissingExtraError):
    """Numba is installed, but cannot load or compile."""


class _UncachedError(Exception):
    """A kernel would have to be compiled, which does not pay yet."""


def select(module: str, twin: Callable[P, T], seconds: float, cold: float = 0) -> Callable[P, T]:
    """`twin`, or the function of the same name in `module`, for a job of `seconds` in NumPy.

    NumPy takes the jobs until their times add up to `PATIENCE_SECONDS`, so one large job switches
    to compiled code at once and many middling ones soon do. A job of 0 seconds stays in NumPy.
    A kernel that is not cached is compiled only once the times add up to `cold` as well.
    If Numba fails, `twin` takes over with one warning. `VARIABLE` overrules all of this.
    """
    forced = os.environ.get(VARIABLE)
    if forced == "numba":
        return _load(module, twin.__name__)
    if forced and forced != "numpy":
        raise InputError(f"{VARIABLE} is {forced!r}. Set it to 'numpy' or 'numba', or unset it.")
    if forced or not seconds or module in _unusable:
        return twin
    _numpy_seconds[module] += seconds
    if _numpy_seconds[module] < PATIENCE_SECONDS:
        return twin
    pays = _numpy_seconds[module] >= max(cold, _patience.get())
    if module in _uncached and not pays:
        return twin
    try:
        compiled = _load(module, twin.__name__)
    except (MissingExtraError, InputError) as error:
        _give_up(module, error)
        return twin

    def attempt(*arguments: P.args, **keywords: P.kwargs) -> T:
        token = _may_compile.set(pays)
        try:
            return compiled(*arguments, **keywords)
        except _UncachedError:
            _uncached.add(module)
        except _CompilerError as error:
            _give_up(module, error)
        finally:
            _may_compile.reset(token)
        return twin(*arguments, **keywords)

    return attempt


@contextmanager
def patient(seconds: float) -> Iterator[None]:
    """The least `cold` of `select`, for work that is usually over before a compiler would be."""
    token = _patience.set(seconds)
    try:
        yield
    finally:
        _patience.reset(token)


def _give_up(module: str, error: Exception) -> None:
    with _lock:
        first = module not in _unusable
        _unusable.add(module)
    if first and isinstance(error, _CompilerError):  # absent or switched off, it is no fault
        warnings.warn(f"{error} NumPy takes over, and is slower.", OpInfWarning, stacklevel=2)


@cache
def _load(module: str, name: str) -> Callable[..., Any]:
    with _lock:
        try:
            disabled = importlib.import_module("numba").config.DISABLE_JIT
            if not disabled:
                return getattr(importlib.import_module(module), name)
        except Exception as error:  # a library that will not load, a NumPy that is too new, ...
            if isinstance(error, ModuleNotFoundError) and error.name == "numba":
                require("numba", "fast", f"{VARIABLE}=numba")
            raise _failure("be loaded", error) from error
    raise InputError(f"{VARIABLE}=numba cannot work with NUMBA_DISABLE_JIT. Unset one of them.")


def _failure(action: str, error: Exception) -> _CompilerError:
    cause = str(error).strip().partition("\n")[0]
    return _CompilerError(
        f"Numba cannot {action} ({type(error).__name__}: {cause}). "
        f"Reinstall numba and llvmlite, or set {VARIABLE}=numpy."
    )


def kernel(
    *types: object, sources: Sequence[str | Path] = ()
) -> Callable[[Callable[P, None]], Callable[P, None]]:
    """Compile a function for these Numba types when it is first called. It frees the GIL.

    The function returns nothing, and is for calling from Python only. Its machine code is kept on
    disk until a file in its folder changes, or one of `sources`.
    """

    def decorate(function: Callable[P, None]) -> Callable[P, None]:
        build = cache(lambda: _compile(function, types, sources))

        @wraps(function)
        def call(*arguments: P.args, **keywords: P.kwargs) -> None:
            with _lock:
                compiled = build()
            compiled(*arguments, **keywords)

        return call

    return decorate


def _compile(
    function: Callable[..., None], types: Sequence[object], sources: Sequence[str | Path]
) -> Callable[..., None]:
    import numba

    signature = numba.void(*types)
    # Numba tries NUMBA_CACHE_DIR, the install folder and the user's cache folder, and replaces
    # files atomically. But it watches only the file that defines the function, and two kinds of
    # processor on one file system can race for the same entry. A name of its own settles both.
    # Whatever else is wrong with the cache, compiling without it is the remedy, and a real error
    # in compiling comes up again there.
    with suppress(Exception):
        folder = Path(inspect.getfile(function)).parent
        digest = _fingerprint([__file__, *sources, *sorted(folder.glob("*.py"))])
        function.__qualname__ = f"{function.__name__}_{digest}"
        compiled = numba.njit(cache=True, nogil=True, **OPTIONS)(function)
        entries = Path(compiled.stats.cache_path).glob(f"*{function.__qualname__}*.nbc")
        if _may_compile.get() or any(entries):
            try:
                compiled.compile(signature)
            except Exception:
                if not compiled.signatures:  # otherwise only the saving failed, as on a full disk
                    compiled.recompile()  # drops a damaged entry, which every process would meet
                    compiled.compile(signature)
            compiled.disable_compile()
            return compiled
    if not _may_compile.get():
        raise _UncachedError
    try:
        return numba.njit(signature, nogil=True, **OPTIONS)(function)
    except Exception as error:
        raise _failure(f"compile {function.__name__}", error) from error


def target() -> str:
    """The platform, the processor and the instruction sets that Numba generates code for."""
    from numba.core.registry import cpu_target

    return " ".join(cpu_target.target_context.codegen().magic_tuple())


def _fingerprint(sources: Sequence[str | Path]) -> str:
    """A digest of everything that the machine code depends on."""
    import numba

    digest = hashlib.sha256(f"{numba.__version__} {target()}".encode())
    for source in sources:
        digest.update(Path(source).read_bytes())
    return digest.hexdigest()[:16]
