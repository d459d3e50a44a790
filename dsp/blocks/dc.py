"""Removes a radio's DC offset, as a running mean."""

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, filled, load, store, total
from gridsniff.dsp.stream import Array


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
