"""Copies of signals that take fewer passes than numpy would."""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, filled, load, store, total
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


@kernel
def less_mean(samples: Array, offset: complex, weight: float, result: Array) -> complex:
    """Complex samples less a running mean, into `result`. Returns that: `offset`, moved by `weight` towards their own."""
    sums, rest, whole = filled(0j), 0j, len(samples) & -LANES
    for n in range(0, whole, LANES):
        sums += load(samples, n)
    for n in range(whole, len(samples)):
        rest += samples[n]
    mean: complex = (total(sums) + rest) * (1 / len(samples))
    offset += (mean - offset) * weight
    for n in range(0, whole, LANES):
        store(result, n, load(samples, n) - offset)
    for n in range(whole, len(samples)):
        result[n] = samples[n] - offset
    return offset
