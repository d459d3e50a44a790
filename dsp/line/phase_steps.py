"""Gray-coded steps of 2, 4 or 8 phases, and their soft bits."""

from functools import cache
from typing import Any

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import larger, paired, signed, store, store_woven, where_above
from gridsniff.dsp.stream import Array

_COS, _SIN = np.float32(np.cos(np.pi / 8)), np.float32(np.sin(np.pi / 8))
EIGHTHS = np.exp(2j * np.pi * np.arange(8) / 8).astype(np.complex64)


@cache
def step_labels(bits: int) -> Array:
    """Row m holds the Gray-coded bits of the m-th phase step."""
    steps = np.arange(1 << bits)
    return ((steps ^ steps >> 1)[:, None] >> np.arange(bits - 1, -1, -1) & 1).astype(np.uint8)


@cache
def step_points(bits: int) -> Array:
    return EIGHTHS[:: 8 >> bits].copy()


@kernel
def step_of(air: Array, place: int, bits: int) -> int:
    """In eighths of a turn, from its Gray-coded bits at `place`."""
    binary = step = 0
    for bit in range(3):
        if bit < bits:
            binary ^= air[np.uint64(place + bit)]
            step |= binary << (2 - bit)
    return step


@kernel
def demap(steps: Any, bits: int, llrs: Array, place: int) -> Any:
    """Max-log soft bits of weighted steps in lanes, into (step, bit) from the step at `place`. Returns the nearest points."""
    x, y = steps.real, steps.imag
    if bits == 1:
        store(llrs, place, x)
        return paired(signed(1.0, x), 0.0)
    if bits == 2:
        store_woven(llrs, 2 * place, (x + y, x - y))
        a, b = signed(0.5, x + y), signed(0.5, x - y)
        return paired(a + b, a - b)
    # Turned by a sixteenth, the eight points sit symmetrically about the axes.
    u, v = x * _COS - y * _SIN, x * _SIN + y * _COS
    x, y = signed(u, 1.0), signed(v, 1.0)
    along, across = _COS * x + _SIN * y, _SIN * x + _COS * y
    best = larger(along, across)
    first = signed(best - larger(_COS * x - _SIN * y, _SIN * x - _COS * y), v)
    second = signed(best - larger(_COS * y - _SIN * x, _SIN * y - _COS * x), u)
    store_woven(llrs, 3 * place, (first, second, along - across))
    x, y = where_above(along, across, _COS, _SIN), where_above(along, across, _SIN, _COS)
    return paired(signed(x, u), signed(y, v)) * complex(_COS, -_SIN)
