"""Compiles kernels with numba."""

import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event

from gridsniff.dsp import compiling
from gridsniff.dsp.jit import sharing
from gridsniff.dsp.jit.cache import ForgivingCache
from gridsniff.dsp.jit.pipeline import LeanCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


class _Herald(event.Listener):  # type: ignore[misc]
    """Also holds the garbage collector, which would spend a tenth of the time on objects that all stay."""

    def __init__(self) -> None:
        self._was_collecting: list[bool] = []

    def on_start(self, started: Any) -> None:
        while compiling.listeners:
            compiling.listeners.pop()()
        self._was_collecting.append(gc.isenabled())
        gc.disable()

    def on_end(self, ended: Any) -> None:
        if self._was_collecting.pop():
            gc.enable()


event.register("numba:compile", _Herald())


def kernel(function: Function) -> Function:
    options = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = njit(nogil=True, pipeline_class=LeanCompiler, **options)(function)
    with suppress(RuntimeError):  # no directory is writable
        compiled._cache = ForgivingCache(function)
    return cast(Function, compiled)


def shared_kernel(function: Function) -> Function:
    """For a large one that both Python and other kernels call."""
    compiled = kernel(function)
    sharing.SHARED[sharing.full_name(compiled)] = compiled
    return compiled
