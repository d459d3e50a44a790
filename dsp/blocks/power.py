"""Powers of complex arrays, without the square root and the temporaries of `abs`."""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, filled, load, power, total, where_above
from gridsniff.dsp.stream import Array


def mean_power(rows: Array) -> Array:
    """Of each column."""
    means: Array = (rows.real**2 + rows.imag**2).sum(axis=0) / len(rows)
    return means


@kernel
def window_means(samples: Array, size: int) -> Array:
    """The mean power in each whole window. `size` is in whole lanes."""
    means = np.empty(len(samples) // size, np.float32)
    for window in range(len(means)):
        sums = filled(0.0)
        for n in range(window * size, (window + 1) * size, LANES):
            sums += power(load(samples, n))
        means[window] = total(sums) / size
    return means


@kernel
def trimmed_mean(powers: Array, start: int, count: int, factor: float) -> float:
    """Of `count` powers, in whole lanes, without those more than `factor` times the result."""
    mean, before = np.inf, 0.0
    for _ in range(4):
        sums = counts = filled(0.0)
        for n in range(start, start + count, LANES):
            values = load(powers, n)
            sums += where_above(values, factor * mean, 0.0, values)
            counts += where_above(values, factor * mean, 0.0, 1.0)
        kept = total(counts)
        mean = total(sums) / kept
        if kept == before:
            break
        before = kept
    return float(mean)
