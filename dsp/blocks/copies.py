"""Copies of real signals that take one pass, where numpy would take several."""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array


@kernel
def zero_padded(samples: Array, lead: int, size: int, gain: float) -> Array:
    """`size` values, with the samples from `lead` on."""
    padded, factor = np.empty(size, np.float32), np.float32(gain)
    middle = padded[lead:]
    for n in range(lead):
        padded[n] = 0
    for n in range(len(samples)):
        middle[n] = samples[n] * factor
    for n in range(len(samples), size - lead):
        middle[n] = 0
    return padded


@kernel
def centred(codes: Array, zero: float, step: float, offset: float, weight: float) -> tuple[Array, float]:
    """A converter's codes as values, less a running mean. Returns that too: `offset`, moved by `weight` towards their own."""
    total, values = 0, np.empty(len(codes), np.float32)
    for n in range(len(codes)):
        total += codes[n]
    offset += ((total / len(codes) - zero) * step - offset) * weight
    factor, less = np.float32(step), np.float32(zero * step + offset)
    for n in range(len(codes)):
        values[n] = np.float32(codes[n]) * factor - less
    return values, offset
