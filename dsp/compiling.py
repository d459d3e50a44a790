"""Who is told when a kernel has to be compiled. It is apart from jit/ so that a listener need not import numba."""

from collections.abc import Callable

# Each is called once, before the next compilation.
listeners: list[Callable[[], None]] = []
# Each is called whenever a compiled kernel has been cached.
saved_listeners: list[Callable[[], None]] = []
