"""The kernels' cache. One that is damaged, stale or unwritable costs a recompilation and nothing else."""

import inspect
import pickle
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba import config
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from gridsniff.dsp import compiling
from gridsniff.dsp.jit import lanes


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_objects(constant)


def _ingredients(function: Any, seen: set[Any]) -> Iterator[bytes]:
    """All that numba builds into a kernel: its code, the constants that it names, and the same of each callee."""
    seen.add(function)
    for code in _code_objects(function.__code__):
        literals = [one for one in code.co_consts if not isinstance(one, CodeType)]
        yield code.co_code + repr((code.co_names, literals)).encode()
        named = [function.__globals__.get(name) for name in code.co_names]
        modules = [one for one in named if isinstance(one, ModuleType) and one is not np]
        for value in named + [vars(module).get(name) for module in modules for name in code.co_names]:
            if isinstance(value, np.ndarray):
                yield value.tobytes()
            elif isinstance(value, int | float | complex | tuple | np.generic):
                yield repr(value).encode()
            elif (callee := getattr(value, "py_func", None)) and callee not in seen:
                yield from _ingredients(callee, seen)


@cache
def _vector_types() -> int:
    return zlib.crc32(inspect.getsource(lanes).encode())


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


class ForgivingCache(FunctionCache):  # type: ignore[misc]
    _impl_class = _CheckedCode

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """numba watches only the kernel's own file, and not whether bounds are checked."""
        fingerprint = zlib.crc32(b"".join(_ingredients(self._py_func, set())), _vector_types())
        return *super()._index_key(signature, codegen), fingerprint, config.BOUNDSCHECK

    def _find(self, signature: Any, context: Any) -> Any:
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

    def load_overload(self, signature: Any, context: Any) -> Any:
        cached = self._find(signature, context)
        while cached is None and compiling.listeners:
            compiling.listeners.pop()()
        return cached

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, data)
            for listener in compiling.saved_listeners:
                listener()
