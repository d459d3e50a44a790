"""Compiles kernels with numba. A damaged or unwritable cache costs a recompilation and nothing else."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from gridsniff.dsp import compiling

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


class _CheckedCode(CompileResultCacheImpl):  # type: ignore[misc]
    """Damaged machine code unpickles without complaint, and then crashes whoever runs it."""

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        content = dumps(super().reduce(compiled))
        return zlib.crc32(content), content

    def rebuild(self, context: Any, stored: tuple[int, bytes]) -> Any:
        check, content = stored
        if zlib.crc32(content) != check:
            raise ValueError("the cached kernel is damaged")
        return super().rebuild(context, pickle.loads(content))


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    _impl_class = _CheckedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # numba's own method first imports all that compiling needs, scipy too: 25 MB that cached code never uses.
            rtsys.initialize(context)
            cached = self._load_overload(signature, context)
            # Two processes that compile at once can file one signature's code under another's name.
            return cached if cached and cached.signature.args == tuple(signature) else None
        except Exception:  # a cut pickle can raise almost anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, data)


class _Herald(event.Listener):  # type: ignore[misc]
    def on_start(self, started: Any) -> None:
        while compiling.listeners:
            compiling.listeners.pop()()

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Herald())


def kernel(function: Function) -> Function:
    compiled = njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True)(function)
    with suppress(RuntimeError):  # no directory is writable
        compiled._cache = _ForgivingCache(function)
    return cast(Function, compiled)
