"""Values that are computed once, by whichever thread first asks for them."""

import threading
from collections.abc import Callable
from typing import TypeVar, cast

T = TypeVar("T")


class Memo:
    """One object's cache. Unlike ``cached_property``, its lock is its own, and it travels empty."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._values: dict[object, object] = {}

    def get(self, key: object, make: Callable[[], T]) -> T:
        """The value under `key`, from `make` if there is none yet."""
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
            return cast(T, self._values[key])

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()
