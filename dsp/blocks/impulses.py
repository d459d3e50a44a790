"""Finds the samples that an impulse has hit."""

from typing import Any

import numpy as np

from gridsniff.dsp.blocks.power import trimmed_mean
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, load, power, store, where_above
from gridsniff.dsp.stream import Array


@kernel
def window_powers(samples: Array, count: int, size: int, period: int) -> tuple[Array, float]:
    """Of `count` windows of whole lanes, `period` apart: their samples' powers between two zeros, and the usual one."""
    powers = np.empty(count * size + 2, np.float32)
    powers[0] = powers[count * size + 1] = 0
    for window in range(count):
        for n in range(0, size, LANES):
            store(powers, 1 + window * size + n, power(load(samples, window * period + n)))
    return powers, trimmed_mean(powers, 1, count * size, 5.0)


@kernel
def weights_at(powers: Array, place: int, usual: float, threshold: float) -> Any:
    """Lanes of 1 for sound samples. Where three neighbours average `threshold` times the usual power: usual over local."""
    local = (load(powers, place) + load(powers, place + 1) + load(powers, place + 2)) * (1 / 3)
    return where_above(local, threshold * usual, usual / local, 1.0)


@kernel
def blanked(windows: Array, threshold: float) -> Array:
    """`windows` have the shape (window, whole lanes)."""
    count, size = windows.shape
    result = np.empty((count, size), np.complex64)
    powers, usual = window_powers(windows, count, size, size)
    for n in range(0, count * size, LANES):
        store(result, n, load(windows, n) * weights_at(powers, n, usual, threshold))
    return result
