"""The decorators that the parts of a kernel are declared with.

Numba optimizes and assembles a jitted function anew inside each of its callers, at every level,
which takes most of a minute for a deep kernel. A routine is only translated, and the kernel that
calls it optimizes all of its routines together, once.
"""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from llvmlite import ir
from numba import extending, types
from numba.core import compiler
from numba.core.base import BaseContext
from numba.core.codegen import CodeLibrary, JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, Signature, infer_global

Function = TypeVar("Function", bound=Callable[..., object])

#: The files that the machine code of every kernel depends on.
SOURCES = sorted(Path(__file__).parent.glob("*.py"))
# A function that emits LLVM instructions. Its callers leave out the first argument.
intrinsic: Any = extending.intrinsic

_included: WeakKeyDictionary[CodeLibrary, set[object]] = WeakKeyDictionary()


class _Translation(JITCodeLibrary):
    """The LLVM modules of a routine and of all that it calls, as they were written."""

    def __init__(self, name: str) -> None:
        super().__init__(cpu_target.target_context.codegen(), name)
        self.modules: list[ir.Module] = []

    def add_ir_module(self, ir_module: ir.Module) -> None:
        self.modules.append(ir_module)

    def include_in(self, library: CodeLibrary) -> None:
        """Give a caller's library what it lacks of this."""
        included = _included.setdefault(library, set())
        for module in self.modules:
            if module not in included:
                included.add(module)
                library.add_ir_module(module)
        for other in self._linking_libraries:
            library.add_linking_library(other)


def _declare(attributes: tuple[str, ...], function: Function) -> Function:
    @cache
    def translated(arguments: tuple[types.Type, ...]) -> Any:
        flags: Any = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.nrt = True
        flags.error_model = "numpy"
        contexts = cpu_target.typing_context, cpu_target.target_context
        library = _Translation(function.__name__)
        result = compiler.compile_internal(*contexts, library, function, arguments, None, flags, {})
        for attribute in attributes:
            library.modules[-1].get_global(result.fndesc.mangled_name).attributes.add(attribute)
        return result

    class Call(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[types.Type, ...], keywords: object) -> Signature:
            return translated(tuple(map(types.unliteral, arguments))).signature

    infer_global(function, types.Function(Call))

    @extending.lower_builtin(function, types.VarArg(types.Any))
    def call(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        result = translated(signature.args)
        result.library.include_in(context.active_code_library)
        return context.call_internal_no_propagate(builder, result.fndesc, signature, values)[1]

    return function


#: A part of a kernel. It is for calling from compiled code only, and must raise nothing.
routine = partial(_declare, ("noinline",))
#: One that is specialized to the constants in each call.
inlined = partial(_declare, ("alwaysinline",))
#: One whose loops are too short to gain from unrolling.
compact = partial(_declare, ("noinline", "optsize"))
