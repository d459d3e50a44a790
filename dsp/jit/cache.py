"""The kernels' cache. One that is damaged, stale or unwritable costs a recompilation and nothing else."""

import pickle
import zlib
from collections.abc import Iterator
from contextlib import suppress
from types import ModuleType
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from gridsniff.dsp.jit import sharing


def _called(function: Any) -> Iterator[Any]:
    """The kernels that a function calls, directly or not."""
    names = function.__code__.co_names
    found = [function.__globals__.get(name) for name in names]
    own_modules = [one for one in found if isinstance(one, ModuleType) and one.__name__.startswith("gridsniff.")]
    for value in found + [vars(module).get(name) for module in own_modules for name in names]:
        if callee := getattr(value, "py_func", None):
            yield callee
            yield from _called(callee)


class _CheckedCode(CompileResultCacheImpl):  # type: ignore[misc]
    """Damaged machine code unpickles without complaint, and then crashes whoever runs it."""

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        content = dumps((sharing.callees(compiled.library), super().reduce(compiled)))
        return zlib.crc32(content), content

    def rebuild(self, context: Any, stored: tuple[int, bytes]) -> Any:
        check, content = stored
        if zlib.crc32(content) != check:
            raise ValueError("the cached kernel is damaged")
        callees, reduced = pickle.loads(content)
        for callee in callees:
            sharing.provide(*callee)
        return super().rebuild(context, reduced)


class ForgivingCache(FunctionCache):  # type: ignore[misc]
    _impl_class = _CheckedCode

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """numba watches only the kernel's own file, though the code of those that it calls is built in."""
        callees = [(one.__code__.co_code, one.__code__.co_consts) for one in _called(self._py_func)]
        return *super()._index_key(signature, codegen), zlib.crc32(repr(callees).encode())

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
