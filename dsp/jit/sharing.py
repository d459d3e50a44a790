"""Large kernels that Python and other kernels both call. Each is compiled once, and its callers get its address.

numba would build a copy into every caller. A cached caller lists what it calls, since that must be loaded first.
"""

import inspect
import zlib
from functools import cache, wraps
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Callee = tuple[str, tuple[Any, ...]]  # a kernel's full name, and its arguments' types

SHARED: dict[str, Any] = {}  # by full name
_PROVIDED: dict[str, Callee] = {}  # by symbol


def full_name(kernel: Any) -> str:
    return f"{kernel.py_func.__module__}.{kernel.py_func.__qualname__}"


@cache
def provide(name: str, kinds: tuple[Any, ...]) -> tuple[str, Any]:
    """Loads or compiles it, and gives it a symbol that is the same in every process. Returns that and its signature."""
    SHARED[name].compile(kinds)
    compiled, symbol = SHARED[name].overloads[kinds], f"{name}.{zlib.crc32(repr(kinds).encode()):08x}"
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    if not address:
        raise LookupError(f"{name} has no address")
    binding.add_symbol(symbol, address)
    _PROVIDED[symbol] = name, kinds
    return symbol, compiled.signature


def callees(library: Any) -> list[Callee]:
    return [_PROVIDED[one.name] for one in library._final_module.functions if one.name in _PROVIDED]


def by_address(kernel: Any) -> Any:
    """What another kernel calls in its place."""

    @wraps(kernel.py_func)
    def typed(typing: Any, *kinds: Any) -> Any:
        symbol, signature = provide(full_name(kernel), tuple(map(types.unliteral, kinds)))
        result_type, convention = signature.return_type, kernel.targetctx.call_conv

        def emit(context: Any, builder: Any, called: Any, values: Any) -> Any:
            kind = convention.get_function_type(result_type, signature.args)
            function = cgutils.get_or_insert_function(builder.module, kind, symbol)
            status, result = convention.call_function(builder, function, result_type, signature.args, values)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return result_type(*signature.args), emit

    context = inspect.Parameter("typing", inspect.Parameter.POSITIONAL_ONLY)
    vars(typed)["__signature__"] = inspect.Signature([context, *inspect.signature(kernel.py_func).parameters.values()])
    stand_in = intrinsic(typed)
    kernel.typingctx.refresh()
    return stand_in
