"""The user's Python functions inside a model or an output: finding them, and replacing them."""

from __future__ import annotations

import copy
import io
import pickle
import sys
from collections import OrderedDict
from collections.abc import Callable
from functools import partial, update_wrapper
from types import FunctionType, MethodType
from typing import TypeAlias, TypeVar, cast

import cloudpickle
from dask.sizeof import sizeof

from opinf_dask.sweeps.closures import digest, frozen, is_ours

T = TypeVar("T")
Function: TypeAlias = Callable[..., object]

# What a sweep keeps of each function's results: enough for the 1,024 points that identify a stored
# sweep, and for a block of large matrices, each of which is needed several times.
_KEPT_CALLS, _KEPT_BYTES = 1100, 2**26
_CONTAINERS = (list, tuple, dict, set, frozenset, str, bytes, int, float, bool, type(None))


class _FunctionFinder(pickle.Pickler):
    """Pickles this package's objects in memory, and sets aside all others that they hold."""

    def __init__(self, holder: object) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file)
        self.held: dict[int, object] = {}
        self.functions: dict[int, Function] = {}
        self.dump(holder)

    def persistent_id(self, item: object) -> int | None:
        inner = item.func if isinstance(item, partial) else item
        ours = is_ours(type(inner.__self__) if isinstance(inner, MethodType) else inner)
        if type(item) in _CONTAINERS or (ours and not isinstance(item, FunctionType | type)):
            return None
        self.held[id(item)] = item
        library = type(item).__module__ in ("operator", "builtins") and not isinstance(
            item, FunctionType | MethodType
        )
        if callable(item) and not (ours or library or isinstance(item, type)):
            self.functions[id(item)] = item
        return id(item)


def _replaced(holder: T, replace: Callable[[Function], Function]) -> T:
    """A copy of the holder that shares its arrays, with each function replaced."""
    finder = _FunctionFinder(holder)
    if not finder.functions:
        return holder
    held = finder.held | {key: replace(function) for key, function in finder.functions.items()}

    class Loader(pickle.Unpickler):
        def persistent_load(self, key: int) -> object:
            return held[key]

    return cast(T, Loader(io.BytesIO(finder.file.getvalue())).load())


def with_frozen_functions(holder: T) -> T:
    """A copy whose functions keep the values that their closures and globals have now.

    They are also `memoized`.
    """
    seen: dict[int, object] = {}

    def freeze(function: Function) -> Function:
        new = frozen(function, seen)
        module = sys.modules.get(getattr(function, "__module__", ""))
        if getattr(module, getattr(function, "__name__", ""), None) is function:
            # Workers import such a function by name, but a copy must travel with its globals.
            try:
                cloudpickle.dumps(new, buffer_callback=lambda _: None)
            except (TypeError, pickle.PicklingError):
                return function
        return cast(Function, new)

    return _replaced(holder, lambda function: _Memoized(freeze(function)))


class _Memoized:
    """A function that caches its first small results or last large ones. It is pickled empty."""

    def __init__(self, function: Function) -> None:
        update_wrapper(self, function, updated=())
        self._function, self._results = function, OrderedDict[object, object]()

    def __call__(self, *arguments: object, **point: object) -> object:
        if arguments or not all(isinstance(value, float) for value in point.values()):
            return self._function(*arguments, **point)
        if (result := self._results.get(key := tuple(point.items()))) is not None:
            return result
        result = self._function(**point)
        if len(self._results) < _KEPT_CALLS:
            # A copy, since a function may fill one object again and again.
            self._results[key] = copy.deepcopy(result)
            size = sizeof([result, *getattr(result, "__dict__", {}).values()])
            if len(self._results) > max(1, _KEPT_BYTES // size):
                self._results.popitem(last=False)
        return result

    def __reduce__(self) -> tuple[type, tuple[Function]]:
        return _Memoized, (self._function,)


def memoized(holder: T) -> T:
    """A copy whose functions are seldom called twice at one point."""
    return _replaced(holder, _Memoized)


def code_digests(holder: object) -> list[str]:
    """A hash of each function's code, constants, closure and globals."""
    return sorted(set(map(digest, _FunctionFinder(holder).functions.values())))
