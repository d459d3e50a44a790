"""Gray-coded steps of 2, 4 or 8 phases, and their soft bits."""

from functools import cache

import numpy as np

from gridsniff.dsp.jit import kernel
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
def demap(steps: Array, weights: Array, bits: int, llrs: Array) -> float:
    """Max-log soft bits of one symbol. Returns the sine of its mean phase error."""
    pull, size = np.float32(0), np.float32(1e-30)
    one = np.float32(1)
    for k in range(len(steps)):
        x, y = steps[k].real * weights[k], steps[k].imag * weights[k]
        if bits == 1:
            llrs[k, 0] = x
            near_x, near_y = np.copysign(one, x), np.float32(0)
        elif bits == 2:
            a, b = x + y, x - y
            llrs[k, 0], llrs[k, 1] = a, b
            near_x = (np.copysign(one, a) + np.copysign(one, b)) / np.float32(2)
            near_y = (np.copysign(one, a) - np.copysign(one, b)) / np.float32(2)
        else:
            # Turned by a sixteenth, the eight points sit symmetrically about the axes.
            u, v = x * _COS - y * _SIN, x * _SIN + y * _COS
            along, across = _COS * abs(u) + _SIN * abs(v), _SIN * abs(u) + _COS * abs(v)
            best = max(along, across)
            llrs[k, 0] = np.copysign(best - max(_COS * abs(u) - _SIN * abs(v), _SIN * abs(u) - _COS * abs(v)), v)
            llrs[k, 1] = np.copysign(best - max(_COS * abs(v) - _SIN * abs(u), _SIN * abs(v) - _COS * abs(u)), u)
            llrs[k, 2] = along - across
            x, y = u, v
            near_x = np.copysign(_COS if along > across else _SIN, u)
            near_y = np.copysign(_SIN if along > across else _COS, v)
        pull += y * near_x - x * near_y
        size += x * near_x + y * near_y
    return float(pull / size)


@kernel
def wrong_bits(llrs: Array, coded: Array) -> int:
    count = 0
    for n in range(len(llrs)):
        count += (llrs[n] < 0) != (coded[n] != 0)
    return count
