"""Loading and calling the Python functions that a study names."""

import contextlib
import importlib
import inspect
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from opinf_dask.common.checks import suggestion
from opinf_dask.errors import InputError
from opinf_dask.files.text import locate


@dataclass(frozen=True)
class UserCode:
    """The modules of one study, each run once. Those beside the study file can be imported."""

    folder: Path
    _modules: dict[str, types.ModuleType] = field(default_factory=dict)

    def function(self, reference: str) -> Callable[..., object]:
        """The function that ``file.py:name`` or ``module:name`` stands for."""
        source, _, name = (part.strip() for part in reference.rpartition(":"))
        if source not in self._modules:
            self._modules[source] = self._load(source)
        members = vars(self._modules[source])
        if not callable(function := getattr(self._modules[source], name, None)):
            known = [key for key, value in members.items() if callable(value)]
            raise InputError(f"{source} has no function {name!r}.{suggestion(name, known)}")
        return function

    def call(self, reference: str, arguments: Mapping[str, object]) -> object:
        """Call a function with keywords."""
        function = self.function(reference)
        signature = inspect.signature(function)
        try:
            signature.bind(**arguments)
        except TypeError as error:
            raise InputError(
                f"{reference}: {error}. It takes: {', '.join(signature.parameters) or 'nothing'}."
            ) from None
        with _blaming(reference, getattr(inspect.unwrap(function), "__globals__", {})):
            return function(**arguments)

    def _load(self, source: str) -> types.ModuleType:
        path = locate(source) if source.endswith(".py") else None
        # Last, so that it shadows no package. Workers inherit the search path.
        if (folder := str(path.parent if path else self.folder)) not in sys.path:
            sys.path.append(folder)
        if path is None:
            with _blaming(f"Importing {source}", {}):
                return importlib.import_module(source)
        module = types.ModuleType(f"_study_{path.stem}")
        module.__file__ = str(path)
        # Dataclasses look their module up. Once it is unlisted, workers get its functions by value.
        sys.modules[module.__name__] = module
        try:
            with _blaming(f"Running {path.name}", vars(module)):
                exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
        finally:
            del sys.modules[module.__name__]
        return module


@contextlib.contextmanager
def _blaming(what: str, namespace: Mapping[str, object]) -> Iterator[None]:
    """Report an exception by the last line of the user's own file that it passed."""
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if frame.filename == namespace.get("__file__")]
        place = f" in line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
        raise InputError(f"{what} failed{place}: {type(error).__name__}: {error}") from error
